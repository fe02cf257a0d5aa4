"""A check on ERR: away from the source S holds nothing, so its scatter there tests the errors of eqs. 10 and 14a."""

from __future__ import annotations

import math

import numpy as np
from scipy import ndimage

from lensblend.coadd.seeing import resampled_noise
from lensblend.data.arrays import Array, Position
from lensblend.data.fourier import COARSE, convolve, mean_over_frequencies
from lensblend.data.masks import distance_from
from lensblend.photometry.psf import resized

WELL_ABOVE = 1.3  # scatter over error, beyond which the errors are widened

_AWAY = 4.0  # FWHM: the least that is left out around the source, and around any other star that varies
_MOST_VARIABLES = 3  # that are left out besides: where more stand out, it is constant stars that did not cancel
_VARIABLE = 10.0  # sigmas: the mean over its core, at which a star plainly varies
_WINGS = 0.5  # sigmas: the mean over a ring, below which a star's wings no longer count
_BLOCK = 3.0  # FWHM: the side of the blocks in which the scatter is measured
_LEFT_OUT = 0.05  # of the blocks, the worst: real variable stars are in S by right
_LEAST_BLOCKS = 12


def scatter_over_error(pulls: Array, source: Position, *, fwhm: float) -> float | None:
    """The rms of S over its error away from the source and other variable stars, without the few worst places.

    Args:
        pulls: (rows, columns): S over its error, NaN where there are no data.
        source: its position in those pixels.
        fwhm: of S, in pixels.

    Returns:
        1 where the errors are true. None if the image is too small to tell.
    """
    side = math.ceil(_BLOCK * fwhm)
    rows, columns = (length // side for length in pulls.shape)
    squares = _without_variables(pulls.astype(float), source, fwhm) ** 2
    blocks = squares[: rows * side, : columns * side].reshape(rows, side, columns, side)
    counts = np.isfinite(blocks).sum((1, 3))
    full = counts > side**2 / 2
    means = np.sort(np.nansum(blocks, (1, 3))[full] / counts[full])
    if len(means) < _LEAST_BLOCKS:
        return None
    return math.sqrt(means[: -max(4, round(_LEFT_OUT * len(means)))].mean())  # one star can touch four blocks


def _without_variables(pulls: Array, source: Position, fwhm: float) -> Array:
    """The pulls with NaN on the source, and on the few other stars that are in S by right, such as a second event.

    A star that varies has one sign over its core. One that is badly subtracted has both, and stays.
    """
    pulls = _without_star(pulls, source, fwhm)
    for _ in range(_MOST_VARIABLES):
        known = np.nan_to_num(pulls)
        mean = np.abs(ndimage.uniform_filter(known, math.ceil(2 * fwhm)))
        mean_size = ndimage.uniform_filter(np.abs(known), math.ceil(2 * fwhm))
        y, x = np.unravel_index(np.where(mean > 0.9 * mean_size, mean, 0).argmax(), pulls.shape)
        if mean[y, x] < _VARIABLE or mean[y, x] <= 0.9 * mean_size[y, x]:
            break
        pulls = _without_star(pulls, (float(x), float(y)), fwhm)
    return pulls


def _without_star(pulls: Array, position: Position, fwhm: float) -> Array:
    """The pulls with NaN around a star, out to the first ring in which its wings are lost in the noise."""
    ring = (distance_from(position, pulls.shape) / fwhm).astype(int)
    seen = np.isfinite(pulls)
    rings = ring.max() + 1
    mean = np.bincount(ring[seen], pulls[seen], rings) / np.maximum(np.bincount(ring[seen], minlength=rings), 1)
    is_clear = (np.abs(mean) < _WINGS) & (np.arange(rings) >= _AWAY)
    first_clear = is_clear.argmax() if is_clear.any() else _AWAY
    return np.where(ring < first_clear, np.nan, pulls)


def star_pulls(image: Array, error: Array, psf: Array, *, fwhm: float) -> Array:
    """The flux of a star at each pixel of a sharp image, over its error: what white noise hides in single pixels.

    Args:
        image: (rows, columns), with white noise. NaN where there are no data.
        error: of each of its pixels.
        psf: the image's.
        fwhm: of that PSF, in pixels.
    """
    core = resized(psf, math.ceil(1.5 * fwhm))
    core = core - core.mean()  # an uneven sky is no star
    seen = np.isfinite(image + error)
    # Resampling lowers a pixel's noise only at frequencies that no star has.
    variance = convolve(np.where(seen, error, 0.0) ** 2, core**2) / mean_over_frequencies(resampled_noise(COARSE))
    return convolve(np.where(seen, image, 0.0), core) / np.sqrt(np.where(seen & (variance > 0), variance, np.nan))
