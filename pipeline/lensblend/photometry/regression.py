"""Robust straight-line fits, and the one that puts difference fluxes on the crowded-field zero point."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from lensblend.data.arrays import Array, robust_sigma
from lensblend.data.value import Value

_OUTLIER = 3.5  # times the points' own scatter
_FEWEST_FOR_SEEING = 6  # frames
_FEWEST_FOR_SLOPE = 3


@dataclass(frozen=True)
class ZeroPoint:
    """The flux of the source and its blend in the reference, by the regression."""

    value: float
    error: float
    slope: float  # of crowded-field flux against difference flux, if left free; NaN with under three frames
    slope_err: float


def robust_fit(design: Array, values: Array, errors: Array) -> tuple[Array, Array]:
    """Weighted least squares without outliers.

    Args:
        design: (points, terms).
        values: (points,).
        errors: (points,), 1σ.

    Returns:
        The terms' coefficients, and their covariance, which grows if the points scatter beyond their errors.
    """
    weighted = design / errors[:, None]
    target = values / errors
    kept = np.ones(len(values))  # each point's share of its weight, which falls smoothly to 0 for an outlier
    for _ in range(8):
        solver = np.linalg.pinv(weighted * np.sqrt(kept)[:, None])
        coefficients = solver @ (target * np.sqrt(kept))
        pulls = target - weighted @ coefficients
        outlier_limit = _OUTLIER * max(robust_sigma(pulls), 0.1)
        kept = 1 / (1 + (pulls / outlier_limit) ** 6)
    reduced_chi2 = (kept * pulls**2).sum() / max(kept.sum() - design.shape[1], 1)
    return coefficients, solver @ solver.T * max(reduced_chi2, 1.0)


def zero_point(delta: Array, crowded: Array, errors: Array, *, seeing: Array) -> ZeroPoint:
    """Fit crowded = delta + zero point (the paper's section 1).

    Neighbours leak in as the seeing worsens, so that drift is fitted, and the zero point is the sharp frames'.

    Args:
        delta: (frames,), the source's difference flux.
        crowded: (frames,), the flux of the source and its blend, in the same unit.
        errors: (frames,), of `crowded`.
        seeing: (frames,), each frame's FWHM less the reference's, in pixels.
    """
    terms = [np.ones(len(delta))]
    if len(delta) >= _FEWEST_FOR_SEEING:
        terms.append(seeing)
    coefficients, covariance = robust_fit(np.transpose(terms), crowded - delta, errors)
    intercept = Value(float(coefficients[0]), math.sqrt(covariance[0, 0]))
    if len(delta) < _FEWEST_FOR_SLOPE:
        return ZeroPoint(intercept.value, intercept.error, slope=np.nan, slope_err=np.nan)
    coefficients, covariance = robust_fit(np.transpose([*terms, delta]), crowded, errors)
    return ZeroPoint(intercept.value, intercept.error, float(coefficients[-1]), math.sqrt(covariance[-1, -1]))
