"""The source's colour with no model: the slope of one band's flux against another's."""

from __future__ import annotations

import math

import numpy as np

from lensblend.data.arrays import Array
from lensblend.data.value import Value
from lensblend.lensing.curves import LightCurve
from lensblend.photometry.regression import robust_fit

_LONGEST_GAP = 1.5  # days between the two frames that bracket a frame of the other band
_SIMULTANEOUS = 0.02  # days
_FEWEST_PAIRS = 3


def flux_ratio(first: LightCurve, other: LightCurve) -> tuple[Value, int] | None:
    """The source's flux in the other band over that in the first, and the number of pairs. None if too few are near."""
    if len(first.times) < 2:
        return None
    near, flux, error = _interpolated(first, other.times)
    if near.sum() < _FEWEST_PAIRS or np.ptp(flux[near]) < 10 * np.median(error[near]):
        return None
    design = np.c_[flux[near], np.ones(near.sum())]
    slope = 0.0
    for _ in range(3):  # the first band's errors count in proportion to the slope
        solution, covariance = robust_fit(design, other.flux[near], np.hypot(other.error[near], slope * error[near]))
        slope = float(solution[0])
    return Value(slope, math.sqrt(covariance[0, 0])), int(near.sum())


def magnitudes(ratio: Value) -> Value | None:
    """A flux ratio as a colour. None unless it is clearly positive."""
    if not ratio.sigmas > 2:
        return None
    return Value(-2.5 * math.log10(ratio.value), 2.5 / math.log(10) / ratio.sigmas)


def ratio_of(top: Value, bottom: Value) -> Value:
    """`top` over `bottom`, with their errors taken as independent."""
    value = top.value / bottom.value
    return Value(value, math.hypot(top.error, value * bottom.error) / abs(bottom.value))


def _interpolated(series: LightCurve, times: Array) -> tuple[Array, Array, Array]:
    """Which times are near enough to the series, and its flux and error there, the curve's bending included."""
    after = np.clip(np.searchsorted(series.times, times), 1, len(series.times) - 1)
    start = series.times[after - 1]
    end = series.times[after]
    share = np.clip((times - start) / np.maximum(end - start, 1e-9), 0, 1)
    flux = (1 - share) * series.flux[after - 1] + share * series.flux[after]
    error = np.hypot((1 - share) * series.error[after - 1], share * series.error[after])
    slopes = np.diff(series.flux) / np.maximum(np.diff(series.times), _SIMULTANEOUS)
    turning = np.pad(np.abs(np.diff(slopes)) / np.maximum(series.times[2:] - series.times[:-2], _SIMULTANEOUS), 1)
    bend = np.minimum(turning[after - 1], turning[after]) * np.abs((times - start) * (end - times))
    bracketed = (start <= times) & (times <= end) & (end - start < _LONGEST_GAP)
    return bracketed | (np.minimum(abs(times - start), abs(times - end)) < _SIMULTANEOUS), flux, np.hypot(error, bend)
