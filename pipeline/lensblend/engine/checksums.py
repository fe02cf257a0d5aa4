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
    """Reads a working file only if it has been touched since it was last checked."""

    def __init__(self) -> None:
        self._known: dict[Store, dict[str, FileCheck]] = defaultdict(dict)
        self._finished: dict[Store, dict[str, str] | None] = {}  # `of_keys`, once it has been asked for

    def trust(self, store: Store, checks: Mapping[str, FileCheck]) -> None:
        """Take an earlier run's checks of that store's files as this one's."""
        self._known[store] = {**checks, **self._known[store]}

    def finished(self, store: Store) -> None:
        """Note that the store will not change again, so that its files need be looked at only once more."""
        self._finished[store] = None

    def of_files(self, store: Store) -> dict[str, FileCheck]:
        """The check of each file in one stage's folder, by name."""
        known = self._known[store]
        checks = {}
        for name in sorted(store.files()):
            path = f"{store.folder}/{name}"  # Path is slow, and a store has thousands of files
            signature = signature_of(path)
            if name not in known or known[name].signature != signature:
                known[name] = FileCheck(checksum_of(path), signature)
            checks[name] = known[name]
        return checks

    def of_keys(self, store: Store) -> dict[str, str]:
        """For each key in the store, one fingerprint of all the files under it."""
        if (found := self._finished.get(store)) is not None:
            return found
        files = defaultdict(list)
        for name, check in self.of_files(store).items():
            files[key_of(name)].append((name, check.checksum))
        found = {key: fingerprint(listed) for key, listed in files.items()}
        if store in self._finished:
            self._finished[store] = found
        return found


@cache
def boot() -> str:
    """What changes whenever the machine starts again, as it must after a power cut. Empty where it is not known."""
    try:
        return Path("/proc/sys/kernel/random/boot_id").read_text(encoding="ascii").strip()
    except OSError:
        return ""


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
