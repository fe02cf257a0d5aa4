"""The marks of a figure, put on matplotlib's axes: those of the report's own files, or a user's."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from typing import Any

import matplotlib.figure
import numpy as np
from matplotlib import patches
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import FuncNorm, ListedColormap, to_rgba
from matplotlib.image import AxesImage
from matplotlib.lines import Line2D
from matplotlib.text import Text
from matplotlib.ticker import Formatter, LogLocator, MaxNLocator, NullLocator
from matplotlib.transforms import Affine2D, Transform

from lensblend.data.arrays import Array
from lensblend.report.marks import (
    FAINT,
    Chart,
    Circle,
    Contours,
    Corner,
    ImagePanel,
    LineMark,
    Mark,
    Panel,
    Points,
    Region,
    Rule,
    Style,
    TopAxis,
)
from lensblend.report.orientation import Orientation
from lensblend.report.stretch import NO_DATA, PALETTE
from lensblend.report.symbols import to_mathtext

Legend = dict[str, Artist]  # for each label, an artist that looks like its marks

MOST_LEGEND_LETTERS = 34

_MOST_VECTORS = 3000  # points in a chart: more are drawn as pixels, which bounds the file's size
_FLUX_UNIT = re.compile(r"\((counts|\w?Jy)\)$")  # at the end of an axis's label
_SKY = "#10121a"
_FOUND = "#5df2c0"  # marks the stars that were found: a hue that the images lack


def shortened(text: str, most: int) -> str:
    """The text, cut to at most that many letters."""
    return text if len(text) <= most else text[: most - 1] + "…"


def draw_chart(chart: Chart, stack: Sequence[Axes]) -> Legend:
    """Draw each of the chart's panels on the axes at that place in `stack`, which runs from top to bottom."""
    point_count = sum(len(mark.x) for panel in chart.panels for mark in panel.marks if isinstance(mark, Points))
    legend: Legend = {}
    for axes, panel in zip(stack, chart.panels, strict=True):
        if axes is not stack[0] and not axes.get_shared_x_axes().joined(axes, stack[0]):
            axes.sharex(stack[0])
        legend |= _draw_panel(axes, panel)
        if point_count > _MOST_VECTORS:
            axes.set_rasterization_zorder(2.5)
        axes.tick_params(labelbottom=axes is stack[-1])
    bottom = stack[-1]
    bottom.set_xscale("log" if chart.log_x else "linear")
    bottom.set_xlim(chart.x_limits)
    _label_axis(bottom.xaxis, chart.x_label, most_ticks=max(round(1.5 + 1.3 * _size(bottom)[0]), 3))
    if chart.top_axis:
        _draw_top_axis(stack[0], chart.top_axis)
    return legend


def draw_corner(corner: Corner, columns: Sequence[Sequence[Axes]]) -> Legend:
    """Draw a corner plot. `columns` holds each column's axes, from the diagonal down."""
    legend: Legend = {}
    for chart, stack in zip(corner.columns, columns, strict=True):
        legend |= draw_chart(chart, stack)
        if chart is not corner.columns[0]:
            for axes in stack:
                axes.set_ylabel("")
                axes.tick_params(labelleft=False)
    return legend


def draw_image(axes: Axes, tile: ImagePanel, compass: Orientation | None) -> AxesImage:
    """Draw a tile with its marks. The axes' coordinates are pixels from the source, and the image keeps its values."""
    stretch = tile.stretch
    colours = ListedColormap(PALETTE[:NO_DATA] / 255).with_extremes(bad=tuple(PALETTE[NO_DATA] / 255))
    functions = (lambda value: np.arcsinh(value / stretch.soft), lambda place: stretch.soft * np.sinh(place))
    norm = FuncNorm(functions, vmin=-stretch.top, vmax=stretch.top)
    left, bottom = (-0.5 - pixel for pixel in tile.source)
    extent = (left, left + tile.side, bottom, bottom + tile.side)
    image = axes.imshow(tile.values, cmap=colours, norm=norm, origin="lower", extent=extent, interpolation="nearest")
    axes.set(xticks=[], yticks=[], title=to_mathtext(tile.title), frame_on=False)
    axes.set_xlabel(to_mathtext(tile.detail), size="small")
    annotate_image(axes, tile, Affine2D().scale(tile.side).translate(left, bottom) + axes.transData, compass)
    return image


