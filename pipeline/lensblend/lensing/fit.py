"""Fits of a lens model, or of fluxes alone, to one or more light curves."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lensblend.data.arrays import Array
from lensblend.errors import InputError
from lensblend.lensing import residuals, uncertainty
from lensblend.lensing.curves import LightCurve, LineFluxes
from lensblend.lensing.minima import Minimum, best_first, descend, parallax_starts, whole_starts
from lensblend.lensing.parameters import (
    POINT_LENS,
    Parameters,
    check_names,
    check_values,
    has_parallax,
    is_binary,
    sign_of_u_0,
)
from lensblend.lensing.problem import FitProblem, Predict, predictor
from lensblend.lensing.solution import OtherSign

MOST_ROUNDS = 4  # of finding outliers and fitting again
MOST_RESTARTS = 2  # from a lower point that the profile of χ² came upon
WORTH_A_RESTART = 0.5  # in χ²


@dataclass(frozen=True)
class CurveFit:
    """What a fit found in one light curve.

    Attributes:
        fluxes: F_s and the offset. Their errors include `error_factor`.
        outliers: True for each point that was left out, shape (n,).
        chi2: Of the other points, with their errors as quoted.
        error_factor: On the quoted errors, for excess scatter and for residuals that are correlated in time.
        adequate: False if the residuals plainly reject the model.
    """

    fluxes: LineFluxes
    outliers: Array
    chi2: float
    error_factor: float
    adequate: bool


@dataclass(frozen=True)
class LensFit:
    """A lens fitted to several light curves.

    Attributes:
        parameters: Every lens parameter.
        errors: The 1σ error of each of the k parameters that were free.
        curves: One for each light curve, in order.
        correlations: Shape (k + curves, k + curves): of the parameters in `errors`, and then of what they do to each
            curve's F_s.
        other_sign: With parallax, the rival solution whose u_0 has the other sign.
    """

    parameters: dict[str, float]
    errors: dict[str, float]
    curves: list[CurveFit]
    correlations: Array
    other_sign: OtherSign | None = None


class _KeptPulls(NamedTuple):
    """The points of one curve that are no outliers."""

    times: Array  # HJDs, shape (m,)
    pulls: Array  # residuals over their quoted errors, shape (m,)
    freedom: float  # this curve's share of the fit's degrees of freedom


def fit_fluxes(curves: Sequence[LightCurve], magnifications: Sequence[Array]) -> LensFit:
    """Fit flux = F_s A + offset (eq. 1) to each curve, for magnifications that are known.

    Args:
        curves: The light curves.
        magnifications: For each curve, A at its points, shape (n,).
    """
    problem = FitProblem.of(curves, lambda _: magnifications, start={}, free=())
    return _refine(problem, other_minima=[])


def fit_lens(
    curves: Sequence[LightCurve],
    start: Parameters | None = None,
    *,
    fixed: Collection[str] = (),
    coordinates: tuple[float, float] | None = None,
) -> LensFit:
    """Fit one lens to all the curves by least squares, with a free F_s and offset for each, and without outliers.

    Args:
        curves: The light curves.
        start: Lens parameters, as for `magnification`. All are refined but t_0_par and those `fixed`. A single lens
            finds its own t_0, u_0 and t_E where they are missing. With parallax both signs of u_0 are tried, and the
            better is taken unless `start` gives u_0. There is no search over anything else.
        fixed: The names of the parameters that keep their starting values.
        coordinates: The event's (ra, dec) in degrees, which parallax needs.
    """
    start = dict(start or {})
    check_names(start, required=())
    check_values(start)
    free = [name for name in dict.fromkeys([*POINT_LENS, *start]) if name not in (*fixed, "t_0_par")]
    _check_enough_points(curves, len(free))

    predict = predictor(curves, coordinates)
    minima = [
        descend(curves, predict, guess, free, kept)
        for kept in _first_selections(curves, predict, start)
        for guess in whole_starts(curves, kept, start)
    ]
    if has_parallax(start) and "u_0" in free:
        return _fit_both_signs(curves, predict, free, minima, keep_sign="u_0" in start)
    return _refine_best(curves, predict, free, minima)


def _refine_best(
    curves: Sequence[LightCurve], predict: Predict, free: Sequence[str], minima: Sequence[Minimum]
) -> LensFit:
    """The finished fit of the parameters named in `free`, from the best of these rough minima."""
    best, *_ = best_first(minima)
    # Begin afresh, so that the optimiser's units suit the solution and not the guess.
    problem = FitProblem.of(curves, predict, best.parameters, free).weighted(best.kept)
    return _refine(problem, [minimum.parameters for minimum in minima])


def _fit_both_signs(
    curves: Sequence[LightCurve], predict: Predict, free: Sequence[str], minima: Sequence[Minimum], *, keep_sign: bool
) -> LensFit:
    """A fit with parallax, and its rival with the other sign of u_0, which least squares alone would never reach.

    Args:
        curves: The light curves.
        predict: Gives their magnifications.
        free: The names of the parameters to fit.
        minima: The rough minima found so far.
        keep_sign: Whether the fit stays with those minima even if the rival is better.
    """
    first, *_ = best_first(minima)
    rivals = [descend(curves, predict, start, free, first.kept) for start in parallax_starts(first.parameters, free)]
    candidates = best_first(minima if keep_sign else [*minima, *rivals])
    sign = sign_of_u_0(candidates[0].parameters)
    fit = _refine_best(curves, predict, free, [one for one in candidates if sign_of_u_0(one.parameters) == sign])

    opposite = [one for one in best_first([*minima, *rivals]) if sign_of_u_0(one.parameters) != sign]
    if not opposite:
        return fit
    kept = [~found.outliers for found in fit.curves]
    factors = [found.error_factor for found in fit.curves]
    problem = FitProblem.of(curves, predict, opposite[0].parameters, free).weighted(kept, factors)
    x = problem.solve(np.zeros(len(free)))
    if sign_of_u_0(problem.parameters(x)) == sign_of_u_0(fit.parameters):  # it slid through u_0 = 0
        return fit
    own_chi2 = sum(found.chi2 / found.error_factor**2 for found in fit.curves)
    return replace(fit, other_sign=OtherSign(problem.parameters(x), problem.chi2(x) - own_chi2))


def _check_enough_points(curves: Sequence[LightCurve], free_parameters: int) -> None:
    points = sum(curve.times.size for curve in curves)
    unknowns = free_parameters + 2 * len(curves)
    if points <= unknowns:
        raise InputError(
            f"{points} good points are too few to fit {unknowns} numbers. Give the model's `parameters` with no `fit`, "
            "or add other photometry under [observations]."
        )


def _first_selections(curves: Sequence[LightCurve], predict: Predict, start: Parameters) -> list[list[Array]]:
    """The sets of points to fit at first, each with a boolean array of shape (n,) for each curve.

    One wild point can pass for an event, so a single lens is tried on all the points and on all but the spikes. A
    binary is costly and has spikes of its own, so it loses only those that its starting model does not follow.
    """
    spikes = [residuals.spikes(curve) for curve in curves]
    if is_binary(start):
        at_start = fit_fluxes(curves, predict(start)).curves
        return [[~(spike & found.outliers) for spike, found in zip(spikes, at_start, strict=True)]]
    every_point = [np.ones(curve.times.size, bool) for curve in curves]
    if not any(spike.any() for spike in spikes):
        return [every_point]
    return [every_point, [~spike for spike in spikes]]


def _refine(problem: FitProblem, other_minima: Sequence[Parameters]) -> LensFit:
    """Finish a fit that starts near its minimum: drop the outliers, rescale the errors, fit again, and find the errors.

    Args:
        problem: With the quoted errors as its weights.
        other_minima: Lenses at which other starts ended. The errors cover those that fit about as well.
    """
    x = np.zeros(len(problem.axes))
    problem, x = _without_outliers(problem.aligned(x), x)
    kept = problem.kept

    if len(problem.curves) > 1:  # so that a telescope with flattering errors does not outvote the others
        scatter = [residuals.scatter_factor(one.pulls, one.freedom) for one in _kept_pulls(problem, x)]
        problem = problem.weighted(kept, scatter)
        x = problem.solve(x)

    kept_pulls = _kept_pulls(problem, x)
    factors = [residuals.error_factor(one.times, one.pulls, one.freedom) for one in kept_pulls]
    adequate = [not residuals.rejects(one.pulls, one.freedom) for one in kept_pulls]
    problem = problem.weighted(kept, factors).aligned(x)
    x = problem.solve(x)

    worth_profiling = all(adequate) and not is_binary(problem.start)  # a binary's profile would take minutes
    profiled_axes = range(x.size if worth_profiling else 0)
    x, profile = _profile_minimum(problem, x, profiled_axes, other_minima)
    errors = uncertainty.errors(problem, x, profile, profiled_axes)

    fits = [
        CurveFit(
            fluxes=errors.fluxes[index],
            outliers=~kept[index],
            chi2=float(one.pulls @ one.pulls),
            error_factor=factors[index],
            adequate=adequate[index],
        )
        for index, one in enumerate(_kept_pulls(problem, x))
    ]
    return LensFit(problem.parameters(x), errors.parameters, fits, errors.correlations)


def _without_outliers(problem: FitProblem, x: Array) -> tuple[FitProblem, Array]:
    """The problem with no weight on its outliers, and its new minimum, from the old one `x`, shape (k,)."""
    for _ in range(MOST_ROUNDS):
        outliers = residuals.find_outliers(problem.pulls(x), _design_matrix(problem, x))
        kept = [~far for far in outliers]
        settled = all(np.array_equal(now, before) for now, before in zip(kept, problem.kept, strict=True))
        problem = problem.weighted(kept)
        x = problem.solve(x)
        if settled:
            break
    return problem, x


def _design_matrix(problem: FitProblem, x: Array) -> Array:
    """The derivative of every pull by each axis and each curve's two fluxes, shape (total n, k + 2 × curves)."""
    magnifications = problem.magnifications(x)
    gradients = problem.gradients(x)
    blocks = []
    for index, curve in enumerate(problem.curves):
        by_f_s = magnifications[index] - magnifications[index].mean()
        by_offset = np.ones(curve.times.size)
        by_fluxes = np.zeros((len(problem.curves), 2, curve.times.size))  # no other curve's fluxes move this one
        by_fluxes[index] = by_f_s, by_offset
        blocks.append(np.vstack([gradients[index], *by_fluxes]) / curve.error)
    return np.hstack(blocks).T


