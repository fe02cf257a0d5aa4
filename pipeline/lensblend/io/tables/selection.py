"""Which rows of a table are wanted: those of one band, that the publisher has not marked as bad."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Mapping

import numpy as np

from lensblend.data.arrays import Array
from lensblend.errors import InputError
from lensblend.io.tables.cells import is_missing, number
from lensblend.io.tables.columns import Columns

_BAND = re.compile(r"(phot|obs)?(band|filter|filt|flt|passband|bandpass)(name|code|id)?|fid|pb")
_BAND_LETTER = re.compile(r"[UBVRIJHK]|z?[gri]|[uzy]")
_ZTF_FILTERS = {"g": "1", "r": "2", "i": "3"}
_SOURCE = re.compile(r"observatory|obs|telescope|tel|site|instrument|inst|dataset|survey|oid|observercode|camera")

# Columns of quality, by whether a 1 or a true in them marks a bad row or a good one.
_MARKS_BAD = re.compile(
    r"(cat|phot|quality|qual|q|data|sap|error|err)?flags?|dq|(is)?(bad|masked|mask|outlier|rejected|excluded?)"
)
_MARKS_GOOD = re.compile(r"(is)?(included?|good|ok|used?|valid|keep)(flag)?")
_QUALITY = re.compile(r"(sap|data|phot)?(quality|qual)")
_TRUTH = {"true": 1.0, "t": 1.0, "yes": 1.0, "y": 1.0, "false": 0.0, "f": 0.0, "no": 0.0, "n": 0.0}
_VERDICTS = {"good": True, "g": True, "ok": True, "bad": False, "poor": False, "rejected": False}
_AAVSO_DISCREPANT = ("T", "D")


def matching(columns: Columns, where: Mapping[str, object]) -> Array:
    """Find the rows that the setting `where` keeps.

    Args:
        columns: The table.
        where: For each column, by name or number, the text or number that it must hold.

    Returns:
        Shape (rows,), true for at least one row.
    """
    keep = np.ones(len(columns), bool)
    for name, value in where.items():
        column, wanted = columns.find(name), str(value)
        keep &= np.array([cell.lower() == wanted.lower() for cell in columns.cells[column]]) | (
            columns.numbers_or_nan(column) == number(wanted, ".")
        )
        if not keep.any():
            held = _listed(set(columns.cells[column]))
            raise InputError(f"{columns.path} has no row that `where` keeps. {columns.title(column)} holds {held}.")
    return keep


def in_band(columns: Columns, band: str | None) -> tuple[Array, str]:
    """Find the rows of one band.

    Args:
        columns: The table.
        band: The setting. It is needed only if the table holds several, and `r` also finds ZTF's `zr`.

    Returns:
        Shape (rows,), true for at least one row; and the band as the table spells it, or "" if it has no such column.
    """
    named = [index for index, heading in enumerate(columns.headings) if _BAND.fullmatch(heading.key)]
    unnamed = (index for index, heading in enumerate(columns.headings) if not heading.label)
    named += [index for index, heading in enumerate(columns.headings) if heading.key == "f" and columns.is_text(index)]
    named = named or [i for i in unnamed if all(_BAND_LETTER.fullmatch(cell) for cell in columns.cells[i] if cell)]
    named = [index for index in named if not columns.is_empty(index)]
    if not named:
        return np.ones(len(columns), bool), ""
    column = min(
        named, key=lambda index: bool(np.isfinite(columns.numbers_or_nan(index)).any())
    )  # a name before a number
    cells = columns.cells[column]
    spellings = {_band_key(cell): cell for cell in reversed(cells) if not is_missing(cell)}
    if len(spellings) == 1:
        return np.ones(len(columns), bool), next(iter(spellings.values()))
    key = _band_key(band or "")
    aliases = [key, f"z{key}", f"ztf{key}", _ZTF_FILTERS.get(key[-1:], "") * (columns.headings[column].key == "fid")]
    chosen = next((alias for alias in aliases if key and alias in spellings), None)
    if chosen is None:
        bands = sorted(spellings.values())
        raise InputError(
            f'{columns.path} holds the bands {_listed(set(bands))}. Choose one, as in band = "{bands[0]}".'
        )
    keys = {cell: _band_key(cell) for cell in set(cells)}
    return np.array([keys[cell] == chosen for cell in cells]), spellings[chosen]


def unflagged(columns: Columns, where: Mapping[str, object]) -> tuple[Array, list[str]]:
    """Find the rows that no column of quality marks as bad.

    Args:
        columns: The table.
        where: The setting. A column that it names is left to it.

    Returns:
        Shape (rows,), and warnings on marks that were not understood. Their rows are kept.
    """
    keep, warnings, decided = np.ones(len(columns), bool), [], {columns.find(name) for name in where}
    for column, heading in enumerate(columns.headings):
        cells = columns.cells[column]
        is_quality = any(pattern.fullmatch(heading.key) for pattern in (_MARKS_BAD, _MARKS_GOOD, _QUALITY))
        if column in decided:
            continue
        if heading.key in ("validationflag", "valflag"):
            keep &= np.array([cell.upper() not in _AAVSO_DISCREPANT for cell in cells])
        elif is_quality:
            marks = {cell for cell in set(cells) if not is_missing(cell)}
            verdicts = {mark: _is_good(mark, marks, heading.key, columns.decimal) for mark in marks}
            good = np.array([verdicts.get(cell) is not False for cell in cells])
            advice = f"Say which rows to keep, as in where = {{ {heading.label!r} = {min(marks, default='')!r} }}."
            if (
                _QUALITY.fullmatch(heading.key)
                and good.mean() < 0.5
                and np.isfinite(columns.numbers_or_nan(column)).any()
            ):
                raise InputError(
                    f"{columns.path}: {columns.title(column)} is mostly not 0, so 0 may not mean good. {advice}"
                )
            if unknown := {mark for mark, verdict in verdicts.items() if verdict is None}:
                warnings.append(
                    f"{columns.path}: rows with {columns.title(column)} {_listed(unknown)} are kept. {advice}"
                )
            keep &= good
    return keep, warnings


def mixed_sources(columns: Columns) -> list[str]:
    """A warning if the rows come from several telescopes or observers, whose fluxes need not share a scale."""
    for heading, cells in zip(columns.headings, columns.cells, strict=True):
        if _SOURCE.fullmatch(heading.key) and 1 < len(sources := set(cells) - {""}) < len(columns) / 2:
            return [
                f"{columns.path}: `{heading.label}` holds {_listed(sources)}, which get one F_s and F_b. To fit them "
                f"apart, give each an [observations] table with where = {{ {heading.label!r} = {min(sources)!r} }}."
            ]
    return []


def _is_good(mark: str, marks: set[str], key: str, decimal: str) -> bool | None:
    """What one mark in a column of quality says; None if it is not understood."""
    word = mark.lower().rstrip(".")
    if word == "b" and {other.lower() for other in marks} <= {"g", "b"}:  # ASAS-SN's; among A to D it is a grade
        return False
    if word in _TRUTH:
        return bool(_TRUTH[word]) != bool(_MARKS_BAD.fullmatch(key))
    if (value := number(mark, decimal)) is not None:
        return bool(value) == bool(_MARKS_GOOD.fullmatch(key))
    return _VERDICTS.get(word)


def _band_key(name: str) -> str:
    """Case matters only in a single letter, where r and R are different filters."""
    name = re.sub(r"\.0*$|[ _-]", "", unicodedata.normalize("NFKC", name))
    return name.lower() if len(name) > 1 else name


def _listed(names: set[str]) -> str:
    return ", ".join(name[:30] for name in sorted(names)[:12]) + (", ..." if len(names) > 12 else "")
