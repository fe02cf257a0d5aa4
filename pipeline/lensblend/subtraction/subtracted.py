"""A frame after subtraction: its difference packed small, and stamps of it on the reference's flux scale."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from lensblend.data.arrays import Array, Position, clipped, median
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
_HALF_INFINITY = int(np.float16(np.inf).view(np.uint16))  # NaNs have higher bits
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
    in_units = np.divide(difference.image, np.float32(unit), out=difference.image)
    residual = np.clip(in_units, -6e4, 6e4, out=in_units).astype(np.float16)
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
        pixels = (clipped(y, rows) * columns)[:, :, None] + clipped(x, columns)[:, None, :]
        difference = _HALF_TO_SINGLE.take(self._residual.take(pixels)) * self._unit
        return difference, self.image.take(pixels) - difference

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
        # The part that is read: where the box lies wholly off the frame, the nearest pixels.
        x0, y0 = min(max(box.x0, 0), width - 1), min(max(box.y0, 0), height - 1)
        read = Box(x0, y0, max(min(box.x1, width), x0 + 1), max(min(box.y1, height), y0 + 1))
        whole = Box(min(box.x0, x0), min(box.y0, y0), max(box.x1, read.x1), max(box.y1, read.y1))
        planes = np.empty(whole.shape, np.float32), np.empty(whole.shape, np.float32), np.empty(whole.shape, bool)
        block_rows, block_columns = self.noise.blocks_of(read)
        floors, slopes = (term.take(block_columns, axis=1) for term in (self.noise.floor, self.noise.slope))
        corners = (x0, y0), (x0 - whole.x0, y0 - whole.y0)
        _unpack_tile(self._residual, self._unit, self.image, floors, slopes, block_rows, inverse, *corners, *planes)
        for plane in planes:
            _repeat_edges(plane, read.relative_to(whole))
        difference, variance, seen = (plane[box.within(whole)] for plane in planes)
        return FrameTile(difference, variance, seen, self.kernel.at(kernel_at) * inverse)


_pixel_variance = compiled(inline="always")(pixel_variance)


def _repeat_edges(plane: Array, known: Box) -> None:
    """Give the pixels beyond that box, in place, the value of the nearest within it."""
    plane[known.y0 : known.y1, : known.x0] = plane[known.y0 : known.y1, known.x0, None]
    plane[known.y0 : known.y1, known.x1 :] = plane[known.y0 : known.y1, known.x1 - 1, None]
    plane[: known.y0] = plane[known.y0]
    plane[known.y1 :] = plane[known.y1 - 1]


@compiled(error_model="numpy")
def _unpack_tile(
    stored: Array,
    unit: np.float32,
    image: Array,
    floors: Array,
    slopes: Array,
    block_rows: Array,
    inverse: np.float32,
    in_frame: tuple[int, int],
    in_tile: tuple[int, int],
    difference: Array,
    variance: Array,
    seen: Array,
) -> None:
    """Fill a part of a `FrameTile`'s `difference`, `variance` and `seen`, in one pass over its pixels.

    Args:
        stored: the whole packed difference, as the bits of its float16s.
        unit: the counts that one unit of the packed difference stands for.
        image: the whole frame, in counts.
        floors, slopes: (block rows, columns of the part): the terms of the frame's `NoiseModel`.
        block_rows: for each row of the part, its block.
        inverse: one over the frame's flux scale.
        in_frame, in_tile: the x and y of the part's first pixel, in each.
    """
    for y in range(len(block_rows)):
        halves = stored[in_frame[1] + y, in_frame[0] :]
        light = image[in_frame[1] + y, in_frame[0] :]
        floor, slope = floors[block_rows[y]], slopes[block_rows[y]]
        difference_row = difference[in_tile[1] + y, in_tile[0] :]
        variance_row = variance[in_tile[1] + y, in_tile[0] :]
        seen_row = seen[in_tile[1] + y, in_tile[0] :]
        for x in range(len(floor)):
            # numba has no float16. Its bits, moved to a float32's places, give the same number times 2⁻¹¹².
            size = np.uint32(halves[x] & 0x7FFF)
            bits = np.uint32(size << 13 | np.uint32(halves[x] & 0x8000) << 16)
            is_number = size <= _HALF_INFINITY
            residual = bits.view(np.float32) * np.float32(2.0**112) * unit if is_number else np.float32(0)
            seen_row[x] = is_number
            difference_row[x] = residual * inverse
            variance_row[x] = _pixel_variance(floor[x], slope[x], light[x] - residual) * inverse * inverse
