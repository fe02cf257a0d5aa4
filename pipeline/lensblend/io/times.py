"""Heliocentric and barycentric dates, through ERFA's ephemeris, which needs no table from the network.

An observer on the ground is taken to be at the Earth's centre, which is right to 21 ms.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import erfa
import numpy as np

from lensblend.data.arrays import Array

DAY = erfa.DAYSEC
MJD_ZERO = erfa.DJM0

_SAME_POINTING = np.radians(1 / 60)  # which changes a date by 0.15 s at most
_AHEAD_OF_TAI = {"TAI": 0.0, "IAT": 0.0, "GPS": -19.0}  # seconds
_AHEAD_OF_TAI |= dict.fromkeys(("TT", "TDT", "ET", "TDB", "TCG", "TCB"), erfa.TTMTAI)
_RATES = {"TCG": erfa.ELG, "TCB": erfa.ELB}  # the coordinate times have gained on TT at these rates since 1977


@contextmanager
def any_year() -> Iterator[None]:
    """ERFA warns of years beyond its table of leap seconds. A missed one is a second: nothing to a light curve."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", erfa.ErfaWarning)
        yield


def tai_minus_utc(jd: Array | float) -> Array:
    """The leap seconds that have been added by these Julian dates, in seconds and in the shape of `jd`."""
    with any_year():
        return np.asarray(erfa.dat(*erfa.jd2cal(jd, 0.0)))


def ahead_of_utc(scale: str, jd: float) -> float | None:
    """Find how far a time scale of the FITS standard runs ahead of UTC.

    Args:
        scale: As TIMESYS spells it, in upper case. An empty one is UTC.
        jd: The Julian date, to a few minutes.

    Returns:
        Seconds, good to 2 ms but for UT1, which is within 0.9 s of UTC. None for LOCAL or an unknown scale.
    """
    if scale in ("", "UTC", "UT", "UT1", "GMT"):
        return 0.0
    if scale not in _AHEAD_OF_TAI:
        return None
    drift = _RATES.get(scale, 0.0) * (jd - MJD_ZERO - erfa.DJM77) * DAY
    return float(tai_minus_utc(jd)) + _AHEAD_OF_TAI[scale] + drift


def light_times(jd: Array, direction: tuple[float, float]) -> tuple[Array, Array]:
    """Find how much later a star's light reaches the Sun, and the solar system's barycentre, than the Earth.

    Args:
        jd: Julian dates, shape (n,). A minute's error in them changes the result by 6 ms at most.
        direction: The star's (ra, dec), in degrees.

    Returns:
        The two delays in days, each of shape (n,).
    """
    with any_year():
        from_sun, from_barycentre = erfa.epv00(jd, 0.0)
    days_per_au = erfa.s2c(*np.radians(direction)) / erfa.DC
    return from_sun["p"] @ days_per_au, from_barycentre["p"] @ days_per_au


def corrected_dates(
    jd_utc: Array, direction: tuple[float, float] | None, from_earth: Array | None = None
) -> tuple[Array, Array]:
    """Correct dates for the light's travel across the Earth's orbit.

    Args:
        jd_utc: Julian dates at the observer, shape (n,).
        direction: The star's (ra, dec), in degrees. With none, the dates stay those at the observer.
        from_earth: (n, 3): the observer's `SpacePosition` at each date. By default the observer is on the Earth.

    Returns:
        HJD (UTC) and BJD (TDB), each of shape (n,).
    """
    tt = jd_utc + (tai_minus_utc(jd_utc) + erfa.TTMTAI) / DAY
    tdb = tt + erfa.dtdb(tt, 0.0, 0.0, 0.0, 0.0, 0.0) / DAY
    if direction is None:
        return jd_utc, tdb
    to_sun, to_barycentre = light_times(tdb, direction)
    to_earth = 0.0 if from_earth is None else from_earth @ erfa.s2c(*np.radians(direction)) / erfa.DC
    return jd_utc + to_sun + to_earth, tdb + to_barycentre + to_earth


def common_direction(pointings: list[tuple[float, float]]) -> tuple[float, float]:
    """The first pointing that is like most others, so that neither frames of another field nor new ones move it."""
    vectors = erfa.s2c(*np.radians(pointings).T)
    from_middle = erfa.sepp(vectors, np.median(vectors, axis=0))
    return pointings[int(np.argmax(from_middle <= max(from_middle.min(), _SAME_POINTING)))]
