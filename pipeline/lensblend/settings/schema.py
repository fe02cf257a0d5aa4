"""The whole settings file."""

from pathlib import Path

from lensblend.settings.base import Section
from lensblend.settings.instrument import Instrument
from lensblend.settings.models import ModelSettings, Observations
from lensblend.settings.reduction import ImageSettings, KernelSettings, ReferenceSettings


class Target(Section):
    """A rough position: x and y (1-based) in `frame`, or ra and dec in degrees."""

    frame: str | None = None
    x: float | None = None
    y: float | None = None
    ra: float | None = None
    dec: float | None = None
    window: int | None = None


class Settings(Section):
    frames: tuple[Path, ...] = ()  # files, folders or globs
    target: Target = Target()
    instrument: Instrument = Instrument()
    reference: ReferenceSettings = ReferenceSettings()
    kernel: KernelSettings = KernelSettings()
    images: ImageSettings = ImageSettings()
    models: dict[str, ModelSettings] = {"fitted": ModelSettings(fit="point-lens")}
    observations: dict[str, Observations] = {}
    zero_points: dict[str, float] = {}  # by band: the magnitude of one flux unit
