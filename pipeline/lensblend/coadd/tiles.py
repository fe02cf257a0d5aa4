"""Tiles within which the PSF is taken as constant, and their joining without seams."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from lensblend.data.arrays import Array, Position
from lensblend.data.box import Box

_ACROSS = 5  # enough to follow a kernel that is a low polynomial in position; more would waste time on margins
_SIDES = (256, 512)
_FADE = 8  # neighbours cross-fade this far to each side of their border


@dataclass(frozen=True)
class Tile:
    """A part of the grid that is stacked with one kernel for each frame."""

    box: Box  # the pixels that it contributes to
    place: Position  # whose PSF it takes
    area: Box  # all the tiles together

    def share(self) -> Array:
        """Each pixel's weight. The tiles' weights sum to one everywhere."""
        along_x = _ramp(self.box.x0, self.box.x1, self.area.x0, self.area.x1)
        return np.outer(_ramp(self.box.y0, self.box.y1, self.area.y0, self.area.y1), along_x)


def tiles_over(area: Box, source: Position, *, side: int | None = None) -> list[Tile]:
    """Tiles laid so that one is centred on the source, and has the source's own PSF.

    Args:
        area: the pixels to cover.
        source: its position on the same grid.
        side: of a tile, in pixels. By default it follows from the size of the area.
    """
    side = side or min(max(max(area.shape) // _ACROSS, _SIDES[0]), _SIDES[1])
    tiles = []
    for y0, y1 in pairwise(_borders(area.y0, area.y1, source[1], side)):
        for x0, x1 in pairwise(_borders(area.x0, area.x1, source[0], side)):
            core = Box(x0, y0, x1, y1)
            holds_source = x0 <= round(source[0]) < x1 and y0 <= round(source[1]) < y1
            tiles.append(Tile(core.grown(_FADE).overlap(area), source if holds_source else core.centre, area))
    return tiles


def _borders(start: int, end: int, source: float, side: int) -> list[int]:
    """The tiles' edges along one axis, in pixels. One tile is centred on the source, and none is a mere sliver."""
    first = start + (round(source) + side // 2 - start) % side
    return [start, *(b for b in range(first, end, side) if min(b - start, end - b) >= side // 4), end]


def _ramp(start: int, end: int, area_start: int, area_end: int) -> Array:
    """A tile's weight along one axis: 1, fading to 0 at each end that another tile overlaps."""
    weight = np.ones(end - start, np.float32)
    rise = (np.arange(2 * _FADE) + 0.5) / (2 * _FADE)
    if start > area_start:
        weight[: 2 * _FADE] = rise
    if end < area_end:
        weight[-2 * _FADE :] = rise[::-1]
    return weight
