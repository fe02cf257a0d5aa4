"""Images on the fine grid as cubic B-splines, read at the scattered places where a frame's pixels fall."""

from __future__ import annotations

import numpy as np
from scipy import ndimage, sparse

from lensblend.data.arrays import Array
from lensblend.data.compiled import compiled

REACH = 3  # nodes: a place must lie this far within the grid
STEADY = np.array([1.0, 0.0, 0.0, 0.0])  # the amplitudes of a frame with a flux scale of 1 and the usual jitter

# The orders along x and y of the derivatives in `shapes_at`. The first four go with a frame's amplitudes.
_ORDERS = np.array([(0, 0), (2, 0), (1, 1), (0, 2), (1, 0), (0, 1)])


def spline_of(image: Array) -> Array:
    """The coefficients of the spline through an image's pixels, or through those of each image in a stack."""
    along_x = ndimage.spline_filter1d(image, 3, axis=-1, output=np.float32, mode="mirror")
    return ndimage.spline_filter1d(along_x, 3, axis=-2, output=np.float32, mode="mirror")


def is_inside(xy: Array, shape: tuple[int, ...]) -> Array:
    """Which of the places, (..., 2), a spline of that shape can be read at."""
    x, y = xy[..., 0], xy[..., 1]
    return np.asarray((x > REACH) & (x < shape[1] - 1 - REACH) & (y > REACH) & (y < shape[0] - 1 - REACH))


def seen_at(spline: Array, xy: Array, amplitudes: Array) -> Array:
    """(places,): the image at `xy`, (places, 2), with a frame's `amplitudes`, (4,) or (places, 4). 0 beyond it."""
    inside = is_inside(xy, spline.shape)
    shapes = np.zeros((len(xy), len(STEADY)), np.float32)
    shapes[inside] = shapes_at(spline, xy[inside].astype(np.float32))[:, : len(STEADY)]
    return np.einsum("...i,...i", shapes, amplitudes)


def reading_matrix(xy: Array, shape: tuple[int, ...]) -> sparse.csr_array:
    """(places, nodes): takes a flattened spline of that shape to its values at the places, (places, 2)."""
    whole = np.floor(xy).astype(int)
    distance = np.abs((xy - whole).T[:, :, None] - np.arange(-1, 3))
    along_x, along_y = (np.maximum(2 - distance, 0) ** 3 - 4 * np.maximum(1 - distance, 0) ** 3) / 6
    columns, rows = whole.T[:, :, None] + np.arange(-1, 3)
    nodes = rows[:, :, None] * shape[1] + columns[:, None, :]
    weights = (along_y[:, :, None] * along_x[:, None, :]).astype(np.float32)
    starts = 16 * np.arange(len(xy) + 1)
    return sparse.csr_array((weights.ravel(), nodes.ravel(), starts), (len(xy), shape[0] * shape[1]))


@compiled(fastmath=True)
def shapes_at(spline: Array, xy: Array) -> Array:
    """(places, 6): the spline's value, its curvatures xx, xy and yy, and its slopes along x and y.

    Args:
        spline: (rows, columns), float32.
        xy: (places, 2), float32, in its pixels. All must be `is_inside` it.
    """
    shapes = np.empty((len(xy), len(_ORDERS)), np.float32)
    along_x = np.zeros((3, 6), np.float32)
    along_y = np.zeros((3, 6), np.float32)
    rows = np.empty((3, 6), np.float32)  # each of six rows' derivatives along x
    for place in range(len(xy)):
        column, row = int(xy[place, 0]), int(xy[place, 1])
        _fill_weights(xy[place, 0] - column, along_x)
        _fill_weights(xy[place, 1] - row, along_y)
        for j in range(6):
            for order in range(3):
                total = np.float32(0)
                for i in range(6):
                    total += along_x[order, i] * spline[np.uint32(row + j - 2), np.uint32(column + i - 2)]
                rows[order, j] = total
        for shape in range(len(_ORDERS)):
            total = np.float32(0)
            for j in range(6):
                total += along_y[_ORDERS[shape, 1], j] * rows[_ORDERS[shape, 0], j]
            shapes[place, shape] = total
    return shapes


@compiled(fastmath=True, inline="always")
def _cubic(t: float) -> tuple[float, float, float, float]:
    """The weights of four nodes, for a place that lies the fraction `t` of the way from the second to the third."""
    u = 1 - t
    return u * u * u / 6, (t * t * (3 * t - 6) + 4) / 6, (u * u * (3 * u - 6) + 4) / 6, t * t * t / 6


@compiled(fastmath=True, inline="always")
def _fill_weights(t: float, weights: Array) -> None:
    """Set `weights`, (3, 6), to those of six nodes for the value, the slope and the curvature, at the fraction `t`.

    The curvature is a second difference of the value. A cubic's own is rough, and this one acts as jitter does.
    """
    u = 1 - t
    weights[0, 1], weights[0, 2], weights[0, 3], weights[0, 4] = _cubic(t)
    weights[1, 1] = -u * u / 2
    weights[1, 2] = t * (3 * t - 4) / 2
    weights[1, 3] = -u * (3 * u - 4) / 2
    weights[1, 4] = t * t / 2
    for node in range(6):
        before = weights[0, node - 1] if node > 0 else 0.0
        after = weights[0, node + 1] if node < 5 else 0.0
        weights[2, node] = before - 2 * weights[0, node] + after
