import numpy as np

from lensblend.records.photometry import Measured
from lensblend.stages import photometry
from lensblend.workspace import Workspace
from trials import Trial, small_event


def fringed(folder):
    trial = Trial.written(small_event(size=160, dither=14.0, frames={"I": 20}, density=0.3), folder)
    y, x = np.indices((160, 160))
    pattern = np.sin(x / 3.1 + 2 * np.sin(y / 17)) + np.sin(y / 2.7 + 2 * np.sin(x / 13))
    for index, strength in enumerate(np.random.default_rng(1).uniform(10, 30, 20)):
        with trial.edit(index) as hdu:
            hdu.data = np.where(hdu.data < 20_000, hdu.data + strength * pattern, hdu.data).astype(hdu.data.dtype)
    return trial


def scatter(trial):
    rows = trial.curve
    return np.std(trial.misses() * rows["delta_flux_err"].value[rows["flag"] == 0])


def test_fringes_are_taken_out_of_the_light_curve_and_the_user_is_told(tmp_path, monkeypatch):
    trial = fringed(tmp_path / "cleaned")
    trial.run("rescale")
    plain = trial.copy(tmp_path / "plain")
    trial.run("photometry")
    monkeypatch.setattr(photometry, "find_fringes", lambda *_: ({}, 0.0))
    plain.run("photometry")
    assert scatter(trial) < 0.7 * scatter(plain)
    assert trial.results["bands"]["I"]["fringes"] > 0.5
    (note,) = Workspace(trial.out).record("photometry", Measured).notes
    assert "fringes" in note
