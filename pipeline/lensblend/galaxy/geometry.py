"""Directions and motions on the sky: Galactic against equatorial axes, and the Earth's frame against the Sun's."""

from __future__ import annotations

import math
from typing import NamedTuple

import erfa
import numpy as np

from lensblend.data.arrays import Array

KAPPA = 8.144  # mas for a solar mass: θ_E² = κ M π_rel (Gould 2000)
YEAR = 365.25  # days
AU_PER_YEAR = 4.74047  # km/s. So 1 mas a year at 1 kpc is this speed

# The bulge is watched for four months on either side of its opposition, which falls near 19 June.
_OPPOSITION = 2459020.0  # JD, in 2020
_SEASON = _OPPOSITION + np.linspace(-120, 120, 25)


class OnSky(NamedTuple):
    """The parts of a vector on the sky along increasing Galactic longitude and latitude."""

    along_l: Array
    along_b: Array


def lens_distance(pi_rel: Array | float, source_distance: Array | float) -> Array:
    """The lens's distance in kpc: D_L = 1 / (π_rel + 1 / D_S).

    Args:
        pi_rel: The relative parallax of lens and source, in mas.
        source_distance: D_S in kpc. It broadcasts with `pi_rel` to the shape of the result.
    """
    return 1 / (pi_rel + 1 / np.asarray(source_distance))


def galactic_north_angle(longitude: float, latitude: float) -> float:
    """The position angle of increasing b, in radians from equatorial north through east, at these Galactic degrees."""
    here = erfa.g2icrs(math.radians(longitude), math.radians(latitude))
    pole = erfa.g2icrs(0.0, math.pi / 2)
    return float(erfa.pas(*here, *pole))


def to_galactic_axes(size: Array, position_angle: Array, north_angle: float) -> OnSky:
    """Resolve vectors on the sky along l and b, in the unit of `size`.

    Args:
        size: (n,): their lengths.
        position_angle: (n,): their directions, in radians from equatorial north through east.
        north_angle: The same of increasing b, from `galactic_north_angle`.
    """
    turned = position_angle - north_angle
    return OnSky(size * np.sin(turned), size * np.cos(turned))


def earth_velocity(longitude: float, latitude: float, date: float | None) -> OnSky:
    """The Earth's velocity about the Sun, projected on the sky, in au a year.

    A proper motion in the Sun's frame is the geocentric one plus π_rel times this (Gould 2004).

    Args:
        longitude, latitude: Galactic, in degrees.
        date: The Julian date of the geocentric frame.

    Returns:
        Arrays of shape (1,). With no date they have one element for every tenth day of a bulge season.
    """
    dates = _SEASON if date is None else np.array([date])
    heliocentric, _ = erfa.epv00(dates, 0.0)
    ra, dec = erfa.g2icrs(math.radians(longitude), math.radians(latitude))
    east_axis = np.array([-math.sin(ra), math.cos(ra), 0.0])
    north_axis = np.array([-math.sin(dec) * math.cos(ra), -math.sin(dec) * math.sin(ra), math.cos(dec)])
    east = YEAR * heliocentric["v"] @ east_axis
    north = YEAR * heliocentric["v"] @ north_axis
    return to_galactic_axes(np.hypot(east, north), np.arctan2(east, north), galactic_north_angle(longitude, latitude))
