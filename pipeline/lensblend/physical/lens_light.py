"""What the light on the source's position says of a lens on the main sequence, and how often it is a chance star's."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from lensblend.data.arrays import Array
from lensblend.data.value import Value
from lensblend.galaxy.geometry import KAPPA, lens_distance
from lensblend.photometry.neighbourhood import Neighbourhood
from lensblend.physical.relations import (
    DWARF_MASSES,
    DWARF_SCATTER,
    clump_distance,
    dust_share,
    dwarf_mag,
)
from lensblend.physical.results import Sightline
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
        theta_E: Draws in mas, of that shape. None unless it is measured.
        pi_E: The same for the size of the parallax vector.
    """

    source_distance: Array
    theta_E: Array | None = None
    pi_E: Array | None = None

    def distance(self, mass: float) -> Array:
        """Draws of the lens's distance in kpc, shape (DRAWS,), for a `mass` in solar masses.

        They follow from π_rel = θ_E² / (κ M), or from π_rel = κ M π_E².
        """
        if self.theta_E is not None:
            return lens_distance(self.theta_E**2 / (KAPPA * mass), self.source_distance)
        if self.pi_E is not None:
            return lens_distance(KAPPA * mass * self.pi_E**2, self.source_distance)
        return self.source_distance


def below_clump(mass: Array | float, distance: Array | float, sightline: Sightline) -> Array:
    """How many magnitudes fainter than the clump, in I, a main-sequence star looks.

    With no extinction or latitude it is put behind all the dust, where it is faintest, so that limits still hold.

    Args:
        mass: In solar masses.
        distance: In kpc. It broadcasts with `mass` to the shape of the result.
        sightline: The clump's distance and dust.
    """
    mag = dwarf_mag(mass, distance) - sightline.clump_mag_0.value
    if sightline.extinction is None or sightline.latitude is None:
        return mag
    share = dust_share(distance, clump_distance(sightline.clump_mag_0.value), sightline.latitude)
    return mag - sightline.extinction * (1 - share)


def too_bright(heaviest: float, track: LensTrack, sightline: Sightline) -> list[float]:
    """At each of `DISTANCES`, the solar masses of a dwarf that looks as bright as the heaviest that is allowed.

    So the curve crosses the middle of the track at `heaviest`, the result of `mass_limit`, and carries its errors.
    """
    limit = below_clump(heaviest, track.distance(heaviest)[0], sightline)
    return [float(np.interp(-limit, -below_clump(_MASSES, distance, sightline), _MASSES)) for distance in DISTANCES]


def mass_limit(limit: Value, track: LensTrack, sightline: Sightline, sampler: Sampler) -> float | None:
    """The 3σ upper limit on the mass of a main-sequence lens. None if even the heaviest dwarfs are allowed.

    Args:
        limit: The lens is at least this many magnitudes fainter than the clump. Its error is the clump's.
        track: Where a lens of each mass would lie.
        sightline: The clump's distance and dust.
        sampler: For the errors of the clump and of the mass–luminosity relation.
    """
    heaviest = upper_limit(_heaviest_allowed(sampler.draw(limit), track, sightline, sampler))
    return heaviest if heaviest < _MASSES[-1] else None


def mass_from_light(light: Value, track: LensTrack, sightline: Sightline, sampler: Sampler) -> Value | None:
    """The mass of a dwarf on the track that is `light` magnitudes below the clump. None if there is no such dwarf."""
    masses = _heaviest_allowed(sampler.draw(light), track, sightline, sampler)
    return value_of(masses) if _MASSES[0] < masses[0] < _MASSES[-1] else None


def _heaviest_allowed(limit: Array, track: LensTrack, sightline: Sightline, sampler: Sampler) -> Array:
    """Draws of the solar masses at which a dwarf on the track becomes brighter than `limit`.

    `limit`, shape (DRAWS,), is in magnitudes below the clump. Below the lightest dwarf a lens is dark, and is allowed.
    """
    limit = limit + math.hypot(DWARF_SCATTER, sightline.clump_mag_0.error) * sampler.noise()
    fainter_by = np.array([below_clump(mass, track.distance(mass), sightline) - limit for mass in _MASSES])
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
