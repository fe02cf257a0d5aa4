"""A science frame's file becomes a `Frame`, in two steps.

`measure_file` reads the whole file once, and learns a `FrameRecipe`. With that, `load_file` gives any part of the
frame at the cost of that part alone.
"""

from __future__ import annotations

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from lensblend.calibration import hot_pixels
from lensblend.calibration.camera import StatedDetector
from lensblend.calibration.cleaning import MARGIN, clean_frame
from lensblend.calibration.masters import Masters
from lensblend.calibration.measurement import FrameExtras, FrameMeasurement, measure_frame
from lensblend.data.arrays import Array
from lensblend.data.box import Box
from lensblend.data.frame import Defect, Frame
from lensblend.data.noise import NOISE_BLOCK, NoiseModel
from lensblend.errors import FrameError
from lensblend.io.companion_planes import read_companions
from lensblend.io.exposure import Exposure
from lensblend.io.files import FrameFile
from lensblend.io.masters import STRIP_VALUES
from lensblend.io.overscan import measure_overscan, overscan_image, read_trimmed
from lensblend.io.planes import Pixels
from lensblend.io.readers import open_image_file, open_pixels
from lensblend.io.recipe import FrameMaps, FrameRecipe
from lensblend.io.sorting import ListedFrame


@dataclass(frozen=True)
class FileMeasurement:
    """What one reading of a whole file shows, and what `load_file` needs to read it again."""

    recipe: FrameRecipe
    maps: FrameMaps
    measurement: FrameMeasurement
    digest: str  # of the file's pixels, by which a copy is known


def measure_file(
    file: FrameFile,
    exposure: Exposure,
    masters: Masters,
    stated: StatedDetector,
    hot: Array | None = None,
    *,
    bad_bits: int | None = None,
    seek_patterns: bool = False,
) -> FileMeasurement:
    """Read a science frame with its overscan, variance and mask, and measure it.

    Args:
        file: The frame's file, with those beside it.
        exposure: What its headers say.
        masters: The bias, dark and flat to apply.
        stated: What is known of its detector.
        hot: (rows, columns) of the trimmed frame, true at the camera's hot pixels.
        bad_bits: The sum of its mask's bad bits, if the user gave them.
        seek_patterns: Whether to look for steps and fringes in its sky.

    Raises:
        FrameError: If the file cannot be read, or the frame is of no use.
    """
    layout = exposure.layout
    with open_image_file(file.path) as opened:
        pixels = Pixels.at(opened, exposure.plane)
        image = read_trimmed(pixels, layout)
        ceiling = pixels.ceiling
        overscan = measure_overscan(pixels, layout)
        companions = read_companions(opened, image, exposure, file.companions, bad_bits)
    extras = FrameExtras(
        variance=companions.variance,
        flagged=companions.flagged,
        saturated=companions.saturated,
        suspect=companions.suspect,
        ceiling=ceiling,
        is_colour=exposure.facts.is_colour,
        seek_patterns=seek_patterns,
    )
    found = measure_frame(
        image,
        replace(stated, read_counts=overscan.read_noise or stated.read_counts),
        replace(masters, overscan=overscan_image(Box.of(image.shape), layout, overscan.levels)),
        extras.also_flagging(hot),
    )
    return FileMeasurement(
        recipe=FrameRecipe(plane=exposure.plane, layout=layout, **vars(found.rules)),
        maps=FrameMaps(
            overscan.levels,
            found.noise_model,
            bad=_packed(found.defects == Defect.BAD_PIXEL),
            saturated=_packed(found.defects == Defect.SATURATED),
        ),
        measurement=replace(found, warnings=(*found.warnings, *companions.warnings)),
        digest=hashlib.sha256(image[:: 1 + len(image) // 64].tobytes()).hexdigest()[:20],
    )


def load_file(path: Path, recipe: FrameRecipe, maps: FrameMaps, masters: Masters, box: Box | None = None) -> Frame:
    """Read, calibrate and mask a frame that has been measured.

    Args:
        path: The frame's file.
        recipe: From `measure_file`.
        maps: From `measure_file`.
        masters: For the whole frame.
        box: In the trimmed frame's pixels; by default all of them.

    Returns:
        The part of the box that is on the frame. Its pixels and mask are those that the whole frame has there.
    """
    whole = Box.of(recipe.layout.trim.shape)
    box = (box or whole).overlap(whole)
    if 0 in box.shape:
        raise FrameError("the region that is wanted lies off the frame")
    # Whole blocks, so that the noise maps are cut exactly.
    x0, y0, x1, y1 = box.grown(MARGIN).overlap(whole)
    outer = Box(x0 - x0 % NOISE_BLOCK, y0 - y0 % NOISE_BLOCK, x1, y1)
    with open_pixels(path, recipe.plane) as pixels:
        image = read_trimmed(pixels, recipe.layout, outer)
    defects = np.zeros(outer.shape, np.uint8)
    for packed, defect in ((maps.bad, Defect.BAD_PIXEL), (maps.saturated, Defect.SATURATED)):
        if packed is not None:
            defects[_unpacked(packed, outer)] = defect
    masters = replace(masters.cut(outer), overscan=overscan_image(outer, recipe.layout, maps.overscan))
    frame = clean_frame(image, recipe, _noise_within(maps.noise, outer), defects, masters)
    part = box.within(outer)
    return Frame(
        np.ascontiguousarray(frame.image[part]), np.ascontiguousarray(frame.mask[part]), _noise_within(maps.noise, box)
    )


def read_hot_pixels(frames: Sequence[ListedFrame], fwhm: float) -> Array:
    """Search frames of one detector for hot pixels, a strip at a time. See `find_hot_pixels`."""
    whole = Box.of(frames[0].exposure.layout.trim.shape)
    hot = np.zeros(whole.shape, bool)
    strips = math.ceil(len(frames) * hot.size / (2 * STRIP_VALUES))
    for rows in np.array_split(np.arange(whole.y1), strips):
        strip = Box(0, int(rows[0]), whole.x1, int(rows[-1]) + 1)
        box = strip.grown(hot_pixels.BORDER).overlap(whole)
        stack = np.empty((len(frames), *box.shape), np.float32)
        for layer, frame in zip(stack, frames, strict=True):
            with open_pixels(frame.file.path, frame.exposure.plane) as pixels:
                layer[:] = read_trimmed(pixels, frame.exposure.layout, box)
        hot[rows] = hot_pixels.find_hot_pixels(stack, fwhm)[strip.within(box)]
    return hot


def _packed(pixels: Array) -> Array | None:
    """(rows, columns) booleans as bits, packed along the rows. None if none is true."""
    return np.packbits(pixels, axis=1) if pixels.any() else None


def _unpacked(packed: Array, box: Box) -> Array:
    """The booleans in a box whose first column is a multiple of eight."""
    return np.unpackbits(packed[box.y0 : box.y1, box.x0 // 8 :], axis=1, count=box.shape[1]).view(bool)


def _noise_within(noise: NoiseModel, box: Box) -> NoiseModel:
    """The noise model, counted from the box's corner."""
    if noise.floor.size == 1:
        return noise
    x = np.arange(box.x0, box.x1, NOISE_BLOCK) + NOISE_BLOCK // 2
    y = np.arange(box.y0, box.y1, NOISE_BLOCK) + NOISE_BLOCK // 2
    return NoiseModel(*noise.terms_at(x[None, :], y[:, None]))
