"""On a bright star the PSF's own misses, measured from the frames, decide what is an outlier."""

import numpy as np
import pytest

from lensblend.data.box import Box
from lensblend.data.stamp import Stamp
from lensblend.photometry.check_stars import choose_check_stars
from lensblend.photometry.difference import difference_flux
from lensblend.photometry.errors import fit_error_model
from lensblend.photometry.point_sources import PointSources
from lensblend.photometry.psf_mismatch import SourceMismatch, mismatch_of
from lensblend.simulation import Psf

BOX, PLACE, FLUX = Box(0, 0, 15, 15), (7.2, 6.9), 2e6
STAR = Psf(2.2).image(BOX.shape, PLACE)
CORE = 0.4 * STAR.max() < STAR


def frames(unevenness, count=40):
    """Each pixel records the star with its own error, of that rms share."""
    rng = np.random.default_rng(0)
    images = rng.poisson(300 + FLUX * STAR * rng.normal(1, unevenness, (count, *BOX.shape))) - 300.0
    flat = np.ones(BOX.shape)
    return [Stamp(BOX, image, 0 * flat, 300 * flat, flat, np.ones((1, 1))) for image in images]


def measured_mismatch(stamps):
    each = [mismatch_of(stamp.difference - FLUX * STAR, 300 + FLUX * STAR, FLUX * STAR) for stamp in stamps]
    return SourceMismatch(np.full(len(each), FLUX), np.array(each)).usual()


@pytest.mark.parametrize("unevenness", [0.0, 0.08])
def test_cores_are_kept_though_their_pixels_miss_and_a_cosmic_ray_beyond_that_is_caught(unevenness):
    stamps = frames(unevenness)
    mismatch = measured_mismatch(stamps)
    fits = [difference_flux(stamp, STAR, mismatch=mismatch) for stamp in stamps]
    assert np.mean([fit.chi2 < 3 and not fit.clipped[CORE].any() for fit in fits]) >= 0.9

    stamps[0].difference[7, 8] += (0.1 + 8 * unevenness) * FLUX * STAR.max()
    assert difference_flux(stamps[0], STAR, mismatch=measured_mismatch(stamps)).clipped[7, 8]


def test_the_mismatch_is_that_of_the_frames_nearest_in_brightness():
    found = SourceMismatch(np.r_[np.zeros(30), np.full(4, 1e6)], np.r_[np.full(30, 0.012), np.full(4, 0.06)])
    assert (found.usual(0.0), found.usual(1e6)) == (0.012, 0.06)


def test_with_no_check_star_nothing_limits_the_error_that_the_sources_misses_imply():
    stars = choose_check_stars(PointSources.from_rows([1e4, 51.0, 50.0]), np.array([[50.0, 50.0]]), seeing=3.0)
    model = fit_error_model(np.zeros((10, 0)), np.zeros((10, 0)), stars.flux)
    assert (model.factor, model.share, model.hidden_share) == (1, 0, np.inf)
