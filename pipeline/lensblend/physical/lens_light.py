"""What the light on the source's position says of a lens on the main sequence, and how often it is a chance star's."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from lensblend.data.arrays import Array
from lensblend.data.value import Value
from lensblend.galaxy.geometry import KAPPA, lens_distance
from lensblend.photometry.neighbourhood import Neighbourhood
from lensblend.physical.relations import (
    CLUMP_MAG_0_AT_CENTRE,
    DWARF_MASSES,
    DWARF_SCATTER,
    clump_distance,
    dust_share,
    dwarf_colour,
    dwarf_mag,
)
from lensblend.physical.results import Sightline
from lensblend.physical.roman_bands import LAW_ERROR, ROMAN_BANDS, band_less_i
from lensblend.physical.sampling import Sampler, upper_limit, value_of

DISTANCES = np.geomspace(0.1, 12, 60)  # kpc
_MASSES = np.geomspace(*DWARF_MASSES, 60)
_MASS_STEP = _MASSES[1] / _MASSES[0]
_COUNT_SLOPE = 0.3  # dex for a magnitude: how the bulge's counts go on rising below the resolved stars


@dataclass(frozen=True)
class LensTrack:
    """Where a lens of each mass lies: on the curve of θ_E, or else of π_E, or else as far as the source.

    Attributes:
        source_distance: Draws in kpc, shape (DRAWS,).
        theta_E: Draws in mas, of that shape. None unless it is measured. One from a heliocentric motion depends a
            little on the mass, and is a function of that.
        pi_E: Draws of the size of the parallax vector, if it is measured.
    """

    source_distance: Array
    theta_E: Array | Callable[[Array | float], Array] | None = None
    pi_E: Array | None = None

    def distance(self, mass: Array | float) -> Array:
        """Draws of the lens's distance in kpc, shape (DRAWS,), for a `mass` in solar masses, or for draws of it.

        They follow from π_rel = θ_E² / (κ M), or from π_rel = κ M π_E².
        """
        if self.theta_E is not None:
            theta_E = self.theta_E(mass) if callable(self.theta_E) else self.theta_E
            return lens_distance(theta_E**2 / (KAPPA * mass), self.source_distance)
        if self.pi_E is not None:
            return lens_distance(KAPPA * mass * self.pi_E**2, self.source_distance)
        return self.source_distance


class DwarfScale(Protocol):
    """The magnitudes in which a lens's light is measured, and how a dwarf looks in them."""

    @property
    def scatter(self) -> float:
        """Of a dwarf's magnitude at one mass and distance, without the dust's error."""

    def mag(self, mass: Array | float, distance: Array | float, more_dust: Array | float = 0.0) -> Array:
        """Of a dwarf of `mass` (solar) at `distance` (kpc), behind `more_dust` errors of extinction. All broadcast."""


@dataclass(frozen=True)
class BelowClump:
    """A `DwarfScale` of magnitudes fainter than the clump, in I.

    With no extinction or latitude a dwarf is put behind all the dust, where it is faintest, so that limits still hold.
    """

    sightline: Sightline

    @property
    def scatter(self) -> float:
        return math.hypot(DWARF_SCATTER, self.sightline.clump_mag_0.error)

    def mag(self, mass: Array | float, distance: Array | float, more_dust: Array | float = 0.0) -> Array:
        sightline = self.sightline
        mag = dwarf_mag(mass, distance) - sightline.clump_mag_0.value
        if sightline.extinction is None or sightline.latitude is None:
            return mag
        share = dust_share(distance, clump_distance(sightline.clump_mag_0.value), sightline.latitude)
        return mag - sightline.extinction * (1 - share)


@dataclass(frozen=True)
class RomanMagnitudes:
    """A `DwarfScale` of Vega magnitudes in one of Roman's bands.

    Attributes:
        band: One of `ROMAN_BANDS`.
        extinction: A_I to the clump. It is log-normal, and the error of the law is added to its own.
        latitude: Galactic, in degrees.
    """

    band: str
    extinction: Value
    latitude: float
    scatter: float = DWARF_SCATTER

    def mag(self, mass: Array | float, distance: Array | float, more_dust: Array | float = 0.0) -> Array:
        ratio = ROMAN_BANDS[self.band].extinction_ratio
        ln_error = math.hypot(self.extinction.error / max(self.extinction.value, 1e-3), LAW_ERROR * math.log(ratio))
        to_clump = ratio * self.extinction.value * np.exp(ln_error * more_dust)
        share = dust_share(distance, clump_distance(CLUMP_MAG_0_AT_CENTRE), self.latitude)
        return dwarf_mag(mass, distance) + band_less_i(self.band, dwarf_colour(mass)) + share * to_clump


