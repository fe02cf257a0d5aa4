"""The target's place on the grid, and the window around it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lensblend.data.arrays import Position
from lensblend.data.box import Box
from lensblend.data.lazy import Lazy
from lensblend.data.transform import Transform
from lensblend.errors import InputError
from lensblend.registration.sky import Cards, pixel_of

_MOST_WCS = 40
_ROUGH = 2.0  # pixels: as far off as a target may be


@dataclass(frozen=True)
class WcsConsensus:
    """Where the frames' world coordinates, each with its own error, put a direction on the grid."""

    position: Position  # their median
    scatter: float  # pixels
    frames: int

    def warnings(self, grid: str) -> list[str]:
        """A warning if the frames are too few, or disagree too much, to place a target. `grid` names the grid frame."""
        if self.frames >= 3 and 1.5 * self.scatter / self.frames**0.5 <= _ROUGH:
            return []
        x, y = self.position
        return [
            f"The target's place, x = {x + 1:.1f}, y = {y + 1:.1f} in {grid}, rests on the WCS of {self.frames} frames "
            f"that scatter by {self.scatter:.1f} pixels. Check it, or give frame, x and y."
        ]


def place_direction(
    ra: float, dec: float, frames: Sequence[tuple[Cards, Lazy[Transform]]], shape: tuple[int, int]
) -> WcsConsensus:
    """Find a direction on the grid.

    Args:
        ra, dec: ICRS degrees.
        frames: for each frame that has a WCS, its cards and the map from the grid to its pixels.
        shape: the grid's rows and columns.
    """
    places = []
    for cards, transform in frames[:: len(frames) // _MOST_WCS + 1]:
        if (pixel := pixel_of(cards, ra, dec)) is not None:
            places.append(transform().inverse(pixel[None], near=Box.of(shape).centre)[0])
    if not places:
        cause = "no frame's WCS reaches that direction" if frames else "no frame has a WCS"
        raise InputError(f"[target] gives ra and dec, but {cause}. Give frame, x and y instead.")
    middle = np.median(places, axis=0)
    scatter = float(np.median(np.hypot(*(places - middle).T)))
    return WcsConsensus((float(middle[0]), float(middle[1])), scatter, len(places))


def check_on_frame(target: Position, frame: str, shape: tuple[int, int], *, given_as: str) -> Position:
    """The target, if it lies on the named frame of that shape. `given_as` names the settings that placed it."""
    x, y = target
    rows, columns = shape
    if not (-0.5 <= x < columns - 0.5 and -0.5 <= y < rows - 0.5):
        raise InputError(
            f"The target, at x = {x + 1:.1f}, y = {y + 1:.1f}, is off the frame {frame}, which has {columns} × "
            f"{rows} pixels once trimmed. Check {given_as} in [target]."
        )
    return target


def window_around(target: Position, side: int, shape: tuple[int, int]) -> Box:
    """A square of `side` pixels around the target, moved and cut to stay inside a grid of that shape."""
    x, y = target
    rows, columns = shape
    x0 = max(0, min(round(x) - side // 2, columns - side))
    y0 = max(0, min(round(y) - side // 2, rows - side))
    return Box(x0, y0, x0 + side, y0 + side).overlap(Box.of(shape))
