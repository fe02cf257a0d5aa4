"""Counts above 32,767 that were saved as signed 16-bit integers, and so came out negative."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from lensblend.data.arrays import Array
from lensblend.data.masks import grow

LARGEST_SIGNED = 2**15 - 1
LARGEST_UNSIGNED = 2**16 - 1

_SKY_SIGMAS = 10.0  # no sound pixel lies this far below the sky
_BRIGHT = 2**12  # counts above the sky, which a pixel beside a wrapped one has even in a sharp star
_DEEP = -(2**12)  # counts


@dataclass(frozen=True)
class Wrapping:
    """Which of a frame's pixels have wrapped.

    Attributes:
        below: The raw value under which a pixel is taken to have wrapped.
        strays: (rows, columns), true at pixels under that value that are in no bright star, such as dead ones.
    """

    below: float
    strays: Array


def find_wrapping(raw: Array, sky: float, sky_sigma: float) -> Wrapping | None:
    """Look for deeply negative pixels in the middle of bright stars. None if there are none.

    Args:
        raw: (rows, columns) counts before calibration.
        sky: Their median.
        sky_sigma: Their scatter.
    """
    lowest = np.fmin.reduce(raw, axis=None)
    if not -LARGEST_SIGNED - 1 <= lowest < _DEEP or np.fmax.reduce(raw, axis=None) > LARGEST_SIGNED:
        return None
    below = min(0.0, sky - _SKY_SIGMAS * sky_sigma)
    patches, count = ndimage.label(raw < below)
    # A wrapped core is ringed by bright pixels. A dead column that crosses a star is not.
    rims = np.where(patches == 0, ndimage.maximum_filter(patches, 3), 0)
    rim_sizes = np.bincount(rims.ravel(), minlength=count + 1)
    bright_in_rims = np.bincount(rims[raw > sky + _BRIGHT], minlength=count + 1)
    is_core = bright_in_rims >= 0.4 * np.maximum(rim_sizes, 1)
    is_core[0] = False
    in_cores = is_core[patches]
    if not np.any(grow(in_cores & (raw < _DEEP), 1) & (raw > sky + 2 * _BRIGHT)):
        return None
    return Wrapping(below, strays=(patches > 0) & ~in_cores)


def unwrap(raw: Array, below: float) -> None:
    """Give back, in place, the 2¹⁶ counts that the pixels under a raw value have lost."""
    raw[raw < below] += LARGEST_UNSIGNED + 1
