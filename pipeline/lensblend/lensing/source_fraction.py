"""Magnifications with no lens model, from the share of the baseline's light that the source is said to give."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from lensblend.data.arrays import Array
from lensblend.data.value import SIGNIFICANT, Value
from lensblend.errors import InputError
from lensblend.lensing import residuals
from lensblend.lensing.curves import LightCurve, separable
from lensblend.lensing.dates import full_date
from lensblend.lensing.messages import left_out_warnings, listing
from lensblend.lensing.solution import CurveSolution, ModelSolution, SourceAndBlend
from lensblend.lensing.specs import SourceFraction, SourcePhotometry, date_span


@dataclass(frozen=True)
class BaselineFit:
    """A constant fitted to the epochs at which the source is said to be unmagnified.

    Attributes:
        mean: Their weighted mean flux. Its error includes `error_factor`.
        chi2: About the mean, without the outliers and with the errors as quoted.
        error_factor: On the quoted errors, for excess or correlated scatter.
        outliers: True for each epoch that was left out, shape (n,).
        flat: False if the residuals plainly reject a constant.
    """

    mean: Value
    chi2: float
    error_factor: float
    outliers: Array
    flat: bool


def solve_source_fraction(spec: SourceFraction, light_curves: Mapping[str, SourcePhotometry]) -> ModelSolution:
    """Split each light curve's baseline flux F_0 into F_s = fraction × F_0 and F_b; then A = 1 + (F − F_0) / F_s.

    Args:
        spec: The fraction, and the dates of the baseline.
        light_curves: By name. One with no baseline, or with nothing else, gets no fluxes and a warning. If the target
            varies in none, they keep their fluxes, so that the run can go on to a report that says so.
    """
    in_baseline = _baseline_epochs(spec, light_curves)
    outcomes = {
        name: _solve_curve(photometry, in_baseline[name], spec.fraction, name)
        for name, photometry in light_curves.items()
    }
    usable = [name for name, outcome in outcomes.items() if not outcome.fault]
    if not usable:
        usable = [name for name, outcome in outcomes.items() if outcome.solution.fluxes]

    reasons = {light_curves[name].label(name): outcomes[name].fault for name in outcomes if name not in usable}
    advice = "Check [target] and `baseline`, or give a lens model."
    warnings = left_out_warnings(reasons, any_left=bool(usable), advice=advice)
    warnings += [warning for outcome in outcomes.values() for warning in outcome.warnings]
    return ModelSolution(
        kind="source-fraction",
        parameters={"source_fraction": spec.fraction},
        errors={},
        light_curves={
            name: outcome.solution if name in usable else replace(outcome.solution, fluxes=None)
            for name, outcome in outcomes.items()
        },
        adequate=all(outcome.adequate for outcome in outcomes.values()),
        warnings=warnings,
    )


def _baseline_epochs(spec: SourceFraction, light_curves: Mapping[str, SourcePhotometry]) -> dict[str, Array]:
    """For each light curve, the indices of its usable epochs in the baseline. It is an error if none has any."""
    start, end = date_span(light_curves.values())
    first, last = sorted(full_date(date, (start, end)) for date in spec.baseline)
    epochs = {}
    in_baseline = 0  # usable or not
    for name, photometry in light_curves.items():
        between = (photometry.times >= first) & (photometry.times <= last)
        usable = photometry.usable()
        epochs[name] = usable[between[usable]]
        in_baseline += between.sum()
    if any(indices.size for indices in epochs.values()):
        return epochs
    if in_baseline:
        raise InputError(
            f"all {in_baseline} points in the baseline, {first:.4f} to {last:.4f}, are flagged or have no flux. The "
            "light curve's `flag` column says why. Mend that, or choose dates that hold good points too."
        )
    raise InputError(
        f"no good frame lies in the baseline, {first:.4f} to {last:.4f}. The frames run from {start:.4f} to "
        f"{end:.4f}. Choose dates at which the source was not magnified."
    )


@dataclass(frozen=True)
class _Outcome:
    """What a source fraction makes of one light curve."""

    solution: CurveSolution
    fault: str = ""  # why it cannot separate B from S. If the target is only steady, the solution has fluxes even so
    adequate: bool = True
    warnings: Sequence[str] = ()


def _solve_curve(photometry: SourcePhotometry, in_baseline: Array, fraction: float, name: str) -> _Outcome:
    """One light curve's F_s, F_b and magnifications, or the reason why it has none.

    Args:
        photometry: The light curve.
        in_baseline: The indices of its usable epochs at which A = 1, in order of time.
        fraction: The source's share of the flux at those epochs.
        name: The dataset's, for warnings.
    """
    outliers = np.zeros(photometry.times.size, bool)
    unsolved = CurveSolution(np.full(outliers.size, np.nan), None, outliers)
    if not in_baseline.size:
        return _Outcome(unsolved, "no good frame lies in the baseline")

    baseline = fit_baseline(photometry.select(in_baseline))
    zero_point = photometry.zero_point
    total = Value(baseline.mean.value + zero_point.value, float(np.hypot(baseline.mean.error, zero_point.error)))
    if not total.value > 0:
        return _Outcome(unsolved, f"the baseline's flux, {total.value:.4g} ± {total.error:.2g}, is not positive")
    fluxes = _split(total, fraction, baseline)

    good = photometry.select(photometry.usable())
    interpolated = np.interp(photometry.times, good.times, good.flux)
    flux = np.where(np.isfinite(photometry.flux), photometry.flux, interpolated)
    magnification = 1 + (flux - baseline.mean.value) / fluxes.f_s
    if not (varies(good) and separable(magnification[photometry.usable()])):
        steady = CurveSolution(magnification, fluxes if np.ptp(good.flux) > 0 else None, outliers)
        return _Outcome(steady, "the target barely varies beyond its noise, so the magnifications are too alike")

    outliers[in_baseline] = baseline.outliers
    warnings = _warnings(photometry.label(name), baseline, fluxes, photometry.names(outliers))
    return _Outcome(CurveSolution(magnification, fluxes, outliers), adequate=baseline.flat, warnings=warnings)


def fit_baseline(curve: LightCurve) -> BaselineFit:
    """The weighted mean flux of a stretch of light curve, without its outliers."""
    (outliers,) = residuals.find_outliers([curve.flux / curve.error], 1 / curve.error[:, None])
    flux = curve.flux[~outliers]
    error = curve.error[~outliers]
    mean, total_weight = np.average(flux, weights=error**-2.0, returned=True)
    pulls = (flux - mean) / error
    freedom = flux.size - 1
    factor = residuals.error_factor(curve.times[~outliers], pulls, freedom)
    return BaselineFit(
        mean=Value(float(mean), factor / float(np.sqrt(total_weight))),
        chi2=float(pulls @ pulls),
        error_factor=factor,
        outliers=outliers,
        flat=not residuals.rejects(pulls, freedom),
    )


def varies(curve: LightCurve) -> bool:
    """Whether the flux changes by clearly more than its noise, which would otherwise pass for magnification."""
    pulls = (curve.flux - np.average(curve.flux, weights=curve.error**-2.0)) / curve.error
    freedom = pulls.size - 1
    return bool(pulls @ pulls > 2 * freedom + 5 * np.sqrt(2 * freedom))


def _split(total: Value, fraction: float, baseline: BaselineFit) -> SourceAndBlend:
    """F_s and F_b as shares of the baseline's `total` flux, and of its error. The source has `fraction` of both."""
    f_s = fraction * total.value
    return SourceAndBlend(
        f_s=f_s,
        f_s_err=fraction * total.error,
        f_b=total.value - f_s,
        f_b_err=abs(1 - fraction) * total.error,
        f_s_model_err=0.0,
        f_b_model_err=0.0,
        chi2=baseline.chi2,
        points=int((~baseline.outliers).sum()),
        error_factor=baseline.error_factor,
    )


def _warnings(label: str, baseline: BaselineFit, fluxes: SourceAndBlend, outliers: list[str]) -> list[str]:
    """Warnings of a baseline that is not flat, that has outliers, or whose flux is barely measured."""
    warnings = []
    if not baseline.flat:
        warnings.append(
            f"the baseline is not flat in {label} (χ² = {fluxes.chi2:.0f} for {fluxes.points} points), so the "
            "source is probably still magnified there."
        )
    if outliers:
        warnings.append(f"outliers are left out of the baseline in {label}: {listing(outliers)}.")
    if fluxes.f_s < SIGNIFICANT * fluxes.f_s_err:
        warnings.append(f"the baseline's flux in {label} is under three times its error, so A is very uncertain.")
    return warnings
