"""The steps in memory give what a run on files does, and a user can step between them."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData
from astropy.time import Time
from astropy.wcs import WCS

import lensblend
from lensblend.engine.workspace import Workspace
from lensblend.records.ingest import Ingested
from trials import LENS, TRUE_MODEL, Trial, small_event


def leaves(value, path=""):
    """Each number or text in some JSON, by its path."""
    if isinstance(value, dict | list):
        pairs = value.items() if isinstance(value, dict) else enumerate(value)
        return {name: leaf for key, item in pairs for name, leaf in leaves(item, f"{path}/{key}").items()}
    return {path: value}


def test_analyse_gives_all_that_run_does_warnings_included(tmp_path):
    simulation = small_event(fwhm=1.7, frames={"I": 10, "V": 5})
    detector = {key: getattr(simulation.event, key) for key in ("gain", "read_noise", "saturation")}
    images = {"weights": "frame", "epoch": 10500.0}
    trial = Trial.written(simulation, tmp_path, instrument=detector, images=images)
    trial.settings["models"] |= {"rival": trial.table("rival.txt", 1.6)}
    trial.settings["target"] |= {"window": 80}
    with trial.edit(4) as hdu:
        hdu.data[:] = 500
    trial.run("diagnose")

    read = Workspace(trial.out).record("ingest", Ingested)
    paths = [tmp_path / "frames" / frame.name for frame in simulation.frames]
    hjd = {frame.name: frame.hjd for frame in read.frames}
    found = lensblend.analyse(
        [CCDData(fits.getdata(path), wcs=WCS(fits.getheader(path), fix=False), unit="adu") for path in paths],
        [hjd.get(frame.name, frame.hjd) for frame in simulation.frames],
        bands=[frame.band for frame in simulation.frames],
        names=[path.name for path in paths],
        coordinates=read.direction,
        site=read.frames[0].site and tuple(vars(read.frames[0].site).values())[:2],
        config=trial.config(),
    )
    assert found.warnings == trial.results["warnings"]
    assert any("undersampled" in warning for warning in found.warnings)
    assert (list(found.set_aside), found.results["epoch"]) == ([4], 2460500)
    ours, theirs = (
        {name: leaf for name, leaf in leaves(results).items() if not name.endswith(("/telescope", "/camera"))}
        for results in (found.results, trial.results)
    )
    assert ours.keys() == theirs.keys()
    expected = {name: pytest.approx(leaf, 1e-6, 1e-9) if type(leaf) is float else leaf for name, leaf in theirs.items()}
    assert {name: (leaf, expected[name]) for name, leaf in ours.items() if leaf != expected[name]} == {}
    event = lensblend.open_event(trial.out)
    for view in (
        lambda one: one.image("rival", "V", "B_best"),
        lambda one: one.reference("I"),
        lambda one: one.difference(paths[2].name),
        lambda one: one.frame(paths[2].name),
    ):
        np.testing.assert_array_equal(view(found).data, view(event).data)
        assert view(found).wcs.wcs.crpix == pytest.approx(view(event).wcs.wcs.crpix)


@pytest.fixture(scope="module")
def simulation():
    return small_event()


@pytest.fixture(scope="module")
def registered(simulation):
    images = [frame.pixels.image for frame in simulation.frames]
    return lensblend.register(images, [frame.hjd for frame in simulation.frames], target=simulation.source)


@pytest.fixture(scope="module")
def measured(registered):
    return lensblend.measure(lensblend.subtract(registered))


def test_a_frame_can_be_left_out_or_mended_between_the_steps(simulation, registered, measured):
    x, y = np.round(simulation.source).astype(int)
    brighter = registered.frame(6).data
    brighter += 5000 * simulation.frames[6].psf.image(brighter.shape, simulation.source)
    changed = lensblend.subtract(registered.without(2).with_frame(6, brighter))
    assert changed.set_aside == {2: "it was left out"}
    assert not registered.set_aside
    assert changed.frame(6).data[y, x] > registered.frame(6).data[y, x] + 100

    def rise(curve):
        flux = dict(zip(curve["index"], curve["flux"] * curve["scale"], strict=True))
        return flux[6]

    assert rise(lensblend.measure(changed).lightcurve) - rise(measured.lightcurve) == pytest.approx(5000, rel=0.2)


def test_a_light_curve_and_a_model_of_ones_own_are_solved(measured):
    curve = measured.lightcurve
    curve["delta_flux"] = 7000 * LENS(curve["hjd"].value) - 100
    solved = lensblend.solve(measured.with_lightcurve(curve), {"mine": LENS, "given": TRUE_MODEL})
    for model in solved.results["models"].values():
        assert model["bands"]["I"]["f_s"] == pytest.approx(7000, rel=1e-4)
    assert measured.lightcurve["delta_flux"][0] != curve["delta_flux"][0]


def test_a_time_is_corrected_to_the_sun(simulation):
    images = [frame.pixels.image for frame in simulation.frames[:2]]
    times = Time(["2024-06-21T00:00:00", "2024-12-21T00:00:00"], scale="tai")
    at_solstices = lensblend.register(images, times, coordinates=(270.0, -23.44))
    minutes = ([frame.hjd for frame in at_solstices._latest.ingested.frames] - times.utc.jd) * 1440
    assert minutes == pytest.approx([8.45, -8.18], abs=0.02)
    with pytest.raises(lensblend.InputError, match="Give coordinates"):
        lensblend.register(images, times)


def test_a_step_out_of_order_or_a_setting_that_comes_too_late_is_named(registered, measured):
    with pytest.raises(lensblend.InputError, match=r"needs the result of `lensblend\.subtract`"):
        lensblend.measure(registered)
    with pytest.raises(lensblend.InputError, match=r"too late to change the \[kernel\] settings.*lensblend\.subtract"):
        lensblend.solve(measured, config={"kernel": {"spatial_degree": 0}})
    with pytest.raises(lensblend.InputError, match="The nearest known key is 'spatial_degree'"):
        lensblend.subtract(registered, config={"kernel": {"degree": 0}})


def test_run_takes_its_settings_as_a_dict_and_the_folder_remembers_them(finished, tmp_path, command):
    trial = finished.copy(tmp_path)
    settings = trial.settings | {
        "models": {"mine": {"parameters": {"t_0": np.float64(LENS.t_0), "u_0": 0.1, "t_E": 20}}}
    }
    event = lensblend.run(out=trial.out, config=settings, jobs=1)
    assert list(event.results["models"]) == ["mine"]
    assert command("status", trial.out)[1].count("done") == 9
