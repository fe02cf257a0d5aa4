import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lensblend.data.arrays import median, robust_sigma, row_medians
from lensblend.data.box import Box

corners, sides = st.integers(-20, 20), st.integers(0, 20)
boxes = st.builds(lambda x, y, width, height: Box(x, y, x + width, y + height), corners, corners, sides, sides)


def pixels(box):
    return {(x, y) for x in range(box.x0, box.x1) for y in range(box.y0, box.y1)}


@given(boxes, boxes)
def test_an_overlap_holds_the_shared_pixels(one, other):
    shared = one.overlap(other)
    assert pixels(shared) == pixels(one) & pixels(other)
    assert min(shared.shape) >= 0


@given(boxes)
def test_a_cut_is_a_copy_that_is_filled_beyond_the_image(box):
    image = np.arange(7.0 * 11).reshape(7, 11)
    part = box.cut(image)
    padded = np.pad(image, 40, constant_values=np.nan)
    np.testing.assert_array_equal(part, padded[box.y0 + 40 : box.y1 + 40, box.x0 + 40 : box.x1 + 40])
    assert not np.shares_memory(part, image)


@given(st.floats(-50, 50), st.floats(-50, 50), st.integers(0, 9))
def test_a_box_around_a_position_has_it_in_its_middle_pixel(x, y, radius):
    box = Box.around((x, y), radius)
    assert box.shape == (2 * radius + 1,) * 2
    assert box.local((x, y)) == pytest.approx((radius, radius), abs=0.5001)
    assert box.grown(3).centre == box.centre == pytest.approx((x, y), abs=0.5001)


def test_the_robust_sigma_is_the_gaussians_whatever_a_few_outliers_do():
    values = np.random.default_rng(0).normal(100, 3, 20_000)
    values[:100] = 1e9
    assert robust_sigma(values) == pytest.approx(3, rel=0.03)


@pytest.mark.parametrize("size", [1, 2, 7, 100, 1001])
def test_the_quick_median_is_numpys(size):
    values = np.random.default_rng(size).normal(size=(size, 3))
    assert median(values) == np.median(values)
    np.testing.assert_allclose(row_medians(values.T), np.median(values, axis=0))
    values[size // 2, 1] = np.nan
    assert np.isnan(median(values))
    assert np.isnan(median(values[:0]))
