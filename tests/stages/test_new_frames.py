"""A few new frames redo little, what is kept is said, and the result is the exact one to a fifth of its errors."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits

from lensblend.engine.workspace import Workspace
from lensblend.records.match import Matched
from lensblend.settings.reduction import ImageSettings
from lensblend.simulation import write_frames
from lensblend.stages.opening import open_images
from lensblend.steps.stacked_models import models_to_stack
from trials import LENS, TRUE_MODEL, Trial, small_event, with_seeing

SETTLED = 96  # frames of the first run, in I
PEAK = LENS.t_0 + np.array([0.01, 0.02])
LATE = LENS.t_0 - LENS.t_E * np.linspace(0.41, 0.42, 5)  # frames of the rise that are delivered late, and say little
REAL_WORK = {"locating the source in I", "images in I", "sampling the hidden stars"}


@pytest.fixture(scope="module")
def season():
    """A rise that ends just short of its peak, then two frames at the peak, and then the late ones."""
    times = np.r_[LENS.t_0 - LENS.t_E * np.geomspace(3, 0.08, SETTLED), PEAK, LATE]
    season = small_event(size=72, frames={"I": len(times)}, times=times)
    season = replace(season, frames=[season.frames[place] for place in times.argsort().argsort()])
    return with_seeing(season, 3.4, *range(SETTLED + 2, len(times)))


@pytest.fixture(scope="module")
def first_run(season, tmp_path_factory):
    models = {"true": TRUE_MODEL, "fitted": {"fit": "point-lens"}}
    trial = Trial.written(
        replace(season, frames=season.frames[:SETTLED]), tmp_path_factory.mktemp("new"), models=models
    )
    trial.run("diagnose")
    return trial


@pytest.fixture
def trial(first_run, tmp_path):
    shutil.copytree(first_run.settings["frames"], tmp_path / "frames")
    return first_run.copy(tmp_path, frames=tmp_path / "frames")


def add(trial, season, *indices):
    """Write those of the frames that are still to come, and return their names."""
    frames = [season.frames[SETTLED + index] for index in indices]
    return [path.name for path in write_frames(replace(season, frames=frames), trial.settings["frames"])]


def test_new_frames_reach_the_light_curve_and_the_fit_but_redo_no_image(first_run, trial, season):
    names = add(trial, season, 2, 3)
    assert REAL_WORK & set(trial.run("diagnose")) == set()
    kept = trial.results
    curve = trial.curve
    images = {kind: trial.image(kind, "true") for kind in "BS"}
    fitted_s = trial.image("S", "fitted")
    is_new = np.isin(curve["file"], names)
    assert list(curve["file"][is_new]) == kept["datasets"]["I"]["not_in_images"] == names[::-1]
    assert (curve[~is_new] == first_run.curve).all()
    assert kept["models"]["fitted"]["bands"]["I"]["points"] == SETTLED + 2
    assert kept["models"]["fitted"]["parameters"] != first_run.results["models"]["fitted"]["parameters"]
    assert fits.getheader(trial.out / "images/true/I_B.fits")["NFRAMES"] == SETTLED
    assert "2 new frames are in the light curve" in " ".join(Workspace(trial.out).remarks("photometry").notes)
    assert "Model 'fitted': B and S in I are kept" in " ".join(Workspace(trial.out).remarks("images").notes)
    assert (first_run.results["exact"], kept["exact"]) == (True, False)

    jobs = trial.run("diagnose", exact=True)
    exact = trial.results
    assert (set(jobs) >= REAL_WORK, jobs["subtracting"]) == (True, 0)
    assert (exact["exact"], exact["datasets"]["I"]["not_in_images"]) == (True, [])
    assert fits.getheader(trial.out / "images/true/I_B.fits")["NFRAMES"] == SETTLED + 2
    shifts = (curve["delta_flux"] - trial.curve["delta_flux"]) / curve["delta_flux_err"]
    assert np.sqrt(np.mean(shifts.value**2)) < 0.2
    for kind, old in images.items():
        new = trial.image(kind, "true")
        assert np.sqrt(np.nanmean(((old.data - new.data) / new.error) ** 2)) < 0.2
    # A pixel's error is for a fixed model, so the fitted model's S is judged by the error of its F_s.
    of_fitted = exact["models"]["fitted"]["bands"]["I"]
    flux_shift = np.nanmax(fitted_s.data) / np.nanmax(trial.image("S", "fitted").data) - 1
    assert abs(flux_shift) < 0.2 * of_fitted["f_s_err"] / of_fitted["f_s"]
    old, new = kept["models"]["fitted"], exact["models"]["fitted"]
    assert old["verdict"] == new["verdict"]
    for name, error in new["errors"].items():
        assert abs(old["parameters"][name] - new["parameters"][name]) < 0.2 * error
    for name in ("f_s", "f_b", "dx", "dy"):
        assert abs(old["bands"]["I"][name] - new["bands"]["I"][name]) < 0.2 * new["bands"]["I"][f"{name}_err"]


def test_as_many_frames_at_the_peak_redo_the_work(trial, season):
    add(trial, season, 0, 1)
    assert "locating the source in I" in trial.run("photometry")
    assert trial.results["exact"]


def test_many_small_additions_are_judged_together_so_nothing_drifts(trial, season):
    waiting = []
    for index in range(2, 7):
        add(trial, season, index)
        trial.run("photometry")
        waiting.append(len(trial.results["datasets"]["I"]["not_in_images"]))
    assert waiting == [1, 2, 3, 0, 1]


def test_a_change_in_one_bands_frames_redoes_neither_the_other_band_nor_any_references_stars(finished, tmp_path):
    members = Workspace(finished.out).record("match", Matched).references["V"].members
    spare = next(frame.name for frame in finished.simulation.frames if frame.band == "V" and frame.name not in members)
    jobs = finished.copy(tmp_path, exclude=[spare]).run("photometry")
    assert jobs["fitting the other sources"] == jobs["photometry in V"] == 1
    assert jobs["fitting the other references"] == jobs["photometry in I"] == 0


@pytest.mark.parametrize(("sigmas", "is_kept"), [(0.1, True), (0.3, False)])
def test_a_models_images_are_kept_only_while_it_moves_by_a_small_share_of_its_errors(first_run, sigmas, is_kept):
    images = open_images(Workspace(first_run.out))
    model = images.modelled.models["fitted"]
    factor = 1 + sigmas * model.bands["I"].f_s_err / model.bands["I"].f_s
    as_good = {name: 1 + (value - 1) / factor for name, value in model.magnification.items()}
    models = {"fitted": model.model_copy(update={"magnification": as_good})}
    with_new_point = images.measured.model_copy(update={"points": [*images.measured.points, images.measured.points[0]]})
    moved = replace(images, modelled=images.modelled.model_copy(update={"models": models}))

    def is_stacked_as_before(solutions):
        stacked = models_to_stack(solutions, images.stacked_datasets["I"], ImageSettings(), images.imaged)
        return stacked["fitted"] == images.imaged.models["fitted"]["I"].model

    assert is_stacked_as_before(replace(moved, measured=with_new_point)) == is_kept
    assert not is_stacked_as_before(moved)  # it can only have been edited


def test_a_trail_across_the_source_in_a_new_frame_is_flagged_at_once(trial, season):
    (name,) = add(trial, season, 2)
    with fits.open(trial.settings["frames"] / name, mode="update") as hdus:
        row = round(season.frames[SETTLED + 2].source[1]) + 2
        hdus[0].data[row - 1 : row + 2] += 300
    assert "locating the source in I" not in trial.run("photometry")
    assert trial.curve["flag"][trial.curve["file"] == name] & trial.curve.meta["flags"]["CROSSED"]
