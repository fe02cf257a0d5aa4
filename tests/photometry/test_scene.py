"""The fit of a few stars around the source, and the photometry of that group on single frames."""

from dataclasses import astuple, replace

import numpy as np
import pytest
from astropy.table import Table
from photutils.psf import ImagePSF, PSFPhotometry

from lensblend.data.box import Box
from lensblend.errors import StageError
from lensblend.photometry.crowded import crowded_flux, group_fluxes, make_group
from lensblend.photometry.deblend import deblend
from lensblend.photometry.point_sources import PointSources
from lensblend.photometry.psf import resized, stars_in
from lensblend.photometry.scene import SceneFitter
from lensblend.photometry.scene_fits import blend_radius, borderline_stars
from lensblend.simulation import Psf
from scenes import FWHM, NO_STARS, SOURCE, light, view_of

NEIGHBOUR = (6000.0, 2.4, -1.5)
listed = PointSources.from_rows


@pytest.mark.parametrize(
    "noise", [{}, {"smoothing": 1.0}, {"confusion": 3e3}], ids=["white", "correlated", "with confusion"]
)
def test_the_errors_of_a_star_and_of_the_point_are_their_scatter(noise):
    stars, pulls = np.array([NEIGHBOUR]), []
    for seed in range(60):
        view = view_of([NEIGHBOUR, (2000, 0, 0)], seed, **noise)
        fitter = SceneFitter(view, outer=NO_STARS, inner=listed(stars), confusion=noise.get("confusion", 0.0))
        scene = fitter.fit(listed(stars * (0.8, 1.1, 0.9)), point=None)
        total, error = astuple(scene.light_within(FWHM))
        misses = np.r_[scene.point - 2000, scene.stars.rows()[0] - NEIGHBOUR, total - 8000]
        pulls.append(misses / np.r_[scene.point_err, scene.errors.rows()[0], error])
    assert np.mean(pulls, 0) == pytest.approx(0, abs=0.45)
    assert np.std(pulls, 0) == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize(
    "stars",
    [[], [NEIGHBOUR], [(9000, -1.3, 0.9)], [NEIGHBOUR, (4000, -2.0, -2.2)], [NEIGHBOUR, (9000, -3, 4.5)]],
    ids=["none", "one", "within half the FWHM", "two", "one beyond the blend"],
)
def test_as_many_stars_are_found_as_there_are(stars):
    resolution = deblend(view_of(stars), NO_STARS, confusion=0.0)
    found, true = resolution.best(FWHM), np.reshape(stars, (-1, 3))
    assert len(found.stars) == len(true)
    order = np.argsort(-found.stars.xy[:, 0])
    assert (np.abs(found.stars[order].rows() - true) < 4 * found.errors[order].rows()).all()
    assert abs(resolution.point_sigmas) < 3
    assert resolution.excess < 1.15


@pytest.mark.parametrize("point", [-3000, 3000])
def test_a_point_on_the_source_is_measured_beside_a_star(point):
    resolution = deblend(view_of([NEIGHBOUR, (point, 0, 0)]), NO_STARS, confusion=0.0)
    assert resolution.point_sigmas * np.sign(point) > 5
    assert resolution.with_point.point == pytest.approx(point, abs=3.5 * resolution.with_point.point_err)


def test_a_sloping_sky_a_masked_pixel_and_a_bright_known_star_leave_the_blend_alone():
    bright = (2e5, -8.0, 3.0)
    view = view_of([NEIGHBOUR, bright])
    view.image[:] += 300 + 4 * np.arange(view.image.shape[1])
    view.image[19, 22] = np.nan
    total, error = astuple(
        deblend(view, listed(np.multiply(bright, (1.05, 1, 1))), confusion=0.0).best(FWHM).light_within(FWHM)
    )
    assert abs(total - NEIGHBOUR[0]) < 3 * error < 1000


def test_a_correlation_that_was_cut_short_still_gives_a_fit():
    view = view_of([NEIGHBOUR], smoothing=1.5)
    view = replace(view, correlation=resized(view.correlation, 3))
    scene = SceneFitter(view, outer=NO_STARS, inner=NO_STARS, confusion=0.0).fit(listed([NEIGHBOUR]), point=0.0)
    assert (np.abs(scene.stars.rows() - NEIGHBOUR) < 4 * scene.errors.rows()).all()


def test_two_stars_in_one_place_share_its_flux_with_huge_errors_of_their_own():
    fitter = SceneFitter(view_of([NEIGHBOUR]), outer=NO_STARS, inner=NO_STARS, confusion=0.0)
    scene = fitter.fit(listed(np.array([NEIGHBOUR, NEIGHBOUR, (0, 0, 0)]) * (0.5, 1, 1)), point=None)
    total, error = astuple(scene.light_within(FWHM))
    assert abs(total - NEIGHBOUR[0]) < 3 * error < NEIGHBOUR[0]
    assert np.isfinite(scene.covariance).all()


def test_a_source_under_a_mask_is_refused():
    view = view_of([NEIGHBOUR])
    view.image[16:25, 16:25] = np.nan
    with pytest.raises(StageError, match="masked"):
        deblend(view, NO_STARS, confusion=0.0)


