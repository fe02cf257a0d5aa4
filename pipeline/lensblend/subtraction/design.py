"""The reference convolved with every basis function, on the cells where kernels are fitted.

This is the costly part of an Alard–Lupton fit, and it is the same for every frame of a band.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import linalg

from lensblend.data.arrays import Array
from lensblend.data.box import Box
from lensblend.errors import FrameError
from lensblend.subtraction.basis import Basis

MAX_CELLS = 320


@dataclass(frozen=True)
class Design:
    """The kernel is taken as constant within a cell.

    The first function has unit sum, so it alone carries the flux scale. The others sum to zero, and their images
    are orthonormal, which keeps the normal equations accurate in float32.
    """

    shape: tuple[int, int]
    x: Array  # (cell, column)
    y: Array  # (cell, row)
    centres: Array  # (cell, 2): where the cell's light, and so its evidence, lies
    usable: Array  # (cell, row, column)
    columns: Array  # (cell, function + 1, pixel); the last is the constant of the background
    functions: Array  # (function, row, column)
    orders: Array  # each function's polynomial degree

    def gather(self, image: Array) -> Array:
        """An image's pixels in each cell: (cell, row, column)."""
        return sliding_window_view(image, self.usable.shape[1:])[self.y[:, 0], self.x[:, 0]]


def build_design(reference: Array, usable: Array, basis: Basis, *, noise: float) -> Design:
    """Choose the cells of the kernel fit, and convolve the reference with every basis function on them.

    Args:
        reference: (rows, columns) counts, with its sky near zero.
        usable: (rows, columns), true at the pixels that may be fitted.
        basis: the functions that make up a kernel.
        noise: the rms of one pixel of the reference's sky, in counts.
    """
    side = 16 if reference.size <= 300**2 else 24
    corners = _choose_cells(reference, usable, side, noise)
    x, y = (corners[:, axis, None] + np.arange(side) for axis in (0, 1))
    cells = y[:, :, None], x[:, None, :]
    light = np.maximum(reference[cells], 0) * usable[cells] + 1e-3 * noise
    weights = (usable[cells] / (noise + 0.01 * light)).reshape(len(corners), 1, -1)
    centres = np.c_[(light.sum(1) * x).sum(1), (light.sum(2) * y).sum(1)] / light.sum((1, 2))[:, None]

    def through_basis(cell: int) -> Array:
        x0, y0 = corners[cell]
        return basis.convolve(Box(x0, y0, x0 + side, y0 + side).grown(basis.radius).cut(reference, 0, float))

    sample = {cell: through_basis(cell) for cell in range(0, len(corners), max(1, len(corners) // 48))}
    mixing = _orthonormal_mixing(np.hstack([images * weights[cell] for cell, images in sample.items()]), basis)
    columns = np.ones((len(corners), len(mixing) + 1, side * side), np.float32)
    for cell in range(len(corners)):
        columns[cell, :-1] = mixing @ (sample.pop(cell) if cell in sample else through_basis(cell))
    functions = np.tensordot(mixing, basis.functions, 1).astype(np.float32)
    orders = np.array([i + j for _, i, j in basis.members])
    return Design(reference.shape, x, y, centres, usable[cells], columns, functions, orders)


def _choose_cells(reference: Array, usable: Array, side: int, noise: float) -> Array:
    """The corners of every usable cell or, in a large frame, of the best-lit few in each part of it."""
    rows, columns = (length // side for length in reference.shape)
    x0, y0 = (reference.shape[1] - columns * side) // 2, (reference.shape[0] - rows * side) // 2
    inner = np.s_[y0 : y0 + rows * side, x0 : x0 + columns * side]
    light = np.clip(reference[inner], 0, 300 * noise) * usable[inner]
    evidence = light.reshape(rows, side, -1).sum(1).reshape(rows, columns, side).sum(2)
    filled = usable[inner].reshape(rows, side, -1).sum(1).reshape(rows, columns, side).sum(2) > side * side / 4
    row, column = np.nonzero(filled)
    if len(row) < 4:
        raise FrameError("too few unmasked pixels remain to fit a kernel")
    part = row * 6 // rows * 6 + column * 6 // columns
    order = np.lexsort((-evidence[row, column], part))
    rank = np.arange(len(order)) - np.searchsorted(part[order], part[order])
    chosen = np.sort(order[np.argsort(rank, kind="stable")[:MAX_CELLS]])
    return np.c_[x0 + column[chosen] * side, y0 + row[chosen] * side]


def _orthonormal_mixing(images: Array, basis: Basis) -> Array:
    """The matrix that turns the basis into one function of unit sum, and orthonormal ones of zero sum."""
    sums = basis.functions.sum((1, 2))
    mixing = np.eye(len(sums))
    mixing[1:, 0] = -sums[1:] / sums[0]
    mixing[0, 0] = 1 / sums[0]
    zero_sum = mixing[1:] @ images
    gram = zero_sum @ zero_sum.T
    # The ridge lets through functions that a few pixels cannot tell apart.
    triangle = linalg.cholesky(gram + 1e-10 * np.diag(np.diag(gram)) + 1e-30 * np.eye(len(gram)), lower=True)
    mixing[1:] = linalg.solve_triangular(triangle, mixing[1:], lower=True) * np.linalg.norm(mixing[0] @ images)
    return mixing
