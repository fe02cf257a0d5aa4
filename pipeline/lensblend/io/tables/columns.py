"""A table's cells and headings, in the same shape whichever format they came from."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress
from pathlib import Path

import numpy as np

from lensblend.data.arrays import Array
from lensblend.errors import InputError
from lensblend.io import limits
from lensblend.io.tables.cells import is_missing, is_number_or_date, read_cells
from lensblend.io.tables.headings import Heading, read_heading

_SAMPLE_ROWS = 200  # from which the nature of a column is judged


@dataclass(frozen=True)
class Columns:
    """A table with at least one row. Columns are counted from 0 here, and from 1 in messages.

    Attributes:
        path: The file.
        form: Its format in words, such as "an IPAC table".
        headings: One for each column.
        cells: The text of each column, with an entry for each row.
        places: Each row's line in the file; or its number, if `counted_in` is "row".
        counted_in: "line" or "row".
        decimal: The decimal mark.
        keywords: What the format's own header states, by lower-case keyword.
        remarks: The free text above the rows, in lower case. It can make us ask for a setting, but never sets one.
        warnings: Sentences on what could not be understood.
    """

    path: Path
    form: str
    headings: Sequence[Heading]
    cells: Sequence[Sequence[str]]
    places: Sequence[int]
    counted_in: str = "line"
    decimal: str = "."
    keywords: Mapping[str, str] = field(default_factory=dict)
    remarks: str = ""
    warnings: Sequence[str] = ()

    def __len__(self) -> int:
        return len(self.places)

    def numbers_or_nan(self, column: int) -> Array:
        """A column's numbers, shape (rows,), with NaN for whatever is not one."""
        return read_cells(self.cells[column], self.decimal)

    def numbers(self, column: int) -> Array:
        """A column's numbers, shape (rows,), with NaN where one is marked as missing. Any other text is refused."""
        values = self.numbers_or_nan(column)
        for row in np.flatnonzero(np.isnan(values)).tolist():
            cell = self.cells[column][row]
            if not is_missing(cell):
                raise self.error(row, f"{cell[:40]!r} is not a plain number. Mend the {self.counted_in}, or remove it.")
        return values

    def sample(self, column: int) -> Sequence[str]:
        """At most 200 of a column's cells, evenly spread."""
        return self.cells[column][:: len(self) // _SAMPLE_ROWS + 1]

    def is_empty(self, column: int) -> bool:
        """Whether every cell of a column is blank, or marked as missing."""
        return all(map(is_missing, self.cells[column]))

    def is_text(self, column: int) -> bool:
        """Whether most of a column is words, and not numbers, dates or blanks."""
        sample = self.sample(column)
        words = [cell for cell in sample if not is_missing(cell) and not is_number_or_date(cell, self.decimal)]
        return len(words) > len(sample) / 2

    def numeric_columns(self) -> list[int]:
        """The columns that count where only position tells their meaning: not text, nor a blank margin."""
        filled = [column for column, cells in enumerate(self.cells) if any(cells)] or [0]
        return [column for column in range(filled[0], filled[-1] + 1) if not self.is_text(column)]

    def has(self, names: str) -> bool:
        """Whether a column has one of `names`, such as "hjd|jd". Case, spaces and underscores do not matter."""
        return bool(self._with_names(names))

    def first_of(self, names: str) -> int:
        """The column with the earliest of `names`, of which the table `has` at least one."""
        return self._with_names(names)[0]

    def _with_names(self, names: str) -> list[int]:
        keys = [heading.key for heading in self.headings]
        wanted = [read_heading(name).key for name in names.split("|") if name]
        return [keys.index(key) for key in wanted if key in keys]

    def find(self, wanted: str | int) -> int:
        """The column that a setting names, by its name or by its number from 1. An InputError lists the choices."""
        columns = range(len(self.cells))
        if isinstance(wanted, int) or (wanted.isascii() and wanted.isdigit()):
            found = [column for column in columns if str(column + 1) == str(wanted)]
        else:
            key = read_heading(wanted).key
            exact = [column for column in columns if self.headings[column].label == wanted]
            found = exact or [column for column in columns if key and self.headings[column].key == key]
        if len(found) != 1:
            known = ", ".join(map(self.title, columns[:40]))
            raise InputError(f"{self.path} has no one column {wanted!r}. Give a number from 1, or a name: {known}.")
        return found[0]

    def title(self, column: int) -> str:
        """How messages name a column."""
        label = self.headings[column].label
        return f"`{label}`" if label else f"column {column + 1}"

    def setting(self, *columns: int) -> str:
        """The line of the settings that would choose these columns."""
        names = []
        for column in columns:
            label = self.headings[column].label
            can_be_quoted = label and "\\" not in label
            names.append(f'"{label}"' if can_be_quoted else str(column + 1))
        return f"columns = [{', '.join(names)}]"

    def where(self, keep: Array) -> Columns:
        """The rows for which `keep`, shape (rows,), is true."""
        wanted = keep.tolist()
        cells = [list(compress(column, wanted)) for column in self.cells]
        return replace(self, cells=cells, places=list(compress(self.places, wanted)))

    def error(self, row: int | np.integer, cause: str) -> InputError:
        """An error that names the file and the row's place in it."""
        return InputError(f"{self.path}, {self.counted_in} {self.places[int(row)]}: {cause}")


def check_size(path: Path, *, rows: int = 0, columns: int = 0, cells: int = 0) -> None:
    """Raise an InputError if the table in `path` has more rows, columns or cells than the limits allow."""
    for count, limit, things in (
        (rows, limits.MAX_ROWS, "rows"),
        (columns, limits.MAX_COLUMNS, "columns"),
        (max(cells, rows * columns), limits.MAX_CELLS, "cells"),
    ):
        if count > limit:
            raise InputError(f"{path} passes the limit of {limit:,} {things} for a table. Keep one event's rows.")
