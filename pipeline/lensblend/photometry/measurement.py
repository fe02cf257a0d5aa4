"""One frame's photometry: the source on the difference, the source with its blend on the frame, and check stars."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lensblend.data.accuracy import ACCURACY
from lensblend.data.arrays import Array, Position
from lensblend.data.box import Box
from lensblend.data.fourier import correlate
from lensblend.data.frame import Defect
from lensblend.data.stamp import Stamp
from lensblend.photometry.check_stars import CheckFluxes, measure_check_stars
from lensblend.photometry.crowded import CrowdedFlux, Group, crowded_flux
from lensblend.photometry.difference import (
    DifferenceFlux,
    difference_flux,
    frame_psf,
    local_sky,
    part_of,
    variance_with,
    without_ringing,
)
from lensblend.photometry.point_sources import PointSources
from lensblend.photometry.points import Flag
from lensblend.photometry.psf import as_seeing_changes, centroid_of, fwhm_of, star_in, stars_in
from lensblend.photometry.source_fit import SourceFit
from lensblend.photometry.squares import bounding_box, in_squares, squares_around
from lensblend.subtraction.subtracted import SubtractedEpoch, SubtractedFrame

_CORE = 0.4  # of the PSF's peak
_CROWDED_RADIUS = 2.6  # in FWHM, as are the next three
_FLUX_RADIUS = 1.5  # of the difference fit: on real frames the pixels beyond bring more error than signal
_SKY_ALONG_ROWS = 20.6
_SKY_ACROSS_ROWS = 6.6
_LEAST_SEEN = 0.03  # the share of Σ PSF² that must be unmasked
_LEAST_WINGS = 0.05  # and where the core is saturated, the share of Σ PSF
_PIXELS_IN_MISS = 4
_FLAG_OF = {
    Defect.NO_DATA: Flag.CORE_NO_DATA,
    Defect.BAD_PIXEL: Flag.CORE_BAD_PIXEL,
    Defect.COSMIC_RAY: Flag.CORE_COSMIC_RAY,
}


@dataclass(frozen=True)
class PhotometryPlan:
    """What the photometry of all a dataset's frames shares."""

    variables: SourceFit  # the source and its variable neighbours
    group: Group
    reference_flux: float  # of the source and its blend together
    check_stars: PointSources
    stamp_radius: int  # pixels

    @cached_property
    def jitter(self) -> Array:
        """The source's, as changes that move its light about."""
        return as_seeing_changes(self.variables.source.jitter, self.variables.source.psf)


@dataclass(frozen=True)
class Measurement:
    """All that one frame's photometry gives. Fluxes are in the unit of the reference."""

    flux: float  # the source's, less its flux in the reference
    error: float  # from photon noise
    psf_error: float  # from what is not known of this frame's PSF
    chi2: float  # for each pixel of the core, allowing for the PSF's mismatch
    from_wings: bool  # the core is saturated
    neighbour_flux: Array  # (neighbours,), each variable one's less its flux in the reference
    neighbour_error: Array  # from photon noise; infinite where it is masked
    crowded: CrowdedFlux
    fwhm: float  # pixels
    centre: Position  # of the source's light
    flag: Flag  # for the defects of this frame alone
    stamp: Array  # the difference around the source, NaN where masked or an outlier
    source_image: Array  # a star of unit flux at the source, on the stamp's pixels
    checks: CheckFluxes


@dataclass(frozen=True)
class _Cutout:
    """The pixels of one frame around the source, and that frame's PSF."""

    kernel: Array  # at the source; it sums to 1
    psf: Array
    fwhm: float  # pixels
    strip: Stamp  # a wide one, for the sky
    strip_stars: Array  # (1 + neighbours, rows, columns): the source and each variable neighbour on it, of unit flux
    stamp: Stamp  # the part of the strip that holds those stars
    fitted: Stamp  # the same, less the reference's noise, and NaN beyond the pixels that the difference fit uses
    defects: Defect  # why pixels of the source's core are masked

    @property
    def stars(self) -> Array:
        """The `strip_stars` on the pixels of the `stamp`."""
        return self.strip_stars[:, *self.stamp.box.within(self.strip.box)]

    @property
    def star(self) -> Array:
        """The source's image among them."""
        return self.stars[0]

    @property
    def neighbours(self) -> Array:
        return self.stars[1:]

    @property
    def saturated(self) -> bool:
        return Defect.SATURATED in self.defects

    @property
    def shows_source(self) -> bool:
        """Whether enough of the source is unmasked to give a flux."""
        shown = self.star[np.isfinite(self.fitted.difference)]
        if self.saturated:
            return bool(shown.sum() >= _LEAST_WINGS)
        return bool((shown**2).sum() >= _LEAST_SEEN * (self.star**2).sum())


