"""The zero level and the read noise that an overscan strip shows."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lensblend.data.arrays import Array, robust_sigma

_SMOOTHING = 33  # rows of overscan averaged, where they differ by no more than their noise


class OverscanProfile(NamedTuple):
    """What one overscan strip shows."""

    levels: Array  # (rows,) counts
    read_noise: float  # counts


def overscan_profile(strip: Array) -> OverscanProfile:
    """Find a zero level for each row.

    The levels are smoothed unless the rows really differ, since their noise would stripe the frame.

    Args:
        strip: (rows, columns) finite counts, with the strip's length along the first axis.
    """
    centre = np.median(strip, axis=1, keepdims=True)
    across = np.diff(strip, axis=1 if strip.shape[1] > 1 else 0) / np.sqrt(2)
    limit = 5 * max(robust_sigma(across), 1e-3 * float(np.std(across)))
    noise = float(np.sqrt(np.mean(across[np.abs(across) <= max(limit, np.percentile(np.abs(across), 90))] ** 2)))
    rows = np.clip(strip, centre - 3 * noise, centre + 3 * noise).mean(axis=1)
    if robust_sigma(np.diff(rows)) / np.sqrt(2) > 1.5 * noise / np.sqrt(strip.shape[1]):
        return OverscanProfile(rows, noise)
    padded = np.pad(rows, _SMOOTHING // 2, mode="reflect")
    return OverscanProfile(np.convolve(padded, np.full(_SMOOTHING, 1 / _SMOOTHING), mode="valid"), noise)
