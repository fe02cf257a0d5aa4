"""Notice frames that were taken through another filter than their header says.

Through another filter, each star is brighter or fainter by its own colour. Cloud changes all stars alike, and seeing,
airmass and the flat field change them gradually, so only a filter splits the frames into two distinct groups.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from lensblend.data.arrays import Array, robust_sigma
from lensblend.errors import FrameError
from lensblend.registration.matching import StarMatcher
from lensblend.registration.stars import Stars

FEWEST_FRAMES = 6

_MOST_STARS = 60
_FEWEST_STARS = 12
_GAP = 4.0  # between the groups, in sigmas of the frames within them
_LEAST_SCATTER = 0.005  # magnitudes
_LEAST_COLOUR = 0.04  # magnitudes: the scatter of the stars' differences between the groups


@dataclass(frozen=True)
class FilterSplit:
    """Two groups of frames, in which the stars have different relative brightnesses.

    Attributes:
        odd: The indices of the frames in the smaller group.
        compared: The number of frames in both.
        colour_scatter: Of the stars' differences between the groups, in magnitudes.
    """

    odd: tuple[int, ...]
    compared: int
    colour_scatter: float


def find_filter_split(frames: Sequence[Stars]) -> FilterSplit | None:
    """Compare the bright stars of frames that should be of one filter. None if they are alike, or too few match."""
    if len(frames) < FEWEST_FRAMES:
        return None
    magnitudes, positions = _matched_magnitudes(frames)
    common = np.isfinite(magnitudes).mean(axis=0) >= 0.6
    magnitudes = magnitudes[:, common]
    used = np.flatnonzero(np.isfinite(magnitudes).sum(axis=1) >= max(_FEWEST_STARS, common.sum() / 2))
    if len(used) < FEWEST_FRAMES:
        return None
    log_seeing = np.log([frames[index].fwhm for index in used.tolist()])
    residuals = _residuals(magnitudes[used], positions[common], log_seeing)
    is_odd = _smaller_group(residuals)
    if is_odd is None:
        return None
    odd = residuals[is_odd]
    usual = residuals[~is_odd]
    colour = robust_sigma(np.median(odd, axis=0) - np.median(usual, axis=0))
    noise = max(robust_sigma(group - np.median(group, axis=0)) for group in (odd, usual))
    # In the worst seeing stars merge, which no trend foresees. The usual frames of like seeing show by how much.
    of_like_seeing = usual[np.abs(log_seeing[~is_odd] - log_seeing[is_odd, None]).argmin(axis=1)]
    merging = robust_sigma(np.median(of_like_seeing, axis=0) - np.median(usual, axis=0))
    if colour < max(_LEAST_COLOUR, 3 * noise, 3 * merging):
        return None
    return FilterSplit(tuple(used[is_odd].tolist()), len(used), colour)


def _smaller_group(residuals: Array) -> Array | None:
    """Split the frames at the widest gap along the pattern of stars that differs most between them.

    Args:
        residuals: (frames, stars) magnitudes.

    Returns:
        (frames,), true in the smaller group. None if the gap is not clear.
    """
    scores = np.linalg.svd(residuals, full_matrices=False).U[:, 0]  # along the first principal component
    ordered = np.sort(scores)
    after_gap = int(np.argmax(np.diff(ordered)[1:-1])) + 2  # a group has two frames at least
    low, high = np.split(ordered, [after_gap])
    within = np.concatenate([low - low.mean(), high - high.mean()]).std(ddof=2)
    if high.min() - low.max() < _GAP * within:
        return None
    is_high = scores >= high.min()
    return np.asarray(is_high if len(high) < len(low) else ~is_high)


def _matched_magnitudes(frames: Sequence[Stars]) -> tuple[Array, Array]:
    """(frames, stars) magnitudes, NaN where a star was not found, and the stars' (stars, 2) places in one frame."""
    reference = frames[int(np.argsort([stars.fwhm for stars in frames])[len(frames) // 2])]
    match = StarMatcher(reference)
    positions = reference.positions[:_MOST_STARS]
    magnitudes = np.full((len(frames), len(positions)), np.nan)
    for row, stars in zip(magnitudes, frames, strict=True):
        with suppress(FrameError):  # the stage that registers the frames says why
            distance, nearest = KDTree(stars.positions).query(match(stars).transform(positions))
            found = distance < max(1.0, stars.fwhm / 3)
            row[found] = -2.5 * np.log10(stars.flux[nearest[found]])
    return magnitudes, positions


def _residuals(magnitudes: Array, positions: Array, log_seeing: Array) -> Array:
    """The magnitudes, less what a star's mean, a smooth flat field and a trend with seeing explain. 0 where missing.

    Args:
        magnitudes: (frames, stars), NaN where a star was not found.
        positions: (stars, 2) pixels.
        log_seeing: (frames,), the logarithm of each frame's FWHM.
    """
    residuals = np.ma.masked_invalid(magnitudes)
    for axis in (0, 1, 0, 1, 0):  # a median polish: each star's mean, and each frame's transparency
        residuals = residuals - np.ma.median(residuals, axis=axis, keepdims=True)
    x, y = ((positions - positions.mean(axis=0)) / np.ptp(positions)).T
    field = np.column_stack([np.ones_like(x), x, y, x * x, x * y, y * y])
    filled = np.zeros(magnitudes.shape)
    for row, values, found in zip(filled, residuals.filled(0), np.isfinite(magnitudes), strict=True):
        # A variable star must neither bend the flat field nor pass for a filter.
        reach = 3 * max(robust_sigma(values[found]), _LEAST_SCATTER)
        steady = found & (np.abs(values - np.median(values[found])) < reach)
        row[steady] = values[steady] - field[steady] @ np.linalg.lstsq(field[steady], values[steady])[0]
    seeing = (log_seeing - log_seeing.mean())[:, None]
    # Where the seeing hardly varies, any trend with it would be the filter's own.
    return np.asarray(filled - seeing @ (seeing.T @ filled) / (np.sum(seeing**2) + len(seeing) * 0.1**2))
