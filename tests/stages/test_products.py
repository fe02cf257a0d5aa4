"""What a finished run holds, against the truth of the simulation and the needs of other programs."""

import json

import numpy as np
import pytest
from astropy import units
from astropy.io import fits
from astropy.wcs import WCS

from lensblend import __version__
from lensblend.data.masks import distance_from
from lensblend.engine.workspace import Workspace
from lensblend.report.closing_table import stored_findings, verdict_table
from lensblend.simulation.event import DIRECTION
from trials import BLEND, LENS

IMAGES = ("B", "S", "B_best", "S_best", "B_sharp", "S_sharp")


def test_results_are_strict_json_with_every_promised_key(finished):
    results = json.loads((finished.out / "results.json").read_bytes(), parse_constant=pytest.fail)
    assert (results["format"], results["grid"]) == (1, "frame_0000.fits")
    assert results["frames"] == [{"file": f.name, "used": True, "reason": None} for f in finished.simulation.frames]
    assert list(results["models"]) == ["true", "rival"]
    numbers = {f"{name}{end}" for name in ("f_s", "f_b", "dx", "dy") for end in ("", "_err")}
    for model in results["models"].values():
        assert model.keys() >= {"parameters", "errors", "verdict", "tension"}
        assert model["bands"].keys() == {"I", "V"}
        for band in model["bands"].values():
            assert band.keys() >= numbers
            assert all(not band[kind].startswith("/") and (finished.out / band[kind]).is_file() for kind in IMAGES)


def test_the_source_is_placed_to_a_twentieth_of_a_pixel_counting_from_one(finished):
    target = finished.results["target"]
    assert (target["x"] - 1, target["y"] - 1) == pytest.approx(finished.simulation.source, abs=0.05)


def test_the_light_curve_gives_each_frames_date_seeing_sky_and_scale(finished):
    rows = finished.curve
    truth = finished.truth(rows)
    promised = "file band hjd bjd_tdb delta_flux delta_flux_err crowded_flux crowded_flux_err flux fwhm sky scale flag"
    assert set(rows.colnames) >= set(promised.split())
    assert list(rows["file"]) == [frame.name for frame in finished.simulation.frames]
    assert rows["hjd"].value == pytest.approx([frame.hjd for frame in truth], rel=0, abs=1e-6)
    assert (rows["bjd_tdb"] - rows["hjd"]).value * 86400 == pytest.approx(69.2, abs=5)  # TDB − UTC, and the Sun's swing
    assert rows["fwhm"].value == pytest.approx([frame.psf.fwhm for frame in truth], rel=0.06)
    assert rows["sky"].value == pytest.approx([frame.sky for frame in truth], rel=0.1)
    units_of_band = [finished.unit(band) for band in rows["band"]]
    assert rows["scale"].value * units_of_band == pytest.approx([frame.scale for frame in truth], rel=0.03)
    assert not rows["flag"].any()


def test_the_light_curve_scatters_as_its_errors_say(finished):
    misses = np.concatenate([finished.misses(band) for band in "IV"])
    assert 0.4 < np.sqrt(np.mean(misses**2)) < 1.6


@pytest.mark.parametrize("band", "IV")
def test_the_fluxes_and_the_blends_place_are_true_within_their_errors(finished, band):
    found, unit, truth = finished.results["models"]["true"]["bands"][band], finished.unit(band), finished.simulation
    assert found["f_s"] == pytest.approx(unit * truth.f_s[band], rel=0.02)
    assert abs(found["f_b"] - unit * truth.f_b[band]) < 3.5 * found["f_b_err"] < 0.3 * found["f_s"]
    for axis, offset in zip(("dx", "dy"), BLEND.offset, strict=True):
        assert abs(found[axis] - offset) < 4 * found[f"{axis}_err"] < 0.5


def test_both_kinds_of_photometry_give_the_source_and_its_blend(finished):
    rows, truth = finished.curve, finished.simulation
    rows = rows[rows["band"] == "I"]
    light = finished.unit() * (truth.f_s["I"] * LENS(rows["hjd"].value) + truth.f_b["I"])
    assert rows["flux"].value == pytest.approx(light, rel=0.04)
    assert rows["crowded_flux"].value == pytest.approx(light, rel=0.04)


def test_the_images_count_against_the_wrong_model_only(finished):
    true, rival = finished.results["models"].values()
    assert (true["verdict"], true["tension"] < 3) == ("offset", True)
    assert rival["verdict"] in ("offset", "negative")
    assert rival["tension"] > 5
    assert rival["bands"]["I"]["f_s"] == pytest.approx(1.6 * true["bands"]["I"]["f_s"], rel=1e-3)
    scan = finished.results["scan"]
    assert 0 < scan["low"] < finished.unit() * finished.simulation.f_s["I"] < scan["high"] < rival["bands"]["I"]["f_s"]


