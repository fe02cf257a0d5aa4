"""Frames whose sky was subtracted, and whose negative pixels were then set to zero.

That leaves the faint wings of every star too high, by an amount that changes with the seeing and the noise. No kernel
can match it. A clipped pixel is a censored measurement: it says only that the true value was below zero. So each is
given its expected value under that condition, by the EM algorithm (Dempster, Laird & Rubin 1977), with the true light
taken as smooth over a pixel or two.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, special

from lensblend.data.accuracy import ACCURACY
from lensblend.data.arrays import Array
from lensblend.data.masks import grow
from lensblend.errors import FrameError

_ROUNDS = 4
REACH = 2 * _ROUNDS  # pixels: no restored value depends on a pixel farther off than this

_LEAST_SHARE = 0.03  # of the pixels: fewer do no harm
_SIDE = 5  # pixels: a square of this side that is wholly clipped says nothing of the light in it
_SMOOTHING = np.array([1, 4, 6, 4, 1], np.float32) / 16
_BRIGHT = 3.0  # sigmas: brighter pixels count only as this, so that a star's core is not smoothed into its wings


@dataclass(frozen=True)
class Clipping:
    """How a frame was clipped.

    Attributes:
        level: The raw value that was given to every pixel below it.
        sigma: The noise of the sky before that, in counts.
        share: Of the sky's pixels that were clipped.
    """

    level: float
    sigma: float
    share: float

    @property
    def sky_variance(self) -> float:
        """The variance, in counts², of unclipped pixels that would say as much of the sky as these do.

        It is 1 over the Fisher information that a censored Gaussian holds about its mean: 1.22σ² if half are clipped.
        """
        cut = special.ndtri(self.share)
        density = _normal_density(cut)
        information = 1 - self.share + cut * density + density**2 / self.share
        return float(self.sigma**2 / information)


def find_clipping(raw: Array) -> Clipping | None:
    """Look for many scattered pixels at the frame's lowest value, with the others reaching down to it.

    A padded border also holds one value, but in one piece. A few photons a pixel give zeros too, but in whole steps.

    Args:
        raw: (rows, columns) counts before calibration.

    Raises:
        FrameError: If so much was clipped that the frame cannot be restored.
    """
    level = float(np.fmin.reduce(raw, axis=None))
    clipped = raw == level
    if not np.isfinite(level) or not _LEAST_SHARE < clipped.mean() < 1:
        return None
    share_nearby = ndimage.uniform_filter(clipped.astype(np.float32), _SIDE)
    lost = wholly_clipped(clipped)
    is_scattered = clipped[:, 1:] != clipped[:, :-1]
    if is_scattered.mean() < _LEAST_SHARE:
        return None
    # The sky is chosen by the pixels about each one and not by its own value, which would bias its noise.
    share_around = (share_nearby * _SIDE**2 - clipped) / (_SIDE**2 - 1)
    on_sky = (share_around >= 0.8 * np.median(share_around[clipped & ~lost])) & ~lost & np.isfinite(raw)
    heights = raw[on_sky & ~clipped] - level
    share = float(clipped[on_sky].mean())
    if heights.size < 20 or share < _LEAST_SHARE:
        return None
    sigma = float(np.median(heights) / (special.ndtri((1 + share) / 2) - special.ndtri(share)))
    if heights.min() > 0.4 * sigma:
        return None
    if lost.mean() > ACCURACY.most_clipped:
        raise FrameError(
            f"its pixels were clipped at {level:g}, and {lost.mean():.0%} of the frame is left with no value above "
            "that. Use the frame as it was before its sky was subtracted"
        )
    return Clipping(level, sigma, share)


def wholly_clipped(clipped: Array) -> Array:
    """(rows, columns), true in the patches where every pixel is `clipped`, so that none can be restored."""
    return grow(~grow(~clipped, _SIDE // 2 + 1), _SIDE // 2 + 1)


def restore_clipped(raw: Array, clipping: Clipping) -> None:
    """Give each clipped pixel, in place, its expected value. Those that cannot be restored become NaN.

    Args:
        raw: (rows, columns) float32 counts before calibration: a frame, or a part of it.
        clipping: From `find_clipping` on the whole frame.
    """
    clipped = raw == clipping.level
    pulls = np.minimum(np.nan_to_num((raw - clipping.level) / np.float32(clipping.sigma)), _BRIGHT)
    pulls[clipped] = _mean_below_zero(np.array(-special.ndtri(clipping.share)))
    for _ in range(_ROUNDS):
        smooth = ndimage.correlate1d(ndimage.correlate1d(pulls, _SMOOTHING, axis=0), _SMOOTHING, axis=1)
        pulls[clipped] = _mean_below_zero(smooth[clipped])
    raw[clipped] = clipping.level + clipping.sigma * pulls[clipped]
    raw[wholly_clipped(clipped)] = np.nan


def _normal_density(x: Array) -> Array:
    return np.asarray(np.exp(-0.5 * x**2) / np.sqrt(2 * np.pi))


def _mean_below_zero(mean: Array) -> Array:
    """The mean of the negative values of a Gaussian that has this `mean` and a sigma of 1."""
    return np.asarray(mean - _normal_density(mean) / special.ndtr(-mean))
