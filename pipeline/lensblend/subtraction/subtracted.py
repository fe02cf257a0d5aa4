"""A frame after subtraction: its difference packed small, and stamps of it on the reference's flux scale."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from lensblend.data.arrays import Array, Position, median
from lensblend.data.box import Box
from lensblend.data.compiled import compiled
from lensblend.data.dataset import Epoch
from lensblend.data.lazy import Lazy
from lensblend.data.noise import NoiseModel, pixel_variance
from lensblend.data.own_pixels import OwnDifference
from lensblend.data.stamp import FrameTile, Stamp
from lensblend.subtraction.difference import Subtractor
from lensblend.subtraction.kernel import Kernel
from lensblend.subtraction.reference import Reference

# Converting through a table is several times quicker than numpy's cast from half precision.
_HALF_TO_SINGLE = np.arange(2**16, dtype=np.uint16).view(np.float16).astype(np.float32)
_HALF_NAN = int(np.float16(np.nan).view(np.uint16))


@dataclass(frozen=True)
class SubtractionQuality:
    chi2: float  # of the kernel fit, for each pixel
    rejected: float  # the share of the fit's pixels rejected as outliers or variables
    flux_error: float  # fractional, that the kernel's error gives to a star at the source
    unit: float  # the frame's usual noise in a pixel, and the unit of its packed difference


@dataclass(frozen=True, eq=False)
class PackedDifference:
    """frame = kernel ⊗ reference + background + unit × residual, in the frame's own units."""

    image: Array  # the frame
    noise: NoiseModel
    kernel: Kernel
    residual: Array  # float16, NaN where masked. In units of the noise that rounds by 0.02%, and halves the size


@dataclass(frozen=True)
class SubtractionPlan:
    """What all the subtractions of one dataset share."""

    reference: Lazy[Reference]
    broad_fwhm: float  # pixels: the seeing for which the kernel basis is sized
    source: Position | None  # kept out of the kernel fits
    degree: int = 2  # of the kernel's variation across the frame, at most


@lru_cache(maxsize=1)
def subtractor_for(plan: SubtractionPlan) -> Subtractor:
    """Kept from one frame to the next, since setting it up costs as much as a subtraction."""
    return Subtractor(plan.reference(), broad_fwhm=plan.broad_fwhm, source=plan.source, degree=plan.degree)


def subtract(epoch: Epoch, plan: SubtractionPlan) -> tuple[PackedDifference, SubtractionQuality]:
    """Fit the Alard–Lupton kernel from the reference to one frame, and take their difference."""
    frame = epoch.frame()
    difference = subtractor_for(plan)(frame, fwhm=epoch.fwhm)
    fit = difference.fit
    unit = float(np.sqrt(median(difference.variance[::8, ::8])))
    residual = np.clip(difference.image / np.float32(unit), -6e4, 6e4).astype(np.float16)
    quality = SubtractionQuality(fit.chi2, fit.rejected, float(fit.flux_error), unit)
    return PackedDifference(frame.image, frame.noise, fit.kernel, residual), quality


@dataclass(frozen=True)
class SubtractedEpoch(Epoch):
    """An epoch with its difference from the dataset's reference."""

    difference: Lazy[PackedDifference]
    kernel: Lazy[Kernel]  # the same as the difference's, and quicker to get alone
    quality: SubtractionQuality
    scale: float = 1.0  # the frame's flux scale over the reference's, at the source; 1 until it is measured
    scale_offset: float = math.nan  # the constant stars' median fractional residual: 0 if the scale holds
    scale_stars: int = 0  # how many stars that rests on; with none, the offset is NaN
    scale_error: float = math.nan  # fractional: the kernel's error, and what the stars miss by beyond noise
    own_difference: Lazy[OwnDifference] | None = None  # of an undersampled frame. `difference` is then drawn from it

    @property
    def sky_variance(self) -> float:
        """Of a typical pixel, on the reference's flux scale."""
        return (self.quality.unit / self.scale) ** 2

    def kernel_at(self, position: Position) -> Array:
        """The kernel that turns the reference's PSF into this frame's. At the source it sums to 1."""
        return self.kernel().at(position) / self.scale

    def open(self) -> SubtractedFrame:
        """The frame's difference, ready to give stamps."""
        return SubtractedFrame(self.difference(), unit=self.quality.unit, scale=self.scale)


