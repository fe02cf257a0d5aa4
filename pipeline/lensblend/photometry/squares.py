"""The squares of pixels around stars, on which they are fitted."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from lensblend.data.arrays import Array
from lensblend.data.box import Box


def squares_around(xy: Array, radius: int) -> list[Box]:
    """The square of that radius, in pixels, around each position in `xy`, of shape (stars, 2)."""
    return [Box.around(position, radius) for position in xy.tolist()]


def bounding_box(boxes: Iterable[Box]) -> Box:
    """The smallest box that holds all of these."""
    x0, y0, x1, y1 = zip(*boxes, strict=True)
    return Box(min(x0), min(y0), max(x1), max(y1))


def in_squares(xy: Array, radius: int, box: Box) -> Array:
    """Which pixels of the box lie in any of the `squares_around` these positions."""
    inside = np.zeros(box.shape, bool)
    for square in squares_around(xy, radius):
        inside[square.overlap(box).within(box)] = True
    return inside
