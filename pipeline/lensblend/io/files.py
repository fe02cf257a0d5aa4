"""Finding the user's frames, and naming them."""

from __future__ import annotations

import glob
import hashlib
import os
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Literal

from lensblend.errors import InputError

MAX_FILES = 100_000
FRAME_ENDING = re.compile(r"\.((fits?|fts|fz)(\.(fz|gz|bz2))?|asdf)\Z", re.IGNORECASE)
_FRAME_NAME = re.compile(r"[^.].*" + FRAME_ENDING.pattern, re.IGNORECASE | re.DOTALL)
_OUTPUT_MARK = "lensblend.json"

Role = Literal["error", "variance", "weight", "mask", "area", "psf"]  # of a plane that describes another
Signature = tuple[int, int, int, int]  # see `signature_of`


@dataclass(frozen=True)
class CompanionFile:
    """A weight, error, variance or mask image in a file of its own."""

    role: Role
    path: Path


@dataclass(frozen=True)
class FrameFile:
    """One of the user's files."""

    name: str  # with as much of its folder as makes it unique
    path: Path
    stamp: tuple[int, int]  # see `stamp_of`
    companions: tuple[CompanionFile, ...] = ()
    checksum: str = ""  # of its bytes and its companions', once `ingest` has read them

    @property
    def paths(self) -> list[Path]:
        """Its own, and then its companions'."""
        return [self.path, *(companion.path for companion in self.companions)]


def is_asdf(path: Path) -> bool:
    """Whether the file is named as an ASDF file, as Roman's are."""
    return path.suffix.lower() == ".asdf"


def stamp_of(path: Path) -> tuple[int, int]:
    """The size and the time of the last change, by which a changed file is known. Zeros if it is gone."""
    try:
        status = path.stat()
    except OSError:
        return 0, 0
    return status.st_size, status.st_mtime_ns


def signature_of(path: str | Path) -> Signature:
    """What changes whenever a file is written, copied or replaced, even if its size and time are kept."""
    try:
        status = os.stat(path)  # noqa: PTH116
    except OSError:
        return 0, 0, 0, 0
    return status.st_size, status.st_mtime_ns, status.st_ctime_ns, status.st_ino


def checksum_of(path: str | Path) -> str:
    """A short digest of the file's bytes."""
    with open(path, "rb") as file:  # noqa: PTH123
        return hashlib.file_digest(file, "sha256").hexdigest()[:20]


def find_frames(sources: Sequence[Path]) -> list[FrameFile]:
    """The files named, and the frames in or below the folders and globs. Each is listed once, in order of name."""
    paths: dict[str, Path] = {}
    real_folder = cache(os.path.realpath)
    for source in sources:
        for path in _expand(source):
            folder, name = os.path.split(path)
            real = os.path.realpath(path) if path.is_symlink() else f"{real_folder(folder)}/{name}"
            paths.setdefault(real, path.absolute())
            if len(paths) > MAX_FILES:
                raise InputError(
                    f"{source} brings the frames past the limit of {MAX_FILES:,}. Name one event's frames."
                )
    names = _unique_names(list(paths.values()))
    files = [FrameFile(name, path, stamp_of(path)) for path, name in names.items()]
    return sorted(files, key=lambda file: natural_order(file.name))


def require_frames(sources: Sequence[Path]) -> list[FrameFile]:
    """As `find_frames`, but a source that is not there, or finding nothing, is an error."""
    for source in sources:
        if not os.path.lexists(source) and not _matches(source):
            raise InputError(f"No frames at {source}: there is no such file or folder. Check the path.")
    files = find_frames(sources)
    if not files:
        where = f"in {', '.join(map(str, sources))}" if sources else "were named"
        raise InputError(
            f"No frames {where}. Give a folder of .fits, .fit, .fts, .fz, .gz or .asdf files, or the files."
        )
    return files


def natural_order(name: str) -> tuple[list[str | int], str]:
    """A sorting key by which frame_9 comes before frame_10."""
    return [int(part) if index % 2 else part for index, part in enumerate(re.split(r"([0-9]+)", name))], name


def _expand(source: Path) -> Iterator[Path]:
    if source.is_dir():
        yield from _walk(source)
    elif os.path.lexists(source):
        yield source
    else:
        for match in _matches(source):
            if any((folder / _OUTPUT_MARK).exists() for folder in match.parents if not source.is_relative_to(folder)):
                continue
            if match.is_dir():
                yield from () if (match / _OUTPUT_MARK).exists() else _walk(match)
            elif _FRAME_NAME.fullmatch(match.name) or match.suffix == source.suffix != "":
                yield match


def _matches(pattern: Path) -> list[Path]:
    # The folders that exist are taken literally, brackets and all.
    root = next((folder for folder in pattern.parents if folder.is_dir()), Path())
    return sorted(root / match for match in glob.glob(str(pattern.relative_to(root)), root_dir=root, recursive=True))  # noqa: PTH207


def _walk(top: Path) -> Iterator[Path]:
    seen: set[str] = set()
    for folder, subfolders, names in os.walk(top, onerror=_unreadable, followlinks=True):
        real = os.path.realpath(folder)
        if real in seen or (_OUTPUT_MARK in names and Path(folder) != top):
            subfolders.clear()
            continue
        seen.add(real)
        subfolders[:] = sorted(name for name in subfolders if not name.startswith(".") and name != "lost+found")
        yield from (Path(folder, name) for name in sorted(names) if _FRAME_NAME.fullmatch(name))


def _unreadable(error: OSError) -> None:
    raise InputError(f"The folder {error.filename} cannot be read: {error.strerror}. Check its permissions.")


def _unique_names(paths: list[Path]) -> dict[Path, str]:
    names: dict[Path, str] = {}
    depth = 0
    while paths:
        depth += 1
        # Bytes that are not UTF-8 would not pass into JSON.
        tails = {path: os.fsencode("/".join(path.parts[-depth:])).decode(errors="backslashreplace") for path in paths}
        counts = Counter(tails.values())
        names |= {path: tail for path, tail in tails.items() if counts[tail] == 1 or depth > len(path.parts)}
        paths = [path for path in paths if path not in names]
    return names
