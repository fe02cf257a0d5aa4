"""Several telescopes' grids, tied together by their stars."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lensblend.data.arrays import Position
from lensblend.data.box import Box
from lensblend.data.transform import Transform
from lensblend.errors import FrameError
from lensblend.registration.matching import StarMatcher
from lensblend.registration.placing import window_around
from lensblend.registration.sky import Cards, map_between
from lensblend.registration.solution import Astrometry
from lensblend.registration.stars import Stars

_FINER = 1.05  # pixels must be this much finer than the first grid's to take its place
_SMALLEST_WINDOW = 64  # pixels: any less holds too few stars for a kernel


@dataclass(frozen=True)
class GridFrame:
    """The frame whose pixels are one camera's grid."""

    stars: Stars
    shape: tuple[int, int]
    wcs: Cards | None
    saw_the_event: bool = True  # false for a camera of one short visit, which never takes the first grid's place


def tie_grids(grids: Sequence[GridFrame]) -> tuple[int, list[Astrometry | FrameError]]:
    """Choose the main grid, and map it onto every other, whatever their scales, rotations and flips.

    Args:
        grids: one for each camera. The first is the main grid, unless another has finer pixels.

    Returns:
        The index of the main grid; and for each grid the map from the main one, or the reason that there is none.
    """
    ties = [_tie(grids[0], grid) for grid in grids]
    scales = [
        tie.scale if isinstance(tie, Astrometry) and grid.saw_the_event else 0.0
        for tie, grid in zip(ties, grids, strict=True)
    ]
    if max(scales) < _FINER:
        return 0, ties
    main = int(np.argmax(scales))
    again = [_tie(grids[main], grid) for grid in grids]
    return (main, again) if isinstance(again[0], Astrometry) else (0, ties)


def working_box(tie: Astrometry, shape: tuple[int, int], target: Position | None, window: int | None) -> Box:
    """The part of a camera's grid frame that is worked on: all of it, or the same sky as the main grid's window.

    `target` and `window` are in the main grid frame's pixels.
    """
    if target is None or window is None:
        return Box.of(shape)
    return window_around(tie.transform.of(target), max(round(window * tie.scale), _SMALLEST_WINDOW), shape)


def between_boxes(transform: Transform, main: Box, other: Box) -> Transform:
    """The map between two working grids, given the one between the whole grid frames that hold them."""
    x, y = np.meshgrid(np.linspace(0, main.shape[1], 6), np.linspace(0, main.shape[0], 6))
    points = np.column_stack([x.ravel(), y.ravel()])
    images = transform(points + np.array([main.x0, main.y0])) - (other.x0, other.y0)
    return Transform.fit(points, images, degree=transform.degree)


def _tie(main: GridFrame, other: GridFrame) -> Astrometry | FrameError:
    """The map from the main grid to another, or the reason that there is none."""
    if other is main:
        return Astrometry.of_grid_frame(main.stars)
    try:
        return StarMatcher(main.stars)(other.stars, hint=lambda: map_between(main.wcs, other.wcs, main.shape))
    except FrameError as error:
        return error
