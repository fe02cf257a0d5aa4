"""Which rows of a table are wanted: those of one band, that the publisher has not marked as bad."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from lensblend.data.arrays import Array
from lensblend.errors import InputError
from lensblend.io.tables.cells import is_missing, number
from lensblend.io.tables.columns import Columns
from lensblend.io.tables.layout import Layout

_BAND = re.compile(r"(phot|obs)?(band|filter|filt|flt|passband|bandpass)(name|code|id)?|fid|pb")
_BAND_LETTER = re.compile(r"[UBVRIJHK]|z?[gri]|[uzy]")
_FILTER_NUMBERS = {"g": "1", "r": "2", "i": "3", "z": "4", "y": "5"}  # in ZTF's `fid` and Pan-STARRS's `filterID`
_SERIES = re.compile(r"observatory|obs|telescope|tel|site|instrument|inst|dataset|survey|oid|observercode|camera")

# Columns of quality, by whether a 1 or a true in them marks a bad row or a good one.
_MARKS_BAD = re.compile(
    r"(cat|phot|quality|qual|q|data|sap|error|err)?flags?|dq|(is)?(bad|masked|mask|outlier|rejected|excluded?)"
)
_MARKS_GOOD = re.compile(r"(is)?(included?|good|ok|used?|valid|keep)(flag)?")
_QUALITY = re.compile(r"(sap|data|phot)?(quality|qual)")  # 0 is usually good, but it may be a score
_TRUTH = {"true": True, "t": True, "yes": True, "y": True, "false": False, "f": False, "no": False, "n": False}
_IS_GOOD = {"good": True, "g": True, "ok": True, "bad": False, "poor": False, "rejected": False}


class BandRows(NamedTuple):
    """The rows of one band."""

    keep: Array  # (rows,), true for at least one
    name: str  # as the table spells it; empty if it has no column of bands


class GoodRows(NamedTuple):
    """The rows that are not flagged."""

    keep: Array  # (rows,)
    warnings: list[str]  # on marks that were not understood, whose rows are kept


def matching(table: Columns, where: Mapping[str, object]) -> Array:
    """Find the rows that the setting `where` keeps.

    Args:
        table: The table.
        where: For each column, by name or number, the text or number that it must hold.

    Returns:
        Shape (rows,), true for at least one row.
    """
    keep = np.ones(len(table), bool)
    for name, value in where.items():
        column = table.find(name)
        wanted = str(value).lower()
        matches = np.array([cell.lower() == wanted for cell in table.cells[column]])
        if not wanted.isdigit() or int(wanted) < 2**53:  # as floats, two long identifiers could be equal
            matches |= table.numbers_or_nan(column) == number(wanted, ".")
        keep &= matches
        if not keep.any():
            held = _listed(set(table.cells[column]))
            raise InputError(f"{table.path} has no row that `where` keeps. {table.title(column)} holds {held}.")
    return keep


def in_band(table: Columns, band: str | None) -> BandRows:
    """Find the rows of the setting `band`. It is needed only if the table holds several, and `r` finds ZTF's `zr`."""
    every_row = np.ones(len(table), bool)
    column = _band_column(table)
    if column is None:
        return BandRows(every_row, "")
    keys = {cell: _band_key(cell) for cell in dict.fromkeys(table.cells[column]) if not is_missing(cell)}
    spellings = {key: cell for cell, key in reversed(keys.items())}
    if len(spellings) == 1:
        return BandRows(every_row, next(iter(keys)))
    wanted = _band_key(band or "")
    aliases = [wanted, f"z{wanted}", f"ztf{wanted}"] if wanted else []
    if table.headings[column].key in ("fid", "filterid") and wanted[-1:] in _FILTER_NUMBERS:
        aliases.append(_FILTER_NUMBERS[wanted[-1]])
    chosen = next((alias for alias in aliases if alias in spellings), None)
    if chosen is None:
        bands = set(spellings.values())
        raise InputError(f'{table.path} holds the bands {_listed(bands)}. Choose one, as in band = "{min(bands)}".')
    return BandRows(np.array([keys.get(cell) == chosen for cell in table.cells[column]]), spellings[chosen])


