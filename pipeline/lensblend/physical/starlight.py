"""The light that the Galactic model's lenses, and companions of lens and source, would put on the source.

Stars are dwarfs (Pecaut & Mamajek 2013) behind an exponential layer of dust. Brown dwarfs and remnants are dark. The
companions follow Duchêne & Kraus (2013), as in the analysis of Koshimoto, Bennett & Suzuki (2020).
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lensblend.data.arrays import Array
from lensblend.galaxy.lenses import Lenses
from lensblend.galaxy.masses import HYDROGEN_LIMIT, Kind
from lensblend.physical import relations
from lensblend.physical.passbands import PASSBANDS, ab_offset
from lensblend.physical.reddening import known_extinction, usual_extinction
from lensblend.physical.results import JOHNSON_COUSINS, FieldValues
from lensblend.physical.roman_bands import ROMAN_BANDS, band_less_i, extinction_ratio

_COLOUR_SCATTER = 0.1  # magnitudes of V−I, at one mass
_SOURCE_COLOUR_0, _SOURCE_COLOUR_SCATTER = 0.85, 0.25  # the dereddened V−I of the bulge's sources
_TYPICAL_COLOUR = 2.0  # the observed V−I of the stars that set a zero point
_WEIGHT_ERROR = 0.1  # of one telescope's `colour_weight`: no two filters of one name are quite alike
_UNKNOWN_WEIGHT, _UNKNOWN_WEIGHT_ERROR = 0.4, 0.4  # a filter that is not known is taken to lie between g and z

_DUST_HEIGHT_SCATTER = 0.3  # in its logarithm: dust lies in clouds, and not in a smooth layer

# By the star's mass in solar masses: the share that have a companion, and the log-normal law of its separation.
_PAIR_MASSES = np.log([0.06, 0.3, 1.0, 3.0])
_MULTIPLICITY = (0.22, 0.26, 0.44, 0.5)
_LOG_SEPARATION = np.log10([4.5, 5.3, 45.0, 100.0])  # the median, in au
_LOG_SEPARATION_SCATTER = (0.4, 1.0, 1.5, 1.5)  # dex
_LEAST_MASS_RATIO = 0.1  # above which its law is flat
_LIGHTER_OF_PAIR = 0.3  # the share of lenses with a companion that are the lighter of the two
_TURN_OFF = 1.05  # solar masses: in an old pair, a heavier star has died
_ON_SOURCE = 150.0  # mas. A companion any farther off is a neighbour, which the scene holds
_LENS_COMPANION_FROM = 3.0  # Einstein radii. A nearer one would show in the light curve
_SOURCE_COMPANION_FROM = 1.0  # the same: a nearer one would be magnified too


class LightOnSource(NamedTuple):
    """The flux of each star that may lie on the source, shape (lenses, datasets), in each dataset's unit."""

    lens: Array
    lens_companion: Array
    source_companion: Array

    @property
    def total(self) -> Array:
        return self.lens + self.lens_companion + self.source_companion


class _Seen(NamedTuple):
    """Stars as they are observed: Johnson–Cousins I and V−I, dust included. A dark one has an infinite `mag`."""

    mag: Array
    colour: Array
    extinction: Array  # A_I in front of them


@dataclass(frozen=True)
class _OnLine:
    """A filter in which a star's magnitude is I + `weight` × (V−I). See `Passband`."""

    weight: Array

    def less_i(self, star: _Seen) -> Array:
        return self.weight * star.colour


@dataclass(frozen=True)
class _InRomanBand:
    """One of `ROMAN_BANDS`, with draws of its extinction over A_I."""

    band: str
    extinction_ratio: Array

    def less_i(self, star: _Seen) -> Array:
        colour_0 = star.colour - star.extinction / relations.EXTINCTION_OVER_REDDENING
        return band_less_i(self.band, colour_0) + (self.extinction_ratio - 1) * star.extinction


_Filter = _OnLine | _InRomanBand  # `less_i` gives stars' Vega magnitudes in it, less their I


@dataclass(frozen=True)
class _Standard:
    """A star whose `flux` in one dataset is known, and which so turns any other's I and V−I into counts."""

    star: _Seen
    flux: Array | float
    filter: _Filter

    def flux_of(self, other: _Seen) -> Array:
        fainter_by = other.mag - self.star.mag + self.filter.less_i(other) - self.filter.less_i(self.star)
        return self.flux * 10 ** (-0.4 * fainter_by)

    def star_of(self, flux: Array, colour: Array, extinction: Array) -> _Seen:
        """The inverse of `flux_of`: the stars that have this flux, V−I and A_I."""
        as_standard = _Seen(self.star.mag, colour, extinction)
        return as_standard._replace(mag=self.star.mag - 2.5 * np.log10(flux / self.flux_of(as_standard)))


