"""One frame as it enters the paper's sum (eq. 2): matched to the worst seeing, and on the reference's flux scale."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from lensblend.coadd.matched import SeeingMatcher
from lensblend.coadd.seeing import FILTER_GRID, FILTER_RADIUS, TargetSeeing, matching_filter
from lensblend.coadd.stack import padded
from lensblend.coadd.tiles import tiles_over
from lensblend.data.arrays import Array, Position
from lensblend.data.box import Box
from lensblend.data.fourier import spectrum, stamp_of
from lensblend.data.stamp import FrameTile


def matched_frame(
    read: Callable[..., FrameTile], reference: Array, target: TargetSeeing, *, source: Position, broad_fwhm: float
) -> tuple[Array, Array]:
    """The matched frame and its variance, each of the reference's shape and NaN where the frame is masked.

    Args:
        read: called as `read(box, kernel_at=position)`, it gives that part of the subtracted frame.
        reference: the reference's image.
        target: the worst seeing.
        source: its position, on which the tiles are laid.
        broad_fwhm: pixels; the seeing for which the kernels were sized.
    """
    area = Box.of(reference.shape)
    matched, variance = np.zeros((2, *area.shape), np.float32)
    for tile in tiles_over(area, source):
        box = padded(tile, broad_fwhm)
        match = SeeingMatcher(box.cut(reference, 0.0), target)
        frame = read(box, kernel_at=tile.place)
        difference, noise = match(frame)
        for whole, part in ((matched, difference + match.reference), (variance, noise)):
            whole[tile.box.within(area)] += tile.share() * np.where(frame.seen, part, np.nan)[tile.box.within(box)]
    return matched, variance


def matching_kernel(kernel: Array, target: TargetSeeing) -> Array:
    """The kernel from a frame to the worst seeing, given the one from the reference to that frame."""
    onward = matching_filter(spectrum(kernel, FILTER_GRID), target.transfer(FILTER_GRID))
    return stamp_of(onward, FILTER_GRID, FILTER_RADIUS)
