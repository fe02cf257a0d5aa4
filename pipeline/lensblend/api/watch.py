"""Follow an event: bring its output folder up to date whenever frames arrive or the settings change."""

from __future__ import annotations

import logging
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from glob import has_magic
from pathlib import Path

from lensblend.engine.executor import Executor
from lensblend.engine.progress import Progress
from lensblend.engine.runner import Runner
from lensblend.engine.setup import FOUND_MODELS, Setup
from lensblend.engine.workspace import Workspace
from lensblend.errors import InputError, LensblendError
from lensblend.io.arrivals import Arrivals, Files, whole_frames
from lensblend.io.files import find_frames
from lensblend.io.watched import watched_files
from lensblend.products.results import write_results
from lensblend.records.ingest import Ingested
from lensblend.records.match import Matched
from lensblend.settings.schema import Settings
from lensblend.stages.order import STAGES

_ENOUGH_FOR_REFERENCE = 64  # frames of a dataset: from so many, a reference is about as good as it will get
_FIRST_RETRY = 8  # looks after a failure. Each further wait is twice as long

log = logging.getLogger(__name__)


@dataclass
class Watcher:
    """Each call of `look` runs what is out of date, on the frames that are whole. Only its making raises our errors.

    Attributes:
        frames, config: as `lensblend run` takes them.
        out: the output folder. It is locked only during an update, so other commands can use it in between.
        executor, progress: serve every update.
        new_reference: choose the grid and the references afresh, in the first update.
        exact: keep nothing that new frames would change, in every update.
    """

    frames: Sequence[str | Path]
    config: Path | None
    out: Path
    executor: Executor = field(default_factory=Executor)
    progress: Progress = field(default_factory=Progress)
    new_reference: bool = False
    exact: bool = False

    _runner: Runner = field(init=False)  # with the last settings that could be read
    _settings_files: Arrivals = field(default_factory=Arrivals, init=False)
    _settings_read: Files = field(default_factory=dict, init=False)
    _files: Arrivals = field(default_factory=Arrivals, init=False)
    _tried: Files | None = field(default=None, init=False)  # all that the last update read
    _failure: str = field(default="", init=False)  # the last one that was reported, until an update succeeds
    _looks_since_failure: int = field(default=0, init=False)

    def __post_init__(self) -> None:
        self._runner = self._new_runner()
        for source in self._runner.settings.frames:
            if not source.exists() and not has_magic(str(source)):
                raise InputError(f"No frames at {source}: there is no such file or folder. Check the path.")
        self._settings_read, _ = self._settings_files.look(self._files_of_settings())

    @property
    def stages(self) -> list[str]:
        return self._runner.names

    def look(self) -> bool:
        """Update the output folder if anything has changed, and return whether that was done. A failure is logged."""
        try:
            return self._settings_are_steady() and self._update_if_changed()
        except (LensblendError, OSError) as error:
            if str(error) != self._failure:
                log.error("%s\nStill watching: this is tried again when the frames or the settings change.", error)
            self._failure = str(error)
            return False

    def _new_runner(self) -> Runner:
        setup = Setup.given(self.frames, self.config, self.out)
        return Runner(STAGES, write_results, Workspace(self.out), setup, self.executor, self.progress)

    def _files_of_settings(self) -> list[Path]:
        return [path for path in (self._runner.setup.config, self.out / FOUND_MODELS) if path]

    def _settings_are_steady(self) -> bool:
        """False while their files are being written. Once those have changed, they are read again."""
        files, changing = self._settings_files.look(self._files_of_settings())
        if not changing and files != self._settings_read:
            self._runner = self._new_runner()
            self._settings_read = files
            self._tried = None
        return not changing

    def _update_if_changed(self) -> bool:
        """Run the stages, unless they have been tried on these very files, or must wait for one."""
        settings = self._runner.settings
        frames = watched_files(settings.frames, [])
        others = [*_named_files(settings), *_calibration_files(settings)]
        files, changing = self._files.look([*frames, *others])
        whole = whole_frames(settings.frames, frames, changing)
        # To leave out a frame that is in use, only because it is being written again, would redo everything twice.
        held = set(frames).difference(whole)
        if changing.intersection(others) or held.intersection(self._tried or ()) or (held and not whole):
            return False

        read = {path: files[path] for path in [*whole, *others]}
        if read == self._tried and not self._is_time_to_retry():
            return False
        if read != self._tried:
            self._looks_since_failure = 0
        self._tried = read
        if not whole:
            log.info("Waiting for frames in %s", ", ".join(map(str, settings.frames)))
            self._failure = ""
            return False
        self._update(whole)
        self._failure = ""
        return True

    def _is_time_to_retry(self) -> bool:
        """A failure may pass with no change of the inputs, as when the disk was full or another run had the folder."""
        self._looks_since_failure += bool(self._failure)
        looks = self._looks_since_failure
        return bool(self._failure) and looks >= _FIRST_RETRY and looks.bit_count() == 1

    def _update(self, frames: list[Path]) -> None:
        """Run every stage that is out of date on these files. Whether the references serve depends on what they are."""
        log.info("Updating from %d %s", len(frames), "file" if len(frames) == 1 else "files")
        runner = replace(self._runner, only=frames)
        replace(runner, stages=runner.stages[:1], publish=lambda *_: None).run()  # `ingest` sorts them into datasets
        if _outgrew_references(runner.workspace):
            log.info("There are twice as many frames to choose from, so the references are chosen afresh.")
            self.new_reference = True
        renew_from = "register" if self.new_reference else None
        self.new_reference = False  # the output folder remembers the wish until it is met
        runner.run(new_reference_from=renew_from, exact=self.exact)


def _outgrew_references(workspace: Workspace) -> bool:
    """Whether a dataset that had few frames when they were last subtracted has since passed a power of two.

    A run keeps its references. Those of a folder that began empty would be its very first frames, for good.
    """
    matched = workspace.record_if_any("match", Matched)
    if matched is None:
        return False
    frames = workspace.record("ingest", Ingested).frames
    now = Counter(frame.dataset for frame in frames)
    then = Counter(frame.dataset for frame in frames if frame.name in matched.checksums)
    return any(
        count < _ENOUGH_FOR_REFERENCE and now[name].bit_length() > count.bit_length() for name, count in then.items()
    )


def _named_files(settings: Settings) -> Iterator[Path]:
    """The tables, samples, catalogue and other single files that the settings name."""

    def paths_in(value: object) -> Iterator[Path]:
        if isinstance(value, Path) and not value.is_dir():
            yield value
        elif isinstance(value, dict | list | tuple):
            for part in value.values() if isinstance(value, dict) else value:
                yield from paths_in(part)

    return paths_in(settings.model_dump(exclude={"frames"}))


def _calibration_files(settings: Settings) -> list[Path]:
    """The bias, dark and flat frames that datasets name as their own."""
    return [file.path for file in find_frames([path for rule in settings.dataset_rules for path in rule.calibration])]
