"""The [models.NAME] tables, and the [observations.NAME] tables that their fits also use."""

from pathlib import Path

from lensblend.settings.base import Section


class ModelSettings(Section):
    parameters: dict[str, float] | None = None
    table: Path | None = None
    fit: str | None = None
    source_fraction: float | None = None
    baseline: tuple[float, float] | None = None


class Observations(Section):
    file: Path
