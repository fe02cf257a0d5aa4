"""Whole runs on frames and settings that are less than ideal."""

import os
import resource

import numpy as np
import pytest
from astropy.wcs import WCS

from lensblend.data.masks import distance_from
from lensblend.photometry.points import Flag
from lensblend.simulation import Blend
from lensblend.simulation.event import DIRECTION
from trials import BLEND, LENS, Trial, small_event, with_seeing


def assert_true_fluxes(trial, *, f_s=0.02, f_b=0.1):
    """F_s and F_b are right to these shares of themselves, and no point misses by far more than its error."""
    found, unit = trial.results["models"]["true"]["bands"]["I"], trial.unit()
    assert found["f_s"] == pytest.approx(unit * trial.simulation.f_s["I"], rel=f_s)
    assert found["f_b_regression"]["value"] == pytest.approx(unit * trial.simulation.f_b["I"], rel=f_b)
    assert found["f_b"] == pytest.approx(unit * trial.simulation.f_b["I"], abs=3 * found["f_b_err"])
    assert np.abs(trial.misses()).max() < 4


def assert_found(trial, tolerance=0.1):
    results = trial.results
    (grid,) = trial.truth({"file": [results["grid"]]})
    assert (results["target"]["x"] - 1, results["target"]["y"] - 1) == pytest.approx(grid.source, abs=tolerance)


def test_with_no_settings_the_event_is_found_and_neither_a_saturated_star_nor_a_defect(tmp_path):
    saturated = Blend(6e6, offset=(38, 30))
    simulation = small_event(size=112, source=(38.3, 44.6), source_flux=4000, blends=[saturated], frames={"I": 12})
    assert all(frame.pixels.mask.any() for frame in simulation.frames)
    trial = Trial.written(simulation, tmp_path, target=None, models=None)
    for index in range(12):
        with trial.edit(index) as hdu:
            hdu.data[25, 80] += 3000 * index  # a pixel that grows hotter
            hdu.data[:, 20] *= 0.5
            if index == 4:  # a reflection, as wide as a star and brighter than the event
                hdu.data += 3e5 * simulation.frames[4].psf.image(hdu.data.shape, (35, 85)).astype(np.float32)
    trial.run("model")
    assert_found(trial)
    results = trial.results
    event, *others = (variable["significance"] for variable in results["variables"])
    assert max(others, default=0) < 0.1 * event
    assert any("No target was given" in warning for warning in results["warnings"])
    (model,) = results["models"].values()
    assert model["parameters"]["t_0"] == pytest.approx(LENS.t_0, abs=0.1)
    assert np.abs(trial.misses(flagged=True)).max() < 4


def test_a_window_keeps_the_whole_frames_coordinates(tmp_path):
    trial = Trial.written(small_event(size=128, source=(80.3, 50.6), density=0.5), tmp_path)
    trial.settings["target"] |= {"window": 72}
    trial.run("diagnose")
    assert_found(trial)
    assert_true_fluxes(trial)
    for kind in ("S", "S_best", "S_sharp"):
        s = trial.image(kind)
        assert s.data.shape == (72, 72)
        place = np.add(trial.simulation.source, (s.header["LTV1"], s.header["LTV2"]))
        assert np.unravel_index(np.nanargmax(s.data), (72, 72))[::-1] == pytest.approx(place, abs=0.7)
        assert np.array(WCS(s.header).world_to_pixel_values(*DIRECTION)) == pytest.approx(place, abs=1e-3)
    found = trial.results["models"]["true"]["bands"]["I"]
    assert (found["dx"], found["dy"]) == pytest.approx(BLEND.offset, abs=0.15)


def test_sky_subtracted_frames_give_true_fluxes_and_errors_that_hold_the_skys_noise(tmp_path):
    trial = Trial.written(small_event(sky=3000), tmp_path)
    for index, frame in enumerate(trial.simulation.frames):
        with trial.edit(index) as hdu:
            hdu.data -= np.float32(frame.sky)
    trial.run("diagnose")
    assert_true_fluxes(trial, f_s=0.05)  # under this sky the few stars fix the PSF's wings, and so the unit, to 2%
    s = trial.image("S")
    far = distance_from(trial.simulation.source, s.data.shape) > 18
    assert np.nanstd((s.data / s.error)[far]) == pytest.approx(1, abs=0.2)


def test_undersampled_frames_give_true_fluxes_and_keep_the_cores_of_their_stars(tmp_path):
    trial = Trial.written(small_event(fwhm=1.6, fwhm_scatter=0.06, blends=[Blend(9000, (0.7, -0.5))]), tmp_path)
    trial.run("diagnose")
    assert list(trial.curve["flag"]) == [0] * 10
    assert_found(trial)
    assert_true_fluxes(trial, f_s=0.03, f_b=0.15)
    assert (trial.results["models"]["true"]["tension"] or 0) < 3


def test_frames_with_no_time_still_give_a_light_curve_in_the_order_of_their_names(tmp_path):
    trial = Trial.written(small_event(frames={"I": 6}), tmp_path)
    for index in range(6):
        with trial.edit(index) as hdu:
            del hdu.header["DATE-OBS"]
    trial.run("photometry")
    assert list(trial.curve["file"]) == [frame.name for frame in trial.simulation.frames]
    assert (np.diff(trial.curve["hjd"]) > 0).all()
    assert np.abs(trial.misses()).max() < 4
    assert any("no time" in warning for warning in trial.results["warnings"])


def test_a_made_up_date_among_real_ones_is_flagged_and_kept_from_the_fit(tmp_path):
    trial = Trial.written(small_event(frames={"I": 6}), tmp_path)
    with trial.edit(2) as hdu:
        del hdu.header["DATE-OBS"]
    trial.run("model")
    assert list(trial.curve["flag"]) == [0, 0, Flag.NO_TIME, 0, 0, 0]
    assert trial.results["models"]["true"]["bands"]["I"]["points"] == 5


