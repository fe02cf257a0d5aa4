"""A light curve as one model uses it, and its F_s and F_b for that model's magnifications."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from lensblend.data.arrays import Array
from lensblend.data.site import Orbit
from lensblend.lensing.curves import LEAST_CONTRAST, LightCurve, separable
from lensblend.lensing.fit import CurveFit, LensFit, fit_fluxes
from lensblend.lensing.messages import fit_warnings, is_adequate, left_out_warnings
from lensblend.lensing.solution import CurveSolution, ModelKind, ModelSolution, SourceAndBlend
from lensblend.lensing.specs import SourcePhotometry

# A, of the times, the limb darkening and the telescope's orbit; NaN where the model does not say
Magnify = Callable[[Array, float, Orbit | None], Array]

_ADVICE = "Check the model's dates, or add frames from nearer the peak or the baseline."
_TOO_FEW = "there are fewer than two good frames"


@dataclass(frozen=True, eq=False)
class Series:
    """A dataset's light curve, or another observatory's.

    Attributes:
        has_frames: True for a dataset, from whose frames B and S are made.
        used: The indices of the epochs that count in a fit, in order of time.
        limb_darkening: The model's linear coefficient u in this light curve's band.
    """

    name: str
    has_frames: bool
    photometry: SourcePhotometry
    used: Array
    limb_darkening: float

    @property
    def curve(self) -> LightCurve:
        """The epochs that count, in the form that a fit takes."""
        return self.photometry.select(self.used, self.limb_darkening)

    @property
    def label(self) -> str:
        """What messages call it."""
        return self.photometry.label(self.name) if self.has_frames else f"observations {self.name!r}"


def gather_series(
    light_curves: Mapping[str, SourcePhotometry],
    observations: Mapping[str, SourcePhotometry],
    limb_darkening: Mapping[str, float],
) -> list[Series]:
    """The datasets' light curves and then the other observatories'. `limb_darkening` is by band."""
    return [
        Series(name, has_frames, photometry, photometry.usable(), limb_darkening.get(photometry.band or "", 0.0))
        for has_frames, group in ((True, light_curves), (False, observations))
        for name, photometry in group.items()
    ]


def with_enough_points(series: Sequence[Series]) -> list[Series]:
    """Those with the two points that a straight line needs. It is an `InputError` if no dataset is among them."""
    enough = [one for one in series if one.used.size > 1]
    too_few = {one.label: _TOO_FEW for one in series if one.has_frames and one not in enough}
    left_out_warnings(too_few, any_left=any(one.has_frames for one in enough), advice=_ADVICE)
    return enough


def solve_fluxes(kind: ModelKind, magnify: Magnify, series: Sequence[Series], fit: LensFit | None) -> ModelSolution:
    """A solution with every light curve's magnifications and fluxes, and the warnings on them, but no parameters.

    Args:
        kind: How the model was stated.
        magnify: The model.
        series: The light curves.
        fit: The model's fit to those `with_enough_points`, or None if it was not fitted.
    """
    magnifications = {one: magnify(one.photometry.times, one.limb_darkening, one.photometry.orbit) for one in series}
    at_used_epochs = {one: magnifications[one][one.used] for one in with_enough_points(series)}
    fits = _fitted_fluxes(at_used_epochs, fit) if fit else _fluxes_alone(at_used_epochs)
    solved = {one: _curve_solution(one, magnifications[one], fits.get(one)) for one in series}

    left_out = {one: magnifications[one][one.used] for one in series if one not in fits}
    about_left_out = _left_out_warnings(left_out, any_left=any(one.has_frames for one in fits))
    about_fits = fit_warnings(
        curves={one.label: found for one, found in fits.items()},
        outliers={one.label: one.photometry.names(solved[one].outliers) for one in fits},
        fit=fit,
    )
    return ModelSolution(
        kind=kind,
        parameters={},
        errors=fit.errors if fit else {},
        light_curves={one.name: solved[one] for one in series if one.has_frames},
        adequate=all(map(is_adequate, fits.values())),
        warnings=about_fits + about_left_out,
        observations={one.name: solved[one] for one in series if not one.has_frames},
    )


def _fluxes_alone(magnifications: Mapping[Series, Array]) -> dict[Series, CurveFit]:
    """Fit F_s and the offset to each light curve whose `magnifications`, at its used epochs, can tell them apart."""
    fits = {}
    for one, values in magnifications.items():
        if separable(values):
            (found,) = fit_fluxes([one.curve], [values]).curves
            if separable(values[~found.outliers]):
                fits[one] = found
    return fits


def _fitted_fluxes(magnifications: Mapping[Series, Array], fit: LensFit) -> dict[Series, CurveFit]:
    """The fluxes that `fit` found in each light curve that saw enough of the event to measure them.

    A fit can explain a real change by a bright source that is hardly magnified, which earns only a warning. But a drift
    in a light curve that missed the event is no measure of its F_s.
    """
    whole_range = np.ptp(np.concatenate(list(magnifications.values())))
    fits = {}
    for (one, values), found in zip(magnifications.items(), fit.curves, strict=True):
        saw_event = found.fluxes.detected and np.ptp(values) > LEAST_CONTRAST * whole_range
        if saw_event or separable(values[~found.outliers]):
            fits[one] = found
    return fits


def _left_out_warnings(left_out: Mapping[Series, Array], *, any_left: bool) -> list[str]:
    """Why each of these light curves has no fluxes, from A at its used epochs. An error unless a dataset is left."""
    warnings = []
    reasons = {}
    for one, values in left_out.items():
        if not one.has_frames:
            if one.photometry.usable().size:  # or else they were set aside, with a warning of their own
                warnings.append(f"{one.label} give no F_s, because the model hardly changes over their dates.")
        elif values.size < 2:
            reasons[one.label] = _TOO_FEW
        else:
            reasons[one.label] = f"the magnifications, {values.min():.4g} to {values.max():.4g}, are too alike"
    return warnings + left_out_warnings(reasons, any_left=any_left, advice=_ADVICE)


def _curve_solution(series: Series, magnifications: Array, found: CurveFit | None) -> CurveSolution:
    """One light curve's fit, spread over all its epochs, with the zero point added to its offset to make F_b.

    Args:
        series: The light curve.
        magnifications: A at every epoch, used or not, shape (n,).
        found: The fit to the used epochs, or None if they cannot tell F_s from F_b.
    """
    photometry = series.photometry
    outliers = np.zeros(magnifications.size, bool)
    if found is None:
        return CurveSolution(magnifications, None, outliers)
    outliers[series.used] = found.outliers
    fluxes = SourceAndBlend(
        f_s=found.fluxes.f_s,
        f_s_err=found.fluxes.f_s_err,
        f_b=found.fluxes.offset + photometry.zero_point.value,
        f_b_err=float(np.hypot(found.fluxes.offset_err, photometry.zero_point.error)),
        f_s_model_err=found.fluxes.f_s_model_err,
        f_b_model_err=found.fluxes.offset_model_err,
        chi2=found.chi2,
        points=int((~found.outliers).sum()),
        error_factor=found.error_factor,
    )
    if not fluxes.f_s > 0:
        return CurveSolution(magnifications, fluxes, outliers)
    takes_own_flux = outliers if photometry.core_masked is None else outliers | photometry.core_masked
    from_own_flux = (photometry.flux - found.fluxes.offset) / fluxes.f_s
    return CurveSolution(magnifications, fluxes, outliers, np.where(takes_own_flux, from_own_flux, np.nan))
