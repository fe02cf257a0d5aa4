"""Patterns that the detector leaves in the sky, and that no smooth background can follow: steps and fringes."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from lensblend.calibration.maps import sample
from lensblend.data.arrays import Array, robust_sigma, row_medians

_MOST_LINES = 256  # along a step
_EDGE = 12  # pixels, in which a frame's border may do as it likes
_LEAST_STEP = 0.3  # sigmas of one pixel
_STEP_SIGMAS = 6.0  # sigmas of the step's own estimate
_TILE = 96  # pixels
_MOST_TILES = 5  # along each axis
_SHORTEST_PERIOD = 8.0  # pixels
_LONGEST_PERIOD = 48.0
_FRINGE_CONTRAST = 16.0  # power over the median at that period; stars and noise reach about 10
_LEAST_FRINGE = 0.15  # amplitude, in sigmas of one pixel


class SkyStep(NamedTuple):
    """A straight edge across the whole frame, at which the sky's level jumps."""

    axis: str  # "column" or "row"
    place: int  # the first one after the step, counted from 0
    height: float  # counts


class SkyPatterns(NamedTuple):
    """What one frame's sky shows."""

    step: SkyStep | None
    fringes: float | None  # their amplitude, in counts


def common_step(steps: Sequence[SkyStep | None]) -> list[SkyStep]:
    """Of each frame's step, those at the commonest place, if enough frames have it to be the detector's own."""
    found = [step for step in steps if step]
    if not found:
        return []
    [(commonest, count)] = Counter((step.axis, step.place) for step in found).most_common(1)
    return [step for step in found if (step.axis, step.place) == commonest] if is_common(count, len(steps)) else []


def is_common(count: int, frames: int) -> bool:
    """Whether a pattern that so many of the frames show is more than a trail or a flare in a few."""
    return count >= max(min(3, frames), 0.1 * frames)


def find_step(image: Array, masked: Array, sky_sigma: float) -> SkyStep | None:
    """Find the clearest step between two columns or two rows, such as amplifiers of different level or gain leave.

    Args:
        image: (rows, columns) calibrated counts.
        masked: (rows, columns), true at bad pixels.
        sky_sigma: The noise of one pixel, in counts.
    """
    for axis, pixels, bad in (("column", image, masked), ("row", image.T, masked.T)):
        stride = 1 + len(pixels) // (_MOST_LINES + 1)
        if pixels.shape[1] < 4 * _EDGE:
            continue
        jumps = np.diff(pixels[::stride], axis=1)
        # Stars' flanks are left out by their own steepness, and a median of whole counts would be too coarse.
        centre = row_medians(np.ascontiguousarray(jumps.T))
        weights = (np.abs(jumps - centre) < 4 * sky_sigma) & ~(bad[::stride, 1:] | bad[::stride, :-1])
        profile = (jumps * weights).sum(axis=0) / np.maximum(weights.sum(axis=0), 1)
        profile[weights.mean(axis=0) < 0.3] = 0
        profile -= ndimage.median_filter(profile, 9, mode="nearest")
        place = _EDGE + int(np.argmax(np.abs(profile[_EDGE:-_EDGE])))
        height = float(profile[place])
        # An odd column is a jump and its return; a step stays.
        stays = float(profile[place - 4 : place + 5].sum()) / height > 0.5 if height else False
        is_clear = abs(height) > max(_STEP_SIGMAS * robust_sigma(profile), _LEAST_STEP * sky_sigma)
        if stays and is_clear and _is_sharp(jumps[weights[:, place], place - 1 : place + 2] / height):
            return SkyStep(axis, place + 1, height)
    return None


def _is_sharp(jumps: Array) -> bool:
    """Whether the middle of three jumps, in units of the step, is the whole step. A star's flank has all three."""
    excess = jumps[:, 1] - (jumps[:, 0] + jumps[:, 2]) / 2
    error = 1.25 * robust_sigma(excess) / np.sqrt(len(excess))
    return bool(np.median(excess) > max(0.6, 4.5 * error))


def fringe_amplitude(image: Array, sky_sigma: float) -> float | None:
    """The rough amplitude, in counts, of ripples in the sky. None if there are none.

    Within a small tile, fringes are a wave with one direction. Stars and noise have the same power in all directions.

    Args:
        image: (rows, columns) calibrated, finite counts.
        sky_sigma: The noise of one pixel, in counts.
    """
    if min(image.shape) < _TILE:
        return None
    starts = [
        np.linspace(0, length - _TILE, min(2 * length // _TILE - 1, _MOST_TILES), dtype=int) for length in image.shape
    ]
    tiles = np.array([image[y : y + _TILE, x : x + _TILE] for y in starts[0] for x in starts[1]])
    tiles -= np.median(tiles[:, ::3, ::3], axis=(1, 2), keepdims=True)
    reach = 1.5 * max(robust_sigma(sample(tiles.reshape(-1, _TILE))), sky_sigma)
    on_stars = ndimage.maximum_filter(ndimage.uniform_filter(tiles, (1, 3, 3)), (1, 5, 5)) > 1.3 * reach
    tiles = np.where(on_stars, 0, np.clip(tiles, -reach, reach))
    window = np.outer(*[np.hanning(_TILE)] * 2).astype(np.float32)
    power = np.abs(np.fft.rfft2((tiles - tiles.mean(axis=(1, 2), keepdims=True)) * window)) ** 2
    cycles = np.rint(_TILE * np.hypot(np.fft.fftfreq(_TILE)[:, None], np.fft.rfftfreq(_TILE)))
    contrast = np.zeros(len(tiles))  # of each tile's clearest wave, over the others of its period
    strongest = np.zeros(len(tiles))  # that wave's power
    for count in range(round(_TILE / _LONGEST_PERIOD), round(_TILE / _SHORTEST_PERIOD) + 1):
        peak = power[:, cycles == count].max(axis=1)
        usual = np.median(power[:, (np.abs(cycles - count) <= 1) & (cycles > 0)], axis=1)
        ratio = peak / np.maximum(usual, np.finfo(np.float32).tiny)
        strongest = np.where(ratio > contrast, peak, strongest)
        contrast = np.maximum(ratio, contrast)
    amplitude = 2 * float(np.sqrt(np.median(strongest)) / window.sum())
    return amplitude if np.median(contrast) > _FRINGE_CONTRAST and amplitude > _LEAST_FRINGE * sky_sigma else None
