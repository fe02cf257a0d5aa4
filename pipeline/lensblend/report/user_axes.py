"""Figures on a user's own matplotlib axes. A figure of several panels takes a pair for each, or divides one pair."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.gridspec import GridSpec
from matplotlib.ticker import FixedFormatter

from lensblend.errors import InputError
from lensblend.report.drawing import Legend, draw_chart, draw_corner, draw_image
from lensblend.report.marks import COLUMN, Chart, Corner, Strip
from lensblend.report.symbols import to_mathtext

GivenAxes = Axes | Sequence[Axes] | np.ndarray | None


def put_chart(chart: Chart, given: GivenAxes, *, width: float = COLUMN) -> list[Axes]:
    """Draw the chart, and return its axes from top to bottom. `width`, in inches, is that of a new figure."""
    heights = [panel.height for panel in chart.panels]
    cells = [(row, 0) for row in range(len(heights))]
    stack = _axes_for(cells, given, heights=heights, size=(width, sum(heights) + 0.6))
    _add_legend(stack[0], draw_chart(chart, stack))
    return stack


def put_corner(corner: Corner, given: GivenAxes) -> list[Axes]:
    """Draw the corner plot, and return its axes column by column. A square array of axes has its upper half hidden."""
    count = len(corner.columns)
    cells = [(row, column) for column in range(count) for row in range(column, count)]
    if isinstance(given, np.ndarray) and given.shape == (count, count):
        for unused in given[np.triu_indices(count, 1)]:
            unused.set_visible(False)
        given = [given[cell] for cell in cells]
    side = 0.8 + 1.3 * count
    every = _axes_for(cells, given, heights=[1.0] * count, size=(side, side))
    remaining = iter(every)
    legend = draw_corner(corner, [[next(remaining) for _ in chart.panels] for chart in corner.columns])
    beside = every[0].legend(legend.values(), legend, loc="upper left", bbox_to_anchor=(1.05, 1))
    beside.set_in_layout(False)
    return every


def put_strip(strip: Strip, given: GivenAxes, *, colour_bar: bool = True) -> list[Axes]:
    """Draw the tiles side by side, with a colour bar below those of each stretch, and return their axes."""
    count = len(strip.tiles)
    row = _axes_for([(0, column) for column in range(count)], given, heights=[1.0], size=(0.3 + 2 * count, 3))
    images = [
        draw_image(axes, tile, strip.compass if axes is row[0] else None)
        for axes, tile in zip(row, strip.tiles, strict=True)
    ]
    for stretch, tiles in strip.colour_bars if colour_bar else ():
        ticks = stretch.ticks()[:: 1 if len(tiles) > 1 else 2]
        row[0].figure.colorbar(
            images[tiles.start],
            ax=[row[index] for index in tiles],
            location="bottom",
            aspect=20 * len(tiles),
            label=to_mathtext(stretch.label),
            ticks=[tick.value for tick in ticks],
            format=FixedFormatter([tick.label for tick in ticks]),
        )
    return row


def _add_legend(axes: Axes, legend: Legend) -> None:
    if legend:
        backing: dict[str, Any] = {"frameon": True, "edgecolor": "none", "framealpha": 0.75}
        axes.legend(legend.values(), legend, fontsize="small", ncols=1 + len(legend) // 6, loc="best", **backing)


def _axes_for(
    cells: list[tuple[int, int]], given: GivenAxes, *, heights: list[float], size: tuple[float, float]
) -> list[Axes]:
    """A pair of axes for each panel of a figure.

    Args:
        cells: Each panel's row and column.
        given: As many axes as there are panels; or one pair, whose space they share; or None, for a new figure.
        heights: Those of the rows, in any unit.
        size: The width and height of a new figure, in inches.
    """
    if given is None:
        from matplotlib import pyplot

        given = pyplot.figure(figsize=size, layout="constrained").add_subplot()
    if isinstance(given, Axes):
        return _divided(given, cells, heights)
    every = list(np.ravel(np.asarray(given, object)))
    if len(every) != len(cells) or not all(isinstance(axes, Axes) for axes in every):
        raise InputError(
            f"This figure has {len(cells)} panel(s). Give as many matplotlib Axes, or one for them to share."
        )
    return every


def _divided(axes: Axes, cells: list[tuple[int, int]], heights: list[float]) -> list[Axes]:
    """Shrink the axes to the first cell of a grid in their own space, and add new ones for the other cells."""
    if len(cells) == 1:
        return [axes]
    shape = (len(heights), 1 + max(column for _, column in cells))
    if place := axes.get_subplotspec():
        grid = place.subgridspec(*shape, height_ratios=heights, hspace=0.08, wspace=0.08)
        axes.set_subplotspec(grid[cells[0]])
        return [axes, *(axes.figure.add_subplot(grid[cell]) for cell in cells[1:])]
    # Axes that were placed by hand lie in no grid.
    figure = cast(Figure, axes.figure)
    box = axes.get_position()
    edges = {"left": box.x0, "right": box.x1, "bottom": box.y0, "top": box.y1}
    free_grid = GridSpec(*shape, height_ratios=heights, hspace=0.08, wspace=0.08, **edges)
    first, *others = (free_grid[cell].get_position(figure) for cell in cells)
    axes.set_position(first)
    return [axes, *(figure.add_axes(other.bounds) for other in others)]
