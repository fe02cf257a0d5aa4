"""Tell the files that have arrived from those that are still being written, by looking at them again and again."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from lensblend.io.companions import group_files
from lensblend.io.files import Signature, find_frames, signature_of

Files = dict[Path, Signature]


@dataclass
class Arrivals:
    """A file counts as whole once it is the same at two looks in a row.

    A writer that pauses for longer leaves a short file. `ingest` sets that aside, and reads it again when it grows.
    """

    _last_look: Files = field(default_factory=dict)

    def look(self, paths: Iterable[Path]) -> tuple[Files, set[Path]]:
        """Each file's signature, and which of them have changed since the last look or were not in it."""
        before = self._last_look
        self._last_look = {path: signature_of(path) for path in paths}
        return self._last_look, {path for path, now in self._last_look.items() if before.get(path) != now}


def whole_frames(sources: Sequence[Path], files: Iterable[Path], changing: set[Path]) -> list[Path]:
    """Those `files` of the sources that are not `changing`, and do not belong with a frame, weight or mask that is."""
    held = set(changing)
    for frame in group_files(find_frames(sources)).frames if changing else ():
        if changing.intersection(frame.paths):
            held.update(frame.paths)
    return [path for path in files if path not in held]
