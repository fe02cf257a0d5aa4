"""A calibrated image with its mask and its noise: what the science packages pass to one another."""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntFlag

import numpy as np

from lensblend.arrays import Array, Box

NOISE_BLOCK = 16


class Defect(IntFlag):
    """Why a pixel is masked. A mask is a uint8 array of these bits, 0 where the pixel is good."""

    NO_DATA = 1
    SATURATED = 2
    BAD_PIXEL = 4
    COSMIC_RAY = 8


@dataclass(frozen=True)
class NoiseModel:
    """A pixel's variance as floor + slope × its expected value.

    A variance taken from a pixel's own noisy value biases every weighted mean low, so callers pass a model of it.
    Both terms vary slowly, and are kept as one value for each block of NOISE_BLOCK² pixels, counted from pixel (0, 0).
    After resampling they give the variance of white noise with the same power on the scale of a star.
    """

    floor: Array
    slope: Array

    @classmethod
    def uniform(cls, floor: float, slope: float) -> NoiseModel:
        return cls(np.full((1, 1), floor, np.float32), np.full((1, 1), slope, np.float32))

    def terms_at(self, x: Array, y: Array) -> tuple[Array, Array]:
        """The floor and slope at whole-pixel positions. The outermost blocks stand for all beyond them."""
        rows, columns = self.floor.shape
        block = np.clip(y // NOISE_BLOCK, 0, rows - 1), np.clip(x // NOISE_BLOCK, 0, columns - 1)
        return self.floor[block], self.slope[block]

    def variance(self, expected: Array, box: Box | None = None) -> Array:
        """The variance of the pixels in `box`, by default the whole image, given their expected values."""
        box = box or Box.of(expected.shape)
        floor, slope = (self._spread(term, box) for term in (self.floor, self.slope))
        # Expected values below zero are real in sky-subtracted frames, but must not cancel the floor.
        return np.maximum(floor + slope * expected, 0.25 * floor)

    def slope_in(self, box: Box) -> Array:
        return np.broadcast_to(self._spread(self.slope, box), box.shape)

    @staticmethod
    def _spread(term: Array, box: Box) -> Array:
        if term.size == 1:
            return term
        rows, columns = np.arange(box.y0, box.y1) // NOISE_BLOCK, np.arange(box.x0, box.x1) // NOISE_BLOCK
        return term.take(rows, axis=0, mode="clip").take(columns, axis=1, mode="clip")


@dataclass(frozen=True)
class Frame:
    """Float32 pixels, finite everywhere, with a mask of `Defect` bits.

    Masked pixels hold a harmless stand-in: the clipped value where saturated, their surroundings otherwise.
    """

    image: Array
    mask: Array
    noise: NoiseModel
