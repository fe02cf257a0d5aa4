import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lensblend.data.box import Box
from lensblend.data.noise import NOISE_BLOCK, NoiseModel
from lensblend.simulation import Psf, star_field

BLOCKS = NoiseModel(10.0 + np.arange(6).reshape(2, 3), 0.5 + 0.1 * np.arange(6).reshape(2, 3))


def test_the_variance_is_that_of_a_cameras_pixels_on_sky_and_on_stars():
    field = star_field(Psf(3.0), density=1)
    pulls = (field.frame.image - field.expected) / np.sqrt(field.frame.noise.variance(field.expected))
    for pixels in (field.expected < 600, field.expected > 1000):
        assert pulls[pixels & (field.frame.mask == 0)].std() == pytest.approx(1, abs=0.06)


@given(st.integers(-30, 60), st.integers(-30, 60))
def test_each_pixel_takes_its_blocks_terms_and_the_outermost_serve_beyond_the_frame(x0, y0):
    box = Box(x0, y0, x0 + 25, y0 + 18)
    y, x = np.mgrid[box.y0 : box.y1, box.x0 : box.x1]
    floor, slope = (
        np.pad(np.kron(term, np.ones((NOISE_BLOCK, NOISE_BLOCK))), 90, mode="edge")[y + 90, x + 90]
        for term in (BLOCKS.floor, BLOCKS.slope)
    )
    np.testing.assert_allclose(BLOCKS.variance(np.full(box.shape, 200.0), box), floor + 200 * slope)
    np.testing.assert_allclose(BLOCKS.slope[np.ix_(*BLOCKS.blocks_of(box))], slope)
    np.testing.assert_allclose(BLOCKS.terms_at(x, y), (floor, slope))


def test_a_value_far_below_zero_still_has_a_variance():
    assert (BLOCKS.variance(np.full((32, 48), -1e6)) > 0).all()


def test_the_variance_of_a_tall_image_is_that_of_each_pixel():
    rng = np.random.default_rng(0)
    noise = NoiseModel(*rng.uniform(1, 2, (2, 40, 3)).astype(np.float32))
    box = Box(5, 7, 45, 607)
    light = rng.uniform(0, 100, box.shape).astype(np.float32)
    floor, slope = noise.terms_at(np.arange(box.x0, box.x1), np.arange(box.y0, box.y1)[:, None])
    np.testing.assert_array_equal(noise.variance(light, box), floor + slope * light, strict=True)
