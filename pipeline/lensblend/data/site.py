"""Where a telescope stands or flies, and how the air bends its view of a field."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import erfa
import numpy as np

from lensblend.data.arrays import Array


class Site(NamedTuple):
    """A place on the Earth, in degrees."""

    latitude: float
    longitude: float  # east of Greenwich


class SpacePosition(NamedTuple):
    """A spacecraft's place less the Earth's, in au along the axes of the ICRS."""

    x: float
    y: float
    z: float


@dataclass(frozen=True, eq=False)
class Orbit:
    """A spacecraft's path about the Earth, as its frames give it.

    Attributes:
        times: Full HJDs in increasing order, shape (n,).
        from_earth: (n, 3): the `SpacePosition` at each.
    """

    times: Array
    from_earth: Array

    def at(self, times: Array) -> Array:
        """(m, 3): its place at m HJDs. It runs straight between the frames, and stands still beyond them."""
        return np.column_stack([np.interp(times, self.times, axis) for axis in self.from_earth.T])


def towards_zenith(dates: Array, sites: Array, direction: tuple[float, float]) -> Array:
    """The two components of tan z, the vector along which refraction moves a star.

    Precession, and the minutes between a heliocentric date and the Earth's, change it by a few per cent at most.

    Args:
        dates: (n,): Julian dates.
        sites: (n, 2): each date's latitude and longitude, as in a `Site`.
        direction: the field's (ra, dec) in degrees.

    Returns:
        (n, 2): towards the east and the north on the sky. NaN where the field is below the horizon.
    """
    latitude, longitude = np.radians(sites).T
    ra, dec = np.radians(direction)
    hour_angle = erfa.era00(dates, 0.0) + longitude - ra
    _, altitude = erfa.hd2ae(hour_angle, dec, latitude)
    tan_altitude = np.tan(np.where(altitude > 0, altitude, np.nan))
    parallactic_angle = erfa.hd2pa(hour_angle, dec, latitude)
    return np.c_[np.sin(parallactic_angle), np.cos(parallactic_angle)] / tan_altitude[:, None]
