"""Array types. An image is indexed [y, x], and a position is 0-based (x, y) in pixels."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Position = tuple[float, float]

FWHM_PER_SIGMA = 2.3548200450309493


def clipped(indices: Array, count: int) -> Array:
    """The indices, held between 0 and `count` − 1. On small arrays this is quicker than `numpy.clip`."""
    return np.minimum(np.maximum(indices, 0), count - 1)


def median(values: Array) -> float:
    """`numpy.median` of all the values, of any shape, and several times quicker. NaN if any is, or if there are none.

    numpy selects three ranks at once, which its vectorised selection cannot do.
    """
    half = values.size // 2
    if not values.size:
        return math.nan
    ranked = np.partition(values, half, axis=None)
    if math.isnan(ranked[half:].max()):
        return math.nan
    return float(ranked[half]) if values.size % 2 else (float(ranked[:half].max()) + float(ranked[half])) / 2


def row_medians(values: Array) -> Array:
    """The median along the last axis, of values without NaN. On short rows a sort beats `numpy.median`."""
    ranked = np.sort(values)
    count = values.shape[-1]
    return (ranked[..., (count - 1) // 2] + ranked[..., count // 2]) / 2


def robust_sigma(values: Array) -> float:
    """The standard deviation that the median absolute deviation implies for Gaussian values.

    It is taken over all of `values`, of any shape, and is in their unit. One NaN among them makes it NaN.
    """
    return 1.4826 * median(np.abs(values - median(values)))


def weighted_median(values: Array, weights: Array) -> Array:
    """The median along the first axis, with weights. With equal weights it is the plain median.

    Args:
        values: (n, ...), in any unit.
        weights: (n,), none negative. Only their ratios matter.

    Returns:
        (...), in the unit of `values`.
    """
    columns = values.reshape(len(values), -1)
    each_column = np.arange(columns.shape[1])
    order = columns.argsort(axis=0)
    weight_so_far = weights[order].cumsum(axis=0) / weights.sum()

    def first_to_reach(share: float) -> Array:
        rank = (weight_so_far >= share).argmax(axis=0)
        return columns[order[rank, each_column], each_column].reshape(values.shape[1:])

    # The two differ only where exactly half of the weight lies on each side of a gap.
    return (first_to_reach(0.5 - 1e-6) + first_to_reach(0.5 + 1e-6)) / 2
