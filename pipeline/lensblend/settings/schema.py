"""The whole settings file."""

from pathlib import Path

from pydantic import field_validator

from lensblend.io.datasets import DatasetRule
from lensblend.settings.base import Section
from lensblend.settings.instrument import DatasetSettings, Exclusions, Instrument
from lensblend.settings.models import ModelSettings, Observations, PriorSettings
from lensblend.settings.physical import CatalogueSettings, PhysicalSettings
from lensblend.settings.reduction import ImageSettings, KernelSettings, ReferenceSettings
from lensblend.settings.target import Target

__all__ = ["FORMAT", "Settings", "Target"]

FORMAT = 1
DEFAULT_MODELS = {"fitted": ModelSettings(fit="point-lens")}


class Settings(Section):
    """All that a user can set. Each table is optional."""

    format: int = FORMAT
    frames: tuple[Path, ...] = ()  # files, folders or globs
    exclude: Exclusions = {}  # frames to leave out: the reason for each name or glob
    target: Target = Target()
    instrument: Instrument = Instrument()
    datasets: dict[str, DatasetSettings] = {}
    reference: ReferenceSettings = ReferenceSettings()
    kernel: KernelSettings = KernelSettings()
    images: ImageSettings = ImageSettings()
    models: dict[str, ModelSettings] = DEFAULT_MODELS
    observations: dict[str, Observations] = {}
    prior: PriorSettings = PriorSettings()
    zero_points: dict[str, float] = {}  # by band: the magnitude of one flux unit
    physical: PhysicalSettings = PhysicalSettings()
    catalogue: CatalogueSettings | None = None

    @property
    def dataset_rules(self) -> list[DatasetRule]:
        return [table.rule(name, self.instrument) for name, table in self.datasets.items()]

    @property
    def psf_files(self) -> dict[str | None, Path]:
        """Those that are named: by dataset, and under None the one for every other dataset."""
        named: dict[str | None, Path | None] = {name: table.psf for name, table in self.datasets.items()}
        return {name: path for name, path in (named | {None: self.instrument.psf}).items() if path}

    @field_validator("datasets")
    @classmethod
    def _named(cls, datasets: dict[str, DatasetSettings]) -> dict[str, DatasetSettings]:
        if not all(name.strip() for name in datasets):
            raise ValueError("a dataset's name is empty")
        return datasets

    @field_validator("frames", mode="before")
    @classmethod
    def _one_or_many(cls, value: object) -> object:
        sources = [value] if isinstance(value, str | Path) else value
        if isinstance(sources, list) and "" in sources:
            raise ValueError('a path is empty. Write "." for the folder of the settings file')
        return sources

    @field_validator("models")
    @classmethod
    def _default_if_empty(cls, models: dict[str, ModelSettings]) -> dict[str, ModelSettings]:
        return models or dict(DEFAULT_MODELS)
