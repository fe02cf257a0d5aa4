"""The physical values, from the frames of a small event with no clump to results.json and the manuscript."""

import json

import numpy as np
import pytest
from astropy.table import Table

from lensblend.batch.tables import EventOutcome, write_tables
from lensblend.simulation.event import PIXEL_SCALE, ZERO_POINTS
from lensblend.simulation.files import DIRECTION, catalogue_text
from trials import BLEND, TRUE_MODEL

LENS = {"rho": 0.002, "pi_E_N": 0.1, "pi_E_E": 0.0}


@pytest.fixture(scope="module")
def calibrated(finished, tmp_path_factory):
    """The same event with a catalogue, a clump from the literature, and a lens that has a mass."""
    folder = tmp_path_factory.mktemp("season") / "event"
    folder.mkdir()
    (folder / "stars.csv").write_text(catalogue_text(finished.simulation, faintest=20))
    trial = finished.copy(
        folder,
        catalogue={"file": folder / "stars.csv"},
        physical={"clump": {"mag": [15.4, 0.03], "colour": [1.85, 0.01]}},
        models={"a_1": {"parameters": TRUE_MODEL["parameters"] | LENS}},
    )
    trial.run("report")
    return trial


def test_a_field_with_no_clump_gives_null_and_says_why(finished):
    results = finished.results
    model = results["models"]["true"]
    assert results["clump"] is model["source"]["theta_star"] is model["lens"]["mass"] is None
    assert any("No red clump" in sentence for sentence in results["missing"])
    assert (results["sky"]["origin"], results["sky"]["error"]) == ("header", None)
    assert not model["bands"]["I"]["calibrated"]
    assert "inst" in (finished.out / "manuscript/models.tex").read_text()


def test_the_blend_and_the_source_are_placed_on_the_sky(calibrated):
    sky, band = calibrated.results["sky"], calibrated.results["models"]["a_1"]["bands"]["I"]
    assert sky["origin"] == "catalogue"
    assert np.abs(np.subtract((sky["ra"], sky["dec"]), DIRECTION)).max() * 3.6e6 < max(4 * sky["error"], 10) < 100
    for key, true in zip(("offset_east", "offset_north"), np.multiply(BLEND.offset, (-1, 1)), strict=True):
        assert abs(band[key]["value"] - 1000 * PIXEL_SCALE * true) < 3.5 * band[key]["error"] < 300


def test_the_source_and_the_lens_get_their_true_values(calibrated):
    model, event = calibrated.results["models"]["a_1"], calibrated.simulation.event
    mag = ZERO_POINTS["I"] - 2.5 * np.log10(event.source_flux)
    radius = 500 * 10 ** (0.542 + 0.378 * (event.source_colour - 1.85 + 1.06) - 0.2 * (mag - 15.4 + 14.419))
    assert model["source"]["mag"]["value"] == pytest.approx(mag, abs=0.05)
    assert model["source"]["theta_star"]["value"] == pytest.approx(radius, rel=0.04)
    assert model["lens"]["mass"]["value"] == pytest.approx(radius / 1000 / 0.002 / 8.144 / 0.1, rel=0.04)
    assert model["lens"]["mass_high"] > 0.1
    assert model["bands"]["I"]["lens_mag_limit"] > mag


def test_a_model_with_no_errors_gets_a_galactic_mass_from_the_limit_on_its_light(calibrated):
    model = calibrated.results["models"]["a_1"]
    lens = model["lens"]
    assert lens["galactic"]["mass"][1] < lens["mass"]["value"] < lens["galactic"]["mass"][5]
    assert lens["images_weighed"]
    assert lens["light_origin"] is model["bands"]["I"]["lens_mag"] is None
    assert any("only as an upper limit" in sentence for sentence in model["caveats"])
    assert "samples" not in lens["galactic"]


def test_the_report_the_manuscript_and_a_seasons_table_hold_those_values(calibrated):
    out = calibrated.out
    lens = json.loads((out / "results.json").read_text())["models"]["a_1"]["lens"]
    shown = f"{lens['mass']['value']:.1f}"[:-1]
    page, latex = (out / "report.html").read_text(), (out / "manuscript/models.tex").read_text()
    assert f"<i>M</i><sub>L</sub> (M☉)</td><td>{shown}" in page.partition("</article>")[0]
    assert rf"$M_{{\mathrm{{L}}}}$ ($M_\odot$) & ${shown}" in latex
    assert r"Model & a\_1 \\" in latex
    assert all(line.isascii() for line in latex.splitlines() if not line.startswith("%"))
    assert all((out / f"figures/{name}.pdf").exists() for name in ("clump", "mass_distance_a_1"))
    cited = (out / "manuscript/references.bib").read_text()
    assert ("Adams2018" in cited, "Riello2021" in cited) == (True, False)

    write_tables(out.parent, [EventOutcome(out.name)])
    for name, limit in (("out/manuscript/models.ecsv", "dwarf_mass_high"), ("verdicts.ecsv", "mass_high")):
        table = Table.read(out.parent / name)
        assert (table["mass"][0], table["mass_err"][0]) == pytest.approx(tuple(lens["mass"].values()))
        assert (table[limit][0], table["theta_E"].unit) == (pytest.approx(lens["mass_high"]), "mas")
