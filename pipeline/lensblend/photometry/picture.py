"""An image with its variance and its usable pixels: what the fits of a whole field take."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from lensblend.data.arrays import Array
from lensblend.data.box import Box
from lensblend.subtraction.reference import Reference


@dataclass(frozen=True)
class Picture:
    """Three arrays of one shape."""

    image: Array
    variance: Array
    good: Array  # the pixels that can be used

    @classmethod
    def of(cls, reference: Reference, box: Box) -> Picture:
        """A part of the reference. The box may reach beyond it."""
        good = box.cut(reference.mask, 1) == 0
        return cls(box.cut(reference.image, 0, dtype=float), box.cut(reference.variance, 1), good)

    def flux_noise(self, psf: Array) -> float:
        """The photon error of the flux of a faint star with this PSF."""
        return float(np.sqrt(np.median(self.variance[self.good]) / (psf**2).sum()))
