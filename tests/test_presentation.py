"""Figures, tables and images from Python, for an `Event` and an `Analysis` alike."""

import inspect
import re
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure

import lensblend
from lensblend.api.plots import Plots

FIGURES = [name for name, _ in inspect.getmembers(Plots, inspect.isfunction) if not name.startswith("_")]
# These need more than this event has: its models are given, its field has no clump, and it has one camera
NEED_MORE = ("corner", "mass_distance", "sharp_image")


@pytest.fixture(scope="module")
def event(reduced_event):
    return lensblend.open_event(reduced_event)


@pytest.fixture(scope="module")
def plot(event):
    return event.plot


@pytest.mark.parametrize("name", [name for name in FIGURES if name not in NEED_MORE])
def test_a_figure_goes_on_the_users_axes_and_keeps_to_their_space(plot, name):
    style = dict(matplotlib.rcParams)
    mine, other = Figure().subplots(1, 2)
    space = mine.get_position().padded(1e-6)
    used = getattr(plot, name)(mine)
    assert used[0] is mine
    assert all(axes.lines and space.contains(*axes.get_position().p1) for axes in used)
    assert not other.has_data()
    assert dict(matplotlib.rcParams) == style


def test_axes_that_were_placed_by_hand_are_shared_out_too(plot):
    top, bottom = plot.scan(Figure().add_axes((0.5, 0.2, 0.4, 0.6)))
    assert (top.get_position().y1, bottom.get_position().y0) == pytest.approx((0.8, 0.2))
    assert top.get_position().y0 > bottom.get_position().y1


def test_the_docs_list_every_figure():
    page = (Path(__file__).parents[1] / "docs" / "figures.md").read_text(encoding="utf-8")
    assert [name for name in FIGURES if f"`{name}`" not in page] == []


def test_the_light_curve_takes_axes_for_each_panel_and_shows_the_tables_fluxes(event, plot):
    top, bottom = Figure().subplots(2)
    plot.light_curve([top, bottom], models=["true"], band="V", magnitudes=False)
    points = next(line for line in top.lines if line.get_marker() == "o")
    rows = event.lightcurve[(event.lightcurve["band"] == "V") & (event.lightcurve["flag"] == 0)]
    assert points.get_ydata() == pytest.approx(rows["flux"])
    assert bottom.get_xlim() == top.get_xlim()


def test_an_images_coordinates_are_pixels_from_the_source(plot):
    (axes,) = plot.source(Figure().add_axes((0.1, 0.1, 0.8, 0.8)))
    (image,) = axes.images
    left, _, bottom, _ = image.get_extent()
    row, column = np.unravel_index(image.get_array().argmax(), image.get_array().shape)
    assert (left + column + 0.5, bottom + row + 0.5) == pytest.approx((0, 0), abs=0.51)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda event, plot: plot.blend(model="ture"), "It has: true, rival"),
        (lambda event, plot: plot.blend(band="R"), "It has: I, V"),
        (lambda event, plot: plot.scan(Figure().subplots(3)), "has 2 panel"),
        (lambda event, plot: plot.colour_magnitude(band="I"), "second band"),
        (lambda event, plot: event.samples("true"), "has no posterior"),
        (lambda event, plot: event.blend_image(-1), "not negative"),
        (lambda event, plot: event.blend_image(1, kind="B_sharp"), "It has: B_best, B"),
        (lambda event, plot: event.latex(["ture"]), "It has: true, rival"),
    ],
)
def test_what_cannot_be_given_is_explained(event, plot, ask, message):
    with pytest.raises(lensblend.InputError, match=message):
        ask(event, plot)


def test_b_at_a_rivals_flux_is_the_b_that_the_rival_got_from_the_frames(event):
    f_s = {name: model["bands"]["I"]["f_s"] for name, model in event.results["models"].items()}
    for model, other in (("true", "rival"), ("rival", "true")):
        moved = event.blend_image(f_s[other], model=model, kind="B")
        made = event.image(other, "I", "B")
        assert np.nanmax(np.abs(moved.data - made.data) / made.error) < 0.5
        assert 0.99 < np.nanmedian(moved.error / made.error) < 1.5


def test_the_tables_are_those_of_the_manuscript(event):
    assert event.latex() == (event.folder / "manuscript/models.tex").read_text(encoding="utf-8")
    assert r"Model & rival & true \\" in event.latex(["rival", "true"])
    assert list(event.table()["f_s_I"]) == [model["bands"]["I"]["f_s"] for model in event.results["models"].values()]


def test_a_notebook_shows_the_headline_the_picture_and_the_table(event):
    html = event._repr_html_()
    assert "The images rule out the model “rival”" in html
    assert re.search(r'<img src="data:image/png;base64,.{10000}', html)
    assert "Allowed <i>F</i><sub>s</sub>" in html
