import numpy as np
import pytest
from astropy.io import fits

from lensblend import open_event
from lensblend.errors import InputError
from lensblend.io.catalogue import read_catalogue
from lensblend.lensing.magnification import magnification
from lensblend.settings.loader import parse_settings
from lensblend.simulation.demo import write_demo
from lensblend.simulation.event import DIRECTION


def snapshot(folder):
    return {path: path.stat().st_mtime_ns for path in folder.rglob("*") if path.is_file()}


def test_the_demo_is_whole_and_writing_it_again_touches_nothing(tmp_path):
    write_demo(tmp_path)
    settings = parse_settings((tmp_path / "event.toml").read_text(), tmp_path / "event.toml")
    assert list(settings.models) == ["true", "rival", "fitted"]
    assert (settings.frames[0] / settings.target.frame).exists()
    (hjd, rival), lens = np.loadtxt(settings.models["rival"].table).T, settings.models["true"].parameters
    np.testing.assert_allclose(1.6 * (rival - 1), magnification(hjd, lens, coordinates=DIRECTION) - 1, atol=1e-5)
    theta_E = 1.397e-3 / lens["rho"]  # the radius of its source, which has I₀ = 16.82 and (V−I)₀ = 0.71
    pi_E = np.hypot(lens["pi_E_N"], lens["pi_E_E"])
    assert (theta_E / (8.144 * pi_E), 1 / (theta_E * pi_E + 1 / 8.09)) == pytest.approx((0.4, 6.5), rel=0.005)
    assert len(read_catalogue(settings.catalogue.file).ra) > 100

    (tmp_path / "notes.txt").write_text("mine")
    lost = tmp_path / "frames" / "frame_0007.fits"
    lost.unlink()
    before = snapshot(tmp_path)
    write_demo(tmp_path)
    assert snapshot(tmp_path) == before | {lost: lost.stat().st_mtime_ns}


@pytest.mark.parametrize("name", ["event.toml", "frames", "frames/frame_0003.fits", "frames/mine.fits"])
def test_the_demo_overwrites_and_joins_nothing_of_the_users(tmp_path, name):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text("mine")
    before = snapshot(tmp_path)
    with pytest.raises(InputError, match=f"{name} is in the way"):
        write_demo(tmp_path)
    assert snapshot(tmp_path) == before


def test_a_demo_of_three_sites_has_three_telescopes_with_their_own_pixels(tmp_path):
    write_demo(tmp_path, sites=3)
    headers = [fits.getheader(path) for path in (tmp_path / "frames").iterdir()]
    assert {cards["TELESCOP"]: cards["NAXIS1"] for cards in headers} == {"Chile": 200, "Africa": 154, "Australia": 118}


def test_the_demo_ends_with_its_lens_and_no_warning(tmp_path, command):
    write_demo(tmp_path)
    status, shown, errors = command("run", "--config", tmp_path / "event.toml", "--out", tmp_path / "out", "--jobs", 1)
    assert (status, "Warning" in shown + errors, "M_L" in shown) == (0, False, True)
    models = open_event(tmp_path / "out").results["models"]
    assert [model["verdict"] for model in models.values()] == ["offset", "negative", "offset"]
    lens = models["true"]["lens"]
    for name, truth in {"mass": 0.4, "distance": 6.5}.items():
        assert abs(lens[name]["value"] - truth) < lens[name]["error"] < 0.15 * truth
        quantiles = models["fitted"]["lens"]["galactic"][name]
        assert quantiles[2] < truth < quantiles[4]
    assert 0.4 < lens["mass_high"] < 1.3