def test_the_results_and_the_closing_table_say_which_model_is_ruled_out(finished):
    assert [model["conclusion"] for model in finished.results["models"].values()] == ["consistent", "ruled out"]
    table = verdict_table(stored_findings(Workspace(finished.out)))
    tensions = [row[table.head.index("tension")] for row in table.rows if row[0]]
    assert [text.partition("σ ")[2] for text in tensions] == ["consistent", "ruled out"]


def test_the_sources_colour_and_the_centroid_shift_need_no_model(finished):
    results, truth = finished.results, finished.simulation
    ratio = finished.unit("V") * truth.f_s["V"] / (finished.unit("I") * truth.f_s["I"])
    assert results["colours"]["V"]["ratio"]["value"] == pytest.approx(ratio, rel=0.02)
    shift = np.multiply(BLEND.offset, truth.f_b["I"] / (truth.f_s["I"] + truth.f_b["I"]))
    assert [part["value"] for part in results["centroid_shifts"]["I"]["shift"]] == pytest.approx(shift, abs=0.06)


@pytest.mark.parametrize("kind", ["S", "S_best", "S_sharp"])
def test_s_holds_the_source_and_elsewhere_only_the_noise_that_err_says(finished, kind):
    s = finished.image(kind)
    distance = distance_from(finished.simulation.source, s.data.shape)
    assert s.data[distance < 12].sum() == pytest.approx(finished.unit() * finished.simulation.f_s["I"], rel=0.03)
    pulls = (s.data / s.error)[distance > 18]
    assert np.isfinite(pulls).mean() > 0.6
    assert np.nanstd(pulls) == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("kind", ["B", "B_sharp"])
def test_a_wrong_models_b_differs_by_a_multiple_of_s(finished, kind):
    true, rival = (finished.image(kind, model).data for model in ("true", "rival"))
    near = distance_from(finished.simulation.source, true.shape) < 12
    hole = -0.6 * finished.unit() * finished.simulation.f_s["I"]
    assert (rival - true)[near].sum() == pytest.approx(hole, rel=0.05)


def test_the_sharp_images_are_sharper_and_cover_as_much(finished):
    paper, sharp = finished.image("S").data, finished.image("S_sharp").data
    assert np.nanmax(sharp) > 1.2 * np.nanmax(paper)
    assert np.isfinite(sharp).sum() > 0.9 * np.isfinite(paper).sum()


def test_every_fits_file_is_valid_and_has_units_provenance_and_the_grids_wcs(finished):
    paths = sorted(finished.out.glob("images/**/*.fits"))
    assert len(paths) >= 2 * 2 * len(IMAGES)
    for path in paths:
        with fits.open(path) as hdus:
            hdus.verify("exception")
            assert (hdus[0].header["CREATOR"], hdus[0].header["GRID"]) == (
                f"lensblend {__version__}",
                "frame_0000.fits",
            )
            assert np.array_equal(np.isnan(hdus["SCI"].data), np.isnan(hdus["ERR"].data)), path
            assert np.nanmin(hdus["ERR"].data) > 0
            for header in (hdus["SCI"].header, hdus["ERR"].header):
                assert units.Unit(header["BUNIT"], format="fits") == units.count
                place = WCS(header).world_to_pixel_values(*DIRECTION)
                assert np.array(place) == pytest.approx(finished.simulation.source, abs=1e-3)


def test_mulensmodel_loads_a_bands_file_and_finds_our_fluxes(finished):
    mm = pytest.importorskip("MulensModel")
    data = mm.MulensData(file_name=str(finished.out / "lightcurves/I.dat"), phot_fmt="flux")
    event = mm.Event(data, mm.Model(vars(LENS)))
    (f_s,), f_b = event.get_flux_for_dataset(data)
    ours = finished.results["models"]["true"]["bands"]["I"]
    assert data.n_epochs == 14
    assert (f_s, f_b) == pytest.approx((ours["f_s"], ours["f_b_regression"]["value"]), rel=0.01)


def test_a_bands_file_holds_every_point_in_plain_columns(finished):
    columns = np.loadtxt(finished.out / "lightcurves/I.dat")
    rows = finished.curve
    assert columns[:, 1] == pytest.approx(rows["flux"][rows["band"] == "I"].value)
