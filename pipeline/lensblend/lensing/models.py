"""From a statement of a model, and light curves, to A at every epoch and each light curve's F_s and F_b."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np

from lensblend.data.arrays import Array
from lensblend.data.site import Orbit
from lensblend.errors import InputError
from lensblend.lensing import vbm
from lensblend.lensing.contradiction import contradiction
from lensblend.lensing.dates import full_date
from lensblend.lensing.fit import LensFit, fit_lens
from lensblend.lensing.magnification import magnification
from lensblend.lensing.messages import listing, other_sign_warnings
from lensblend.lensing.parameters import DATES, Parameters
from lensblend.lensing.sampling import sample_times
from lensblend.lensing.series import Magnify, Series, gather_series, solve_fluxes, with_enough_points
from lensblend.lensing.solution import Correlations, ModelSolution, SampledModel
from lensblend.lensing.source_fraction import solve_source_fraction
from lensblend.lensing.specs import (
    FittedLens,
    GivenLens,
    ModelSpec,
    SampledLens,
    SourceFraction,
    SourcePhotometry,
    date_span,
)
from lensblend.lensing.table import MagnificationTable

# Times after t_0, in t_E, at which to look for features worth drawing. Those that grow from a thousandth of t_E find a
# narrow peak, and the even grid finds the caustics.
_FEATURE_TIMES = np.concatenate([np.sinh(np.linspace(-9, 9, 101)) / 1000, np.linspace(-1.5, 1.5, 601)])

_ONLY_OTHERS_REJECT = (
    "the frames alone accept it, so its rejection rests on [observations]. Check the note on how each was read."
)
_NO_LENS = "no point lens could be fitted to this light curve. The one shown merely peaks on its brightest point."


def solve_model(
    spec: ModelSpec,
    light_curves: Mapping[str, SourcePhotometry],
    *,
    observations: Mapping[str, SourcePhotometry] | None = None,
    coordinates: tuple[float, float] | None = None,
) -> ModelSolution:
    """Solve F = F_s A(t) + F_b (eq. 1), with one A(t) for all the light curves and an F_s and F_b for each.

    A light curve that cannot separate its F_s from its F_b, such as one of the baseline alone, still gets its
    magnifications, but no fluxes, and a warning.

    Args:
        spec: The model: `GivenLens`, `FittedLens`, `SampledLens`, `MagnificationTable` or `SourceFraction`.
        light_curves: The photometry of each dataset from whose frames B and S are to be made, by name.
        observations: Other observatories' photometry, by name. It constrains a fit and tests any other A(t). One
            that contradicts `light_curves` themselves is set aside, with a warning.
        coordinates: The event's (ra, dec) in degrees, which parallax needs.

    Raises:
        InputError: If none of `light_curves` can separate F_s from F_b, or the model cannot be computed.
    """
    if not any(photometry.times.size for photometry in light_curves.values()):
        raise InputError("there is no light curve to solve the model against.")
    if isinstance(spec, SourceFraction):
        return solve_source_fraction(spec, light_curves)
    observations = observations or {}

    def solve_without(names: Collection[str]) -> ModelSolution:
        unused = {
            name: replace(observations[name], good=np.zeros(observations[name].times.size, bool)) for name in names
        }
        return _solve(spec, light_curves, {**observations, **unused}, coordinates)

    solution = solve_without(())
    if solution.adequate or not observations:
        return solution
    try:
        frames_alone = solve_without(observations)
    except InputError:
        return solution  # the frames are too few to be a witness
    if not frames_alone.adequate:
        return solution
    causes = _contradictions(frames_alone, light_curves, observations)
    if causes:
        solution = frames_alone if len(causes) == len(observations) else solve_without(causes)
    warnings = [f"observations {name!r} are set aside, because {cause}" for name, cause in causes.items()]
    if not solution.adequate:
        warnings.append(_ONLY_OTHERS_REJECT)
    return replace(solution, warnings=warnings + solution.warnings, set_aside=tuple(causes))


def _contradictions(
    frames_alone: ModelSolution,
    light_curves: Mapping[str, SourcePhotometry],
    observations: Mapping[str, SourcePhotometry],
) -> dict[str, str]:
    """For each of `observations` that contradicts a dataset, how. `frames_alone` is the model solved without them."""
    causes = {}
    for name, table in observations.items():
        for dataset, frames in light_curves.items():
            cause = contradiction(table, frames_alone.observations[name], frames, frames_alone.light_curves[dataset])
            if cause:
                causes[name] = cause
                break
    return causes


def _solve(
    spec: GivenLens | FittedLens | SampledLens | MagnificationTable,
    light_curves: Mapping[str, SourcePhotometry],
    observations: Mapping[str, SourcePhotometry],
    coordinates: tuple[float, float] | None,
) -> ModelSolution:
    """Solve a model that gives A at any time against every good point, as `solve_model` describes."""
    if isinstance(spec, MagnificationTable):
        return _solve_table(spec, gather_series(light_curves, observations, {}))

    series = gather_series(light_curves, observations, spec.limb_darkening)
    span = date_span(light_curves.values())
    stated = spec.central_parameters() if isinstance(spec, SampledLens) else spec.parameters
    parameters = {name: full_date(value, span) if name in DATES else value for name, value in stated.items()}
    try:
        if isinstance(spec, FittedLens):
            solution = _solve_fitted_lens(replace(spec, parameters=parameters), series, coordinates)
        else:
            solution = _solve_lens(parameters, series, coordinates)
    finally:
        vbm.stop()  # so that no model's last digits depend on which was computed before it
    return replace(solution, warnings=solution.warnings + _limb_darkening_warnings(spec.limb_darkening, series))


def _solve_fitted_lens(
    spec: FittedLens, series: Sequence[Series], coordinates: tuple[float, float] | None
) -> ModelSolution:
    """Fit the lens, whose dates must be full, to every light curve that has enough points."""
    fitted = with_enough_points(series)
    fit = fit_lens([one.curve for one in fitted], spec.parameters, fixed=spec.fixed, coordinates=coordinates)
    try:
        solution = _solve_lens(fit.parameters, series, coordinates, fit)
    except InputError:
        # On a star that is no event, such as a pulsator, a free fit can end as a spike between the points.
        if not spec.parameters and (placeholder := _rejected_placeholder(series)):
            return placeholder
        raise
    return replace(
        solution,
        correlations=_correlations(fit, fitted),
        other_sign=fit.other_sign,
        warnings=solution.warnings + other_sign_warnings(fit.other_sign),
    )


def _solve_lens(
    parameters: Parameters,
    series: Sequence[Series],
    coordinates: tuple[float, float] | None,
    fit: LensFit | None = None,
) -> ModelSolution:
    """The solution for a lens of these parameters, with full dates. They are given, unless they come from `fit`."""

    def magnify(times: Array, limb_darkening: float, orbit: Orbit | None) -> Array:
        return magnification(times, parameters, limb_darkening=limb_darkening, coordinates=coordinates, orbit=orbit)

    solution = solve_fluxes("fitted" if fit else "given", magnify, series, fit)
    hints = parameters["t_0"] + parameters["t_E"] * _FEATURE_TIMES
    sampled = _sample_for_drawing(magnify, series, solution, _drawn_span(series), hints)
    return replace(solution, parameters=dict(parameters), sampled=sampled)


def _rejected_placeholder(series: Sequence[Series]) -> ModelSolution | None:
    """A lens that peaks on the brightest point, so that a run on a star that is no event can go on to say so.

    It is None unless the light curve rejects that lens, since its F_s would otherwise pass for a measurement.
    """
    curve = next(one.curve for one in with_enough_points(series) if one.has_frames)
    parameters = {"t_0": float(curve.times[curve.flux.argmax()]), "u_0": 1.0, "t_E": float(np.ptp(curve.times)) / 10}
    try:
        solution = _solve_lens(parameters, series, coordinates=None)
    except InputError:
        return None
    return None if solution.adequate else replace(solution, warnings=[_NO_LENS, *solution.warnings])


def _limb_darkening_warnings(limb_darkening: Mapping[str, float], series: Sequence[Series]) -> list[str]:
    """A warning if the model has limb darkening in some bands and not in all."""
    lacking = [one.label for one in series if one.photometry.band not in limb_darkening]
    if not (limb_darkening and lacking):
        return []
    return [f"`limb_darkening` has no value for {', '.join(lacking)}, so the source is a uniform disc there."]


def _correlations(fit: LensFit, fitted: Sequence[Series]) -> Correlations:
    """The fit's correlations, without the rows of other observatories, whose curves come after the datasets'."""
    datasets = [one.name for one in fitted if one.has_frames]
    size = len(fit.errors) + len(datasets)
    return Correlations(list(fit.errors), datasets, fit.correlations[:size, :size].tolist())


def _solve_table(table: MagnificationTable, series: Sequence[Series]) -> ModelSolution:
    """The solution for A(t) from a table, which must span every frame. Other points count where it reaches."""
    datasets = [one.photometry for one in series if one.has_frames]
    if missed := [name for one in datasets for name in one.names(~table.covers(one.times))]:
        first, last = date_span(datasets)
        raise InputError(
            f"{table.name} runs from HJD {table.times[0]:.4f} to {table.times[-1]:.4f} and misses the dates of "
            f"{listing(missed)}. Extend it to cover {first:.4f} to {last:.4f}."
        )

    def magnify(times: Array, _limb_darkening: float, _orbit: Orbit | None) -> Array:
        return np.where(table.covers(times), table(times), np.nan)

    covered = [replace(one, used=one.used[table.covers(one.curve.times)]) for one in series]
    solution = solve_fluxes("table", magnify, covered, None)

    warnings = [*table.warnings, *solution.warnings]
    if coarse := [name for one in datasets for name in one.names(table.too_coarse(one.times))]:
        warnings.append(
            f"{table.name} is too coarse to give A within 1% at {listing(coarse)}. Add rows near their dates."
        )
    start, end = np.clip(_drawn_span(series), table.times[0], table.times[-1])
    sampled = _sample_for_drawing(magnify, series, solution, (start, end), _thinned(table.times, 1000))
    return replace(
        solution, parameters=dict(table.parameters), errors=dict(table.errors), sampled=sampled, warnings=warnings
    )


def _drawn_span(series: Sequence[Series]) -> tuple[float, float]:
    """The first and last HJD at which to draw a model: a little beyond all the points."""
    first, last = date_span(one.photometry for one in series)
    margin = min(0.05 * (last - first), 30.0)
    return first - margin, last + margin


def _thinned(times: Array, most: int) -> Array:
    """At most so many of `times`, evenly spaced in their order."""
    return times[:: times.size // most + 1]


def _sample_for_drawing(
    magnify: Magnify, series: Sequence[Series], solution: ModelSolution, span: tuple[float, float], hints: Array
) -> SampledModel:
    """A(t) over the HJDs of `span`, for each dataset that has fluxes. `hints` are HJDs of likely features."""
    datasets = [one for one in series if one.has_frames]
    epochs = np.sort(np.concatenate([one.photometry.times for one in datasets]))
    hints = np.concatenate([hints, _thinned(epochs, 500)])

    def uniform_disc(orbit: Orbit | None, times: Array) -> Array:
        """It has the sharpest features."""
        return magnify(times, 0.0, orbit)

    orbits = dict.fromkeys(one.photometry.orbit for one in datasets)
    by_orbit = [sample_times(partial(uniform_disc, orbit), *span, hints) for orbit in orbits]
    times = np.unique(np.concatenate(by_orbit))

    as_seen = cache(partial(magnify, times))
    solved = [one for one in datasets if solution.light_curves[one.name].fluxes]
    return SampledModel(times, {one.name: as_seen(one.limb_darkening, one.photometry.orbit) for one in solved})
