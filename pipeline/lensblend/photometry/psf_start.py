"""The shape from which the fit of a PSF starts: a Moffat profile, or a PSF that was supplied."""

from __future__ import annotations

import math

import numpy as np
from scipy import ndimage

from lensblend.data.arrays import Array
from lensblend.data.supplied_psf import SuppliedPsf
from lensblend.photometry.psf import centroid_of, fwhm_of, moffat, resized

LEAST_FWHM = 1.8  # pixels: stamps and components sized for a sharper PSF would fall between the pixels

_RADIUS = 5.5  # in FWHM
_MOFFAT_BETA = 2.7


def first_guess(fwhm: float, supplied: SuppliedPsf | None = None) -> Array:
    """A PSF that sums to 1, with that FWHM in pixels, on a stamp as large as a fitted PSF's.

    It is a Moffat profile, or the `supplied` PSF stretched to that width, since the seeing of the reference is seldom
    the one for which a PSF was made. Beyond the edge of a supplied stamp, the Moffat profile gives the wings.
    """
    radius = math.ceil(_RADIUS * max(fwhm, LEAST_FWHM))
    profile = moffat(fwhm, radius, _MOFFAT_BETA)
    if supplied is None:
        return profile
    stretched = _stretched(supplied, fwhm, radius)
    covered = np.isfinite(stretched)
    stretched *= profile[covered].sum() / stretched[covered].sum()
    return np.where(covered, stretched, profile)


def supplied_fwhm(supplied: SuppliedPsf) -> float:
    """Its FWHM, in the frames' pixels."""
    stamp, _ = _about_peak(supplied.image)
    return fwhm_of(stamp) / supplied.oversampling


def _stretched(supplied: SuppliedPsf, fwhm: float, radius: int) -> Array:
    """The PSF, resampled about its centre of light to that FWHM and radius on the grid's axes. NaN beyond its edges."""
    image = supplied.image
    stamp, peak = _about_peak(image)
    own_fwhm = fwhm_of(stamp)
    centre = peak + centroid_of(stamp, own_fwhm)
    offsets = np.arange(-radius, radius + 1) * own_fwhm / fwhm
    columns, rows = centre[:, None, None] + np.tensordot(supplied.orientation, np.meshgrid(offsets, offsets), 1)
    inside = (rows >= 0) & (rows <= image.shape[0] - 1) & (columns >= 0) & (columns <= image.shape[1] - 1)
    return np.where(inside, ndimage.map_coordinates(image, [rows, columns], float, order=5, mode="nearest"), np.nan)


def _about_peak(image: Array) -> tuple[Array, Array]:
    """A square stamp of the image, centred on its brightest pixel and padded with zeros, and that pixel's x and y."""
    y, x = np.unravel_index(image.argmax(), image.shape)
    radius = max(image.shape)
    stamp = np.zeros((2 * radius + 1, 2 * radius + 1))
    stamp[radius - y :, radius - x :][: image.shape[0], : image.shape[1]] = image
    return resized(stamp, radius // 2), np.array([x, y])
