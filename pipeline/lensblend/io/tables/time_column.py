"""The dates in a user's table, as full Julian dates."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Literal

import numpy as np

from lensblend.data.arrays import Array
from lensblend.errors import InputError
from lensblend.io import dates as calendar
from lensblend.io.cards import Card
from lensblend.io.tables.cells import CALENDAR_DATE, is_missing
from lensblend.io.tables.columns import Columns
from lensblend.lensing.dates import MJD_ZERO, SLACK, USUAL_OFFSETS, are_full, missing_offset

System = Literal["HJD", "BJD", "JD", ""]

_ADVICE = "Write the dates in full, or give `time_offset`, the number to add to them."
_SYSTEMS: dict[System, str] = {"HJD": r"m?hjd|hmjd|helio", "BJD": r"m?b[mtk]?jd|baryc", "JD": r"[mr]?jd|julian|geocent"}
_NAMED_ZEROS = {r"[hb]?mjd|m[hb]jd|modified": MJD_ZERO, "rjd": 2400000.0, "btjd": 2457000.0, "bkjd": 2454833.0}
_TAKEN_OFF = r"(24\d{5}(?:\.\d+)?|2\.4\d*e\+?0?6|[4-6]\d{4}(?:\.\d+)?)(?!\d)"
_FAILED_DATES = (0.0, -1.0, 99.0, -99.0, 99.99, 99.999, -99.999, -999.0, -9999.0)
_NEARLY_FULL = 0.9  # a column of dates with more blanks than this allows gives way to a fuller one


@dataclass(frozen=True)
class TableDates:
    """A table's dates.

    Attributes:
        hjd: Full Julian dates, shape (rows,).
        description: A phrase that gives the column, its time system, the offset and what told it.
        warnings: Sentences on what had to be assumed.
    """

    hjd: Array
    description: str
    warnings: list[str]


def time_column(columns: Columns) -> int:
    """Choose the column of dates: HJD before BJD, JD and other times, and with no names the first column of numbers."""
    named = [index for index, heading in enumerate(columns.headings) if heading.role == "time"]
    if len(named) < 2:
        return (named or columns.numeric_columns() or [0])[0]
    filled = {index: np.isfinite(columns.numbers_or_nan(index)).sum() for index in named}

    def rank(index: int) -> tuple[bool, int, bool, bool, bool]:
        words = set(columns.headings[index].words)
        system = [*_SYSTEMS, ""].index(_system(_says(columns, index)))
        is_sparse = filled[index] < _NEARLY_FULL * max(filled.values())
        return is_sparse, system, bool(words & {"start", "end", "epoch"}), "mid" not in words, "date" not in words

    best = [index for index in named if rank(index) == min(map(rank, named))]
    if filled[best[0]] and not all(_same_instants(columns, best[0], other) for other in best[1:]):
        choices = " or ".join(map(columns.title, best))
        raise InputError(f"{columns.path}: the date may be {choices}. Name the date's column first in `columns`.")
    return best[0]


def failed_dates(columns: Columns, column: int) -> Array:
    """Where a measurement's date is blank, 0, or a mark such as −99 that lies far from the others. Shape (rows,)."""
    dates = _dates(columns, column)
    marked = np.isin(dates, _FAILED_DATES)
    real = dates[~marked & np.isfinite(dates)]
    among = (dates > real.min()) & (dates < real.max()) if real.size else False
    return np.asarray(np.isnan(dates) | (dates == 0) | (marked & ~np.asarray(among)))


def read_times(columns: Columns, column: int, near: tuple[float, float], offset: float | None) -> TableDates:
    """Read every row's date, and complete those that are shortened.

    Args:
        columns: The table.
        column: From `time_column`.
        near: The frames' first and last HJD.
        offset: The days to add, from the settings. With none, the column's own heading tells it, or else `near`.

    Returns:
        The dates. They are taken as heliocentric, with a warning if the heading says that they are not.
    """
    dates, says = _dates(columns, column), _says(columns, column)
    if np.isnan(dates).any():
        raise columns.error(np.isnan(dates).argmax(), "the date is missing. Mend the line, or start it with #.")
    source, warnings = "`time_offset`", []
    if offset is None:
        offset, source = _offset(columns, column, dates, near)
    if not (full := are_full(dates + offset)).all():
        wrong = full.argmin()
        added = f", with {offset:.10g} added," if offset else ""
        raise columns.error(wrong, f"{dates[wrong]:.10g}{added} is not a Julian date. Write all the dates in one form.")
    system = _system(says) or ("JD" if _is_calendar(columns, column) else "")
    if system == "JD":
        warnings.append(
            f"{columns.path} gives dates at the observer in {columns.title(column)}, which are taken as heliocentric. "
            "If they are not, they are up to 8 minutes off."
        )
    taken = "as HJD" if system == "HJD" else f"as {system}, taken as HJD" if system else "taken as HJD"
    added = f"with {offset:.10g} added, by {source}" if offset else "with no offset"
    return TableDates(dates + offset, f"dates from {columns.title(column)} {taken}, {added}", warnings)


