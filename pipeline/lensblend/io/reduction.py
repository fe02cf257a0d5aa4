"""A science frame's file becomes a `Frame`, in two steps.

`measure_file` reads the whole file once, and learns a `FrameRecipe`. With that, `load_file` gives any part of the
frame at the cost of that part alone.
"""

from __future__ import annotations

import hashlib
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from lensblend.calibration.camera import StatedDetector
from lensblend.calibration.cleaning import MARGIN, clean_frame
from lensblend.calibration.masters import Masters
from lensblend.calibration.measurement import FrameExtras, FrameMeasurement, measure_frame
from lensblend.data.arrays import Array
from lensblend.data.box import Box
from lensblend.data.frame import Frame
from lensblend.data.noise import NOISE_BLOCK, NoiseModel
from lensblend.errors import FrameError
from lensblend.io.companions import read_companions
from lensblend.io.exposure import Exposure
from lensblend.io.files import FrameFile
from lensblend.io.fitsfile import ceiling, open_fits
from lensblend.io.overscan import measure_overscan, overscan_image, read_trimmed
from lensblend.io.recipe import FrameMaps, FrameRecipe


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
    seek_patterns: bool = False,
) -> FileMeasurement:
    """Read a science frame with its overscan, variance and mask, and measure it.

    Args:
        file: The frame's file, with those beside it.
        exposure: What its headers say.
        masters: The bias, dark and flat to apply.
        stated: What is known of its detector.
        hot: (rows, columns) of the trimmed frame, true at the camera's hot pixels.
        seek_patterns: Whether to look for steps and fringes in its sky.

    Raises:
        FrameError: If the file cannot be read, or the frame is of no use.
    """
    with open_fits(file.path) as hdus:
        hdu = hdus[exposure.hdu]
        image = read_trimmed(hdu, exposure.layout)
        # Integers with a BSCALE were stretched to fit this frame's values, so their top is only its brightest pixel.
        top = ceiling(hdu) if hdu.header.get("BSCALE", 1) == 1 else None
        overscan = measure_overscan(hdu, exposure.layout)
        extra = read_companions(hdus, exposure, file.companions)
    digest = hashlib.sha256(image[:: 1 + len(image) // 64].tobytes()).hexdigest()[:20]
    stated = replace(stated, read_counts=overscan.read_noise or stated.read_counts)
    masters = replace(masters, overscan=overscan_image(Box.of(image.shape), exposure.layout, overscan.levels))
    flagged = extra.flagged if hot is None else hot if extra.flagged is None else hot | extra.flagged
    extras = FrameExtras(extra.variance, flagged, top, exposure.facts.is_colour, seek_patterns)
    found = measure_frame(image, stated, masters, extras)
    found = replace(found, doubts=found.doubts + extra.doubts)
    recipe = FrameRecipe(hdu=exposure.hdu, layout=exposure.layout, **vars(found.rules))
    maps = FrameMaps(overscan.levels, found.noise_model, np.packbits(found.bad, axis=1) if found.bad.any() else None)
    return FileMeasurement(recipe, maps, found, digest)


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
    with open_fits(path) as hdus:
        image = read_trimmed(hdus[recipe.hdu], recipe.layout, outer)
    bad = None
    if maps.bad is not None:
        bits = maps.bad[outer.y0 : outer.y1, outer.x0 // 8 :]
        bad = np.unpackbits(bits, axis=1, count=outer.shape[1]).view(bool)
    masters = replace(masters.cut(outer), overscan=overscan_image(outer, recipe.layout, maps.overscan))
    frame = clean_frame(image, recipe, _cut(maps.noise, outer), bad, masters)
    part = box.within(outer)
    return Frame(np.ascontiguousarray(frame.image[part]), np.ascontiguousarray(frame.mask[part]), _cut(maps.noise, box))


def _cut(noise: NoiseModel, box: Box) -> NoiseModel:
    """The noise model, counted from the box's corner."""
    if noise.floor.size == 1:
        return noise
    x, y = (
        np.arange(start, end, NOISE_BLOCK) + NOISE_BLOCK // 2 for start, end in ((box.x0, box.x1), (box.y0, box.y1))
    )
    return NoiseModel(*noise.terms_at(x[None, :], y[:, None]))
