"""The Alard–Lupton fit of one frame (Alard & Lupton 1998; Alard 2000), with outliers and variable stars rejected.

The fit is a weighted least squares that is repeated, because the weights and the outliers both depend on the model.
Images here have the shape (cell, row, column): they hold the frame's counts in the cells of the `Design`.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from lensblend.data.accuracy import ACCURACY
from lensblend.data.arrays import Array, Position, median, robust_sigma
from lensblend.data.frame import Frame
from lensblend.data.noise import pixel_variance, with_light_error
from lensblend.errors import FrameError
from lensblend.subtraction.cells import box_mean
from lensblend.subtraction.design import Design
from lensblend.subtraction.kernel import Kernel
from lensblend.subtraction.outliers import find_outliers, usual_misfit
from lensblend.subtraction.solver import KernelSolution, Solver
from lensblend.subtraction.validation import CrossValidation

_MOST_STEPS = 8
_PIXELS_PER_FUNCTION = 4  # the fewest with which a fit is tried
_SETTLED = 0.003  # the share of the stars' weight that may be rejected or restored in a fit's last step
_CAPTURED = 0.15  # if the usual star misses by this share of its light, one bright variable has captured the fit

_LIT_SNR = 30.0  # of a pixel
_DARK_WEIGHT = 0.03  # the share of its weight that a pixel well below that S/N keeps
_RICH_FIELD = 3.0  # a field's mean (S/N)² in a pixel, under which both of those fall in proportion


@dataclass(frozen=True)
class KernelFit:
    kernel: Kernel
    chi2: float  # for each pixel used
    rejected: float  # the share of pixels rejected as outliers or variables
    flux_error: float  # fractional, for a star at the position asked for
    degree: int  # of the variation across the frame that the left-out stars bore out


@dataclass(frozen=True)
class _FrameCells:
    """A frame's pixels in the cells of the design."""

    image: Array
    good: Array  # true where neither the frame nor the reference is masked
    noise_floor: Array
    noise_slope: Array

    @classmethod
    def of(cls, frame: Frame, design: Design) -> _FrameCells:
        good = design.usable & (design.gather(frame.mask) == 0)
        floor, slope = frame.noise.terms_at(design.x[:, None, :], design.y[:, :, None])
        return cls(design.gather(frame.image), good, floor, slope)

    def variance(self, expected: Array) -> Array:
        """Of pixels that are expected to hold these counts. It is never zero."""
        return pixel_variance(self.noise_floor, self.noise_slope, expected) + np.float32(1e-20)


@dataclass(frozen=True)
class _Model:
    """The fit as it stands after some step."""

    solution: KernelSolution | None  # None before the first step
    stars: Array  # kernel ⊗ reference
    residual: Array  # the frame, less those stars and the background
    variance: Array
    used: Array  # true at the good pixels that are no outliers
    chi2: float = 1.0  # for each pixel used
    misfit: float = 0.0  # the share of its light by which the usual bright star is missed


def fit_kernel(design: Design, frame: Frame, *, fwhm: float, position: Position, degree: int = 2) -> KernelFit:
    """Fit frame = kernel ⊗ reference + background.

    Args:
        design: the reference convolved with each basis function, on the cells that are fitted.
        frame: on the reference's grid.
        fwhm: the frame's, in pixels. It sizes the masks over variables.
        position: the x and y at which the error of the flux scale is wanted.
        degree: of the kernel's variation across the frame, at most.

    Raises:
        FrameError: If too few pixels are left to fit.
    """
    cells = _FrameCells.of(frame, design)
    if cells.good.sum() < _PIXELS_PER_FUNCTION * len(design.functions):
        raise FrameError("too few of its unmasked pixels overlap the reference to fit a kernel")
    solver = Solver(design, degree)
    model, validation = _iterate(solver, cells, _first_guess(design, cells), fwhm=fwhm)
    assert model.solution is not None
    return KernelFit(
        kernel=solver.kernel(model.solution, validation.shifts(model.solution)),
        chi2=model.chi2,
        rejected=float(1 - model.used.sum() / cells.good.sum()),
        flux_error=validation.flux_error(model.solution, position),
        degree=min(model.solution.level, degree),
    )


def _first_guess(design: Design, cells: _FrameCells) -> _Model:
    """What gives the first step its weights: before there is a model, a smoothed frame stands in for one."""
    smoothed = box_mean(cells.image, 3)
    return _Model(
        solution=None,
        stars=smoothed - _rough_background(design, cells),
        residual=cells.image,
        variance=cells.variance(smoothed),
        used=cells.good,
    )


