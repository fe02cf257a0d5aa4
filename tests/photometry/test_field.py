"""The stars and the PSF of a crowded image, and the confusion of the stars that are too faint to list."""

import numpy as np
import pytest
from scipy.spatial import KDTree

from lensblend.data.box import Box
from lensblend.data.supplied_psf import SuppliedPsf
from lensblend.errors import StageError
from lensblend.photometry.confusion import confusion_power
from lensblend.photometry.field import Picture, PsfOptions, fit_field, fit_known_stars
from lensblend.photometry.psf import centroid_of, fwhm_of, resized, star_in
from lensblend.simulation import Psf, render, star_field
from lensblend.simulation.rendering import expose

PSF, SHAPE, MIDDLE = Psf(3.0, elongation=1.15, angle=0.7), (128, 128), (64.0, 64.0)


def picture_of(expected):
    frame = expose(expected, np.random.default_rng(0), gain=2.0, read_noise=6.0, saturation=60_000.0)
    return Picture(frame.image - 500.0, frame.noise.variance(expected), frame.mask == 0)


def assert_true_psf(found, psf):
    """Its core holds the right share of the light, which sets the scale of every flux."""
    true, core = psf.image((21, 21), 10 + centroid_of(found)), np.s_[5:16, 5:16]
    assert np.abs(centroid_of(found)).max() < 0.3
    assert fwhm_of(found) == pytest.approx(psf.fwhm, rel=0.06)  # unresolved pairs broaden it
    assert resized(found, 10)[core].sum() == pytest.approx(true[core].sum(), rel=0.025)
    np.testing.assert_allclose(resized(found, 10), true, atol=0.1 * true.max())


def bright_stars(truth, field):
    """For stars that are bright and apart from their like: the true flux, and the nearest fitted star."""
    rivals = truth.positions[truth.flux > 2000]
    apart = KDTree(rivals).query(truth.positions, 2)[0][:, 1] > 6
    chosen = apart & (truth.flux > 4000) & (truth.flux < 4e5) & (np.abs(truth.positions - 64) < 56).all(1)
    assert chosen.sum() >= 5
    return truth.flux[chosen], *KDTree(field.xy + centroid_of(field.psf)).query(truth.positions[chosen])


@pytest.mark.parametrize("density", [0.3, 1.0])
def test_the_psf_and_the_stars_are_found_with_no_isolated_star_to_start_from(density):
    truth = star_field(PSF, seed=1, density=density)
    field = fit_field(picture_of(truth.expected), fwhm=3.4, position=MIDDLE)
    assert_true_psf(field.psf, PSF)
    flux, distance, index = bright_stars(truth, field)
    assert np.median(distance) < 0.05 + 0.12 * density  # confusion
    # A fitted star also holds the unresolved ones under it.
    assert np.median(field.flux[index] - 1.03 * flux) < 700 * density
    assert np.median(field.flux[index] / flux) > 0.97


def test_a_saturated_star_does_not_spoil_the_psf():
    expected = star_field(PSF, seed=1).expected + 6e6 * PSF.image(SHAPE, (95.3, 90.6))
    assert_true_psf(fit_field(picture_of(expected), fwhm=3.0, position=MIDDLE).psf, PSF)


def test_known_stars_are_measured_in_their_order_in_other_seeing():
    other = Psf(3.8)
    truth = star_field(other, seed=1, scale=0.6)
    known = (truth.flux > 300) & (np.abs(truth.positions - 63.5) < 64).all(1)
    field = fit_known_stars(picture_of(truth.expected), truth.positions[known], fwhm=3.5, position=MIDDLE)
    assert_true_psf(field.psf, other)
    bright = truth.flux[known] > 5000
    assert np.median(np.abs(field.flux / truth.flux[known] - 1)[bright]) < 0.04


def test_an_empty_sky_is_refused_with_advice():
    with pytest.raises(StageError, match="no star"):
        fit_field(picture_of(np.full((64, 64), 500.0)), fwhm=3.0, position=(32, 32))


