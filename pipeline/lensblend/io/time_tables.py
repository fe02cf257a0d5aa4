"""Times that stand in a table, with a row for each frame: beside a stack in its file, or in a file of the user's.

Each row becomes header cards, which replace the frame's own. So time scales, light times and exposures are dealt with
in one place, `clock.py`.
"""

from __future__ import annotations

import csv
import math
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath

import numpy as np

from lensblend.errors import FrameError, InputError
from lensblend.io import dates
from lensblend.io.cards import Card
from lensblend.io.dialects import DIALECTS, Header
from lensblend.io.files import FRAME_ENDING
from lensblend.io.planes import Table
from lensblend.io.text import read_text
from lensblend.io.time_frame import reference_time, time_unit
from lensblend.io.times import DAY, MJD_ZERO

Row = dict[str, str | float]  # one frame's cards, by keyword

_TIME_QUANTITIES = ("middle", "start", "end", "instant", "heliocentric", "barycentric", "date", "time")
_TIME_KEYWORDS = ("TSTART", "TSTOP", "TIMESYS", "TREFPOS", "TIMEREF")
_OTHER_QUANTITIES = ("band", "exposure", "gain", "read_noise", "saturation")
_NAME_COLUMN = re.compile(r"(FILE|FRAME|IMAGE)[ _]?(NAME)?|NAME|PATH")
_TIME_COLUMN = re.compile(r".*JD.*|DATE.*|(MID|OBS)?[ _]?TIMES?([ _-]?(MID|OBS))?|T|UTC|EXP(MID|START)|TSTART|TMID")
_OFFSET = re.compile(r"-\s*(24\d{5}(?:\.\d*)?)")
_MJD_RANGE = (20_000, 90_000)  # from 1913 to 2105. A JD with its first digits cut off is smaller
_WANTED = "Name one JD, MJD, HJD or BJD for the middle of each exposure, or DATE-OBS for its start"


@dataclass(frozen=True)
class TimeTable:
    """The user's table of times.

    Attributes:
        by_file: The rows that name each file, in order, under the last part of its name, without its ending.
        unnamed: All the rows, if the table names no files. They then belong to the layers of a stack.
    """

    by_file: Mapping[str, Sequence[tuple[str, Row]]]
    unnamed: Sequence[Row] = ()

    def rows_of(self, path: Path) -> tuple[Row, ...]:
        """The rows for the frame or frames in one file."""
        named = self.by_file.get(_bare_name(path.name), ())
        in_its_folder = [row for folder, row in named if path.parent.as_posix().endswith(folder)]
        return tuple(self.unnamed or in_its_folder or [row for _, row in named])


def read_time_table(path: Path) -> TimeTable:
    """Read the table that `times` names.

    Raises:
        InputError: If it cannot be read, or has no column of times.
    """
    table = _plain_table(path) or _any_table(path)
    columns = table.columns
    try:
        rows = rows_as_cards(table)
    except FrameError as error:
        raise InputError(f"{path}: {error}.") from None
    if rows is None:
        raise InputError(f"{path} has no column of times. {_WANTED}, in a line above the columns.")
    names = next((values for label, values in columns.items() if _NAME_COLUMN.fullmatch(label.upper())), None)
    if names is None:
        return TimeTable({}, rows)
    by_file = defaultdict(list)
    for name, row in zip(names.tolist(), rows, strict=True):
        given = PurePosixPath(name.replace("\\", "/"))
        by_file[_bare_name(given.name)].append(("/".join(given.parts[-2:-1]), row))
    return TimeTable(dict(by_file))


def rows_as_cards(table: Table) -> list[Row] | None:
    """Turn each row into header cards: its time, and any band, exposure, gain or quality that it gives.

    Returns:
        None if the table has no column of times. A row whose time is blank has no cards for it.

    Raises:
        FrameError: If the times are numbers whose zero is not stated.
    """
    labels = [label for label in table.columns if _is_time(label)]
    if not labels:
        return None
    label = min(labels, key=_distrust)
    words = f"{label} {table.units.get(label, '')}".upper()
    header = Header(table.cards)
    keyword = "MJD-BEG" if _is_start(label) or header.number("TIMEPIXR") == 0 else "MJD-AVG"
    shared = _scale_and_place(words, header)
    rows: list[Row] = []
    for value in table.columns[label].tolist():
        jd = _julian_date(value, words, header)
        if jd is None:
            raise FrameError(f"its column {label} holds {value!r}, which is not a whole date. {_WANTED}")
        rows.append({keyword: jd - MJD_ZERO, **shared} if math.isfinite(jd) else {})
    others = {"QUALITY", *(keyword for quantity in _OTHER_QUANTITIES for keyword in DIALECTS[quantity])}
    for label, values in table.columns.items():
        if label.upper() in others:
            for row, value in zip(rows, values.tolist(), strict=True):
                if isinstance(value, str | bytes):
                    row[label.upper()] = (value if isinstance(value, str) else value.decode("latin-1")).strip()
                elif math.isfinite(value):
                    row[label.upper()] = value
    return rows


def with_row(header: Header, row: Row) -> Header:
    """The header with a row's cards in place of its own: for the time, and for each other quantity that the row has."""
    replaced = [*_TIME_QUANTITIES, *(one for one in _OTHER_QUANTITIES if row.keys() & set(DIALECTS[one]))]
    dropped = {*_TIME_KEYWORDS, *(keyword for quantity in replaced for keyword in header.keywords(quantity))}
    kept = {key: card for key, card in header.cards.items() if key not in dropped}
    # The comment keeps a whole or a half day from being taken for a date with no time.
    return replace(header, cards=kept | {key: Card(key, value, "exact") for key, value in row.items()})


