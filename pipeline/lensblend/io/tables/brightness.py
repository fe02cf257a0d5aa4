"""What the numbers in a table of photometry are: magnitudes, fluxes of either sign, or marks of failure."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace

import numpy as np

from lensblend.data.arrays import Array
from lensblend.io.tables.columns import Columns
from lensblend.io.tables.headings import Values
from lensblend.io.tables.measurement import MeasuredColumns

ZERO_POINT = 22.0  # the magnitude of unit flux, as in MulensModel
USUAL_MAGNITUDES = (5.0, 30.0)
NO_MAGNITUDE = 40.0  # surveys write 99.999 and the like for a failed measurement
NO_MAGNITUDE_ERROR = 9.0

_FAILED_FLUXES = (99.99, 99.999, 99.9999, -99.0, -99.9, -99.99, -99.999, -999.0, -9999.0, -99999.0)
_PREFIXED_UNIT = re.compile(r"(?P<prefix>[muμµn]?)(?P<base>mag|jy)", re.IGNORECASE)
_PREFIXES = {"": 1.0, "m": 1e-3, "u": 1e-6, "μ": 1e-6, "µ": 1e-6, "n": 1e-9}
_LEAST_ERROR = 1e-100  # so that a weight does not overflow
_TIGHT = 0.9  # the correlation above which two columns are one measurement
_CLEAR = 5.0  # sigmas


@dataclass(frozen=True)
class Brightness:
    """A table's measurements as fluxes.

    Attributes:
        columns: Where they were found.
        kind: What the table held.
        flux: Shape (rows,), with the table's own sign: in its own unit, or with magnitude 22 as unit flux.
        error: The 1σ error of `flux`, shape (rows,).
        good: False where a row holds no measurement, shape (rows,).
        sign: −1 if magnitudes beside the fluxes show that these fall as the star brightens, 1 if they show that
            they rise, and None if there are none to tell.
    """

    columns: MeasuredColumns
    kind: Values
    flux: Array
    error: Array
    good: Array
    sign: int | None = None


@dataclass(frozen=True)
class _MagnitudesBeside:
    """A column of magnitudes that measure the same light as a column of fluxes, as in pySIS."""

    column: int
    sign: int  # −1 if the fluxes fall as the star brightens
    failed: Array  # (rows,): the magnitude marks a failure, and not merely a flux too faint to have one


def read_brightness(table: Columns, chosen: MeasuredColumns, *, is_given: bool) -> Brightness:
    """Turn a table's values into fluxes.

    Args:
        table: The table.
        chosen: Its columns of values and errors. If their kind is not known, the numbers must show it.
        is_given: Whether the settings named those columns.
    """
    value, error = _in_one_unit(table, chosen)
    is_named = is_given or bool(table.headings[chosen.value].label)
    if chosen.known or (chosen.kind == "magnitudes" and is_named):
        beside = None
    else:
        beside = _magnitudes_beside(table, chosen.value, value, error)
    if beside and chosen.kind == "magnitudes":  # the setting asks for them, and pySIS has them after its fluxes
        return read_brightness(table, MeasuredColumns(beside.column, beside.column + 1, "magnitudes"), is_given=True)
    kind = chosen.kind or ("fluxes" if beside else _judge_kind(table, value, error))

    factor = chosen.known.factor(table) if chosen.known and chosen.known.factor else np.ones(len(table))
    if chosen.known and kind == "fluxes":
        # ATLAS's whole microjanskys may well be −99. A survey's mark of failure stands in the error's place too.
        good = (
            np.isfinite(value) & (error > _LEAST_ERROR) & ~(np.isin(value, _FAILED_FLUXES) & (error == np.abs(value)))
        )
    elif chosen.known and chosen.known.factor:
        # The magnitude of a difference has its sign in the factor, and rightly a huge error where it is near zero.
        value = np.abs(value)
        good = _is_measured(value, error, None) & (value < NO_MAGNITUDE)
    else:
        good = _is_measured(value, error, kind)
    good &= np.isfinite(factor)
    if kind == "magnitudes":
        value = 10 ** (0.4 * (ZERO_POINT - np.where(good, value, np.nan)))
        error = 0.4 * np.log(10) * value * error
    found = Brightness(chosen, kind, factor * value, np.abs(factor) * error, good)
    return replace(found, good=good & ~beside.failed, sign=beside.sign) if beside else found


def only_dips(flux: Array, error: Array) -> bool:
    """Whether fluxes in order of time, shape (n,), fall clearly and come back, as a lensed star's never do."""
    if flux.size < 9:
        return False
    smooth = np.median(np.lib.stride_tricks.sliding_window_view(flux, 3), axis=1)
    depth_below_ends = min(smooth[0], smooth[-1]) - smooth.min()
    fall = np.median(smooth) - smooth.min()
    rise = smooth.max() - np.median(smooth)
    return bool(depth_below_ends > 2 * _CLEAR * np.median(error) and fall > 2 * rise)