OTHERS = [NEIGHBOUR, (3e4, -5.0, 3.0), (5e4, 9.0, 4.0)]


@pytest.fixture(scope="module")
def group():
    resolution = deblend(view_of([(2e4, 0, 0), *OTHERS], sigma=1.0), listed(OTHERS[1:]), confusion=0.0)
    return make_group(resolution, SOURCE, blend_radius=FWHM, reach=20)


def measured(group, fwhm, source, rng=None):
    psf, box = Psf(fwhm), Box.around(SOURCE, 14)
    image = box.cut(light([(source, 0, 0), *OTHERS], psf))
    variance = 300 + 0.5 * image
    image = image + rng.normal(size=box.shape) * np.sqrt(variance) if rng else image
    return crowded_flux(image, variance, box, psf.image((45, 45), (22, 22)), group, fwhm=fwhm)


def test_each_frame_is_fitted_with_its_own_psf_and_neighbours_do_not_leak_in(group):
    for fwhm, source in [(3.0, 2e4), (5.0, 2e4), (3.5, 2e5)]:
        found, total = measured(group, fwhm, source), source + NEIGHBOUR[0]
        assert found.flux == pytest.approx(total, rel=0.005)
        assert found.centroid == pytest.approx(np.multiply(NEIGHBOUR[1:], NEIGHBOUR[0] / total), abs=0.02)


def test_the_linear_fit_of_a_group_gives_the_fluxes_that_photutils_does():
    psf, stars = Psf(4.0), np.array([(2e4, 0, 0), *OTHERS])
    stamp, xy, image = psf.image((45, 45), (22, 22)), stars[:, 1:] + SOURCE, light(stars, psf)
    variance = 300 + 0.5 * image
    image = image + np.random.default_rng(0).normal(size=image.shape) * np.sqrt(variance)
    image[19, 22] = np.nan
    ours = group_fluxes(image, variance, stars_in(stamp, xy, Box.of(image.shape)), xy, radius=5)

    model = ImagePSF(stamp)
    model.x_0.fixed = model.y_0.fixed = True
    start = Table({"flux": np.full(len(xy), 1e4), "x": xy[:, 0], "y": xy[:, 1], "group_id": np.ones(len(xy), int)})
    theirs = PSFPhotometry(model, (11, 11))(image, mask=np.isnan(image), error=np.sqrt(variance), init_params=start)
    assert (np.abs(ours - theirs["flux_fit"]) < 0.5 * theirs["flux_err"]).all()


def test_the_crowded_flux_and_centroid_scatter_by_their_errors(group):
    rng = np.random.default_rng(0)
    found = [measured(group, 4.0, 2e4, rng) for _ in range(40)]
    assert np.std([one.flux for one in found]) == pytest.approx(found[0].error, rel=0.35)
    assert np.std([one.centroid for one in found], 0).mean() == pytest.approx(found[0].centroid_err, rel=0.3)


def test_a_blend_too_close_to_fit_apart_counts_in_full_in_the_flux_and_the_centroid():
    stars, psf, box = [(2e4, 0, 0), (2e4, 0.9, 0.0)], Psf(FWHM), Box.around(SOURCE, 14)
    resolution = deblend(view_of(stars, sigma=0.1), NO_STARS, confusion=0.0)
    close = make_group(resolution, SOURCE, blend_radius=FWHM, reach=20)
    image = box.cut(light(stars, psf))
    found = crowded_flux(image, 300 + 0.5 * image, box, psf.image((45, 45), (22, 22)), close, fwhm=FWHM)
    assert close.blended.sum() == 1
    assert found.flux == pytest.approx(4e4, rel=0.003)
    assert found.centroid == pytest.approx((0.45, 0), abs=0.01)


@pytest.mark.parametrize("distance", [0.9, 1.0, 1.1])
def test_the_blends_radius_keeps_clear_of_a_star(distance):
    resolution = deblend(view_of([(2e4, 0, 0), (2e4, distance * FWHM, 0)]), NO_STARS, confusion=0.0)
    radius = blend_radius(resolution, FWHM) / FWHM
    assert 0.79 < radius < 1.31
    assert abs(radius - distance) > 0.19


@pytest.mark.parametrize(("distance", "counts"), [(1.0, True), (1.05, True), (1.08, True), (1.22, False), (1.4, False)])
def test_whether_a_star_counts_in_the_blend_turns_on_its_distance_and_not_on_the_noise(distance, counts):
    for seed in range(3):
        fits = deblend(view_of([(2e4, 0, 0), (2e4, 0, distance * FWHM)], seed), NO_STARS, confusion=0.0)
        assert (blend_radius(fits, FWHM) > distance * FWHM) == counts
        assert not len(borderline_stars(fits, FWHM))


def test_a_star_on_the_very_edge_of_the_blend_is_named():
    fits = deblend(view_of([(2e4, 0, 0), (2e4, 0, 1.15 * FWHM)]), NO_STARS, confusion=0.0)
    assert borderline_stars(fits, FWHM).distance == pytest.approx([1.15 * FWHM], abs=0.1)
