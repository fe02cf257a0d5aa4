"""The scene that needs no model, and what each model reads from it."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import ndimage, special

from lensblend.data.box import Box
from lensblend.engine.workspace import Workspace
from lensblend.inference.diagnosis import diagnose, no_verdict_warnings
from lensblend.inference.faint_shapes import measure_faint_shape
from lensblend.inference.light_likelihood import thin_scenes
from lensblend.inference.model_light import light_in_b
from lensblend.inference.sourceless import best_level, sourceless_image
from lensblend.photometry.point_sources import PointSources
from lensblend.photometry.points import Flag
from lensblend.photometry.psf import moffat, render
from lensblend.stages.opening import open_images
from lensblend.steps.judge import models_on_frames


@pytest.fixture(scope="module")
def event(finished):
    return open_images(Workspace(finished.out))


@pytest.fixture(scope="module")
def models(event):
    return models_on_frames(event)


def test_the_scan_is_the_same_whichever_model_is_listed(event, models):
    true, rival = (diagnose({name: models[name]}, event.scene).models[name].scan for name in ("true", "rival"))
    assert (rival.low, rival.best, rival.high) == pytest.approx((true.low, true.best, true.high), rel=1e-3)
    assert diagnose(models, event.scene).models["true"].scan == true
    f_s, sigmas = np.array([true.f_s, true.sigmas])
    np.testing.assert_array_equal(sigmas > 3, (f_s < true.low) | (f_s > true.high))


def test_the_light_curves_photons_count_once(event, models):
    errors = event.scene.errors[0]
    assert 0.5 * errors.photons < errors.shared_photons < errors.photons
    assert errors.given_stars**2 + errors.shared_photons**2 > errors.photons**2 + 0.99 * errors.systematics**2
    assert light_in_b(event.scene, models["true"]).covariance[0, 0] >= errors.given_stars**2 + errors.shared_photons**2


def test_a_model_with_no_errors_is_marked_and_one_with_draws_is_judged_on_them(event, models):
    rival = models["rival"]
    exact = diagnose({"rival": rival}, event.scene).models["rival"]
    assert (exact.bands["I"].lens_flux.model_is_exact, exact.tension > 3) == (True, True)
    assert "taken as exact" in exact.explanation

    offsets = np.array([one.fluxes.f_b - one.dataset.calibration.zero_point for one in rival.datasets])
    f_s = np.array([one.fluxes.f_s for one in rival.datasets])
    draws = offsets + np.outer(1 - np.random.default_rng(0).lognormal(0, 0.8, 2000), f_s)
    loose = diagnose({"rival": replace(rival, light_curve_offsets=draws)}, event.scene).models["rival"]
    assert (loose.bands["I"].lens_flux.model_is_exact, loose.tension) == (False, None)
    assert 0 < loose.bands["I"].lens_flux.high < 1.05 * loose.scan.high  # the lens cannot outshine all that is there
    assert "light curve alone" in loose.explanation
    assert loose.bands["I"].point == exact.bands["I"].point


def test_an_obstacle_leaves_no_limit_and_its_warning_names_the_models(event, models):
    found = diagnose(models, replace(event.scene, obstacle="It rained.")).models
    assert all(one.scan is None and one.bands["I"].lens_flux is None for one in found.values())
    assert no_verdict_warnings(found) == ["No verdict on models 'true', 'rival'. It rained."]


def test_a_flagged_points_flux_does_not_reach_b(event):
    dataset = event.datasets["I"]

    def with_bad_point(flux):
        bad = replace(dataset.points[2], delta_flux=flux, flag=int(Flag.POOR_FIT))
        return sourceless_image(replace(dataset, points=(*dataset.points[:2], bad, *dataset.points[3:])))

    one, other = with_bad_point(0.0), with_bad_point(1e5)
    assert one.pair.coefficients[2] == 0
    np.testing.assert_allclose(one.pair.images.b, other.pair.images.b, atol=0.01)


def test_a_strong_event_is_taken_out_whole_and_a_weak_one_hardly_at_all():
    assert best_level(100.0, -900.0, signal=3000) == pytest.approx(-900, abs=2)
    assert best_level(100.0, -900.0, signal=10) == pytest.approx(90, abs=1)


def trailed(light):
    trapped = np.sqrt(light)
    return light - trapped + np.mean([np.roll(trapped, step, axis=0) for step in range(1, 6)], axis=0)


@pytest.mark.parametrize(
    ("detector", "is_narrower"),
    [
        (lambda light: light, None),
        (lambda light: ndimage.gaussian_filter(light, 0.5), None),  # a wrong PSF, but the same for all stars
        (lambda light: np.maximum(light - 10, 0), True),
        (trailed, False),
    ],
    ids=["linear", "blurred", "a threshold", "trails"],
)
def test_faint_stars_show_a_detector_that_is_not_linear(detector, is_narrower):
    rng, psf, box = np.random.default_rng(0), moffat(3.5, 15), Box(0, 0, 160, 160)
    xy = np.indices((7, 7)).reshape(2, -1).T * 20 + rng.uniform(18, 22, (49, 2))
    flux = np.geomspace(1000, 1e5, 49)
    image = detector(np.maximum(render(psf, xy, flux, box.shape), 0)) + rng.normal(0, 3, box.shape)
    listed = SimpleNamespace(xy=xy, flux=flux, check_stars=PointSources(flux, xy))
    shape = measure_faint_shape(SimpleNamespace(neighbourhood=listed, in_visits=None), image, box, psf, flux=4000)
    if is_narrower is None:
        assert (shape.sigmas < 3, shape.flux_error < 40) == (True, True)
    else:
        assert (shape.sigmas > 4, shape.flux_error > 200, shape.is_narrower) == (True, True, is_narrower)


def test_thinning_keeps_the_long_tail():
    means = -np.random.default_rng(0).lognormal(0, 1, (4000, 1))
    kept, weight, covariance = thin_scenes(means, np.full(4000, 1 / 4000), np.array([[0.01]]))
    assert len(kept) < 300
    for limit in (-0.5, -3, -15):
        below = special.ndtr((limit - kept[:, 0]) / np.sqrt(covariance[0, 0])) @ weight
        assert below == pytest.approx((means < limit).mean(), rel=0.1)
