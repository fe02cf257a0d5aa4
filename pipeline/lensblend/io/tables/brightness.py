"""What the numbers in a table of photometry are: magnitudes, fluxes of either sign, or marks of failure."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np

from lensblend.data.arrays import Array
from lensblend.io.tables.columns import Columns
from lensblend.io.tables.headings import Values
from lensblend.io.tables.measurement import MeasuredColumns

USUAL_MAGNITUDES = (5.0, 30.0)
NO_MAGNITUDE = 40.0  # surveys write 99.999 and the like for a failed measurement
NO_MAGNITUDE_ERROR = 9.0

_FAILED_FLUXES = (99.99, 99.999, 99.9999, -99.0, -99.9, -99.99, -99.999, -999.0, -9999.0, -99999.0)
_PREFIXES = {"m": 1e-3, "u": 1e-6, "μ": 1e-6, "µ": 1e-6, "n": 1e-9}
_TIGHT = 0.9  # the correlation above which two columns are one measurement
_CLEAR = 5.0  # sigmas


@dataclass(frozen=True)
class MagnitudesBeside:
    """What a column of magnitudes tells of the fluxes beside it, as in pySIS.

    Attributes:
        column: Counted from 0.
        sign: −1 if the fluxes fall as the star brightens.
        failed: Shape (rows,). The magnitude marks a failure, and not merely a flux too faint to have one.
    """

    column: int
    sign: int
    failed: Array


def is_measured(value: Array, error: Array, kind: Values | None) -> Array:
    """Tell measurements from marks of failure.

    Args:
        value: Shape (rows,), NaN where blank.
        error: The same.
        kind: None while it is still to be judged, which leaves out what would be a failure of either kind.

    Returns:
        Shape (rows,).
    """
    good = np.isfinite(value) & (error > 1e-100) & ~np.isin(value, _FAILED_FLUXES)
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


def judge_kind(columns: Columns, value: Array, error: Array) -> Values:
    """Tell magnitudes from fluxes in columns with no names, or refuse if the numbers leave a doubt.

    Args:
        columns: The table.
        value: Shape (rows,), with failures among them.
        error: The same.

    Returns:
        Magnitudes if they lie from 5 to 30 with small errors; fluxes if many lie beyond ±40.
    """
    good = is_measured(value, error, None)
    said_flux = "flux" in columns.remarks and not re.search(r"\bmag", columns.remarks)
    if not good.any() or (_like_magnitudes(value[good], error[good]) and not said_flux):
        return "magnitudes"
    if np.mean(np.abs(value[good]) > NO_MAGNITUDE) > 0.1:
        return "fluxes"
    raise columns.error(0, 'these may be magnitudes or fluxes. Say which: values = "magnitudes" or values = "fluxes".')


def magnitudes_beside(columns: Columns, chosen: MeasuredColumns, flux: Array, error: Array) -> MagnitudesBeside | None:
    """Find magnitudes that measure the same light as the fluxes: by name, or in pySIS's fourth and fifth columns.

    Args:
        columns: The table.
        chosen: Its columns of flux and error.
        flux: Shape (rows,), with failures among them.
        error: The same.

    Returns:
        What they tell, or None if no column follows the fluxes closely.
    """
    headings, order = columns.headings, columns.numeric_columns()
    found = {
        i: columns.numbers_or_nan(i)
        for i, one in enumerate(headings)
        if (one.role, one.kind) == ("value", "magnitudes")
    }
    if len(order) >= 5 and order[1] == chosen.value and not headings[order[3]].label:
        fourth, fifth = columns.numbers_or_nan(order[3]), columns.numbers_or_nan(order[4])
        good = is_measured(fourth, fifth, None)
        found |= {order[3]: fourth} if good.any() and _like_magnitudes(fourth[good], fifth[good]) else {}
    for column, magnitudes in found.items():
        has_magnitude = is_measured(magnitudes, np.ones(len(columns)), "magnitudes")
        both = has_magnitude & is_measured(flux, error, "fluxes")
        if column != chosen.value and (sign := _sign(flux[both], 10 ** (-0.4 * magnitudes[both]))):
            is_faint = (sign * flux - _CLEAR * error < np.min(sign * flux[both])) & (flux != 0) & (magnitudes != 0)
            return MagnitudesBeside(column, sign, ~has_magnitude & ~is_faint)
    return None


def only_dips(flux: Array, error: Array) -> bool:
    """Whether fluxes in order of time, shape (n,), fall clearly and come back, as a lensed star's never do."""
    if flux.size < 9:
        return False
    smooth = np.median(np.lib.stride_tricks.sliding_window_view(flux, 3), axis=1)
    depth = min(smooth[0], smooth[-1]) - smooth.min()
    return bool(
        depth > 2 * _CLEAR * np.median(error)
        and np.median(smooth) - smooth.min() > 2 * (smooth.max() - np.median(smooth))
    )


def unit_scales(columns: Columns, chosen: MeasuredColumns) -> tuple[float, float]:
    """The factors that take the value and its error to one unit: from mmag to mag, or from µJy to the value's mJy."""
    units = [columns.headings[column].unit if column is not None else "" for column in (chosen.value, chosen.error)]
    prefixed = [re.fullmatch(r"([muμµn]?)(mag|jy)", unit, re.IGNORECASE) for unit in units]
    value, error = (_PREFIXES.get(found[1].lower(), 1.0) if found else None for found in prefixed)
    if any(found and found[2].lower() == "mag" for found in prefixed):
        return value or 1.0, error or value or 1.0
    return 1.0, error / value if error and value else 1.0


def gaia_errors(magnitudes: Array) -> Array:
    """Estimate the errors that Gaia's alerts lack.

    Args:
        magnitudes: In G, shape (rows,).

    Returns:
        In magnitudes, shape (rows,): the scatter expected of one transit, by equation 10.11 of the Gaia DR3
        documentation.
    """
    return np.sqrt(30) * 10 ** (0.17 * np.clip(magnitudes, 13.5, NO_MAGNITUDE) - 5.1)


def _like_magnitudes(value: Array, error: Array) -> bool:
    usual = (value > USUAL_MAGNITUDES[0]) & (value < USUAL_MAGNITUDES[1])
    return bool(usual.mean() > 0.98 and np.mean(error < 1) > 0.5)


def _sign(flux: Array, light: Array) -> int:
    """±1 if the two are tightly correlated, by value or, in case of a wild point, by rank. Otherwise 0."""
    if flux.size < 3 or not np.ptp(flux) or not np.ptp(light):
        return 0
    ranks = np.array([np.unique(values, return_inverse=True)[1] for values in (flux, light)], float)
    scaled = np.array([values / np.abs(values).max() for values in (flux, light)])
    correlation = max(np.corrcoef(ranks)[0, 1], np.corrcoef(scaled)[0, 1], key=abs)
    return int(np.sign(correlation)) if abs(correlation) > _TIGHT else 0
