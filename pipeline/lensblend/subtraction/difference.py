"""A frame less the reference, at the frame's own seeing."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from lensblend.data.arrays import Array, Position, row_medians
from lensblend.data.box import Box
from lensblend.data.frame import Frame
from lensblend.data.masks import disc, grow
from lensblend.errors import FrameError
from lensblend.subtraction.basis import Basis
from lensblend.subtraction.convolver import Convolver
from lensblend.subtraction.design import build_design
from lensblend.subtraction.fit import KernelFit, fit_kernel
from lensblend.subtraction.reference import Reference

_REACH = 1.2  # of a kernel, in the frame's FWHM
_NEIGHBOURS = np.array([(i, j) for i in (-1, 0, 1) for j in (-1, 0, 1) if i or j]).T


@dataclass(frozen=True)
class Difference:
    image: Array  # in the frame's units; NaN where it is not to be used
    variance: Array  # of the frame, had nothing varied
    fit: KernelFit


class Subtractor:
    """Subtracts one reference from any number of frames, doing the work that they share once.

    Args:
        reference: on the frames' grid.
        broad_fwhm: the seeing for which the kernel's basis is sized, in pixels.
        source: its x and y, if they are known. It is kept out of the kernel fits.
        degree: of the kernel's variation across the frame, at most.
    """

    def __init__(self, reference: Reference, *, broad_fwhm: float, source: Position | None, degree: int = 2) -> None:
        """Convolve the reference with the basis, and mark where no difference can be trusted."""
        basis = Basis.for_kernel(reference.fwhm, broad_fwhm)
        usable = reference.fittable(broad_fwhm, source)
        try:
            self._design = build_design(reference.image, usable, basis, noise=reference.sky_sigma)
        except FrameError:
            reference.check_size(broad_fwhm)  # the plainer reason, if it is the true one
            raise
        self._convolve = Convolver(reference.image, basis.radius)
        self._near_edges = reference.near_edges(_REACH * broad_fwhm)
        self._near_saturation = cache(reference.near_saturation)
        self._source = source
        self._degree = degree
        self._broad_fwhm = broad_fwhm

    def __call__(self, frame: Frame, *, fwhm: float) -> Difference:
        """The frame less the reference at the frame's own seeing, whose FWHM is given in pixels."""
        position = self._source or Box.of(frame.image.shape).centre
        fit = fit_kernel(self._design, frame, fwhm=fwhm, position=position, degree=self._degree)
        model = self._convolve(fit.kernel)
        variance = frame.noise.variance(model)
        image = np.subtract(frame.image, model, out=model)  # in its place, which spares a large frame's memory

        hits = _cosmic_rays(image, variance, frame.image, fwhm)
        if self._source is not None:  # there the PSF fit judges each pixel, and knows more
            hits &= ~disc(self._source, 1.5 * fwhm, hits.shape)
        # A sharp frame's kernel reaches less far, so it keeps a source that lies beside a saturated star.
        unsafe = self._near_edges | self._near_saturation(round(_REACH * min(fwhm, self._broad_fwhm)))
        image[unsafe | (frame.mask != 0) | hits] = np.nan
        return Difference(image, variance, fit)


def _cosmic_rays(difference: Array, variance: Array, frame: Array, fwhm: float) -> Array:
    """True around the residuals that are too sharp to be a star.

    Args:
        difference: (rows, columns) counts: the frame less its model.
        variance: the same shape, of each pixel.
        frame: the same shape: its own counts.
        fwhm: the frame's, in pixels.
    """
    y, x = _raised_pixels(difference, variance)
    dy, dx = _NEIGHBOURS
    neighbours = row_medians(difference[y[:, None] + dy, x[:, None] + dx])
    # A Gaussian star's peak over the pixels around it, whose mean squared distance is 1.5.
    star_contrast = math.exp(min(4 * math.log(2) * 1.5 / fwhm**2, 5))
    excess = difference[y, x] - 1.5 * star_contrast * np.maximum(neighbours, 0)
    model = frame[y, x] - difference[y, x]
    sharp = excess > 3 * np.sqrt(variance[y, x]) + 0.15 * np.abs(model)
    hits = np.zeros(difference.shape, bool)
    hits[y[sharp], x[sharp]] = True
    return grow(hits, 1)


def _raised_pixels(difference: Array, variance: Array) -> tuple[Array, Array]:
    """The y and x of the pixels, off the frame's edge, that lie over 4.5σ above zero."""
    least = np.float32(4.5) * np.sqrt(np.fmin.reduce(variance, axis=None))
    y, x = np.divmod(np.flatnonzero(difference[1:-1, 1:-1] > least), difference.shape[1] - 2)
    y, x = y + 1, x + 1
    raised = difference[y, x] > np.float32(4.5) * np.sqrt(variance[y, x])
    return y[raised], x[raised]