def test_more_frames_than_files_may_be_open(tmp_path):
    spare, limits = 30, resource.getrlimit(resource.RLIMIT_NOFILE)
    trial = Trial.written(small_event(size=64, frames={"I": spare + 6}, density=0.8, dither=1.0), tmp_path)
    resource.setrlimit(resource.RLIMIT_NOFILE, (len(os.listdir("/dev/fd")) + spare, limits[1]))  # noqa: PTH208
    try:
        trial.run("diagnose")
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
    assert [frame["reason"] for frame in trial.results["frames"]] == [None] * (spare + 6)
    assert_true_fluxes(trial)


def test_light_on_the_source_is_told_from_the_lens_by_its_colour(tmp_path):
    trial = Trial.written(small_event(frames={"I": 10, "V": 6}, blends=[Blend(9000, colour=3.0)]), tmp_path)
    trial.run("diagnose")
    assert trial.results["models"]["true"]["verdict"] == "lens-candidate"


def test_with_no_blend_each_model_gets_the_verdict_that_its_source_flux_deserves(tmp_path):
    trial = Trial.written(small_event(frames={"I": 10, "V": 6}, blends=[]), tmp_path)
    trial.settings["models"] |= {"bright": trial.table("bright.txt", 1.4), "faint": trial.table("faint.txt", 0.6)}
    trial.run("diagnose")
    models = trial.results["models"]
    assert [model["verdict"] for model in models.values()] == ["none", "negative", "artifact"]
    assert [model["tension"] > 3 for model in models.values()] == [False, True, True]
    assert models["true"]["bands"]["I"]["dx"] is None


def test_a_touched_core_gets_its_flag_and_a_blurred_frame_is_set_aside_and_the_rest_hold(tmp_path):
    hit, holed, saturated, blurred = 2, 4, 7, 10

    def with_a_caustic(hjd):
        return np.where(np.arange(len(hjd)) == saturated, 300, LENS(hjd))

    simulation = with_seeing(small_event(frames={"I": 14}, magnification=with_a_caustic), 6.0, blurred)
    trial, names = Trial.written(simulation, tmp_path), [frame.name for frame in simulation.frames]
    for index, change in ((hit, 8000), (holed, np.nan)):
        x, y = map(round, simulation.frames[index].source)
        with trial.edit(index) as hdu:
            hdu.data[y, x] += change
    dates = [frame.hjd + side for frame in simulation.frames for side in (-1e-3, 1e-3)]
    np.savetxt(tmp_path / "caustic.txt", np.c_[dates, np.repeat([f.magnification for f in simulation.frames], 2)])
    trial.settings["models"] = {"true": {"table": "caustic.txt"}}
    trial.run("diagnose")

    flags = {names.index(row["file"]): Flag(int(row["flag"])) for row in trial.curve if row["flag"]}
    assert flags.keys() == {hit, holed, saturated}
    assert Flag.CORE_COSMIC_RAY in flags[hit]
    assert Flag.CORE_SATURATED in flags[saturated]
    assert Flag.CORE_BAD_PIXEL in flags[holed]
    assert trial.curve.meta["flags"]["CORE_SATURATED"] == Flag.CORE_SATURATED
    assert len(np.loadtxt(trial.out / "lightcurves/I.dat")) == 10

    (aside,) = (frame for frame in trial.results["frames"] if not frame["used"])
    assert (aside["file"], "wide" in aside["reason"]) == (names[blurred], True)
    assert_true_fluxes(trial)
    model = trial.results["models"]["true"]
    assert (model["verdict"], model["tension"] < 3) == ("offset", True)
    assert (model["bands"]["I"]["dx"], model["bands"]["I"]["dy"]) == pytest.approx(BLEND.offset, abs=0.15)


def test_a_frame_whose_subtraction_leaves_much_unexplained_is_flagged(tmp_path):
    trial = Trial.written(small_event(), tmp_path)
    with trial.edit(4) as hdu:
        hdu.data += 0.4 * (np.roll(hdu.data, (30, 20), (0, 1)) - np.median(hdu.data))  # the telescope jumped
    trial.run("photometry")
    assert np.flatnonzero(trial.curve["flag"] & Flag.POOR_SUBTRACTION).tolist() == [4]


def test_a_frame_with_the_time_of_another_leaves_nothing_of_the_source_in_b(tmp_path):
    trial = Trial.written(small_event(frames={"I": 16}, blends=[]), tmp_path)
    frames = trial.simulation.frames
    faintest, *_, brightest = np.argsort([frame.magnification for frame in frames])
    with trial.edit(faintest) as stale, trial.edit(brightest) as hdu:
        hdu.header["DATE-OBS"] = stale.header["DATE-OBS"]
    trial.run("images")
    assert any("share a time" in warning for warning in trial.results["warnings"])
    x, y = (round(trial.results["target"][axis]) - 1 for axis in "xy")
    b, s = (np.asarray(trial.image(kind).data)[y - 2 : y + 3, x - 2 : x + 3].sum() for kind in "BS")
    assert abs(b) < 0.1 * s


def test_a_source_fraction_of_a_constant_star_is_inconclusive_and_says_why(tmp_path):
    simulation = small_event(source_flux=2e5, magnification=np.ones_like)
    steady = {"source_fraction": 1.0, "baseline": [simulation.frames[0].hjd - 1, simulation.frames[4].hjd]}
    trial = Trial.written(simulation, tmp_path, models={"steady": steady})
    trial.run("report")
    model = trial.results["models"]["steady"]
    assert (model["verdict"], model["tension"], "barely varies" in model["obstacle"]) == ("inconclusive", None, True)
