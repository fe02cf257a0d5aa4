"""Dates and times of day, as headers write them. Each function gives None for what it cannot be sure of."""

from __future__ import annotations

import re
from datetime import date

from lensblend.io.cards import Card
from lensblend.io.times import DAY, MJD_ZERO

_ORDINAL_TO_JD = 1721424.5
_YEARS = range(1880, 2100)  # beyond these, a placeholder or a misreading
_JD_RANGE = (2407716.0, 2488069.0)
_UNSET_CLOCKS = (date(1900, 1, 1), date(1970, 1, 1))
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_CLOCK = re.compile(
    r"(?P<hours>\d{1,2})[: -](?P<minutes>\d{1,2})(?:[: -](?P<seconds>\d{1,2}(?:[.,]\d*)?))?\s*(?P<half>[AP]M)?\s*"
    r"(?P<zone>Z|UTC?|GMT)?\s*(?:(?P<sign>[+-])(?P<offset_hours>\d\d?):?(?P<offset_minutes>\d\d)?)?",
    re.IGNORECASE | re.ASCII,
)
_DATE_THEN_CLOCK = re.compile(r"(\d{8}|\d{1,4}[-/. ]\w{1,3}[-/. ]\d{1,4})(?:(?:[T_]|\s+)\s*(.+))?", re.ASCII)


def day_and_clock(card: Card) -> tuple[float | None, str]:
    """Split a calendar date from the time of day that may follow it.

    Args:
        card: Its value is the text; its comment may give the order of day and month.

    Returns:
        The Julian date at which the day begins, or None if the text is no date or could be two; and the time's text.
    """
    match = _DATE_THEN_CLOCK.fullmatch(card.text)
    if not match:
        return None, ""
    days = {day for order in _orders(match[1], card) if (day := _valid(*order))}
    return (days.pop().toordinal() + _ORDINAL_TO_JD if len(days) == 1 else None), match[2] or ""


def clock_days(text: str) -> float | None:
    """A time of day in days after midnight, less any offset from UTC that it states."""
    match = _CLOCK.fullmatch(text.strip())
    if not match:
        return None
    hours = int(match["hours"])
    minutes = int(match["minutes"])
    seconds = float((match["seconds"] or "0").replace(",", "."))
    if match["half"]:
        hours = hours % 12 + 12 * (match["half"].upper() == "PM")
    offset = 3600 * int(match["offset_hours"] or 0) + 60 * int(match["offset_minutes"] or 0)
    if match["sign"] == "-":
        offset = -offset
    if hours > 24 or minutes > 59 or seconds >= 61 or abs(offset) > 14 * 3600:
        return None
    return (hours * 3600 + minutes * 60 + seconds - offset) / DAY


def states_zone(text: str) -> bool:
    """Whether a time of day ends in Z, UTC or an offset such as +02:00."""
    match = _CLOCK.fullmatch(text.strip())
    return bool(match and (match["zone"] or match["sign"]))


def time_of_day(card: Card) -> float | None:
    """Days after midnight, from a card of its own: sexagesimal, or a number of hours or seconds."""
    number = card.number
    if number is None:
        return clock_days(card.text)
    if card.says(r"\b(s|secs?|seconds)\b") and 0 <= number <= DAY:
        return number / DAY
    if card.says(r"\b(h|hrs?|hours?)\b") and 0 <= number <= 24:
        return number / 24
    return None


def julian_date(card: Card) -> float | None:
    """A JD, or an MJD. A shortened JD is refused: it differs from an MJD by half a day that nothing reveals."""
    number = card.number
    if number is None:
        return None
    if number < MJD_ZERO and ("MJD" in card.key or card.key.startswith("EXP") or card.says(r"MJD|modified|2400000\.5")):
        number += MJD_ZERO
    return number if _JD_RANGE[0] < number < _JD_RANGE[1] else None


def _orders(text: str, card: Card) -> list[tuple[int, int, int]]:
    """Each (year, month, day) that the text can mean."""
    parts = [text[:4], text[4:6], text[6:]] if text.isdigit() else re.split(r"[-/. ]", text)
    month_is_named = parts[1].lower() in _MONTHS
    if not (month_is_named or parts[1].isdigit()):
        return []
    first, last = int(parts[0]), int(parts[2])
    middle = _MONTHS.index(parts[1].lower()) + 1 if month_is_named else int(parts[1])
    year_first = _full_year(first), middle, last
    day_first = _full_year(last), middle, first
    month_first = _full_year(last), first, middle
    if len(parts[0]) == 4 or card.says(r"yy.mm.dd"):
        return [year_first]
    if card.says(r"mm.dd.yy"):
        return [month_first]
    # The standard's dd/mm/yy ended with 1999. Later years in that form follow no rule.
    if month_is_named or card.says(r"dd.mm.yy") or 50 <= last <= 99:
        return [day_first]
    return [day_first, month_first] if len(parts[2]) == 4 else [day_first, month_first, year_first]


def _full_year(year: int) -> int:
    return year if year > 99 else year + (1900 if year >= 50 else 2000)


def _valid(year: int, month: int, day: int) -> date | None:
    try:
        found = date(year, month, day)
    except ValueError:
        return None
    return found if year in _YEARS and found not in _UNSET_CLOCKS else None
