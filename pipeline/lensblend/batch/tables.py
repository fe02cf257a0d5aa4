"""A season's table of verdicts, and its index page."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from astropy.table import MaskedColumn, Table
from jinja2 import Environment, PackageLoader

from lensblend.api.event import read_results
from lensblend.batch.rows import COLUMNS, Column, Row, failed_row, rows_of
from lensblend.engine.storage import atomic, write_text
from lensblend.io.tables.text_column import text_type
from lensblend.products.quantities import CHIEF, GALACTIC_MASS, PARAMETERS, Entry
from lensblend.report.numbers import with_error
from lensblend.report.values import entry_text

TABLE = "verdicts.ecsv"
INDEX = "index.html"

_CHOSEN_BY_USERS = ("event", "model", "band")  # columns whose text may be anything
_QUANTITIES = {quantity.key: quantity for quantity in (*CHIEF, GALACTIC_MASS, PARAMETERS["t_E"])}


@dataclass(frozen=True)
class EventOutcome:
    """How one event's run ended."""

    name: str  # also that of its folder
    failure: str = ""
    bad_input: bool = False


def write_tables(root: Path, outcomes: Sequence[EventOutcome]) -> None:
    """Write the table and the index of these events, whose output folders lie in `root`."""
    rows: list[Row] = []
    for outcome in outcomes:
        if outcome.failure:
            rows.append(failed_row(outcome.name, outcome.failure))
        else:
            rows += rows_of(outcome.name, read_results(root / outcome.name))
    table = Table([_table_column(column, rows) for column in COLUMNS])
    with atomic(root / TABLE) as path, path.open("w", encoding="utf-8") as file:
        table.write(file, format="ascii.ecsv")

    reported = {outcome.name for outcome in outcomes if (root / outcome.name / "report.html").exists()}
    page = Environment(loader=PackageLoader(__package__, "."), autoescape=True).get_template("index.html.jinja")
    text = page.render(
        rows=rows, outcomes=outcomes, reported=reported, table=TABLE, with_error=with_error, shown=_cell_text
    )
    write_text(root / INDEX, text)


def _cell_text(row: Row, key: str) -> str:
    """A quantity with its errors, or else its limits, for the index page."""
    value = row[key]
    if row.get(f"{key}_16") is not None:
        below = value - row[f"{key}_16"]
        above = row[f"{key}_84"] - value
        entry = Entry(value, (above + below) / 2, above=above, below=below)
    else:
        entry = Entry(value, row.get(f"{key}_err"), low=row.get(f"{key}_low"), high=row.get(f"{key}_high"))
    return entry_text(entry, _QUANTITIES[key]) if entry else ""


def _table_column(column: Column, rows: Sequence[Row]) -> MaskedColumn:
    """That column of the rows, masked where they have no value."""
    values = [row[column.name] for row in rows]
    filled = [column.kind() if value is None else value for value in values]
    dtype = text_type([value for value in values if value]) if column.name in _CHOSEN_BY_USERS else column.kind
    missing = [value is None for value in values]
    return MaskedColumn(np.array(filled, dtype), name=column.name, unit=column.unit, mask=missing)
