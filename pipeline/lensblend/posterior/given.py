"""Draws of a lens that was fitted elsewhere: from its chain, from its published errors, or as one exact lens.

Our light curves give each draw its F_s and c, but no weight: the other fit may have used them already.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from lensblend.data.arrays import Array
from lensblend.errors import InputError
from lensblend.lensing.parameters import DATES, LIMITS, Parameters, check_values, is_binary
from lensblend.lensing.problem import LOGARITHMIC, predictor
from lensblend.lensing.specs import SampledLens
from lensblend.posterior.curves import EventCurves, Lines, fit_lines
from lensblend.posterior.draws import Draws
from lensblend.posterior.local import Curvature
from lensblend.posterior.single_lens import SingleLenses

MOST_DRAWS = 20_000
EXACT_DRAWS = 2000
COMPUTED_BINARIES = 100  # of a binary's draws. Each costs a whole light curve of VBMicrolensing


def draws_from_chain(spec: SampledLens, central: Parameters, event: EventCurves, rng: np.random.Generator) -> Draws:
    """The chain's samples, in their order, with their weights. `central` is the solution's lens, with full dates."""
    stated = spec.central_parameters()
    varied = {name: values for name, values in spec.samples.items() if np.ptp(values) > 0}
    varied |= {name: varied[name] + (central[name] - stated[name]) for name in DATES if name in varied}
    if "t_0_par" in varied:
        raise InputError("t_0_par differs from one sample to another. Give one value of it, in `parameters`.")
    rows, weights = _distinct_rows(np.column_stack(list(varied.values())), spec.sample_weights)
    parameters = dict(zip(varied, rows.T, strict=True))
    for extreme in (np.min, np.max):
        check_values({name: float(extreme(values)) for name, values in _within_reach(parameters).items()})
    draws = _with_fluxes(parameters, central, event, rng)
    # Nested samplers order their rows by likelihood, so the halves take turns in short stretches.
    in_first_half = (np.arange(len(draws)) * 40 // len(draws)) % 2 == 0
    return replace(draws, log_weight=np.log(weights / weights.sum()), in_first_half=in_first_half)


def _distinct_rows(rows: Array, weights: Array) -> tuple[Array, Array]:
    """At most `MOST_DRAWS` of a chain's `rows`, shape (n, k), in order, and their `weights`, shape (n,).

    A chain repeats a row whenever it rejects a step. Those count as one heavier sample, and not as many.
    """
    _, first_index, group = np.unique(rows, axis=0, return_index=True, return_inverse=True)
    merged = np.zeros(len(rows))
    merged[first_index] = np.bincount(group.ravel(), weights)
    kept = np.flatnonzero(merged > 1e-12 * merged.max())
    if kept.size > MOST_DRAWS:  # at random, since a stride could follow one walker of a flattened ensemble
        kept = np.sort(np.random.default_rng(0).choice(kept, MOST_DRAWS, replace=False))
    return rows[kept], merged[kept]


def _within_reach(parameters: Mapping[str, Array]) -> dict[str, Array]:
    """The same, with any source too small to compute taken at the least radius, at which it is as good as a point."""
    if "rho" not in parameters:
        return dict(parameters)
    least, _ = LIMITS["rho"]
    too_small = (parameters["rho"] >= 0) & (parameters["rho"] < least)
    return {**parameters, "rho": np.where(too_small, least, parameters["rho"])}


def draws_from_errors(
    lens: Parameters, errors: Mapping[str, float], event: EventCurves, rng: np.random.Generator
) -> Draws:
    """Draws with the published `errors` about a `lens`: log-normal in t_E, rho, s and q, and normal in the others.

    Papers give no correlations, and yet u_0 and t_E slide together. Independent draws would understate the range of
    F_s, so they take the correlations that our own light curves have at this lens.
    """
    correlations = Curvature.at(lens, list(errors), event).correlations()
    deviates = rng.multivariate_normal(np.zeros(len(errors)), correlations, MOST_DRAWS // 2, method="eigh")
    parameters = {}
    for (name, error), sigmas in zip(errors.items(), deviates.T, strict=True):
        if name in LOGARITHMIC:
            values = lens[name] * np.exp(sigmas * np.arcsinh(error / lens[name]))  # its 68% range is 2 × error wide
        else:
            values = lens[name] + sigmas * error
        parameters[name] = np.clip(values, *LIMITS[name])
    return _with_fluxes(parameters, lens, event, rng)


def draws_of_exact_model(event: EventCurves, rng: np.random.Generator) -> Draws:
    """Draws of the fluxes alone, for magnifications that are taken as exact."""
    return Draws.of({}, event.own_lines().rows(np.zeros(EXACT_DRAWS, int)), len(event.datasets), rng)


def _with_fluxes(
    parameters: Mapping[str, Array], central: Parameters, event: EventCurves, rng: np.random.Generator
) -> Draws:
    """Draws of equal weight, of lenses that differ from the `central` one in these `parameters`, each of shape (n,)."""
    if is_binary(central):
        lines = _lines_of_binaries(_within_reach(parameters), central, event, rng)
    else:
        lines = SingleLenses(central, event.coordinates).lines(event.curves, _within_reach(parameters))
    draws = Draws.of(parameters, lines, len(event.datasets), rng)
    return replace(draws, delta_chi2=lines.chi2 - event.own_lines().chi2)


def _lines_of_binaries(
    parameters: Mapping[str, Array], central: Parameters, event: EventCurves, rng: np.random.Generator
) -> Lines:
    """The lines of many binaries, from those of a few.

    F_s and c of the few are regressed on the parameters. Each of the many then takes the line of the nearest one of
    the few, moved along that regression, so that whatever is not linear remains.
    """
    table = np.column_stack(list(parameters.values()))
    few = rng.permutation(len(table))[:COMPUTED_BINARIES]
    predict = predictor(event.curves, event.coordinates)
    by_lens = [predict({**central, **dict(zip(parameters, row.tolist(), strict=True))}) for row in table[few]]
    computed = fit_lines(event.curves, [np.array(by_curve) for by_curve in zip(*by_lens, strict=True)])

    from scipy.spatial import KDTree

    scaled = (table - table[few].mean(axis=0)) / table.std(axis=0)
    _, nearest = KDTree(scaled[few]).query(scaled)
    lines = computed.rows(nearest)

    def change_in(fluxes: Array) -> Array:
        slopes, *_ = np.linalg.lstsq(scaled[few], fluxes - fluxes.mean(axis=0))
        return (scaled - scaled[few][nearest]) @ slopes

    return replace(lines, f_s=lines.f_s + change_in(computed.f_s), offset=lines.offset + change_in(computed.offset))
