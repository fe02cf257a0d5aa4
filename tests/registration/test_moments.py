"""The compiled centroids and moments against sep and plain numpy."""

import numpy as np
import pytest
import sep

from lensblend.registration.moments import windowed_centroids, windowed_moments
from lensblend.simulation import Psf, star_field


@pytest.mark.parametrize("fwhm", [2.0, 3.5, 7.0])
def test_the_centroids_are_those_of_sep(fwhm):
    field = star_field(Psf(fwhm), size=160, density=0.05)
    light, sigma = field.frame.image - np.float32(500), max(0.34 * fwhm, 0.8)
    inside = field.positions[(np.abs(field.positions - 80) < 78).all(axis=1)][:15]
    x, y = np.rint(inside).T.copy()
    np.testing.assert_allclose(
        windowed_centroids(light, x, y, sigma), sep.winpos(light, x, y, sigma, subpix=1)[:2], atol=0.01
    )


def test_a_window_with_no_light_or_beyond_the_image_stays_put():
    x, y = np.array([3.0, -40.0, 90.0]), np.array([3.0, 2.0, 90.0])
    np.testing.assert_array_equal(windowed_centroids(np.full((8, 8), -1, np.float32), x, y, 1.0), [x, y])


def test_the_moments_are_the_weighted_mean_and_covariance_even_at_an_edge():
    image, precision = np.random.default_rng(0).random((20, 24), np.float32), np.array([[0.5, 0.1], [0.1, 0.3]])
    centres = np.array([[10.3, 8.8], [0.6, 18.2]])
    for centre, shift, moment in zip(centres, *windowed_moments(image, centres, precision, 4), strict=True):
        pixels = np.rint(centre).astype(int) + np.indices((9, 9)).reshape(2, -1).T - 4
        offsets, values = pixels - centre, image[pixels[:, 1].clip(0, 19), pixels[:, 0].clip(0, 23)]
        light = values * np.exp(-0.5 * np.einsum("ni,ij,nj->n", offsets, precision, offsets))
        np.testing.assert_allclose(shift, np.average(offsets, axis=0, weights=light))
        np.testing.assert_allclose(moment, np.cov(offsets.T, aweights=light, ddof=0))
