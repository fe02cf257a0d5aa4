"""Checksums of the working files and of lensblend's own code, by which a changed or damaged file is known."""

from __future__ import annotations

import hashlib
import os
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from lensblend.engine.storage import Store, fingerprint, key_of
from lensblend.io.files import Signature, checksum_of, signature_of


@dataclass(frozen=True)
class FileCheck:
    """A file's checksum, and the signature that the file had when it was read."""

    checksum: str
    signature: Signature


class Checksums:
    """Reads each file once in a run, unless it is written again."""

    def __init__(self) -> None:
        self._read: dict[str, FileCheck] = {}

    def of_files(self, store: Store, trusted: Mapping[str, FileCheck] | None = None) -> dict[str, FileCheck]:
        """The check of each file in the store, by name.

        Args:
            store: one stage's folder.
            trusted: earlier checks. A file that has not been touched since its check is not read.
        """
        checks = {}
        for name in sorted(store.files()):
            path = os.path.join(store.folder, name)  # noqa: PTH118  (Path is slow, and a store has thousands of files)
            signature = signature_of(path)
            known = self._read.get(path) or (trusted or {}).get(name)
            if known is None or known.signature != signature:
                known = self._read[path] = FileCheck(checksum_of(path), signature)
            checks[name] = known
        return checks

    def of_keys(self, store: Store) -> dict[str, str]:
        """For each key in the store, one fingerprint of all the files under it."""
        files = defaultdict(list)
        for name, check in self.of_files(store).items():
            files[key_of(name)].append((name, check.checksum))
        return {key: fingerprint(listed) for key, listed in files.items()}


@cache
def code_checksum() -> str:
    """Of the installed package's source and templates. It changes with a `git pull`, which the version may not."""
    package = Path(__file__).parents[1]
    digest = hashlib.sha256()
    for folder, subfolders, names in os.walk(package):
        subfolders[:] = sorted(name for name in subfolders if name != "__pycache__")
        for name in sorted(names):
            if name.endswith((".py", ".html", ".css", ".js", ".mplstyle", ".bib")):
                digest.update(Path(folder, name).read_bytes())
    return digest.hexdigest()[:20]
