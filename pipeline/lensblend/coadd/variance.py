"""The variance of each pixel of a frame, once it is matched to the worst seeing."""

from __future__ import annotations

import numpy as np

from lensblend.coadd.seeing import resampled_noise
from lensblend.data.arrays import Array
from lensblend.data.compiled import compiled
from lensblend.data.fourier import COARSE, mean_over_frequencies, stamp_of

_RADIUS = 12
_NEGLIGIBLE = 0.002  # of a profile's peak


def matched_variance(variance: Array, matching: Array) -> Array:
    """The σ_i² of the paper's eq. 6, for a frame that has been matched.

    The variance is convolved with the kernel's square. That is narrower than a star, so its profiles along the two
    axes stand in for it. That is several times quicker, and errs by some per cent on a bright star in a trailed frame.

    Args:
        variance: (rows, columns): of the frame's pixels before that.
        matching: the transform of the matching kernel, on the COARSE grid.
    """
    squared = stamp_of(matching, COARSE, _RADIUS) ** 2
    gain = mean_over_frequencies(np.abs(matching) ** 2 * resampled_noise(COARSE))
    along_x = _profile(squared.sum(0))
    along_y = _profile(squared.sum(1)) * np.float32(gain)
    return _convolve(np.ascontiguousarray(variance, np.float32), along_x, along_y)


def _profile(sums: Array) -> Array:
    """A kernel's sums along one axis, cut to where they matter and scaled to add up to 1."""
    reach = np.abs(np.flatnonzero(sums > _NEGLIGIBLE * sums.max()) - _RADIUS).max()
    core = sums[_RADIUS - reach : _RADIUS + reach + 1]
    return (core / core.sum()).astype(np.float32)


@compiled(fastmath=True)
def _convolve(image: Array, along_x: Array, along_y: Array) -> Array:
    """The image convolved with a kernel along each axis. The outermost pixels stand for all beyond them."""
    rows, columns = image.shape
    reach = len(along_x) // 2
    result = np.zeros_like(image)
    line = np.empty(columns + 2 * reach, np.float32)  # one row after the kernel along y, with a margin
    inner = line[reach : reach + columns]
    for y in range(rows):
        inner[:] = 0
        for lag, tap in enumerate(along_y):
            _add_scaled(inner, image[min(max(y + len(along_y) // 2 - lag, 0), rows - 1)], tap)
        line[:reach] = inner[0]
        line[reach + columns :] = inner[-1]
        for lag, tap in enumerate(along_x):
            _add_scaled(result[y], line[2 * reach - lag :], tap)
    return result


@compiled(fastmath=True, inline="always")
def _add_scaled(total: Array, values: Array, factor: float) -> None:
    for i in range(len(total)):
        total[i] += factor * values[i]
