"""The pixels that a kernel fit must leave out: cosmic rays, and stars that vary.

Images here have the shape (cell, row, column), and are in the frame's counts. `residual` is the frame less its model,
with 0 where it is masked; `variance` is each pixel's; and `stars` is kernel ⊗ reference.
"""

from __future__ import annotations

import numpy as np

from lensblend.data.arrays import Array, median
from lensblend.data.masks import grow
from lensblend.data.noise import with_light_error
from lensblend.subtraction.cells import box_mean

_CLIP = 5.0  # sigmas
_BRIGHT_SNR = 30.0  # of a pixel, beyond which its residual shows the model's error and not noise
_LEAST_MISFIT = 0.007
_MISFIT_WITHOUT_BRIGHT_STARS = 0.01


def usual_misfit(residual: Array, variance: Array, stars: Array) -> float:
    """The share of its light by which the model misses the usual bright star.

    While a variable still pulls the fit, all stars are missed, and only those far beyond this share are rejected.
    """
    bright = (stars > 0) & (stars**2 > _BRIGHT_SNR**2 * variance)
    light = (stars * bright).sum((1, 2))
    missed = (np.abs(residual) * bright).sum((1, 2))
    lit = light > 0
    if not lit.any():
        return _MISFIT_WITHOUT_BRIGHT_STARS
    # Each cell has one vote, so that no single bright star sets the share.
    return max(_LEAST_MISFIT, 1.3 * median(missed[lit] / light[lit]))


def find_outliers(residual: Array, variance: Array, stars: Array, *, fwhm: float, misfit: float) -> Array:
    """True around single wild pixels, and around patches the size of a star that the kernel does not explain.

    Args:
        residual, variance, stars: as above.
        fwhm: the frame's, in pixels.
        misfit: the share of the stars' light that counts as error, from `usual_misfit`.
    """
    pulls = residual / np.sqrt(with_light_error(variance, stars, misfit))
    spread = max(1.0, 1.4826 * median(np.abs(pulls[:, ::3, ::3])))
    limit = _CLIP * spread
    wild_pixels = np.abs(pulls) > limit

    side = 2 * round(fwhm / 2) + 1
    cap = _BRIGHT_SNR * np.sqrt(variance) + np.abs(stars)  # so that one cosmic ray does not spoil its whole patch
    patch_mean = box_mean(np.minimum(np.maximum(residual, -cap), cap), side, mirrored=False)
    patch_variance = with_light_error(variance / side**2, stars, misfit)
    wild_patches = patch_mean**2 > 1.5 * limit**2 * patch_variance

    outliers = np.zeros_like(wild_pixels)
    affected = (wild_pixels | wild_patches).any((1, 2))  # most cells are not, and to grow their masks only costs time
    outliers[affected] = grow(wild_pixels[affected], 1) | grow(wild_patches[affected], fwhm)
    return outliers
