"""A difference image as the change in flux that a star at each of its pixels would need."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from lensblend.data.accuracy import ACCURACY
from lensblend.data.arrays import FWHM_PER_SIGMA, Array
from lensblend.data.noise import with_light_error

_SHAPE_ERROR = 0.1  # of a star's power: what a Gaussian leaves of a true PSF
_MISFIT_SHARE = 0.2  # of any further power that is left, which counts as variance
_HALF_RANGE = 6e4  # of a float16


@dataclass(frozen=True, eq=False)
class FluxMap:
    """On the reference's flux scale. It is packed in half precision, since a whole series is held at once."""

    sigmas: Array  # (rows, columns): the change over its error. NaN near masked pixels
    relative_error: Array  # (rows, columns): that error over `sky_error`
    sky_error: float  # of a flux on empty sky

    def flux_and_error(self, rows: slice) -> tuple[Array, Array]:
        """The change in flux and its error, in these rows of the map."""
        error = self.relative_error[rows].astype(np.float32) * np.float32(self.sky_error)
        return self.sigmas[rows].astype(np.float32) * error, error


def star_flux(image: Array, fwhm: float) -> Array:
    """The flux of the Gaussian star of this FWHM, in pixels, that best fits the image about each pixel."""
    sigma = fwhm / FWHM_PER_SIGMA
    return ndimage.gaussian_filter(image.astype(np.float32), sigma, truncate=3) * np.float32(_area(fwhm))


def flux_map(difference: Array, variance: Array, stars: Array, *, fwhm: float, scale: float, step: int = 1) -> FluxMap:
    """Fit a star at every pixel of a difference.

    What no star explains adds to the error, so dipoles, rings, tracks and hot pixels have little significance.

    Args:
        difference: (rows, columns) counts, NaN where masked.
        variance: (rows, columns) counts², of each pixel.
        stars: (rows, columns) counts, the frame's constant light above the sky.
        fwhm: the frame's, in pixels.
        scale: the frame's flux scale over the reference's.
        step: the map keeps one pixel in this many along each axis.
    """
    area = _area(fwhm)
    kept = np.s_[::step, ::step]
    missing = np.isnan(difference)
    filled = np.where(missing, 0, difference).astype(np.float32)
    variance = np.abs(variance)[kept]
    flux = star_flux(filled, fwhm)[kept]

    # The sum of squares in a box about each pixel, less what the fitted star and the noise account for.
    side = 2 * round(fwhm) + 1
    power = ndimage.uniform_filter(filled**2, side)[kept] * side**2
    star_power = (1 + _SHAPE_ERROR) * flux**2 / area
    noise_power = (side**2 + 4 * side) * variance  # its mean, and about three of its sigmas
    misfit = np.maximum(power - star_power - noise_power, 0)

    flux_variance = area * (variance + _MISFIT_SHARE * misfit)
    error = np.sqrt(with_light_error(flux_variance, star_flux(stars, fwhm)[kept], ACCURACY.star_error)) + 1e-20
    unmasked = star_flux(missing, fwhm)[kept] < 0.05 * area
    sky_error = float(np.median(error[::4, ::4]))
    return FluxMap(
        sigmas=_half_precision(np.where(unmasked, flux / error, np.nan)),
        relative_error=_half_precision(error / sky_error),
        sky_error=sky_error / scale,
    )


def _half_precision(image: Array) -> Array:
    return image.clip(-_HALF_RANGE, _HALF_RANGE).astype(np.float16)


def _area(fwhm: float) -> float:
    """The number of pixels whose noise enters a Gaussian star's flux."""
    return 4 * np.pi * (fwhm / FWHM_PER_SIGMA) ** 2
