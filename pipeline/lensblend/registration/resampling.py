"""A frame on the grid's pixels, with its flux, its mask and its noise."""

from __future__ import annotations

import math
from itertools import product

import numpy as np

from lensblend.data.arrays import FWHM_PER_SIGMA, Array
from lensblend.data.box import Box
from lensblend.data.compiled import compiled
from lensblend.data.frame import Defect, Frame
from lensblend.data.noise import NOISE_BLOCK, NoiseModel
from lensblend.data.transform import Transform
from lensblend.registration.spline import Spline

SAMPLED_FWHM = 2.0  # pixels; a spline rings around any sharper star

_STRIP_PIXELS = 32_768  # worked on at once, so that their positions stay in the cache
_SECTION_MARGIN = 12  # pixels, over which the spline forgets an edge
_TOUCH = 0.05  # pixels; a neighbour that is all but one pixel away gives next to nothing
_NO_DATA, _SATURATED = int(Defect.NO_DATA), int(Defect.SATURATED)


def resample(frame: Frame, transform: Transform, box: Box, *, sky: float) -> Frame:
    """Interpolate a frame onto the grid, conserving its flux and carrying its mask and noise.

    Args:
        frame: on its own pixels.
        transform: the map from the grid's pixels to the frame's.
        box: the part of the grid that is wanted.
        sky: counts in one of the frame's pixels. It fills those that the frame does not reach.
    """
    if transform.is_identity and box == Box.of(frame.image.shape):
        return frame
    if part_of_frame := _whole_pixels(transform, box):
        image = part_of_frame.cut(frame.image, sky)
        return Frame(image, part_of_frame.cut(frame.mask, _NO_DATA), _carry_noise(frame.noise, transform, box))

    spline = Spline(frame.image - np.float32(sky))
    defects = _with_saturation_grown(frame.mask)
    steps = _subpixel_steps(transform.scale_at(box.centre))
    image = np.zeros(box.shape, np.float32)
    mask = np.zeros(box.shape, np.uint8)
    columns = np.arange(box.x0, box.x1)
    strip = max(1, _STRIP_PIXELS // box.shape[1])
    for start in range(0, box.shape[0], strip):
        part = slice(start, start + strip)
        rows = np.arange(box.y0, box.y1)[part]
        for dx, dy in product(steps, steps):
            x, y = transform.on_mesh(columns + dx, rows + dy)
            image[part] += spline(x, y)
            _carry_mask(defects, x, y, mask[part])
        image[part][mask[part] & _NO_DATA != 0] = 0
        area = transform.area_on_mesh(columns, rows).astype(np.float32)
        image[part] = (image[part] / len(steps) ** 2 + np.float32(sky)) * area
    return Frame(image, mask, _carry_noise(frame.noise, transform, box))


def section_for(transform: Transform, box: Box, shape: tuple[int, int]) -> Box:
    """The part of a frame of this shape that `resample` needs for the box."""
    x, y = transform.on_mesh(np.linspace(box.x0 - 1, box.x1, 9), np.linspace(box.y0 - 1, box.y1, 9))
    x0, y0 = (math.floor((axis.min() - _SECTION_MARGIN) / NOISE_BLOCK) * NOISE_BLOCK for axis in (x, y))
    x1, y1 = (math.ceil(axis.max()) + _SECTION_MARGIN + 1 for axis in (x, y))
    return Box(x0, y0, x1, y1).overlap(Box.of(shape))


def soften(frame: Frame, *, fwhm: float) -> tuple[Frame, float]:
    """An undersampled frame blurred just enough to interpolate, with its new FWHM. Any other as it is.

    The blur removes the frequencies near Nyquist's, where aliasing makes a star's shape depend on its place in a pixel.
    """
    if fwhm >= SAMPLED_FWHM:
        return frame, fwhm
    variance = min((SAMPLED_FWHM**2 - fwhm**2) / FWHM_PER_SIGMA**2, 0.5)
    image = frame.image
    for _ in range(2):  # three taps with that variance, along the columns and then, transposed, along the rows
        padded = np.pad(image, ((1, 1), (0, 0)), mode="edge")
        image = ((1 - variance) * image + variance / 2 * (padded[:-2] + padded[2:])).T
    softened = Frame(np.ascontiguousarray(image, np.float32), frame.mask, frame.noise)
    return softened, math.sqrt(fwhm**2 + variance * FWHM_PER_SIGMA**2)


def _whole_pixels(transform: Transform, box: Box) -> Box | None:
    """The frame's pixels that are the box's, if the map only shifts by whole pixels and so needs no interpolation."""
    dx, dy = (round(value) for value in transform.of((0, 0)))
    if not transform.shifted((-dx, -dy)).is_identity:
        return None
    return Box(box.x0 + dx, box.y0 + dy, box.x1 + dx, box.y1 + dy)


def _subpixel_steps(scale: float) -> Array:
    """The offsets from a grid pixel's centre at which to sample it, given its side in the frame's pixels.

    One that spans several of the frame's must gather the photons of them all.
    """
    count = max(1, math.ceil(scale - 0.1))
    return (np.arange(count) + 0.5) / count - 0.5


def _with_saturation_grown(mask: Array) -> Array:
    """A copy of the mask in which saturation reaches one pixel further.

    A clipped core has a sharp rim, which rings further than the smooth stand-ins of other defects.
    """
    grown = np.array(mask, np.uint8, order="C")
    rows, columns = np.divmod(np.flatnonzero(grown & _SATURATED != 0), grown.shape[1])
    for dx, dy in ((-1, 0), (1, 0), (0, -1), (0, 1)):
        grown[(rows + dy).clip(0, grown.shape[0] - 1), (columns + dx).clip(0, grown.shape[1] - 1)] |= _SATURATED
    return grown


@compiled()
def _carry_mask(defects: Array, x: Array, y: Array, mask: Array) -> None:
    """Add to `mask` the bits of the frame's pixels that lie within one pixel of each position, along both axes."""
    height, width = defects.shape
    for row in range(x.shape[0]):
        for i in range(x.shape[1]):
            u, v = x[row, i], y[row, i]
            if -_TOUCH < u < width - 1 + _TOUCH and -_TOUCH < v < height - 1 + _TOUCH:
                left, low = np.uint32(u + _TOUCH), np.uint32(v + _TOUCH)
                right = min(np.uint32(u + (1 - _TOUCH)), np.uint32(width - 1))
                high = min(np.uint32(v + (1 - _TOUCH)), np.uint32(height - 1))
                mask[row, i] |= defects[low, left] | defects[low, right] | defects[high, left] | defects[high, right]
            else:
                mask[row, i] |= _NO_DATA


def _carry_noise(noise: NoiseModel, transform: Transform, box: Box) -> NoiseModel:
    """The frame's noise model on the box of the grid.

    A grid pixel that gathers n of the frame's pixels has n times their floor, and the same variance for each count.
    """
    if noise.floor.size == 1 and transform.degree == 1:
        columns, rows = np.array(box.centre)[:, None]
    else:
        columns = np.arange(box.x0, box.x1, NOISE_BLOCK) + (NOISE_BLOCK - 1) / 2
        rows = np.arange(box.y0, box.y1, NOISE_BLOCK) + (NOISE_BLOCK - 1) / 2
    x, y = np.rint(transform.on_mesh(columns, rows)).astype(int)
    floor, slope = noise.terms_at(x, y)
    return NoiseModel((floor * transform.area_on_mesh(columns, rows)).astype(np.float32), slope.astype(np.float32))
