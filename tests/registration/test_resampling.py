import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lensblend.data.box import Box
from lensblend.data.frame import Defect, Frame
from lensblend.data.noise import NoiseModel
from lensblend.data.transform import Transform
from lensblend.registration.resampling import resample, section_for, soften
from lensblend.registration.sky import map_between
from lensblend.registration.spline import PlainSpline, Spline
from lensblend.simulation import Psf, star_field

BOX = Box(0, 0, 64, 64)


def frame_of(image, mask=None, noise=None):
    mask = np.zeros(image.shape, np.uint8) if mask is None else mask
    return Frame(image.astype(np.float32), mask, noise or NoiseModel.uniform(9.0, 0.5))


def shift(dx, dy):
    return Transform.affine(np.eye(2), (dx, dy))


@given(rows=st.integers(2, 70), columns=st.integers(2, 70))
def test_the_compiled_spline_equals_scipys(rows, columns):
    rng = np.random.default_rng([rows, columns])
    image = rng.normal(size=(rows, columns))
    x, y = rng.uniform(-3, columns + 2, (9, 31)), rng.uniform(-3, rows + 2, (9, 31))
    np.testing.assert_allclose(Spline(image)(x, y), PlainSpline(image)(x, y), atol=2e-5)


@given(angle=st.floats(0, 2 * np.pi), scale=st.floats(0.5, 3), flip=st.sampled_from([-1, 1]))
def test_a_star_keeps_its_flux_and_its_place(angle, scale, flip):
    matrix = scale * np.array([[np.cos(angle), -flip * np.sin(angle)], [np.sin(angle), flip * np.cos(angle)]])
    transform = Transform.affine(matrix, (150.3, 149.6) - matrix @ (31.2, 32.4))
    frame = frame_of(100 + 1e5 * Psf(3.5 * max(scale, 1)).image((300, 300), (150.3, 149.6)))
    star = resample(frame, transform, BOX, sky=100).image - 100 * scale**2
    assert star.sum() == pytest.approx(1e5, rel=1.5e-3)
    centroid = (star * np.indices(star.shape)).sum(axis=(1, 2)) / star.sum()
    np.testing.assert_allclose(centroid[::-1], (31.2, 32.4), atol=0.01)


def test_a_star_keeps_its_shape():
    moved = resample(frame_of(Psf(3.5).image((64, 64), (30.5, 30.5))), shift(0.5, 0.5), BOX, sky=0).image
    expected = Psf(3.5).image((64, 64), (30, 30))
    assert np.abs(moved - expected).max() < 0.005 * expected.max()


def test_flux_is_conserved_where_distortion_changes_the_pixel_area():
    points = np.random.default_rng(0).uniform(0, 64, (30, 2))
    transform = Transform.fit(points, points + 1e-3 * points**2, degree=2)
    frame = frame_of(1e5 * Psf(3.5).image((80, 80), (45, 45)))
    assert resample(frame, transform, BOX, sky=0).image.sum() == pytest.approx(1e5, rel=1e-3)


def test_masks_are_carried_tightly_with_their_bits():
    mask = np.zeros((64, 64), np.uint8)
    mask[10, 20], mask[30, 30], mask[50, 40] = Defect.BAD_PIXEL, Defect.SATURATED, Defect.COSMIC_RAY
    carried = resample(frame_of(np.ones((64, 64)), mask), shift(2.4, 0.5), BOX, sky=1).mask
    assert np.argwhere(carried == Defect.BAD_PIXEL).tolist() == [[9, 17], [9, 18], [10, 17], [10, 18]]
    assert np.count_nonzero(carried == Defect.COSMIC_RAY) == 4
    assert np.count_nonzero(carried == Defect.SATURATED) == 12


def test_beyond_the_frame_there_is_sky_and_no_data():
    result = resample(frame_of(np.full((64, 64), 900.0)), shift(-10.5, 0), BOX, sky=500)
    assert np.all(result.mask[:, :11] == Defect.NO_DATA)
    assert not result.mask[:, 11:].any()
    np.testing.assert_allclose(result.image, np.where(result.mask, 500, 900), rtol=1e-5)
    assert (result.image.dtype, result.mask.dtype) == (np.float32, np.uint8)