def measure_frames(job: tuple[Sequence[SubtractedEpoch], PhotometryPlan]) -> list[Measurement | None]:
    """`measure_frame` for each of a batch of epochs."""
    epochs, plan = job
    return [measure_frame(epoch, plan) for epoch in epochs]


def measure_frame(epoch: SubtractedEpoch, plan: PhotometryPlan) -> Measurement | None:
    """Measure the source, with its variable neighbours, at fixed positions. None if the frame shows too little."""
    frame = epoch.open()
    source = plan.variables.source
    cutout = _cut_out(epoch, frame, plan.variables)
    if not cutout.shows_source:
        return None
    box = cutout.stamp.box

    # A first fit gives the source's brightness, on which the sky and the judging of outliers depend.
    rough = difference_flux(cutout.fitted, cutout.star, neighbours=cutout.neighbours)
    if not np.isfinite(rough.flux):
        return None
    total_flux = rough.flux + plan.reference_flux
    sky = _sky_around(cutout, rough)
    checks = measure_check_stars(
        frame, plan.check_stars, cutout.psf, fwhm=cutout.fwhm, scale=epoch.scale, like=total_flux
    )
    fit = difference_flux(
        cutout.fitted,
        cutout.star,
        sky=sky,
        mismatch=float(np.fmax(plan.variables.mismatch.usual(rough.flux), checks.mismatch)),
        neighbours=cutout.neighbours,
        psf_changes=total_flux * _jitter_images(cutout, plan) if cutout.saturated else None,
        ripple=ACCURACY.wing_ripple * total_flux * cutout.star.max() * cutout.saturated,
    )
    if not np.isfinite(fit.flux):
        return None

    # With the neighbours' changes taken out, only the source differs from the reference.
    image = cutout.stamp.stars + cutout.stamp.difference - fit.neighbour_light - sky
    image[fit.clipped] = np.nan
    variance = variance_with(cutout.stamp, fit.flux * cutout.star + fit.neighbour_light)
    crowded = crowded_flux(image, variance, box, cutout.psf, plan.group, fwhm=cutout.fwhm)

    stored_box = Box.around(source.position, plan.stamp_radius)
    stored_difference = frame.difference(stored_box)
    stored_difference[stored_box.relative_to(box).cut(np.isnan(image), False)] = np.nan
    psf_error = abs(total_flux) * _fractional_psf_error(cutout, fit, plan)
    if cutout.saturated:
        psf_error = max(psf_error, _wing_error(cutout, fit, sky))
    x, y = source.position + centroid_of(cutout.psf, cutout.fwhm)
    return Measurement(
        flux=fit.flux,
        error=fit.error,
        psf_error=psf_error,
        chi2=fit.chi2,
        from_wings=cutout.saturated,
        neighbour_flux=fit.neighbour_flux,
        neighbour_error=fit.neighbour_error,
        crowded=crowded,
        fwhm=cutout.fwhm,
        centre=(float(x), float(y)),
        flag=_flag(cutout, fit),
        stamp=stored_difference,
        source_image=star_in(cutout.psf, source.position, stored_box).astype(np.float32),
        checks=checks,
    )


def _cut_out(epoch: SubtractedEpoch, frame: SubtractedFrame, variables: SourceFit) -> _Cutout:
    """Read the pixels around the source from an epoch's opened `frame`, and choose those to fit."""
    source = variables.source
    kernel = frame.kernel.at(source.position) / epoch.scale
    psf, reference_noise = frame_psf(np.array([source.psf, source.reference_noise]), kernel)
    fwhm = fwhm_of(psf)

    x, y = np.round(source.position).astype(int).tolist()
    half_width = math.ceil(_SKY_ALONG_ROWS * fwhm)
    half_height = math.ceil(_SKY_ACROSS_ROWS * fwhm)
    strip = frame.stamp(Box(x - half_width, y - half_height, x + half_width + 1, y + half_height + 1))
    strip_stars = stars_in(psf, variables.positions, strip.box)

    # The fit reaches as far beyond a saturated patch as it otherwise does beyond the centre.
    defects, saturated_pixels = _core_defects(epoch, strip, strip_stars[0], fwhm)
    fit_radius = math.ceil(_FLUX_RADIUS * fwhm + math.sqrt(saturated_pixels / math.pi))
    stamp_radius = max(fit_radius, math.ceil(_CROWDED_RADIUS * fwhm))
    stamp = part_of(strip, bounding_box(squares_around(variables.positions, stamp_radius)))
    if saturated_pixels:
        stamp = without_ringing(stamp)
    difference = stamp.difference - star_in(reference_noise, source.position, stamp.box)
    is_fitted = in_squares(variables.positions, fit_radius, stamp.box)
    fitted = replace(stamp, difference=np.where(is_fitted, difference, np.nan))
    return _Cutout(kernel, psf, fwhm, strip, strip_stars, stamp, fitted, defects)


