"""The source's flux, place and PSF, from difference images."""

from dataclasses import replace

import numpy as np
import pytest

from lensblend.data.box import Box
from lensblend.data.fourier import convolve
from lensblend.data.stamp import Stamp
from lensblend.photometry.difference import difference_flux, frame_psf, local_sky
from lensblend.photometry.locating import flux_maps
from lensblend.photometry.psf import centroid_of, fwhm_of, star_in
from lensblend.photometry.source_fit import fit_source
from lensblend.photometry.source_step import PositionPrior
from lensblend.simulation import Psf

PSF, SOURCE, BOX = Psf(3.0), (50.3, 70.6), Box(38, 58, 63, 83)
STAMP = PSF.image((33, 33), (16, 16))
STAR = PSF.image(BOX.shape, BOX.local(SOURCE))
FLUXES = np.array([0, -2e3, 1e3, 8e3, 3e4, 9e4, 5e4, 1e4, 2e3, 0])


def gaussian(sigma, scale=1.0):
    profile = np.exp(-0.5 * (np.arange(-6, 7) / sigma) ** 2)
    return scale * np.outer(profile, profile) / profile.sum() ** 2


def cutout(flux, rng, *, sky=300.0, blur=0.1, psf=PSF, box=BOX):
    """With photon noise at a gain of 1. The reference holds 5000 counts of the source."""
    star = convolve(psf.image(box.shape, box.local(SOURCE)), gaussian(blur)).clip(0)
    difference = rng.poisson(sky + (5000 + flux) * star) - sky - 5000 * star
    return Stamp(box, difference, 5000 * star, sky + 5000 * star, np.ones(box.shape), gaussian(blur))


def season(rng, fluxes=FLUXES, **changes):
    return [cutout(flux, rng, blur=rng.uniform(0.3, 1.2), **changes) for flux in fluxes]


def refine(stamps, psf, start, start_err):
    return fit_source(stamps, psf, [PositionPrior(start, start_err)], seeing=4.0).source


@pytest.mark.parametrize(("flux", "sky"), [(0, 300), (-3000, 10), (300, 10), (2e5, 300)])
def test_the_flux_is_unbiased_and_scatters_by_its_error_which_is_the_photon_limit(flux, sky):
    rng = np.random.default_rng(0)
    fits = [difference_flux(cutout(flux, rng, sky=sky), STAR) for _ in range(300)]
    pulls = np.array([(fit.flux - flux) / fit.error for fit in fits])
    assert (pulls.mean(), pulls.std()) == pytest.approx((0, 1), abs=0.17)
    assert fits[0].error == pytest.approx((STAR**2 / (sky + (5000 + flux) * STAR)).sum() ** -0.5, rel=0.03)
    assert np.mean([fit.clipped[0.1 * STAR.max() < STAR].any() for fit in fits]) < 0.01


@pytest.mark.parametrize("blemish", [np.nan, 6000])
def test_a_masked_or_wild_pixel_on_the_core_costs_only_precision(blemish):
    one = cutout(2e4, np.random.default_rng(0))
    whole = difference_flux(one, STAR)
    one.difference[13, 13] += blemish
    fit = difference_flux(one, STAR)
    assert abs(fit.flux - 2e4) < 3 * fit.error
    assert whole.error < fit.error < 2 * whole.error
    assert fit.clipped[13, 13] == np.isfinite(blemish)


def test_a_cutout_with_no_data_gives_no_flux():
    empty = replace(cutout(0, np.random.default_rng(0)), difference=np.full(BOX.shape, np.nan))
    assert np.isnan(difference_flux(empty, STAR).flux)


def test_the_local_sky_ignores_the_source_a_wild_pixel_and_a_streak():
    one = cutout(2e4, np.random.default_rng(0), box=Box.around(SOURCE, 24))
    one.difference[:] += 7
    one.difference[3, 3] = 1e5
    one.difference[10] += 40
    star = PSF.image(one.box.shape, one.box.local(SOURCE))
    assert local_sky(one, star, flux=2e4) == pytest.approx(7, abs=1.2)


