"""Annual parallax, and that of a telescope in space, in the geocentric frame of Gould (2004, ApJ, 606, 319).

The Earth's orbit comes from ERFA, as in MulensModel. VBMicrolensing's own parallax reads a table of the Sun without
checking its bounds, and a date outside that table ends the process.
"""

from __future__ import annotations

from functools import lru_cache

import erfa
import numpy as np

from lensblend.data.arrays import Array
from lensblend.data.site import Orbit
from lensblend.errors import InputError
from lensblend.lensing.parameters import FIRST_DATE, LAST_DATE


def sun_offsets(times: Array, t_0_par: float, coordinates: tuple[float, float], orbit: Orbit | None = None) -> Array:
    """How far the Sun, seen from the Earth, has strayed from uniform motion: Δs = s(t) − s(t_p) − (t − t_p) v(t_p).

    Args:
        times: Full HJDs, shape (n,).
        t_0_par: The HJD t_p at which the frame of reference moves with the Earth.
        coordinates: The event's (ra, dec) in degrees.
        orbit: Of a telescope in space. The Sun is then seen from there, and the frame is still the Earth's.

    Returns:
        Δs projected on the sky at the event, in au, shape (2, n): north, then east.
    """
    from_the_earth = _sun_offsets(np.asarray(times, float).tobytes(), t_0_par, *coordinates)
    if orbit is None:
        return from_the_earth
    return from_the_earth - _north_and_east(*coordinates) @ orbit.at(times).T


@lru_cache(maxsize=64)  # a fit asks thousands of times about the same dates
def _sun_offsets(packed_times: bytes, t_0_par: float, ra: float, dec: float) -> Array:
    """`sun_offsets`, with the times as the bytes of their array, which a cache can look up."""
    times = np.frombuffer(packed_times)
    if ((times < FIRST_DATE) | (times > LAST_DATE)).any():
        raise InputError("Parallax needs full Julian dates between the years 1900 and 2100.")
    _, earth = erfa.epv00(times, 0.0)  # barycentric: position "p" in au, and velocity "v" in au a day
    _, reference = erfa.epv00(t_0_par, 0.0)
    uniform_motion = reference["p"] + np.outer(times - t_0_par, reference["v"])
    stray = uniform_motion - earth["p"]  # the Sun's apparent motion is the reverse of the Earth's
    return _north_and_east(ra, dec) @ stray.T


def _north_and_east(ra: float, dec: float) -> Array:
    """(2, 3): the unit vectors to the north and the east at a direction in degrees."""
    ra, dec = np.radians(ra), np.radians(dec)
    north = [-np.sin(dec) * np.cos(ra), -np.sin(dec) * np.sin(ra), np.cos(dec)]
    east = [-np.sin(ra), np.cos(ra), 0.0]
    return np.array([north, east])
