"""Which columns of a table hold the star's brightness and its error."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from lensblend.errors import InputError
from lensblend.io.tables.columns import Columns
from lensblend.io.tables.headings import Heading, Values

_GAIA_ALERT = "averagemag"  # the one table that is published with no errors


@dataclass(frozen=True)
class MeasuredColumns:
    """Two columns, counted from 0.

    Attributes:
        value: The magnitudes or fluxes.
        error: Their 1σ errors. None for a Gaia alert, which has none.
        kind: Which they are, if the headings or the settings say.
    """

    value: int
    error: int | None
    kind: Values | None


def choose_measurement(columns: Columns, time: int, values: Values | None, band: str | None) -> MeasuredColumns:
    """Choose by the names, or with no telling names by the convention: date, value, error.

    Args:
        columns: The table.
        time: Its column of dates.
        values: The setting that chooses between magnitudes and fluxes. With none, fluxes come first, because their
            errors stay Gaussian when the source is faint.
        band: The setting that chooses between columns such as `Imag` and `Vmag`.

    Returns:
        The one reading that fits.

    Raises:
        InputError: None fits, or two do. The message shows the setting that decides.
    """
    stars, errors = _stars_and_errors(columns)
    pairs = _pairs(stars, errors)
    if values and stars and all(heading.kind != values for heading in stars.values()):
        cause = f"the settings say {values}, but the header names none. Mend `values`, or choose with `columns`."
        raise columns.error(0, cause)
    if pairs := [pair for pair in pairs if values in (None, pair.kind)]:
        return _best(columns, time, pairs, stars, band)
    gaia = [index for index, heading in stars.items() if heading.key == _GAIA_ALERT]
    if gaia and not errors:
        return MeasuredColumns(gaia[0], None, "magnitudes")
    return _by_convention(columns, time, stars, values)


def _stars_and_errors(columns: Columns) -> tuple[dict[int, Heading], dict[int, Heading]]:
    """The columns, not empty, that are named as the star's light, and those named as errors."""
    numeric = [(i, heading) for i, heading in enumerate(columns.headings) if not columns.is_text(i)]
    stars, errors = (
        {i: heading for i, heading in numeric if heading.role == role and not columns.is_empty(i)}
        for role in ("value", "error")
    )
    # `dflux` is the error of a flux beside it. With none, or with an error of its own, it is a difference flux.
    for index, heading in list(errors.items()):
        if heading.words[0] == "d" and "d" not in heading.tags and heading.kind:
            has_error = any("d" in other.tags and other.kind in (None, heading.kind) for other in errors.values())
            is_alone = all(star.kind != heading.kind for star in stars.values())
            if has_error or (is_alone and len(errors) > 1):
                stars[index] = replace(errors.pop(index), tags=heading.tags | {"d"})
    return stars, errors


def _pairs(stars: dict[int, Heading], errors: dict[int, Heading]) -> list[MeasuredColumns]:
    """Each error with the values to which it may belong: by its name, or else by standing just after them."""
    pairs = [
        MeasuredColumns(index, place, star.kind)
        for place, error in errors.items()
        for index, star in stars.items()
        if (error.kind or error.tags) and error.kind in (None, star.kind) and error.tags == star.tags
    ]
    loose = [place for place, error in errors.items() if error.is_familiar and all(p.error != place for p in pairs)]
    for place in sorted(loose, key=lambda place: place - 1 not in stars):
        error = errors[place]
        free = [
            index
            for index, star in stars.items()
            if error.kind in (None, star.kind)
            and (not error.bands or not star.bands or error.bands == star.bands)
            and all(pair.value != index for pair in pairs)
        ]
        owners = [index for index in (place - 1, place - 2) if index in free] if place - 1 in free else free
        pairs += [MeasuredColumns(index, place, stars[index].kind) for index in owners]
    return pairs


def _best(
    columns: Columns, time: int, pairs: list[MeasuredColumns], stars: dict[int, Heading], band: str | None
) -> MeasuredColumns:
    def prefer(test: Callable[[Heading], object]) -> list[MeasuredColumns]:
        return [pair for pair in pairs if test(stars[pair.value])] or pairs

    pairs = prefer(lambda star: star.is_familiar)
    pairs = prefer(lambda star: (band or "").lower() in star.bands)
    has_one_band = len({tuple(stars[pair.value].bands) for pair in pairs if stars[pair.value].bands}) < 2
    if has_one_band and len({pair.error for pair in pairs}) == len(pairs):
        pairs = prefer(lambda star: star.kind == "fluxes")
    if len({pair.kind for pair in pairs}) == 1:
        pairs = prefer(lambda star: not star.tags)
        pairs = prefer(lambda star: star.tags & {"delta", "d", "diff", "difference"})
    if len(pairs) > 1:
        choices = " or ".join(columns.setting(time, pair.value, pair.error or 0) for pair in pairs[:4])
        raise InputError(f"{columns.path} can be read in more than one way. Choose one: {choices}.")
    return pairs[0]


def _by_convention(columns: Columns, time: int, stars: dict[int, Heading], values: Values | None) -> MeasuredColumns:
    order, headings = columns.numeric_columns(), columns.headings
    if len(order) >= 3 and order[0] == time:
        value, error = order[1:3]
        if len(order) == 3 and headings[value].role == "error" and not headings[value].kind:
            value, error = error, value
        is_value = headings[value].role in ("value", "unknown") and set(stars) <= {value}
        is_unnamed = headings[error].role == "unknown" and (len(order) == 3 or not headings[error].label)
        kinds = {headings[value].kind, headings[error].kind} - {None}
        is_error = is_unnamed or headings[error].role == "error"
        if is_value and is_error and len(kinds) < 2 and not _is_another_date(columns, time, value):
            return MeasuredColumns(value, error, values or next(iter(kinds), None))
    raise columns.error(
        0,
        "the date, the value and its error must come first, or be named above, as in `hjd mag mag_err`. Otherwise "
        "give their names or numbers, as in columns = [1, 4, 5].",
    )


def _is_another_date(columns: Columns, time: int, column: int) -> bool:
    dates, others = columns.numbers_or_nan(time), columns.numbers_or_nan(column)
    known = np.isfinite(dates + others)
    return known.sum() > 2 and np.ptp(dates[known]) > 0.2 and np.ptp((dates - others)[known]) < 0.02
