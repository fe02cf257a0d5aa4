"""The shift between two small stamps, from their pixels.

In a crowded stamp, poor seeing merges the few stars that could be listed, but the pattern of light remains. The stamps
are brought to one seeing, and correlated by the ranks of their pixels, so that no single star can make a match.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import fft, ndimage

from lensblend.data.arrays import FWHM_PER_SIGMA, Array, robust_sigma
from lensblend.data.frame import Defect, Frame
from lensblend.data.transform import Transform
from lensblend.registration.solution import Astrometry

LARGEST_STAMP = 160  # pixels on a side. A larger frame whose stars fail is not short of them

_LEAST_OVERLAP = 0.6  # of the smaller stamp
_LEAST_SIGMAS = 5.5  # of the best correlation, which is chosen among some hundred independent shifts
_LEAST_CORRELATION = 0.6  # streaks along the rows give unrelated fields up to 0.3; one field gives about 0.95
_SKY_SCALE = 2.0  # FWHM: the sigma of the smoothing whose result is taken as sky


def match_pixels(grid: Frame, frame: Frame, *, grid_fwhm: float, frame_fwhm: float) -> Astrometry | None:
    """The shift from the grid frame to another of the same camera. None if no shift makes them alike.

    It is good to a few tenths of a pixel, and the kernel takes up the rest. The two FWHM are in pixels.
    """
    fwhm = max(grid_fwhm, frame_fwhm)
    grid_light = _starlight(grid, own_fwhm=grid_fwhm, fwhm=fwhm)
    frame_light = _starlight(frame, own_fwhm=frame_fwhm, fwhm=fwhm)
    correlation, overlap = _correlate(_ranks(grid_light), _ranks(frame_light))

    # Fisher's transformation: among n independent pairs of values, atanh(r) √(n − 3) is a standard normal by chance.
    independent = overlap / (math.pi * (fwhm / 2) ** 2 / math.log(2))
    sigmas = np.arctanh(correlation.clip(-0.999, 0.999)) * np.sqrt(np.maximum(independent - 3, 0))
    sigmas[overlap < _LEAST_OVERLAP * overlap.max()] = 0
    row, column = np.unravel_index(sigmas.argmax(), sigmas.shape)
    if sigmas[row, column] < _LEAST_SIGMAS or correlation[row, column] < _LEAST_CORRELATION:
        return None

    no_shift_row, no_shift_column = (length // 2 for length in correlation.shape)
    dx = column - no_shift_column + _vertex(correlation[row, column - 1 : column + 2])
    dy = row - no_shift_row + _vertex(correlation[row - 1 : row + 2, column])
    grid_contrast, frame_contrast = (robust_sigma(light[np.isfinite(light)]) for light in (grid_light, frame_light))
    shift = Transform.affine(np.eye(2), (dx, dy))
    return Astrometry(shift, matched_stars=0, residual=0.0, flux_ratio=frame_contrast / grid_contrast, scale=1.0)


def _starlight(frame: Frame, *, own_fwhm: float, fwhm: float) -> Array:
    """The image blurred from its own FWHM to that one, less its smooth sky. NaN where it has no data."""
    blur = math.sqrt(fwhm**2 - own_fwhm**2) / FWHM_PER_SIGMA
    image = ndimage.gaussian_filter(frame.image.astype(float), math.hypot(blur, 1.0))  # and a little, against the noise
    capped = np.minimum(image, np.percentile(image, 90))  # so that a bright star digs no hole around itself
    sky = ndimage.gaussian_filter(capped, _SKY_SCALE * fwhm)
    return np.where(frame.mask & Defect.NO_DATA, np.nan, image - sky)


def _ranks(image: Array) -> Array:
    """Each pixel's rank among the image's, as a share of their number. NaN stays NaN."""
    seen = np.isfinite(image)
    return np.where(seen, np.searchsorted(np.sort(image[seen]), image) / max(seen.sum(), 1), np.nan)


def _correlate(grid: Array, frame: Array) -> tuple[Array, Array]:
    """For every shift, the correlation coefficient of the pixels that overlap, and their number (Padfield 2012).

    Pixels that are NaN take no part. In both results, no shift at all lies at (rows // 2, columns // 2).
    """
    shape = tuple(2 * np.maximum(grid.shape, frame.shape))

    def overlap_sum(grid_power: int, frame_power: int) -> Array:
        """Σ grid^grid_power × frame^frame_power over the overlap."""
        grid_transform = fft.rfft2(np.where(np.isnan(grid), 0, grid**grid_power), shape)
        frame_transform = fft.rfft2(np.where(np.isnan(frame), 0, frame**frame_power), shape)
        return fft.fftshift(fft.irfft2(grid_transform.conj() * frame_transform, shape))

    count = np.maximum(overlap_sum(0, 0), 1)
    grid_sum, frame_sum = overlap_sum(1, 0), overlap_sum(0, 1)
    covariance = overlap_sum(1, 1) - grid_sum * frame_sum / count
    grid_variance = overlap_sum(2, 0) - grid_sum**2 / count
    frame_variance = overlap_sum(0, 2) - frame_sum**2 / count
    return covariance / np.sqrt(np.maximum(grid_variance * frame_variance, 1e-6)), count


def _vertex(values: Array) -> float:
    """Where the parabola through three values peaks, in pixels from the middle one."""
    before, middle, after = values
    curvature = before - 2 * middle + after
    return float(np.clip((before - after) / (2 * curvature), -1, 1)) if curvature < 0 else 0.0
