import io

import matplotlib
import numpy as np
import pytest
from matplotlib.text import Text
from PIL import Image

from lensblend.report.marks import COLUMN, Chart, Figure, ImagePanel, Panel, Points, ScaleBar, Strip
from lensblend.report.sheet import lay_out, render
from lensblend.report.stretch import NO_DATA, PALETTE, STEPS, Stretch


def chart(count=5, label="points", scale=1.0):
    x = np.linspace(1, 2, count)
    panel = Panel("Flux (counts)", [Points(x, scale * x, x / 10, label=label)])
    return Figure(COLUMN, Chart("Time (days)", [panel]))


def texts(figure):
    canvas = lay_out(figure)
    canvas.draw_without_rendering()
    return [text.get_text() for text in canvas.findobj(Text)]


def test_a_figure_has_the_same_bytes_whatever_the_date_and_the_users_style(monkeypatch):
    first = render(chart(), ["pdf", "svg", "png"])
    monkeypatch.setenv("SOURCE_DATE_EPOCH", "86400")
    with matplotlib.rc_context({"font.size": 20, "axes.grid": True, "savefig.bbox": "tight"}):
        assert render(chart(), ["pdf", "svg", "png"]) == first


def test_a_name_stays_text():
    assert r"_a \$\nosuch\$ <b>& x" in texts(chart(label="_a $\\nosuch$ <b>&\x01x"))


def test_a_pdf_embeds_its_fonts_as_truetype_and_never_as_type_3():
    pdf = render(chart(label="θ_E, M☉, 2″"), ["pdf"])["pdf"]
    assert b"/FontFile2" in pdf
    assert b"/Type3" not in pdf


def test_large_fluxes_are_labelled_in_thousands():
    assert {"Flux (10³ counts)", "60", "100"} <= set(texts(chart(scale=50000)))
    assert {"Flux (counts)", "60", "100"} <= set(texts(chart(scale=50)))


def test_a_chart_of_very_many_points_stays_small():
    assert len(render(chart(20000), ["svg"])["svg"]) < 200_000


def test_a_tile_has_x_to_the_right_and_y_up_and_its_ticks_point_at_the_source():
    """Read back from the pixels of the PNG."""
    image = np.zeros((20, 20))
    image[13, 15] = np.nan  # whose colour the colour bar lacks
    figure = Figure(COLUMN, strips=[Strip("I", [ImagePanel("", "", image, Stretch(1, 12), (15, 13), ScaleBar(0, ""))])])
    shown = np.asarray(Image.open(io.BytesIO(render(figure, ["png"])["png"])).convert("RGB"))
    sky = (shown == PALETTE[STEPS]).all(2)
    rows, columns = (np.flatnonzero(sky.sum(axis) > 100) for axis in (1, 0))
    tile = shown[rows[0] : rows[-1], columns[0] : columns[-1]][::-1]

    def centre(chosen):
        return np.median(np.argwhere(chosen), axis=0) * 20 / len(tile) - 0.5

    assert centre((tile == PALETTE[NO_DATA]).all(2)) == pytest.approx([13, 15], abs=0.15)
    assert centre(tile.min(2) > 200) == pytest.approx([13, 15], abs=0.15)