def _iterate(solver: Solver, cells: _FrameCells, guess: _Model, *, fwhm: float) -> tuple[_Model, CrossValidation]:
    """Weigh the pixels, choose the spatial terms, solve, and reject outliers, until the rejected ones stay the same.

    Returns:
        The last model, and the cross-validation that chose its terms.
    """
    # The first step has every term, so that no star is rejected for the want of one.
    equations = solver.equations(guess.residual, _weights(guess, light_error=ACCURACY.pixel_error), None)
    model = _evaluate(solver, solver.solve(equations, solver.unknowns.highest_level), cells, fwhm=fwhm)

    captured = False
    for step in range(1, _MOST_STEPS):
        # An error as large as the stars' misfit gives them all equal weight, which exposes the one that varies.
        weights = _weights(model, light_error=model.misfit if captured else ACCURACY.pixel_error)
        equations = solver.equations(model.residual, weights, model.solution, chi2=model.chi2)
        validation = CrossValidation(solver, equations)
        before = model
        model = _evaluate(solver, solver.solve(equations, validation.best_level()), cells, fwhm=fwhm)

        settled = not captured and _same_outliers(before, model, weights)
        captured = step <= 2 and model.misfit > _CAPTURED
        if settled and not captured:
            break
    return model, validation


def _weights(model: _Model, *, light_error: float) -> Array:
    """Each pixel's weight, in counts⁻². `light_error` is the share of the stars' light that counts as error."""
    variance = with_light_error(model.variance, model.stars, light_error)
    return model.used * _favour_starlight(model.stars, model.variance) / variance


def _evaluate(solver: Solver, solution: KernelSolution, cells: _FrameCells, *, fwhm: float) -> _Model:
    """The model that a solution gives, with its outliers and its χ²."""
    stars, background = solver.predict(solution)
    residual = cells.image - stars - background
    variance = cells.variance(stars + background)

    unmasked_residual = residual * cells.good
    misfit = usual_misfit(unmasked_residual, variance, stars)
    used = cells.good & ~find_outliers(unmasked_residual, variance, stars, fwhm=fwhm, misfit=misfit)
    if not used.any():
        raise FrameError("no kernel makes the reference look like it")

    squared_pulls = residual**2 / with_light_error(variance, stars, ACCURACY.pixel_error)
    return _Model(solution, stars, residual, variance, used, chi2=float(squared_pulls[used].mean()), misfit=misfit)


def _same_outliers(before: _Model, after: _Model, weights: Array) -> bool:
    """Whether the pixels that a step rejected or restored hold a negligible part of what fixes the kernel."""
    information = weights * after.stars**2
    lost = information[before.used & ~after.used].sum()
    regained = (after.stars**2 / after.variance)[after.used & ~before.used].sum()
    return bool(lost + regained <= _SETTLED * information.sum())


def _rough_background(design: Design, cells: _FrameCells) -> float:
    """The frame's level where the reference is zero, from the cells' means, which hardly depend on the seeing.

    In a crowded field that lies well below the frame's median. With it the first weights are near the final ones, so
    few cells' matrices are computed twice.
    """
    count = cells.good.sum((1, 2))
    seen = count > 0

    def cell_means(image: Array) -> Array:
        return (image * cells.good).sum((1, 2))[seen] / count[seen]

    frame_means = cell_means(cells.image)
    reference_means = cell_means(design.reference)
    flux_scale = robust_sigma(frame_means) / max(robust_sigma(reference_means), 1e-30)
    return median(frame_means - flux_scale * reference_means)


def _favour_starlight(stars: Array, variance: Array) -> Array:
    """A factor for each pixel's weight: 1 on stars, and small on dark sky.

    Dark pixels tell the fit only that the reference's noise is not in the frame, which smooths the kernel.
    """
    squared_snr = box_mean(np.maximum(stars, 0), 5) ** 2 / variance
    # In a shallow, sparse field no pixel is well lit, and the dark ones' noise would outweigh all the stars' light.
    richness = min(float(squared_snr.mean()) / _RICH_FIELD, 1.0)
    half_weight = max(richness * _LIT_SNR**2, 2.0**2)  # the (S/N)² at which a pixel has half its weight
    dark_weight = max(richness, 0.003) * _DARK_WEIGHT
    return (squared_snr + np.float32(dark_weight * half_weight)) / (squared_snr + np.float32(half_weight))
