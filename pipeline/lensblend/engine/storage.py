"""Files that are whole or absent, and the store in which a stage keeps its arrays."""

from __future__ import annotations

import hashlib
import mmap
import os
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from io import BytesIO, FileIO
from pathlib import Path
from tokenize import TokenError

import numpy as np
from pydantic_core import to_json

from lensblend.data.arrays import Array
from lensblend.engine.array_files import array_bytes, array_in, bundle, unbundle
from lensblend.errors import StageError

# What numpy and zipfile raise, according to which byte is wrong
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, ValueError, SyntaxError, TokenError)


def fingerprint(*parts: object) -> str:
    """A short digest of anything that JSON can hold, records and settings included."""
    return hashlib.sha256(to_json(parts)).hexdigest()[:20]


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """A temporary path to write to, which becomes `path` only if the block ends well."""
    partial = path.with_name(f".partial-{os.getpid()}-{path.name}")
    try:
        if not path.parent.is_dir():
            path.parent.mkdir(parents=True, exist_ok=True)
        yield partial
        partial.replace(path)
    except BaseException as error:
        with suppress(OSError):
            partial.unlink()
        if not isinstance(error, OSError):  # of any errno, since numpy and astropy report a full disk without one
            raise
        raise StageError(
            f"Could not write {path}: {error.strerror or error}. If the disk is full or read-only, put that right and "
            "run again: finished work is kept."
        ) from error


def write_text(path: Path, text: str) -> None:
    """Write the file in UTF-8, whole or not at all."""
    with atomic(path) as partial:
        partial.write_text(text, encoding="utf-8")


def remove_partials(folder: Path) -> None:
    """Clear away what `atomic` was writing when its process was killed."""
    for path in folder.glob(".partial-[0-9]*-*"):
        path.unlink(missing_ok=True)


def key_of(file_name: str) -> str:
    """The key under which a file of a `Store` was saved."""
    return file_name.partition(".")[0]


@dataclass(frozen=True)
class Store:
    """One stage's folder. Each file is named by a key: the fingerprint of all that went into it."""

    folder: Path

    def entry(self, key: str) -> Entry:
        """The files under that key."""
        return Entry(self, key)

    def save(self, key: str, **arrays: Array | float) -> None:
        """Small arrays that are read together, in one file."""
        self._write(f"{key}.arrays", bundle(arrays))

    def load(self, key: str) -> dict[str, Array]:
        """The arrays that `save` stored, by name."""
        with suppress(FileNotFoundError), self._open(f"{key}.arrays") as file:
            return unbundle(bytearray(file.read()))
        with self._open(f"{key}.npz") as file, np.load(BytesIO(file.read())) as archive:  # of releases 0.1 and 0.2
            return dict(archive)

    def save_image(self, key: str, name: str, image: Array) -> None:
        """A large array, in an NPY file of its own, from which `open_image` can read a part."""
        self._write(f"{key}.{name}.npy", *array_bytes(image))

    def open_image(self, key: str, name: str) -> Array:
        """Read-only and mapped, so that a part costs only its own pixels. It holds a file open while it lives."""
        with self._open(f"{key}.{name}.npy") as file:
            return array_in(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))[0]

    def save_mask(self, key: str, mask: Array) -> None:
        """Deflated, since a mask is nearly all zeros."""
        self._write(f"{key}.mask.z", zlib.compress(b"".join(array_bytes(mask)), 1))

    def load_mask(self, key: str) -> Array:
        """The mask that `save_mask` stored."""
        with self._open(f"{key}.mask.z") as file:
            return array_in(bytearray(zlib.decompress(file.read())))[0]

    def files(self) -> set[str]:
        """The names of its files, but for those that are still being written."""
        if not self.folder.is_dir():
            return set()
        return {file.name for file in os.scandir(self.folder) if file.is_file() and not file.name.startswith(".")}

    def remove(self, files: Iterable[str]) -> None:
        """Delete the files of these names."""
        for name in files:
            (self.folder / name).unlink(missing_ok=True)

    def _write(self, name: str, *parts: bytes | bytearray | memoryview) -> None:
        with atomic(self.folder / name) as path, path.open("wb") as file:
            file.writelines(parts)

    @contextmanager
    def _open(self, name: str) -> Iterator[FileIO]:
        """That file, for reading. A failure to parse it becomes an error that names it."""
        with FileIO(f"{self.folder}/{name}") as file:
            try:
                yield file
            except _DAMAGE as error:
                raise damaged(self.folder / name) from error


@dataclass(frozen=True)
class Entry:
    """The files under one key of a store. In a job's key it stands for their contents."""

    store: Store
    key: str

    def part(self, name: str) -> Entry:
        """A place for further files, which are kept and removed with these."""
        return Entry(self.store, f"{self.key}.{name}")

    def save(self, **arrays: Array | float) -> None:
        self.store.save(self.key, **arrays)

    def load(self) -> dict[str, Array]:
        return self.store.load(self.key)

    def save_image(self, name: str, image: Array) -> None:
        self.store.save_image(self.key, name, image)

    def open_image(self, name: str) -> Array:
        return self.store.open_image(self.key, name)


def damaged(path: Path) -> StageError:
    """The error for a working file that is not as it was written."""
    return StageError(f"{path} is damaged. `lensblend run` makes it afresh.")
