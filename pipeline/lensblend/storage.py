"""Files that are whole or absent, and the store in which a stage keeps its arrays."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from pydantic_core import to_json

from lensblend.arrays import Array


def fingerprint(*parts: object) -> str:
    """A short digest of anything that JSON can hold, records and settings included."""
    return hashlib.sha256(to_json(parts)).hexdigest()[:20]


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """A temporary path to write to, which becomes `path` only if the block ends well."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".partial-{os.getpid()}-{path.name}")
    try:
        yield partial
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


@dataclass(frozen=True)
class Store:
    """One stage's folder. Each file is named by a key: the fingerprint of all that went into it."""

    folder: Path

    def save(self, key: str, **arrays: Array | float) -> None:
        with atomic(self.folder / f"{key}.npz") as path:
            np.savez(path, allow_pickle=False, **arrays)

    def load(self, key: str) -> dict[str, Array]:
        with np.load(self.folder / f"{key}.npz") as arrays:
            return dict(arrays)

    def save_image(self, key: str, name: str, image: Array) -> None:
        with atomic(self.folder / f"{key}.{name}.npy") as path:
            np.save(path, image)

    def open_image(self, key: str, name: str) -> Array:
        """Read-only and mapped, so that a part costs only its own pixels. It holds a file open while it lives."""
        return np.asarray(np.load(self.folder / f"{key}.{name}.npy", mmap_mode="r"))
