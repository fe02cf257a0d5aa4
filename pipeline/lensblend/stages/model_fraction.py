"""A model that is only a claim about the source's share of the light at baseline."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from lensblend.errors import InputError
from lensblend.lensing.baseline import measure_baseline, varies
from lensblend.lensing.curves import separable
from lensblend.records.model import Fluxes, Model
from lensblend.stages.model_job import Job, date_span, full_date, left_out, light_curve, listing, times_of


@dataclass(frozen=True)
class _Band:
    fluxes: Fluxes
    magnification: dict[str, float]
    outliers: list[str]
    flat: bool


def source_fraction_model(job: Job, fraction: float, baseline: tuple[float, float]) -> Model:
    first, last = sorted(full_date(date, job.measured) for date in baseline)
    if not any(first <= point.hjd <= last for band in job.measured.bands for point in job.good_points(band)):
        start, end = date_span(job.measured)
        raise InputError(
            f"no good frame lies in the baseline, {first:.4f} to {last:.4f}. The frames run from {start:.4f} to "
            f"{end:.4f}. Choose dates at which the source was not magnified."
        )
    found = {band: _one_band(job, band, fraction, first, last) for band in job.measured.bands}
    bands = {band: result for band, result in found.items() if isinstance(result, _Band)}
    reasons = {band: result for band, result in found.items() if isinstance(result, str)}
    warnings = left_out(reasons, any_left=bool(bands), advice="Check `baseline`, or give a lens model.")
    for band, result in bands.items():
        warnings += _warnings(band, result)
    return Model(
        kind="source-fraction",
        parameters={"source_fraction": fraction},
        errors={},
        magnification={name: value for result in bands.values() for name, value in result.magnification.items()},
        bands={band: result.fluxes for band, result in bands.items()},
        adequate=all(result.flat for result in bands.values()),
        outliers=[name for result in bands.values() for name in result.outliers],
        warnings=warnings,
    )


def _one_band(job: Job, band: str, fraction: float, first: float, last: float) -> _Band | str:
    """The band's share of the model, or the reason that it has none."""
    good, photometry = job.good_points(band), job.measured.bands[band]
    quiet = [point for point in good if first <= point.hjd <= last]
    if not quiet:
        return "no good frame lies in the baseline"
    baseline = measure_baseline(light_curve(quiet))
    total, total_err = baseline.flux + photometry.zero_point, float(np.hypot(baseline.error, photometry.zero_point_err))
    if not total > 0:
        return f"the baseline's flux, {total:.4g} ± {total_err:.2g}, is not positive"
    curve, points = light_curve(good), job.points(band)
    flux = light_curve(points).flux
    flux = np.where(np.isfinite(flux), flux, np.interp(times_of(points), curve.times, curve.flux))
    f_s = fraction * total
    if not (varies(curve) and separable(1 + (curve.flux - baseline.flux) / f_s)):
        return "the magnifications are too alike"
    fluxes = Fluxes(
        f_s=f_s,
        f_s_err=fraction * total_err,
        f_b=total - f_s,
        f_b_err=abs(1 - fraction) * total_err,
        f_s_model_err=0.0,
        f_b_model_err=0.0,
        chi2=baseline.chi2,
        points=int((~baseline.outliers).sum()),
        error_factor=baseline.error_factor,
    )
    magnification = dict(
        zip([point.name for point in points], (1 + (flux - baseline.flux) / f_s).tolist(), strict=True)
    )
    return _Band(fluxes, magnification, [quiet[i].name for i in np.flatnonzero(baseline.outliers)], baseline.flat)


def _warnings(band: str, result: _Band) -> list[str]:
    warnings, fluxes = [], result.fluxes
    if not result.flat:
        warnings.append(
            f"the baseline is not flat in band {band} (χ² = {fluxes.chi2:.0f} for {fluxes.points} points), so the "
            "source is probably still magnified there."
        )
    if result.outliers:
        warnings.append(f"outliers are left out of the baseline in band {band}: {listing(result.outliers)}.")
    if fluxes.f_s < 3 * fluxes.f_s_err:
        warnings.append(f"the baseline's flux in band {band} is under three times its error, so A is very uncertain.")
    return warnings
