"""The [physical] and [catalogue] tables: what the user knows of the field besides the frames."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal, Self

from pydantic import Field, model_validator

from lensblend.data.value import Value
from lensblend.settings.base import Section

if TYPE_CHECKING:  # reading the settings should not wait for SciPy
    from lensblend.physical.results import Clump, ColourTerms

_Error = Annotated[float, Field(ge=0)]
Magnitude = tuple[Annotated[float, Field(ge=-30, le=60)], Annotated[float, Field(ge=0, le=3)]]  # value and error
Colour = tuple[Annotated[float, Field(ge=-10, le=10)], Annotated[float, Field(ge=0, le=3)]]


def as_value(pair: tuple[float, float] | None) -> Value | None:
    return None if pair is None else Value(*pair)


class ClumpSettings(Section):
    """The red clump's centroid as observed, in place of the one that lensblend would find."""

    mag: Magnitude
    colour: Colour | None = None
    instrumental: bool = False  # on the zero point of 25, and not in calibrated magnitudes

    def centroid(self) -> "Clump":
        from lensblend.physical.results import Clump

        return Clump(colour=as_value(self.colour), mag=Value(*self.mag))


class PhysicalSettings(Section):
    """Each quantity is a pair: its value and its error."""

    bands: tuple[str, str] = ("V", "I")  # the frames' bands that stand for V and I
    colour_slope: Annotated[float, Field(gt=0, le=10)] | None = None
    mag_slope: Annotated[float, Field(ge=-10, le=10)] | None = None
    clump: ClumpSettings | None = None
    clump_mag_0: Magnitude | None = None
    source_colour_0: Colour | None = None
    source_distance: tuple[Annotated[float, Field(gt=0, le=1000)], _Error] | None = None  # kpc
    extinction: tuple[Annotated[float, Field(gt=0, le=60)], _Error] | None = None  # A_I to the clump

    @model_validator(mode="after")
    def _check_whole(self) -> Self:
        if self.bands[0] == self.bands[1]:
            raise ValueError("`bands` must name two different bands, the bluer first")
        if (self.colour_slope is None) != (self.mag_slope is None):
            raise ValueError("colour_slope and mag_slope go together. Give both")
        if self.source_distance and self.source_distance[1] > self.source_distance[0]:
            raise ValueError("source_distance is its value and then its error, in kpc, and the error is the larger")
        if self.extinction and self.extinction[1] > self.extinction[0]:
            raise ValueError("extinction is A_I and then its error, in magnitudes, and the error is the larger")
        return self

    def terms(self) -> "ColourTerms | None":
        from lensblend.physical.results import ColourTerms

        if self.colour_slope is None or self.mag_slope is None:
            return None
        return ColourTerms(self.colour_slope, self.mag_slope)


class CatalogueSettings(Section):
    """A file of the field's stars, for a WCS and zero points."""

    file: Path
    columns: dict[str, Annotated[int, Field(ge=1)] | str] = {}  # ra, dec and bands: each column's number or name
    ra_unit: Literal["degrees", "hours"] = "degrees"
