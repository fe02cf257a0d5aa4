"""The normal equations of a kernel fit, solved with each term kept only as far as the data ask for it.

With N the normal matrix and L its Cholesky factor, z = Lᵀ × coefficients are independent and have unit variance. The
unknowns are listed from the most needed to the least, so z² is the χ² that each gains over all before it. Each z is
multiplied by max(0, 1 − threshold / z²), which is Breiman's (1995) non-negative garrote.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import LinAlgError, blas, lapack

from lensblend.data.arrays import Array, Position
from lensblend.data.transform import term_count
from lensblend.subtraction.cells import weighted_products
from lensblend.subtraction.design import Design
from lensblend.subtraction.kernel import Kernel, LeftOutShifts, polynomial, terms_at
from lensblend.subtraction.unknowns import list_unknowns

_RIDGE = 3e-5  # of the diagonal: it covers float32 rounding, and terms that the cells leave undetermined


@dataclass(frozen=True)
class NormalEquations:
    """One step of the fit, with its weights applied and its matrix factorised."""

    start: Array  # (unknowns,): the coefficients whose residual was projected
    projections: Array  # (cells, functions + 1): Σ weight × residual × each function's image, over each cell
    cholesky: Array  # (unknowns, unknowns): Lᵀ, as `_factorise` gives it
    z: Array  # (unknowns,): of the least-squares solution, before any is shrunk
    chi2: float  # for each pixel, at the start. The thresholds rise with it


@dataclass(frozen=True)
class KernelSolution:
    coefficients: Array  # (unknowns,)
    cholesky: Array  # (unknowns, unknowns): Lᵀ
    kept: Array  # (unknowns,): the share of each z that was kept
    level: int  # where the list of unknowns was cut: an index into `Unknowns.ends`


class Solver:
    """Solves for one frame's kernel, any number of times as its weights change.

    The kernel is taken as constant within a cell. So each cell gives one small matrix of the products of the basis
    functions' images, and the normal matrix is a sum of those times monomials of the cells' positions (Alard 2000).

    Args:
        design: the reference convolved with each basis function.
        degree: of the kernel's variation across the frame.
    """

    def __init__(self, design: Design, degree: int) -> None:
        """List the unknowns, and work out the monomials at each cell."""
        self.design = design
        self.unknowns = list_unknowns(tuple(design.orders.tolist()), degree)
        self._kernel_terms = term_count(degree)

        self._cell_terms = np.ascontiguousarray(design.cell_terms[:, : self.unknowns.term_count])  # (cells, terms)
        first, second = self.unknowns.products.T
        self._cell_products = (self._cell_terms.T[first] * self._cell_terms.T[second]).astype(np.float32)

        cells, size, _ = design.columns.shape
        # For each cell, Σ weight × the product of two functions' images. The background is the last function.
        self.cell_matrices = np.empty((cells, size, size), np.float32)
        self._matrix_weights = np.full(design.usable.shape, np.nan, np.float32)  # those with which each was computed
        self._fold_matrices = np.empty((len(design.folds), size, size))  # their sum over each fold
        count = len(self.unknowns.term)
        self._fold_normals = np.empty((len(design.folds), count, count), np.float32)

    def equations(
        self, residual: Array, weights: Array, previous: KernelSolution | None, *, chi2: float = 1.0
    ) -> NormalEquations:
        """The normal equations for these weights, set up as a correction to the previous solution.

        Args:
            residual: (cell, row, column) counts: the frame less the previous solution's model.
            weights: the same shape, in counts⁻².
            previous: None at first, when the residual is the frame itself.
            chi2: the previous solution's, for each pixel.
        """
        weighted = (weights * residual).reshape(len(residual), -1, 1).astype(np.float32, copy=False)
        projections = (self.design.columns @ weighted)[..., 0]
        changed = self._update_matrices(weights)
        cholesky = self._factorise() if previous is None or changed else previous.cholesky
        start = np.zeros(len(cholesky)) if previous is None else previous.coefficients
        return NormalEquations(start, projections, cholesky, self._z(start, projections, cholesky), chi2)

    def without(self, equations: NormalEquations, fold: int) -> NormalEquations:
        """The same equations without the cells of the fold with that index."""
        cholesky = self._factorise(without=fold)
        projections = equations.projections.copy()
        projections[self.design.folds[fold]] = 0
        z = self._z(equations.start, projections, cholesky)
        return NormalEquations(equations.start, projections, cholesky, z, equations.chi2)

    def solve(self, equations: NormalEquations, level: int) -> KernelSolution:
        """The solution with the unknowns up to `Unknowns.ends[level]`, each shrunk by how little χ² it gains."""
        (solution,) = self.solve_each(equations, [level])
        return solution

    def solve_each(self, equations: NormalEquations, levels: Sequence[int]) -> list[KernelSolution]:
        """`solve` at each of these levels."""
        shares = np.maximum(0, 1 - self.unknowns.threshold * max(equations.chi2, 1) / (equations.z**2 + 1e-30))
        solutions = []
        for level in levels:
            kept = shares.copy()
            kept[self.unknowns.ends[level] :] = 0
            coefficients = blas.dtrsv(equations.cholesky, kept * equations.z)
            solutions.append(KernelSolution(coefficients, equations.cholesky, kept, level))
        return solutions

    def summed_matrix(self) -> Array:
        """(functions + 1, functions + 1): the sum of all the `cell_matrices`."""
        return self._fold_matrices.sum(axis=0)

    def local_factors(self, coefficients: Array, cells: slice = slice(None)) -> Array:
        """(cells, functions + 1): the factor of each function, and the background, at each cell's centre of light."""
        return self._cell_terms[cells] @ self._table(coefficients)

    def local_factors_at(self, coefficients: Array, position: Position) -> Array:
        """(functions + 1,): the same at any position."""
        return self._terms_at(position) @ self._table(coefficients)

    def predict(self, solution: KernelSolution) -> tuple[Array, Array]:
        """kernel ⊗ reference and the background, each (cell, row, column) in counts."""
        design = self.design
        table = self._table(solution.coefficients)
        local = (self._cell_terms @ table[:, :-1]).astype(np.float32)
        stars = (local[:, None, :] @ design.columns[:, :-1]).reshape(design.usable.shape)
        background = polynomial(table[:, -1], *design.pixel_powers)
        return stars, background

    def kernel(self, solution: KernelSolution, left_out: LeftOutShifts) -> Kernel:
        """The kernel and the background that a solution stands for."""
        table = self._table(solution.coefficients)
        terms = np.tensordot(table[: self._kernel_terms, :-1].astype(np.float32), self.design.functions, 1)
        return Kernel(terms, table[:, -1], self.design.shape, left_out)

    def propagate(self, solution: KernelSolution, response: Array, position: Position) -> tuple[float, Array]:
        """How the quantity response · (the local factors at a position) depends on the data.

        Returns:
            Its error, if the weights are the pixels' inverse variances. And its change for each unit of each
            projection, of shape (cells, functions + 1).
        """
        gradient = response[self.unknowns.function] * self._terms_at(position)[self.unknowns.term]
        per_z = blas.dtrsv(solution.cholesky, gradient, trans=True)
        error = float(np.linalg.norm(per_z * np.sqrt(solution.kept)))
        per_unknown = blas.dtrsv(solution.cholesky, per_z * solution.kept)
        return error, self.local_factors(per_unknown)

    def _terms_at(self, position: Position) -> Array:
        return terms_at((position[0], position[1]), self.design.shape, self.unknowns.term_count)

    def _factorise(self, *, without: int | None = None) -> Array:
        """Lᵀ for the cells of all the folds, or of all but one. Only its upper triangle has a meaning.

        The sums are float32, so a factor in float32 is as good, unless rounding stops it. BLAS and LAPACK are called
        directly, since on matrices this small the checks and copies of `scipy.linalg` cost more than the work.
        """
        for precision, factorise in ((np.float32, lapack.spotrf), (np.float64, lapack.dpotrf)):
            normal: Array = np.zeros(self._fold_normals.shape[1:], precision)
            for fold, part in enumerate(self._fold_normals):
                if fold != without:
                    normal += part
            diagonal = np.einsum("ii->i", normal)
            diagonal[:] = diagonal * (1 + _RIDGE) + 1e-20
            cholesky, failed_at = factorise(normal.T, clean=False, overwrite_a=True)
            if not failed_at:
                return cholesky.astype(float, copy=False)
        raise LinAlgError("the normal matrix of the kernel's fit is not positive definite")

    def _z(self, start: Array, projections: Array, cholesky: Array) -> Array:
        """Lᵀ × the least-squares coefficients, from those at the start and the projections of their residual."""
        right_side = (projections.T @ self._cell_terms)[self.unknowns.function, self.unknowns.term]
        return blas.dtrmv(cholesky, start) + blas.dtrsv(cholesky, right_side, trans=True)

    def _update_matrices(self, weights: Array) -> bool:
        """Compute again the matrices of the cells whose weights have changed much, and say whether there were any.

        Steps act on the residual, so a cell's matrix need only be near. Most are computed once for each frame.
        """
        alike = np.abs(weights - self._matrix_weights) <= 0.5 * self._matrix_weights
        stale = np.count_nonzero(~alike, axis=(1, 2)) > 3
        if not stale.any():
            return False
        self._matrix_weights[stale] = weights[stale]
        for fold, cells in enumerate(self.design.folds):
            if stale[cells].any():
                self._sum_fold(fold, cells.start + np.flatnonzero(stale[cells]))
        return True

    def _sum_fold(self, fold: int, stale: Array) -> None:
        """Compute the matrices of the `stale` cells, and then the part that their fold has in the normal matrix."""
        for cell in stale.tolist():
            weighted_products(self.design.columns[cell], self._matrix_weights[cell].ravel(), self.cell_matrices[cell])
        cells = self.design.folds[fold]
        sums = self._cell_products[:, cells] @ self.cell_matrices.reshape(len(self.cell_matrices), -1)[cells]
        self._fold_matrices[fold] = sums[0].reshape(self.cell_matrices.shape[1:])
        sums.take(self.unknowns.matrix_index, out=self._fold_normals[fold], mode="clip")

    def _table(self, coefficients: Array) -> Array:
        """The (unknowns,) coefficients as a table of shape (terms, functions + 1), with the background last."""
        table = np.zeros((self.unknowns.term_count, len(self.design.functions) + 1))
        table[self.unknowns.term, self.unknowns.function] = coefficients
        return table
