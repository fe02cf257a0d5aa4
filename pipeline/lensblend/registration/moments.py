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
    """Each star's x and y: the centre of its light under a Gaussian window that is moved until it lies there.

    They equal what `sep.winpos` gives, several times faster, since a round window is a product of two profiles.

    Args:
        image: (rows, columns), with its sky at zero.
        x, y: (stars,) floats, the pixels from which to start.
        sigma: of the window, in pixels.
    """
    x, y = x.copy(), y.copy()
    reach = math.ceil(_CENTROID_REACH * sigma)
    # For each column near the star, the sum over its rows of light × the window along y, and of that × the offset in y
    column_light = np.empty(2 * reach + 1)
    column_moment = np.empty(2 * reach + 1)
    for star in range(len(x)):
        for _ in range(_MOST_STEPS):
            column, row = round(x[star]), round(y[star])
            left = max(column - reach, 0)
            width = min(column + reach + 1, image.shape[1]) - left
            column_light[:] = 0
            column_moment[:] = 0
            for j in range(max(row - reach, 0), min(row + reach + 1, image.shape[0])):
                window_y = math.exp(-0.5 * ((j - y[star]) / sigma) ** 2)
                moment_y = window_y * (j - y[star])
                line = image[j, left:]
                for i in range(width):
                    column_light[i] += window_y * line[i]
                    column_moment[i] += moment_y * line[i]

            total = sum_x = sum_y = 0.0
            for i in range(width):
                offset = left + i - x[star]
                window_x = math.exp(-0.5 * (offset / sigma) ** 2)
                total += window_x * column_light[i]
                sum_x += window_x * column_light[i] * offset
                sum_y += window_x * column_moment[i]
            if not total > 0:
                break

            # A star as wide as the window is seen at half its true distance.
            dx, dy = 2 * sum_x / total, 2 * sum_y / total
            x[star] += dx
            y[star] += dy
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
    shifts = np.empty((len(centres), 2))
    moments = np.empty((len(centres), 2, 2))
    p_xx, p_xy, p_yy = precision[0, 0], precision[0, 1], precision[1, 1]
    for star in range(len(centres)):
        x, y = centres[star, 0], centres[star, 1]
        total = sum_x = sum_y = sum_xx = sum_xy = sum_yy = 0.0
        for j in range(round(y) - radius, round(y) + radius + 1):
            line = image[min(max(j, 0), image.shape[0] - 1)]
            dy = j - y
            for i in range(round(x) - radius, round(x) + radius + 1):
                dx = i - x
                window = math.exp(-0.5 * (p_xx * dx * dx + p_yy * dy * dy) - p_xy * dx * dy)
                light = window * line[min(max(i, 0), len(line) - 1)]
                total += light
                sum_x += light * dx
                sum_y += light * dy
                sum_xx += light * dx * dx
                sum_xy += light * dx * dy
                sum_yy += light * dy * dy
        total = max(total, 1e-30)
        mean_x, mean_y = sum_x / total, sum_y / total
        shifts[star, 0], shifts[star, 1] = mean_x, mean_y
        moments[star, 0, 0] = sum_xx / total - mean_x * mean_x
        moments[star, 1, 1] = sum_yy / total - mean_y * mean_y
        moments[star, 0, 1] = moments[star, 1, 0] = sum_xy / total - mean_x * mean_y
    return shifts, moments
