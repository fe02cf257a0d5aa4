"""The [instrument] table."""

from typing import Annotated

from pydantic import BeforeValidator, Field, NonNegativeFloat, PositiveFloat, model_validator

from lensblend.settings.base import Section


def _as_keywords(value: object) -> object:
    """One keyword or a list, spelt as the header reader spells them."""
    keywords = [value] if isinstance(value, str) else value
    if not isinstance(keywords, list | tuple) or not all(isinstance(keyword, str) for keyword in keywords):
        raise ValueError('give a keyword in quotes, such as "EXPTIME", or a list of them')
    return tuple(" ".join(keyword.upper().split()).removeprefix("HIERARCH ") for keyword in keywords)


Keywords = Annotated[tuple[str, ...], BeforeValidator(_as_keywords)]


class CardNames(Section):
    """[instrument.cards]: the keywords in which this instrument's headers hold each quantity."""

    kind: Keywords = ()
    band: Keywords = ()
    exposure: Keywords = ()
    gain: Keywords = ()
    read_noise: Keywords = ()
    saturation: Keywords = ()
    start: Keywords = ()
    middle: Keywords = ()
    end: Keywords = ()
    date: Keywords = ()
    time: Keywords = ()
    ra: Keywords = ()
    dec: Keywords = ()
    overscan: Keywords = ()
    trim: Keywords = ()

    @model_validator(mode="after")
    def _pairs(self) -> "CardNames":
        if len(self.ra) != len(self.dec):
            raise ValueError("ra and dec are read in pairs, so name as many keywords for one as for the other")
        return self


class Instrument(Section):
    """Each value overrides the headers."""

    band: Annotated[str, Field(min_length=1)] | None = None
    gain: PositiveFloat | None = None  # electrons for each unit of the pixels
    read_noise: NonNegativeFloat | None = None  # electrons
    saturation: PositiveFloat | None = None  # in the file's own values, before any calibration
    chip: int | str | None = None  # of a mosaic: its EXTNAME, or its extension's number
    calibrated: bool | None = None  # true leaves the science frames as they are; false calibrates them all
    cards: CardNames = CardNames()

    @property
    def keywords(self) -> dict[str, tuple[str, ...]]:
        return {quantity: keywords for quantity, keywords in self.cards if keywords}