def _kept_pulls(problem: FitProblem, x: Array) -> list[_KeptPulls]:
    """Each curve's pulls at `x` without its outliers.

    A curve loses two degrees of freedom to its fluxes. All share the cost of the lens parameters by their numbers.
    """
    after_fluxes = np.array([max(kept.sum() - 2, 0) for kept in problem.kept])
    freedoms = after_fluxes * (1 - x.size / max(after_fluxes.sum(), 1))
    return [
        _KeptPulls(curve.times[kept], pulls[kept], float(freedom))
        for curve, pulls, kept, freedom in zip(problem.curves, problem.pulls(x), problem.kept, freedoms, strict=True)
    ]


def _profile_minimum(
    problem: FitProblem, x: Array, profiled_axes: Sequence[int], other_minima: Sequence[Parameters]
) -> tuple[Array, list[uncertainty.ProfilePoint]]:
    """The minimum and the profile of χ² around it. If the profile finds a better model, start again from there."""
    rivals = [problem.coordinates(other) for other in other_minima]

    def profile_around(minimum: Array) -> list[uncertainty.ProfilePoint]:
        least_chi2 = problem.chi2(minimum)
        at_rivals = [uncertainty.ProfilePoint(rival, problem.chi2(rival) - least_chi2) for rival in rivals]
        return uncertainty.profile_chi2(problem, minimum, profiled_axes) + at_rivals

    profile = profile_around(x)
    for _ in range(MOST_RESTARTS if profiled_axes else 0):
        lowest = min(profile, key=lambda point: point.delta_chi2)
        if lowest.delta_chi2 > -WORTH_A_RESTART:
            break
        rivals.append(x)
        x = problem.solve(lowest.x)
        profile = profile_around(x)
    return x, profile
