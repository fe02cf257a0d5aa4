"""Faults of a detector that give faint and bright stars different shapes, and what they leave in B.

B and S assume that the source's image is its flux times one PSF. Where a detector is not linear, the source has
another shape at the peak than at the baseline, and the straight line through the frames misses: something is left in
B that is not on the sky. Each fault here is a pattern of known form and unknown amplitude, which `fit_source` fits to
the source's own differences.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from lensblend.data.arrays import Array

_TRAIL_LENGTH = 3.0  # pixels, in which a trail fades by a factor of e
_TRAIL = np.exp(-np.arange(12) / _TRAIL_LENGTH)
_FAINT_FLOOR = 10.0  # electrons: so that the root of the light has no infinite slope on empty sky

# In the order of `fault_patterns`. Its first two widen a bright star so alike that one name stands for both.
FAULTS = (
    *["a response that is not linear at high counts, or the brighter-fatter effect"] * 2,
    "a response that is not linear at low counts",
    *["charge-transfer trails along the columns"] * 2,
    *["charge-transfer trails along the rows"] * 2,
)


@dataclass(frozen=True)
class DetectorFault:
    """The one among the `FAULTS` that the source's differences ask for most."""

    name: str
    sigmas: float
    share_in_b: float  # the norm of what it leaves in B, over that of the light at the source in the faintest frame


def fault_patterns(light: Array, slope: float) -> Array:
    """(faults, rows, columns): what each of the `FAULTS` adds to an image, for a unit of its amplitude.

    Args:
        light: (rows, columns), the stars' light above the sky, in the reference's unit.
        slope: the variance that a unit of light brings, which is the light of one electron.
    """
    electrons = np.maximum(light, 0) / slope
    squared = electrons**2
    # Charge pushes later charge into the pixels around it, which spreads it (Antilogus et al. 2014).
    spread = ndimage.laplace(squared, mode="nearest")
    # Traps hold a larger share of a small charge than of a large one, and release it later (Massey et al. 2010).
    trapped = np.sqrt(electrons + _FAINT_FLOOR)
    trails = [_released(trapped, axis, direction) - trapped for axis in (0, 1) for direction in (1, -1)]
    return np.array([squared, spread, trapped, *trails]) * slope


def left_in_b(patterns: Array, fluxes: Array, errors: Array) -> Array:
    """(faults, side, side): what a unit of each fault leaves of the source, when its flux is extrapolated to zero.

    That is the intercept of a weighted straight line through the frames' patterns, as B is of their images.

    Args:
        patterns: (frames, faults, side, side), the `fault_patterns` of the source in each frame.
        fluxes: (frames,), all the light at the source in each frame.
        errors: (frames,), of those.
    """
    line = np.c_[np.ones(len(fluxes)), fluxes] / errors[:, None]
    for_intercept, _ = np.linalg.pinv(line) / errors
    return np.tensordot(for_intercept, patterns, 1)


def _released(trapped: Array, axis: int, direction: int) -> Array:
    """The trapped charge, spread into a trail along that axis of the image, towards rising or falling pixels."""
    one_sided = np.append(np.zeros(len(_TRAIL) + 1), _TRAIL / _TRAIL.sum())
    return ndimage.convolve1d(trapped, one_sided[::direction], axis=axis, mode="nearest")
