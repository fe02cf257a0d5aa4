"""The real stages give the same products however they are run, and redo only what a change affects."""

from dataclasses import replace

import numpy as np
import pytest

from lensblend.api.reduce import run_stage
from lensblend.engine.progress import Progress
from lensblend.engine.workspace import Workspace
from lensblend.records.match import Matched
from lensblend.simulation import write_frames
from trials import STAGE_NAMES, Trial, differing, small_event, with_seeing


def stamps(trial, pattern):
    """Tells a file that was written again from one that was left alone."""
    return {path: path.stat().st_mtime_ns for path in trial.out.glob(pattern) if path.is_file()}


def test_each_stage_run_alone_leaves_earlier_ones_untouched_and_gives_the_same_products(finished, tmp_path):
    trial = finished.copy(tmp_path)
    for index, stage in enumerate(STAGE_NAMES):
        before = {name: stamps(trial, f"work/{name}/*") for name in STAGE_NAMES[: index + 1]}
        run_stage(stage, trial.out, jobs=1, progress=Progress())
        assert [name for name in before if stamps(trial, f"work/{name}/*") != before[name]] == [stage]
        assert differing(trial.products(stage), finished.products(stage)) == [], stage
    assert differing(trial.products(), finished.products()) == []


def test_two_processes_give_the_same_products_as_one(finished, tmp_path):
    trial = Trial(finished.simulation, tmp_path, finished.settings)
    trial.run("diagnose", jobs=2)
    assert differing(trial.products(*STAGE_NAMES), finished.products(*STAGE_NAMES[:-1])) == []
    assert trial.results == finished.results


def test_a_second_run_does_nothing(finished, tmp_path):
    trial = finished.copy(tmp_path)
    before = stamps(trial, "work/*/*")
    assert not trial.run("report")
    assert stamps(trial, "work/*/*") == before


def test_a_new_model_costs_only_its_own_images_and_takes_them_away_when_it_goes(finished, tmp_path):
    trial = finished.copy(tmp_path)
    trial.settings["models"] = finished.settings["models"] | {"fitted": {"fit": "point-lens"}}
    untouched = [f"work/{stage}/*" for stage in STAGE_NAMES[:5]] + ["lightcurve*", "images/true/*", "images/rival/*"]
    before = [stamps(trial, pattern) for pattern in untouched]
    trial.run("diagnose")
    assert [stamps(trial, pattern) for pattern in untouched] == before
    models = trial.results["models"]
    fitted = models.pop("fitted")
    for name, old in finished.results["models"].items():
        assert (models[name]["tension"], models[name]["bands"]) == (old["tension"], old["bands"])
    assert abs(fitted["parameters"]["u_0"] - 0.08) < 4 * fitted["errors"]["u_0"] < 0.04
    assert (fitted["verdict"], fitted["tension"] < 3) == ("offset", True)

    trial.settings["models"] = finished.settings["models"]
    trial.run("diagnose")
    assert differing(trial.products(), finished.products()) == []
    assert not (trial.out / "images/fitted").exists()


def test_a_deleted_image_comes_back_the_same(finished, tmp_path):
    trial = finished.copy(tmp_path)
    for name in ("true/V_S.fits", "rival/I_B_best.fits"):
        (trial.out / "images" / name).unlink()
    trial.run("diagnose")
    assert differing(trial.products(), finished.products()) == []


def test_only_new_frames_are_subtracted_and_the_reference_stays_though_they_are_sharper(tmp_path):
    season = with_seeing(small_event(), 2.3, 8, 9)
    trial = Trial.written(replace(season, frames=season.frames[:8]), tmp_path)
    trial.run("photometry")
    references, before = Workspace(trial.out).record("match", Matched).references, trial.curve

    trial.simulation = season
    write_frames(replace(season, frames=season.frames[8:]), tmp_path / "frames")
    jobs = trial.run("photometry")
    assert (jobs["subtracting"], jobs["rescaling"]) == (2, 2)
    assert [jobs[label] for label in ("headers", "Matching stars", "Resampling")] == [2, 2, 2]
    assert Workspace(trial.out).record("match", Matched).references == references
    after = trial.curve
    assert len(after) == 10
    assert after["delta_flux"][:8].value == pytest.approx(before["delta_flux"].value, rel=0.005, abs=100)
    assert np.abs(trial.misses()).max() < 4


def test_a_run_that_took_in_new_frames_equals_one_made_afresh_on_its_reference(tmp_path):
    season = small_event()
    trial = Trial.written(replace(season, frames=season.frames[:8]), tmp_path)
    trial.run("diagnose")
    write_frames(replace(season, frames=season.frames[8:]), tmp_path / "frames")
    trial.run("diagnose")
    updated = trial.products()
    assert len(trial.curve) == 10
    for stage in STAGE_NAMES[:-1]:  # a stage that is run alone ignores all that it stored
        run_stage(stage, trial.out, jobs=1, progress=Progress())
    assert differing(trial.products(), updated) == []
