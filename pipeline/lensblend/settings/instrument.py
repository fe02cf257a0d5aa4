"""The [instrument] table."""

from pydantic import PositiveFloat

from lensblend.settings.base import Section


class Instrument(Section):
    """Each value overrides the headers."""

    band: str | None = None
    gain: PositiveFloat | None = None
    read_noise: float | None = None
    saturation: PositiveFloat | None = None
