"""Quintic-spline interpolation, mirrored at the edges: scipy's, and a compiled equal that is several times faster."""

from __future__ import annotations

import numpy as np

from lensblend.data.arrays import Array
from lensblend.data.compiled import compiled, compiled_part

_POLES = (-0.43057534709997379, -0.043096288203264653)  # of the quintic B-spline's inverse filter
_PAD = 20  # pixels in which the filter forgets how it was started
_BLOCK = 32  # rows that are filtered side by side


class PlainSpline:
    """`Spline` as scipy computes it. The tests hold the two against each other."""

    def __init__(self, image: Array) -> None:
        from scipy import ndimage

        self._coefficients = ndimage.spline_filter(image, order=5, mode="mirror")

    def __call__(self, x: Array, y: Array) -> Array:
        from scipy import ndimage

        rows, columns = self._coefficients.shape
        places = [np.clip(y, -1, rows), np.clip(x, -1, columns)]
        return ndimage.map_coordinates(self._coefficients, places, np.float32, order=5, mode="mirror", prefilter=False)


class Spline:
    """An image's value between its pixels, up to one pixel beyond its edges. Positions are 2-D arrays."""

    def __init__(self, image: Array) -> None:
        self._coefficients = np.ascontiguousarray(np.pad(image, _PAD, mode="reflect"), np.float32)
        _filter_columns(self._coefficients)
        _filter_rows(self._coefficients)

    def __call__(self, x: Array, y: Array) -> Array:
        values = np.empty(x.shape, np.float32)
        _interpolate(self._coefficients, x, y, values)
        return values


@compiled(fastmath=True)
def _filter_columns(image: Array) -> None:
    """Turn each column of pixels into the spline's coefficients, in place (Unser et al. 1993).

    That takes a forward and a backward recursion for each pole. The inner loops run along rows, and so are vectorised.
    """
    rows, columns = image.shape
    for pole in _POLES:
        z = np.float32(pole)
        gain = np.float32((1 - pole) ** 2)
        for row in range(1, rows):
            line = image[row]
            before = image[row - 1]
            for column in range(columns):
                line[column] = gain * line[column] + z * before[column]
        for row in range(rows - 2, -1, -1):
            line = image[row]
            before = image[row + 1]
            for column in range(columns):
                line[column] += z * before[column]


@compiled(fastmath=True)
def _filter_rows(image: Array) -> None:
    """`_filter_columns` along the other axis, on a transposed copy of a few rows at a time."""
    rows, columns = image.shape
    turned = np.zeros((columns, _BLOCK), np.float32)
    for start in range(0, rows, _BLOCK):
        block = image[start : start + _BLOCK]
        for column in range(columns):
            for row in range(len(block)):
                turned[column, row] = block[row, column]
        _filter_columns(turned)
        for row in range(len(block)):
            for column in range(columns):
                block[row, column] = turned[column, row]


@compiled_part(fastmath=True)
def _taps(positions: Array, size: int, first: Array, weights: Array) -> None:
    """For each position, the index of the first of its six coefficients, and their weights times 120."""
    one, five, ten = np.float32(1), np.float32(5), np.float32(10)
    for i in range(len(positions)):
        place = min(max(positions[i] + _PAD, _PAD - 1.0), size - _PAD)
        whole = np.int32(place)
        first[i] = whole - 2
        t = np.float32(place - whole)
        s = one - t
        t2, s2 = t * t, s * s
        weights[0, i], weights[5, i] = s2 * s2 * s, t2 * t2 * t
        weights[1, i] = one + five * s * (one + s + s + s2 * (one + one + s - s2))
        weights[4, i] = one + five * t * (one + t + t + t2 * (one + one + t - t2))
        weights[2, i] = np.float32(66) + t2 * (np.float32(-60) + t2 * (np.float32(30) - ten * t))
        weights[3, i] = np.float32(66) + s2 * (np.float32(-60) + s2 * (np.float32(30) - ten * s))


@compiled(fastmath=True)
def _interpolate(coefficients: Array, x: Array, y: Array, values: Array) -> None:
    """Fill `values` with the spline at the positions `x` and `y`: a weighted sum of 6 × 6 of its coefficients.

    Args:
        coefficients: those of the image, with `_PAD` more on each side.
        x, y: (rows, columns), in the image's pixels.
        values: the same shape.
    """
    height, width = coefficients.shape
    flat = coefficients.ravel()
    count = x.shape[1]
    left, low = np.empty(count, np.uint32), np.empty(count, np.uint32)
    across, up = np.empty((6, count), np.float32), np.empty((6, count), np.float32)
    for row in range(x.shape[0]):
        _taps(x[row], width, left, across)
        _taps(y[row], height, low, up)
        for i in range(count):
            # Unsigned indices spare numba its test for negative ones.
            corner = np.uint64(low[i]) * np.uint64(width) + np.uint64(left[i])
            total = np.float32(0)
            for j in range(6):
                line = np.float32(0)
                for k in range(6):
                    line += across[k, i] * flat[corner + np.uint64(j * width + k)]
                total += up[j, i] * line
            values[row, i] = total * np.float32(1 / 120**2)
