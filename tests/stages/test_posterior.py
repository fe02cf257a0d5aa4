import numpy as np
import pytest
from astropy.table import Table

import lensblend
from trials import TRUE_MODEL

LENS = TRUE_MODEL["parameters"]


@pytest.fixture(scope="module")
def trial(finished, tmp_path_factory):
    """The finished event, after `model`, with a model of each kind that has something to say of its errors."""
    folder = tmp_path_factory.mktemp("posterior")
    stretch = np.exp(np.random.default_rng(0).normal(0, 0.2, 3000))
    chain = {"t0": np.full(3000, LENS["t_0"] - 2460000), "u0": LENS["u_0"] / stretch, "tE": LENS["t_E"] * stretch}
    Table(chain).write(folder / "chain.csv")
    models = {
        "fitted": {"fit": "point-lens"},
        "mine": {"samples": folder / "chain.csv"},
        "published": {"parameters": LENS, "errors": {"u_0": 0.1 * LENS["u_0"], "t_E": 0.1 * LENS["t_E"]}},
        "rival": {"table": finished.folder / "rival.txt", "parameters": {"t_E": 14.0}, "errors": {"t_E": 1.0}},
    }
    copy = finished.copy(folder, models=models, prior={"t_E": 25.0, "dark_fraction": 0.6})
    copy.run("model")
    return copy


def test_the_images_narrow_each_kind_of_model_about_the_truth(trial):
    models = trial.results["models"]
    for name, method in {"fitted": "sampled", "mine": "chain", "published": "errors"}.items():
        posterior = models[name]["posterior"]
        alone, joint = posterior["light_curve"]["t_E"], posterior["joint"]["t_E"]
        assert (posterior["method"], posterior["images_unused"], models[name]["exact"]) == (method, None, False)
        assert joint[0] < LENS["t_E"] < joint[-1]
        assert name == "fitted" or joint[4] / joint[2] < (alone[4] / alone[2]) ** 0.7
        samples = Table.read(trial.out / posterior["samples"])
        assert np.median(samples["t_E"]) == pytest.approx(joint[3], rel=0.01)
        assert {"u_0", "f_s", "lens_flux", "f_s_V"} < set(samples.colnames)
    assert "about 25 days" in models["fitted"]["posterior"]["prior"]


def test_a_table_keeps_its_timescale_is_exact_and_loses_on_the_images(trial):
    results = trial.results
    rival = results["models"]["rival"]
    assert (rival["parameters"], rival["errors"], rival["exact"], rival["posterior"]) == (
        {"t_E": 14},
        {"t_E": 1},
        True,
        None,
    )
    odds = results["odds"]["probabilities"]["rival"]
    assert odds["joint"] < 1e-3 * odds["light_curve"]


def test_the_constraint_is_the_same_from_its_file_and_from_the_event(trial):
    constraint = lensblend.read_constraint(trial.out / "constraint.json")
    hjd, flux, error = constraint.light_curve("I").T
    f_s, f_b = np.polyfit(lensblend.magnification(hjd, LENS), flux, 1, w=1 / error)
    assert abs(f_b) < 0.1 * f_s  # the lens is dark, and the star beside the source is not in F_b
    assert (
        constraint(f_s, f_b) == lensblend.open_event(trial.out).constraint(f_s, f_b) > constraint(f_s, -0.6 * f_s) + 5
    )
    assert constraint.prior.dark_fraction == 0.6