def _says(columns: Columns, column: int) -> list[str]:
    """What the table states of this very column, in lower case and in order of trust."""
    heading, keywords = columns.headings[column], columns.keywords
    name = " ".join(heading.words)
    frame = " ".join(keywords.get(key, "") for key in ("time_reference_frame", "trefpos"))
    texts = [name, heading.label, heading.unit, frame, keywords.get(f"column_{heading.key}", ""), heading.description]
    return [re.sub(r"(?<=\d)[, ](?=\d{3}\b)", "", text.lower().replace("−", "-")) for text in texts]


def _system(says: list[str]) -> System:
    """The first that is stated. JD is also the general word, so it yields to any text that says more."""
    found = [name for text in says for name, words in _SYSTEMS.items() if re.search(rf"(?<![a-z])({words})", text)]
    if "geocent" in says[3] and found[0] == "JD":
        return "JD"
    return next((name for name in found if name != "JD"), "JD" if found else "")


def _offset(columns: Columns, column: int, dates: Array, near: tuple[float, float]) -> tuple[float, str]:
    """The days to add, and what told it."""
    middle, says = float(np.median(dates)), _says(columns, column)
    if are_full(np.array(middle)):
        return 0.0, ""
    zeros = (zero for text in says for name, zero in _NAMED_ZEROS.items() if re.search(rf"\b({name})\b", text))
    zero = next(zeros, None)
    stated = re.search(rf"(?<![\d.]){_TAKEN_OFF}", " ".join(says[1:3]))
    stated = stated or re.search(rf"(?:jd|date|day|tcb|tdb|utc)\W{{0,3}}-\s*{_TAKEN_OFF}", " ".join(says[3:]))
    taken_off = float(stated[1]) if stated else 0.0
    if taken_off > MJD_ZERO - 1:
        reaches = [_reaches(dates + offset, near) for offset in (taken_off, *USUAL_OFFSETS)]
        if not reaches[0] and any(reaches):
            cause = f"{columns.title(column)} puts the dates years from the frames', which a usual offset would reach."
            raise columns.error(0, f"{cause} {_ADVICE}")
        return taken_off, "its heading"
    if zero is not None:
        if not are_full(np.array(middle + zero + taken_off)):
            raise columns.error(0, f"{middle:.4f} is too short for what {columns.title(column)} names. {_ADVICE}")
        return zero + taken_off, "its heading"
    if ".diapl" in columns.path.suffixes and are_full(np.array(middle + MJD_ZERO)):
        return 2400000.0, "KMTNet's use of HJD"
    try:
        offset = missing_offset(dates, near, _ADVICE)
    except InputError as error:
        raise columns.error(0, str(error)) from None
    # The frames' dates cannot tell HJD − 2450000 from MJD − 50000, so a hint of the second is reason to ask.
    if hint := re.search(r"(m[hb]?jd|[hb]mjd) *- *[56]0000|jd *- *24[56]0000\.5", columns.remarks):
        raise columns.error(
            0, f"a remark mentions {hint[0].upper()}, so the dates are in doubt by half a day. {_ADVICE}"
        )
    return offset, "the frames' dates"


def _reaches(dates: Array, near: tuple[float, float]) -> bool:
    return bool(((dates > near[0] - SLACK) & (dates < near[1] + SLACK)).any())


def _same_instants(columns: Columns, one: int, other: int) -> bool:
    """Whether two columns differ by no more than a round offset and a minute or two, as a JD and an MJD do."""
    apart = columns.numbers_or_nan(one) - columns.numbers_or_nan(other)
    apart = apart[np.isfinite(apart)]
    return bool(apart.size) and float(np.median(np.abs((apart + 0.25) % 0.5 - 0.25))) < 0.002


def _is_calendar(columns: Columns, column: int) -> bool:
    sample = columns.cells[column][:: len(columns) // 200 + 1]
    return 2 * sum(bool(CALENDAR_DATE.fullmatch(cell)) for cell in sample) > len(sample)


def _dates(columns: Columns, column: int) -> Array:
    """As the file has them, with NaN for a blank. Calendar dates become Julian dates."""
    if not _is_calendar(columns, column):
        return columns.numbers(column)
    dates = np.full(len(columns), np.nan)
    beside = columns.cells[column + 1] if column + 1 < len(columns.cells) else [""] * len(columns)
    for row, (cell, following) in enumerate(zip(columns.cells[column], beside, strict=True)):
        day, clock = calendar.day_and_clock(Card("", cell, columns.headings[column].label))
        fraction = calendar.clock_days(clock or following)
        if day is not None and fraction is not None:
            dates[row] = day + fraction
        elif not is_missing(cell):
            cause = f"{cell[:40]!r} lacks a time of day, or could be two days. Write it as 2017-06-08T03:09:09."
            raise columns.error(row, cause)
    return dates