def unflagged(table: Columns, layout: Layout, where: Mapping[str, object]) -> GoodRows:
    """Find the rows that no column of quality marks as bad: those that `layout` knows, and those with a usual name.

    A column that the setting `where` names is left to it.
    """
    keep = np.ones(len(table), bool)
    warnings = []
    known_tests = {table.first_of(names): test for names, test in layout.quality.items() if table.has(names)}
    left_to_where = {table.find(name) for name in where}
    for column, heading in enumerate(table.headings):
        is_usual = any(pattern.fullmatch(heading.key) for pattern in (_MARKS_BAD, _MARKS_GOOD, _QUALITY))
        if column in left_to_where or not (is_usual or column in known_tests):
            continue
        marks = {cell for cell in set(table.cells[column]) if not is_missing(cell)}
        if column in known_tests:
            is_good: dict[str, bool | None] = {mark: known_tests[column](mark) for mark in marks}
        else:
            is_good = {mark: _is_good(mark, marks, heading.key, table.decimal) for mark in marks}
        good = np.array([is_good.get(cell) is not False for cell in table.cells[column]])
        advice = f"Say which rows to keep, as in where = {{ {heading.label!r} = {min(marks, default='')!r} }}."
        may_be_score = _QUALITY.fullmatch(heading.key) and not layout.name and not table.is_text(column)
        if may_be_score and good.mean() < 0.5:
            raise InputError(f"{table.path}: {table.title(column)} is mostly not 0, so 0 may not mean good. {advice}")
        if not good.any():
            raise InputError(f"{table.path}: {table.title(column)} marks every row as bad. {advice}")
        if unknown := {mark for mark in marks if is_good[mark] is None}:
            warnings.append(f"{table.path}: rows with {table.title(column)} {_listed(unknown)} are kept. {advice}")
        keep &= good
    return GoodRows(keep, warnings)


def mixed_series(table: Columns, layout: Layout) -> list[str]:
    """A warning if the rows come from several telescopes, observers or references, whose fluxes need not agree."""
    columns = [table.first_of(layout.series)] if table.has(layout.series) else []
    columns += [column for column, heading in enumerate(table.headings) if _SERIES.fullmatch(heading.key)]
    for column in columns:
        label = table.headings[column].label
        series = {cell for cell in set(table.cells[column]) if not is_missing(cell)}
        if 1 < len(series) < len(table) / 2:
            return [
                f"{table.path}: `{label}` holds {_listed(series)}, which get one F_s and F_b. To fit them "
                f"apart, give each an [observations] table with where = {{ {label!r} = {min(series)!r} }}."
            ]
    return []


def _band_column(table: Columns) -> int | None:
    """The column that is named as the band's, one of names before one of numbers; or an unnamed one of band letters."""
    named = []
    unnamed = []
    for column, heading in enumerate(table.headings):
        if _BAND.fullmatch(heading.key) or (heading.key == "f" and table.is_text(column)):
            named.append(column)
        elif not heading.label and all(_BAND_LETTER.fullmatch(cell) for cell in table.cells[column] if cell):
            unnamed.append(column)
    filled = [column for column in named or unnamed if not table.is_empty(column)]
    return min(filled, key=lambda column: not table.is_text(column), default=None)


def _is_good(mark: str, marks: set[str], key: str, decimal: str) -> bool | None:
    """What `mark`, one of the `marks` in the column of quality named `key`, says. None if it is not understood."""
    word = mark.lower().rstrip(".")
    if word == "b" and {other.lower() for other in marks} <= {"g", "b"}:  # good and bad; among A to D it is a grade
        return False
    if word in _TRUTH:
        return not _TRUTH[word] if _MARKS_BAD.fullmatch(key) else _TRUTH[word]
    if (value := number(mark, decimal)) is not None:
        return value != 0 if _MARKS_GOOD.fullmatch(key) else value == 0
    return _IS_GOOD.get(word)


def _band_key(name: str) -> str:
    """A band's name for comparing. Case matters only in a single letter, where r and R are different filters."""
    name = re.sub(r"\.0*$|[ _-]", "", unicodedata.normalize("NFKC", name))
    return name.lower() if len(name) > 1 else name


def _listed(names: set[str]) -> str:
    return ", ".join(name[:30] for name in sorted(names)[:12]) + (", ..." if len(names) > 12 else "")
