"""The dates in a user's table, as full Julian dates."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from lensblend.data.arrays import Array
from lensblend.errors import InputError
from lensblend.io import dates as calendar
from lensblend.io.cards import Card
from lensblend.io.tables.cells import CALENDAR_DATE, is_missing
from lensblend.io.tables.columns import Columns
from lensblend.io.tables.layout import Layout
from lensblend.lensing.dates import MJD_ZERO, SLACK, USUAL_OFFSETS, are_full, missing_offset

System = Literal["HJD", "BJD", "JD", ""]

_ADVICE = "Write the dates in full, or give `time_offset`, the number to add to them."
_SYSTEMS: dict[System, str] = {"HJD": r"m?hjd|hmjd|helio", "BJD": r"m?b[mtk]?jd|baryc", "JD": r"[mr]?jd|julian|geocent"}
_NAMED_ZEROS = {r"[hb]?mjd|m[hb]jd|modified": MJD_ZERO, "rjd": 2400000.0, "btjd": 2457000.0, "bkjd": 2454833.0}
_SUBTRACTED = r"(24\d{5}(?:\.\d+)?|2\.4\d*e\+?0?6|[4-6]\d{4}(?:\.\d+)?)(?!\d)"  # as 2450000, 2.45e6 or 50000
_SUBTRACTED_IN_NAME = re.compile(rf"(?<![\d.]){_SUBTRACTED}")
_SUBTRACTED_IN_PROSE = re.compile(rf"(?:jd|date|day|tcb|tdb|utc)\W{{0,3}}-\s*{_SUBTRACTED}")
_SHORTENED_MJD = re.compile(r"(m[hb]?jd|[hb]mjd) *- *[56]0000|jd *- *24[56]0000\.5")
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


class _Statements(NamedTuple):
    """What a table states of one column of dates, in lower case, the most trusted first."""

    words: str  # of its name
    label: str
    unit: str
    reference_frame: str  # from the table's keywords
    keyword: str  # the one that describes this column, as in the Exoplanet Archive
    description: str


class _Offset(NamedTuple):
    days: float  # to add
    source: str  # what told it, for the reader


def time_column(table: Columns, layout: Layout) -> int:
    """Choose the column of dates: the layout's; or HJD before BJD, JD and other times; or the first of numbers."""
    if table.has(layout.time):
        return table.first_of(layout.time)
    named = [column for column, heading in enumerate(table.headings) if heading.role == "time"]
    if len(named) < 2:
        return (named or table.numeric_columns() or [0])[0]
    filled = {column: np.isfinite(table.numbers_or_nan(column)).sum() for column in named}

    def rank(column: int) -> tuple[bool, int, bool, bool, bool]:
        words = set(table.headings[column].words)
        is_sparse = filled[column] < _NEARLY_FULL * max(filled.values())
        system_order = [*_SYSTEMS, ""].index(_system(_statements(table, column)))
        is_not_the_middle = bool(words & {"start", "end", "epoch"})
        return is_sparse, system_order, is_not_the_middle, "mid" not in words, "date" not in words

    best, *equals = [column for column in named if rank(column) == min(map(rank, named))]
    if filled[best] and not all(_same_instants(table, best, other) for other in equals):
        choices = " or ".join(map(table.title, [best, *equals]))
        raise InputError(f"{table.path}: the date may be {choices}. Name the date's column first in `columns`.")
    return best


def failed_dates(table: Columns, column: int) -> Array:
    """Where a measurement's date is blank, 0, or a mark such as −99 that lies beyond the others. Shape (rows,)."""
    dates = _dates(table, column)
    is_mark = np.isin(dates, _FAILED_DATES)
    real = dates[~is_mark & np.isfinite(dates)]
    is_beyond = (dates <= real.min(initial=np.inf)) | (dates >= real.max(initial=-np.inf))
    return np.asarray(np.isnan(dates) | (dates == 0) | (is_mark & is_beyond))


def read_times(
    table: Columns, layout: Layout, column: int, near: tuple[float, float], time_offset: float | None
) -> TableDates:
    """Read every row's date, and complete those that are shortened.

    Args:
        table: The table.
        layout: Its layout, which may state nothing.
        column: From `time_column`, or from the settings.
        near: The frames' first and last HJD.
        time_offset: The days to add, from the settings. With none, the column's own heading tells them, or else the
            layout, or else `near`.

    Returns:
        The dates. They are taken as heliocentric, with a warning if the table says that they are not.
    """
    dates = _dates(table, column)
    if np.isnan(dates).any():
        raise table.error(np.isnan(dates).argmax(), "the date is missing. Mend the line, or start it with #.")
    if table.has(layout.time) and table.first_of(layout.time) != column:
        layout = Layout()  # what it knows is of other dates
    offset = _Offset(time_offset, "`time_offset`") if time_offset is not None else None
    offset = offset or _offset(table, layout, column, dates, near)
    is_full = are_full(dates + offset.days)
    if not is_full.all():
        wrong = is_full.argmin()
        added = f", with {offset.days:.10g} added," if offset.days else ""
        raise table.error(wrong, f"{dates[wrong]:.10g}{added} is not a Julian date. Write all the dates in one form.")

    system = "BJD" if layout.barycentric else _system(_statements(table, column))
    if not system and (layout.time_zero == MJD_ZERO or _is_calendar(table, column)):
        system = "JD"
    warnings = []
    if system == "JD":
        warnings.append(
            f"{table.path} gives dates at the observer in {table.title(column)}, which are taken as heliocentric. "
            "If they are not, they are up to 8 minutes off."
        )
    taken = {"HJD": "as HJD", "": "taken as HJD"}.get(system, f"as {system}, taken as HJD")
    added = f"with {offset.days:.10g} added, by {offset.source}" if offset.days else "with no offset"
    return TableDates(dates + offset.days, f"dates from {table.title(column)} {taken}, {added}", warnings)


