"""What takes all of a dataset's measurements together: the flags that compare frames, the errors and the zero point."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from lensblend.data.arrays import Array
from lensblend.data.value import Value
from lensblend.photometry.errors import ErrorModel, fit_error_model
from lensblend.photometry.measurement import Measurement
from lensblend.photometry.point_sources import PointSources
from lensblend.photometry.points import Flag, FluxCalibration
from lensblend.photometry.psf import fwhm_of
from lensblend.photometry.reference_fit import ReferenceFit
from lensblend.photometry.regression import ZeroPoint, zero_point
from lensblend.subtraction.subtracted import SubtractedEpoch

_POOR_REJECTED = 0.2  # the share of its pixels that a kernel fit may reject, beyond the dataset's usual share
_POOR_CHI2 = 3.0  # times the dataset's usual, for the kernel's fit and for the source's
_GOOD_WINGS = 0.01  # a fractional error that is good enough from the wings of a saturated source
_WINGS_OVER_WHOLE = 3.0  # and so is one within this factor of the unsaturated frames' usual


@dataclass(frozen=True)
class Calibrated:
    """A dataset's zero point, and the errors of its fluxes."""

    calibration: FluxCalibration
    errors: Array  # (epochs,): the whole error of the source's difference flux
    neighbour_errors: Array  # (variable neighbours, epochs): the same for theirs


def with_series_flags(
    epochs: Sequence[SubtractedEpoch], measurements: Sequence[Measurement], fit: ReferenceFit
) -> list[Measurement]:
    """The measurements, flagged where the subtraction or the source's fit is far worse than in the other frames."""
    rejected = np.array([epoch.quality.rejected for epoch in epochs])
    kernel_chi2 = np.array([epoch.quality.chi2 for epoch in epochs])
    source_chi2 = np.array([one.chi2 for one in measurements])
    many_rejected = rejected > np.median(rejected) + _POOR_REJECTED
    poor_kernel = kernel_chi2 > _POOR_CHI2 * np.median(kernel_chi2)
    good_fit = source_chi2 < _POOR_CHI2 * max(1.0, np.median(source_chi2))

    flags = Flag.POOR_SUBTRACTION * (many_rejected | poor_kernel)
    flags |= Flag.POOR_FIT * ~good_fit
    flags |= Flag.CORE_SATURATED * _poor_wings(measurements, fit.blended_flux.value)
    return [replace(one, flag=one.flag | Flag(flag)) for one, flag in zip(measurements, flags.tolist(), strict=True)]


def _poor_wings(measurements: Sequence[Measurement], reference_flux: float) -> Array:
    """Which frames are saturated, with wings that measure the source far worse than other frames measure it whole."""
    from_wings = np.array([one.from_wings for one in measurements])
    shares = np.array([math.hypot(one.error, one.psf_error) / abs(one.flux + reference_flux) for one in measurements])
    usual_share = 0.0 if from_wings.all() else np.median(shares[~from_wings])
    return from_wings & ~(shares < max(_GOOD_WINGS, _WINGS_OVER_WHOLE * usual_share))


def calibrate(
    epochs: Sequence[SubtractedEpoch], measurements: Sequence[Measurement], fit: ReferenceFit, checks: PointSources
) -> Calibrated:
    """The zero point (the paper's section 2), and each frame's error as the check stars and the source bear it out.

    Args:
        epochs: those in which the source was measured.
        measurements: one for each.
        fit: of the dataset's reference.
        checks: the constant stars that were measured with the source.
    """
    good = [one for one in measurements if not (one.flag or one.from_wings)] or measurements
    zero = zero_point(
        delta=np.array([one.flux for one in good]),
        crowded=np.array([one.crowded.flux for one in good]),
        errors=np.array([one.crowded.error for one in good]),
        seeing=np.array([one.fwhm for one in good]) - fwhm_of(fit.neighbourhood.source.psf),
    )
    error_model = fit_error_model(
        changes=np.array([one.checks.flux for one in good]),
        errors=np.array([one.checks.error for one in good]),
        flux=checks.flux,
    )

    photon_errors = np.array([one.error for one in measurements])
    systematic = _systematic_errors(epochs, measurements, zero.value, error_model)
    errors = np.hypot(error_model.factor * photon_errors, systematic)
    neighbour_errors = error_model(
        np.transpose([one.neighbour_error for one in measurements]),
        np.transpose([one.neighbour_flux for one in measurements]),
    )
    calibration = FluxCalibration(
        zero_point=zero.value,
        zero_point_err=_zero_point_error(zero, fit.blended_flux),
        confusion=fit.blended_flux.error,
        slope=zero.slope,
        slope_err=zero.slope_err,
        fwhm=float(np.median([one.fwhm for one in measurements])),
        blend_radius=fit.neighbourhood.blend_radius,
        error_factor=float(np.median(errors / photon_errors)),
        check_stars=len(checks.flux),
    )
    return Calibrated(calibration, errors, np.hypot(neighbour_errors, systematic))


def _systematic_errors(
    epochs: Sequence[SubtractedEpoch], measurements: Sequence[Measurement], reference_flux: float, model: ErrorModel
) -> Array:
    """(epochs,): the errors that grow with the light at the source, from each frame's PSF and its kernel.

    The source's misses of its PSF say how far its flux may be off, and the check stars' error `model` how far such
    fluxes are off. So the misses count only where the stars cannot tell: if they are faint, or the source saturates.
    """
    flux = np.array([one.flux for one in measurements]) + reference_flux
    share_from_misses = np.array([one.psf_error for one in measurements]) / np.maximum(np.abs(flux), 1e-30)
    from_wings = np.array([one.from_wings for one in measurements])
    most_that_stars_allow = np.where(from_wings, np.inf, math.hypot(model.share, model.hidden_share))
    psf_share = np.clip(share_from_misses, model.share, most_that_stars_allow)
    kernel_share = np.array([epoch.quality.flux_error for epoch in epochs])
    return np.hypot(psf_share, kernel_share) * flux


def _zero_point_error(regression: ZeroPoint, in_reference: Value) -> float:
    """The zero point's whole error, given the regression and the same light as the fit of the reference measures it.

    What the two differ by beyond their errors is error too.
    """
    known_variance = regression.error**2 + in_reference.error**2
    return math.sqrt(max(known_variance, (regression.value - in_reference.value) ** 2))