def test_a_frames_psf_is_broader_and_sums_to_its_flux_scale():
    psf = frame_psf(STAMP, gaussian(1.2, scale=0.8))
    assert psf.sum() == pytest.approx(0.8 * STAMP.sum(), rel=1e-3)
    assert np.hypot(3.0, 2.355 * 1.2) < fwhm_of(psf) < 3.0 + 2.355 * 1.2


def test_the_source_is_located_from_a_rough_position_and_a_steady_star_is_not_significant():
    rng = np.random.default_rng(0)
    place, sigmas = flux_maps(season(rng), STAMP).strongest((52.0, 69.0), radius=4)
    assert (place, sigmas > 100) == (pytest.approx(SOURCE, abs=0.6), True)
    assert flux_maps(season(rng, np.full(10, 500)), STAMP).strongest((52.0, 69.0), radius=4)[1] < 6


def test_the_position_scatters_about_the_truth_by_its_error():
    rng = np.random.default_rng(0)
    found = [refine(season(rng, FLUXES[::2] / 5), STAMP, (50.0, 71.0), start_err=2.0) for _ in range(16)]
    pulls = np.array([np.subtract(one.position, SOURCE) / one.position_err for one in found])
    assert 0.55 < np.sqrt(np.mean(pulls**2)) < 1.4
    assert max(one.position_err for one in found) < 0.05


def test_a_bright_source_corrects_the_shape_of_the_stars_psf_and_its_flux_stays_one():
    true = Psf(3.08, elongation=1.04)
    found = refine(season(np.random.default_rng(0), 4 * FLUXES.clip(0), psf=true), STAMP, (50.0, 71.0), start_err=2.0)
    wanted = true.image((33, 33), (16, 16))
    assert found.position + centroid_of(found.psf) == pytest.approx(SOURCE, abs=0.02)
    assert found.psf.sum() == pytest.approx(1, abs=0.01)
    assert np.abs(found.psf - wanted).max() < 0.4 * np.abs(STAMP - wanted).max()


def test_the_jitter_is_how_far_single_frames_miss_their_psf():
    def jitter(scatter):
        rng = np.random.default_rng(1)
        frames = [cutout(flux, rng, psf=Psf(3.0 * (1 + scatter * rng.normal()))) for flux in np.tile([0, 3e5], 10)]
        return np.linalg.norm(refine(frames, STAMP, SOURCE, start_err=1.0).jitter) / np.linalg.norm(STAMP)

    wider = PSF.image((33, 33), (16, 16)) - Psf(3.0 * 1.04).image((33, 33), (16, 16))
    wider -= STAMP * (wider * STAMP).sum() / (STAMP**2).sum()  # what the frame's own flux does not take up
    assert jitter(0.04) == pytest.approx(np.linalg.norm(wider) / np.linalg.norm(STAMP), rel=0.5)
    assert jitter(0.0) < 0.3 * jitter(0.04)


def test_a_start_between_pixels_is_not_taken_for_jitter():
    frames = season(np.random.default_rng(0), np.tile([0, 1e6], 6))
    assert np.linalg.norm(refine(frames, STAMP, (50.0, 71.0), start_err=2.0).jitter) < 0.004 * np.linalg.norm(STAMP)


def test_a_bright_star_whose_reference_rings_keeps_its_flux_unit():
    """Kernels from a few faint stars give the reference a dark ring, which is in every difference."""
    rng, constant, changes = np.random.default_rng(0), 2e5, np.linspace(0, 8e4, 20)
    ring = Psf(9.0).image(BOX.shape, BOX.local(SOURCE)) - Psf(6.0).image(BOX.shape, BOX.local(SOURCE))
    stamps = []
    for change in changes:
        seen = (constant + change) * Psf(3.0 * rng.normal(1, 0.03)).image(BOX.shape, BOX.local(SOURCE))
        model = constant * (STAR - 0.5 * ring)
        stamps.append(Stamp(BOX, rng.poisson(300 + seen) - 300 - model, model, 300 + seen, 0 * STAR + 1, gaussian(0.1)))
    star = star_in(refine(stamps, STAMP, SOURCE, start_err=1.0).psf, SOURCE, BOX)
    assert (star * STAR).sum() / (star**2).sum() == pytest.approx(1, abs=0.03)
