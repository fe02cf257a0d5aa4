"""lensblend.json, which marks a folder as our output, and the lock that gives it to one run at a time."""

from __future__ import annotations

import fcntl
import json
import logging
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from lensblend.engine.storage import write_text
from lensblend.engine.workspace import WORK
from lensblend.errors import InputError

FORMAT = 1
MANIFEST = "lensblend.json"
LOCK = ".lensblend.lock"
LOG = "lensblend.log"
RESULTS = "results.json"
LOCK_PATIENCE = 2.0  # seconds: time for a run that was just killed to let go

log = logging.getLogger(__name__)


class Place(BaseModel):
    """A path remembered in two ways, so that it is found whether the output folder moved with it or without."""

    absolute: str
    relative: str  # to the output folder

    @classmethod
    def of(cls, path: Path, root: Path) -> Place:
        return cls(absolute=str(path), relative=os.path.relpath(path.parent.resolve() / path.name, root.resolve()))

    def candidates(self, root: Path) -> tuple[Path, Path]:
        """Where it was, and where it is if it moved with the output folder."""
        return Path(self.absolute), Path(os.path.normpath(root.resolve() / self.relative))


class Manifest(BaseModel):
    """What lensblend.json holds."""

    format: int = FORMAT
    root: str = ""  # where the folder lay when the places were noted
    frames: list[Place] = []  # empty where the settings name them
    settings: Place | None = None
    tables: dict[str, Any] | None = None  # the settings, where a program gave them as a dict
    products: dict[str, str] = {}  # the files that are ours to replace, each with its stage
    new_reference: list[str] = []  # the stages that have yet to act on --new-reference

    @classmethod
    def read(cls, root: Path) -> Manifest:
        """That of an output folder. Any other folder, or one of a newer format, is an `InputError`."""
        path = root / MANIFEST
        if not path.is_file():
            raise InputError(f"{root} is no output folder: it has no {MANIFEST}. Make one with `lensblend run`.")
        try:
            content = json.loads(path.read_bytes())
            if content["format"] <= FORMAT:
                return cls.model_validate(content)
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(f"{path} is damaged, or is not lensblend's. Run into another output folder.") from error
        raise InputError(
            f"{root} has format {content['format']}, from a newer lensblend; this one reads format {FORMAT}. "
            "Upgrade lensblend, or run into another output folder."
        )

    @classmethod
    def read_or_new(cls, root: Path) -> Manifest:
        """Refuses a folder in which our own files would replace the user's."""
        if (root / MANIFEST).exists():
            return cls.read(root)
        if root.exists() and not root.is_dir():
            raise InputError(f"{root} is a file. Name a folder for the output.")
        for name in (WORK, LOG, RESULTS):
            refuse_if_taken(root / name)
        return cls()

    def write(self, root: Path) -> None:
        write_text(root / MANIFEST, json.dumps(self.model_dump(), indent=2) + "\n")

    def find(self, place: Place, root: Path) -> Path:
        """Where a remembered file, folder or glob is now."""
        old, beside = place.candidates(root)
        if old.resolve() == beside.resolve() or not matches_anything(beside):
            return old
        if not matches_anything(old):
            return beside
        was_copied = Path(self.root, MANIFEST).exists()  # or else it was moved alone
        chosen, other = (beside, old) if was_copied else (old, beside)
        log.warning("%s was moved or copied. Using %s, and not %s.", root, chosen, other)
        return chosen


def matches_anything(path: Path) -> bool:
    """Whether the file, folder or glob is there. Brackets in the name of a folder that exists are only brackets."""
    if path.exists():
        return True
    folder = next(parent for parent in path.parents if parent.exists())
    return any(folder.glob(str(path.relative_to(folder))))


def refuse_if_taken(path: Path) -> None:
    """Raise `InputError` if a file of the user's lies where one of ours is to go."""
    if os.path.lexists(path):
        raise InputError(
            f"{path} is in the way, and lensblend did not write it. Move it, or choose another output folder."
        )


@contextmanager
def locked(root: Path) -> Iterator[None]:
    """The system lets go of the lock when its process ends, however it ends, so none is ever stale."""
    try:
        root.mkdir(parents=True, exist_ok=True)
        file = (root / LOCK).open("a")
    except OSError as error:
        raise InputError(f"Cannot write in {root}: {error.strerror}. Choose another output folder.") from error
    with file:
        deadline = time.monotonic() + LOCK_PATIENCE
        while not _take(file.fileno(), root):
            if time.monotonic() > deadline:
                raise InputError(f"Another run is at work in {root}. Wait for it, or choose another output folder.")
            time.sleep(0.05)
        yield


def _take(descriptor: int, root: Path) -> bool:
    """Try to lock the open file. False if another process holds it; True too where the file system has no locks."""
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except OSError:  # some cluster file systems are mounted without locks
        log.warning("The file system of %s has no locks. See that no second run works in it.", root)
    return True
