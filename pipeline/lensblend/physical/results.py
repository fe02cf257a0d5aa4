"""The physical values of an event. None stands for what the data cannot give, and `missing` then says why."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Literal, Self

from lensblend.data.value import Value
from lensblend.galaxy.results import GalacticLens, LightOrigin

INSTRUMENTAL = 25.0  # the zero point of a band that has none


@dataclass(frozen=True, kw_only=True)
class Explained:
    """Values with the sentences that go with them.

    Attributes:
        missing: One for each thing that could not be given.
        caveats: One for each assumption, and for each relation used outside its range.
    """

    missing: list[str] = field(default_factory=list)
    caveats: list[str] = field(default_factory=list)

    def lacking(self, sentence: str) -> Self:
        """The same values, with one more sentence in `missing`."""
        return replace(self, missing=[*self.missing, sentence])

    def noting(self, sentence: str | None) -> Self:
        """The same values, with one more sentence in `caveats` unless it is None."""
        return replace(self, caveats=[*self.caveats, sentence]) if sentence else self


@dataclass(frozen=True)
class ColourTerms:
    """From a difference in our blue and red magnitudes to one in V and I. The defaults are for V and I themselves.

    Attributes:
        colour_slope: Δ(V−I) = colour_slope × Δ(blue − red).
        mag_slope: ΔI = Δred + mag_slope × Δ(blue − red).
    """

    colour_slope: float = 1.0
    mag_slope: float = 0.0


JOHNSON_COUSINS = ColourTerms()


@dataclass(frozen=True, kw_only=True)
class Clump:
    """The red clump's centroid, in the magnitudes of the `Diagram`.

    Attributes:
        stars: How many stars the fit found in it. None if the user gave the centroid.
        colour_width: The rms of its stars' colours, which differential reddening widens.
    """

    colour: Value | None
    mag: Value
    stars: float | None = None
    colour_width: float | None = None


@dataclass(frozen=True, kw_only=True)
class Diagram:
    """The colour–magnitude diagram of the field's stars.

    Attributes:
        blue: The dataset whose magnitude, less that of the dataset `red`, is the colour.
        calibrated: Whether both bands have zero points. If not, the magnitudes are instrumental.
    """

    blue: str
    red: str
    calibrated: bool
    colour: list[float]
    mag: list[float]


@dataclass(frozen=True, kw_only=True)
class Sightline:
    """What the clump says of the direction to the source.

    Attributes:
        latitude: Galactic, in degrees. None if the position on the sky is not known.
        clump_mag_0: The clump's dereddened I.
        extinction: A_I to the clump. None with no zero point.
        source_distance: In kpc. It is assumed, not measured.
    """

    latitude: float | None
    clump_mag_0: Value
    extinction: float | None
    source_distance: Value


@dataclass(frozen=True, kw_only=True)
class SkyPosition:
    """The source's ICRS coordinates in degrees, and their error in mas. A header's WCS states no error."""

    ra: float
    dec: float
    error: float | None
    origin: Literal["catalogue", "header"]


@dataclass(frozen=True, kw_only=True)
class SourceValues:
    """The source of one model.

    Attributes:
        colour: As observed, in the magnitudes of the `Diagram`.
        mag: The same, in its red band.
        colour_0: The dereddened V−I.
        mag_0: The dereddened I.
        theta_star: The angular radius in µas.
        relation: The class of stars whose surface brightness gave that.
    """

    colour: Value | None = None
    mag: Value | None = None
    colour_0: Value | None = None
    mag_0: Value | None = None
    theta_star: Value | None = None
    relation: str | None = None


@dataclass(frozen=True, kw_only=True)
class LensValues:
    """The lens of one model, in mas, mas a year, solar masses and kpc. A `_low` or `_high` is a 3σ limit.

    Attributes:
        mu_rel: Geocentric.
        pi_E: The size of the parallax vector.
        mass: From θ_E and π_E; or with no π_E, from θ_E and light that is seen to move. So is `distance`.
        mass_high: From the lens's light, so it holds only for a single main-sequence star.
        mass_from_light: If the light on the source is that of such a lens.
        galactic: The posterior under the Galactic model, with the images' likelihood for the lens's light where
            `images_weighed`.
        galactic_without_images: The same from the light curve alone.
        images_weighed: If not, the two posteriors are one, and the model's `missing` says why.
        light_origin: Whose the light on the source is. None unless light is detected there.
    """

    theta_E: Value | None = None
    mu_rel: Value | None = None
    pi_E: Value | None = None
    mass: Value | None = None
    distance: Value | None = None
    theta_E_low: float | None = None
    mu_rel_low: float | None = None
    mass_low: float | None = None
    distance_high: float | None = None
    mass_high: float | None = None
    mass_from_light: Value | None = None
    galactic: GalacticLens | None = None
    galactic_without_images: GalacticLens | None = None
    images_weighed: bool = False
    light_origin: LightOrigin | None = None


@dataclass(frozen=True, kw_only=True)
class BandValues:
    """One band's B, in the units of a paper.

    Attributes:
        calibrated: Whether the band has a zero point. If not, the magnitudes are instrumental.
        lens_mag: Of the light exactly on the source, where that is detected. For a model that is taken as exact, only
            if the light is seen to move.
        lens_mag_limit: The lens is fainter than this, at 3σ.
        chance: The probability that a field star as bright as `lens_mag` would lie as near to the source.
        offset_east: The blend's place less the source's, in mas.
    """

    calibrated: bool
    lens_mag: Value | None = None
    lens_mag_limit: float | None = None
    chance: float | None = None
    blend_mag: Value | None = None
    offset_east: Value | None = None
    offset_north: Value | None = None


@dataclass(frozen=True, kw_only=True)
class ModelValues(Explained):
    """All the physical values of one model.

    Attributes:
        too_bright: At each of `lens_light.DISTANCES`, the mass above which a main-sequence lens outshines its limit.
            With the source at its assumed distance, the curve of θ_E, or else of π_E, crosses it at `lens.mass_high`.
    """

    source: SourceValues = SourceValues()
    lens: LensValues = LensValues()
    bands: dict[str, BandValues] = field(default_factory=dict)
    too_bright: list[float] | None = None


@dataclass(frozen=True, kw_only=True)
class FieldValues(Explained):
    """What all the models share.

    Attributes:
        red: The dataset in which the clump and the sources have their magnitudes: the best in I, if there is one.
        bands: Each dataset's band.
        wcs: FITS cards for the main grid, from the catalogue if it was matched.
        matched: The number of the catalogue's stars that were used.
        from_gaia: Whether that catalogue's V and I were converted from Gaia's bands.
        zero_points: The magnitude of one flux unit, for each dataset that has one from the user or the catalogue.
        ab_datasets: Those of them whose zero point gives AB magnitudes. The others' are on Vega's scale.
        galactic_direction: The Galactic longitude, from −180 to 180, and latitude in degrees, if they are known.
        given_source_distance: In kpc, if the user gave it.
        given_extinction: A_I to the clump, likewise.
        warnings: Sentences on input that could not be used.
    """

    red: str
    bands: dict[str, str] = field(default_factory=dict)
    terms: ColourTerms = JOHNSON_COUSINS
    wcs: dict[str, str | float | int] | None = None
    position: SkyPosition | None = None
    matched: int = 0
    from_gaia: bool = False
    zero_points: dict[str, Value] = field(default_factory=dict)
    diagram: Diagram | None = None
    clump: Clump | None = None
    sightline: Sightline | None = None
    ab_datasets: list[str] = field(default_factory=list)
    galactic_direction: tuple[float, float] | None = None
    given_source_distance: Value | None = None
    given_extinction: Value | None = None
    warnings: list[str] = field(default_factory=list)

    def band_of(self, dataset: str) -> str:
        """The dataset's filter. A name that is no dataset's is taken for a filter's."""
        return self.bands.get(dataset, dataset)

    def zero_point(self, dataset: str) -> Value:
        """The magnitude of one flux unit in this dataset: the instrumental 25, where it has no zero point."""
        return self.zero_points.get(dataset, Value(INSTRUMENTAL, 0.0))


@dataclass(frozen=True)
class PhysicalValues:
    """The values of the field, and those of each model by its name."""

    field: FieldValues
    models: dict[str, ModelValues]
