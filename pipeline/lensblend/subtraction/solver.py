"""The normal equations of a kernel fit, solved with each term kept only as far as the data ask for it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import linalg

from lensblend.data.arrays import Array, Position
from lensblend.subtraction.cells import weighted_products
from lensblend.subtraction.design import Design
from lensblend.subtraction.kernel import POWERS, Kernel, polynomial, spatial_terms, term_count

_BACKGROUND_DEGREE = 2
_HIGHEST_ORDER = (99, 4, 2, 2)  # of the basis functions that get spatial terms of each degree

# The χ² that a term must gain to be kept at all. Above it, the term is shrunk by threshold / gain.
_KEEP_SHAPE, _KEEP_VARIATION, _KEEP_SCALE_VARIATION = 1.0, 4.0, 25.0


@dataclass(frozen=True)
class KernelSolution:
    coefficients: Array
    triangle: Array  # the Cholesky factor of the normal matrix
    kept: Array  # the share of each orthogonalised term that was kept


@lru_cache(maxsize=8)
def _unknowns(orders: tuple[int, ...], kernel_terms: int) -> tuple[Array, Array, Array]:
    """Each unknown's basis function, its spatial term, and the χ² that it must gain: the same for every frame.

    Args:
        orders: each basis function's polynomial degree. The index after the last stands for the background.
        kernel_terms: the number of spatial terms in the kernel.
    """
    sky, shapes, varying = len(orders), range(1, len(orders)), range(1, kernel_terms)
    listed = [
        (sky, 0, 0.0),
        *((sky, t, 0.0) for t in (1, 2)),
        (0, 0, 0.0),
        # The plain Gaussians hold the wings. To shrink them would bias the flux scale.
        *((f, 0, _KEEP_SHAPE * bool(orders[f])) for f in shapes),
        *((sky, t, _KEEP_SHAPE) for t in range(3, term_count(_BACKGROUND_DEGREE))),
        *(
            (f, t, _KEEP_VARIATION)
            for degree in (1, 2, 3)
            for f in shapes
            for t in varying
            if sum(POWERS[t]) == degree and orders[f] <= _HIGHEST_ORDER[degree]
        ),
        *((0, t, _KEEP_SCALE_VARIATION) for t in varying),
    ]
    function, term, threshold = map(np.array, zip(*listed, strict=True))
    return function, term, threshold


@lru_cache(maxsize=8)
def _places(orders: tuple[int, ...], kernel_terms: int) -> tuple[Array, Array]:
    """How the normal matrix is put together from the cells' matrices, each summed with a weight that is a monomial.

    Returns:
        The powers of x and y in each product of two spatial terms, (monomial, 2), the constant first. And for each
        pair of unknowns, its flat index in the (monomial, function, function) sums, whose lower triangles are filled.
    """
    function, term, _ = _unknowns(orders, kernel_terms)
    powers, size = np.array(POWERS)[: term.max() + 1], len(orders) + 1
    products, which = np.unique((powers[:, None] + powers).reshape(-1, 2), axis=0, return_inverse=True)
    monomial = which.reshape(len(powers), -1)[term[:, None], term]
    row, column = np.maximum.outer(function, function), np.minimum.outer(function, function)
    return products, (monomial * size + row) * size + column


class Solver:
    """The unknowns are pairs of a basis function and a spatial term, listed from the most to the least needed.

    The Cholesky factor in that order gives each one's gain in χ² over all before it. Shrinking by that gain lets a
    rich, varying kernel fall back to a plain one where stars are few.
    """

    def __init__(self, design: Design, degree: int) -> None:
        self._design = design
        self._sky = len(design.functions)
        self._kernel_terms = term_count(degree)
        count = max(self._kernel_terms, term_count(_BACKGROUND_DEGREE))
        orders = tuple(design.orders.tolist())
        self._function, self._term, self._threshold = _unknowns(orders, self._kernel_terms)
        products, self._places = _places(orders, self._kernel_terms)
        self._spatial = spatial_terms(design.centres[:, 0], design.centres[:, 1], design.shape, count)
        u, v = (np.vander(self._spatial[:, axis], products.max() + 1, increasing=True).T for axis in (1, 2))
        self._monomials = (u[products[:, 0]] * v[products[:, 1]]).astype(np.float32)
        self._grams = np.zeros((len(design.columns), self._sky + 1, self._sky + 1), np.float32)
        self._sums = np.zeros(0)  # of the cells' matrices, with each monomial as their weight
        self._gram_weights = np.zeros(design.usable.shape, np.float32)

    def step(
        self, residual: Array, weights: Array, previous: KernelSolution | None, *, chi2: float = 1.0
    ) -> KernelSolution:
        """The solution for these weights, given the residual of the previous one and its χ² for each pixel."""
        columns = self._design.columns
        # Steps act on the residual, so a cell's matrix need only be near: most are computed once for each frame.
        stale = (np.abs(weights - self._gram_weights) > 0.5 * self._gram_weights).sum((1, 2)) > 3
        if previous is None or stale.any():
            triangle = linalg.cholesky(self._normal_matrix(weights, stale), lower=True, check_finite=False)
        else:
            triangle = previous.triangle
        weighted = (weights * residual).reshape(len(columns), -1, 1).astype(np.float32, copy=False)
        target = ((columns @ weighted)[..., 0].T @ self._spatial)[self._function, self._term]
        evidence = linalg.solve_triangular(triangle, target, lower=True, check_finite=False)
        if previous is not None:
            evidence += previous.coefficients @ triangle
        kept = np.maximum(0, 1 - self._threshold * max(chi2, 1) / (evidence**2 + 1e-30))
        coefficients = linalg.solve_triangular(triangle.T, kept * evidence, check_finite=False)
        return KernelSolution(coefficients, triangle, kept)

    def _normal_matrix(self, weights: Array, stale: Array) -> Array:
        """With these weights in the cells that are `stale`, and the earlier ones in the rest."""
        self._gram_weights[stale] = weights[stale]
        for cell in np.flatnonzero(stale):
            weighted_products(self._design.columns[cell], self._gram_weights[cell].ravel(), self._grams[cell])
        self._sums = self._monomials @ self._grams.reshape(len(self._grams), -1)
        normal = self._sums.take(self._places).astype(float)
        # The ridge covers float32 rounding, and terms that the cells leave undetermined.
        normal[np.diag_indices_from(normal)] *= 1 + 3e-5
        normal[np.diag_indices_from(normal)] += 1e-20
        return normal

    def _table(self, solution: KernelSolution) -> Array:
        table = np.zeros((self._spatial.shape[1], self._sky + 1))
        table[self._term, self._function] = solution.coefficients
        return table

    def predict(self, solution: KernelSolution) -> tuple[Array, Array]:
        """The convolved reference and the background in each cell."""
        design, table = self._design, self._table(solution)
        local = (self._spatial @ table[:, :-1]).astype(np.float32)
        stars = (local[:, None, :] @ design.columns[:, :-1]).reshape(design.usable.shape)
        return stars, polynomial(table[:, -1], design.x, design.y, design.shape)

    def kernel(self, solution: KernelSolution) -> Kernel:
        table = self._table(solution)
        terms = np.tensordot(table[: self._kernel_terms, :-1].astype(np.float32), self._design.functions, 1)
        return Kernel(terms, table[:, -1], self._design.shape)

    def flux_error(self, solution: KernelSolution, position: Position) -> float:
        """The fractional error that the kernel's own noise gives to the flux of a typical star at that position."""
        terms = spatial_terms(*position, self._design.shape, self._spatial.shape[1])
        local = terms @ self._table(solution)
        gram = np.tril(self._sums[0].reshape(self._grams.shape[1:])).astype(float)
        gram += np.tril(gram, -1).T
        gram -= np.outer(gram[-1], gram[-1]) / gram[-1, -1]  # about the local sky
        response = gram @ local / (local @ gram @ local)
        gradient = response[self._function] * terms[self._term]
        whitened = linalg.solve_triangular(solution.triangle, gradient, lower=True, check_finite=False)
        return float(np.linalg.norm(whitened * np.sqrt(solution.kept)))
