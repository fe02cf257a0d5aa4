"""One cell of a table: a number however it is spelt, a calendar date, or a mark that there is no value."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from lensblend.data.arrays import Array

CALENDAR_DATE = re.compile(
    r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4}|\d\d?[- ][a-z]{3}[- ]\d{4})([T ]\d\d?:\d\d[\d:.Z+-]*)?",
    re.IGNORECASE | re.ASCII,
)

_NUMBER = re.compile(r"[+-]?(?:\d++\.?\d*+|\.\d++)(?:[ed][+-]?\d++)?", re.IGNORECASE | re.ASCII)
# A lone group, as in 18,946, could be a decimal comma.
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(?:(?:[,']\d{3})+\.\d*|(?:[,']\d{3}){2,})", re.ASCII)
_UNIT_AFTER = re.compile(r"(?<=\d) ?(mag|days?|d|adu|counts|ct)$", re.IGNORECASE)
_LIMIT = re.compile(r"[<>]=? ?[-\d.,]+|[-\d.,]++:")  # fainter than, or uncertain
_LONGEST = 40  # characters, of a number with separators or a unit
_LARGEST = 1e100  # so that squares do not overflow
_SWAP_MARKS = str.maketrans(",.", ".,")
_MISSING = {"", "-", "--", "---", "...", "—", "nan", "-nan", "+nan", "inf", "-inf", "+inf", "infinity", "-infinity"}
_MISSING |= {"null", "none", "na", "n/a", "#n/a", "indef", "masked", "untrusted", "\\nodata"}


def number(cell: str, decimal: str) -> float | None:
    """Read a number.

    Args:
        cell: Its text. It may have a Fortran exponent, thousands separators, a minus after it, or a unit.
        decimal: The file's decimal mark, "." or ",".

    Returns:
        The number, or None if the text is not one, or could be two.
    """
    if decimal == ",":
        cell = cell.translate(_SWAP_MARKS)
    if not _NUMBER.fullmatch(cell):
        if len(cell) > _LONGEST or cell.isalpha():
            return None
        cell = _UNIT_AFTER.sub("", unicodedata.normalize("NFKC", cell))
        if cell.endswith("-"):
            cell = "-" + cell[:-1]
        if _GROUPED.fullmatch(cell):
            cell = re.sub("[,']", "", cell)
        if not _NUMBER.fullmatch(cell):
            return None
    return float(cell.replace("d", "e").replace("D", "e"))


def read_cells(cells: Sequence[str], decimal: str) -> Array:
    """Read each cell as `number` does. The result, shape (cells,), is NaN for whatever is not a number."""
    values = np.array([number(cell, decimal) for cell in cells], float)
    return np.where(np.abs(values) < _LARGEST, values, np.nan)


def is_number_or_date(cell: str, decimal: str) -> bool:
    """Whether the cell is a number, with this decimal mark, or a calendar date."""
    return number(cell, decimal) is not None or bool(CALENDAR_DATE.fullmatch(cell))


def is_missing(cell: str) -> bool:
    """Whether the cell says that there is no measurement: it is blank, a word such as null, or only a limit."""
    return cell.lower() in _MISSING or not cell.strip("*") or bool(_LIMIT.fullmatch(cell))
