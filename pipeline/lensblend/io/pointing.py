"""Where the telescope pointed, as a header gives it."""

from __future__ import annotations

import re

import erfa
import numpy as np

from lensblend.data.reading import Reading
from lensblend.io.cards import Card
from lensblend.io.dialects import Header

Direction = tuple[float, float]  # right ascension and declination, J2000 degrees

_SEXAGESIMAL = re.compile(
    r"""([+-]?)\s*(\d{1,3})[:\shd]+(\d{1,2}(?:\.\d*)?)(?:[:\sm']+(\d{1,2}(?:\.\d*)?))?[ms'"]*""", re.ASCII
)
_ALWAYS_DEGREES = re.compile(r"CRVAL.|.*DEG|RAD|RA_TARG|TARG_RA|RA_PNT")
_SAME_FIELD = 2.0  # degrees


def read_pointing(header: Header) -> Reading[Direction] | None:
    """Read where the telescope pointed, from the first pair of cards that has one meaning or that another settles.

    Args:
        header: The frame's cards.

    Returns:
        (ra, dec) in J2000 degrees, with the cards that gave them. None if no pair is sure.
    """
    named = zip(header.named.get("ra", ()), header.named.get("dec", ()), strict=False)
    usual = zip(Header({}).keywords("ra"), Header({}).keywords("dec"), strict=True)
    pairs = {f"{ra}, {dec}": _meanings(header, ra, dec) for ra, dec in (*named, *usual)}
    sure = [meanings[0] for meanings in pairs.values() if len(meanings) == 1]
    for keywords, meanings in pairs.items():
        if len(meanings) > 1:
            meanings = [one for one in meanings if any(separation(one, other) < _SAME_FIELD for other in sure)]
        if len(meanings) == 1:
            return Reading(meanings[0], keywords)
    return None


def separation(one: Direction, other: Direction) -> float:
    """The angle between two directions, in degrees."""
    return float(np.degrees(erfa.seps(*np.radians([*one, *other]))))


def _meanings(header: Header, ra_key: str, dec_key: str) -> list[Direction]:
    """The directions that a pair of cards can mean: two, where a small RA could be in hours or in degrees."""
    ra, dec = header.cards.get(ra_key), header.cards.get(dec_key)
    if not ra or not dec:
        return []
    is_ra = header.text(f"CTYPE{ra_key[-1]}").startswith("RA") or ra.says("right ascension")
    if ra_key.startswith("CRVAL") and not is_ra:
        return []
    right_ascension, declination = read_angle(ra), read_angle(dec)
    if right_ascension is None or declination is None or right_ascension == declination == 0:  # zeros: a placeholder
        return []
    if dec.says(r"\brad(ians?)?\b"):
        declination = float(np.degrees(declination))
    meanings = [(right_ascension * unit, declination) for unit in _degrees_per_unit(header, ra, right_ascension)]
    return [_to_j2000(header, ra, (east, north)) for east, north in meanings if 0 <= east <= 360 and abs(north) <= 90]


def read_angle(card: Card) -> float | None:
    """A card's number, which may be written in sexagesimal. None if it is neither."""
    match = _SEXAGESIMAL.fullmatch(card.text)
    if not match:
        return card.number
    sign, degrees, minutes, seconds = match.groups(default="0")
    if float(minutes) > 60 or float(seconds) > 60:
        return None
    return (int(degrees) + float(minutes) / 60 + float(seconds) / 3600) * (-1 if sign == "-" else 1)


def _degrees_per_unit(header: Header, ra: Card, value: float) -> tuple[float, ...]:
    """Each unit, in degrees, that a right ascension's value may be in."""
    if _SEXAGESIMAL.fullmatch(ra.text):
        return (1.0,) if value > 24 or "d" in ra.text else (15.0,)
    if ra.says(r"hh:?mm:?ss") and value > 24:
        return ()
    if ra.says(r"\brad(ians?)?\b"):
        return (float(np.degrees(1)),)
    if value > 24 or ra.says(r"\bdeg") or _ALWAYS_DEGREES.fullmatch(ra.key):
        return (1.0,)
    if ra.says(r"\b(h|hrs?|hours?)\b"):
        return (15.0,)
    return (1.0,) if header.is_named(ra) else (1.0, 15.0)


def _to_j2000(header: Header, ra: Card, direction: Direction) -> Direction:
    """Precessed from the header's equinox. Good to an arcsecond, which is 2 ms of light time."""
    stated = header.text("EQUINOX") or header.text("EPOCH")
    equinox = Card("EQUINOX", stated.lstrip("JB")).number
    fixed = "2000" in ra.key or ra.says("2000|ICRS") or "ICRS" in header.text("RADESYS") + header.text("RADECSYS")
    if fixed or equinox is None or equinox == 2000 or not 1850 <= equinox <= 2100:
        return direction
    longitude, latitude = erfa.c2s(erfa.pmat76(*erfa.epj2jd(equinox)).T @ erfa.s2c(*np.radians(direction)))
    return float(np.degrees(longitude) % 360), float(np.degrees(latitude))
