"""Times at which to draw a model, dense only where it bends."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from lensblend.data.arrays import Array

TOLERANCE = 1e-3  # of the magnification, for a straight line between samples
MOST_SAMPLES = 3000
MOST_HALVINGS = 14


def sample_times(curve: Callable[[Array], Array], first: float, last: float, hints: Array) -> Array:
    """Increasing HJDs between which straight lines follow A(t) to 0.1%, found by halving the intervals that bend.

    Args:
        curve: Gives A at an array of HJDs.
        first: The first HJD.
        last: The last HJD.
        hints: HJDs at which something may happen that an even grid would miss, shape (m,).
    """
    times = np.union1d(np.linspace(first, last, 300), hints[(hints > first) & (hints < last)])
    values = curve(times)
    unchecked = np.arange(times.size - 1)  # intervals, each by the index of its first sample
    for _ in range(MOST_HALVINGS):
        middles = (times[unchecked] + times[unchecked + 1]) / 2
        on_curve = curve(middles)
        on_line = (values[unchecked] + values[unchecked + 1]) / 2
        is_bent = np.abs(on_curve - on_line) > TOLERANCE * on_curve
        bent = unchecked[is_bent]
        if not bent.size or times.size + bent.size > MOST_SAMPLES:
            break
        times = np.insert(times, bent + 1, middles[is_bent])
        values = np.insert(values, bent + 1, on_curve[is_bent])
        first_halves = bent + np.arange(bent.size)  # each insertion moves the later ones along
        unchecked = np.column_stack([first_halves, first_halves + 1]).ravel()
    return times
