"""Reading a table of A(t) that another code wrote."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from lensblend.data.arrays import Array
from lensblend.io.tables.brightness import USUAL_MAGNITUDES
from lensblend.io.tables.columns import Columns
from lensblend.io.tables.formats import read_columns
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
    time = table.find(columns[0]) if columns else time_column(table)
    column = table.find(columns[1]) if columns else _magnification_column(table, time)
    values, times = table.numbers(column), read_times(table, time, near, time_offset)
    if not (possible := values >= LEAST_MAGNIFICATION).all():
        wrong = possible.argmin()
        raise table.error(wrong, f"{values[wrong]:g} is not a magnification, which is 1 far from the lens, or more.")
    order = np.lexsort((values, times.hjd))
    dates, group, counts = np.unique(times.hjd[order], return_inverse=True, return_counts=True)
    means = np.bincount(group, values[order]) / counts
    if (clash := np.abs(values[order] / means[group] - 1) > LOOSE).any():
        cause = "another line has this date and a different magnification. Give one model and band, to more decimals."
        raise table.error(order[clash].max(), cause)
    if dates.size < 2:
        raise table.error(0, "this is the table's only date. It must span the frames' dates.")
    if not columns and table.headings[column].role != "magnification" and (kind := _other_quantity(dates, means)):
        raise table.error(
            0,
            f"these values, {means.min():.4g} to {means.max():.4g}, look like {kind}. {_ADVICE} If that is what they "
            f"are, say so with {table.setting(time, column)}.",
        )
    description = (
        f"{path} was read as {table.form}: {times.description}; magnifications from {table.title(column)}, "
        f"{means.min():.4g} to {means.max():.4g}; all {len(table)} rows kept, at {dates.size} dates."
    )
    return MagnificationTable(dates, means, [*table.warnings, *times.warnings], description=description)


def _magnification_column(table: Columns, time: int) -> int:
    others = [index for index in table.numeric_columns() if index != time and not table.is_empty(index)]
    named = [index for index in others if table.headings[index].role == "magnification"]
    if len(named or others) != 1:
        raise table.error(
            0,
            f"there are {len(others) + 1} columns of numbers. Name two of them `hjd` and `magnification` in a line "
            f"above, or choose them, as in {table.setting(time, *(named or others)[:1])}.",
        )
    (column,) = named or others
    heading = table.headings[column]
    # Some codes shorten magnification to `mag`, so that name alone is left to the numbers.
    if heading.kind and not (
        heading.key == "mag" and not heading.unit and np.any(np.abs(table.numbers_or_nan(column) - 1) < 0.5)
    ):
        raise table.error(0, f"the header says that {table.title(column)} holds {heading.kind}. {_ADVICE}")
    return column


def _other_quantity(dates: Array, values: Array) -> str | None:
    """What a curve is, if its shape is not that of a magnification: a rise to a peak, from wings that tend to 1."""
    low, high, ends = values.min(), values.max(), values[[0, -1]]
    has_peak = high - ends.max() > ends.min() - low
    if USUAL_MAGNITUDES[0] < low and high < USUAL_MAGNITUDES[1] and not has_peak:
        return "magnitudes"
    raised = dates[values > (1 + LOOSE) * low]
    flat = (raised[0] - dates[0]) + (dates[-1] - raised[-1]) if raised.size else 0.0
    return "fluxes" if low > _HIGHEST_BASELINE and flat > 0.1 * np.ptp(dates) else None
