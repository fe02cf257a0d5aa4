"""Hot pixels, found across a series of frames that has no darks.

In one undersampled frame a hot pixel is hard to tell from a star. In the median of many, on the detector's own pixels,
it is not: stars that move are gone, cosmic rays too, and a star that stays shows its shoulders above the lower noise.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from lensblend.calibration.maps import block_medians, sample, spread
from lensblend.data.arrays import FWHM_PER_SIGMA, Array, robust_sigma

MOST_FRAMES = 15  # more gain little
BORDER = 2  # pixels: how far a pixel's surroundings reach

_FEWEST_FRAMES = 5
_WIDEST = 3.5  # FWHM, in pixels
_HOT = 3.0  # sigmas of one frame
_SKY_BLOCK = 16
_RING = [(dy, dx) for dy in range(-2, 3) for dx in range(-2, 3) if max(abs(dy), abs(dx)) == BORDER]
_SHOULDER_OF_MOVED = 0.3  # the most that a hot pixel's neighbours may have of its height, once the stars are gone


def is_worth_searching(fwhms: Sequence[float]) -> bool:
    """Whether frames of this seeing, in pixels, are many enough, and too sharp for each to find its own hot pixels."""
    return len(fwhms) >= _FEWEST_FRAMES and bool(np.median(fwhms) <= _WIDEST)


def find_hot_pixels(stack: Array, fwhm: float) -> Array:
    """Find the pixels that stand alone above their surroundings in most frames.

    Args:
        stack: (frames, rows, columns) counts, not registered, with NaN where there are none. It is overwritten.
        fwhm: Of the stars, in pixels, in the sharpest of the frames.

    Returns:
        (rows, columns), true at hot pixels.
    """
    skies = np.array([block_medians(frame, _SKY_BLOCK, step=2) for frame in stack])
    for frame, sky in zip(stack, skies, strict=True):
        frame -= spread(sky, _SKY_BLOCK, frame.shape)
    np.nan_to_num(stack, copy=False, nan=0, posinf=0, neginf=0)
    sigma = float(np.median([robust_sigma(sample(np.diff(frame))) for frame in stack])) / np.sqrt(2)
    median = np.median(stack, axis=0)
    hot = np.zeros(median.shape, bool)
    if not sigma > 0:
        return hot
    y, x = np.nonzero(median > _HOT * sigma)

    def values(dy: int, dx: int) -> Array:
        """(frames, candidates): the pixel at this offset from each, with the sky's blocks put back."""
        rows, columns = _mirrored(y + dy, median.shape[0]), _mirrored(x + dx, median.shape[1])
        return np.asarray(stack[:, rows, columns] + skies[:, rows // _SKY_BLOCK, columns // _SKY_BLOCK])

    # Each frame has its own surroundings, since in a crowded field other stars come and go.
    around = np.median([values(dy, dx) for dy, dx in _RING], axis=0)
    heights = values(0, 0) - around
    shoulders = np.array([values(0, -1) + values(0, 1), values(-1, 0) + values(1, 0)]) / 2 - around
    height = np.median(heights, axis=0)
    shoulder = np.median(shoulders, axis=1).min(axis=0)
    is_steady = np.percentile(heights - shoulders.min(axis=0), 20, axis=0) > 0.5 * _HOT * sigma
    median_sigma = 1.25 * sigma / np.sqrt(len(stack))
    if _stars_have_moved(stack, median, sigma):
        is_alone = shoulder < _SHOULDER_OF_MOVED * height
    else:
        # Half of what a Gaussian star has, when it is centred on the pixel.
        least = np.clip(0.5 * np.exp(-0.5 * (FWHM_PER_SIGMA / fwhm) ** 2), 0.07, 0.2)
        is_alone = shoulder + 2 * median_sigma < least * height
    hot[y, x] = is_alone & is_steady & (height > max(_HOT * sigma, 6 * median_sigma))
    return hot


def _stars_have_moved(stack: Array, median: Array, sigma: float) -> bool:
    """Whether the `median` of the sky-subtracted frames has under a tenth as many pixels on stars as one frame has."""

    def pixels_on_stars(image: Array) -> int:
        return int(np.count_nonzero(_shoulders(image) > 5 * sigma))

    return bool(pixels_on_stars(median) < 0.1 * np.median([pixels_on_stars(frame) for frame in stack[:3]]))


def _mirrored(index: Array, length: int) -> Array:
    """The indices, with those beyond an axis of this length reflected back into it."""
    return np.asarray(length - 1 - np.abs(length - 1 - np.abs(index)))


def _shoulders(image: Array) -> Array:
    """The mean of each pixel's two neighbours, along the axis where that is lower."""
    padded = np.pad(image, 1, mode="reflect")
    return np.asarray(np.minimum(padded[1:-1, :-2] + padded[1:-1, 2:], padded[:-2, 1:-1] + padded[2:, 1:-1]) / 2)
