"""One small event from Roman, from its files to the lens's motion."""

import json

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS

import lensblend
from lensblend.api.reduce import export_event
from lensblend.simulation.demo import rival_table
from lensblend.simulation.event import DIRECTION
from lensblend.simulation.roman import RomanScenario, simulate_roman
from lensblend.simulation.roman_files import roman_fits_files

EVENT = RomanScenario(
    size=64,
    seasons=(0.0, 4.5),
    frames={"F146": 64, "F087": 16},
    source_mag=20.5,
    lens_share=0.5,
    lens_motion=(-11.0, 8.0),  # fast, since so few frames show only the axis of a slower lens, and not its end
    clear_radius=2.5,
)
SETTINGS = """
[target]
frame = "roman_0000.fits"
x = {x}
y = {y}

[models.true]
parameters = {{ t_0 = {lens.t_0}, u_0 = {lens.u_0}, t_E = {lens.t_E} }}

[models.rival]
table = "rival.txt"
"""


@pytest.fixture(scope="module")
def frames():
    return list(simulate_roman(EVENT, seed=4))


@pytest.fixture(scope="module")
def out(frames, tmp_path_factory):
    folder = tmp_path_factory.mktemp("space")
    (folder / "frames").mkdir()
    for name, content in roman_fits_files(frames):
        (folder / "frames" / name).write_bytes(content)
    dates = [frame.hjd for frame in frames]
    (folder / "rival.txt").write_text(rival_table(EVENT.magnification, (min(dates), max(dates)), step=0.05))
    x, y = np.round(frames[0].source) + 2  # a pixel off, as a user's position is
    (folder / "event.toml").write_text(SETTINGS.format(x=x, y=y, lens=EVENT.magnification))
    lensblend.run(folder / "frames", config=folder / "event.toml", out=folder / "out", jobs=1)
    return folder / "out"


@pytest.fixture(scope="module")
def results(out):
    return json.loads((out / "results.json").read_text())


def test_the_light_curve_is_at_the_photon_limit_in_both_seasons(out, frames):
    table = Table.read(out / "lightcurve.ecsv")
    table = table[(table["band"] == "F146") & (table["flag"] == 0)]
    limit = np.array([frames[int(name[6:10])].photon_limit for name in table["file"]])
    magnification = EVENT.magnification(np.array(table["hjd"]))
    line = np.polyfit(magnification, table["delta_flux"], 1, w=1 / limit)
    miss = np.array(table["delta_flux"]) - np.polyval(line, magnification)
    assert len(table) >= 62
    assert line[0] == pytest.approx(EVENT.flux("F146"), rel=0.08)
    assert np.std(miss / line[0] / limit) < 1.35
    assert 0.7 < np.std(miss / table["delta_flux_err"]) < 1.3


def test_the_source_is_placed_on_the_grid_frame(results, frames):
    found = np.array([results["target"]["x"], results["target"]["y"]]) - 1
    assert found == pytest.approx(frames[0].source, abs=0.12)  # the PSF is lopsided, so its middle is not its origin
    assert results["target"]["error"] < 0.05


def test_the_lens_is_seen_and_the_rival_is_ruled_out(results):
    true = results["models"]["true"]
    band = true["bands"]["F146"]
    share, error = (band["lens_flux"][key] / band["f_s"] for key in ("value", "error"))
    assert error < 0.05
    assert share == pytest.approx(EVENT.lens_share, abs=3 * error)
    assert true["verdict"] == "lens-candidate"
    assert results["models"]["rival"]["conclusion"] == "ruled out"


def test_the_lens_is_followed_away_from_the_source(results):
    lens = results["models"]["true"]["lens"]
    for key, true in zip(("motion_east", "motion_north"), EVENT.lens_motion, strict=True):
        assert lens[key]["error"] < 2
        assert lens[key]["value"] == pytest.approx(true, abs=3 * lens[key]["error"])
    theta_e = np.hypot(*EVENT.lens_motion) * EVENT.magnification.t_E / 365.25
    assert lens["theta_E"]["value"] == pytest.approx(theta_e, abs=3 * lens["theta_E"]["error"])
    assert results["models"]["rival"]["lens"]["motion_east"] is None


def test_s_is_the_source_alone_on_a_finer_grid(out, results):
    band = results["models"]["true"]["bands"]["F146"]
    with fits.open(out / band["S"]) as file:
        header, image, error = file["SCI"].header, file["SCI"].data, file["ERR"].data
    assert image.shape == (192, 192)
    assert header["LTM1_1"] == 3
    assert (header["SOURCE_X"] - header["LTV1"]) / 3 == pytest.approx(results["target"]["x"], abs=0.01)
    x, y = WCS(header).world_to_pixel_values(*DIRECTION)
    assert (x + 1, y + 1) == pytest.approx((header["SOURCE_X"], header["SOURCE_Y"]), abs=0.5)

    distance = np.hypot(*(np.indices(image.shape).T - (y, x)).T)
    assert 0.6 < np.nansum(image[distance < 5]) / band["f_s"] < 1.0
    assert 0.6 < np.nanstd((image / error)[distance > 30]) < 1.3


def test_a_frame_is_exported_on_the_finer_grid(out, tmp_path):
    export_event(out, ["roman_0003.fits"], tmp_path)
    with fits.open(next(tmp_path.glob("*_difference.fits"))) as file:
        assert {plane.data.shape for plane in file if plane.data is not None} >= {(192, 192)}