def annotate_image(
    parent: Axes | matplotlib.figure.Figure, tile: ImagePanel, place: Transform, compass: Orientation | None
) -> None:
    """Mark the source, the stars that were found, the scale and, if given, north and east.

    Args:
        parent: What the marks are added to.
        tile: The image, which is already drawn.
        place: Turns the unit square into the image's place on the display.
        compass: Where north and east lie.
    """
    overlay = _Overlay(parent, place)
    overlay.stars(tile)

    # Four ticks that point at the source and leave it clear. NaN lifts the pen.
    x, y = map(tile.share, tile.source)
    along = np.array([0.09, 0.16, np.nan, -0.09, -0.16, np.nan])
    across = np.zeros_like(along)
    overlay.line(x + np.r_[along, across], y + np.r_[across, along])

    margin = 0.06
    overlay.line(np.array([margin, margin + tile.bar.pixels / tile.side]), np.array([margin, margin]))
    overlay.text(margin, margin + 0.03, tile.bar.label, va="bottom")
    if compass:
        overlay.compass(compass)


class _Overlay:
    """Light marks on a dark image. Places run from 0 to 1 across it, from the lower left."""

    def __init__(self, parent: Axes | matplotlib.figure.Figure, place: Transform) -> None:
        self.parent = parent
        self.place = place

    def line(self, x: Array, y: Array, colour: str = "white") -> None:
        """With a dark edge, which shows on a bright star."""
        for stroke, width in ((_SKY, 1.5), (colour, 0.7)):
            self.parent.add_artist(Line2D(x, y, color=stroke, linewidth=width, transform=self.place))

    def text(
        self, x: float, y: float, text: str, *, color: str = "white", backing: float = 0.6, **alignment: Any
    ) -> None:
        """On a dark patch, whose opacity is `backing`."""
        patch = {"facecolor": _SKY, "alpha": backing, "linewidth": 0, "pad": 0.8}
        self.parent.add_artist(Text(x, y, text, size=7, color=color, bbox=patch, transform=self.place, **alignment))

    def stars(self, tile: ImagePanel) -> None:
        """A dashed circle around what counts as F_b, a cross on each star that was found, and a ring on the blend."""

        def ring(circle: Circle, **looks: Any) -> None:
            x, y = map(tile.share, circle.centre)
            patch = patches.Circle((x, y), circle.radius / tile.side, fill=False, transform=self.place, **looks)
            self.parent.add_artist(patch)

        if tile.stars.aperture:
            ring(tile.stars.aperture, edgecolor="white", linewidth=0.45, linestyle=(0, (5, 5)), alpha=0.7)
        arm = np.array([-0.016, 0.016, np.nan])
        for star in tile.stars.others:
            x, y = map(tile.share, star)
            self.line(x + np.r_[arm, arm], y + np.r_[arm, -arm], _FOUND)
        if blend := tile.stars.blend:
            ring(blend.ring, edgecolor=_SKY, linewidth=1.8)
            ring(blend.ring, edgecolor=_FOUND, linewidth=1.0)
            start, end = (np.array([tile.share(x), tile.share(y)]) for x, y in (blend.line_start, blend.name_at))
            xs, ys = np.column_stack([start, end])
            self.line(xs, ys, _FOUND)
            x, y = end
            self.text(x, y, "blend", color=_FOUND, backing=1.0, ha="center", va="center")

    def compass(self, compass: Orientation) -> None:
        """Two arms in the top right corner."""
        angles = np.radians([compass.north, compass.east])
        north, east = 0.12 * np.column_stack([-np.sin(angles), np.cos(angles)])
        letters = {"N": 1.45 * north, "E": 1.45 * east}
        origin = 0.94 - np.max([(0, 0), *letters.values()], axis=0)
        self.line(*np.transpose([origin + north, origin, origin + east]))
        for letter, offset in letters.items():
            x, y = origin + offset
            self.text(x, y, letter, ha="center", va="center")


def _draw_panel(axes: Axes, panel: Panel) -> Legend:
    """Draw the panel's marks, its y axis and its note."""
    legend: Legend = {}
    for mark in panel.marks:
        artist = _draw_mark(axes, mark)
        if not isinstance(mark, Rule) and mark.label:
            legend[to_mathtext(shortened(mark.label, MOST_LEGEND_LETTERS))] = artist
    axes.set_yscale("log" if panel.log_y else "linear")
    axes.set_ylim(panel.y_limits)
    _label_axis(axes.yaxis, panel.y_label, most_ticks=max(round(3.2 * _size(axes)[1]), 3))
    axes.yaxis.set_visible(bool(panel.y_label))
    if panel.note:
        backing = {"facecolor": "white", "alpha": 0.75, "linewidth": 0, "pad": 1}
        note = to_mathtext(shortened(panel.note, 90))
        axes.text(0.01, 1, note, transform=axes.transAxes, va="top", size="small", bbox=backing)
    return legend


