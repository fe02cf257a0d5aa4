import re
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import lensblend
from lensblend.errors import InputError
from lensblend.posterior.constraint import Constraint
from lensblend.posterior.prior import BroadLensLight
from toy_events import F_S, WEAK, event

MANUAL = Path(__file__).parents[2] / "docs" / "posterior.md"


@pytest.fixture(scope="module")
def constraint():
    data = event()
    return Constraint.of(data.source_light, data.light_curves, BroadLensLight())


@pytest.fixture
def from_manual(constraint, tmp_path, monkeypatch):
    """Runs the manual's five lines that hold this word, beside a folder `out`, and returns their names."""
    monkeypatch.chdir(tmp_path)
    Path("out").mkdir()
    Path("out/constraint.json").write_text(constraint.to_json())

    def run(word, **names):
        (lines,) = (
            block for block in re.findall(r"```python\n(.*?)```", MANUAL.read_text("utf-8"), re.S) if word in block
        )
        assert len([line for line in lines.splitlines() if line]) == 5
        names["lensblend"] = lensblend
        exec(lines, names)
        return names

    return run


def test_the_term_is_the_integral_over_the_lenses_light(constraint):
    ratios = np.append(0, stats.lognorm.ppf(np.linspace(0.0005, 0.9995, 1000), 1.6, scale=0.5))
    chance = np.append(0.5, np.full(1000, 0.0005))
    for f_b in (-400, 0, 300, 2000):
        wanted = np.log(np.exp(constraint.light.log_likelihood(F_S * ratios[:, None] - f_b)) @ chance)
        assert constraint(F_S, f_b) == pytest.approx(wanted, abs=0.3)
    assert constraint({"I": F_S}, {"I": 300}) == Constraint.from_json(constraint.to_json())(F_S, 300)


def test_rtmodels_gaussian_costs_no_more_than_the_constraint(constraint):
    ratio = constraint.blend_ratio()
    for g in (-0.15, -0.05, 0.3, 3.0):
        cost = ((g - ratio.centre) / (ratio.sigma_above if g > ratio.centre else ratio.sigma_below)) ** 2
        assert cost < 1 + 2 * (constraint(F_S, 0) - constraint(F_S / (1 + g), F_S * g / (1 + g)))
    assert ratio.sigma_below < 0.1 < 1 < ratio.sigma_above


def test_it_enters_a_mulensmodel_fit_under_emcee(from_manual, weak):
    mm = pytest.importorskip("MulensModel")
    import emcee

    ln_probability = from_manual("mm.Event", mm=mm, model=mm.Model(dict(WEAK)), names=list(WEAK))["ln_probability"]
    start = np.column_stack([weak.posterior.light_curve.parameters[name][:12] for name in WEAK])
    sampler = emcee.EnsembleSampler(12, 3, lambda theta: ln_probability(theta) if theta[2] > 0 else -np.inf)
    sampler.run_mcmc(emcee.State(start, random_state=np.random.MT19937(0).state), 100)
    _, _, low, median, *_ = weak.posterior.summary.joint["t_E"]
    assert np.median(start[:, 2]) < 0.8 * low
    assert np.median(sampler.get_chain(discard=70)[..., 2]) == pytest.approx(median, rel=0.2)


def test_it_enters_a_pylima_fit(from_manual, weak):
    pytest.importorskip("pyLIMA")
    from pyLIMA import event, telescopes
    from pyLIMA.fits import DE_fit
    from pyLIMA.models import PSPL_model
    from scipy.optimize import minimize

    names = {"event": event.Event(), "telescopes": telescopes, "DE_fit": DE_fit, "PSPL_model": PSPL_model}
    fit = from_manual("extra_priors", **names)["fit"]
    start = np.array([WEAK["t_0"], 0.6, 15.0])
    simplex = np.vstack([start, start + np.diag([0.3, -0.1, 2.0])])
    options = {"initial_simplex": simplex, "xatol": 0.02, "fatol": 0.02}
    best = minimize(fit.objective_function, start, method="Nelder-Mead", options=options).x
    joint = weak.posterior.summary.joint["t_E"]
    assert joint[1] < best[2] < joint[5]
    fit.extra_priors = None
    assert minimize(fit.objective_function, start, method="Nelder-Mead", options=options).x[2] < joint[0]


@pytest.mark.parametrize(
    ("text", "cause"), [('{"format": 2}', "format 2"), ('{"format": 1}', "not a constraint"), ("[", "not a constraint")]
)
def test_another_file_is_refused_by_name(tmp_path, text, cause):
    (tmp_path / "other.json").write_text(text)
    with pytest.raises(InputError, match=f"other.json.*{cause}"):
        lensblend.read_constraint(tmp_path / "other.json")


def test_an_unknown_dataset_is_refused(constraint):
    with pytest.raises(InputError, match="no dataset 'V'"):
        constraint({"V": 1.0}, {"V": 0.0})
