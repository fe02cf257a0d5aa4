"""A calibrated image with its mask and its noise: what the science packages pass to one another."""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntFlag

import numpy as np

from lensblend.data.arrays import Array
from lensblend.data.box import Box

NOISE_BLOCK = 16
LEAST_FLOOR = 0.25  # expected values below zero are real in sky-subtracted frames, but must not cancel the floor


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

    floor: Array  # (block rows, block columns): the variance at an expected value of 0, in the image's unit squared
    slope: Array  # the same shape, in the image's unit: for a frame in counts, about 1 / gain

    @classmethod
    def uniform(cls, floor: float, slope: float) -> NoiseModel:
        """One model for every pixel, with `floor` in the image's unit squared and `slope` in its unit."""
        return cls(np.full((1, 1), floor, np.float32), np.full((1, 1), slope, np.float32))

    def from_corner_of(self, box: Box) -> NoiseModel:
        """The model for a part of the image, whose first pixel is the first of a block."""
        row, column = self._block(np.array(box.x0), np.array(box.y0))
        return NoiseModel(self.floor[row:, column:], self.slope[row:, column:])

    def terms_at(self, x: Array, y: Array) -> tuple[Array, Array]:
        """The floor and the slope at some pixels. The outermost blocks stand for all beyond them.

        Args:
            x, y: the pixels' 0-based columns and rows, as integers. They broadcast to the shape of each result.
        """
        row, column = self._block(x, y)
        block = row * self.floor.shape[1] + column
        return self.floor.take(block), self.slope.take(block)

    def variance(self, expected: Array, box: Box | None = None) -> Array:
        """Each pixel's variance, in the image's unit squared.

        Args:
            expected: the pixels' values without their noise, in the box's shape and the image's unit.
            box: where they lie in the image. By default they begin at its first pixel.
        """
        box = box or Box.of(expected.shape)
        rows, columns = self.blocks_of(box)
        floor, slope = (t if t.size == 1 else t.take(rows, 0).take(columns, 1) for t in (self.floor, self.slope))
        return np.maximum(floor + slope * expected, LEAST_FLOOR * floor)

    def blocks_of(self, box: Box) -> tuple[Array, Array]:
        """The blocks that give a box its terms: an index for each of its rows, and one for each of its columns."""
        return self._block(np.arange(box.x0, box.x1), np.arange(box.y0, box.y1))

    def _block(self, x: Array, y: Array) -> tuple[Array, Array]:
        rows, columns = self.floor.shape
        return _held(y // NOISE_BLOCK, rows), _held(x // NOISE_BLOCK, columns)


def _held(indices: Array, count: int) -> Array:
    return np.minimum(np.maximum(indices, 0), count - 1)


@dataclass(frozen=True, eq=False)
class Frame:
    """Float32 pixels, finite everywhere, with a mask of `Defect` bits.

    Masked pixels hold a harmless stand-in: the clipped value where saturated, their surroundings otherwise.
    """

    image: Array  # (rows, columns)
    mask: Array  # the same shape, uint8
    noise: NoiseModel
