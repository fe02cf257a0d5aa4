"""An event from Python: run it, or open a finished one."""

from __future__ import annotations

import json
import logging
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from astropy.io import fits
from astropy.table import Table

from lensblend.api.presentation import Presentation
from lensblend.api.reduce import run_event
from lensblend.api.views import R
from lensblend.engine.manifest import RESULTS, Manifest
from lensblend.engine.progress import Progress
from lensblend.engine.workspace import Workspace
from lensblend.errors import InputError

if TYPE_CHECKING:
    from lensblend.settings.schema import Settings

StrPath = str | os.PathLike[str]

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Event(Presentation):
    """The products in an output folder, read when they are asked for.

    Attributes:
        folder: the output folder.
    """

    folder: Path

    @property
    def results(self) -> dict[str, Any]:
        """What results.json holds. Its pixel positions are 1-based."""
        return read_results(self.folder)

    @property
    def lightcurve(self) -> Table:
        """A row for each measured frame."""
        return Table.read(_product(self.folder, "lightcurve.ecsv"), format="ascii.ecsv")

    def _result(self, kind: type[R]) -> R:
        from lensblend.stages.opening import open_result

        try:
            return open_result(Workspace(self.folder), kind)
        except FileNotFoundError as error:
            remedy = f"`lensblend run --out {self.folder}` makes it"
            raise InputError(f"That needs {error.filename}, which is missing. {remedy}.") from error

    def _settings(self) -> Settings:
        from lensblend.engine.setup import Setup

        return Setup.remembered(self.folder).settings()

    def _open_image(self, path: str) -> fits.HDUList:
        return fits.open(_product(self.folder, path), memmap=False)


def run(
    frames: StrPath | Sequence[StrPath] = (),
    *,
    out: StrPath,
    config: StrPath | Mapping[str, Any] | None = None,
    jobs: int | None = None,
    exact: bool = False,
) -> Event:
    """Run every stage that is out of date, as `lensblend run` does.

    Args:
        frames: files, folders or globs. They may be left out where the settings name them.
        out: the output folder.
        config: the settings file's path, or a dict of its tables, whose paths start from the working folder. The
            output folder remembers either, for later commands.
        jobs: the number of processes. By default, one for each core.
        exact: make again whatever was kept when new frames came, as `--exact` does.
    """
    sources = [Path(source) for source in ([frames] if isinstance(frames, str | os.PathLike) else frames)]
    folder = Path(out).expanduser()
    settings = config if config is None or isinstance(config, Mapping) else Path(config).expanduser()
    for stage in run_event(sources, settings, folder, jobs=jobs, progress=Progress(), exact=exact):
        for warning in Workspace(folder).remarks(stage).warnings:
            log.warning("%s: %s", stage, warning)
    return open_event(folder)


def open_event(out: StrPath) -> Event:
    """The event in the output folder of an earlier run. It needs neither the frames nor the settings."""
    folder = Path(out).expanduser().absolute()
    Manifest.read(folder)
    return Event(folder)


def read_results(folder: Path) -> dict[str, Any]:
    """What results.json holds in that output folder."""
    path = _product(folder, RESULTS)
    try:
        return json.loads(path.read_bytes())
    except ValueError as error:
        raise InputError(f"{path} is damaged. `lensblend run --out {folder}` writes it again.") from error


def _product(folder: Path, name: str) -> Path:
    if not (folder / name).is_file():
        raise InputError(f"{folder} has no {name}. `lensblend run --out {folder}` writes it.")
    return folder / name
