"""The sums over the pixels of a kernel fit's cells, in forms that are quick on such small arrays."""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np
from scipy import ndimage

from lensblend.data.arrays import Array
from lensblend.data.compiled import compiled

_CACHE_LINE = 64  # bytes


def aligned_ones(shape: tuple[int, ...]) -> Array:
    """A float32 array of ones that begins on a line of the processor's cache, so that no vector straddles two."""
    size = math.prod(shape)
    spare = np.ones(size + _CACHE_LINE // 4, np.float32)
    first = -spare.ctypes.data % _CACHE_LINE // 4
    return spare[first : first + size].reshape(shape)


@compiled(fastmath=True)
def weighted_products(columns: Array, weights: Array, gram: Array) -> None:
    """Fill `gram` with (columns × weights) @ columns.T. At this size BLAS is slower.

    It fills a block of 4 × 4 at a time, whose rows are a to d, so that each number that is read is used four times.

    Args:
        columns: (functions, pixels) float32, with at least four functions.
        weights: (pixels,) float32.
        gram: (functions, functions).
    """
    count, pixels = columns.shape
    weighted = np.empty((4, pixels), np.float32)
    for first_row in range(0, count, 4):
        i = min(first_row, count - 4)  # the last block overlaps the one before
        for row in range(4):
            for k in range(pixels):
                weighted[row, k] = columns[i + row, k] * weights[k]
        for first_column in range(0, i + 4, 4):
            j = min(first_column, count - 4)
            a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = c0 = c1 = c2 = c3 = d0 = d1 = d2 = d3 = np.float32(0)
            for k in range(pixels):
                a, b, c, d = weighted[0, k], weighted[1, k], weighted[2, k], weighted[3, k]
                x0 = columns[j, k]
                x1 = columns[j + 1, k]
                x2 = columns[j + 2, k]
                x3 = columns[j + 3, k]
                a0, a1, a2, a3 = a0 + a * x0, a1 + a * x1, a2 + a * x2, a3 + a * x3
                b0, b1, b2, b3 = b0 + b * x0, b1 + b * x1, b2 + b * x2, b3 + b * x3
                c0, c1, c2, c3 = c0 + c * x0, c1 + c * x1, c2 + c * x2, c3 + c * x3
                d0, d1, d2, d3 = d0 + d * x0, d1 + d * x1, d2 + d * x2, d3 + d * x3
            for row, sums in enumerate(((a0, a1, a2, a3), (b0, b1, b2, b3), (c0, c1, c2, c3), (d0, d1, d2, d3))):
                for column in range(4):
                    gram[i + row, j + column] = gram[j + column, i + row] = sums[column]


def box_mean(cells: Array, side: int, *, mirrored: bool = True) -> Array:
    """The mean in a square about each pixel, as `scipy.ndimage.uniform_filter` gives for each cell alone.

    Args:
        cells: (cell, row, column) float32. A cell is square.
        side: of the square, an odd number of pixels.
        mirrored: whether a cell is mirrored at its edges. If not, zero lies beyond them.
    """
    along = _running_mean(cells.shape[-1], side, mirrored)
    return along @ (cells.reshape(-1, len(along)) @ along.T).reshape(cells.shape)


@lru_cache(maxsize=32)
def _running_mean(length: int, side: int, mirrored: bool) -> Array:
    """The matrix that takes a line's running mean. On lines this short it is several times quicker than a filter."""
    mode = "reflect" if mirrored else "constant"
    return ndimage.uniform_filter1d(np.eye(length, dtype=np.float32), side, axis=0, mode=mode)