def _core_defects(epoch: SubtractedEpoch, strip: Stamp, star: Array, fwhm: float) -> tuple[Defect, int]:
    """Why pixels of the source's core are masked, and if by saturation, how many pixels around it are saturated."""
    core = star > _CORE * star.max()
    if np.isfinite(strip.difference[core]).all():
        return Defect(0), 0  # without opening the mask, which is slow
    mask = strip.box.cut(epoch.frame().mask, Defect.NO_DATA)
    defects = Defect(int(np.bitwise_or.reduce(mask[core])))
    if Defect.SATURATED not in defects:
        return defects, 0
    near = Box.around(strip.box.centre, math.ceil(_CROWDED_RADIUS * fwhm)).within(strip.box)
    return defects, int(np.count_nonzero(mask[near] & Defect.SATURATED))


def _sky_around(cutout: _Cutout, fit: DifferenceFlux) -> float:
    """The `local_sky` of the strip, once the variable neighbours' fitted changes are taken out of it."""
    source = cutout.strip_stars[0]
    neighbours = cutout.strip_stars[1:]
    difference = cutout.strip.difference - np.tensordot(fit.neighbour_flux, neighbours, 1)
    return local_sky(replace(cutout.strip, difference=difference), source, flux=fit.flux)


def _jitter_images(cutout: _Cutout, plan: PhotometryPlan) -> Array:
    """(changes, rows, columns): the jitter of a unit source, on this frame's stamp.

    It is fitted only where the core is lost. With the core, a plain PSF fit is better: the kernel was fitted to make
    just that flux right for the constant stars, whatever it gets wrong in their shape.
    """
    return star_in(frame_psf(plan.jitter, cutout.kernel), plan.variables.source.position, cutout.stamp.box)


def _fractional_psf_error(cutout: _Cutout, fit: DifferenceFlux, plan: PhotometryPlan) -> float:
    """The error of the fitted flux that comes from what is not known of this frame's PSF, as a share of that flux.

    Each independent 1σ change to the reference's PSF moves the flux by Σ response × (kernel ⊗ change). Filtering the
    one response with the kernel gives the same, and is quicker than blurring every change.
    """
    source = plan.variables.source
    changes = plan.jitter
    if cutout.saturated:
        # Without the core, the PSF's fixed errors no longer act alike on all frames, so they count as this frame's own.
        changes = np.concatenate([changes, as_seeing_changes(source.psf_errors, source.psf)])
    radius = changes.shape[-1] // 2
    around = Box.around(source.position, radius)
    response = correlate(around.relative_to(cutout.stamp.box).cut(fit.response, 0.0), cutout.kernel)
    dx, dy = np.subtract(around.centre, source.position).tolist()
    centred_response = star_in(response, (dx, dy), Box.around((0, 0), radius))
    return float(np.linalg.norm(np.tensordot(changes, centred_response, 2)))


def _wing_error(cutout: _Cutout, fit: DifferenceFlux, sky: float) -> float:
    """The error of a flux from the wings, as this frame's own residuals show it.

    The jitter is an average over frames that show the core, and a sharp frame's wings can miss by far more. Each miss
    is shared by a few pixels, so it does not average down as photon noise does.
    """
    light = fit.flux * cutout.star + fit.neighbour_light
    residual = np.nan_to_num(cutout.fitted.difference - sky - light)
    excess = (fit.response**2 * (residual**2 - variance_with(cutout.stamp, light))).sum()
    return math.sqrt(max(excess, 0) * _PIXELS_IN_MISS)


def _flag(cutout: _Cutout, fit: DifferenceFlux) -> Flag:
    """The flags for masked or rejected pixels in the source's core."""
    core = cutout.star > _CORE * cutout.star.max()
    flag = Flag(sum(flag for defect, flag in _FLAG_OF.items() if cutout.defects & defect))
    if fit.clipped[core].any():
        flag |= Flag.CORE_COSMIC_RAY
    if not (flag or cutout.defects) and np.isnan(cutout.stamp.difference[core]).any():
        flag |= Flag.CORE_BAD_PIXEL  # in the reference
    return flag
