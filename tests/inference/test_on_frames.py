"""The posterior on a reduced event: its systematic errors, its preconditions, and the check by injection."""

from dataclasses import dataclass, replace

import numpy as np
import pytest

from lensblend.coadd.images import ImagePair, sharp_images_near
from lensblend.engine.workspace import Workspace
from lensblend.inference.controls import ControlStars, measure_control_stars
from lensblend.inference.preconditions import scene_obstacle
from lensblend.inference.results import Sampling
from lensblend.inference.systematics import psf_misfit
from lensblend.photometry.difference import frame_psf
from lensblend.photometry.measured import MeasuredDataset
from lensblend.photometry.psf import fwhm_of, moffat
from lensblend.records.model import Modelled
from lensblend.stages.opening import open_photometry
from lensblend.subtraction.subtracted import SubtractedFrame

AGREEING = Sampling(r_hat=1.01, moves=1000)


@dataclass(frozen=True)
class Stacked:
    dataset: MeasuredDataset
    controls: ControlStars
    magnification: np.ndarray
    sharp: ImagePair


@pytest.fixture(scope="module")
def modelled(reduced_event):
    workspace = Workspace(reduced_event)
    dataset, model = open_photometry(workspace).datasets["I"], workspace.record("model", Modelled).models["true"]
    magnification = dataset.in_order(model.magnification)
    sharp = sharp_images_near(dataset, magnification)
    return Stacked(dataset, measure_control_stars(dataset), magnification, sharp)


def test_an_error_that_follows_the_magnification_counts_in_full_and_photon_noise_not_at_all():
    rng, light = np.random.default_rng(0), 1000 * np.linspace(1, -1, 100)
    noise = rng.normal(0, 0.01, (100, 24, 6))
    quiet = ControlStars(np.arange(100), noise, np.full(noise.shape, 0.01**2))
    assert quiet.residue(light).max() < 0.7 * 0.01 * np.linalg.norm(light)
    noise[:, :, 0] += np.outer(0.01 * np.sign(light), rng.normal(size=24))
    assert quiet.residue(light)[0] == pytest.approx(0.01 * np.abs(light).sum(), rel=0.4)


def test_control_stars_are_measured_between_hot_pixels(modelled, monkeypatch):
    rng, whole_stamps = np.random.default_rng(0), SubtractedFrame.star_stamps

    def holed_stamps(frame, centres, radius):
        difference, model = whole_stamps(frame, centres, radius)
        holes = np.where(rng.random(difference.shape) < 0.025, np.nan, 0)
        return difference + holes, model + holes

    monkeypatch.setattr(SubtractedFrame, "star_stamps", holed_stamps)
    holed, light = measure_control_stars(modelled.dataset), modelled.sharp.coefficients * modelled.magnification
    assert holed.count > 0.7 * modelled.controls.count
    assert holed.residue(light) == pytest.approx(modelled.controls.residue(light), rel=0.7)


def test_stars_show_a_psf_of_the_wrong_width(modelled):
    def misfit(psf):
        return np.linalg.norm(psf_misfit(modelled.dataset, modelled.sharp.images.b, modelled.sharp.box, psf))

    own = frame_psf(modelled.dataset.psf, modelled.sharp.b_blur)
    wider = moffat(1.15 * fwhm_of(own), len(own) // 2)
    assert misfit(wider) > 3 * misfit(own)


def with_scale_offsets(one, size):
    epochs = tuple(replace(epoch, scale_offset=size) for epoch in one.dataset.epochs)
    return replace(one, dataset=replace(one.dataset, epochs=epochs))


def with_fluxes_scaled(one, factor):
    points = tuple(replace(point, delta_flux=factor * point.delta_flux) for point in one.dataset.points)
    return replace(one, dataset=replace(one.dataset, points=points))


def obstacle(datasets, sampling):
    return scene_obstacle([one.dataset for one in datasets], [one.controls for one in datasets], sampling)


def with_position_error(one, pixels):
    near = one.dataset.neighbourhood
    near = replace(near, source=replace(near.source, position_err=pixels))
    return replace(one, dataset=replace(one.dataset, neighbourhood=near))


@pytest.mark.parametrize(
    ("spoil", "said"),
    [
        (lambda one: with_scale_offsets(one, 0.39), "holds only to 39%"),
        (
            lambda one: replace(one, controls=replace(one.controls, misses=one.controls.misses[:, :2])),
            "2, where 3 are needed",
        ),
        (lambda one: with_fluxes_scaled(one, 1e-3), "barely varies"),
        (lambda one: with_position_error(one, 4.0), "where the source lies"),
    ],
)
def test_each_precondition_names_its_cause_unless_another_dataset_is_sound(modelled, spoil, said):
    assert said in obstacle([spoil(modelled)], AGREEING)
    assert obstacle([spoil(modelled), modelled], AGREEING) is None


def test_chains_that_disagree_give_no_verdict(modelled):
    assert "still disagree" in obstacle([modelled], replace(AGREEING, r_hat=1.4))


def test_the_lens_limit_and_the_readings_hold_the_truth(finished):
    true, rival = (finished.results["models"][name] for name in ("true", "rival"))
    limit, f_s = true["bands"]["I"]["lens_flux"], true["bands"]["I"]["f_s"]
    assert limit["value"] < limit["high"] and 0 < limit["high"] < 0.3 * f_s  # noqa: PT018
    assert sum(true["readings"].values()) == pytest.approx(1)
    assert (true["readings"]["star_beside"] > 0.7, rival["readings"]["hole"] > 0.99) == (True, True)


def test_copies_of_the_event_in_its_own_frames_check_the_limits(finished, tmp_path, command):
    twin = finished.copy(tmp_path)
    before = twin.products()
    status, shown, _ = command("inject", twin.out, "--events", 2, "--jobs", 1)
    rows = dict(line.rsplit("  ", 1) for line in shown.splitlines() if "  " in line)
    results = {check.strip(): result for check, result in rows.items()}
    assert (status, results["Events with a verdict"]) == (0, "2 of 2")
    assert results["The lens is brighter than its limit"] == "0 of 2"
    assert twin.products() == before
