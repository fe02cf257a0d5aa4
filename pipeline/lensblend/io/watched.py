"""The files whose change would change a run's frames. They are found by their names, and none is opened."""

from __future__ import annotations

import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from lensblend.io.datasets import DatasetRule
from lensblend.io.files import FRAME_ENDING, FrameFile, find_frames


def watched_files(sources: Sequence[Path], rules: Sequence[DatasetRule]) -> list[Path]:
    """Every file that `sorting.list_files` leads to. A source that is not there is passed over."""
    files = find_frames([*sources, *(source for rule in rules for source in rule.calibration)])
    paths = [file.path for file in files]
    if not _any_left_out(files):
        return paths
    from lensblend.io.companions import group_files  # the archives' conventions are slow to import

    companions = [companion.path for file in group_files(files).frames for companion in file.companions]
    return list(dict.fromkeys([*paths, *companions]))


def _any_left_out(files: Sequence[FrameFile]) -> bool:
    """Whether the files' folders hold images that are not among them, which may be their weights or masks."""
    listed = {os.path.split(file.path) for file in files}
    for folder in {folder for folder, _ in listed}:
        with suppress(OSError):
            names = filter(FRAME_ENDING.search, os.listdir(folder))  # noqa: PTH208
            if any((folder, name) not in listed for name in names):
                return True
    return False
