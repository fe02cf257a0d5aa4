"""The output folder."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import TypeVar, cast

from lensblend.engine.records import StageRecord
from lensblend.engine.storage import Store, damaged, write_text
from lensblend.errors import StageError

R = TypeVar("R", bound=StageRecord)

RECORD = "record.json"
WORK = "work"


@dataclass(frozen=True)
class Workspace:
    """Products lie in `root`, and each stage's working files under `work`. Cheap to send to a worker."""

    root: Path

    def store(self, stage: str) -> Store:
        """That stage's folder of working files."""
        return _store(self.root, stage)

    def record(self, stage: str, kind: type[R]) -> R:
        """What that stage found when it last ran. Other readers get the same object, so it must not be changed."""
        path = self._record_path(stage)
        try:
            return cast(R, _parse(kind, path.read_bytes()))
        except ValueError as error:
            raise damaged(path) from error

    def record_if_any(self, stage: str, kind: type[R]) -> R | None:
        """That stage's record, or None if it is missing or damaged, so that running the stage again mends it."""
        try:
            return self.record(stage, kind)
        except (FileNotFoundError, StageError):
            return None

    def remarks(self, stage: str) -> StageRecord:
        """The part of that stage's record that is meant for the user."""
        return self.record(stage, StageRecord)

    def save_record(self, stage: str, record: StageRecord) -> None:
        write_text(self._record_path(stage), record.model_dump_json())

    def _record_path(self, stage: str) -> Path:
        return self.store(stage).folder / RECORD


@lru_cache(maxsize=64)
def _store(root: Path, stage: str) -> Store:
    """Cached, since it is asked for with every frame, and a path is slow to build and to compare."""
    return Store(root / WORK / stage)


@lru_cache(maxsize=20)
def _parse(kind: type[StageRecord], text: bytes) -> StageRecord:
    """The record in this JSON. It is cached, since every later stage reads it again."""
    return kind.model_validate_json(text)
