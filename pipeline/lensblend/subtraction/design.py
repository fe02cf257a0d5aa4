"""The reference convolved with every basis function, on the cells where kernels are fitted.

This is the costly part of an Alard–Lupton fit, and it is the same for every frame of a dataset.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import linalg

from lensblend.data.arrays import Array
from lensblend.data.box import Box
from lensblend.errors import FrameError
from lensblend.subtraction.basis import Basis
from lensblend.subtraction.cells import aligned_ones, box_mean
from lensblend.subtraction.kernel import POWERS, line_powers, spatial_terms

MAX_CELLS = 320

_FOLDS = 4  # into which the stars are dealt for cross-validation
_FEWEST_CELLS = 4
_REGIONS = 6  # along each axis of a large frame. Each region gives as many cells as any other
_LEAST_PER_REGION = 3  # cells
_LEAST_PEAK = 5.0  # of a star over 3 × 3 pixels, in the noise of one
_SAMPLE_CELLS = 48  # on which the functions are made orthonormal


@dataclass(frozen=True)
class Design:
    """The design matrix of a kernel fit, in square cells. The kernel is taken as constant within a cell.

    The first function has unit sum, so it alone carries the flux scale. The others sum to zero, and their images
    are orthonormal, which keeps the normal equations accurate in float32. The cells are listed fold by fold.
    """

    shape: tuple[int, int]  # of the reference
    x: Array  # (cell, column): the reference's columns that each cell covers
    y: Array  # (cell, row): and its rows
    centres: Array  # (cell, 2): the x and y of each cell's centre of light
    usable: Array  # (cell, row, column): true at the pixels that may be fitted
    columns: Array  # (cell, function + 1, pixel): function ⊗ reference. The last is the constant of the background
    functions: Array  # (function, row, column)
    orders: Array  # (function,): each one's polynomial degree
    star_of_cell: Array  # (cell,): cells that share one bright star's light share a number. The brightest is 0
    is_lit: Array  # for each of those numbers, whether its cells hold a star at all

    @cached_property
    def folds(self) -> list[slice]:
        """The cells of each fold that has any. The stars are dealt out by brightness, so the folds are alike."""
        edges = np.searchsorted(self.star_of_cell % _FOLDS, range(_FOLDS + 1)).tolist()
        return [slice(start, stop) for start, stop in pairwise(edges) if stop > start]

    @cached_property
    def cell_terms(self) -> Array:
        """(cell, term): every monomial of `POWERS`, at each cell's centre of light."""
        return spatial_terms(self.centres[:, 0], self.centres[:, 1], self.shape, len(POWERS))

    @cached_property
    def pixel_powers(self) -> tuple[Array, Array]:
        """The `line_powers` of each cell's columns, and those of its rows."""
        return line_powers(self.x, self.shape[1]), line_powers(self.y, self.shape[0])

    @cached_property
    def boxes(self) -> Array:
        """(cell, 4): x0, y0, x1 and y1 of each, as in a `Box`."""
        return np.c_[self.x[:, 0], self.y[:, 0], self.x[:, -1] + 1, self.y[:, -1] + 1]

    @cached_property
    def reference(self) -> Array:
        """(cell, row, column): the reference itself, since the first function is a single pixel."""
        return np.ascontiguousarray(self.columns[:, 0]).reshape(self.usable.shape)

    def gather(self, image: Array) -> Array:
        """An image's pixels in each cell: (cell, row, column)."""
        return image.take(self._pixels)

    @cached_property
    def _pixels(self) -> Array:
        """(cell, row, column): each pixel's index in a flattened image."""
        return self.y[:, :, None] * self.shape[1] + self.x[:, None, :]


