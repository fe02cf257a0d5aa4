"""Files that are whole or absent, and the store in which a stage keeps its arrays."""

from __future__ import annotations

import hashlib
import os
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from io import BytesIO
from pathlib import Path
from tokenize import TokenError
from types import SimpleNamespace

import numpy as np
from pydantic_core import to_json

from lensblend.data.arrays import Array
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
        path.parent.mkdir(parents=True, exist_ok=True)
        yield partial
        partial.replace(path)
    except OSError as error:  # of any errno, since numpy and astropy report a full disk without one
        raise StageError(
            f"Could not write {path}: {error.strerror or error}. If the disk is full or read-only, put that right and "
            "run again: finished work is kept."
        ) from error
    finally:
        with suppress(OSError):
            partial.unlink()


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
        """Small arrays that are read together, in one NPZ file."""
        with atomic(self.folder / f"{key}.npz") as path:
            np.savez(path, **arrays)  # type: ignore[arg-type]

    def load(self, key: str) -> dict[str, Array]:
        """The arrays that `save` stored, by name."""
        path = self.folder / f"{key}.npz"
        content = BytesIO(path.read_bytes())
        with _naming_damage(path), np.load(content) as archive:
            return dict(archive)

    def save_image(self, key: str, name: str, image: Array) -> None:
        """A large array, in an NPY file of its own, from which `open_image` can read a part."""
        with atomic(self.folder / f"{key}.{name}.npy") as path, path.open("wb") as file:
            # Given a real file, numpy writes through C, and ignores a full disk when it flushes its last buffer
            np.save(SimpleNamespace(write=file.write), image)

    def open_image(self, key: str, name: str) -> Array:
        """Read-only and mapped, so that a part costs only its own pixels. It holds a file open while it lives."""
        path = self.folder / f"{key}.{name}.npy"
        with _naming_damage(path):
            return np.asarray(np.load(str(path), mmap_mode="r"))

    def save_mask(self, key: str, mask: Array) -> None:
        """Deflated, since a mask is nearly all zeros."""
        npy = BytesIO()
        np.save(npy, mask)
        with atomic(self.folder / f"{key}.mask.z") as path:
            path.write_bytes(zlib.compress(npy.getbuffer(), 1))

    def load_mask(self, key: str) -> Array:
        """The mask that `save_mask` stored."""
        path = self.folder / f"{key}.mask.z"
        with _naming_damage(path):
            return np.load(BytesIO(zlib.decompress(path.read_bytes())))

    def files(self) -> set[str]:
        """The names of its files, but for those that are still being written."""
        if not self.folder.is_dir():
            return set()
        return {file.name for file in os.scandir(self.folder) if file.is_file() and not file.name.startswith(".")}

    def remove(self, files: Iterable[str]) -> None:
        """Delete the files of these names."""
        for name in files:
            (self.folder / name).unlink(missing_ok=True)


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


@contextmanager
def _naming_damage(path: Path) -> Iterator[None]:
    """Turn a failure to parse that file into an error that names it."""
    try:
        yield
    except _DAMAGE as error:
        raise damaged(path) from error
