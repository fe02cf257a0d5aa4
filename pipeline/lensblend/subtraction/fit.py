"""The Alard–Lupton fit of one frame, with outliers and variable stars rejected."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from lensblend.data.accuracy import ACCURACY
from lensblend.data.arrays import Array, Position, median, robust_sigma
from lensblend.data.frame import Frame
from lensblend.data.masks import grow
from lensblend.data.noise import pixel_variance, with_light_error
from lensblend.errors import FrameError
from lensblend.subtraction.cells import box_mean
from lensblend.subtraction.design import Design
from lensblend.subtraction.kernel import Kernel
from lensblend.subtraction.solver import Solver

_LIT, _DARK = 30.0, 0.03  # pixels well below this S/N get only this share of their weight
_RICH = 3.0  # a field's mean (S/N)² in a pixel, under which both fall in proportion
_CLIP = 5.0
_CAPTURED = 0.15
_MAX_STEPS = 8


@dataclass(frozen=True)
class KernelFit:
    kernel: Kernel
    chi2: float  # for each pixel used
    rejected: float  # the share of pixels rejected as outliers or variables
    flux_error: float  # fractional, for a star at the position asked for


def fit_kernel(design: Design, frame: Frame, *, fwhm: float, position: Position, degree: int = 2) -> KernelFit:
    """Fit frame = kernel ⊗ reference + background.

    Args:
        design: the reference through the basis, on the cells that are fitted.
        frame: on the reference's grid.
        fwhm: the frame's, in pixels. It sizes the masks over variables.
        position: the x and y at which the error of the flux scale is wanted.
        degree: of the kernel's variation across the frame, at most.

    Raises:
        FrameError: If too few pixels are left to fit.
    """
    data, good = design.gather(frame.image), design.usable & (design.gather(frame.mask) == 0)
    if good.sum() < 4 * len(design.functions):
        raise FrameError("too few of its unmasked pixels overlap the reference to fit a kernel")
    floor, slope = frame.noise.terms_at(design.x[:, None, :], design.y[:, :, None])

    def variance_of(expected: Array) -> Array:
        return pixel_variance(floor, slope, expected) + np.float32(1e-20)

    solver, solution = Solver(design, degree), None
    # Before there is a model, a smoothed frame stands in for one.
    model = box_mean(data, 3)
    stars, variance = model - _rough_background(design, data, good), variance_of(model)
    residual, used, chi2, doubt = data, good, 1.0, ACCURACY.pixel_error
    for step in range(_MAX_STEPS):
        weights = used * _emphasis(stars, variance) / with_light_error(variance, stars, doubt)
        solution = solver.step(residual, weights, solution, chi2=chi2)
        stars, background = solver.predict(solution)
        residual, variance = data - stars - background, variance_of(stars + background)
        tolerance = _tolerance(residual * good, variance, stars)
        before, used = used, good & ~_outliers(residual * good, variance, stars, fwhm, tolerance)
        if not used.any():
            raise FrameError("no kernel makes the reference look like it")
        chi2 = float((residual**2 / with_light_error(variance, stars, ACCURACY.pixel_error))[used].mean())
        changed = (weights * stars**2)[before & ~used].sum() + (stars**2 / variance)[used & ~before].sum()
        settled = step > 0 and changed <= 0.003 * (weights * stars**2).sum() and doubt == ACCURACY.pixel_error
        # If most stars fit badly, a bright variable has captured the fit. Two steps with equal weights expose it.
        doubt = tolerance if step in (1, 2) and tolerance > _CAPTURED else ACCURACY.pixel_error
        if settled and doubt == ACCURACY.pixel_error:
            break
    assert solution is not None
    flux_error = solver.flux_error(solution, position) * max(chi2, 1) ** 0.5
    return KernelFit(solver.kernel(solution), chi2, float(1 - used.sum() / good.sum()), flux_error)


def _rough_background(design: Design, data: Array, good: Array) -> float:
    """The frame's level where the reference is zero, from the cells' means, which hardly depend on the seeing.

    In a crowded field that lies well below the frame's median. With it the first weights are near the final ones, so
    few cells' matrices are computed twice.
    """
    count = good.sum((1, 2))
    seen, reference = count > 0, design.columns[:, 0].reshape(good.shape)
    ours, theirs = ((image * good).sum((1, 2))[seen] / count[seen] for image in (data, reference))
    return median(ours - theirs * robust_sigma(ours) / max(robust_sigma(theirs), 1e-30))


def _tolerance(residual: Array, variance: Array, stars: Array) -> float:
    """The share by which stars are off. While a variable still pulls the fit, only those far beyond it are rejected."""
    bright = (stars > 0) & (stars**2 > 30**2 * variance)
    # Each cell has one vote, so that no single bright star sets that share.
    light = (stars * bright).sum((1, 2))
    shares = (np.abs(residual) * bright).sum((1, 2))[light > 0] / light[light > 0]
    return max(0.007, 1.3 * median(shares)) if len(shares) else 0.01


def _outliers(residual: Array, variance: Array, stars: Array, fwhm: float, tolerance: float) -> Array:
    """Single wild pixels, and discs over patches the size of a star that the kernel does not explain."""
    pulls = residual / np.sqrt(variance + np.float32(tolerance) ** 2 * stars**2)
    spread = max(1.0, 1.4826 * median(np.abs(pulls[:, ::3, ::3])))
    wild = np.abs(pulls) > _CLIP * spread
    side = 2 * round(fwhm / 2) + 1
    largest = 30 * np.sqrt(variance) + np.abs(stars)
    patch = box_mean(np.minimum(np.maximum(residual, -largest), largest), side, mirrored=False)
    limit = (_CLIP * spread) ** 2 * (variance / side**2 + np.float32(tolerance) ** 2 * stars**2)
    odd = patch**2 > 1.5 * limit
    cells = (wild | odd).any((1, 2))  # most have no outlier, and growing their masks would only cost time
    wild[cells] = grow(wild[cells], 1) | grow(odd[cells], fwhm)
    return wild


def _emphasis(stars: Array, variance: Array) -> Array:
    """Dark pixels tell the fit only that the reference's noise is not in the frame, which smooths the kernel."""
    power = box_mean(np.maximum(stars, 0), 5) ** 2 / variance
    # In a shallow, sparse field no pixel is well lit, and the dark ones' noise would outweigh all the stars' light.
    richness = min(float(power.mean()) / _RICH, 1.0)
    lit, dark = max(richness * _LIT**2, 2.0**2), max(richness, 0.003) * _DARK
    return (power + np.float32(dark * lit)) / (power + np.float32(lit))
