"""The Galactic model along one line of sight, as tables in distance."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from lensblend.data.arrays import Array
from lensblend.galaxy.geometry import AU_PER_YEAR, OnSky
from lensblend.galaxy.populations import SUN_HEIGHT, SUN_RADIUS, SUN_VELOCITY, Places, populations

FARTHEST = 16.0  # kpc
DISTANCE_STEP = 0.02
DISTANCES = np.arange(DISTANCE_STEP / 2, FARTHEST, DISTANCE_STEP)  # the middles of the tables' rows

FITTED_LONGITUDE, FITTED_LATITUDE = 10.0, 7.0  # degrees from the centre, within which the model was fitted to data
BULGE_REACH = 20.0  # degrees from the centre in l and in b, beyond which no source is the bulge's
_NUCLEUS = (1.5, 0.5)  # degrees in l and b, within which the nuclear disc would matter


@dataclass(frozen=True)
class LineOfSight:
    """Each population at each of `DISTANCES`. Every array has the shape (distances, populations).

    Attributes:
        longitude, latitude: Galactic, in degrees.
        births: Objects ever born, in a cubic parsec.
        velocity: The mean across the line of sight, less the Sun's, in au a year. Over a distance in kpc, it is a
            proper motion in mas a year.
        variance: Of that velocity, in its unit squared.
    """

    longitude: float
    latitude: float
    births: Array
    velocity: OnSky
    variance: OnSky


def row_at(distance: Array) -> Array:
    """The rows of a `LineOfSight`'s tables that hold these distances in kpc."""
    return np.minimum((distance / DISTANCE_STEP).astype(int), len(DISTANCES) - 1)


@lru_cache(maxsize=8)
def line_of_sight(longitude: float, latitude: float) -> LineOfSight:
    """Tabulate the model towards these Galactic degrees."""
    cos_l, sin_l = math.cos(math.radians(longitude)), math.sin(math.radians(longitude))
    cos_b, sin_b = math.cos(math.radians(latitude)), math.sin(math.radians(latitude))
    x = SUN_RADIUS - DISTANCES * cos_b * cos_l
    y = DISTANCES * cos_b * sin_l
    z = DISTANCES * sin_b + SUN_HEIGHT * x / SUN_RADIUS  # b = 0 runs from the Sun, above the plane, to the centre
    places = Places(x, y, z)
    l_axis = np.array([sin_l, cos_l, 0.0])
    b_axis = np.array([sin_b * cos_l, -sin_b * sin_l, cos_b])
    laws = [population.velocities(places) for population in populations()]

    def mean_along(axis: Array) -> Array:
        return np.column_stack([(law.mean - SUN_VELOCITY) @ axis for law in laws]) / AU_PER_YEAR

    def variance_along(axis: Array) -> Array:
        return np.column_stack([law.variance_along(axis) for law in laws]) / AU_PER_YEAR**2

    return LineOfSight(
        longitude=longitude,
        latitude=latitude,
        births=np.column_stack([population.births(places) for population in populations()]),
        velocity=OnSky(mean_along(l_axis), mean_along(b_axis)),
        variance=OnSky(variance_along(l_axis), variance_along(b_axis)),
    )


def towards_bulge(longitude: float, latitude: float) -> bool:
    """Whether a source in this direction, in Galactic degrees with l from −180 to 180, is likely to be the bulge's."""
    return max(abs(longitude), abs(latitude)) <= BULGE_REACH


def range_caveat(longitude: float, latitude: float) -> str | None:
    """A sentence if the model was not made for this direction, in Galactic degrees with l from −180 to 180."""
    place = f"l = {longitude:.1f}°, b = {latitude:.1f}°"
    if not towards_bulge(longitude, latitude):
        return (
            f"At {place} the line of sight misses the bulge. The Galactic model is then a smooth disc with no arms or "
            "halo, and the source's distance is a guess unless it is given, so the mass and distance are only a guide."
        )
    if abs(longitude) > FITTED_LONGITUDE or abs(latitude) > FITTED_LATITUDE:
        return (
            f"The Galactic model was fitted within {FITTED_LONGITUDE:.0f}° of the centre in l and "
            f"{FITTED_LATITUDE:.0f}° in b. At {place} it is extrapolated."
        )
    if abs(longitude) < _NUCLEUS[0] and abs(latitude) < _NUCLEUS[1]:
        return f"At {place} the nuclear disc holds many of the lenses, and the Galactic model leaves it out."
    return None