@dataclass(frozen=True)
class _Dust:
    """Draws of the dust on the way to the clump. Each array has one element for each lens.

    Attributes:
        extinction, reddening: A_I and E(V−I) to the clump, in magnitudes.
        height: The layer's scale height in kpc.
        clump_mag_0: The clump's dereddened I, which gives its distance.
        latitude: Galactic, in degrees.
    """

    extinction: Array
    reddening: Array
    height: Array
    clump_mag_0: float
    latitude: float

    def share_within(self, distance: Array) -> Array:
        clump_distance = relations.clump_distance(self.clump_mag_0)
        return relations.dust_share(distance, clump_distance, self.latitude, self.height)

    @property
    def clump(self) -> _Seen:
        return _Seen(
            self.clump_mag_0 + self.extinction, relations.CLUMP_COLOUR_0.value + self.reddening, self.extinction
        )


def has_flux_scale(field: FieldValues, dataset: str) -> bool:
    """Whether a star's magnitudes can be turned into this dataset's counts: by the clump, or by a zero point."""
    has_zero_point = dataset in field.zero_points and field.band_of(dataset) in PASSBANDS | ROMAN_BANDS
    return has_zero_point or _clump_flux(field, dataset) is not None


def draw_light(
    lenses: Lenses, f_s: Mapping[str, Array], field: FieldValues, latitude: float, rng: np.random.Generator
) -> LightOnSource:
    """Draw the light that each lens, its companion and its source's companion put on the source.

    Args:
        lenses: n of them.
        f_s: The source's flux with each, shape (n,) and positive, by dataset in the order of the result. At least one
            of these datasets `has_flux_scale`. The source itself carries that scale to the others.
        field: The clump and the zero points.
        latitude: Galactic, in degrees.
        rng: The source of randomness.
    """
    count = len(lenses)
    dust = _draw_dust(field, latitude, rng, count)
    filters = _draw_filters(field, list(f_s), rng, count)
    standards = {name: _standard(field, name, dust, filters[name]) for name in f_s if has_flux_scale(field, name)}

    scaled = next(iter(standards))
    source_colour = rng.normal(_SOURCE_COLOUR_0, _SOURCE_COLOUR_SCATTER, count) + dust.reddening
    source = standards[scaled].star_of(f_s[scaled], source_colour, dust.extinction)
    in_order = [standards.get(name) or _Standard(source, f_s[name], filters[name]) for name in f_s]

    def flux_of(mass: Array, distance: Array) -> Array:
        dwarfs = _draw_dwarfs(mass, distance, dust, rng)
        return np.column_stack([standard.flux_of(dwarfs) for standard in in_order])

    source_mag_0 = source.mag - dust.extinction * dust.share_within(lenses.source_distance)
    return LightOnSource(
        lens=flux_of(np.where(lenses.kind == Kind.STAR, lenses.mass, 0.0), lenses.distance),
        lens_companion=flux_of(_draw_lens_companions(lenses, rng), lenses.distance),
        source_companion=flux_of(_draw_source_companions(lenses, source_mag_0, rng), lenses.source_distance),
    )


def _draw_dust(field: FieldValues, latitude: float, rng: np.random.Generator, count: int) -> _Dust:
    """The extinction is the known one, or else is drawn about the usual at this latitude."""
    sightline = field.sightline
    stated = known_extinction(field) or usual_extinction(latitude)
    extinction = np.full(count, stated.value)
    if stated.error:
        extinction *= rng.lognormal(0.0, stated.error / stated.value, count)
    return _Dust(
        extinction=extinction,
        reddening=extinction / relations.EXTINCTION_OVER_REDDENING,
        height=relations.DUST_HEIGHT * rng.lognormal(0.0, _DUST_HEIGHT_SCATTER, count),
        clump_mag_0=sightline.clump_mag_0.value if sightline else relations.CLUMP_MAG_0_AT_CENTRE,
        latitude=latitude,
    )


def _draw_filters(field: FieldValues, datasets: list[str], rng: np.random.Generator, count: int) -> dict[str, _Filter]:
    """Each dataset's filter, with `count` draws of what is uncertain in it."""
    roman = {name: field.band_of(name) for name in datasets if field.band_of(name) in ROMAN_BANDS}
    weights = _draw_colour_weights(field, [name for name in datasets if name not in roman], rng, count)
    filters: dict[str, _Filter] = {name: _OnLine(weight) for name, weight in weights.items()}
    if roman:
        steeper = rng.standard_normal(count)
        filters |= {name: _InRomanBand(band, extinction_ratio(band, steeper)) for name, band in roman.items()}
    return filters


