"""An image with its variance and its usable pixels: what the fits of a whole field take."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from lensblend.data.arrays import Array


@dataclass(frozen=True)
class Picture:
    """Three arrays of one shape."""

    image: Array
    variance: Array
    good: Array  # the pixels that can be used

    def flux_noise(self, psf: Array) -> float:
        """The photon error of the flux of a faint star with this PSF."""
        return float(np.sqrt(np.median(self.variance[self.good]) / (psf**2).sum()))
