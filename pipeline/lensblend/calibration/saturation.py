"""The level at which pixels stop responding, and the mask of those that reach it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lensblend.calibration.noise import DATA, SETTINGS
from lensblend.data.arrays import Array
from lensblend.data.reading import Reading

TRAIL = 8  # a run of so many saturated pixels has bled into the next

_TOP = 0.9  # of the greatest height: pixels above this may be the plateau
_BELOW = 0.6  # those from here to `_TOP` show how many are to be expected


class Plateau(NamedTuple):
    """A pile-up of a frame's brightest pixels."""

    level: float  # raw counts
    is_exact: bool  # the pixels are equal. If they are only near, stars with flat tops could be the cause.


class Saturation(NamedTuple):
    """The level from which a frame's pixels are masked."""

    level: Reading[float] | None  # raw counts, with its source
    warning: str = ""  # completes "In these frames, ..."


def find_plateau(raw: Array, sky: float, sky_sigma: float) -> Plateau | None:
    """The level at which the brightest stars are cut off, if they are.

    A star covers no more pixels in one e-fold of brightness than in the next one down, so pixels that pile up at the
    top have been clipped. That holds after a flat field has smeared the level, and whatever the header claims.

    Args:
        raw: (rows, columns) counts before calibration.
        sky: Their median.
        sky_sigma: Their scatter.
    """
    # Cosmic rays and hot pixels may lie above the plateau, but seldom fill a square of four.
    pairs = np.fmin(raw[:, 1:], raw[:, :-1])
    squares = np.fmin(pairs[1:], pairs[:-1])
    top = float(np.fmax.reduce(squares, axis=None))
    height = top - sky
    if not np.isfinite(top) or height <= 50 * sky_sigma:
        return None
    bright = raw[raw > sky + _BELOW * height]
    bright = bright[np.isfinite(bright)]
    levels, counts = np.unique(bright[bright >= top], return_counts=True)
    # A faint star's pixels can be equal by chance; a bright one's cannot.
    is_fine = height > 3000 * np.diff(np.unique(bright)).min(initial=height / 6000)
    if counts.max() >= max(4, 0.5 * counts[levels < top + 0.02 * height].sum()) and is_fine:
        return Plateau(float(levels[counts.argmax()]) - 0.005 * height, is_exact=True)
    near_top = np.count_nonzero((bright > sky + _TOP * height) & (bright < sky + height / _TOP))
    expected = np.count_nonzero(bright <= sky + _TOP * height) * np.log(_TOP) / np.log(_BELOW / _TOP)
    is_piled_up = near_top > 2 * expected + 4 * np.sqrt(near_top)
    return Plateau(sky + _TOP * height, is_exact=False) if is_piled_up else None


def settle_saturation(stated: Reading[float] | None, plateau: float | None, ceiling: float | None) -> Saturation:
    """The user's level; or else the lowest of the header's, the pixels' own and the most that the file can hold.

    Args:
        stated: Raw counts, from the settings or the header.
        plateau: The raw level at which the stars were seen to flatten.
        ceiling: The largest value that the file's integers can hold.
    """
    is_too_high = stated is not None and plateau is not None and plateau < 0.8 * stated.value
    if stated and stated.card == SETTINGS:
        warning = "stars flatten or are cut off well below the saturation in the settings; check it"
        return Saturation(stated, warning if is_too_high else "")
    levels = [stated] if stated else []
    if plateau is not None and not (stated and stated.value <= 1.01 * plateau):
        levels.append(Reading(plateau, DATA))
    if ceiling is not None and not (stated and stated.value <= ceiling):
        levels.append(Reading(0.995 * ceiling, DATA))
    if stated and is_too_high:
        warning = f"stars flatten or are cut off well below {stated.card}, so the level was measured"
        return Saturation(min(levels), warning)
    return Saturation(min(levels, default=None))


def saturated_pixels(raw: Array, level: float | None) -> Array:
    """True at the raw pixels that reach the level, and at the partly filled pixel at each end of a bleed trail."""
    if level is None:
        return np.zeros(raw.shape, bool)
    full = raw >= level
    found = np.flatnonzero(full)
    if found.size < TRAIL:
        return full
    y, x = np.divmod(found, raw.shape[1])
    padded = np.pad(full, TRAIL)
    for dy, dx in ((1, 0), (-1, 0), (0, 1), (0, -1)):
        in_trail = np.all([padded[y + TRAIL - step * dy, x + TRAIL - step * dx] for step in range(1, TRAIL)], axis=0)
        full[np.clip(y[in_trail] + dy, 0, raw.shape[0] - 1), np.clip(x[in_trail] + dx, 0, raw.shape[1] - 1)] = True
    return full