def _draw_colour_weights(
    field: FieldValues, datasets: list[str], rng: np.random.Generator, count: int
) -> dict[str, Array]:
    """Each dataset's `Passband.colour_weight`, shape (count,), with its error."""
    known = {band: passband.colour_weight for band, passband in PASSBANDS.items()}
    if field.clump and field.diagram:
        terms = field.terms
        red_weight = -terms.mag_slope / terms.colour_slope
        by_terms = {
            field.band_of(field.diagram.red): red_weight,
            field.band_of(field.diagram.blue): red_weight + 1 / terms.colour_slope,
        }
        known = by_terms | known if terms == JOHNSON_COUSINS else known | by_terms
    by_band = {
        band: known[band] if band in known else rng.normal(_UNKNOWN_WEIGHT, _UNKNOWN_WEIGHT_ERROR, count)
        for band in dict.fromkeys(map(field.band_of, datasets))
    }
    return {name: rng.normal(by_band[field.band_of(name)], _WEIGHT_ERROR, count) for name in datasets}


def _clump_flux(field: FieldValues, dataset: str) -> float | None:
    """The flux of a clump giant in this dataset's unit. None unless the clump was measured in it."""
    clump = field.clump
    if clump is None or field.sightline is None:
        return None
    if dataset == field.red:
        mag = clump.mag.value
    elif field.diagram and dataset == field.diagram.blue and clump.colour:
        mag = clump.mag.value + clump.colour.value
    else:
        return None
    return float(10 ** (-0.4 * (mag - field.zero_point(dataset).value)))


def _standard(field: FieldValues, dataset: str, dust: _Dust, own_filter: _Filter) -> _Standard:
    """A clump giant, or else a star of I = 0 by the zero point, for a dataset that `has_flux_scale`."""
    if (flux := _clump_flux(field, dataset)) is not None:
        return _Standard(dust.clump, flux, own_filter)
    band = field.band_of(dataset)
    star = _Seen(np.array(0.0), np.array(_TYPICAL_COLOUR), np.array(0.0))
    nominal = own_filter if band in ROMAN_BANDS else _OnLine(np.array(PASSBANDS[band].colour_weight))
    mag = nominal.less_i(star) + (ab_offset(band) if dataset in field.ab_datasets else 0.0)
    return _Standard(star, 10 ** (-0.4 * (mag - field.zero_points[dataset].value)), own_filter)


def _draw_dwarfs(mass: Array, distance: Array, dust: _Dust, rng: np.random.Generator) -> _Seen:
    """How dwarfs of `mass` (solar) at `distance` (kpc) look. Below the hydrogen limit they are dark."""
    shining_mass = np.maximum(mass, HYDROGEN_LIMIT)
    share = dust.share_within(distance)
    mag = rng.normal(relations.dwarf_mag(shining_mass, distance), relations.DWARF_SCATTER) + share * dust.extinction
    colour = rng.normal(relations.dwarf_colour(shining_mass), _COLOUR_SCATTER) + share * dust.reddening
    return _Seen(np.where(mass >= HYDROGEN_LIMIT, mag, np.inf), colour, share * dust.extinction)


def _has_companion_on_source(mass: Array, distance: Array, nearest: Array, rng: np.random.Generator) -> Array:
    """Draw whether each star has a companion that is too wide to change the light curve, yet too near to resolve.

    Args:
        mass: (n,), in solar masses.
        distance: (n,), in kpc.
        nearest: (n,): the least separation that the light curve would not show, in mas.
        rng: The source of randomness.
    """
    ln_mass = np.log(mass)
    is_paired = rng.random(len(mass)) < np.interp(ln_mass, _PAIR_MASSES, _MULTIPLICITY)
    log_au = rng.normal(
        np.interp(ln_mass, _PAIR_MASSES, _LOG_SEPARATION), np.interp(ln_mass, _PAIR_MASSES, _LOG_SEPARATION_SCATTER)
    )
    separation = 10**log_au / distance
    return is_paired & (separation > nearest) & (separation < _ON_SOURCE)


def _draw_lens_companions(lenses: Lenses, rng: np.random.Generator) -> Array:
    """The solar masses of each lens's living companion on the source, or 0. A supernova has left none."""
    count = len(lenses)
    ratio = rng.uniform(_LEAST_MASS_RATIO, 1.0, count)
    mass = np.where(rng.random(count) < _LIGHTER_OF_PAIR, lenses.mass / ratio, lenses.mass * ratio)
    on_source = _has_companion_on_source(lenses.mass, lenses.distance, _LENS_COMPANION_FROM * lenses.theta_E, rng)
    is_alive = mass < np.maximum(lenses.mass, _TURN_OFF)
    return np.where(on_source & is_alive & (lenses.kind < Kind.NEUTRON_STAR), mass, 0.0)


def _draw_source_companions(lenses: Lenses, source_mag_0: Array, rng: np.random.Generator) -> Array:
    """The same for each source, whose dereddened I is `source_mag_0`. A giant has the mass of the turn-off."""
    source_mass = np.minimum(relations.dwarf_mass(source_mag_0, lenses.source_distance), _TURN_OFF)
    nearest = _SOURCE_COMPANION_FROM * lenses.theta_E
    on_source = _has_companion_on_source(source_mass, lenses.source_distance, nearest, rng)
    return np.where(on_source, source_mass * rng.uniform(_LEAST_MASS_RATIO, 1.0, len(lenses)), 0.0)
