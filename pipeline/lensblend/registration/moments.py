"""Stars' centroids and second moments under a Gaussian window, compiled."""

from __future__ import annotations

import math

import numpy as np

from lensblend.data.arrays import Array
from lensblend.data.compiled import compiled

_CENTROID_REACH = 4.0  # sigmas of the window
_MOST_STEPS = 16
_SETTLED = 1e-4  # pixels


@compiled(fastmath=True)
def windowed_centroids(image: Array, x: Array, y: Array, sigma: float) -> tuple[Array, Array]:
    """The places that `sep.winpos` gives, several times faster: a round window is a product of two profiles.

    Args:
        image: (rows, columns), with its sky at zero.
        x, y: (stars,) floats, the pixels from which to start.
        sigma: of the window, in pixels.
    """
    x, y, reach = x.copy(), y.copy(), math.ceil(_CENTROID_REACH * sigma)
    along_x = np.empty(2 * reach + 1)
    for star in range(len(x)):
        for _ in range(_MOST_STEPS):
            column, row = round(x[star]), round(y[star])
            left, right = max(column - reach, 0), min(column + reach + 1, image.shape[1])
            for i in range(left, right):
                along_x[i - left] = math.exp(-0.5 * ((i - x[star]) / sigma) ** 2)
            total = sum_x = sum_y = 0.0
            for j in range(max(row - reach, 0), min(row + reach + 1, image.shape[0])):
                light = moment = 0.0
                for i in range(left, right):
                    value = image[j, i] * along_x[i - left]
                    light, moment = light + value, moment + value * (i - x[star])
                weight = math.exp(-0.5 * ((j - y[star]) / sigma) ** 2)
                total += weight * light
                sum_x += weight * moment
                sum_y += weight * light * (j - y[star])
            if not total > 0:
                break
            # A star as wide as the window is seen at half its true distance.
            dx, dy = 2 * sum_x / total, 2 * sum_y / total
            x[star], y[star] = x[star] + dx, y[star] + dy
            if not _SETTLED < math.hypot(dx, dy) < 2 * reach:
                break
    return x, y


@compiled(fastmath=True)
def windowed_moments(image: Array, centres: Array, precision: Array, radius: int) -> tuple[Array, Array]:
    """Each star's mean offset from its centre, (stars, 2), and its covariance about that, (stars, 2, 2).

    Args:
        image: (rows, columns), with its sky at zero. Its edge stands for all beyond it.
        centres: (stars, 2), the x and y of each window.
        precision: (2, 2), the inverse of the window's covariance in pixels².
        radius: the pixels on each side of a centre that are used.
    """
    shifts, moments = np.empty((len(centres), 2)), np.empty((len(centres), 2, 2))
    a, b, c = precision[0, 0], precision[0, 1], precision[1, 1]
    for star in range(len(centres)):
        x, y = centres[star, 0], centres[star, 1]
        total = mx = my = xx = xy = yy = 0.0
        for j in range(round(y) - radius, round(y) + radius + 1):
            line, dy = image[min(max(j, 0), image.shape[0] - 1)], j - y
            for i in range(round(x) - radius, round(x) + radius + 1):
                dx = i - x
                light = line[min(max(i, 0), len(line) - 1)] * math.exp(-0.5 * (a * dx * dx + c * dy * dy) - b * dx * dy)
                total, mx, my = total + light, mx + light * dx, my + light * dy
                xx, xy, yy = xx + light * dx * dx, xy + light * dx * dy, yy + light * dy * dy
        total = max(total, 1e-30)
        shifts[star, 0], shifts[star, 1] = mx, my = mx / total, my / total
        moments[star, 0, 0], moments[star, 1, 1] = xx / total - mx * mx, yy / total - my * my
        moments[star, 0, 1] = moments[star, 1, 0] = xy / total - mx * my
    return shifts, moments
