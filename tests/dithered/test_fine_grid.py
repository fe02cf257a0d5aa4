"""The parts from which undersampled frames are measured."""

import numpy as np
import pytest
from scipy import ndimage

from lensblend.data.box import Box
from lensblend.data.frame import Frame
from lensblend.data.noise import NoiseModel
from lensblend.data.transform import Transform
from lensblend.dithered.drift import moment_shapes, moments_of
from lensblend.dithered.frame_fit import AREA, FittedFrame, Pixels, Sky, fit_frame, interlace
from lensblend.dithered.grid import is_aliased, obstacle, to_fine, visits_of
from lensblend.dithered.psf import EffectivePsf, without_ripples
from lensblend.dithered.splines import STEADY, reading_matrix, seen_at, spline_of
from lensblend.dithered.stars import Stars, refined, saturated_stars, with_more_stars
from lensblend.photometry.picture import Picture
from lensblend.photometry.psf import star_in

SHAPE = (120, 120)
PSF = EffectivePsf.first_guess(4.5, None)


def some_stars(rng, count=25):
    return Stars.at_rest(rng.uniform(12, 108, (count, 2)), 10 ** rng.uniform(4, 5.5, count))


def exposed(sky, shift, rng, *, scale=1.0, jitter=0.0):
    """A frame of 40 × 40 pixels on a sky of 100 counts, with its true map to the fine grid."""
    to_grid = to_fine(Box(0, 0, 40, 40)).shifted(shift)
    x, y = to_grid.on_mesh(np.arange(40), np.arange(40))
    blurred = np.fft.ifft2(ndimage.fourier_gaussian(np.fft.fft2(sky), jitter)).real
    expected = 100 + scale * AREA * ndimage.map_coordinates(blurred, [y, x], order=5, mode="nearest")
    image = rng.normal(expected, np.sqrt(expected)).astype(np.float32)
    return Frame(image, np.zeros((40, 40), np.uint8), NoiseModel.uniform(0.01, 1.0)), to_grid


def guessed(frame, to_grid):
    return FittedFrame.on_empty_sky(Pixels.of(frame, to_grid, SHAPE), to_grid, sky=100.0, scale=1.0)


@pytest.mark.parametrize("seed", range(3))
def test_both_readings_of_a_spline_are_scipys(seed):
    rng = np.random.default_rng(seed)
    image = rng.normal(size=(20, 30))
    xy = rng.uniform(4, 15, (50, 2))
    plain = ndimage.map_coordinates(image, xy.T[::-1], order=3, mode="mirror")
    assert seen_at(spline_of(image), xy, STEADY) == pytest.approx(plain, abs=1e-4)
    assert reading_matrix(xy, image.shape) @ spline_of(image).ravel() == pytest.approx(plain, abs=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_a_frame_gives_its_place_scale_and_jitter_in_spite_of_a_cosmic_ray(seed):
    rng = np.random.default_rng(seed)
    sky = some_stars(rng).image(PSF, SHAPE)
    frame, true_map = exposed(sky, rng.uniform(-1.5, 1.5, 2), rng, scale=0.9, jitter=0.4)
    frame.image[20, 7] += 1e5
    fitted = fit_frame(Sky(spline_of(sky)), guessed(frame, true_map.shifted((0.4, -0.3))))
    assert fitted.fit.to_grid.of((20, 20)) == pytest.approx(true_map.of((20, 20)), abs=0.02)
    assert fitted.fit.scale == pytest.approx(0.9, abs=0.005)
    assert fitted.fit.amplitudes[[1, 3]] / 0.9 == pytest.approx(0.4**2 / 2, abs=0.025)
    assert list(fitted.pixels.index[~fitted.is_sound]) == [20 * 40 + 7]
    assert np.mean((fitted.left**2 / fitted.variance)[fitted.is_sound]) == pytest.approx(1, abs=0.2)


def test_interlaced_frames_show_a_star_that_the_model_lacks_with_white_noise():
    rng = np.random.default_rng(1)
    model = some_stars(rng).image(PSF, SHAPE)
    extra = 300 * star_in(PSF.image, (60.3, 59.6), Box.of(SHAPE))
    sky = Sky(spline_of(model))
    frames = [fit_frame(sky, guessed(*exposed(model + extra, rng.uniform(-1.5, 1.5, 2), rng))) for _ in range(60)]
    picture = interlace(frames, model, light_error=0.0)
    weight = picture.good / picture.variance
    assert (weight * extra * (picture.image - model)).sum() / (weight * extra**2).sum() == pytest.approx(1, abs=0.15)
    pulls = ((picture.image - model - extra) * np.sqrt(weight))[15:-15, 15:-15]
    assert pulls.std() == pytest.approx(1, abs=0.07)
    assert abs(np.mean(pulls[1:] * pulls[:-1])) < 0.05


def test_an_image_without_ripples_gives_the_same_flux_wherever_the_pixels_fall():
    image = np.random.default_rng(0).random((60, 60))
    sums = [[one[y::3, x::3].sum() for x in range(3) for y in range(3)] for one in (image, without_ripples(image))]
    assert np.ptp(sums[0]) > 5
    assert sums[1] == pytest.approx([image.sum() / 9] * 9)


def test_a_star_is_found_by_its_wings_where_its_core_is_saturated():
    truth = some_stars(np.random.default_rng(2), 8) + Stars.at_rest(np.array([[60.2, 58.7]]), np.array([2e7]))
    image = truth.image(PSF, SHAPE)
    picture = Picture(image, 100 + (0.01 * image) ** 2, image < 2e5)
    stars = saturated_stars(picture, PSF)
    for _ in range(4):
        stars = refined(picture, with_more_stars(picture, stars, PSF), PSF)
    assert stars.flux.max() == pytest.approx(2e7, rel=0.03)
    assert stars.xy[stars.flux.argmax()] == pytest.approx((60.2, 58.7), abs=0.05)


@pytest.mark.parametrize("seed", range(3))
def test_the_moments_of_a_motion_give_the_moved_star(seed):
    motion = np.random.default_rng(seed).normal(0, 0.12, 2)
    moved = star_in(PSF.image, tuple(4 * motion), Box.around((0, 0), len(PSF.image) // 2))
    drawn = PSF.image + np.tensordot(moments_of(motion), moment_shapes(PSF.image, 4.0), 1)
    assert np.abs(drawn - moved).max() < 0.03 * np.abs(PSF.image - moved).max()


def test_a_new_season_or_a_new_roll_is_a_new_visit():
    upright, turned = Transform.affine(3 * np.eye(2), (0, 0)), Transform.affine(-3 * np.eye(2), (99, 99))
    assert visits_of([0, 30, 31, 60, 365], [upright, upright, turned, upright, upright]) == [0, 0, 1, 0, 2]


def test_only_sharp_steady_and_dithered_frames_stay_on_their_own_pixels():
    rng = np.random.default_rng(0)
    assert is_aliased(rng.normal(1.3, 0.04, 30))
    assert not is_aliased(rng.normal(1.5, 0.3, 30))
    assert not is_aliased(rng.normal(2.5, 0.04, 30))
    box = Box(0, 0, 128, 128)
    dithered = rng.uniform(0, 5, (30, 2))
    assert obstacle(dithered, box, stars=100) is None
    assert "not dithered" in obstacle(dithered.round(), box, stars=100)
    assert "12 frames" in obstacle(dithered[:5], box, stars=100)
    assert "stars" in obstacle(dithered, box, stars=6)
    assert "window" in obstacle(dithered, Box(0, 0, 4088, 4088), stars=100)
