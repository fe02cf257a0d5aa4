"""The linear algebra of a generalised least-squares fit to a stamp whose pixels' errors are correlated."""

from __future__ import annotations

import numpy as np
from scipy import fft, linalg

from lensblend.data.arrays import Array
from lensblend.errors import StageError
from lensblend.photometry.psf import resized


def stationary_covariance(correlation: Array, pixels: Array, *, side: int) -> Array:
    """(pixels, pixels): the covariance of noise that depends only on the offset between two pixels.

    Args:
        correlation: a centred stamp of the covariance at each offset.
        pixels: (pixels, 2), the x and y of each, counted from the corner of a square.
        side: of that square, in pixels.
    """
    by_offset = fft.ifftshift(resized(correlation, side)).astype(float)
    # A correlation that was cut short has negative power at some frequencies, which no noise can have.
    power = np.maximum(fft.rfft2(by_offset).real, 0)
    by_offset = fft.fftshift(fft.irfft2(power, by_offset.shape))
    flat_index = pixels[:, 1] * len(by_offset) + pixels[:, 0]
    zero_offset = by_offset.size // 2
    return by_offset.take(flat_index[:, None] - flat_index + zero_offset)


def whitening_matrix(covariance: Array) -> Array:
    """The matrix that gives noise of this covariance unit variance and no correlation."""
    if not np.isfinite(covariance).all():
        raise StageError("The stars around the source could not be fitted: the reference's noise or PSF is not finite.")
    try:
        triangle = linalg.cholesky(covariance, lower=True, check_finite=False)
    except linalg.LinAlgError:
        # Where a few errors dwarf the photon noise, rounding can leave the smallest variances negative.
        variances, axes = linalg.eigh(covariance)
        return (axes / np.sqrt(np.maximum(variances, 1e-12 * variances.max()))).T
    return linalg.solve_triangular(triangle, np.eye(len(triangle)), lower=True, check_finite=False)


def covariance_from(normal: Array) -> Array:
    """The inverse of a normal matrix that may be singular. What the data do not fix gets a huge variance."""
    scale = np.sqrt(np.diag(normal))
    scale[scale == 0] = 1e-30
    scales = np.outer(scale, scale)
    curvatures, axes = np.linalg.eigh(normal / scales)
    return axes / (np.maximum(curvatures, 0) + 1e-10) @ axes.T / scales
