"""The sampler by itself: against its prior, an exact answer, and scenes drawn from the prior."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats

from lensblend.data.accuracy import ACCURACY
from lensblend.inference.faint_shapes import FaintShape
from lensblend.inference.galaxies import spread
from lensblend.inference.goodness import Misfit, misfit_obstacle, scene_fit
from lensblend.inference.maps import scene_residual
from lensblend.inference.marginal import Marginal, log_weighted_sum
from lensblend.inference.population import COLOUR_FREEDOM, FAINT_SLOPE_ERR, LEVEL_ERR, ColourLaw
from lensblend.inference.prior import DetectionLimit, scene_prior
from lensblend.inference.results import SceneFit
from lensblend.inference.sampler import AGREED, compile_sampler, sample_scenes, split_r_hat
from lensblend.inference.widening import round_widening
from toy_posterior import FWHM, ONE_BAND, RADIUS, likelihood_of, power_law, prior_of, stamp_of

MEAN_LEVEL = np.exp(LEVEL_ERR**2 / 2)


def test_with_no_data_it_returns_its_prior():
    colours = ColourLaw(np.zeros(2), np.array([0, 0.3]))
    stars = power_law(4, counted_from=400)
    blind = likelihood_of(*[stamp_of([], [], sigma=1e9)] * 2)
    samples = sample_scenes(prior_of(stars, colours), blind, samples=2500)
    weight, flux = samples.weight[samples.sample_of], samples.flux[:, 0]

    faintness = np.maximum(stars.log_limit - stars.log_flux, 0)
    density = np.exp(stars.log_density + (FAINT_SLOPE_ERR * faintness) ** 2 / 2) * MEAN_LEVEL * np.pi * RADIUS**2
    for least in (100, 300, 1000):
        expected = np.trapezoid(density * (stars.log_flux >= np.log(least)), stars.log_flux)
        assert weight @ (flux > least) == pytest.approx(expected, rel=0.06)
    distance = np.hypot(*samples.offset.T)
    for share, tolerance in ((0.03, 0.25), (0.2, 0.1), (0.7, 0.03)):  # the first lies within the boost on the source
        assert np.average(distance < share * RADIUS, weights=weight) == pytest.approx(share**2, rel=tolerance)
    assert np.average(samples.size > 0, weights=weight) == pytest.approx(ACCURACY.galaxies_per_star, rel=0.4)
    colour = np.log(samples.flux[:, 1] / flux) / 0.3
    assert np.average(colour > 1, weights=weight) == pytest.approx(stats.t.sf(1, COLOUR_FREEDOM), rel=0.08)


def test_with_no_data_only_the_stars_that_a_sharp_image_missed_are_drawn():
    """It saw the right half of the disc down to a flux of 500, and nothing of the left."""
    stars = power_law(8)
    x = np.arange(-60, 61) * RADIUS / 60
    limit = DetectionLimit(np.tile(np.where(x < 0, np.inf, np.log(500)), (len(x), 1)), RADIUS / 60, width=0.05)
    prior = scene_prior(stars, ONE_BAND, radius=RADIUS, fwhm=FWHM, boosted_flux=300.0, limit=limit)
    samples = sample_scenes(prior, likelihood_of(stamp_of([], [], sigma=1e9)), samples=1000)
    weight = samples.weight[samples.sample_of] * (samples.size == 0)
    is_seen = samples.offset[:, 0] > 0
    flux = samples.flux[:, 0]
    assert weight @ ~is_seen == pytest.approx(4 * MEAN_LEVEL, rel=0.1)
    assert weight @ (is_seen & (flux < 400)) == pytest.approx(weight @ (~is_seen & (flux < 400)), rel=0.1)
    overlooked = weight @ (is_seen & (flux > 800)) / (weight @ (~is_seen & (flux > 800)))
    assert overlooked == pytest.approx(ACCURACY.overlooked_stars, rel=0.6)


def test_it_matches_the_exact_answer_where_there_is_at_most_one_star():
    """With so low a density a second star is negligible, and the first can be summed over a grid."""
    stars, stamp = power_law(0.01), stamp_of([(1.6, -0.9)], [370], sigma=8.0)
    samples = sample_scenes(prior_of(stars), likelihood_of(stamp), samples=2500)

    axis = np.arange(-RADIUS, RADIUS, 0.1) + 0.05
    places = np.array([(x, y) for x in axis for y in axis if np.hypot(x, y) < RADIUS])
    free = np.column_stack(
        [stamp.stars(np.zeros((1, 2)))[0][stamp.used], np.ones(stamp.used.sum()), *np.nonzero(stamp.used)]
    )
    solver = np.linalg.pinv(free)
    images, data = stamp.stars(places)[:, stamp.used], stamp.image[stamp.used]
    shapes, rest = (images - images @ solver.T @ free.T) / 8, (data - free @ solver @ data) / 8
    flux = np.exp(stars.log_flux)[:, None]
    odds = np.exp(flux * (shapes @ rest) - flux**2 * (shapes**2).sum(1) / 2 + stars.log_density[:, None])
    odds *= MEAN_LEVEL * 0.1**2 * np.diff(stars.log_flux)[0]
    chance = odds / (1 + odds.sum())

    assert 0.2 < chance.sum() < 0.9
    assert samples.weight @ (samples.total(np.ones(len(samples.flux))) > 0) == pytest.approx(chance.sum(), abs=0.03)
    assert samples.weight @ samples.total(samples.offset[:, 0]) == pytest.approx(
        (chance @ places[:, 0]).sum(), abs=0.07
    )
    point = solver[0] @ data - (chance * flux * (images @ solver[0])).sum()
    assert samples.weight @ samples.point[:, 0] == pytest.approx(point, abs=12)


def test_on_scenes_drawn_from_the_prior_the_truth_and_the_misfit_have_uniform_ranks():
    stars, rng, ranks, misfits = power_law(4), np.random.default_rng(5), [], []
    prior = prior_of(stars)
    for seed in range(40):
        count = rng.poisson(4 * np.exp(rng.normal(0, LEVEL_ERR)))
        flux = np.exp(np.interp(rng.random(count), prior.cumulative, prior.log_flux))
        offsets = RADIUS * np.sqrt(rng.random(count)) * np.exp(2j * np.pi * rng.random(count))
        stamp = stamp_of([(0, 0), *zip(offsets.real, offsets.imag, strict=True)], [500, *flux], sigma=12.0, rng=rng)
        likelihood = likelihood_of(stamp)
        samples = sample_scenes(prior, likelihood, seed=seed, samples=40)
        ranks.append(
            special.ndtr(Marginal(samples.point[:, 0], samples.weight, likelihood.point_err[0]).sigmas_of(500))
        )
        misfits.append(stats.chi2.sf(samples.chi2[-1, 0], likelihood.starts[1]))
    assert stats.kstest(misfits, "uniform").pvalue > 0.02
    assert stats.kstest(ranks, "uniform").pvalue > 0.02
    assert 0.75 < special.ndtri(ranks).std() < 1.25


def test_two_stars_well_within_a_fwhm_are_told_apart_and_the_seed_fixes_the_result():
    likelihood = likelihood_of(stamp_of([(2.0, 1.05), (2.0, -1.05)], [2500, 2500], sigma=1.5))
    samples = sample_scenes(prior_of(power_law(2)), likelihood, samples=300)
    assert samples.r_hat < AGREED
    for side in (-1, 1):
        there = np.hypot(*(samples.offset - (2.0, side * 1.05)).T) < 0.5
        assert samples.weight @ samples.total(there * samples.flux[:, 0]) == pytest.approx(2500, rel=0.1)

    def backwards(label, work, jobs):
        return reversed([work(job) for job in reversed(jobs)])

    again = sample_scenes(prior_of(power_law(2)), likelihood, samples=300, mapper=backwards)
    np.testing.assert_array_equal(again.point, samples.point)


def test_a_galaxy_is_held_as_one_and_leaves_nothing_on_the_source():
    star = stamp_of([(0.8, 0.3)], [3000], sigma=2.0, sky=0)
    noise = np.random.default_rng(1).normal(0, 2.0, star.image.shape)
    likelihood = likelihood_of(replace(star, image=spread(star.image, 0.8 * FWHM) + noise))
    samples = sample_scenes(prior_of(power_law(1, brightest=1e4)), likelihood, samples=100)
    assert samples.weight @ samples.total((samples.size > 0) * samples.flux[:, 0]) == pytest.approx(3000, rel=0.35)
    assert abs(Marginal(samples.point[:, 0], samples.weight, likelihood.point_err[0]).sigmas_of(0)) < 3


@pytest.mark.parametrize(("depth", "said"), [(0, None), (-600, "Most likely")], ids=["sound", "a dark spot"])
def test_light_that_no_scene_holds_is_an_obstacle_with_its_likeliest_cause(depth, said):
    stamp = stamp_of([(-2.5, -2), (3, 2)], [2000, depth], sigma=2.0, rng=np.random.default_rng(2))
    likelihood = likelihood_of(stamp)
    prior = prior_of(power_law(2))
    samples = sample_scenes(prior, likelihood, samples=60)
    fit = scene_fit(samples, prior, 0, components=likelihood.starts[1], faint_shape=FaintShape())
    residual = scene_residual(samples, stamp, 0, fwhm=FWHM)
    obstacle = misfit_obstacle(Misfit("band I", fit, stamp, residual, FaintShape(), faint_flux=1000.0))
    assert obstacle is None if said is None else said in obstacle


def test_a_source_that_was_wider_at_the_baseline_is_an_obstacle():
    star = stamp_of([(0, 0)], [20_000], sigma=2.0, sky=0)
    ring = replace(star, image=spread(star.image, 0.15 * FWHM) - star.image)
    assert round_widening(ring) > 300
    fit = SceneFit(chi2=50, components=50, stars=5, expected_stars=5, sigmas=0, faint_shape_sigmas=0)
    misfit = Misfit("band I", fit, ring, 0 * ring.image, FaintShape(), 20_000, widening=round_widening(ring))
    assert "wider at the baseline" in misfit_obstacle(misfit)


@pytest.mark.parametrize("distance", [0.05, 0.2, 0.5, 1.0, 1.5])
@pytest.mark.parametrize("hole", [0, -10_000])
def test_a_real_star_beside_the_source_is_no_change_of_its_width(distance, hole):
    place = distance * FWHM * np.array([0.8, 0.6])
    assert round_widening(stamp_of([place, (0, 0)], [20_000, hole], sigma=2.0, rng=np.random.default_rng(0))) == 0


def test_a_template_between_the_nodes_is_the_star_itself():
    from lensblend.inference.chain import run_chain

    star, prior = np.array([[1.37, -2.21, np.log(2000), 0, 0]]), prior_of(power_law(1))
    likelihood = likelihood_of(stamp_of([(0, 0), (1.37, -2.21)], [700, 2000], sigma=1.0))
    tables = likelihood.data, likelihood.templates, likelihood.step, likelihood.starts
    drawn = run_chain(prior, *tables, 1.0, star, np.zeros(2), np.ones(1), 0, np.random.default_rng(0))
    assert drawn.point[0, 0] == pytest.approx(700, abs=1.0)


def test_a_systematic_error_widens_the_points_error_by_what_it_shares_with_a_star():
    stamp = stamp_of([], [], sigma=5.0)
    plain = likelihood_of(stamp)
    uncertain = likelihood_of(replace(stamp, errors=60 * stamp.stars(np.zeros((1, 2)))))
    assert uncertain.point_err[0] == pytest.approx(np.hypot(plain.point_err[0], 60), rel=1e-3)
    assert (uncertain.photon_err[0], uncertain.systematic_err[0]) == pytest.approx((plain.point_err[0], 60), rel=1e-3)


def test_chains_that_sit_apart_are_noticed_unless_the_noise_covers_it():
    values, weight = np.random.default_rng(0).normal(size=(8, 500)), np.ones(4000)
    assert split_r_hat(values, weight, parts=8) < 1.01
    values[:2] += 3
    assert split_r_hat(values, weight, parts=8) > 1.5
    assert split_r_hat(values, weight, parts=8, noise=10) < 1.02


def test_a_gaussian_marginal_has_a_gaussians_quantiles_and_tails():
    marginal = Marginal(stats.norm.ppf(np.linspace(0.0001, 0.9999, 5000), 10, 3), np.full(5000, 1 / 5000), 4.0)
    assert (marginal.value.value, marginal.value.error) == pytest.approx((10, 5), rel=0.01)
    assert [marginal.sigmas_of(10 + 5 * sigmas) for sigmas in (-12, -2, 3.5)] == pytest.approx([-12, -2, 3.5], rel=0.03)


def test_a_rare_scene_caps_the_sigmas_in_its_tail():
    marginal = Marginal(np.array([0.0, -100.0]), np.array([1 - 1e-5, 1e-5]), 1.0)
    assert marginal.sigmas_of(-50) == pytest.approx(special.ndtri(1e-5), abs=0.01)
    assert marginal.sigmas_of(50) == pytest.approx(50, rel=0.01)


def test_a_few_wild_samples_leave_the_error_of_the_rest_as_it_is():
    means = np.append(np.random.default_rng(0).normal(5, 0.3, 4000), np.full(8, 1e30))
    found = Marginal(means, np.full(len(means), 1 / len(means)), 0.4).value
    assert (found.value, found.error) == pytest.approx((5, 0.5), abs=0.02)


def test_a_likely_scene_of_next_to_no_weight_leaves_the_evidence_finite():
    assert log_weighted_sum(np.array([1.0, 0.0, 5.0]), np.array([1e-320, 1.0, 0.0])) == pytest.approx(0)


def test_what_is_compiled_ahead_is_what_a_chain_runs():
    from lensblend.inference.chain import _run

    sample_scenes(prior_of(power_law(1)), likelihood_of(stamp_of([], [], sigma=5.0)), samples=8)
    signatures = list(_run.signatures)
    compile_sampler()
    assert _run.signatures == signatures
