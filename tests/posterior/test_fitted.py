from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp, ndtri

from lensblend.data.source_light import SourceLight
from lensblend.errors import InputError
from lensblend.lensing.magnification import magnification, point_lens
from lensblend.lensing.specs import FittedLens, GivenLens, SourceFraction
from lensblend.posterior import sampler
from lensblend.posterior.curves import EventCurves
from lensblend.posterior.odds import Evidence, Misfit, odds_of
from lensblend.posterior.prior import BroadLensLight, BroadParameters, Prior
from lensblend.posterior.single_lens import SingleLensDensity, SingleLenses
from lensblend.posterior.solve import EventData, weigh_model
from toy_events import BULGE, F_S, T_0, WEAK, WEAK_TIMES, event, photometry, width


def test_both_posteriors_and_the_evidence_are_those_of_a_sum_over_a_grid(weak):
    data = event()
    curve = data.light_curves["I"]
    error = curve.error[0] * weak.solution.light_curves["I"].fluxes.error_factor
    axes = [T_0 + np.linspace(-0.6, 1, 7), np.linspace(0.01, 2.99, 150), np.linspace(np.log(4), np.log(80), 200)]
    t_0, u_0, log_t_e = (axis.ravel() for axis in np.meshgrid(*axes))
    shapes = point_lens(np.hypot((curve.times - t_0[:, None]) / np.exp(log_t_e)[:, None], u_0[:, None]))
    centred = shapes - shapes.mean(axis=1, keepdims=True)
    f_s = centred @ curve.flux / (centred**2).sum(axis=1)
    offset = curve.flux.mean() - f_s * shapes.mean(axis=1)
    chi2 = ((curve.flux - curve.flux.mean() - f_s[:, None] * centred) ** 2).sum(axis=1) / error**2
    log_prior = stats.norm.logpdf(log_t_e, np.log(22), 1) - 1.5 * np.log(f_s) - np.log(3)
    log_alone = log_prior - (chi2 - chi2.min()) / 2 - np.log(centred.std(axis=1))

    near = log_alone > log_alone.max() - 14
    offset_err = error * np.sqrt((shapes[near] ** 2).mean(axis=1) / (centred[near] ** 2).sum(axis=1))
    ratios = np.append(0, stats.lognorm.ppf(np.linspace(0.002, 0.998, 250), 1.6, scale=0.5))
    chance = np.append(0.5, np.full(250, 0.002))
    light = np.linspace(-1e4, 2e4, 1500)
    allowed_by_images = np.abs(f_s[near] / F_S - 1) < 0.2
    covariance = data.source_light.covariance + np.median(offset_err[allowed_by_images]) ** 2
    widened = replace(data.source_light, covariance=covariance)
    table = np.exp(widened.log_likelihood(light[:, None]))
    factor = np.interp(ratios * f_s[near, None] - offset[near, None], light, table) @ chance

    alone = np.exp(log_alone[near] - log_alone.max())
    summary = weak.posterior.summary
    for found, weights in ((summary.light_curve, alone), (summary.joint, alone * factor)):
        half_step = (axes[2][1] - axes[2][0]) / 2
        below = [
            weights @ np.clip((np.log(t_e) - log_t_e[near] + half_step) / (2 * half_step), 0, 1) for t_e in found["t_E"]
        ]
        assert ndtri(np.array(below) / weights.sum()) == pytest.approx(np.arange(-3, 4), abs=0.25)
    cell = np.prod([axis[1] - axis[0] for axis in axes])
    assert weak.evidence.log_occam == pytest.approx(logsumexp(log_alone) + np.log(cell), abs=0.1)
    assert weak.evidence.log_images == pytest.approx(np.log(alone @ factor / alone.sum()), abs=0.1)
    assert all(test.converged for test in summary.convergence.values())


def test_a_loose_fit_is_reported_at_its_joint_solution_with_modest_errors(weak):
    summary = weak.posterior.summary
    fluxes = weak.solution.light_curves["I"].fluxes
    assert (summary.at_joint_solution, weak.solution.kind, summary.forecast) == (True, "fitted", None)
    assert width(summary.joint["t_E"]) < 0.7 * width(summary.light_curve["t_E"])
    assert summary.joint["t_E"][1] < WEAK["t_E"] < summary.joint["t_E"][5]
    assert fluxes.f_s == pytest.approx(summary.joint["f_s"][3], rel=0.03)
    assert weak.solution.parameters["t_E"] == pytest.approx(summary.joint["t_E"][3], rel=0.03)
    assert fluxes.chi2 < event().solve(FittedLens()).light_curves["I"].fluxes.chi2 + 3
    assert fluxes.f_s_err < 0.5 * fluxes.f_s
    assert weak.solution.errors["t_E"] < 0.3 * WEAK["t_E"]