def build_design(reference: Array, usable: Array, basis: Basis, *, noise: float) -> Design:
    """Choose the cells of the kernel fit, and convolve the reference with every basis function on them.

    Args:
        reference: (rows, columns) counts, with its sky near zero.
        usable: (rows, columns), true at the pixels that may be fitted.
        basis: the functions that make up a kernel.
        noise: the rms of one pixel of the reference's sky, in counts.

    Raises:
        FrameError: If too few pixels are usable.
    """
    side = 16 if reference.size <= 300**2 else 24
    corners = _choose_cells(reference, usable, side, noise)
    x, y = (corners[:, axis, None] + np.arange(side) for axis in (0, 1))
    pixels = y[:, :, None], x[:, None, :]

    light = np.maximum(reference[pixels], 0) * usable[pixels] + 1e-3 * noise
    centres = np.c_[(light.sum(1) * x).sum(1), (light.sum(2) * y).sum(1)] / light.sum((1, 2))[:, None]
    inverse_errors = (usable[pixels] / (noise + 0.01 * light)).reshape(len(corners), 1, -1)

    def convolved(cell: int) -> Array:
        x0, y0 = corners[cell]
        box = Box(x0, y0, x0 + side, y0 + side).grown(basis.radius)
        return basis.convolve(box.cut(reference, 0, float))

    sample = {cell: convolved(cell) for cell in range(0, len(corners), max(1, len(corners) // _SAMPLE_CELLS))}
    mixing = _orthonormal_mixing(np.hstack([images * inverse_errors[cell] for cell, images in sample.items()]), basis)

    star_of_cell = _group_by_star(light, x, y, reach=basis.radius / 2)
    holds_star = box_mean(light.astype(np.float32), 3).max(axis=(1, 2)) > _LEAST_PEAK * noise
    by_fold = np.argsort(star_of_cell % _FOLDS, kind="stable")
    columns = aligned_ones((len(corners), len(mixing) + 1, side * side))
    for place, cell in enumerate(by_fold.tolist()):
        images = sample.pop(cell) if cell in sample else convolved(cell)
        columns[place, :-1] = mixing @ images
    return Design(
        shape=reference.shape,
        x=x[by_fold],
        y=y[by_fold],
        centres=centres[by_fold],
        usable=usable[pixels][by_fold],
        columns=columns,
        functions=np.tensordot(mixing, basis.functions, 1).astype(np.float32),
        orders=np.array([member.x_order + member.y_order for member in basis.members]),
        star_of_cell=star_of_cell[by_fold],
        is_lit=np.bincount(star_of_cell, holds_star) > 0,
    )


def _group_by_star(light: Array, x: Array, y: Array, *, reach: float) -> Array:
    """(cell,): a number for each cell, shared by those around one bright star, so that it can be left out whole.

    The cell with the brightest pixel takes all that lie within reach of that pixel, then the brightest that is left.

    Args:
        light: (cell, row, column), the reference.
        x, y: (cell, column) and (cell, row), each cell's pixels.
        reach: how far a star's light counts, in pixels.
    """
    star_of_cell = np.full(len(light), -1)
    for cell in np.argsort(-light.max(axis=(1, 2)), kind="stable"):
        if star_of_cell[cell] < 0:
            row, column = np.unravel_index(light[cell].argmax(), light[cell].shape)
            gap_x = np.abs(x - x[cell, column]).min(axis=1)
            gap_y = np.abs(y - y[cell, row]).min(axis=1)
            star_of_cell[(star_of_cell < 0) & (np.hypot(gap_x, gap_y) <= reach)] = star_of_cell.max() + 1
    return star_of_cell


def _choose_cells(reference: Array, usable: Array, side: int, noise: float) -> Array:
    """(cells, 2): the first x and y of every usable cell or, in a large frame, of the best lit in each region of it.

    `side` is a cell's, in pixels. The other arguments are those of `build_design`.
    """
    rows, columns = (length // side for length in reference.shape)
    x0 = (reference.shape[1] - columns * side) // 2
    y0 = (reference.shape[0] - rows * side) // 2
    tiled = np.s_[y0 : y0 + rows * side, x0 : x0 + columns * side]

    def cell_sums(image: Array) -> Array:
        return image.reshape(rows, side, columns * side).sum(1).reshape(rows, columns, side).sum(2)

    row, column = np.nonzero(cell_sums(usable[tiled]) > side * side / 4)
    if len(row) < _FEWEST_CELLS:
        raise FrameError("too few unmasked pixels remain to fit a kernel")
    light = cell_sums(np.clip(reference[tiled], 0, 300 * noise) * usable[tiled])[row, column]

    region = (row * _REGIONS // rows) * _REGIONS + column * _REGIONS // columns
    order = np.lexsort((-light, region))  # by region, and the brightest first within each
    rank_in_region = np.arange(len(order)) - np.searchsorted(region[order], region[order])
    if len(order) > MAX_CELLS:
        # Empty sky fixes only the background, for which a few cells do. Noise alone gives each pixel a light of 0.4σ.
        wanted = (light[order] > 0.5 * noise * side**2) | (rank_in_region < _LEAST_PER_REGION)
        order, rank_in_region = order[wanted], rank_in_region[wanted]
    chosen = np.sort(order[np.argsort(rank_in_region, kind="stable")[:MAX_CELLS]])
    return np.c_[x0 + column[chosen] * side, y0 + row[chosen] * side]


def _orthonormal_mixing(images: Array, basis: Basis) -> Array:
    """The matrix that turns the basis into one function of unit sum, and orthonormal ones of zero sum.

    Args:
        images: (functions, pixels): the reference convolved with each function, over each pixel's error.
        basis: those functions.

    Returns:
        (functions, functions), lower triangular: each new function is a sum of the old ones up to its own.
    """
    sums = basis.functions.sum((1, 2))
    mixing = np.eye(len(sums))
    mixing[0, 0] = 1 / sums[0]
    mixing[1:, 0] = -sums[1:] / sums[0]

    zero_sum_images = mixing[1:] @ images
    products = zero_sum_images @ zero_sum_images.T
    # The ridge lets through functions that a few pixels cannot tell apart.
    ridge = np.diag(1e-10 * np.diag(products) + 1e-30)
    cholesky = linalg.cholesky(products + ridge, lower=True)
    first_norm = np.linalg.norm(mixing[0] @ images)
    mixing[1:] = first_norm * linalg.solve_triangular(cholesky, mixing[1:], lower=True)
    return mixing