def _in_one_unit(table: Columns, chosen: MeasuredColumns) -> tuple[Array, Array]:
    """The values and their errors, each of shape (rows,): both in magnitudes, or both in the unit of the fluxes."""
    value = table.numbers(chosen.value)
    error = table.numbers(chosen.error)
    if chosen.known and chosen.known.estimate_errors:
        return value, chosen.known.estimate_errors(error)
    value_unit = _PREFIXED_UNIT.fullmatch(table.headings[chosen.value].unit)
    error_unit = _PREFIXED_UNIT.fullmatch(table.headings[chosen.error].unit)
    value_scale = _PREFIXES[value_unit["prefix"].lower()] if value_unit else 1.0
    error_scale = _PREFIXES[error_unit["prefix"].lower()] if error_unit else value_scale
    if any(unit and unit["base"].lower() == "mag" for unit in (value_unit, error_unit)):
        return value_scale * value, error_scale * error
    return value, (error_scale / value_scale * error if value_unit else error)


def _is_measured(value: Array, error: Array, kind: Values | None) -> Array:
    """Tell measurements from marks of failure.

    Args:
        value: Shape (rows,), NaN where blank.
        error: The same.
        kind: None while it is still to be judged, which leaves out what would be a failure of either kind.

    Returns:
        True for each measurement, shape (rows,).
    """
    good = np.isfinite(value) & (error > _LEAST_ERROR) & ~np.isin(value, _FAILED_FLUXES)
    if kind is None:
        return good & (value != 0) & ~((np.abs(value) >= 99) & (np.abs(value) <= 100))
    if kind == "magnitudes":
        good &= (np.abs(value) < NO_MAGNITUDE) & (error < NO_MAGNITUDE_ERROR)
        others = value[good & (value != 0)]
        if others.size and others.min() > 1:  # among relative magnitudes, 0 is a measurement
            good &= value != 0
        if others.size and np.median(others) > USUAL_MAGNITUDES[0]:
            good &= value > 0
    return good


def _look_like_magnitudes(value: Array, error: Array) -> bool:
    """Whether there are measurements, nearly all from 5 to 30 and most with errors below 1. Shapes are (rows,)."""
    good = _is_measured(value, error, None)
    usual = (value[good] > USUAL_MAGNITUDES[0]) & (value[good] < USUAL_MAGNITUDES[1])
    return bool(good.any() and usual.mean() > 0.98 and np.mean(error[good] < 1) > 0.5)


def _judge_kind(table: Columns, value: Array, error: Array) -> Values:
    """Tell magnitudes from fluxes, which often lie beyond ±40, by the numbers alone. Refuse if they could be either."""
    good = _is_measured(value, error, None)
    remarks_say_flux = "flux" in table.remarks and not re.search(r"\bmag", table.remarks)
    if not good.any() or (_look_like_magnitudes(value, error) and not remarks_say_flux):
        return "magnitudes"
    if np.mean(np.abs(value[good]) > NO_MAGNITUDE) > 0.1:
        return "fluxes"
    raise table.error(0, 'these may be magnitudes or fluxes. Say which: values = "magnitudes" or values = "fluxes".')


def _magnitudes_beside(table: Columns, flux_column: int, flux: Array, error: Array) -> _MagnitudesBeside | None:
    """Find magnitudes that closely follow `flux`, shape (rows,): by name, or in pySIS's fourth and fifth columns."""
    candidates = [
        column
        for column, heading in enumerate(table.headings)
        if heading.role == "value" and heading.kind == "magnitudes" and column != flux_column
    ]
    order = table.numeric_columns()
    is_like_pysis = len(order) >= 5 and order[1] == flux_column and not table.headings[order[3]].label
    if is_like_pysis and _look_like_magnitudes(table.numbers_or_nan(order[3]), table.numbers_or_nan(order[4])):
        candidates.append(order[3])
    for column in candidates:
        magnitudes = table.numbers_or_nan(column)
        if np.allclose(flux, magnitudes, atol=3, equal_nan=True):
            return None  # the "fluxes" are magnitudes themselves, as from a second aperture
        has_magnitude = _is_measured(magnitudes, np.ones(len(table)), "magnitudes")
        both = has_magnitude & _is_measured(flux, error, "fluxes")
        sign = _sign_of_correlation(flux[both], 10 ** (-0.4 * magnitudes[both]))
        if sign:
            faintest = np.min(sign * flux[both])
            is_too_faint = (sign * flux - _CLEAR * error < faintest) & (flux != 0) & (magnitudes != 0)
            return _MagnitudesBeside(column, sign, failed=~has_magnitude & ~is_too_faint)
    return None


def _sign_of_correlation(flux: Array, light: Array) -> int:
    """±1 if the two, shape (n,), are tightly correlated by value or, in case of a wild point, by rank. Otherwise 0."""
    if flux.size < 3 or not np.ptp(flux) or not np.ptp(light):
        return 0
    ranks = np.array([np.unique_inverse(values).inverse_indices for values in (flux, light)], float)
    scaled = np.array([values / np.abs(values).max() for values in (flux, light)])
    correlation = max(np.corrcoef(ranks)[0, 1], np.corrcoef(scaled)[0, 1], key=abs)
    return int(np.sign(correlation)) if abs(correlation) > _TIGHT else 0
