"""One event seen by three telescopes, with a variable star beside the source and a peak that saturates."""

import numpy as np
import pytest

from lensblend.engine.workspace import Workspace
from lensblend.simulation import Blend, Telescope
from lensblend.stages.opening import open_photometry
from trials import BLEND, LENS, Trial, small_event

PEAK = Telescope(
    name="peak",
    pixel=1.3,
    angle=90,
    seeing=1.4,
    throughput=0.5,
    colour_term=0.03,
    frames={"I": 8},
    season=(LENS.t_0 - 4, LENS.t_0 + 4),
)
BASELINE = Telescope(
    name="baseline",
    pixel=1.2,
    angle=17,
    mirrored=True,
    seeing=1.2,
    throughput=0.6,
    frames={"I": 6},
    season=(LENS.t_0 + 300, LENS.t_0 + 400),
)
VARIABLE = Blend(15_000, offset=(-3.6, 4.2), variation=lambda hjd: 1 + 0.4 * np.sin(2.1 * hjd))


@pytest.fixture(scope="module")
def trial(tmp_path_factory):
    simulation = small_event(
        frames={"I": 16},
        blends=[BLEND, VARIABLE],
        saturation=8_000,
        telescope=Telescope(name="survey"),
        other_telescopes=[PEAK, BASELINE],
    )
    trial = Trial.written(simulation, tmp_path_factory.mktemp("telescopes"))
    trial.run("diagnose")
    return trial


@pytest.fixture(scope="module")
def datasets(trial):
    """By the name of the telescope, each with the simulated frame behind each of its points."""
    found = open_photometry(Workspace(trial.out)).datasets.values()
    pairs = [(dataset, trial.truth({"file": [point.name for point in dataset.points]})) for dataset in found]
    return {frames[0].telescope.name: (dataset, frames) for dataset, frames in pairs}


def test_datasets_of_only_the_peak_or_the_baseline_are_measured_and_the_true_model_stands(trial, datasets):
    assert datasets.keys() == {"survey", "peak", "baseline"}
    assert np.mean(trial.curve["flag"] == 0) >= 0.85
    model = trial.results["models"]["true"]
    found = model["datasets"][datasets["survey"][0].name]
    assert found["f_b"] / found["f_s"] == pytest.approx(BLEND.flux / trial.simulation.f_s["I"], abs=0.1)
    assert (model["tension"] or 0) < 3


@pytest.mark.parametrize("name", ["survey", "peak", "baseline"])
def test_the_source_and_its_neighbour_each_follow_their_own_light_curve(trial, datasets, name):
    dataset, frames = datasets[name]
    (neighbour,) = dataset.variable_neighbours
    offset = np.linalg.solve(dataset.jacobian, np.subtract(neighbour.position, dataset.source))
    assert np.hypot(*offset) == pytest.approx(np.hypot(*VARIABLE.offset), abs=0.25)

    unit = np.median([frame.scale / point.scale for frame, point in zip(frames, dataset.points, strict=True)])
    source = trial.simulation.f_s["I"] * np.array([frame.magnification for frame in frames])
    flux, error = np.transpose([(point.delta_flux, point.delta_flux_err) for point in dataset.points])
    beside = VARIABLE.flux * VARIABLE.variation(dataset.hjd)
    for true, found, allowed in ((source, flux, error), (beside, neighbour.delta_flux, neighbour.delta_flux_err)):
        miss = found - unit * true
        assert (np.abs(miss - np.median(miss)) < 4 * allowed + 0.02 * np.abs(found - np.median(found))).all()
    assert dataset.name in [star["dataset"] for star in trial.results["variable_neighbours"]]


def test_the_saturated_peak_is_measured_from_its_wings_within_its_errors(datasets):
    dataset, frames = datasets["survey"]
    flux, error, wings, flag = np.transpose(
        [(point.delta_flux, point.delta_flux_err, point.from_wings, point.flag) for point in dataset.points]
    )
    magnification, wings = np.array([frame.magnification for frame in frames]), wings == 1
    line = np.polyfit(magnification[~wings], flux[~wings], 1, w=1 / error[~wings])
    assert (wings & (flag == 0)).any()
    assert (np.abs(flux - np.polyval(line, magnification))[wings] < 3 * error[wings]).all()
