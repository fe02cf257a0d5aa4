"""The reference image: a few sharp frames, matched to one another and averaged."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from lensblend.data.accuracy import ACCURACY
from lensblend.data.arrays import Array, Position, median
from lensblend.data.box import Box
from lensblend.data.dataset import Epoch
from lensblend.data.frame import Defect, Frame
from lensblend.data.mapper import Mapper, one_by_one
from lensblend.data.masks import disc, grow
from lensblend.data.noise import with_light_error
from lensblend.errors import FrameError
from lensblend.subtraction.basis import Basis
from lensblend.subtraction.convolver import Convolver
from lensblend.subtraction.design import build_design
from lensblend.subtraction.fit import fit_kernel

SOURCE_MASK = 3.0  # the least radius, in FWHM, within which the source is kept out of kernel fits
_EDGE_MARGIN = 1.5  # FWHM
_LEAST_ROOM = 16  # pixels of a frame's side that neither those margins nor the source may take
_BRIGHT = 20  # times one frame's noise
_ALIKE_SEEING = 1.15  # a FWHM over the anchor's
_PEAK_MISMATCH = 0.3  # the share of a star's peak by which members may differ anywhere on it
_STRIP = 128  # rows averaged at a time


@dataclass(frozen=True, eq=False)
class Reference:
    """An image with its sky near zero. Its units are those of every flux in the dataset."""

    image: Array  # (rows, columns)
    variance: Array  # of white noise with the same power on the scale of a star
    mask: Array  # `Defect` bits
    fwhm: float  # pixels; rough
    patched: Array | None = None  # bright stars that some of its frames show only in part, which spoils their shape

    @property
    def sky_sigma(self) -> float:
        """The noise of a typical pixel."""
        return float(np.sqrt(median(self.variance[::4, ::4][self.mask[::4, ::4] == 0])))

    def scaled(self, factor: float) -> Reference:
        """The same, with every flux multiplied by that factor."""
        return replace(self, image=self.image * np.float32(factor), variance=self.variance * np.float32(factor**2))

    def near_edges(self, reach: float) -> Array:
        """Where a kernel that spreads light over `reach` pixels would draw on what lies beyond an edge or in a gap."""
        unknown = self.mask & np.uint8(Defect.NO_DATA) != 0
        unknown[[0, -1], :] = unknown[:, [0, -1]] = True
        return grow(unknown, reach)

    def near_saturation(self, reach: float) -> Array:
        """Where such a kernel would draw on light that saturation lost, and all the masked pixels."""
        return grow(self.mask & np.uint8(Defect.SATURATED) != 0, reach) | (self.mask != 0)

    def check_size(self, fwhm: float) -> None:
        """Raise a `FrameError` if the image is too small to fit a kernel on, for frames with seeing up to that FWHM."""
        needed = math.ceil(2 * _EDGE_MARGIN * fwhm + 2 * SOURCE_MASK * self.fwhm + _LEAST_ROOM)
        rows, columns = self.image.shape
        if min(rows, columns) < needed:
            raise FrameError(
                f"at {columns} × {rows} pixels it is too small to fit a kernel. Stars up to {fwhm:.1f} pixels wide "
                f"need about {needed} pixels on a side, to leave some between the source and the edges"
            )

    def fittable(self, fwhm: float, source: Position | None) -> Array:
        """The pixels that a kernel fit may use, for frames with seeing up to about that FWHM."""
        usable = ~(self.near_edges(_EDGE_MARGIN * fwhm) | self.near_saturation(1.5 * fwhm))
        if self.patched is not None:
            usable &= ~grow(self.patched, fwhm)
        if source is None:
            return usable
        # A bright source's far wings would pass for the kernel's, but a small frame cannot spare so much.
        radius = max(SOURCE_MASK * self.fwhm, min(6 * fwhm, 0.15 * min(usable.shape)))
        return usable & ~disc(source, radius, usable.shape)


def build_reference(members: Sequence[Epoch], *, source: Position, mapper: Mapper = one_by_one) -> Reference:
    """The mean of these frames, each matched to the first, which gives the reference its PSF and its flux unit."""
    anchor = members[0]
    matched = mapper("reference frames", _match_member, [(member, anchor, source) for member in members[1:]])
    first = as_reference(anchor.frame(), fwhm=anchor.fwhm, sky=anchor.sky)
    return average([first, *(member for member in matched if member is not None)], source=source)


def _match_member(job: tuple[Epoch, Epoch, Position]) -> Reference | None:
    """One member matched to the anchor or, if no kernel is sure and their seeing is alike, only scaled. Else None."""
    member, anchor, source = job
    single = as_reference(member.frame(), fwhm=member.fwhm, sky=member.sky)
    try:
        matched = match_to(single, anchor.frame(), fwhm=anchor.fwhm, sky=anchor.sky, source=source)
    except FrameError:
        return None  # it fails again when it is subtracted, and is set aside then
    if matched is None and member.fwhm < _ALIKE_SEEING * anchor.fwhm:
        return single.scaled(anchor.flux_ratio / member.flux_ratio)
    return matched


def as_reference(frame: Frame, *, fwhm: float, sky: float) -> Reference:
    """One frame, to be used as a reference as it is."""
    image = np.where(frame.mask & Defect.NO_DATA, np.float32(0), frame.image - np.float32(sky))
    return Reference(image, frame.noise.variance(frame.image), np.array(frame.mask), fwhm)


def match_to(single: Reference, anchor: Frame, *, fwhm: float, sky: float, source: Position | None) -> Reference | None:
    """A single frame brought to the PSF, flux scale and sky-subtracted level of the anchor frame.

    In a plain stack the source, being brighter in some frames, would get another PSF than the stars.

    Args:
        single: the frame to be matched, from `as_reference`.
        anchor: on the same grid.
        fwhm: the anchor's, in pixels.
        sky: the anchor's, in its counts.
        source: its x and y, if they are known. It is kept out of the kernel fit.

    Returns:
        None if the stars are too faint to fix the kernel. Its noise would then put rings around a bright source,
        which do more harm than the frame's own seeing.
    """
    basis = Basis.for_kernel(single.fwhm, fwhm)
    design = build_design(single.image, single.fittable(fwhm, source), basis, noise=single.sky_sigma)
    centre = source or Box.of(single.image.shape).centre
    fit = fit_kernel(design, anchor, fwhm=fwhm, position=centre)
    if fit.flux_error > ACCURACY.loose_flux_scale:
        return None
    kernel = fit.kernel
    image = Convolver(single.image, basis.radius, keep=False)(kernel) - np.float32(sky)
    mask = single.mask.copy()
    for defect, reach in ((Defect.NO_DATA, 1.5 * fwhm), (Defect.SATURATED, fwhm)):
        mask[grow((single.mask & defect) != 0, reach)] |= np.uint8(defect)
    return Reference(image, single.variance * np.float32(kernel.at(centre).sum() ** 2), mask, fwhm)


def average(members: Sequence[Reference], *, source: Position | None) -> Reference:
    """The weighted mean of matched frames, without their masked pixels and outliers."""
    first = members[0]
    shape = first.image.shape
    # Each frame must keep one weight across the whole source, or the source would lose the shape of a star.
    protected = np.zeros(shape, bool) if source is None else disc(source, SOURCE_MASK * first.fwhm, shape)
    weights = np.array([member.sky_sigma**-2 for member in members], np.float32)
    image = np.empty(shape, np.float32)
    variance = np.empty(shape, np.float32)
    mask = np.empty(shape, np.uint8)
    for start in range(0, shape[0], _STRIP):
        rows = slice(start, start + _STRIP)
        image[rows], variance[rows], mask[rows] = _average_strip(members, rows, weights, protected[rows])
    image[mask == Defect.NO_DATA] = 0
    patched = _seams(members) & (image > _BRIGHT * first.sky_sigma)
    return Reference(image, variance, mask, first.fwhm, patched)


def _average_strip(
    members: Sequence[Reference], rows: slice, weights: Array, protected: Array
) -> tuple[Array, Array, Array]:
    """The mean image, its variance and its mask, in some rows.

    Args:
        members: the matched frames.
        rows: those that are wanted.
        weights: (members,).
        protected: (rows, columns), true where a frame is left out only for having no data or being saturated.
    """
    images = np.array([member.image[rows] for member in members])
    variances = np.array([member.variance[rows] for member in members])
    masks = np.array([member.mask[rows] for member in members])

    good = (masks == 0) & ~_outliers(images, variances, masks == 0)
    good |= protected & (masks & (Defect.NO_DATA | Defect.SATURATED) == 0)
    covered = masks & Defect.NO_DATA == 0
    never_good = ~good.any(0)
    never_covered = ~covered.any(0)

    # Where no frame is good, the pixel is masked, and the frames' stand-in values give it its own.
    share = weights[:, None, None] * np.where(never_good, covered | never_covered, good)
    share /= share.sum(0)
    defects = np.where(never_covered, Defect.NO_DATA, np.bitwise_or.reduce(masks * covered) | Defect.BAD_PIXEL)
    return (share * images).sum(0), (share**2 * variances).sum(0), defects * never_good


def _seams(members: Sequence[Reference]) -> Array:
    """(rows, columns): true beside where any member has no data or is saturated, so that the mean changes members."""
    seams = np.zeros(members[0].image.shape, bool)
    for member in members:
        lacking = member.mask & (Defect.NO_DATA | Defect.SATURATED) != 0
        seams |= grow(lacking, 1) & ~lacking
    return seams


def _outliers(images: Array, variances: Array, good: Array) -> Array:
    """True where a frame lies 5σ from the good frames' median. All are (frames, rows, columns).

    The frames still differ a little in seeing, so on a star the limit also allows a share of its peak. Otherwise only
    the bright stars would be clipped, and would have another PSF in the reference than the faint ones.
    """
    if len(images) < 3:
        return np.zeros_like(good)
    ranked = np.sort(np.where(good, images, np.inf), axis=0)  # bad pixels go last, and so out of the median
    middle_rank = np.maximum(good.sum(0) - 1, 0) // 2
    middle = np.take_along_axis(ranked, middle_rank[None], axis=0)
    middle[~np.isfinite(middle)] = 0
    nearby_peak = ndimage.maximum_filter(middle, (1, 5, 5))
    return (images - middle) ** 2 > with_light_error(5**2 * variances, nearby_peak, _PEAK_MISMATCH)
