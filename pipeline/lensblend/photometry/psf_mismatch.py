"""How far the pixels of a bright star miss the PSF, as a share of their light.

On a bright star this, and not photon noise, decides what counts as an outlier or a poor fit. It comes from errors of
the kernel, from the flat field, and above all from stars too sharp for their pixels.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from lensblend.data.arrays import Array

TYPICAL_MISMATCH = 0.03  # for the first fits, before it has been measured
LEAST_MISMATCH = 0.01  # no flat field is much better

_BRIGHT = 30.0  # the S/N of its peak pixel, below which a star says nothing of its mismatch
_CORE = 0.2  # of the peak
_NOISE_REACH = 3.2  # sigmas, which photon noise seldom passes in any pixel of a core
_WORST_PIXEL = 2.0  # times the mismatch
_ALIKE = 5  # frames
_PERCENTILE = 75


def peak_nearby(light: Array) -> Array:
    """The largest |light| among each pixel and the eight around it, along the last two axes.

    A mismatch scales with this rather than with the pixel's own light, since it moves light between pixels.
    """
    peak = np.abs(light)
    for _ in range(2):  # once along each axis
        rows = peak.copy()
        np.maximum(rows[..., 1:, :], peak[..., :-1, :], out=rows[..., 1:, :])
        np.maximum(rows[..., :-1, :], peak[..., 1:, :], out=rows[..., :-1, :])
        peak = rows.swapaxes(-1, -2)
    return peak


def mismatch_of(residual: Array, variance: Array, light: Array) -> float:
    """Half the share of the light nearby by which the worst pixel of a star's core misses, beyond photon noise.

    It is the worst pixel that counts because the misses of sharp stars gather in their few brightest pixels. A cosmic
    ray looks the same, but comes in few frames and on few stars: so take a percentile of several of these.

    Args:
        residual: a stamp of one star, less its fitted model; NaN where masked.
        variance: of the photon noise in those pixels.
        light: the star's image, in the same unit.

    Returns:
        The share, with what the noise could hide added in quadrature. NaN if the star is too faint or masked to tell.
    """
    nearby = peak_nearby(light)
    core = np.isfinite(residual) & (nearby > _CORE * nearby.max()) & (nearby**2 > _BRIGHT**2 * _CORE * variance)
    noise = np.sqrt(np.min(variance[core] / nearby[core] ** 2, initial=1.0))  # the peak's, as a share of its light
    if core.sum() < 9 or noise > 1 / _BRIGHT:
        return np.nan
    excess = (residual[core] ** 2 - _NOISE_REACH**2 * variance[core]) / nearby[core] ** 2
    return float(np.hypot(np.sqrt(max(excess.max(), 0)) / _WORST_PIXEL, noise))


@dataclass(frozen=True)
class SourceMismatch:
    """The `mismatch_of` the source in each of some frames."""

    flux: Array  # (frames,): its difference flux
    mismatch: Array  # (frames,); NaN where it is too faint to tell

    def usual(self, near_flux: float | None = None) -> float:
        """The mismatch that three frames in four stay within: of all, or of those nearest to that difference flux."""
        known = np.flatnonzero(np.isfinite(self.mismatch))
        if not len(known):
            return TYPICAL_MISMATCH
        if near_flux is not None:
            known = known[np.argsort(np.abs(self.flux[known] - near_flux))[:_ALIKE]]
        return max(float(np.percentile(self.mismatch[known], _PERCENTILE, method="lower")), LEAST_MISMATCH)
