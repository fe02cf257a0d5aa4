"""Cheap summaries of large images."""

from __future__ import annotations

import math

import numpy as np

from lensblend.data.arrays import Array

_SAMPLE_SIZE = 16_000


def sample(image: Array) -> Array:
    """Finite values from an even grid over the image: enough for a median that is good to 1% of the scatter."""
    step = max(1, math.isqrt(image.size // _SAMPLE_SIZE))
    values = image[::step, ::step]
    return values[np.isfinite(values)]


def block_medians(image: Array, side: int, *, step: int = 1) -> Array:
    """The median of each square block of an image, NaNs left out. An empty block gets the median of the rest.

    Args:
        image: (rows, columns), in any unit.
        side: Of a block, in pixels.
        step: Only every so many rows and columns are used, for speed.

    Returns:
        (block rows, block columns) float32.
    """
    image = image[::step, ::step]
    side //= step
    rows, columns = (-(-length // side) for length in image.shape)
    padded = np.full((rows * side, columns * side), np.nan, np.float32)
    padded[: image.shape[0], : image.shape[1]] = np.where(np.isfinite(image), image, np.nan)
    blocks = np.sort(padded.reshape(rows, side, columns, side).swapaxes(1, 2).reshape(rows, columns, -1))
    count = np.isfinite(blocks).sum(axis=2, keepdims=True)
    medians = np.take_along_axis(blocks, count // 2, 2)[..., 0]
    known = np.isfinite(medians)
    return np.where(known, medians, np.median(medians[known]) if known.any() else 0).astype(np.float32)


def spread(blocks: Array, side: int, shape: tuple[int, ...]) -> Array:
    """An image of this shape in which each pixel has the value of its block, of this side. See `block_medians`."""
    return blocks.repeat(side, axis=0)[: shape[0]].repeat(side, axis=1)[:, : shape[1]]
