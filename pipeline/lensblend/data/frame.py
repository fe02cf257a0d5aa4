"""A calibrated image with its mask and its noise: what the science packages pass to one another."""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntFlag

from lensblend.data.arrays import Array
from lensblend.data.noise import NoiseModel


class Defect(IntFlag):
    """Why a pixel is masked. A mask is a uint8 array of these bits, 0 where the pixel is good."""

    NO_DATA = 1
    SATURATED = 2
    BAD_PIXEL = 4
    COSMIC_RAY = 8


@dataclass(frozen=True, eq=False)
class Frame:
    """Float32 pixels, finite everywhere, with a mask of `Defect` bits.

    Masked pixels hold a harmless stand-in: the clipped value where saturated, their surroundings otherwise.
    """

    image: Array  # (rows, columns)
    mask: Array  # the same shape, uint8
    noise: NoiseModel
