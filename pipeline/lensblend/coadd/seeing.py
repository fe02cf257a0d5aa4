"""The worst seeing, and the kernel from each frame to it: the paper's eq. 2 takes frames of one PSF."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from lensblend.data.arrays import Array
from lensblend.data.compiled import compiled
from lensblend.data.fourier import COARSE, Shape, frequencies, spectrum

FILTER_GRID = (128, 128)  # the shape on whose frequencies a blur is worked out
FILTER_RADIUS = 32  # pixels: of that blur's stamp

_LEAST_BLUR = 0.25  # variance, in pixels²: without it, the frequencies where kernels are mere noise would pass
_MOST_GAIN = 2.5


@dataclass(frozen=True)
class TargetSeeing:
    """The worst seeing: the reference, blurred by an elliptical Gaussian with this covariance, in pixels²."""

    xx: float
    yy: float
    xy: float

    def transfer(self, shape: Shape) -> Array:
        """The Gaussian's transform, on the frequencies that `rfft2` gives for an image of that shape."""
        k_x, k_y = frequencies(shape)
        exponent = self.xx * k_x**2 + self.yy * k_y**2 + 2 * self.xy * k_x * k_y
        return np.exp(-np.minimum(0.5 * exponent, 25)).astype(np.float32)  # the limit keeps float32 out of subnormals


def worst_seeing(psf: Array, kernels: Iterable[Array]) -> TargetSeeing:
    """The narrowest target at least as wide as every frame in every direction: trailed frames have no single worst.

    Args:
        psf: the reference's.
        kernels: of unit sum, from the reference to each frame.
    """
    return narrowest_target(blur_needed(psf, kernels))


def blur_needed(psf: Array, kernels: Iterable[Array]) -> Array:
    """The most that any frame damps each frequency of the FILTER_GRID, as −ln|K|. For `worst_seeing`."""
    reference = np.abs(spectrum(psf, FILTER_GRID))
    needed = np.zeros(reference.shape)
    for kernel in kernels:
        transfer = np.abs(spectrum(kernel, FILTER_GRID))
        # These frequencies set a star's width. Lower ones see its wings, and higher ones little but noise.
        sets_width = (reference * transfer > 0.15) & (reference * transfer < 0.4)
        needed[sets_width] = np.maximum(needed[sets_width], -np.log(transfer[sets_width]))
    return needed


def narrowest_target(needed: Array) -> TargetSeeing:
    """The Gaussian of least mean variance that damps every frequency by at least the `blur_needed`."""
    from scipy.optimize import linprog

    k_x, k_y = (np.broadcast_to(k, needed.shape)[needed > 0] for k in frequencies(FILTER_GRID))
    angle = np.linspace(0, np.pi, 24, endpoint=False)
    # It must also be at least `_LEAST_BLUR` wide in every direction. All the demands are linear in xx, yy and xy.
    k_x, k_y = np.append(k_x, np.cos(angle)), np.append(k_y, np.sin(angle))
    wanted = np.append(2 * needed[needed > 0], np.full(len(angle), _LEAST_BLUR))
    best = linprog([1, 1, 0], A_ub=-np.c_[k_x**2, k_y**2, 2 * k_x * k_y], b_ub=-wanted, bounds=(None, None))
    return TargetSeeing(*map(float, best.x))


@compiled(fastmath=True, error_model="numpy")
def matching_filter(kernel: Array, target: Array) -> Array:
    """The transform of the kernel from a frame to the target, given those of the kernels from the reference to both.

    It is the least-squares kernel between the two noise-free models, cut off where it would amplify the noise: with
    K the frame's transform and G the target's, it is G K* / |K|² / (1 + (G / |K| / `_MOST_GAIN`)⁸).
    """
    result = np.empty_like(kernel)
    one = np.float32(1)
    for y in range(len(kernel)):
        for x in range(kernel.shape[1]):
            k = kernel[y, x]
            wanted = target[y, x]
            power = k.real * k.real + k.imag * k.imag + np.float32(1e-12)
            gain = min(wanted * wanted / (power * np.float32(_MOST_GAIN**2)) + np.float32(1e-6), np.float32(1e4))
            gain *= gain
            factor = wanted / (power * (one + gain * gain))
            result[y, x] = complex(k.real * factor, -k.imag * factor)
    return result


@lru_cache(maxsize=4)
def resampled_noise(shape: Shape) -> Array:
    """The power that white noise keeps at each frequency after a quintic spline, averaged over shifts."""

    def along(k: Array) -> Array:
        aliases = np.sinc(k[..., None] / (2 * np.pi) + np.arange(-2, 3)) ** 6
        return (aliases**2).sum(-1) / aliases.sum(-1) ** 2

    k_x, k_y = frequencies(shape)
    return along(k_x) * along(k_y)


def matched_noise(kernel: Array, target: Array) -> Array:
    """The spectrum of a matched frame's noise, for unit variance before resampling.

    Args:
        kernel: the transform, on the COARSE grid, of the kernel from the reference to the frame.
        target: the same for the worst seeing.
    """
    matching = matching_filter(kernel, target)
    return (matching.real**2 + matching.imag**2) * resampled_noise(COARSE)