class Dwarf(NamedTuple):
    """The main-sequence lens that would give the light on the source: solar masses, and kpc."""

    mass: Value
    distance: Value


def too_bright(heaviest: float, track: LensTrack, scale: DwarfScale) -> list[float]:
    """At each of `DISTANCES`, the solar masses of a dwarf that looks as bright as the heaviest that is allowed.

    So the curve crosses the middle of the track at `heaviest`, the result of `mass_limit`, and carries its errors.
    """
    limit = scale.mag(heaviest, track.distance(heaviest)[0])
    return [float(np.interp(-limit, -scale.mag(_MASSES, distance), _MASSES)) for distance in DISTANCES]


def mass_limit(limit: Value, track: LensTrack, scale: DwarfScale, sampler: Sampler) -> float | None:
    """The 3σ upper limit on the mass of a main-sequence lens. None if even the heaviest dwarfs are allowed.

    Args:
        limit: The lens is at least this faint. The error is that of the clump or of the zero point.
        track: Where a lens of each mass would lie.
        scale: Of the limit's magnitudes.
        sampler: For the errors of the limit, of the dust and of the mass–luminosity relation.
    """
    heaviest = upper_limit(_heaviest_allowed(sampler.draw(limit), track, scale, sampler))
    return heaviest if heaviest < _MASSES[-1] else None


def dwarf_of_light(light: Value, track: LensTrack, scale: DwarfScale, sampler: Sampler) -> Dwarf | None:
    """The dwarf on the track that has the magnitude `light`. None if there is no such dwarf."""
    masses = _heaviest_allowed(sampler.draw(light), track, scale, sampler)
    if not _MASSES[0] < masses[0] < _MASSES[-1]:
        return None
    return Dwarf(value_of(masses), value_of(track.distance(masses)))


def _heaviest_allowed(limit: Array, track: LensTrack, scale: DwarfScale, sampler: Sampler) -> Array:
    """Draws of the solar masses at which a dwarf on the track becomes brighter than `limit`.

    `limit`, shape (DRAWS,), is in the magnitudes of `scale`. Below the lightest dwarf a lens is dark, and is allowed.
    """
    limit = limit + scale.scatter * sampler.noise()
    more_dust = sampler.noise()
    fainter_by = np.array([scale.mag(mass, track.distance(mass), more_dust) - limit for mass in _MASSES])
    allowed = fainter_by > 0  # (masses, draws)
    heaviest_row = len(_MASSES) - 1
    last_allowed = np.where(allowed.any(axis=0), heaviest_row - allowed[::-1].argmax(axis=0), 0)

    # Interpolate between the last mass that is allowed and the next, in the logarithm.
    draws = np.arange(len(limit))
    before = fainter_by[last_allowed, draws]
    after = fainter_by[np.minimum(last_allowed + 1, heaviest_row), draws]
    crosses = (before > 0) & (after <= 0)
    part_of_step = np.divide(before, before - after, out=np.zeros(len(limit)), where=crosses)
    return _MASSES[last_allowed] * _MASS_STEP**part_of_step


def chance_of_field_star(flux: float, radius: float, around: Neighbourhood) -> float | None:
    """The probability that a field star lies near a given place. None if the neighbourhood has too few stars to count.

    Args:
        flux: The least flux of such a star, in the unit of the dataset's reference.
        radius: How near it must lie, in that dataset's pixels.
        around: The dataset's stars around the source, which give the density.
    """
    stars = around.resolved_stars
    stars = stars[stars.distance > around.blend_radius]
    if len(stars) < 10:
        return None
    countable = max(flux, float(np.quantile(stars.flux, 0.1)))  # the list is not complete below this
    counted = max((stars.flux >= countable).sum(), 1)
    as_bright = counted * (countable / flux) ** (2.5 * _COUNT_SLOPE)
    density = as_bright / np.ptp(stars.xy, axis=0).prod()
    return float(-np.expm1(-density * math.pi * radius**2))
