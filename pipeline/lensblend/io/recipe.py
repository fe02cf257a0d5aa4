"""What one reading of a whole frame teaches, so that any part of it can be loaded later."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from lensblend.calibration.cleaning import PixelRules
from lensblend.data.arrays import Array
from lensblend.data.box import Box
from lensblend.data.noise import NoiseModel
from lensblend.io.planes import PlaneAddress


class Amplifier(NamedTuple):
    """The pixels that one amplifier read, and its overscan strip, in the file's own pixels."""

    data: Box
    overscan: Box


@dataclass(frozen=True)
class Layout:
    """Which of a file's pixels saw the sky, and which are overscan. The boxes are in the file's own pixels."""

    shape: tuple[int, int]
    trim: Box
    amplifiers: tuple[Amplifier, ...] = ()  # those with an overscan to subtract
    unconfirmed: bool = False  # no trim section shows that the overscan is still there

    @classmethod
    def whole(cls, shape: tuple[int, int]) -> Layout:
        """The layout of an image of this (rows, columns) shape that is all sky."""
        return cls(shape, Box.of(shape))


@dataclass(frozen=True, kw_only=True)
class FrameRecipe(PixelRules):
    """Where a frame's pixels are in its file, and the rules by which they are cleaned."""

    plane: PlaneAddress
    layout: Layout


@dataclass(frozen=True)
class MasterKeys:
    """Under which keys a frame's masters are stored. The fields are those of `Masters`."""

    bias: str | None = None
    dark: str | None = None
    dark_scale: float = 1.0
    flat: str | None = None
    dark_holds_bias: bool = False


@dataclass(frozen=True)
class FrameMaps:
    """The arrays that go with a recipe. All are far smaller than the frame."""

    overscan: Array  # as `Overscan.levels`
    noise: NoiseModel
    bad: Array | None  # a bit for each pixel, packed along the rows
    saturated: Array | None = None  # likewise, where the frame's own mask says so
