"""What is known of a field before its stars are measured: from the user, and from the frames' headers."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from lensblend.data.arrays import Position
from lensblend.data.value import Value
from lensblend.physical.results import Clump, ColourTerms, FieldValues
from lensblend.physical.sky import Cards, Direction, StarCatalogue


@dataclass(frozen=True, kw_only=True)
class Given:
    """What the user knows besides the frames. All is optional.

    Attributes:
        blue: The band that stands for V, as `red` stands for I.
        terms: For those two. By default they come from the catalogue if the bands have other names, or are none.
        zero_points: The magnitude of one flux unit, by band.
        unit_zero_points: The AB magnitude of one flux unit, for each dataset whose frames came in a physical unit.
            They serve where neither `zero_points` nor the catalogue gives one.
        clump: In calibrated magnitudes, unless `instrumental_clump`.
        clump_mag_0: The clump's dereddened I, in place of that of the bulge in this direction.
        source_colour_0: The source's dereddened V−I.
        source_distance: In kpc. By default the clump's.
        extinction: A_I to the clump.
    """

    blue: str = "V"
    red: str = "I"
    terms: ColourTerms | None = None
    zero_points: Mapping[str, float] = field(default_factory=dict)
    unit_zero_points: Mapping[str, float] = field(default_factory=dict)
    catalogue: StarCatalogue | None = None
    clump: Clump | None = None
    instrumental_clump: bool = False
    clump_mag_0: Value | None = None
    source_colour_0: Value | None = None
    source_distance: Value | None = None
    extinction: Value | None = None

    def by_dataset(self, bands: Mapping[str, str]) -> Given:
        """The same, with the name of each band's best dataset in place of the band's.

        Args:
            bands: Each dataset's band, the best measured first.
        """
        best: dict[str, str] = {name: name for name in bands}
        for name, band in bands.items():
            best.setdefault(band, name)
        return replace(
            self,
            blue=best.get(self.blue, self.blue),
            red=best.get(self.red, self.red),
            zero_points={best.get(band, band): value for band, value in self.zero_points.items()},
        )

    def in_v_and_i(self, field: FieldValues) -> bool:
        """Whether the blue and red datasets are in V and I themselves, and so need no colour terms."""
        return field.band_of(self.blue) == "V" and field.band_of(self.red) == "I"


@dataclass(frozen=True)
class Placement:
    """What the frames say of the source's place.

    Attributes:
        source: 0-based (x, y) on the main grid.
        source_err: Its error, in that grid's pixels.
        wcs: That grid's FITS cards, if the frames have a WCS.
        pointing: The field's rough (ra, dec) in degrees, if it is known.
    """

    source: Position
    source_err: float
    wcs: Cards | None
    pointing: Direction | None
