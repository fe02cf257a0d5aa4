"""A user's catalogue of the field's stars: from the Gaia archive, VizieR or OGLE, or any table with named columns."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from lensblend.data.arrays import Array
from lensblend.errors import InputError
from lensblend.io.angles import read_angle
from lensblend.io.tables.cells import is_missing
from lensblend.io.tables.columns import Columns
from lensblend.io.tables.formats import read_columns
from lensblend.physical.magnitudes import from_gaia
from lensblend.physical.sky import StarCatalogue

# Matched against whole names, in lower case and without punctuation.
_USUAL_NAMES = {
    "ra": r"ra(icrs|j2000|deg)?",
    "dec": r"dec?(icrs|j2000|deg)?",
    "I": r"ic?(mag)?|magi",
    "V": r"v(mag)?|magv",
    "G": r"photgmeanmag|gmag",
    "BP": r"photbpmeanmag|bpmag",
    "RP": r"photrpmeanmag|rpmag",
    "BP-RP": r"bprp",
}
_SLOAN_NAMES = ("i", "imag", "gmag", "magi")  # in VizieR only the case tells these from Cousins' Imag and Gaia's Gmag
_FAINTEST = 40.0  # a larger magnitude, such as 99.999, marks one that is missing
_FEWEST_STARS = 5


def read_catalogue(path: Path, *, columns: Mapping[str, int | str] | None = None, hours: bool = False) -> StarCatalogue:
    """Read the stars' places and magnitudes. Gaia's G and BP−RP give V and I, where the table has none of its own.

    Args:
        path: A table in any format that `read_columns` takes.
        columns: The column of "ra", "dec" or a band, by its name or its number from 1, where its name is unusual.
        hours: Whether a decimal ra is in hours, not degrees. A sexagesimal one always is.

    Raises:
        InputError: If the file lacks a position or any magnitude.
    """
    table = read_columns(path, _names_a_position)
    chosen = {quantity: column for quantity in _USUAL_NAMES if (column := _usual_column(table, quantity)) is not None}
    chosen |= {quantity: _given_column(table, quantity, column) for quantity, column in (columns or {}).items()}
    if "ra" not in chosen or "dec" not in chosen or set(chosen) <= {"ra", "dec", "BP-RP"}:
        raise InputError(
            f"{path} needs columns of ra, dec and a magnitude, and {_describe_names(table)}. Say which they are under "
            "[catalogue], as in columns = { ra = 2, dec = 3, V = 6, I = 8 }."
        )
    ra = _degrees(table, chosen.pop("ra"), is_ra=True, decimal_hours=hours)
    dec = _degrees(table, chosen.pop("dec"), is_ra=False)
    if (np.abs(ra) > 360).any() or (np.abs(dec) > 90).any():
        raise InputError(f"{path} has an ra beyond 360° or a dec beyond 90°. Check `columns` and `ra_unit`.")
    placed = np.isfinite(ra + dec)
    if placed.sum() < _FEWEST_STARS:
        raise InputError(f"{path} gives the places of {placed.sum()} stars, and a match needs {_FEWEST_STARS}.")

    mags = {band: _magnitudes(table, column)[placed] for band, column in chosen.items()}
    colour = mags.pop("BP-RP", None)
    if colour is None and "BP" in mags and "RP" in mags:
        colour = mags["BP"] - mags["RP"]
    if colour is not None and "G" in mags and "V" not in mags and "I" not in mags:
        return StarCatalogue(ra[placed] % 360, dec[placed], mags | from_gaia(mags["G"], colour), from_gaia=True)
    return StarCatalogue(ra[placed] % 360, dec[placed], mags)


def _names_a_position(names: Sequence[str]) -> bool:
    """Whether a line's words could be a catalogue's names: one begins as a right ascension's, or is a magnitude's."""
    return any(re.search(r"^_?ra|^alpha|.mag$", name, re.IGNORECASE) for name in names)


def _usual_column(table: Columns, quantity: str) -> int | None:
    """The first column with one of the usual names of `quantity`, which is "ra", "dec", a band or a colour."""
    for column, heading in enumerate(table.headings):
        name = re.sub(r"[\W_]", "", heading.label)
        if re.fullmatch(_USUAL_NAMES[quantity], name.lower()) and name not in _SLOAN_NAMES:
            return column
    return None


def _given_column(table: Columns, quantity: str, column: int | str) -> int:
    """The column that the settings give for `quantity`, by its exact name or its number from 1."""
    labels = [heading.label for heading in table.headings]
    if isinstance(column, int) and column <= len(labels):
        return column - 1
    if column in labels:
        return labels.index(str(column))
    raise InputError(
        f"{table.path} has no column {column!r} for {quantity}: {_describe_names(table)}. Correct `columns`."
    )


def _describe_names(table: Columns) -> str:
    labels = [heading.label for heading in table.headings if heading.label]
    if not labels:
        return f"its {len(table.headings)} columns have no names"
    return f"its columns are {', '.join(labels[:20])}{', …' if len(labels) > 20 else ''}"


def _degrees(table: Columns, column: int, *, is_ra: bool, decimal_hours: bool = False) -> Array:
    """A column of decimal or sexagesimal angles in degrees, shape (rows,). A blank is NaN."""
    if not table.is_text(column):
        return table.numbers(column) * (15 if decimal_hours else 1)
    degrees = np.full(len(table), np.nan)
    for row, cell in enumerate(table.cells[column]):
        try:
            degrees[row] = np.nan if is_missing(cell) else read_angle(cell[:40], is_ra=is_ra)
        except ValueError as error:
            raise table.error(row, f"{error}.") from None
    return degrees


def _magnitudes(table: Columns, column: int) -> Array:
    """A column of magnitudes, shape (rows,), with NaN for a blank or for a mark such as 99.999."""
    values = table.numbers(column)
    return np.where(np.abs(values) < _FAINTEST, values, np.nan)
