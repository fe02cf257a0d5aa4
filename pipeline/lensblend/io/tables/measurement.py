"""Which columns of a table hold the star's brightness and its error."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from lensblend.errors import InputError
from lensblend.io.tables.columns import Columns
from lensblend.io.tables.headings import Heading, Values
from lensblend.io.tables.layout import Layout, Measurement

_DIFFERENCE_TAGS = frozenset({"delta", "d", "diff", "difference"})


@dataclass(frozen=True)
class MeasuredColumns:
    """Two columns, counted from 0.

    Attributes:
        value: The magnitudes or fluxes.
        error: Their 1σ errors.
        kind: Which they are, if the layout, the headings or the settings say.
        known: What the table's layout says of them, if anything.
    """

    value: int
    error: int
    kind: Values | None
    known: Measurement | None = None


def given_measurement(
    table: Columns, layout: Layout, columns: Sequence[str | int], values: Values | None
) -> MeasuredColumns:
    """The value and error that the setting `columns` names after the date, with what `layout` knows of that value."""
    value, error = table.find(columns[1]), table.find(columns[2])
    for known in layout.measurements:
        if known.is_in(table) and table.first_of(known.value) == value and not known.estimate_errors:
            return MeasuredColumns(value, error, known.kind, known)
    return MeasuredColumns(value, error, values or table.headings[value].kind)


def choose_measurement(
    table: Columns, layout: Layout, time: int, values: Values | None, band: str | None
) -> MeasuredColumns:
    """Choose by the layout; or else by the names; or with no telling names by the convention: date, value, error.

    Args:
        table: The table.
        layout: Its layout, which may state nothing.
        time: Its column of dates.
        values: The setting that chooses between magnitudes and fluxes. With none, fluxes come first, because their
            errors stay Gaussian when the source is faint.
        band: The setting that chooses between columns such as `Imag` and `Vmag`.

    Returns:
        The one reading that fits.

    Raises:
        InputError: None fits, or two do. The message shows the setting that decides.
    """
    for known in layout.measurements:
        if values in (None, known.kind) and known.is_in(table) and not table.is_empty(table.first_of(known.value)):
            return MeasuredColumns(table.first_of(known.value), table.first_of(known.error), known.kind, known)

    lights, errors = _lights_and_errors(table)
    if values and lights and all(heading.kind != values for heading in lights.values()):
        cause = f"the settings say {values}, but the header names none. Mend `values`, or choose with `columns`."
        raise table.error(0, cause)
    pairs = [pair for pair in _pairs(lights, errors) if values in (None, pair.kind)]
    if not pairs:
        return _by_convention(table, time, lights, values)
    best = _preferred(pairs, lights, band)
    if len(best) > 1:
        choices = " or ".join(table.setting(time, pair.value, pair.error) for pair in best[:4])
        raise InputError(f"{table.path} can be read in more than one way. Choose one: {choices}.")
    return best[0]


def _lights_and_errors(table: Columns) -> tuple[dict[int, Heading], dict[int, Heading]]:
    """The headings, by column, of the numbers that are named as the star's light, and of those named as errors."""
    filled = {column: table.headings[column] for column in table.numeric_columns() if not table.is_empty(column)}
    lights = {column: heading for column, heading in filled.items() if heading.role == "value"}
    errors = {column: heading for column, heading in filled.items() if heading.role == "error"}
    # `dflux` is the error of a flux beside it. With none, or with an error of its own, it is a difference flux.
    for column, heading in list(errors.items()):
        if heading.words[0] == "d" and "d" not in heading.tags and heading.kind:
            has_error = any("d" in other.tags and other.kind in (None, heading.kind) for other in errors.values())
            is_alone = all(light.kind != heading.kind for light in lights.values())
            if has_error or (is_alone and len(errors) > 1):
                lights[column] = replace(errors.pop(column), tags=heading.tags | {"d"})
    return lights, errors


