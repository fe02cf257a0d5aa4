"""What all records share."""

from pydantic import BaseModel, ConfigDict


class Record(BaseModel):
    """Immutable, and stored as JSON. Pixel positions in records are 0-based, on the working grid.

    A field may hold a science package's frozen dataclass. That is validated too, which turns numpy's numbers into
    Python's.
    """

    model_config = ConfigDict(frozen=True, ser_json_inf_nan="constants", revalidate_instances="always")


class StageRecord(Record):
    """All that one stage found. `set_aside` maps a frame's name to the reason that this stage had."""

    set_aside: dict[str, str] = {}
    warnings: list[str] = []
    notes: list[str] = []  # sentences for the run to print, which call for no action

    @property
    def is_exact(self) -> bool:
        """False if the stage kept a result that new frames would have changed a little."""
        return True
