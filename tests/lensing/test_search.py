"""The grid search for a fit's start."""

import tracemalloc

import numpy as np
import pytest

from lensblend.lensing.curves import LightCurve
from lensblend.lensing.magnification import point_lens
from lensblend.lensing.search import point_lens_starts


def test_the_search_finds_the_peak_in_memory_that_does_not_grow_with_the_grid():
    times = 2459100 + np.linspace(-2, 2, 20_000)
    flux = 100 * point_lens(np.hypot(0.2, (times - 2459100.3) / 0.5)) + np.random.default_rng(0).normal(size=times.size)
    curve = LightCurve(times, flux, np.ones(times.size))
    tracemalloc.start()
    starts = point_lens_starts([curve], [curve.error**-2])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert starts[1]["t_0"] == pytest.approx(2459100.3, abs=0.02)
    assert starts[1]["t_E"] == pytest.approx(0.5, rel=0.5)
    assert peak < 4e6  # every trial peak at every point would take 7 MB for each array
