"""The records of a run's steps, together: all that results.json is made from."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

from lensblend.engine.records import StageRecord
from lensblend.engine.workspace import Workspace
from lensblend.records.diagnose import Diagnosed
from lensblend.records.images import Imaged
from lensblend.records.ingest import Ingested
from lensblend.records.match import Matched
from lensblend.records.model import Modelled
from lensblend.records.photometry import Measured
from lensblend.records.register import Registered
from lensblend.records.rescale import Rescaled

# Each stage's record: its field in `Records`, and its type
_RECORDS: dict[str, tuple[str, type[StageRecord]]] = {
    "ingest": ("ingested", Ingested),
    "register": ("registered", Registered),
    "match": ("matched", Matched),
    "rescale": ("rescaled", Rescaled),
    "photometry": ("measured", Measured),
    "model": ("modelled", Modelled),
    "images": ("imaged", Imaged),
    "diagnose": ("diagnosed", Diagnosed),
    "report": ("reported", StageRecord),
}


@dataclass(frozen=True)
class Records:
    """Each record is None until its step has been taken."""

    ingested: Ingested | None = None
    registered: Registered | None = None
    matched: Matched | None = None
    rescaled: Rescaled | None = None
    measured: Measured | None = None
    modelled: Modelled | None = None
    imaged: Imaged | None = None
    diagnosed: Diagnosed | None = None
    reported: StageRecord | None = None

    @classmethod
    def stored(cls, workspace: Workspace, stages: Collection[str]) -> Records:
        """The records that these stages left in an output folder."""
        records: dict[str, Any] = {
            name: workspace.record(stage, kind) for stage, (name, kind) in _RECORDS.items() if stage in stages
        }
        return cls(**records)

    @property
    def by_stage(self) -> dict[str, StageRecord]:
        """The records that there are, in order, each under its stage's name."""
        records = {stage: getattr(self, name) for stage, (name, _) in _RECORDS.items()}
        return {stage: record for stage, record in records.items() if record is not None}

    @property
    def warnings(self) -> list[str]:
        return [warning for record in self.by_stage.values() for warning in record.warnings]

    @property
    def notes(self) -> list[str]:
        return [note for record in self.by_stage.values() for note in record.notes]

    @property
    def set_aside(self) -> dict[str, str]:
        """The reason that each frame was set aside, by its name."""
        return {name: reason for record in self.by_stage.values() for name, reason in record.set_aside.items()}