@pytest.mark.parametrize("each", [0, 200, 600])
def test_confusion_is_the_sum_of_the_unlisted_stars_squared_fluxes_without_the_photon_noise(each):
    rng, shape = np.random.default_rng(0), (200, 200)
    faint, listed, flux = rng.uniform(-5, 205, (8820, 2)), rng.uniform(0, 200, (30, 2)), np.full(30, 2e4)
    expected = 500 + render(shape, faint, np.full(len(faint), each), PSF) + render(shape, listed, flux, PSF)
    found = confusion_power(picture_of(expected), PSF.image((33, 33), (16, 16)), listed, flux, source=(100, 100))
    assert found == pytest.approx(0.2 * each**2, rel=0.25, abs=500)


def test_resolved_stars_faint_enough_to_hide_in_a_bright_source_count_as_confusion():
    rng, psf, shape = np.random.default_rng(0), Psf(3.0), (128, 128)
    xy, flux, stamp = rng.uniform(0, 127, (30, 2)), np.full(30, 2000.0), psf.image((33, 33), (16, 16))

    def confusion(source_flux):
        image = render(shape, np.vstack([xy, (64, 64)]), np.append(flux, source_flux), psf) + rng.normal(size=shape)
        picture = Picture(image, np.ones(shape), np.ones(shape, bool))
        return confusion_power(picture, stamp, xy, flux, source=(64, 64))

    assert confusion(2e5) - confusion(2e4) == pytest.approx((flux**2).sum() / 128**2, rel=0.05)


def test_known_stars_on_masked_pixels_get_no_negative_flux():
    truth = star_field(Psf(3.0), size=96, density=1.0)
    good = np.broadcast_to(np.arange(96) > 20, (96, 96))
    picture = Picture(truth.frame.image - 500.0, truth.frame.noise.variance(truth.expected), good)
    assert fit_known_stars(picture, truth.positions[:200], fwhm=3.0, position=(48, 48)).flux.min() >= 0


def test_a_galaxy_under_a_bright_target_stays_out_of_the_psf():
    galaxy = 3e5 * Psf(7.0, elongation=1.5).image(SHAPE, MIDDLE) + 1e5 * PSF.image(SHAPE, MIDDLE)
    xy = np.random.default_rng(0).uniform(8, 120, (12, 2))
    picture = picture_of(500 + galaxy + render(SHAPE, xy, np.full(len(xy), 1.5e4), PSF))
    assert_true_psf(fit_field(picture, fwhm=3.4, position=MIDDLE, psf=PsfOptions(target=MIDDLE)).psf, PSF)


@pytest.mark.parametrize(("oversampling", "side"), [(1, 25), (4, 100)])
def test_a_supplied_psf_of_other_seeing_gives_the_shape_where_one_star_cannot(oversampling, side):
    def lobed(shape, centre, fwhm):
        beside = np.add(centre, (0.9 * fwhm, 0))
        return 0.8 * Psf(fwhm).image(shape, centre) + 0.2 * Psf(fwhm).image(shape, beside)

    supplied = SuppliedPsf(7 * lobed((side, side), ((side - 1) / 2,) * 2, 3.6 * oversampling), oversampling)
    star = lobed((48, 48), (24.3, 23.6), 3.0)
    picture = picture_of(500 + 1e4 * star)

    def miss(options):
        field = fit_field(picture, fwhm=3.4, position=(24, 24), psf=options)
        fitted = star_in(field.psf, tuple(field.xy[field.flux.argmax()]), Box.of(star.shape))
        return np.linalg.norm(fitted - star) / np.linalg.norm(star)

    assert miss(PsfOptions(supplied=supplied)) < min(0.08, 0.6 * miss(PsfOptions()))


def test_with_a_supplied_psf_an_empty_sky_is_no_obstacle():
    options = PsfOptions(supplied=SuppliedPsf(PSF.image((25, 25), (12, 12))))
    field = fit_field(picture_of(np.full((64, 64), 500.0)), fwhm=3.0, position=(32, 32), psf=options)
    assert not len(field.flux)
    assert_true_psf(field.psf, PSF)
