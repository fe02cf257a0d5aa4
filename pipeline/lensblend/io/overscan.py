"""Read a frame's trimmed pixels and its overscan strips."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lensblend.calibration.overscan import overscan_profile
from lensblend.data.arrays import Array, robust_sigma
from lensblend.data.box import Box
from lensblend.io.planes import Pixels
from lensblend.io.recipe import Amplifier, Layout


class Overscan(NamedTuple):
    """What a frame's overscan strips show."""

    levels: Array  # (amplifiers, the frame's longer side): each one's zero level along its strip, in counts
    read_noise: float | None  # counts


def read_trimmed(pixels: Pixels, layout: Layout, box: Box | None = None) -> Array:
    """The values in a 0-based box of the trimmed frame; by default in all of it."""
    return pixels.read(_in_file(box or Box.of(layout.trim.shape), layout))


def measure_overscan(pixels: Pixels, layout: Layout) -> Overscan:
    """Read each amplifier's overscan strip."""
    levels = np.zeros((len(layout.amplifiers), max(layout.shape)), np.float32)
    noises = []
    for level, amplifier in zip(levels, layout.amplifiers, strict=True):
        box = amplifier.overscan
        if _is_upright(amplifier):
            strip = pixels.read(box)
            along = np.arange(box.y0, box.y1)
        else:
            strip = pixels.read(box).T
            along = np.arange(box.x0, box.x1)
        whole = np.isfinite(strip).all(axis=1)
        if whole.any():
            profile = overscan_profile(strip[whole])
            level[:] = np.interp(np.arange(level.size), along[whole], profile.levels)
            noises.append(profile.read_noise)
    return Overscan(levels, float(np.mean(noises)) if noises else None)


def overscan_image(box: Box, layout: Layout, levels: Array) -> Array | None:
    """The zero level, in counts, of each pixel in a box of the trimmed frame. None if there is no overscan."""
    if not layout.amplifiers:
        return None
    image = np.zeros(box.shape, np.float32)
    in_file = _in_file(box, layout)
    for level, amplifier in zip(levels, layout.amplifiers, strict=True):
        part = amplifier.data.overlap(in_file)
        if 0 not in part.shape:
            zero = level[part.y0 : part.y1, None] if _is_upright(amplifier) else level[part.x0 : part.x1]
            image[part.within(in_file)] = zero
    return image


def holds_sky(pixels: Pixels, layout: Layout) -> bool:
    """Whether the supposed overscan is as bright as the pixels beside it, and so is a stale card's."""
    amplifier = layout.amplifiers[0]
    strip = pixels.read(amplifier.overscan)
    beside = pixels.read(amplifier.overscan.grown(max(min(strip.shape), 32)).overlap(amplifier.data))
    strip, beside = strip[np.isfinite(strip)], beside[np.isfinite(beside)]
    return not (strip.size and beside.size) or bool(np.median(beside) - np.median(strip) < robust_sigma(strip))


def _in_file(box: Box, layout: Layout) -> Box:
    """A box of the trimmed frame, in the file's own pixels."""
    left, bottom = layout.trim.x0, layout.trim.y0
    return Box(box.x0 + left, box.y0 + bottom, box.x1 + left, box.y1 + bottom)


def _is_upright(amplifier: Amplifier) -> bool:
    """Whether its overscan strip runs along the columns, and so gives a level for each row."""
    return amplifier.overscan.shape[0] >= amplifier.overscan.shape[1]
