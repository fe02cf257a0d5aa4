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
class UsualFrame:
    """The medians over a dataset's frames, beside which a single frame is flagged."""

    rejected: float  # the share of its pixels that a kernel's fit rejects
    kernel_chi2: float
    source_chi2: float
    error_share: float  # the fractional error of the flux at the source, where that is not saturated
    reference_flux: float  # of the source and its blend together, which makes such errors fractional

    @classmethod
    def of(
        cls, epochs: Sequence[SubtractedEpoch], measurements: Sequence[Measurement], reference_flux: float
    ) -> UsualFrame:
        """That of these epochs, each of which has one measurement."""
        unsaturated = [_error_share(one, reference_flux) for one in measurements if not one.from_wings]
        return cls(
            rejected=float(np.median([epoch.quality.rejected for epoch in epochs])),
            kernel_chi2=float(np.median([epoch.quality.chi2 for epoch in epochs])),
            source_chi2=float(np.median([one.chi2 for one in measurements])),
            error_share=float(np.median(unsaturated)) if unsaturated else 0.0,
            reference_flux=reference_flux,
        )

    def flagged(self, epochs: Sequence[SubtractedEpoch], measurements: Sequence[Measurement]) -> list[Measurement]:
        """The measurements, flagged where the subtraction, the source's fit or its wings are far worse than usual."""
        pairs = zip(epochs, measurements, strict=True)
        return [replace(one, flag=one.flag | self._flag(epoch, one)) for epoch, one in pairs]

    def _flag(self, epoch: SubtractedEpoch, found: Measurement) -> Flag:
        flag = Flag(0)
        quality = epoch.quality
        if quality.rejected > self.rejected + _POOR_REJECTED or quality.chi2 > _POOR_CHI2 * self.kernel_chi2:
            flag |= Flag.POOR_SUBTRACTION
        if not found.chi2 < _POOR_CHI2 * max(1.0, self.source_chi2):
            flag |= Flag.POOR_FIT
        good_wings = max(_GOOD_WINGS, _WINGS_OVER_WHOLE * self.error_share)
        if found.from_wings and not _error_share(found, self.reference_flux) < good_wings:
            flag |= Flag.CORE_SATURATED
        return flag


def _error_share(found: Measurement, reference_flux: float) -> float:
    return math.hypot(found.error, found.psf_error) / abs(found.flux + reference_flux)


@dataclass(frozen=True)
class Standards:
    """What a dataset's frames together say of the flags and errors of any one of them."""

    usual: UsualFrame
    error_model: ErrorModel
    zero_point: float

    def errors(self, epochs: Sequence[SubtractedEpoch], measurements: Sequence[Measurement]) -> Array:
        """(epochs,): the whole error of the source's difference flux."""
        photon_errors = np.array([one.error for one in measurements])
        systematic = _systematic_errors(epochs, measurements, self.zero_point, self.error_model)
        return np.hypot(self.error_model.factor * photon_errors, systematic)

    def neighbour_errors(self, epochs: Sequence[SubtractedEpoch], measurements: Sequence[Measurement]) -> Array:
        """(variable neighbours, epochs): the same for theirs."""
        own = self.error_model(
            np.transpose([one.neighbour_error for one in measurements]),
            np.transpose([one.neighbour_flux for one in measurements]),
        )
        return np.hypot(own, _systematic_errors(epochs, measurements, self.zero_point, self.error_model))


def calibrate(
    epochs: Sequence[SubtractedEpoch], measurements: Sequence[Measurement], fit: ReferenceFit, checks: PointSources
) -> tuple[Standards, FluxCalibration]:
    """The errors that the check stars and the source bear out, and the zero point (the paper's section 2).

    Args:
        epochs: those in which the source was measured.
        measurements: one for each.
        fit: of the dataset's reference.
        checks: the constant stars that were measured with the source.
    """
    usual = UsualFrame.of(epochs, measurements, fit.blended_flux.value)
    good = [one for one in usual.flagged(epochs, measurements) if not (one.flag or one.from_wings)] or measurements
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
    standards = Standards(usual, error_model, zero.value)
    return standards, FluxCalibration(
        zero_point=zero.value,
        zero_point_err=_zero_point_error(zero, fit.blended_flux),
        confusion=fit.blended_flux.error,
        slope=zero.slope,
        slope_err=zero.slope_err,
        fwhm=float(np.median([one.fwhm for one in measurements])),
        blend_radius=fit.neighbourhood.blend_radius,
        error_factor=float(np.median(standards.errors(epochs, measurements) / [one.error for one in measurements])),
        check_stars=len(checks.flux),
    )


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
