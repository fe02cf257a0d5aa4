"""One image from those of a fine telescope and a coarse one, whose pixels are turned and mirrored."""

from dataclasses import replace

import numpy as np
import pytest

from lensblend.coadd.combine import SkyImage, combine
from lensblend.coadd.reprojection import reprojected
from lensblend.data.box import Box
from lensblend.data.fourier import convolve
from lensblend.data.transform import Transform
from lensblend.photometry.psf import star_in
from lensblend.simulation import Psf

MAIN, STAR, FLUX = Box(0, 0, 128, 128), (60.3, 70.6), 1e4
MATRIX = np.array([[-0.8, 0.6], [0.6, 0.8]]) / 2
TO_COARSE = Transform.affine(MATRIX, 50 - MATRIX @ (64, 64))


def taken(fwhm, box, position, sigma, rng):
    psf = Psf(fwhm)
    image = FLUX * psf.image(box.shape, position) + (rng.normal(0, sigma, box.shape) if rng else 0)
    return SkyImage(image, np.full(box.shape, sigma), box, psf.image((41, 41), (20, 20)), np.pad([[1.0]], 15))


def both(rng=None, coarse_sigma=8.0):
    coarse = taken(3.2, Box(0, 0, 100, 100), TO_COARSE.of(STAR), coarse_sigma, rng)
    return [taken(3.5, MAIN, STAR, 10.0, rng), reprojected(coarse, TO_COARSE, MAIN, MATRIX)]


def flux_noise(noisy, calm):
    """The scatter of a faint star's fitted flux."""
    return np.nanstd(convolve(noisy.image - calm.image, noisy.psf[::-1, ::-1])[10:-10, 10:-10]) / (noisy.psf**2).sum()


@pytest.mark.parametrize("white", [True, False], ids=["sharp", "the paper's kind"])
def test_a_star_keeps_its_flux_and_place_and_has_the_stated_psf_and_error(white):
    calm, noisy = combine(both(), white=white), combine(both(np.random.default_rng(0)), white=white)
    star = FLUX * star_in(calm.psf, STAR, MAIN)
    np.testing.assert_allclose(calm.image, star, atol=0.01 * star.max())
    assert calm.psf.sum() == pytest.approx(1, abs=0.01)
    assert np.std((noisy.image - calm.image) / noisy.error) == pytest.approx(1, abs=0.06)
    if white:
        noise = noisy.image - calm.image
        assert abs(np.corrcoef(noise[1:].ravel(), noise[:-1].ravel())[0, 1]) < 0.05
    else:
        np.testing.assert_allclose(calm.image, both()[0].image, atol=0.01 * star.max())


@pytest.mark.parametrize(("sigma", "most"), [(8.0, 0.8), (500.0, 1.01)], ids=["deep", "shallow"])
def test_a_coarse_telescope_can_only_help(sigma, most):
    calm, noisy = both(None, sigma), both(np.random.default_rng(0), sigma)
    assert flux_noise(combine(noisy, white=True), combine(calm, white=True)) < most * flux_noise(noisy[0], calm[0])


def test_where_one_telescope_has_no_data_the_other_stands_in_with_a_true_error_and_no_step_in_the_sky():
    def half_seen(images):
        image = np.where(np.arange(128) < 90, images[1].image + 30, np.nan)
        return combine([images[0], replace(images[1], image=image)], white=False)

    calm, noisy = half_seen(both()), half_seen(both(np.random.default_rng(0)))
    assert np.abs(calm.image[:, 80:]).max() < 0.5
    assert np.std(((noisy.image - calm.image) / noisy.error)[:, 100:]) == pytest.approx(1, abs=0.06)
    assert noisy.error[64, 110] == pytest.approx(10, rel=0.03)
