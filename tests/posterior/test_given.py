from dataclasses import replace

import numpy as np
import pytest

from lensblend.errors import InputError
from lensblend.lensing.specs import FittedLens, GivenLens, SampledLens
from lensblend.posterior.solve import weigh_model
from toy_events import F_S, T_0, WEAK, event, images

BINARY = {"t_0": T_0, "u_0": 0.15, "t_E": 12.0, "s": 0.7, "q": 0.4, "alpha": 100.0}


def test_a_chain_reweighted_by_the_images_is_the_joint_posterior(weak):
    samples = weak.posterior.light_curve.parameters
    shortened = {**samples, "t_0": samples["t_0"] - 2450000}
    summary = weigh_model(SampledLens(shortened), event()).posterior.summary
    for name in ("t_E", "f_s"):
        assert summary.joint[name][2:5] == pytest.approx(weak.posterior.summary.joint[name][2:5], rel=0.08)
    assert summary.joint["t_0"][3] == pytest.approx(T_0, abs=0.5)


def test_weights_count_and_repeated_rows_are_not_independent(weak):
    samples = {name: np.repeat(values[:300], 10) for name, values in weak.posterior.light_curve.parameters.items()}
    is_long = samples["t_E"] > 20
    summary = weigh_model(SampledLens(samples, weights=1.0 * is_long), event()).posterior.summary
    assert summary.light_curve["t_E"][0] > 20
    assert summary.convergence["light_curve"].effective_samples == pytest.approx(is_long.sum() / 10, rel=0.05)


def test_too_few_survivors_are_warned_of(weak):
    data = replace(event(), source_light=images(0.25 * F_S, hidden=10))
    found = weigh_model(SampledLens(weak.posterior.light_curve.parameters), data)
    assert any("too few samples survive" in warning for warning in found.solution.warnings)


def test_published_errors_keep_their_size_and_widen_the_fluxes_as_the_fit_does():
    data = event({**WEAK, "u_0": 0.1}, noise=100)
    fit = data.solve(FittedLens())
    published = GivenLens(fit.parameters, errors=fit.errors)
    found = weigh_model(published, data)
    _, _, low, median, high, _, _ = found.posterior.summary.light_curve["t_E"]
    assert (median, (high - low) / 2) == pytest.approx((fit.parameters["t_E"], fit.errors["t_E"]), rel=0.04)
    assert (found.solution.parameters, found.solution.errors) == (fit.parameters, fit.errors)
    ours, theirs = (one.light_curves["I"].fluxes for one in (found.solution, fit))
    assert ours.f_s_err == pytest.approx(theirs.f_s_err, rel=0.15)
    assert weigh_model(GivenLens(fit.parameters), data).posterior is None


def test_a_binarys_local_posterior_has_the_fluxes_of_its_own_samples():
    data = event(BINARY, T_0 + np.linspace(-37, 8, 90), noise=50)
    fitted = weigh_model(FittedLens(BINARY), data)
    again = weigh_model(SampledLens(fitted.posterior.light_curve.parameters), data)
    error = fitted.solution.light_curves["I"].fluxes.f_s_err
    local, chain = fitted.posterior.summary, again.posterior.summary
    assert (local.method, chain.method) == ("local", "chain")
    assert np.diff(local.light_curve["f_s"]) == pytest.approx(error, rel=0.2)
    assert chain.joint["f_s"][1:-1] == pytest.approx(local.joint["f_s"][1:-1], abs=0.3 * error)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: GivenLens(WEAK, errors={"rho": 0.1}), "gives no value"),
        (lambda: GivenLens(WEAK, errors={"t_E": -1.0}), "positive"),
        (lambda: SampledLens({"t_E": [1.0, 2.0]}), "lack t_0, u_0"),
        (lambda: SampledLens({"t_E": [1.0, 1.0]}, parameters=WEAK), "the same"),
        (lambda: SampledLens({"t_E": [1.0, 2.0]}, [1.0, -1.0], WEAK), "negative"),
        (lambda: SampledLens({"t_E": [1.0, 2.0], "rho": [0.1, 0.2]}, parameters=WEAK), "hold too"),
        (lambda: weigh_model(SampledLens({"t_E": [20.0, 21.0, -1.0]}, parameters=WEAK), event()), "t_E = -1"),
    ],
)
def test_bad_errors_and_samples_are_refused(make, cause):
    with pytest.raises(InputError, match=cause):
        make()
