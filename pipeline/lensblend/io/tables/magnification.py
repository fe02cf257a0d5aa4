"""Reading a table of A(t) that another code wrote."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from lensblend.data.arrays import Array
from lensblend.io.tables.brightness import USUAL_MAGNITUDES
from lensblend.io.tables.columns import Columns
from lensblend.io.tables.formats import read_columns
from lensblend.io.tables.layout import Layout
from lensblend.io.tables.time_column import read_times, time_column
from lensblend.lensing.table import LOOSE, MagnificationTable

LEAST_MAGNIFICATION = 0.9

_HIGHEST_BASELINE = 2.0  # a wide companion can hold A on a plateau, but not this high
_ADVICE = "A model's table gives magnifications: A = (flux − F_b) / F_s, which is 1 far from the lens."


def read_table(
    path: Path,
    near: tuple[float, float],
    *,
    time_offset: float | None = None,
    columns: Sequence[str | int] | None = None,
) -> MagnificationTable:
    """Read a model's magnifications.

    Args:
        path: A table in any format that `read_columns` opens: two columns, or more with names.
        near: The frames' first and last HJD, which complete shortened dates.
        time_offset: The days to add to the dates.
        columns: The date and the magnification, by name or by number from 1. They are taken at their word.

    Returns:
        A at each distinct HJD, in order of time.

    Raises:
        InputError: A row cannot be read, or the values are not magnifications.
    """
    table = read_columns(path)
    time = table.find(columns[0]) if columns else time_column(table, Layout())
    column = table.find(columns[1]) if columns else _magnification_column(table, time)
    values = table.numbers(column)
    dates = read_times(table, Layout(), time, near, time_offset)
    is_possible = values >= LEAST_MAGNIFICATION
    if not is_possible.all():
        wrong = is_possible.argmin()
        raise table.error(wrong, f"{values[wrong]:g} is not a magnification, which is 1 far from the lens, or more.")
    hjd, magnification = _one_value_for_each_date(table, dates.hjd, values)
    span = f"{magnification.min():.4g} to {magnification.max():.4g}"
    is_stated = columns or table.headings[column].role == "magnification"
    if not is_stated and (kind := _other_quantity(hjd, magnification)):
        setting = table.setting(time, column)
        raise table.error(
            0, f"these values, {span}, look like {kind}. {_ADVICE} If that is what they are, say so with {setting}."
        )
    description = (
        f"{path} was read as {table.form}: {dates.description}; magnifications from {table.title(column)}, "
        f"{span}; all {len(table)} rows kept, at {hjd.size} dates."
    )
    return MagnificationTable(hjd, magnification, [*table.warnings, *dates.warnings], description=description)


def _one_value_for_each_date(table: Columns, hjd: Array, values: Array) -> tuple[Array, Array]:
    """The distinct dates in order, and the mean of the `values` at each, which must agree. Both come as (rows,)."""
    distinct, date_of_row, counts = np.unique(hjd, return_inverse=True, return_counts=True)
    means = np.bincount(date_of_row, values) / counts
    disagrees = np.abs(values / means[date_of_row] - 1) > LOOSE
    if disagrees.any():
        cause = "another line has this date and a different magnification. Give one model and band, to more decimals."
        raise table.error(np.flatnonzero(disagrees)[-1], cause)
    if distinct.size < 2:
        raise table.error(0, "this is the table's only date. It must span the frames' dates.")
    return distinct, means


def _magnification_column(table: Columns, time: int) -> int:
    """The one column that is named as a magnification, or else the only one besides the dates in column `time`."""
    others = [column for column in table.numeric_columns() if column != time and not table.is_empty(column)]
    candidates = [column for column in others if table.headings[column].role == "magnification"] or others
    if len(candidates) != 1:
        raise table.error(
            0,
            f"there are {len(others) + 1} columns of numbers. Name two of them `hjd` and `magnification` in a line "
            f"above, or choose them, as in {table.setting(time, *candidates[:1])}.",
        )
    (column,) = candidates
    heading = table.headings[column]
    # Some codes shorten magnification to `mag`, so that name alone is left to the numbers.
    comes_near_one = np.any(np.abs(table.numbers_or_nan(column) - 1) < 0.5)
    is_shortened = heading.key == "mag" and not heading.unit and comes_near_one
    if heading.kind and not is_shortened:
        raise table.error(0, f"the header says that {table.title(column)} holds {heading.kind}. {_ADVICE}")
    return column


def _other_quantity(dates: Array, values: Array) -> str | None:
    """Whether a curve has the shape of "magnitudes" or "fluxes", and not a peak that rises from wings near 1.

    Args:
        dates: In days and in order, shape (n,).
        values: Shape (n,).
    """
    low, high = values.min(), values.max()
    ends = values[[0, -1]]
    has_peak = high - ends.max() > ends.min() - low
    if USUAL_MAGNITUDES[0] < low and high < USUAL_MAGNITUDES[1] and not has_peak:
        return "magnitudes"
    raised = dates[values > (1 + LOOSE) * low]
    days_at_baseline = np.ptp(dates) - np.ptp(raised) if raised.size else 0.0
    return "fluxes" if low > _HIGHEST_BASELINE and days_at_baseline > 0.1 * np.ptp(dates) else None