class SubtractedFrame:
    """One subtracted frame, opened for reading. It may hold files open, so keep few alive at a time."""

    def __init__(self, packed: PackedDifference, *, unit: float, scale: float) -> None:
        self.image = packed.image
        self.noise = packed.noise
        self.kernel = packed.kernel
        self._residual = packed.residual.view(np.uint16)
        self._unit = np.float32(unit)
        self._scale = np.float32(scale)

    def star_stamps(self, centres: Array, radius: int) -> tuple[Array, Array]:
        """The difference and the frame's model around many stars at once, in the frame's own units.

        Args:
            centres: (stars, 2), each star's x and y.
            radius: in pixels.

        Returns:
            Two arrays of shape (stars, 2·radius + 1, 2·radius + 1), NaN where masked.
        """
        offsets = np.arange(-radius, radius + 1)
        x, y = (centres[:, axis, None].round().astype(int) + offsets for axis in (0, 1))
        rows, columns = self.kernel.shape
        # The differences are masked along their edges, so the edge stands for all beyond it.
        pixels = np.clip(y, 0, rows - 1)[:, :, None], np.clip(x, 0, columns - 1)[:, None, :]
        difference = _HALF_TO_SINGLE.take(self._residual[pixels]) * self._unit
        return difference, self.image[pixels] - difference

    def difference(self, box: Box) -> Array:
        """A `stamp`'s difference alone."""
        return _HALF_TO_SINGLE.take(box.cut(self._residual, _HALF_NAN)) * self._unit * (1 / self._scale)

    def stamp(self, box: Box, *, kernel_at: Position | None = None) -> Stamp:
        """The difference, the model, the noise and the kernel in a box, on the reference's flux scale.

        The box may reach beyond the frame. The kernel is that at its centre, unless another place is given.
        """
        difference = _HALF_TO_SINGLE.take(box.cut(self._residual, _HALF_NAN)) * self._unit
        sky = self.kernel.background(box)
        inverse = 1 / self._scale
        # Where the difference is masked the frame's stand-in serves: it only sets the variance of unused pixels.
        model = box.cut(self.image) - np.where(np.isnan(difference), np.float32(0), difference)
        model = np.where(np.isnan(model), sky, model)
        return Stamp(
            box=box,
            difference=difference * inverse,
            stars=(model - sky) * inverse,
            variance=self.noise.variance(model, box) * inverse**2,
            slope=self.slope(box),
            kernel=self.kernel.at(kernel_at or box.centre) * inverse,
        )

    def slope(self, box: Box) -> Array:
        """The variance that each unit of added light brings to the box's pixels."""
        rows, columns = self.noise.blocks_of(box)
        return self.noise.slope.take(rows, 0).take(columns, 1) / self._scale

    def tile(self, box: Box, *, kernel_at: Position) -> FrameTile:
        """What B and S need of a `stamp`, several times quicker. The frame's edge stands for all beyond it."""
        inverse = 1 / self._scale
        height, width = self.kernel.shape
        rows = np.arange(box.y0, box.y1).clip(0, height - 1).astype(np.uint32)
        columns = np.arange(box.x0, box.x1).clip(0, width - 1).astype(np.uint32)
        block_rows, block_columns = self.noise.blocks_of(box)
        difference, variance, seen = _unpack_tile(
            self._residual,
            _HALF_TO_SINGLE,
            self._unit,
            self.image,
            rows,
            columns,
            self.noise.floor,
            self.noise.slope,
            block_rows,
            block_columns,
            inverse,
        )
        return FrameTile(difference, variance, seen, self.kernel.at(kernel_at) * inverse)


_pixel_variance = compiled(inline="always")(pixel_variance)


@compiled(error_model="numpy")
def _unpack_tile(
    stored: Array,
    table: Array,
    unit: np.float32,
    image: Array,
    rows: Array,
    columns: Array,
    floors: Array,
    slopes: Array,
    block_rows: Array,
    block_columns: Array,
    inverse: np.float32,
) -> tuple[Array, Array, Array]:
    """A `FrameTile`'s difference, variance and `seen`, in one pass over the pixels.

    Args:
        stored: the whole packed difference, as the bits of its float16s.
        table: the float32 for each pattern of those bits.
        unit: the counts that one unit of the packed difference stands for.
        image: the whole frame, in counts.
        rows, columns: the frame's pixels that make the tile.
        floors, slopes: the terms of the frame's `NoiseModel`.
        block_rows, block_columns: the noise model's block for each of those rows and columns.
        inverse: one over the frame's flux scale.
    """
    shape = len(rows), len(columns)
    difference = np.empty(shape, np.float32)
    variance = np.empty(shape, np.float32)
    seen = np.empty(shape, np.bool_)
    # One row of each. The loops over a row are kept apart so that the compiler can vectorise them.
    floor, slope = np.empty(shape[1], np.float32), np.empty(shape[1], np.float32)
    residual, light = np.empty(shape[1], np.float32), np.empty(shape[1], np.float32)
    for y in range(len(rows)):
        if y == 0 or block_rows[y] != block_rows[y - 1]:
            for x in range(len(columns)):
                floor[x], slope[x] = floors[block_rows[y], block_columns[x]], slopes[block_rows[y], block_columns[x]]
        for x in range(len(columns)):
            residual[x] = table[stored[rows[y], columns[x]]]
            light[x] = image[rows[y], columns[x]]
        for x in range(len(columns)):
            seen[y, x] = not np.isnan(residual[x])
            residual[x] = np.float32(0) if np.isnan(residual[x]) else residual[x] * unit
        for x in range(len(columns)):
            difference[y, x] = residual[x] * inverse
        for x in range(len(columns)):
            variance[y, x] = _pixel_variance(floor[x], slope[x], light[x] - residual[x]) * inverse * inverse
    return difference, variance, seen
