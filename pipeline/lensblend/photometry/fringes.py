"""A pattern that stays on the detector while the stars move over it: fringes, and what a flat field missed.

Each difference is its own strength × pattern(detector) + what all of them share on the sky. Frames at other pointings
show the pattern that lies under the source in this one.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from lensblend.arrays import Array

_SMOOTHING = 0.8  # cells
_SKY = 41  # cells: anything smoother than a square of this side is sky
_FLOOR = 0.2  # of the usual weight: where the frames saw less of the pattern, it fades to nothing
_ROUNDS = 6
_LEAST_GAIN = 0.01


@dataclass(frozen=True)
class Fringes:
    images: Array  # (frame, row, column), each from the other frames alone
    gain: float  # the share of the differences' variance that they take away, on the scale of a star's core


def fit_fringes(differences: Array, weights: Array, places: Array) -> Fringes | None:
    """None if the frames show no such pattern.

    Each is (frame, row, column), on cells about half a FWHM wide. `places` numbers the detector's cell under each.
    """
    light, seen = (_smooth(part) for part in (weights * _without_sky(differences, weights), weights))
    cells = np.unique(places, return_inverse=True)[1].reshape(places.shape)

    def from_others(values: Array) -> Array:
        return np.bincount(cells.ravel(), values.ravel()).astype(np.float32)[cells] - values

    strength, left, before = np.ones((len(light), 1, 1), np.float32), light, _scatter(light, seen)
    for _ in range(_ROUNDS):
        unshared = light - seen * _ratio(left.sum(0) - left, seen.sum(0) - seen)
        evidence = from_others(strength**2 * seen)
        pattern = _ratio(from_others(strength * unshared), evidence + _FLOOR * np.median(evidence[:, ::4, ::4]))
        overlap, power = (part.sum((1, 2), keepdims=True) for part in (unshared * pattern, seen * pattern**2))
        # Without dithers the others' departures from the mean are minus this frame's, which is no pattern.
        strength = np.maximum(_ratio(overlap, power), 0)
        left = light - seen * strength * pattern
        if not _scatter(left, seen) < (1 - _LEAST_GAIN) * before:
            return None
    return Fringes(strength * pattern, 1 - _scatter(left, seen) / before)


def _without_sky(differences: Array, weights: Array) -> Array:
    """Also without each row's median: a saturated star's streak moves with the star, and changes with the seeing."""
    ranked = np.sort(np.where(weights > 0, differences, np.inf), axis=2)
    rows = np.take_along_axis(ranked, (weights > 0).sum(2, keepdims=True) // 2, axis=2)
    level = differences - np.where(np.isfinite(rows), rows, 0)
    return level - _ratio(*(ndimage.uniform_filter(part, (1, _SKY, _SKY)) for part in (weights * level, weights)))


def _smooth(stack: Array) -> Array:
    return ndimage.gaussian_filter(stack, (0, _SMOOTHING, _SMOOTHING), mode="constant", truncate=3)


def _ratio(above: Array, below: Array) -> Array:
    return above / np.where(below > 1e-6 * below.max(), below, np.inf)


def _scatter(light: Array, seen: Array) -> float:
    """The χ² of the cells about their means over the frames."""
    return float(_ratio(light**2, seen).sum() - _ratio(light.sum(0) ** 2, seen.sum(0)).sum())