def test_a_well_measured_fit_stays_and_its_posterior_is_its_error_ellipse():
    data = event({**WEAK, "u_0": 0.05}, noise=30, light=2 * F_S + 200)
    found = weigh_model(FittedLens(), data)
    plain = data.solve(FittedLens())
    assert (found.solution.parameters, found.solution.errors) == (plain.parameters, plain.errors)
    for name, error in plain.errors.items():
        sigmas = (np.array(found.posterior.summary.light_curve[name]) - plain.parameters[name]) / error
        assert sigmas[1:-1] == pytest.approx(np.arange(-2, 3), abs=0.25)
    lens_flux = found.posterior.summary.joint["lens_flux"]  # the lens is as bright as the source
    assert 0.7 * F_S < lens_flux[1] < F_S < lens_flux[5] < 1.2 * F_S


def test_a_lens_of_another_colour_is_not_taken_for_the_source():
    curves = {band: photometry(WEAK, WEAK_TIMES, noise=200, seed=seed, band=band) for seed, band in enumerate("IV")}
    red_lens = F_S * np.array([2.0, 0.5])
    light = SourceLight(("V", "I"), ("V", "I"), F_S + red_lens[None, ::-1], np.ones(1), 80**2 * np.eye(2))
    joint = weigh_model(FittedLens(), EventData(curves, source_light=light)).posterior.joint
    assert np.quantile(joint.f_s["I"], 0.02) < F_S < np.quantile(joint.f_s["I"], 0.98)
    assert joint.lens_flux["I"].min() > F_S


def test_a_rising_event_gets_a_forecast_that_holds_its_peak():
    lens = {"t_0": T_0, "u_0": 0.05, "t_E": 20.0}
    found = weigh_model(FittedLens(), event(lens, T_0 - np.geomspace(60, 3, 40), noise=100)).posterior.summary.forecast
    assert (found.last_epoch, found.chance_rising) == (T_0 - 3, pytest.approx(1, abs=0.01))
    assert T_0 - 2 < found.peak_time[1] < T_0 < found.peak_time[5] < T_0 + 1
    assert 7 < found.peak_magnification[1] < magnification([T_0], lens)[0] < found.peak_magnification[5]


def test_unfit_images_are_left_out_and_the_reason_is_given(weak):
    found = weigh_model(FittedLens(), replace(event(), source_light=None, why_no_images="Too few stars."))
    summary = found.posterior.summary
    assert (summary.joint, summary.images_unused) == (summary.light_curve, "Too few stars.")
    assert any("without the images. Too few stars." in warning for warning in found.solution.warnings)
    assert summary.light_curve["t_E"][1:-1] == pytest.approx(weak.posterior.summary.light_curve["t_E"][1:-1], rel=0.05)


def test_a_starved_sampler_says_that_it_has_not_converged_and_is_seeded(monkeypatch):
    for name, value in {"STEPS": 4, "MOST_ROUNDS": 1, "DRAWS_PER_ROUND": 150, "TRIAL_T_E": ()}.items():
        monkeypatch.setattr(sampler, name, value)
    first, second = (weigh_model(FittedLens(WEAK), event()) for _ in range(2))
    assert first.posterior.summary == second.posterior.summary
    assert any("has not converged" in warning for warning in first.solution.warnings)


def test_the_users_prior_replaces_the_default(weak):
    prior = Prior(BroadParameters(t_E=30.0, t_E_spread=0.01), BroadLensLight(dark_fraction=0.0))
    summary = weigh_model(FittedLens(), event(), prior).posterior.summary
    assert summary.joint["t_E"][1:-1] == pytest.approx(30 * np.exp(0.01 * np.arange(-2, 3)), rel=0.004)
    assert "30 days" in summary.prior
    assert summary.joint["lens_flux"][1] > 0 == weak.posterior.summary.joint["lens_flux"][1]


def test_a_prior_of_the_wrong_shape_is_refused():
    class OneNumber(BroadLensLight):
        def draw(self, *_):
            return np.zeros(1)

    with pytest.raises(InputError, match="of shape"):
        weigh_model(GivenLens(WEAK), event(), Prior(lens_light=OneNumber()))


def test_a_constant_star_and_a_source_fraction_have_no_posterior():
    constant = EventData({"I": photometry(WEAK, WEAK_TIMES, noise=200, f_s=0)})
    assert weigh_model(GivenLens(WEAK, errors={"t_E": 1.0}), constant).posterior is None
    with_zero_point = replace(event().light_curves["I"], flux=event().light_curves["I"].flux + F_S)
    assert weigh_model(SourceFraction(1.0, (T_0 + 35, T_0 + 50)), EventData({"I": with_zero_point})).evidence is None


