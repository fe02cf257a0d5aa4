"""A figure laid out at a journal's width, as a PDF, an SVG or a PNG.

Layout is by arithmetic, in inches from the top left: matplotlib's own layout engines would draw everything twice.
"""

from __future__ import annotations

import io
import math
import re
from collections.abc import Sequence
from typing import Any

import matplotlib.figure
import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.image import BboxImage
from matplotlib.transforms import Affine2D, Bbox, BboxTransformTo, ScaledTranslation, TransformedBbox

from lensblend.data.arrays import Array
from lensblend.report.drawing import Legend, annotate_image, draw_chart, draw_corner, shortened
from lensblend.report.marks import Chart, Corner, Figure, ImagePanel, Strip
from lensblend.report.orientation import Orientation
from lensblend.report.stretch import NO_DATA, PALETTE, Stretch
from lensblend.report.symbols import to_mathtext

STYLE = "lensblend.paper"

# With no date and no random names, the same figure always has the same bytes.
_UNDATED: dict[str, dict[str, None]] = {"pdf": {"CreationDate": None}, "svg": {"Date": None}, "png": {}}
_FIXED_NAMES = {"svg.hashsalt": "lensblend"}

_LEFT = 0.58  # the margins of a chart
_RIGHT = 0.14
_BELOW = 0.42
_TOP_AXIS = 0.32
_GAP = 0.1  # between panels, and between tiles
_LEGEND_LINE = 0.17
_LETTER = 0.06  # a letter's mean width
_MARKUP = re.compile(r"\\[a-z]+|[${}]")  # of mathematics, which takes no room
_TILES_ACROSS = 6
_LARGEST_TILE = 1.7
_TILE_TITLES = 0.38
_COLOUR_BAR = 0.44  # the height of one, with its text


def render(figure: Figure, formats: Sequence[str]) -> dict[str, bytes]:
    """The figure's file in each of the formats "pdf", "svg" and "png" asked for, whatever the user's matplotlibrc."""
    files = {}
    with matplotlib.style.context(["default", STYLE, _FIXED_NAMES]):
        canvas = lay_out(figure)
        for kind in formats:
            file = io.BytesIO()
            canvas.savefig(file, format=kind, dpi=200, metadata=_UNDATED[kind])
            files[kind] = file.getvalue()
    return files


def load_fonts() -> None:
    """Draw a little text in each format. A process's first figure otherwise takes half a second longer."""
    with matplotlib.style.context(["default", STYLE]):
        canvas = matplotlib.figure.Figure(figsize=(1, 1))
        canvas.text(0, 0, to_mathtext("F_s"))
        for kind in _UNDATED:
            canvas.savefig(io.BytesIO(), format=kind)


def lay_out(figure: Figure) -> matplotlib.figure.Figure:
    """Draw the figure on a new canvas, as high as its parts need."""
    sheet = _Sheet(figure.width)
    if figure.chart:
        sheet.add_chart(figure.chart)
    if figure.corner:
        sheet.add_corner(figure.corner)
    for strip in figure.strips:
        sheet.add_strip(strip)
    return sheet.finished()