@pytest.mark.parametrize("scale", [0.6, 1.0, 2.5])
def test_the_variance_is_true_on_the_scale_of_a_star(scale):
    side = round(600 * scale) + 4
    frame = frame_of(np.random.default_rng(0).normal(400, np.sqrt(9 + 0.5 * 400), (side, side)))
    result = resample(frame, Transform.affine(scale * np.eye(2), (1.5, 1.5)), Box(0, 0, 600, 600), sky=400)
    sums = result.image.reshape(40, 15, 40, 15).sum(axis=(1, 3), dtype=float)
    assert sums.var() == pytest.approx(15**2 * result.noise.variance(result.image).mean(), rel=0.15)


def test_noise_maps_follow_the_pixels():
    floor = np.arange(16, dtype=np.float32).reshape(4, 4) + 1
    frame = frame_of(np.zeros((64, 64)), noise=NoiseModel(floor, floor / 10))
    noise = resample(frame, Transform.affine(-np.eye(2), (63, 63)), BOX, sky=0).noise
    np.testing.assert_allclose(noise.floor, floor[::-1, ::-1], rtol=1e-6)
    np.testing.assert_allclose(noise.slope, floor[::-1, ::-1] / 10, rtol=1e-6)


def test_a_window_needs_only_its_section():
    frame, box = star_field(Psf(3.0), size=256).frame, Box(100, 90, 164, 154)
    transform = Transform.affine(np.array([[0.98, 0.2], [-0.2, 0.98]]), (-20.3, 31.7))
    section = section_for(transform, box, (256, 256))
    part = frame_of(section.cut(frame.image))
    windowed = resample(part, transform.shifted((-section.x0, -section.y0)), box, sky=500)
    assert max(section.shape) < 128
    whole = resample(frame, transform, Box(0, 0, 256, 256), sky=500)
    np.testing.assert_allclose(windowed.image, box.cut(whole.image), atol=0.1)


def test_an_undersampled_star_is_softened_until_it_hardly_rings():
    sharp = frame_of(Psf(1.2).image((64, 64), (30, 30)))
    soft, fwhm = soften(sharp, fwhm=1.4)
    rung, calm = (resample(frame, shift(0.5, 0.5), BOX, sky=0).image for frame in (sharp, soft))
    assert -calm.min() < 0.3 * -rung.min()
    assert calm.sum() == pytest.approx(sharp.image.sum(), rel=1e-4)
    assert fwhm == pytest.approx(2.0)
    assert soften(sharp, fwhm=2.5)[0] is sharp


def test_another_projection_and_scale_agree_with_reproject():
    from astropy.wcs import WCS
    from reproject import reproject_exact

    def cards(projection, step, centre):
        axes = {"CTYPE1": f"RA---{projection}", "CTYPE2": f"DEC--{projection}", "CRVAL1": 270.0, "CRVAL2": -30.0}
        return axes | {"CRPIX1": centre, "CRPIX2": centre, "CDELT1": -step, "CDELT2": step}

    grid, other = cards("TAN", 0.1, 32.0), cards("SIN", 0.04, 90.0)
    image = 1e5 * Psf(14.0).image((180, 180), (105, 80))
    ours = resample(frame_of(image), map_between(grid, other, BOX.shape), BOX, sky=0).image
    brightness, _ = reproject_exact((image, WCS(other)), WCS(grid), BOX.shape)
    assert np.abs(ours - 2.5**2 * brightness).max() < 0.015 * ours.max()


@pytest.mark.parametrize("cards", [None, {}, {"CTYPE1": "RA---XYZ", "CTYPE2": "DEC--XYZ"}, {"CTYPE1": "RA---TAN"}])
def test_a_senseless_wcs_gives_no_hint(cards):
    assert map_between({"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN"}, cards, BOX.shape) is None
