"""A solution's errors, taken from the samples of its posterior."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from lensblend.data.arrays import Array
from lensblend.data.quantiles import quantiles_of
from lensblend.data.value import SIGNIFICANT
from lensblend.lensing.parameters import has_parallax, is_binary
from lensblend.lensing.solution import Correlations, CurveSolution, ModelSolution
from lensblend.lensing.specs import SourcePhotometry
from lensblend.posterior.results import Samples


def with_sampled_errors(
    solution: ModelSolution, samples: Samples, light_curves: Mapping[str, SourcePhotometry]
) -> ModelSolution:
    """A solution for one lens, with the errors and correlations that the `samples` around that lens give.

    Each error is the longer side of the samples' central 68%. Other observatories' fluxes, of which there are no
    samples, take the best dataset's relative error.
    """
    curves = dict(solution.light_curves)
    for name in samples.f_s:
        if fluxes := curves[name].fluxes:
            offset_variance = fluxes.f_b_err**2 - light_curves[name].zero_point.error ** 2
            curves[name] = _with_model_errors(
                curves[name],
                f_s_model_err=math.sqrt(max(_error(samples.f_s[name]) ** 2 - fluxes.f_s_err**2, 0.0)),
                f_b_model_err=math.sqrt(max(_error(samples.offset[name]) ** 2 - offset_variance, 0.0)),
            )

    best_f_s = next(iter(samples.f_s.values()))
    relative_error = _error(best_f_s) / abs(np.median(best_f_s))
    observations = {}
    for name, found in solution.observations.items():
        model_err = relative_error * abs(found.fluxes.f_s) if found.fluxes else 0.0
        observations[name] = _with_model_errors(found, f_s_model_err=model_err, f_b_model_err=model_err)

    parameters = _on_own_side(samples.parameters, solution)
    errors = {name: _error(values) for name, values in parameters.items()}
    if "rho" in errors:  # it is often only a limit, which must lie within three errors
        *_, median, _, _, limit = quantiles_of(parameters["rho"])
        errors["rho"] = max(errors["rho"], (limit - median) / SIGNIFICANT)
    return replace(
        solution,
        errors=errors,
        light_curves=curves,
        observations=observations,
        correlations=_correlations(parameters, samples.f_s),
    )


def _error(values: Array) -> float:
    """The longer side of the central 68% of samples of shape (n,), about their median."""
    _, _, low, median, high, _, _ = quantiles_of(values)
    return max(median - low, high - median)


def _on_own_side(parameters: Mapping[str, Array], solution: ModelSolution) -> dict[str, Array]:
    """The samples' parameters, with u_0 of the solution's sign where the samples hold only its size."""
    lens = solution.parameters
    if "u_0" not in parameters or has_parallax(lens) or is_binary(lens):
        return dict(parameters)
    return {**parameters, "u_0": np.copysign(parameters["u_0"], lens["u_0"])}


def _with_model_errors(found: CurveSolution, *, f_s_model_err: float, f_b_model_err: float) -> CurveSolution:
    """One light curve's solution for an exact lens, with the errors that the lens's uncertainty adds."""
    if found.fluxes is None:
        return found
    fluxes = replace(
        found.fluxes,
        f_s_err=math.hypot(found.fluxes.f_s_err, f_s_model_err),
        f_b_err=math.hypot(found.fluxes.f_b_err, f_b_model_err),
        f_s_model_err=f_s_model_err,
        f_b_model_err=f_b_model_err,
    )
    return replace(found, fluxes=fluxes)


def _correlations(parameters: Mapping[str, Array], f_s: Mapping[str, Array]) -> Correlations:
    """The correlations of the samples' ranks, which a curved valley and a long tail do not weaken."""
    ranks = np.argsort(np.argsort([*parameters.values(), *f_s.values()], axis=1), axis=1)
    return Correlations(list(parameters), list(f_s), np.atleast_2d(np.corrcoef(ranks)).tolist())
