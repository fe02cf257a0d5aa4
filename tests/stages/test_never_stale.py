"""Whatever has changed or been damaged, a rerun gives what a fresh run does."""

import os
import shutil
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits

from lensblend.api.reduce import run_stage
from lensblend.engine import runner, state
from lensblend.engine.progress import Progress
from lensblend.engine.setup import Setup
from lensblend.engine.workspace import Workspace
from lensblend.errors import StageError
from lensblend.io.files import checksum_of, signature_of
from lensblend.stages.order import STAGES
from lensblend.steps import kernels
from trials import Trial, differing, small_event


@pytest.fixture(scope="module")
def first_run(tmp_path_factory):
    trial = Trial.written(small_event(frames={"I": 7}), tmp_path_factory.mktemp("stale"))
    trial.run("photometry")
    return trial


@pytest.fixture
def trial(first_run, tmp_path):
    """A copy of that run, with frames of its own, and up to date."""
    shutil.copytree(first_run.settings["frames"], tmp_path / "frames")
    copy = first_run.copy(tmp_path, frames=tmp_path / "frames")
    assert set(copy.run("photometry")) & {"frames", "Resampling", "subtracting"} == set()
    return copy


def fresh(trial, last="photometry"):
    twin = Trial(trial.simulation, trial.folder / "fresh", trial.settings)
    twin.folder.mkdir()
    twin.run(last)
    return twin.products()


def why(trial):
    found = state.statuses(STAGES, Setup.remembered(trial.out).settings(), Workspace(trial.out))
    return {status.stage: status.why for status in found}


def test_new_kernels_get_new_flux_scales(trial, monkeypatch):
    subtract = kernels.subtract

    def changed(epoch, plan):
        difference, quality = subtract(epoch, plan)
        kernel = replace(difference.kernel, terms=1.03 * difference.kernel.terms)
        return replace(difference, kernel=kernel), quality

    before = trial.curve["scale"].value
    monkeypatch.setattr(kernels, "subtract", changed)
    run_stage("match", trial.out, jobs=1, progress=Progress())
    trial.run("photometry")
    assert trial.curve["scale"].value == pytest.approx(1.03 * before, rel=1e-5)
    assert differing(trial.products(), fresh(trial)) == []


def test_new_code_of_the_same_version_redoes_every_job(trial, monkeypatch):
    for module in (state, runner):
        monkeypatch.setattr(module, "code_checksum", lambda: "after a pull")
    assert "code has changed" in why(trial)["match"]
    assert trial.run("photometry")["subtracting"] == 7


def test_a_frame_replaced_with_the_same_size_and_time_is_read_again(trial):
    path = trial.settings["frames"] / trial.simulation.frames[3].name
    before, old = path.stat(), trial.curve["flux"][3]
    with trial.edit(3) as hdu:
        frame = trial.simulation.frames[3]
        hdu.data[:] = hdu.data + 8000 * frame.psf.image(hdu.data.shape, frame.source)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert path.stat().st_size == before.st_size
    assert why(trial)["ingest"] == "the frames changed"
    trial.run("photometry")
    assert trial.curve["flux"][3] > old + 5000
    assert differing(trial.products(), fresh(trial)) == []


def test_a_datasets_new_band_reaches_its_files(trial):
    trial.settings["datasets"] = {"ours": {"files": "*.fits", "band": "I"}}
    trial.run("diagnose")
    trial.settings["datasets"]["ours"]["band"] = "R"
    assert "subtracting" not in +trial.run("diagnose")
    assert {fits.getval(path, "BAND") for path in trial.out.glob("images/**/*.fits")} == {"R"}


def zeroed(content):
    return content[:128] + bytes(len(content) - 128)


@pytest.mark.parametrize(
    ("pattern", "spoil"),
    [
        ("register/record.json", lambda content: content[:50]),
        ("match/*.difference.npy", lambda content: content[:500]),
        ("register/*.image.npy", zeroed),
        ("match/*.variance.npy", zeroed),
    ],
)
def test_a_damaged_working_file_is_named_and_made_again(trial, pattern, spoil):
    before = trial.products()
    path = min((trial.out / "work").glob(pattern))
    good = checksum_of(path)
    path.write_bytes(spoil(path.read_bytes()))
    assert f"{path.name} is damaged" in why(trial)[path.parent.name]
    with pytest.raises(StageError, match=f"{path.name} is damaged"):
        run_stage("photometry", trial.out, jobs=1, progress=Progress())
    trial.run("photometry")
    assert checksum_of(path) == good
    assert differing(trial.products(), before) == []


def test_damage_that_a_power_cut_leaves_is_found_before_it_is_built_on(trial):
    workspace, path = Workspace(trial.out), min((trial.out / "work").glob("register/*.image.npy"))
    path.write_bytes(zeroed(path.read_bytes()))
    stored = state.State.read(workspace, "register")
    untouched = replace(stored.checks[path.name], signature=signature_of(path))
    before_the_cut = {"checks": stored.checks | {path.name: untouched}, "boot": "the one before"}
    stored.model_copy(update=before_the_cut).write(workspace, "register")
    assert why(trial)["register"] == ""
    (trial.out / "lightcurve.ecsv").unlink()
    trial.run("photometry")
    assert np.load(path).any()
