"""The reference image: a few sharp frames, matched to one another and averaged."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lensblend.data.arrays import Array, Position, median
from lensblend.data.box import Box
from lensblend.data.dataset import Epoch
from lensblend.data.frame import Defect, Frame
from lensblend.data.mapper import Mapper, one_by_one
from lensblend.data.masks import disc, grow
from lensblend.errors import FrameError
from lensblend.subtraction.basis import Basis
from lensblend.subtraction.convolver import Convolver
from lensblend.subtraction.design import build_design
from lensblend.subtraction.fit import fit_kernel

SOURCE_MASK = 3.0  # the least radius, in FWHM, within which the source is kept out of kernel fits
_BRIGHT = 20  # times one frame's noise
_STRIP = 128  # rows averaged at a time


@dataclass(frozen=True, eq=False)
class Reference:
    """An image with its sky near zero. Its units are those of every flux in the band."""

    image: Array
    variance: Array  # of white noise with the same power on the scale of a star
    mask: Array
    fwhm: float
    patched: Array | None = None  # bright stars that some of its frames show only in part, which spoils their shape

    @property
    def sky_sigma(self) -> float:
        return float(np.sqrt(median(self.variance[::4, ::4][self.mask[::4, ::4] == 0])))

    def near_edges(self, reach: float) -> Array:
        """Where a kernel that spreads light over `reach` pixels would draw on what lies beyond an edge or in a gap."""
        unknown = self.mask & np.uint8(Defect.NO_DATA) != 0
        unknown[[0, -1], :] = unknown[:, [0, -1]] = True
        return grow(unknown, reach)

    def near_saturation(self, reach: float) -> Array:
        """Where such a kernel would draw on light that saturation lost, and all the masked pixels."""
        return grow(self.mask & np.uint8(Defect.SATURATED) != 0, reach) | (self.mask != 0)

    def fittable(self, fwhm: float, source: Position | None) -> Array:
        """The pixels that a kernel fit may use, for frames with seeing up to about that FWHM."""
        usable = ~(self.near_edges(1.5 * fwhm) | self.near_saturation(1.5 * fwhm))
        if self.patched is not None:
            usable &= ~grow(self.patched, 2 * fwhm)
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
    member, anchor, source = job
    single = as_reference(member.frame(), fwhm=member.fwhm, sky=member.sky)
    try:
        return match_to(single, anchor.frame(), fwhm=anchor.fwhm, sky=anchor.sky, source=source)
    except FrameError:
        return None  # it fails again when it is subtracted, and is set aside then


def as_reference(frame: Frame, *, fwhm: float, sky: float) -> Reference:
    """One frame, to be used as a reference as it is."""
    image = np.where(frame.mask & Defect.NO_DATA, np.float32(0), frame.image - np.float32(sky))
    return Reference(image, frame.noise.variance(frame.image), np.array(frame.mask), fwhm)


def match_to(single: Reference, anchor: Frame, *, fwhm: float, sky: float, source: Position | None) -> Reference:
    """A single frame brought to the PSF, flux scale and sky-subtracted level of the anchor frame.

    In a plain stack the source, being brighter in some frames, would get another PSF than the stars.
    """
    basis = Basis.for_kernel(single.fwhm, fwhm)
    design = build_design(single.image, single.fittable(fwhm, source), basis, noise=single.sky_sigma)
    centre = source or Box.of(single.image.shape).centre
    kernel = fit_kernel(design, anchor, fwhm=fwhm, position=centre).kernel
    image = Convolver(single.image, basis.radius)(kernel) - np.float32(sky)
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
    weights = np.array([member.sky_sigma**-2 for member in members], np.float32)[:, None, None]
    image, variance, mask = np.empty(shape, np.float32), np.empty(shape, np.float32), np.empty(shape, np.uint8)
    for start in range(0, shape[0], _STRIP):
        rows = slice(start, start + _STRIP)
        images, variances, masks = (np.array([getattr(m, part)[rows] for m in members]) for part in _PARTS)
        good = (masks == 0) & ~_outliers(images, variances, masks == 0)
        good |= protected[rows] & (masks & (Defect.NO_DATA | Defect.SATURATED) == 0)
        lost = ~good.any(0)
        seen = masks & Defect.NO_DATA == 0
        share = weights * np.where(lost, seen | ~seen.any(0), good)
        share /= share.sum(0)
        image[rows], variance[rows] = (share * images).sum(0), (share**2 * variances).sum(0)
        reasons = np.where(seen.any(0), np.bitwise_or.reduce(masks * seen) | Defect.BAD_PIXEL, Defect.NO_DATA)
        mask[rows] = reasons * lost
    image[mask == Defect.NO_DATA] = 0
    seams = np.zeros(shape, bool)
    for member in members:
        lacking = member.mask & (Defect.NO_DATA | Defect.SATURATED) != 0
        seams |= grow(lacking, 1) & ~lacking
    return Reference(image, variance, mask, first.fwhm, seams & (image > _BRIGHT * first.sky_sigma))


_PARTS = ("image", "variance", "mask")


def _outliers(images: Array, variances: Array, good: Array) -> Array:
    if len(images) < 3:
        return np.zeros_like(good)
    ranked = np.sort(np.where(good, images, np.inf), axis=0)
    middle = np.take_along_axis(ranked, np.maximum(good.sum(0) - 1, 0)[None] // 2, axis=0)
    middle[~np.isfinite(middle)] = 0
    return (images - middle) ** 2 > 25 * variances + (0.1 * middle) ** 2
