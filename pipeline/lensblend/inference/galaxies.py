"""Extended light in a scene: a galaxy is a star that has been spread into a round exponential disc.

Its `size` is a place on the ladder `HALF_LIGHT_RADII`, between whose rungs its image is interpolated. A star has the
size 0, and a galaxy one from 1 to the last rung. An elongated or clumpy galaxy is held by several discs and stars.
"""

from __future__ import annotations

import math

import numpy as np

from lensblend.data.arrays import Array
from lensblend.data.fourier import convolve
from lensblend.data.masks import distance_from

HALF_LIGHT_RADII = (0.0, 0.5, 0.8, 1.3, 2.0)  # FWHM of the sharpest dataset. Anything smaller passes for a few stars
SMALLEST = 1.0
LARGEST = len(HALF_LIGHT_RADII) - 1.0

_SCALE_LENGTHS = 1.678  # in the half-light radius of an exponential disc


def spread(images: Array, half_light_radius: float) -> Array:
    """An image, or a stack of them, convolved with a disc of unit flux and that half-light radius in their pixels."""
    if not half_light_radius:
        return images
    reach = math.ceil(4 * half_light_radius)
    disc = np.exp(-_SCALE_LENGTHS * distance_from((reach, reach), (2 * reach + 1,) * 2) / half_light_radius)
    return convolve(images, disc / disc.sum())


def share_on_rung(size: Array, rung: int) -> Array:
    """The share of the flux of stars and galaxies of these sizes that is drawn with that rung's disc."""
    return np.maximum(1 - np.abs(size - rung), 0)
