"""A check on ERR: away from the source S holds nothing, so its scatter there tests the errors of eqs. 10 and 14a."""

from __future__ import annotations

import math

import numpy as np

from lensblend.coadd.seeing import resampled_noise
from lensblend.data.arrays import Array, Position
from lensblend.data.fourier import COARSE, convolve, mean_over_frequencies
from lensblend.data.masks import distance_from
from lensblend.photometry.psf import resized

WELL_ABOVE = 1.3  # scatter over error, beyond which the errors are widened

_AWAY = 4.0  # FWHM from the source
_BLOCK = 3.0  # FWHM: the side of the blocks in which the scatter is measured
_LEFT_OUT = 0.05  # of the blocks, the worst: real variable stars are in S by right
_LEAST_BLOCKS = 12


def scatter_over_error(pulls: Array, source: Position, *, fwhm: float) -> float | None:
    """The rms of S over its error away from the source, without the few worst places.

    Args:
        pulls: (rows, columns): S over its error, NaN where there are no data.
        source: its position in those pixels.
        fwhm: of S, in pixels.

    Returns:
        1 where the errors are true. None if the image is too small to tell.
    """
    side = math.ceil(_BLOCK * fwhm)
    rows, columns = (length // side for length in pulls.shape)
    squares = np.where(distance_from(source, pulls.shape) > _AWAY * fwhm, pulls.astype(float) ** 2, np.nan)
    blocks = squares[: rows * side, : columns * side].reshape(rows, side, columns, side)
    counts = np.isfinite(blocks).sum((1, 3))
    full = counts > side**2 / 2
    means = np.sort(np.nansum(blocks, (1, 3))[full] / counts[full])
    if len(means) < _LEAST_BLOCKS:
        return None
    return math.sqrt(means[: -max(4, round(_LEFT_OUT * len(means)))].mean())  # one star can touch four blocks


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
