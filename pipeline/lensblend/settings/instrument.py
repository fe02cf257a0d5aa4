"""The settings on frames: the [instrument] and [datasets.NAME] tables, and `exclude`."""

from dataclasses import fields, replace
from pathlib import Path
from typing import Annotated

from pydantic import BeforeValidator, Field, NonNegativeFloat, PositiveFloat, field_validator, model_validator

from lensblend.io.datasets import DatasetRule, Overrides
from lensblend.settings.base import Section


def _as_keywords(value: object) -> object:
    """One keyword or a list, spelt as the header reader spells them."""
    keywords = [value] if isinstance(value, str) else value
    if not isinstance(keywords, list | tuple) or not all(isinstance(keyword, str) for keyword in keywords):
        raise ValueError('give a keyword in quotes, such as "EXPTIME", or a list of them')
    return tuple(" ".join(keyword.upper().split()).removeprefix("HIERARCH ") for keyword in keywords)


def _as_bit_sum(value: object) -> object:
    """The sum of a list of bits, each given by its value."""
    if not isinstance(value, list | tuple):
        return value
    if not all(type(bit) is int and bit > 0 and bit.bit_count() == 1 for bit in value):
        raise ValueError("give each bit by its value, as in [1, 4, 256] for the bits 0, 2 and 8; or give their sum")
    return sum(set(value))


def _as_reasons(value: object) -> object:
    """Names or globs of frames, each with a reason, which is empty where they are only listed."""
    listed = [value] if isinstance(value, str) else value
    if isinstance(listed, list | tuple) and all(isinstance(name, str) for name in listed):
        listed = dict.fromkeys(listed, "")
    if isinstance(listed, dict) and all(isinstance(why, str) and Path(name).parts for name, why in listed.items()):
        return listed
    raise ValueError('list the frames, as ["a.fits", "night3/*"], or give each a reason, as "a.fits" = "a satellite"')


Exclusions = Annotated[dict[str, str], BeforeValidator(_as_reasons)]
Keywords = Annotated[tuple[str, ...], BeforeValidator(_as_keywords)]
BitSum = Annotated[int, Field(ge=0, lt=2**62), BeforeValidator(_as_bit_sum)]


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
    registered: bool | None = None  # true if the frames already lie on one grid
    bad_bits: BitSum | None = None  # of the frames' masks
    times: Path | None = None  # a table of the frames' times, which replace those of their headers
    psf: Path | None = None  # a FITS file with the image of a star, from which the fit of the PSF starts
    cards: CardNames = CardNames()

    @property
    def keywords(self) -> dict[str, tuple[str, ...]]:
        """The user's own keywords, for each quantity that has some."""
        return {quantity: keywords for quantity, keywords in self.cards if keywords}

    @property
    def overrides(self) -> Overrides:
        """The values that a [datasets.NAME] table may have too."""
        return Overrides(**{one.name: getattr(self, one.name) for one in fields(Overrides)})


class DatasetSettings(Section):
    """[datasets.NAME]: which frames belong to the dataset, and values that override [instrument] and the headers."""

    files: tuple[str, ...] = ()  # globs for the end of a frame's path, or of one of its folders'
    header: dict[str, str | float] = {}  # by keyword: the card's value, or a glob for it
    band: Annotated[str, Field(min_length=1)] | None = None
    gain: PositiveFloat | None = None  # electrons for each unit of the pixels
    read_noise: NonNegativeFloat | None = None  # electrons
    saturation: PositiveFloat | None = None  # in the file's own values, before any calibration
    calibrated: bool | None = None
    registered: bool | None = None
    bad_bits: BitSum | None = None
    psf: Path | None = None
    calibration: tuple[Path, ...] = ()  # files, folders or globs of its own bias, dark and flat frames

    @field_validator("files", "calibration", mode="before")
    @classmethod
    def _one_or_many(cls, value: object) -> object:
        listed = [value] if isinstance(value, str | Path) else value
        if isinstance(listed, list | tuple) and any(isinstance(one, str) and not Path(one).parts for one in listed):
            raise ValueError("name a file, a folder or a glob")
        return listed

    def rule(self, name: str, instrument: Instrument) -> DatasetRule:
        """The table as `ingest` applies it, with the values of [instrument] where it has none."""
        own = {key: value for key in vars(instrument.overrides) if (value := getattr(self, key)) is not None}
        header = {" ".join(key.upper().split()).removeprefix("HIERARCH "): value for key, value in self.header.items()}
        return DatasetRule(name, self.files, header, replace(instrument.overrides, **own), self.calibration)