def _statements(table: Columns, column: int) -> _Statements:
    """What the table states of this very column, with any thousands separators taken out of its numbers."""
    heading = table.headings[column]
    texts = _Statements(
        words=" ".join(heading.words),
        label=heading.label,
        unit=heading.unit,
        reference_frame=" ".join(table.keywords.get(key, "") for key in ("time_reference_frame", "trefpos")),
        keyword=table.keywords.get(f"column_{heading.key}", ""),
        description=heading.description,
    )
    return _Statements(*(re.sub(r"(?<=\d)[, ](?=\d{3}\b)", "", text.lower().replace("−", "-")) for text in texts))


def _system(stated: _Statements) -> System:
    """The first time system that is stated. JD is also the general word, so it yields to any text that says more."""
    found = [name for text in stated for name, words in _SYSTEMS.items() if re.search(rf"(?<![a-z])({words})", text)]
    if found[:1] == ["JD"] and "geocent" in stated.reference_frame:
        return "JD"
    return next((name for name in found if name != "JD"), "JD" if found else "")


def _offset(table: Columns, layout: Layout, column: int, dates: Array, near: tuple[float, float]) -> _Offset:
    """What to add to a column's `dates`, shape (rows,): by its heading, by the layout, or by the frames' dates."""
    middle = np.median(dates)
    if are_full(middle):
        return _Offset(0.0, "")
    if (stated := _stated_offset(table, column, dates, near)) is not None:
        return _Offset(stated, "its heading")
    if layout.time_zero is not None and are_full(middle + layout.time_zero):
        return _Offset(layout.time_zero, "its publisher's convention")
    try:
        usual = missing_offset(dates, near, _ADVICE)
    except InputError as error:
        raise table.error(0, str(error)) from None
    # The frames' dates cannot tell HJD − 2450000 from MJD − 50000, so a hint of the second is reason to ask.
    if hint := _SHORTENED_MJD.search(table.remarks):
        raise table.error(0, f"a remark mentions {hint[0].upper()}, so the dates are in doubt by half a day. {_ADVICE}")
    return _Offset(usual, "the frames' dates")


def _stated_offset(table: Columns, column: int, dates: Array, near: tuple[float, float]) -> float | None:
    """The days to add by a heading such as `HJD-2457000`, `MJD` or `MJD-50000`. None if it states none."""
    stated = _statements(table, column)
    in_name = _SUBTRACTED_IN_NAME.search(f"{stated.label} {stated.unit}")
    in_prose = _SUBTRACTED_IN_PROSE.search(f"{stated.reference_frame} {stated.keyword} {stated.description}")
    subtracted = float(found[1]) if (found := in_name or in_prose) else 0.0
    if subtracted >= 2400000:
        if not _reach(dates + subtracted, near) and any(_reach(dates + usual, near) for usual in USUAL_OFFSETS):
            cause = f"{table.title(column)} puts the dates years from the frames', which a usual offset would reach."
            raise table.error(0, f"{cause} {_ADVICE}")
        return subtracted
    zeros = [zero for text in stated for name, zero in _NAMED_ZEROS.items() if re.search(rf"\b({name})\b", text)]
    if not zeros:
        return None
    middle = np.median(dates)
    if not are_full(middle + zeros[0] + subtracted):
        raise table.error(0, f"{middle:.4f} is too short for what {table.title(column)} names. {_ADVICE}")
    return zeros[0] + subtracted


def _reach(dates: Array, near: tuple[float, float]) -> bool:
    """Whether any of these Julian dates is within two years of the span `near`."""
    return bool(((dates > near[0] - SLACK) & (dates < near[1] + SLACK)).any())


def _same_instants(table: Columns, one: int, other: int) -> bool:
    """Whether two columns differ by no more than a round offset and a minute or two, as a JD and an MJD do."""
    apart = table.numbers_or_nan(one) - table.numbers_or_nan(other)
    apart = apart[np.isfinite(apart)]
    from_half_days = np.abs(apart - np.round(2 * apart) / 2)
    return bool(apart.size and np.median(from_half_days) < 0.002)


def _is_calendar(table: Columns, column: int) -> bool:
    """Whether most of a column is dates such as 2017-06-08."""
    return bool(np.mean([bool(CALENDAR_DATE.fullmatch(cell)) for cell in table.sample(column)]) > 0.5)


def _dates(table: Columns, column: int) -> Array:
    """A column's dates in days, shape (rows,), as the file has them, with NaN for a blank.

    Calendar dates become Julian dates. Their time of day may be in the next column.
    """
    if not _is_calendar(table, column):
        return table.numbers(column)
    dates = np.full(len(table), np.nan)
    next_column = table.cells[column + 1] if column + 1 < len(table.cells) else [""] * len(table)
    for row, (cell, next_cell) in enumerate(zip(table.cells[column], next_column, strict=True)):
        day, clock = calendar.day_and_clock(Card("", cell, table.headings[column].label))
        fraction = calendar.clock_days(clock or next_cell)
        if day is not None and fraction is not None:
            dates[row] = day + fraction
        elif not is_missing(cell):
            cause = f"{cell[:40]!r} lacks a time of day, or could be two days. Write it as 2017-06-08T03:09:09."
            raise table.error(row, cause)
    return dates
