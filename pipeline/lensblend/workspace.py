"""The output folder."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from lensblend.records.base import StageRecord
from lensblend.storage import Store, atomic

R = TypeVar("R", bound=StageRecord)


@dataclass(frozen=True)
class Workspace:
    """Products lie in `root`, and each stage's working files under `work`. Cheap to send to a worker."""

    root: Path

    def store(self, stage: str) -> Store:
        return Store(self.root / "work" / stage)

    def record(self, stage: str, kind: type[R]) -> R:
        """What that stage found when it last ran."""
        return kind.model_validate_json(self._record_path(stage).read_text(encoding="utf-8"))

    def record_if_any(self, stage: str, kind: type[R]) -> R | None:
        return self.record(stage, kind) if self._record_path(stage).exists() else None

    def save_record(self, stage: str, record: StageRecord) -> None:
        with atomic(self._record_path(stage)) as path:
            path.write_text(record.model_dump_json(), encoding="utf-8")

    def _record_path(self, stage: str) -> Path:
        return self.store(stage).folder / "record.json"