def has_time(row: Row) -> bool:
    """Whether the row's time was not blank."""
    return "TIMESYS" in row


def _plain_table(path: Path) -> Table | None:
    """Read columns that are parted by commas, semicolons or blanks, under a line of names. None for any other form.

    The readers of light curves cannot do this: they tell a row from a remark by its holding two numbers.
    """
    try:
        text = read_text(path)
    except InputError:
        return None
    lines = [line.strip() for line in text.splitlines() if line.strip()]
    first = next((number for number, line in enumerate(lines) if not line.startswith("#")), None)
    if first is None or text.startswith("# %ECSV"):
        return None
    delimiter = next((mark for mark in ",;\t" if mark in lines[first]), " ")
    body = [line for line in lines[first:] if not line.startswith("#")]
    last_comment = [line.lstrip("# ") for line in lines[:first][-1:]]  # which may hold the names
    for attempt in (body, last_comment + body):
        labels, *rows = csv.reader(attempt, delimiter=delimiter, skipinitialspace=True)
        labels = [label.strip() for label in labels]
        if rows and any(map(_is_time, labels)) and all(len(row) == len(labels) for row in rows):
            return _table_of_cells(dict(zip(labels, zip(*rows, strict=True), strict=True)), units={})
    return None


def _any_table(path: Path) -> Table:
    """Read a table in any of the forms that a light curve may have."""
    from lensblend.io.tables.formats import read_columns

    try:
        found = read_columns(path, is_header=lambda _: True)
    except InputError as error:
        raise InputError(f"{error} It has no column of times that can be read. {_WANTED}.") from None
    labels = [heading.label for heading in found.headings]
    units = {heading.label: heading.unit for heading in found.headings}
    return _table_of_cells(dict(zip(labels, found.cells, strict=True)), units)


def _table_of_cells(cells: Mapping[str, Sequence[str]], units: Mapping[str, str]) -> Table:
    """The table with this text in each column. A column of numbers and blanks, unless it names files, is numbers."""
    columns = {}
    for label, texts in cells.items():
        stripped = [text.strip() for text in texts]
        columns[label] = np.array(stripped)
        if not _NAME_COLUMN.fullmatch(label.upper()):
            with suppress(ValueError):
                columns[label] = np.array([float(text or "nan") for text in stripped])
    return Table(columns, units, {})


def _bare_name(name: str) -> str:
    """A file's name without its ending, or the number of a layer after that."""
    return FRAME_ENDING.sub("", re.sub(r"\[\d+\]$", "", name))


def _is_time(label: str) -> bool:
    return bool(_TIME_COLUMN.fullmatch(label.upper())) and not re.search("END|STOP|ERR|REF", label.upper())


def _is_start(label: str) -> bool:
    return bool(re.search("START|BEG|OBS", label.upper())) and "MID" not in label.upper()


def _distrust(label: str) -> tuple[bool, bool, bool]:
    """A sorting key: a Julian date before a calendar date, the middle before the start, the Earth before the Sun."""
    return label.upper().startswith("DATE"), _is_start(label), bool(re.search("[HB]M?JD", label.upper()))


def _scale_and_place(words: str, header: Header) -> Row:
    """The TIMESYS and TREFPOS of a column, from the `words` of its name and unit, or else from its table's header."""
    place = header.text("TREFPOS") or header.text("TIMEREF") or "TOPOCENTER"
    scale = header.text("TIMESYS") or "UTC"
    if re.search("BM?JD", words):
        place = "BARYCENTER"
        scale = "TDB"
    elif re.search("HM?JD", words):
        place = "HELIOCENTER"
    elif "JD" in words:
        place = "TOPOCENTER"
    stated = re.search(r"UTC|TAI|TDB|(?<![A-Z])TT\b", words)
    return {"TIMESYS": stated[0] if stated else scale, "TREFPOS": place}


def _julian_date(value: str | bytes | float, words: str, header: Header) -> float | None:
    """One cell as a whole Julian date: NaN if it is blank, and None if its meaning is not sure.

    Args:
        value: A calendar date, or a number.
        words: The column's name and unit, in upper case.
        header: The table's cards, which may give the zero and the unit of the numbers.
    """
    if isinstance(value, str | bytes):
        text = (value if isinstance(value, str) else value.decode("latin-1")).strip()
        if not text:
            return math.nan
        cell = Card("DATE", text)
        if cell.number is not None:  # in a column that is text for a word in some other row
            return _julian_date(cell.number, words, header)
        day, clock = dates.day_and_clock(cell)
        fraction = dates.clock_days(clock)
        return None if day is None or fraction is None else day + fraction
    if not math.isfinite(value) or value > MJD_ZERO:
        return value
    if offset := _OFFSET.search(words):
        return value + float(offset[1])
    zero = reference_time(header)
    if zero is not None and zero != MJD_ZERO and "MJD" not in words:  # astropy writes MJDREF = 0 with any WCS
        is_in_days = words.endswith((" D", " DAY", " DAYS")) or "JD" in words
        seconds = DAY if is_in_days else time_unit(header)
        return None if seconds is None else zero + value * seconds / DAY
    is_modified = "MJD" in words or "JD" not in words
    return value + MJD_ZERO if is_modified and _MJD_RANGE[0] < value < _MJD_RANGE[1] else None
