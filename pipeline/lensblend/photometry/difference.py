"""PSF photometry on one difference image."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from lensblend.arrays import Array, Position, robust_sigma
from lensblend.fourier import convolve
from lensblend.masks import distance_from, grow
from lensblend.photometry.psf import resized
from lensblend.subtraction.cutout import Cutout

_CLIP = 4.5
_PSF_ERROR = 0.03  # of the source's light in a pixel: a residual within it is no outlier


@dataclass(frozen=True)
class DifferenceFlux:
    flux: float
    error: float  # from photon noise alone
    chi2: float  # for each pixel of the star, allowing for the PSF's error
    clipped: Array  # the pixels left out as outliers


def frame_psf(psf: Array, kernel: Array) -> Array:
    """A frame's PSF from the reference's. It sums to the frame's flux scale, so fluxes come in the reference's unit."""
    return convolve(resized(psf, max(psf.shape[-1], len(kernel)) // 2), kernel)


def local_sky(cutout: Cutout, source: Position, *, fwhm: float) -> float:
    """What the kernel's smooth background missed around the source."""
    pulls = cutout.difference / np.sqrt(cutout.variance)
    around = np.isfinite(pulls) & (distance_from(cutout.box.local(source), pulls.shape) > 2.5 * fwhm)
    if around.sum() < 50:
        return 0.0
    around &= np.abs(pulls - np.median(pulls[around])) <= 4 * robust_sigma(pulls[around])
    return float(np.average(cutout.difference[around], weights=1 / cutout.variance[around]))


def difference_flux(cutout: Cutout, star: Array, *, sky: float = 0.0) -> DifferenceFlux:
    """The flux of `star`, a unit star on the cutout's pixels. The variance follows the model, not the noisy data."""
    seen = np.isfinite(cutout.difference)
    data, clipped = np.where(seen, cutout.difference - sky, 0), np.zeros_like(seen)
    flux = 0.0
    for step in range(4):
        variance = np.maximum(cutout.variance + cutout.slope * flux * star, 0.2 * cutout.variance)
        weights = (seen & ~clipped) / variance
        information = (weights * star**2).sum()
        if not information > 0:
            return DifferenceFlux(np.nan, np.nan, np.nan, clipped)
        flux = float((weights * star * data).sum() / information)
        allowed = variance + _PSF_ERROR**2 * ((flux * star) ** 2 + cutout.stars**2)
        pulls = (data - flux * star) / np.sqrt(allowed) * seen
        if step in (1, 2):
            # One bad pixel pulls the fit and so all the others: only those that stand out from the rest go.
            clipped = grow(np.abs(pulls) > _CLIP * max(1.0, robust_sigma(pulls[star > 0.1 * star.max()])), 1) & seen
    core = (star > 0.1 * star.max()) & seen & ~clipped
    return DifferenceFlux(
        flux, float(information**-0.5), float(np.mean(pulls[core] ** 2)) if core.any() else np.nan, clipped
    )
