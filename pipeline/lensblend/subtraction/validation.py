"""Cross-validation of a kernel fit: how well it predicts stars that it was not fitted to.

A few bright stars can earn a kernel its spatial terms, which then fail at a source that lies elsewhere. So the stars
are dealt into folds, each fold is left out in turn, and the kernel of the others predicts it. That chooses the spatial
terms, checks the flux scale, and gives the error at the source.

A "star" here is a group of neighbouring cells (`Design.star_of_cell`); in a crowded field it holds many real ones.
A "level" is a place to cut the list of unknowns (`Unknowns.ends`): level 0 is the constant kernel. "Local factors"
are those of the basis functions and the background in one cell, (functions + 1,). No pixel is read again: a change d
of a cell's local factors changes its χ² by d·M·d − 2 d·p, where M is its matrix and p its projections.
"""

from __future__ import annotations

import math

import numpy as np

from lensblend.data.accuracy import ACCURACY
from lensblend.data.arrays import Array, Position
from lensblend.subtraction.kernel import LeftOutShifts
from lensblend.subtraction.solver import KernelSolution, NormalEquations, Solver


class CrossValidation:
    """The fits of one set of normal equations without each fold of stars, at every level.

    Args:
        solver: whose cells' matrices are still those of the equations.
        equations: of all the stars.
    """

    def __init__(self, solver: Solver, equations: NormalEquations) -> None:
        self._solver = solver
        self._equations = equations
        self._star = solver.design.star_of_cell
        self._matrices = solver.cell_matrices
        self._left_out = self._fit_without_each_fold()

    def best_level(self) -> int:
        """The lowest level, unless a higher one predicts the left-out stars better, and does so for several of them."""
        change = self._left_out - self._solver.local_factors(self._equations.start)[:, None]
        pulled = change.astype(np.float32) @ self._matrices
        chi2_change = (change * (pulled - 2 * self._equations.projections[:, None])).sum(axis=-1)
        chi2 = np.array([self._by_star(column) for column in chi2_change.T])  # (levels, stars)
        # Empty sky has no say. It favours any kernel that smooths the reference's noise away where no star holds it.
        chi2 = chi2[:, self._solver.design.is_lit]

        best = 0
        for level in range(1, len(chi2)):
            chi2_gains = chi2[best] - chi2[level]
            gains = np.sign(chi2_gains) * np.sqrt(np.abs(chi2_gains))  # in sigmas, so that no one star outweighs all
            # If the gains were as likely to be losses, their sum would scatter by this much. n stars give √n σ at most.
            scatter = math.sqrt((gains**2).sum())
            if gains.sum() > ACCURACY.spatial_term_sigmas * scatter:
                best = level
        return best

    def flux_error(self, solution: KernelSolution, position: Position) -> float:
        """The fractional error that the kernel gives to the flux of a typical star at that position.

        It is the larger of two: what the pixels' noise implies, and what the stars' actual misses do. The second is a
        sandwich estimate, Σ (a star's pull on the flux)², in which each square is the product of the pull that the star
        has in the fit, which is too small, and of the one that it has when left out, which is too large.
        """
        response = self._flux_response(self._solver.local_factors_at(solution.coefficients, position))
        noise_error, influence = self._solver.propagate(solution, response, position)

        start = self._solver.local_factors(self._equations.start)
        pull_at_start = (influence * self._equations.projections).sum(axis=1)
        pull_per_change = _times(self._matrices, influence)

        def pulls(fitted: Array) -> Array:
            return self._by_star(pull_at_start - (pull_per_change * (fitted - start)).sum(axis=1))

        in_fit = pulls(self._solver.local_factors(solution.coefficients))
        left_out = pulls(self._left_out[:, solution.level])
        return math.sqrt(max(noise_error**2 * max(self._equations.chi2, 1), float(in_fit @ left_out)))

    def shifts(self, solution: KernelSolution) -> LeftOutShifts:
        """By what share of its light each star's residual would rise, had it been left out of the fit."""
        design = self._solver.design
        local = self._solver.local_factors(solution.coefficients)
        shifts = (local - self._left_out[:, solution.level]) @ self._flux_response(local.mean(axis=0))
        return LeftOutShifts(design.boxes, shifts * design.is_lit[self._star])

    def _flux_response(self, local: Array) -> Array:
        """(functions + 1,): the share by which a typical star's flux changes with each of these local factors."""
        products = self._solver.summed_matrix()
        with_sky = products[-1]
        products = products - np.outer(with_sky, with_sky) / with_sky[-1]  # each image about its own weighted mean
        return products @ local / (local @ products @ local)

    def _fit_without_each_fold(self) -> Array:
        """(cells, levels, functions + 1): each cell's local factors, from the fit that left its fold out."""
        solver = self._solver
        levels = range(len(solver.unknowns.ends))
        left_out = np.empty((len(self._star), len(levels), self._matrices.shape[-1]))
        for fold, cells in enumerate(solver.design.folds):
            for solution in solver.solve_each(solver.without(self._equations, fold), levels):
                left_out[cells, solution.level] = solver.local_factors(solution.coefficients, cells)
        return left_out

    def _by_star(self, values: Array) -> Array:
        """(stars,): the sum of the (cells,) values over each star's cells."""
        return np.bincount(self._star, values)


def _times(matrices: Array, vectors: Array) -> Array:
    """Each cell's matrix times its vector."""
    return (matrices @ vectors.astype(np.float32)[..., None])[..., 0]
