"""Growing masks, and marking discs."""

from __future__ import annotations

import math

import numpy as np

from lensblend.data.arrays import Array, Position


def grow(mask: Array, radius: float) -> Array:
    """A copy of a mask, grown by an octagon.

    Args:
        mask: (..., rows, columns), boolean. Each image of a stack grows alone.
        radius: pixels, rounded to a whole number.
    """
    grown = mask.copy()
    for step in range(round(radius) if mask.any() else 0):
        before = grown.copy()
        grown[..., 1:, :] |= before[..., :-1, :]
        grown[..., :-1, :] |= before[..., 1:, :]
        if step % 2:  # every other step takes in the diagonal neighbours too, which rounds the diamond
            before = grown.copy()
        grown[..., 1:] |= before[..., :-1]
        grown[..., :-1] |= before[..., 1:]
    return grown


def distance_from(position: Position, shape: tuple[int, ...]) -> Array:
    """(rows, columns): each pixel's distance in pixels from `position`, a 0-based (x, y), in an image of that shape."""
    return np.hypot(np.arange(shape[-1]) - position[0], np.arange(shape[-2])[:, None] - position[1])


def disc(position: Position, radius: float, shape: tuple[int, ...]) -> Array:
    """(rows, columns): true within `radius` pixels of `position`, a 0-based (x, y) that may lie beyond the image."""
    mask = np.zeros(shape, bool)
    x0, y0 = (max(0, math.floor(centre - radius)) for centre in position)
    x1, y1 = (max(0, math.ceil(centre + radius) + 1) for centre in position)
    part = mask[y0:y1, x0:x1]
    part |= distance_from((position[0] - x0, position[1] - y0), part.shape) <= radius
    return mask
