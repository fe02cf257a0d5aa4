"""One frame, brought onto the working grid once its stars have been matched."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from lensblend.data.box import Box
from lensblend.data.dataset import Epoch
from lensblend.data.frame import Defect, Frame
from lensblend.errors import FrameError
from lensblend.registration.choice import FrameSummary
from lensblend.registration.edges import trim_edges
from lensblend.registration.resampling import SAMPLED_FWHM, resample, section_for, soften
from lensblend.registration.solution import Astrometry

_LEAST_OVERLAP = 0.1  # of the frame or the working grid, whichever is smaller
_POOR_RESIDUAL = 0.2  # FWHM


@dataclass(frozen=True)
class AlignedFrame:
    frame: Frame
    sky: float  # in the resampled frame's units
    fwhm: float  # grid pixels
    coverage: float  # the share of the working grid that it covers


def align(
    read: Callable[[Box], Frame],
    summary: FrameSummary,
    astrometry: Astrometry,
    box: Box,
    *,
    sky: float,
    registered: bool = False,
) -> AlignedFrame:
    """Resample a frame, conserving its flux.

    Args:
        read: gives a part of the frame, so that a small window of a large frame is quick.
        summary: the frame's size and seeing.
        astrometry: the map from the grid frame's pixels to this frame's.
        box: the working grid, in the grid frame's pixels.
        sky: the frame's sky level, which fills the pixels that it does not reach.
        registered: whether the frames are declared to lie on the grid's pixels. Then none is blurred or interpolated.
    """
    section = section_for(astrometry.transform, box, summary.shape)
    if min(section.shape) < 2:
        raise FrameError("it does not overlap the working grid")
    frame = trim_edges(read(section), section, summary.shape)
    fwhm = summary.fwhm
    if not registered:
        frame, fwhm = soften(frame, fwhm=fwhm)
    to_section = astrometry.transform.shifted((-section.x0, -section.y0))
    frame = resample(frame, to_section, box, sky=sky)

    covered = frame.mask.size - np.count_nonzero(frame.mask & np.uint8(Defect.NO_DATA))
    coverage = float(covered / frame.mask.size)
    if covered < _LEAST_OVERLAP * min(frame.mask.size, np.prod(summary.shape) / astrometry.scale**2):
        raise FrameError(f"it barely overlaps the working grid, covering {coverage:.0%} of it")
    return AlignedFrame(frame, sky * astrometry.scale**2, fwhm / astrometry.scale, coverage)


def alignment_warnings(
    frames: Sequence[FrameSummary], epochs: Sequence[Epoch], residuals: Sequence[float]
) -> list[str]:
    """Warnings on frames that are undersampled, and on those whose stars miss their places on the grid.

    Args:
        frames: all that were tried.
        epochs: those that were aligned.
        residuals: for each epoch, the rms miss of its stars in grid pixels.
    """
    warnings = []
    if sharp := sum(frame.fwhm < SAMPLED_FWHM for frame in frames):
        warnings.append(
            f"{sharp} of {len(frames)} frames are undersampled, and were blurred to a FWHM of about {SAMPLED_FWHM:g} "
            "pixels so that they can be interpolated. Bright stars may still leave residuals."
        )
    poor = [epoch.name for epoch, miss in zip(epochs, residuals, strict=True) if miss > _POOR_RESIDUAL * epoch.fwhm]
    if poor:
        warnings.append(
            f"In {len(poor)} of {len(epochs)} frames, {poor[0]} for one, stars miss their places on the grid by "
            f"more than {_POOR_RESIDUAL:g} FWHM. Their differences may show dipoles."
        )
    return warnings
