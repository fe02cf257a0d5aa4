"""A figure as plain data. `drawing` puts it on matplotlib's axes, and `sheet` makes a file of it.

Sizes are in inches. All text is plain: `symbols` typesets it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

import numpy as np

from lensblend.data.arrays import Array, Position
from lensblend.data.value import Value
from lensblend.report.orientation import Orientation
from lensblend.report.stretch import Stretch

COLUMN = 3.5  # a journal's widths
PAGE = 7.2

INK = "#1f2630"
GREY = "#7c8591"
FAINT = "#c3c9d1"

# After Okabe & Ito, for the colour-blind. Dashes and symbols tell series apart in grey too.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#6b4c9a", "#7a6a1f")
_DASHES: tuple[tuple[float, ...], ...] = ((), (4, 2), (1, 1.5), (5, 1.5, 1, 1.5))
_SYMBOLS = "os^DvP<X"

Limits = tuple[float, float]  # the two ends of an axis, as matplotlib takes them


class ScaleBar(NamedTuple):
    """The length of an image's scale bar, and the text above it."""

    pixels: float
    label: str


@dataclass(frozen=True)
class Style:
    """How one series is drawn."""

    colour: str = INK
    symbol: str = "o"  # matplotlib's code for the shape of a point
    dashes: tuple[float, ...] = ()  # the lengths of ink and gap in turn; empty for a solid line

    @classmethod
    def numbered(cls, index: int) -> Style:
        """The style of the series with this index, which differs from its neighbours' in all three ways."""
        return cls(_COLOURS[index % len(_COLOURS)], _SYMBOLS[index % len(_SYMBOLS)], _DASHES[index % len(_DASHES)])


@dataclass(frozen=True)
class Points:
    """Points, with 1σ error bars if given. Each array has shape (n,)."""

    x: Array
    y: Array
    y_err: Array | None = None
    x_err: Array | None = None
    style: Style = Style()
    label: str = ""
    size: float = 2.6  # points
    hollow: bool = False

    @classmethod
    def single(
        cls, x: Value, y: Value, style: Style, *, label: str = "", size: float = 5, hollow: bool = False
    ) -> Points:
        """One point, with both its error bars."""
        return cls(
            x=np.array([x.value]),
            y=np.array([y.value]),
            y_err=np.array([y.error]),
            x_err=np.array([x.error]),
            style=style,
            label=label,
            size=size,
            hollow=hollow,
        )


@dataclass(frozen=True)
class LineMark:
    """A line through points. `x` and `y` have shape (n,)."""

    x: Array
    y: Array
    style: Style = Style()
    label: str = ""


@dataclass(frozen=True)
class Rule:
    """A horizontal line right across the panel."""

    y: float


@dataclass(frozen=True)
class Span:
    """A range of x, shaded."""

    limits: Limits
    label: str = ""


@dataclass(frozen=True)
class Region:
    """The area between two curves, tinted. Each array has shape (n,)."""

    x: Array
    low: Array
    high: Array
    colour: str
    label: str = ""


@dataclass(frozen=True)
class Contours:
    """A density on a plane, with a contour at each of `levels`, which rise."""

    x: Array  # shape (columns,)
    y: Array  # shape (rows,)
    density: Array  # shape (rows, columns)
    levels: Sequence[float]
    style: Style
    filled: bool
    label: str = ""


Mark = Points | LineMark | Rule | Span | Region | Contours


@dataclass(frozen=True)
class Panel:
    """One pair of axes, and what is drawn on it."""

    y_label: str  # empty where heights mean nothing
    marks: Sequence[Mark]
    height: float = 2.2
    y_limits: Limits | None = None
    log_y: bool = False
    note: str = ""  # in its corner


@dataclass(frozen=True)
class TopAxis:
    """A second scale along the top of a chart."""

    label: str
    ticks: dict[str, float]  # for each tick's text, its x


@dataclass(frozen=True)
class Chart:
    """Panels from top to bottom, on one x axis, under one legend."""

    x_label: str
    panels: Sequence[Panel]
    x_limits: Limits | None = None
    log_x: bool = False
    top_axis: TopAxis | None = None


@dataclass(frozen=True)
class Corner:
    """A corner plot. Column i is a chart of parameter i: its own density on top, then its plane with each later one."""

    columns: Sequence[Chart]


class Circle(NamedTuple):
    """A ring on an image, in its 0-based pixels."""

    centre: Position
    radius: float


class BlendMark(NamedTuple):
    """A ring around the blend, and a line from it to where its name stands. Places are in 0-based pixels."""

    ring: Circle
    line_start: Position
    name_at: Position


@dataclass(frozen=True)
class StarMarks:
    """What was found in a B."""

    blend: BlendMark | None = None
    others: Sequence[Position] = ()  # the other stars, in 0-based pixels
    aperture: Circle | None = None  # around the light that counts as F_b


@dataclass(frozen=True)
class ImagePanel:
    """A square image with the source marked."""

    title: str
    detail: str  # a second line, in smaller type
    values: Array  # shape (side, side), in the unit of `stretch`
    stretch: Stretch
    source: Position  # 0-based, in those pixels
    bar: ScaleBar
    stars: StarMarks = StarMarks()

    @property
    def side(self) -> int:
        """In pixels."""
        return len(self.values)

    @property
    def levels(self) -> Array:
        """Each pixel's index into the palette, shape (side, side)."""
        return self.stretch.levels(self.values)

    def share(self, pixel: float) -> float:
        """How far across the tile, from 0 to 1, the 0-based x or y `pixel` lies."""
        return (pixel + 0.5) / self.side


class ColourBar(NamedTuple):
    """A stretch, and the run of a strip's tiles that have it."""

    stretch: Stretch
    tiles: range


@dataclass(frozen=True)
class Strip:
    """A row of images on one grid of pixels."""

    subject: str  # the dataset that they are from; or the band, if they are `combined`
    tiles: Sequence[ImagePanel]
    compass: Orientation | None = None
    combined: bool = False  # whether they are from all of a band's datasets, on the main grid

    @property
    def colour_bars(self) -> list[ColourBar]:
        """One for each run of neighbouring tiles that share a stretch."""
        bars = []
        start = 0
        for stretch, run in groupby(tile.stretch for tile in self.tiles):
            stop = start + len(list(run))
            bars.append(ColourBar(stretch, range(start, stop)))
            start = stop
        return bars


@dataclass(frozen=True)
class Figure:
    """A chart, a corner plot or rows of images; or a chart with such rows below it."""

    width: float
    chart: Chart | None = None
    strips: Sequence[Strip] = ()
    corner: Corner | None = None
