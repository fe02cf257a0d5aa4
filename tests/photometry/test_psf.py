"""Stars placed between pixels, against the profile evaluated there."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lensblend.data.box import Box
from lensblend.data.masks import disc
from lensblend.data.supplied_psf import SuppliedPsf
from lensblend.photometry.psf import (
    centroid_of,
    fwhm_of,
    in_unit_of,
    moffat,
    plain_sinc_taps,
    render,
    resized,
    shape_modes,
    sinc_taps,
    star_in,
    stars_and_slopes,
)
from lensblend.photometry.psf_start import first_guess
from lensblend.simulation import Psf

PSF, SHAPE = Psf(3.5, elongation=1.2, angle=0.5), (36, 44)
STAMP = PSF.image((41, 41), (20, 20))
places = st.tuples(st.floats(16, 24), st.floats(16, 20))


@given(places)
def test_a_shifted_star_has_the_true_profile_and_keeps_its_flux(place):
    found, true = star_in(STAMP, place, Box.of(SHAPE)), PSF.image(SHAPE, place)
    np.testing.assert_allclose(found, true, atol=0.004 * true.max())
    assert star_in(STAMP, place, Box.around(place, 30)).sum() == pytest.approx(STAMP.sum(), rel=1e-6)


@given(places)
def test_the_slopes_are_those_of_the_true_profile(place):
    _, *slopes = stars_and_slopes(STAMP, np.array([place]), np.arange(SHAPE[1]), np.arange(SHAPE[0]))
    for (slope,), step in zip(slopes, 1e-4 * np.eye(2), strict=True):
        true = (PSF.image(SHAPE, place + step) - PSF.image(SHAPE, place - step)) / 2e-4
        np.testing.assert_allclose(slope, true, atol=0.04 * true.max())


def test_a_field_is_the_sum_of_its_stars_with_the_wings_of_those_beyond_the_edge():
    rng = np.random.default_rng(0)
    xy, flux = np.vstack([rng.uniform(-6, 48, (30, 2)), (-500, 10)]), rng.uniform(1, 2, 31)
    plain = sum(one * star_in(STAMP, place, Box.of(SHAPE)) for place, one in zip(xy, flux, strict=True))
    np.testing.assert_allclose(render(STAMP, xy, flux, SHAPE), plain, atol=1e-5)


@given(st.floats(2.5, 9), st.floats(1, 1.3), st.floats(0, 3))
def test_the_fwhm_is_the_geometric_mean_of_the_two_axes(fwhm, elongation, angle):
    assert fwhm_of(Psf(fwhm, elongation, angle).image((51, 51), (25, 25))) == pytest.approx(fwhm, rel=0.025)


def test_the_first_guess_has_unit_flux_and_the_width_asked_for():
    assert (moffat(4.0, 20).sum(), fwhm_of(moffat(4.0, 20))) == pytest.approx((1, 4), rel=0.01)


def test_the_centroid_is_counted_from_the_middle_pixel():
    assert centroid_of(PSF.image((41, 41), (20.4, 19.3))) == pytest.approx([0.4, -0.7], abs=0.01)


def test_a_change_of_shape_mimics_neither_another_flux_nor_another_place():
    modes = shape_modes(STAMP, PSF.fwhm)
    for other in (STAMP, *np.gradient(STAMP)):
        cosines = np.tensordot(modes, other, 2) / np.linalg.norm(modes, axis=(1, 2)) / np.linalg.norm(other)
        assert np.abs(cosines).max() < 0.02


@given(st.floats(2.0, 8.0), st.floats(1, 1.3), st.integers(0, 1000))
def test_no_change_of_shape_moves_the_sum_or_the_light_in_the_core(fwhm, elongation, seed):
    radius = round(5.5 * fwhm)
    psf = Psf(fwhm, elongation).image((2 * radius + 1,) * 2, (radius, radius))
    modes = shape_modes(psf, fwhm)
    assert modes.sum((1, 2)) == pytest.approx(0, abs=1e-9)

    reshaped = in_unit_of(psf, psf + np.tensordot(np.random.default_rng(seed).normal(0, 0.02, len(modes)), modes, 1))
    core = disc((radius, radius), 2 * fwhm, psf.shape)
    assert reshaped.sum() == pytest.approx(psf.sum())
    assert reshaped[core].sum() == pytest.approx(psf[core].sum(), rel=0.03)


def test_a_supplied_psf_is_turned_onto_the_grid():
    along_x = Psf(3.5, elongation=1.4).image((31, 31), (15, 15))
    turned = first_guess(3.5, SuppliedPsf(along_x, orientation=np.array([[0, 1], [-1, 0]])))
    np.testing.assert_allclose(resized(turned, 15), along_x.T, atol=0.03 * along_x.max())


def test_the_polynomial_taps_are_the_windowed_sinc():
    fraction = np.linspace(0, 1, 1001)
    np.testing.assert_allclose(sinc_taps(fraction), plain_sinc_taps(fraction), rtol=0, atol=1e-12)