def _draw_mark(axes: Axes, mark: Mark) -> Artist:
    """Draw one mark, and return the artist that stands for it in a legend."""
    if isinstance(mark, Points):
        return _draw_points(axes, mark)
    if isinstance(mark, Contours):
        return _draw_contours(axes, mark)
    if isinstance(mark, LineMark):
        (line,) = axes.plot(mark.x, mark.y, color=mark.style.colour, linestyle=_dashes(mark.style), lw=1.1, zorder=1.5)
        return line
    if isinstance(mark, Region):
        return axes.fill_between(mark.x, mark.low, mark.high, color=mark.colour, alpha=0.25, linewidth=0, zorder=0.7)
    if isinstance(mark, Rule):
        return axes.axhline(mark.y, color=FAINT, linewidth=0.7, zorder=0.5)
    return axes.axvspan(*mark.limits, color="#dcefe6", linewidth=0, zorder=0)


def _dashes(style: Style) -> Any:
    return (0, style.dashes) if style.dashes else "-"


def _draw_points(axes: Axes, points: Points) -> Artist:
    """All the error bars are one line, broken by NaNs, which is many times quicker than `errorbar`."""
    colour = points.style.colour
    ends = np.array([-1, 1, np.nan])
    bars: dict[str, Any] = {"color": colour, "linewidth": 0.6, "alpha": 0.45, "zorder": 1}
    if points.x_err is not None:
        axes.plot((points.x[:, None] + np.outer(points.x_err, ends)).ravel(), points.y.repeat(3), **bars)
    if points.y_err is not None:
        axes.plot(points.x.repeat(3), (points.y[:, None] + np.outer(points.y_err, ends)).ravel(), **bars)
    face: dict[str, Any] = {"mfc": "white", "mew": 0.7} if points.hollow else {"mew": 0}
    (line,) = axes.plot(points.x, points.y, points.style.symbol, color=colour, markersize=points.size, **face)
    return line


def _draw_contours(axes: Axes, contours: Contours) -> Artist:
    """Filled contours are darker towards the peak."""
    colour = contours.style.colour
    grid = (contours.x, contours.y, contours.density)
    if contours.filled:
        shades = [to_rgba(colour, alpha) for alpha in np.linspace(0.25, 0.6, len(contours.levels))]
        axes.contourf(*grid, levels=[*contours.levels, math.inf], colors=shades, zorder=0.8)
        return patches.Patch(facecolor=shades[-1])
    dashes = _dashes(contours.style)
    axes.contour(*grid, levels=contours.levels, colors=colour, linewidths=0.8, linestyles=[dashes], zorder=0.9)
    return Line2D([], [], color=colour, linewidth=0.8, linestyle=dashes)


def _draw_top_axis(axes: Axes, top: TopAxis) -> None:
    second = axes.secondary_xaxis("top")
    second.set_xticks(list(top.ticks.values()), list(top.ticks))
    second.set_xlabel(to_mathtext(top.label))


def _label_axis(axis: Axis, label: str, *, most_ticks: int) -> None:
    """Give the axis its label and round ticks. Large fluxes are shown in thousands or millions of their unit."""
    low, high = sorted(axis.get_view_interval())
    if axis.get_scale() == "log" and high > 5 * low:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 200 * low and most_ticks > 4 else (1,)))
    else:
        axis.set_major_locator(MaxNLocator(most_ticks, steps=[1, 2, 5, 10]))
    axis.set_minor_locator(NullLocator())

    factor = 1.0
    largest = max(-low, high)
    if _FLUX_UNIT.search(label) and largest >= 1e4:
        factor, power = (1e3, "10³") if largest < 1e7 else (1e6, "10⁶")
        label = _FLUX_UNIT.sub(rf"({power} \1)", label)
    axis.set_major_formatter(_PlainTicks(factor, aligned=axis.get_scale() != "log"))
    axis.set_label_text(to_mathtext(shortened(label, 70)))


class _PlainTicks(Formatter):
    """Ticks in units of `factor`, with no exponent or offset. Those that are `aligned` all have as many decimals."""

    def __init__(self, factor: float, *, aligned: bool) -> None:
        self.factor = factor
        self.aligned = aligned

    def __call__(self, x: float, pos: int | None = None) -> str:
        return np.format_float_positional(round(x / self.factor, 10) + 0.0, trim="-").replace("-", "−")

    def format_ticks(self, values: list[float]) -> list[str]:
        texts = [self(value) for value in values]
        if not self.aligned:
            return texts
        decimals = max((len(text.partition(".")[2]) for text in texts), default=0)
        return [f"{value / self.factor:z.{decimals}f}".replace("-", "−") for value in values]


def _size(axes: Axes) -> Array:
    """Their width and height in inches."""
    return np.array(axes.bbox.size) / axes.figure.dpi
