"""The one model of a pixel's noise: photons and read noise, and an error that grows with a star's light."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from lensblend.data.arrays import Array, clipped
from lensblend.data.box import Box

NOISE_BLOCK = 16
_STRIP = 256  # rows
# Expected values below zero are real, in a sky-subtracted frame or where a star has faded, but cannot cancel the floor.
_LEAST_FLOOR = np.float32(0.25)


def pixel_variance(floor: Array, slope: Array, light: Array) -> Array:
    """The variance of pixels that are expected to hold this light, in the image's unit squared.

    Args:
        floor: their variance without that light. All three arguments broadcast together.
        slope: the variance that each unit of light adds: for a frame in counts, about 1 / gain.
        light: a model of the pixels, never their own noisy values.
    """
    return np.maximum(floor + slope * light, _LEAST_FLOOR * floor)


def with_light_error(variance: Array, light: Array, share: float) -> Array:
    """`variance`, with that of an error of this `share` of the stars' `light`. `Accuracy` names the shares."""
    return variance + (share * light) ** 2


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
        if expected.shape == box.shape and len(expected) > _STRIP:  # in strips, whose terms take little memory
            variance = np.empty(expected.shape, np.result_type(expected, self.floor, self.slope))
            for y in range(box.y0, box.y1, _STRIP):
                strip = Box(box.x0, y, box.x1, y + _STRIP).overlap(box)
                variance[strip.within(box)] = self.variance(expected[strip.within(box)], strip)
            return variance

        def at_each_pixel(term: Array) -> Array:
            return term if term.size == 1 else term.take(rows, axis=0).take(columns, axis=1)

        return pixel_variance(at_each_pixel(self.floor), at_each_pixel(self.slope), expected)

    def blocks_of(self, box: Box) -> tuple[Array, Array]:
        """The blocks that give a box its terms: an index for each of its rows, and one for each of its columns."""
        return self._block(np.arange(box.x0, box.x1), np.arange(box.y0, box.y1))

    def _block(self, x: Array, y: Array) -> tuple[Array, Array]:
        """The row and the column of the block that holds each pixel, or else of the nearest block."""
        rows, columns = self.floor.shape
        return clipped(y // NOISE_BLOCK, rows), clipped(x // NOISE_BLOCK, columns)
