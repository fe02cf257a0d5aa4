"""Errors of fitted parameters and fluxes, which stay honest where χ² is no parabola.

In a blended event u_0, t_E and F_s slide together along a long, curved valley, and the curvature at its lowest point
can understate their errors many times over. So we follow the profile of χ² to Δχ² ≈ 9, and widen each error until every
model met on the way lies within √Δχ² errors. For a parabola that changes nothing.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lensblend.data.arrays import Array
from lensblend.lensing.curves import FluxLine, LineFluxes
from lensblend.lensing.problem import FitProblem

WANTED_DELTA_CHI2 = 9.0
LEAST_DELTA_CHI2 = 6.0  # a profile may end anywhere from here to `MOST_DELTA_CHI2`
MOST_DELTA_CHI2 = 13.0
MOST_STEPS = 14  # for each parameter and side


@dataclass(frozen=True)
class ProfilePoint:
    """A model beside the best one: its coordinates `x`, shape (k,), and how far its χ² is above the least."""

    x: Array
    delta_chi2: float


class FitErrors(NamedTuple):
    """The 1σ error of each free parameter by name, and each curve's fluxes with their errors.

    `correlations`, shape (k + curves, k + curves), is of those parameters and then of what they do to each curve's F_s.
    """

    parameters: dict[str, float]
    fluxes: list[LineFluxes]
    correlations: Array


def covariance(problem: FitProblem, x: Array) -> Array:
    """The covariance (JᵀJ)⁻¹ of the coordinates at the minimum `x`, shape (k, k), with the fluxes free.

    An axis that the data say nothing about gets its whole range as its error.
    """
    if not x.size:
        return np.zeros((0, 0))
    prior = np.diag(1 / np.ptp(problem.bounds, axis=0))
    root = np.linalg.inv(np.linalg.qr(np.vstack([problem.jacobian(x), prior]), mode="r"))
    return root @ root.T


def flux_slopes(problem: FitProblem, x: Array) -> Array:
    """The derivative of each curve's best F_s and offset by the coordinates at `x`, shape (curves, 2, k).

    The fluxes undo as much as they can of what the lens parameters add to the model.
    """
    pairs = zip(problem.lines(x), problem.gradients(x), strict=True)
    return -np.array([line.fit(gradient) for line, gradient in pairs])


def profile_chi2(problem: FitProblem, best: Array, indices: Sequence[int]) -> list[ProfilePoint]:
    """The profile of χ²: the best models with one parameter held ever further to either side, out to Δχ² ≈ 9.

    Args:
        problem: The fit.
        best: Its minimum, shape (k,).
        indices: The axes to profile, one after another.
    """
    if not indices:
        return []
    cov = covariance(problem, best)
    least_chi2 = problem.chi2(best)
    profile: list[ProfilePoint] = []
    for index in indices:
        one_sigma = cov[index] / np.sqrt(cov[index, index])  # along this axis, with the others following
        stride = one_sigma * min(np.sqrt(WANTED_DELTA_CHI2), 1 / np.abs(one_sigma).max())
        for side in (-1, 1):
            profile += _profile_one_side(problem, best, least_chi2, index, side * stride)
    return profile


def _profile_one_side(
    problem: FitProblem, best: Array, least_chi2: float, index: int, stride: Array
) -> Iterator[ProfilePoint]:
    """The best models with axis `index` held at one value after another, until Δχ² is about 9 or the axis ends.

    The distance from `best` starts at `stride`, shape (k,), and doubles until Δχ² is too large. Then it is bisected.
    """
    inside = best
    outside = None
    trial = best + stride
    for _ in range(MOST_STEPS):
        x = problem.solve(np.clip(trial, *problem.bounds), hold=index, tolerance=0.01)
        delta_chi2 = problem.chi2(x) - least_chi2
        yield ProfilePoint(x, delta_chi2)
        if delta_chi2 > MOST_DELTA_CHI2:
            outside = x
        elif delta_chi2 > LEAST_DELTA_CHI2 or x[index] != trial[index]:  # far enough, or at the parameter's limit
            return
        else:
            inside = x
        trial = best + 2 * (inside - best) if outside is None else (inside + outside) / 2


def errors(problem: FitProblem, best: Array, profile: Sequence[ProfilePoint], profiled: Sequence[int]) -> FitErrors:
    """Errors from the curvature of χ², widened to cover the models of the profile.

    Args:
        problem: The fit, with weights that already allow for excess scatter.
        best: Its minimum, shape (k,).
        profile: Models near the minimum: those of `profile_chi2`, and any other minima.
        profiled: The indices of the axes that `profile_chi2` followed.
    """
    cov = covariance(problem, best)
    lines = problem.lines(best)
    values = problem.values(best)
    fluxes = problem.fluxes(best)

    # From the curvature.
    parameter_slopes = problem.slopes(best)
    responses = flux_slopes(problem, best)
    by_curvature = np.sqrt(np.abs(np.diag(parameter_slopes @ cov @ parameter_slopes.T)))
    by_curvature = np.minimum(by_curvature, [np.ptp(axis.limits) for axis in problem.axes])
    model_errors = np.sqrt(np.abs(np.einsum("cfi,ij,cfj->cf", responses, cov, responses)))

    # From the profile.
    by_profile = np.zeros_like(values)
    for point in profile:
        if point.delta_chi2 <= MOST_DELTA_CHI2:
            sigmas = np.sqrt(max(point.delta_chi2, 1.0))
            by_profile = np.maximum(by_profile, np.abs(problem.values(point.x) - values) / sigmas)
            model_errors = np.maximum(model_errors, np.abs(problem.fluxes(point.x) - fluxes) / sigmas)

    # Where we have a profile, it is the better measure: at u_0 = 0, for one, χ² has no curvature at all.
    has_profile = np.isin(np.arange(best.size), profiled) & (by_profile > 0)
    parameter_errors = np.where(has_profile, by_profile, np.maximum(by_profile, by_curvature))

    names = [axis.name for axis in problem.axes]
    f_s_slopes = responses[:, 0]
    return FitErrors(
        parameters=dict(zip(names, parameter_errors.tolist(), strict=True)),
        fluxes=list(map(_line_fluxes, lines, fluxes, model_errors)),
        correlations=_correlations(np.vstack([parameter_slopes, f_s_slopes]), cov),
    )


def _line_fluxes(line: FluxLine, fluxes: Array, model_errors: Array) -> LineFluxes:
    """One curve's fluxes and whole errors. `fluxes` and `model_errors`, shape (2,), are of F_s and of the offset."""
    f_s, offset = fluxes.tolist()
    f_s_err, offset_err = np.sqrt(model_errors**2 + line.variances).tolist()
    f_s_model_err, offset_model_err = model_errors.tolist()
    return LineFluxes(f_s, f_s_err, f_s_model_err, offset, offset_err, offset_model_err)


def _correlations(slopes: Array, cov: Array) -> Array:
    """The correlations, shape (m, m), of quantities with the derivatives `slopes`, shape (m, k), by the coordinates."""
    joint = slopes @ cov @ slopes.T
    sigmas = np.sqrt(np.abs(np.diag(joint)))
    scales = np.divide(1, sigmas, out=np.zeros_like(sigmas), where=sigmas > 0)
    correlations = joint * scales * scales[:, None]
    np.fill_diagonal(correlations, 1)
    return correlations