class _Sheet:
    """A matplotlib figure that grows downwards as charts and rows of images are added."""

    def __init__(self, width: float) -> None:
        self.width = width
        self.top = 0.06  # of the space that is still free
        self.canvas = matplotlib.figure.Figure(figsize=(width, 1))
        self.flip = Affine2D().scale(1, -1)  # and moved up by the sheet's height, once that is known
        self.inches = self.flip + self.canvas.dpi_scale_trans
        self.boxes: dict[Axes, Bbox] = {}  # where each pair of axes goes

    def finished(self) -> matplotlib.figure.Figure:
        """The canvas, now that its height is known."""
        height = self.top
        self.canvas.set_size_inches(self.width, height)
        self.flip.translate(0, height)
        for axes, box in self.boxes.items():
            axes.set_position((box.x0 / self.width, 1 - box.y1 / height, box.width / self.width, box.height / height))
        return self.canvas

    def add_chart(self, chart: Chart) -> None:
        """Its legend, and below that its panels."""
        width = self.width - _LEFT - _RIGHT
        stack = [self._new_axes(width, panel.height) for panel in chart.panels]
        self._add_legend(draw_chart(chart, stack))
        if chart.top_axis:
            self.top += _TOP_AXIS
        for axes, panel in zip(stack, chart.panels, strict=True):
            self.boxes[axes] = Bbox.from_bounds(_LEFT, self.top + _GAP, width, panel.height)
            self.top += _GAP + panel.height
        self.top += _BELOW

    def add_corner(self, corner: Corner) -> None:
        """A triangle of square panels, with the legend in the empty corner."""
        count = len(corner.columns)
        pitch = (self.width - _LEFT - _RIGHT + _GAP) / count
        side = pitch - _GAP
        columns = [[self._new_axes(side, side) for _ in chart.panels] for chart in corner.columns]
        self._place_legend(draw_corner(corner, columns), columns=1)
        for column, stack in enumerate(columns):
            for row, axes in enumerate(stack, start=column):
                self.boxes[axes] = Bbox.from_bounds(_LEFT + column * pitch, self.top + row * pitch, side, side)
        self.top += count * pitch - _GAP + _BELOW

    def add_strip(self, strip: Strip) -> None:
        """Its tiles, in as many rows as they need, and below them its colour bars."""
        rows = math.ceil(len(strip.tiles) / _TILES_ACROSS)
        across = math.ceil(len(strip.tiles) / rows)
        pitch = min((self.width - _GAP) / across, _LARGEST_TILE + _GAP)
        left = (self.width + _GAP - across * pitch) / 2
        for index, tile in enumerate(strip.tiles):
            row, column = divmod(index, across)
            top = self.top + row * (pitch + _TILE_TITLES)
            self._add_tile(tile, left + column * pitch, top, pitch - _GAP, strip.compass if index == 0 else None)
        self.top += rows * (pitch + _TILE_TITLES)

        tile_width = across * pitch / len(strip.tiles)  # as if they were all in one row
        for bar in strip.colour_bars:
            room = len(bar.tiles) * tile_width - _GAP
            centre = left + bar.tiles.start * tile_width + room / 2
            self._add_colour_bar(bar.stretch, centre, length=min(room, 2.4))
        self.top += _COLOUR_BAR

    def _new_axes(self, width: float, height: float) -> Axes:
        """Of that size, but not yet in their place. Fixed places for their labels spare measuring every tick."""
        axes = self.canvas.add_axes((0, 0, width / self.width, height))
        inches = self.canvas.dpi_scale_trans
        axes.xaxis.set_label_coords(0.5, 0, axes.transAxes + ScaledTranslation(0, -0.22, inches))
        axes.yaxis.set_label_coords(0, 0.5, axes.transAxes + ScaledTranslation(0.18 - _LEFT, 0, inches))
        axes.set_title("", y=1)
        return axes

    def _add_legend(self, legend: Legend) -> None:
        """In as many columns as the widest labels allow."""
        if not legend:
            return
        widths = sorted((0.42 + _LETTER * len(_MARKUP.sub("", label)) for label in legend), reverse=True)
        columns = max(int(np.searchsorted(np.cumsum(widths), self.width)), 1)
        self._place_legend(legend, columns=columns)
        self.top += _LEGEND_LINE * math.ceil(len(legend) / columns) - _GAP / 2

    def _place_legend(self, legend: Legend, *, columns: int) -> None:
        place: dict[str, Any] = {"bbox_to_anchor": (self.width - _RIGHT, self.top), "bbox_transform": self.inches}
        self.canvas.legend(legend.values(), legend, loc="upper right", ncols=columns, borderaxespad=0, **place)

    def _add_tile(self, tile: ImagePanel, left: float, top: float, side: float, compass: Orientation | None) -> None:
        """With no axes of its own, which would cost more than all its drawing."""
        letters = round(side / _LETTER)
        self._add_text(left, top + 0.18, shortened(tile.title, letters + 2))
        self._add_text(left, top + 0.31, shortened(tile.detail, round(1.4 * letters)), size=7, color="#59626e")
        box = self._add_image(tile.levels, left, top + _TILE_TITLES, side, side)
        annotate_image(self.canvas, tile, BboxTransformTo(box), compass)

    def _add_colour_bar(self, stretch: Stretch, centre: float, *, length: float) -> None:
        start = centre - length / 2
        self._add_image(np.arange(NO_DATA)[None], start, self.top, length, 0.07)
        ticks = stretch.ticks()
        for tick in ticks if length > 1.5 else ticks[::2]:
            self._add_text(
                start + np.clip(tick.place, 0.05, 0.95) * length, self.top + 0.18, tick.label, ha="center", size=7.5
            )
        self._add_text(centre, self.top + 0.32, shortened(stretch.label, 70), ha="center", size=7.5)

    def _add_image(self, levels: Array, left: float, top: float, width: float, height: float) -> TransformedBbox:
        """Draw indices into the palette, with row 0 at the bottom, and return their box on the display."""
        box = TransformedBbox(Bbox.from_bounds(left, top, width, height), self.inches)
        self.canvas.add_artist(BboxImage(box, data=PALETTE[levels], origin="lower", interpolation="nearest"))
        return box

    def _add_text(self, x: float, y: float, text: str, **looks: Any) -> None:
        self.canvas.text(x, y, to_mathtext(text), transform=self.inches, **looks)
