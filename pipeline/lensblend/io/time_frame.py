"""The FITS standard's keywords that say where a header's times hold, and from when they are counted."""

from __future__ import annotations

from dataclasses import replace
from typing import Literal

from lensblend.io import dates
from lensblend.io.cards import Card
from lensblend.io.dialects import Header
from lensblend.io.times import DAY, MJD_ZERO

Place = Literal["Earth", "Sun", "barycentre"]

# The standard lets the first three letters decide. LOCAL and SOLARSYSTEM are values of the older TIMEREF.
_PLACES: dict[str, Place] = {"HEL": "Sun", "BAR": "barycentre", "SOL": "barycentre"}
_PLACES |= {"": "Earth", "TOP": "Earth", "GEO": "Earth", "EMB": "Earth", "LOC": "Earth"}
_SECONDS_PER = {"": 1, "s": 1, "min": 60, "h": 3600, "d": DAY, "a": 365.25 * DAY, "yr": 365.25 * DAY, "cy": 36525 * DAY}


def reference_position(header: Header) -> Place | None:
    """Where the header's times hold, by TREFPOS. None for any other place, such as another planet."""
    return _PLACES.get((header.text("TREFPOS") or header.text("TIMEREF")).upper()[:3])


def time_unit(header: Header) -> float | None:
    """The seconds in TIMEUNIT, which is the unit of TSTART, TSTOP and XPOSURE. None if it is unknown."""
    return _SECONDS_PER.get(header.text("TIMEUNIT").lower())


def with_absolute_times(header: Header) -> Header:
    """Turn TSTART and TSTOP, which count from a reference time, into dates.

    Args:
        header: A frame's cards.

    Returns:
        The same with MJD-BEG and MJD-END added, where it lacked them and states the reference. They keep the header's
        time scale and reference position.
    """
    zero = reference_time(header)
    unit = time_unit(header)
    if zero is None or unit is None:
        return header
    offset = header.number("TIMEOFFS") or header.number("TIMEZERO") or 0.0
    added = {
        key: Card(key, zero + (elapsed + offset) * unit / DAY - MJD_ZERO)
        for key, relative in (("MJD-BEG", "TSTART"), ("MJD-END", "TSTOP"))
        if (elapsed := header.number(relative)) is not None
    }
    return replace(header, cards=added | header.cards)


def reference_time(header: Header) -> float | None:
    """The time from which the header counts, as a Julian date, by the standard's order of precedence."""
    for stem, zero in (("MJDREF", MJD_ZERO), ("JDREF", 0.0), ("BJDREF", 0.0)):
        whole, fraction, both = (header.number(stem + part) for part in ("I", "F", ""))
        if whole is not None and (fraction is not None or both is None):
            return zero + whole + (fraction or 0.0)
        if both is not None:
            return zero + both
    day, clock = dates.day_and_clock(header.cards.get("DATEREF", Card("DATEREF", "")))
    return None if day is None else day + (dates.clock_days(clock) or 0.0)
