"""One band from three telescopes: the second is turned and mirrored, and the third saw only the baseline."""

import numpy as np
import pytest
from astropy.io import fits

from lensblend import open_event
from lensblend.data.box import Box
from lensblend.data.masks import distance_from
from lensblend.engine.setup import Setup
from lensblend.engine.workspace import Workspace
from lensblend.photometry.psf import star_in
from lensblend.report.figures import FigureName, plan_figures
from lensblend.report.gather import gather
from lensblend.report.marks import Points
from lensblend.report.page import render_page
from lensblend.stages.opening import open_verdicts
from trials import BLEND, LENS, Trial, small_event

KINDS = ("B", "S", "B_sharp", "S_sharp", "B_best", "S_best", "mountain")
DAYS = [-40, -30, -12, -8, -3, -2, -0.5, 0.3, 1.5, 4, 9, 20, 35, 50, 150, 151, 152, 153]


@pytest.fixture(scope="module")
def network(tmp_path_factory):
    simulation = small_event(frames={"I": len(DAYS)}, times=LENS.t_0 + np.array(DAYS))
    trial = Trial.written(simulation, tmp_path_factory.mktemp("network"))
    for index, day in enumerate(DAYS):
        with trial.edit(index) as hdu:
            hdu.header["TELESCOP"] = "late" if day > 100 else ("east", "west")[index % 2]
            if hdu.header["TELESCOP"] == "west":
                hdu.data = hdu.data.T.copy()
    trial.run("diagnose")
    return trial


def test_the_bands_images_lie_on_the_main_grid_and_are_deeper_than_any_datasets(network):
    results = network.results
    model = results["models"]["true"]
    band = model["bands"]["I"]
    assert sorted(band["combined"]) == ["I_east", "I_late", "I_west"]
    assert {fits.getval(network.out / band[kind], "GRID") for kind in KINDS} == {results["grid"]}
    assert all(fits.getval(network.out / band[kind], "HJDEPOCH") == pytest.approx(results["epoch"]) for kind in KINDS)
    assert results["epoch"] == pytest.approx(LENS.t_0, abs=0.6)
    assert fits.getval(network.out / band["B"], "FWHM") == pytest.approx(
        fits.getval(network.out / band["S"], "FWHM"), rel=0.01
    )
    b, s = (open_event(network.out).image("true", "I", kind) for kind in ("B_sharp", "S_sharp"))
    for name in ("I_east", "I_west"):
        own = fits.getdata(network.out / model["datasets"][name]["B_sharp"], "ERR")
        assert np.nanmedian(b.error) < 0.75 * np.nanmedian(own)
    source = results["target"]["x"] - 1, results["target"]["y"] - 1
    distance = distance_from(source, s.data.shape)
    assert s.data[distance < 12].sum() == pytest.approx(band["f_s"], rel=0.04)
    assert np.nanstd((s.data / s.error)[distance > 15]) == pytest.approx(1, abs=0.15)
    psf, near = fits.getdata(network.out / band["B_sharp"], "PSF").astype(float), distance < 6
    stars = [star_in(psf, np.add(source, offset), Box.of(near.shape))[near] for offset in ((0, 0), BLEND.offset)]
    left, blend, _ = np.linalg.lstsq(np.transpose([*stars, np.ones(near.sum())]), b.data[near])[0] / band["f_s"]
    assert (left, blend) == pytest.approx((0, BLEND.flux / network.simulation.f_s["I"]), abs=0.06)


def test_the_centroid_shifts_of_a_mirrored_telescope_are_along_the_main_grids_axes(network):
    share = BLEND.flux / (BLEND.flux + network.simulation.f_s["I"])
    for name in ("I_east", "I_west"):
        shift = [part["value"] for part in network.results["centroid_shifts"][name]["shift"]]
        assert shift == pytest.approx(share * np.array(BLEND.offset), abs=0.25)


def test_the_report_gives_each_dataset_a_colour_on_one_light_curve_and_marks_the_source_on_its_own_pixels(network):
    contents = gather(open_verdicts(Workspace(network.out)), Setup.remembered(network.out).settings())
    plan = plan_figures(contents)
    (curve,) = (figure.chart for name, figure in plan.figures.items() if name.kind == "light_curve")
    series = [mark for mark in curve.panels[0].marks if isinstance(mark, Points) and not mark.hollow]
    assert len({mark.style.colour for mark in series}) == len(series) == 3
    strips = plan.figures[FigureName("images", "true")].strips
    assert [strip.combined for strip in strips] == [True, False, False]
    for tile in (tile for strip in strips for tile in strip.tiles if tile.title.startswith("S,")):
        rows, columns = np.nonzero(tile.levels >= np.percentile(tile.levels, 97))
        assert (columns.mean(), rows.mean()) == pytest.approx(tile.source, abs=0.5)
    page = render_page(contents, plan, {})
    assert "mirrored" in page
    assert "the site is unknown" in page