def _pairs(lights: dict[int, Heading], errors: dict[int, Heading]) -> list[MeasuredColumns]:
    """Each error with the values to which it may belong: by its name, or else by standing just after them."""
    pairs = [
        MeasuredColumns(value, column, light.kind)
        for column, error in errors.items()
        for value, light in lights.items()
        if (error.kind or error.tags) and error.kind in (None, light.kind) and error.tags == light.tags
    ]
    paired = {pair.error for pair in pairs}
    unpaired = [column for column, error in errors.items() if error.is_familiar and column not in paired]
    for column in sorted(unpaired, key=lambda column: column - 1 not in lights):  # those just after a value first
        taken = {pair.value for pair in pairs}
        owners = [value for value in lights if value not in taken and _could_own(lights[value], errors[column])]
        if column - 1 in owners:
            owners = [value for value in (column - 1, column - 2) if value in owners]
        pairs += [MeasuredColumns(value, column, lights[value].kind) for value in owners]
    return pairs


def _could_own(light: Heading, error: Heading) -> bool:
    """Whether nothing in the two names says that the error is of another kind or band than the value."""
    bands_agree = not error.bands or not light.bands or error.bands == light.bands
    return bands_agree and error.kind in (None, light.kind)


def _preferred(pairs: list[MeasuredColumns], lights: dict[int, Heading], band: str | None) -> list[MeasuredColumns]:
    """Narrow the pairs in turn to those of familiar names, of `band`, of fluxes, of plain names and of differences."""

    def prefer(test: Callable[[Heading], bool]) -> list[MeasuredColumns]:
        return [pair for pair in pairs if test(lights[pair.value])] or pairs

    pairs = prefer(lambda light: light.is_familiar)
    pairs = prefer(lambda light: (band or "").lower() in light.bands)
    bands = {frozenset(lights[pair.value].bands) for pair in pairs if lights[pair.value].bands}
    each_has_its_error = len({pair.error for pair in pairs}) == len(pairs)
    if len(bands) < 2 and each_has_its_error:
        pairs = prefer(lambda light: light.kind == "fluxes")
    if len({pair.kind for pair in pairs}) == 1:
        pairs = prefer(lambda light: not light.tags)
        pairs = prefer(lambda light: bool(light.tags & _DIFFERENCE_TAGS))
    return pairs


def _by_convention(table: Columns, time: int, lights: dict[int, Heading], values: Values | None) -> MeasuredColumns:
    """The two columns after the dates, unless their names, or other columns named as `lights`, speak against it."""
    order = table.numeric_columns()
    if len(order) >= 3 and order[0] == time:
        value, error = order[1:3]
        if len(order) == 3 and table.headings[value].role == "error" and not table.headings[value].kind:
            value, error = error, value
        value_heading, error_heading = table.headings[value], table.headings[error]
        may_be_value = value_heading.role in ("value", "unknown") and set(lights) <= {value}
        is_unnamed = error_heading.role == "unknown" and (len(order) == 3 or not error_heading.label)
        may_be_error = is_unnamed or error_heading.role == "error"
        kinds = {value_heading.kind, error_heading.kind} - {None}
        if may_be_value and may_be_error and len(kinds) < 2 and not _is_another_date(table, time, value):
            return MeasuredColumns(value, error, values or value_heading.kind or error_heading.kind)
    raise table.error(
        0,
        "the date, the value and its error must come first, or be named above, as in `hjd mag mag_err`. Otherwise "
        "give their names or numbers, as in columns = [1, 4, 5].",
    )


def _is_another_date(table: Columns, time: int, column: int) -> bool:
    """Whether a column keeps step with the dates, to half an hour, as a JD does with an HJD."""
    dates, others = table.numbers_or_nan(time), table.numbers_or_nan(column)
    both = np.isfinite(dates + others)
    return both.sum() > 2 and np.ptp(dates[both]) > 0.2 and np.ptp((dates - others)[both]) < 0.02