def test_parallax_is_fitted_and_sampled_with_both_signs_of_u_0():
    lens = {"t_0": T_0 + 12, "u_0": -0.06, "t_E": 90.0, "pi_E_N": 0.25, "pi_E_E": -0.15}
    data = event(lens, T_0 + 12 + 10 * np.sinh(np.linspace(-4, 4, 200)), noise=25)
    found = weigh_model(FittedLens({"pi_E_N": 0.0, "pi_E_E": 0.0}), data)
    for name, error in found.solution.errors.items():
        assert abs(found.solution.parameters[name] - lens[name]) < 3 * error
    assert found.solution.errors["pi_E_E"] < 0.01
    true, mirror = found.posterior.summary.signs
    assert (true.sign, mirror.sign, true.delta_chi2) == (-1, 1, 0)
    assert true.joint["u_0"][-1] < 0 < mirror.joint["u_0"][0]
    assert np.log(mirror.probability.light_curve) == pytest.approx(-mirror.delta_chi2 / 2, abs=1)

    stated = data.solve(FittedLens({**lens, "u_0": 0.06}))
    assert stated.parameters["u_0"] > 0 > stated.other_sign.parameters["u_0"]
    assert any("other sign of u_0 fits better" in warning for warning in stated.warnings)


def test_many_lenses_at_once_have_the_magnifications_of_each_alone():
    typical = {**WEAK, "u_0": 0.01, "rho": 0.02, "pi_E_N": 0.3, "pi_E_E": 0.1, "t_0_par": T_0}
    varied = {"u_0": np.array([0.0, -0.015]), "rho": np.array([0.03, 0.01]), "pi_E_E": np.array([0.0, -0.4])}
    times = T_0 + 0.05 * np.sinh(np.linspace(-7, 7, 100))
    together = SingleLenses(typical, BULGE).magnification(times, varied, 0.5)
    for row, values in enumerate(together):
        lens = {**typical, **{name: column[row] for name, column in varied.items()}}
        assert values == pytest.approx(magnification(times, lens, limb_darkening=0.5, coordinates=BULGE), rel=0.003)


@pytest.mark.parametrize("free", [("t_0", "u_0", "t_E", "rho"), ("t_0", "u_0"), ("u_0", "t_E", "rho")])
def test_the_coordinates_have_the_jacobian_that_they_claim(free):
    lens = {**WEAK, "u_0": -0.3, "rho": 0.01}
    data = event(lens)
    curves = EventCurves.of(data.solve(GivenLens(lens)), data.light_curves, {}, {}, None)
    density = SingleLensDensity(curves, lens, free, BroadParameters())
    points = density.coordinates(lens) + 1e-4 * np.vstack([np.zeros(len(free)), np.eye(len(free))])
    parameters, log_jacobian = density.parameters(points)
    table = np.array([parameters[name] for name in free])
    assert table[:, 0] == pytest.approx([lens[name] for name in free], rel=1e-12)
    assert np.linalg.slogdet((table[:, 1:] - table[:, :1]) / 1e-4).logabsdet == pytest.approx(log_jacobian[0], abs=0.01)


def test_the_images_tell_apart_rivals_that_the_light_curve_does_not():
    data = event(light=F_S)
    too_bright = data.solve(FittedLens({"t_E": 15.0}, fixed=("t_E",))).parameters
    rivals = {"true": GivenLens(WEAK), "too bright": GivenLens(too_bright)}
    odds = odds_of({name: weigh_model(spec, data).evidence for name, spec in rivals.items()})
    assert (odds.basis, odds.images_used) == ("likelihood", True)
    assert odds.probabilities["too bright"].light_curve > 0.5
    assert odds.probabilities["too bright"].joint < 1e-3


def test_a_rival_gains_nothing_by_enlarging_its_errors_or_dropping_points():
    def evidence(chi2, outliers, factor):
        return Evidence({"I": Misfit(chi2, 100 - outliers, outliers, factor)}, 0.0, None, ["I"])

    odds = odds_of({"good": evidence(100, 0, 1), "loose": evidence(110, 0, 1.05), "picky": evidence(99, 1, 1)})
    found = np.log([one.joint for one in odds.probabilities.values()])
    assert found - found[0] == pytest.approx([0, -5, -(4.5**2 - 1) / 2])
    assert odds_of({"alone": evidence(100, 0, 1)}) is None
