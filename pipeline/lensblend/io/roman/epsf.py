"""Roman's reference ePSF: one detector's and one filter's PSF, for several foci, spectral types and places."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from scipy import ndimage

from lensblend.data.arrays import Array
from lensblend.data.supplied_psf import SuppliedPsf
from lensblend.errors import FrameError
from lensblend.io.roman.asdf_file import Node, open_asdf, shape_of

_DETECTOR_MIDDLE = 2044.0  # pixels, on each axis


def read_epsf(path: Path) -> SuppliedPsf:
    """The PSF in focus, of the middle spectral type, nearest to the detector's middle.

    It includes the pixel, and lies in the axes of the detector's Level 2 images.

    Raises:
        FrameError: If the file cannot be read, or is no reference ePSF.
    """
    with open_asdf(path) as file:
        stamps = file.tree.at("roman", "psf")
        if not isinstance(stamps, Node) or len(shape_of(stamps)) != 5:
            raise FrameError("it is not a reference ePSF of Roman's, whose array `psf` has five axes")
        with file.through_library() as tree:
            meta = tree["roman"]["meta"]
            oversampling = meta.get("oversample")
            if oversampling is None or not oversampling > 0:
                raise FrameError("its `meta.oversample` must be a number above 0")
            focus = int(np.argmin(np.abs(list(meta.get("defocus") or [0]))))
            spectral_type = shape_of(stamps)[1] // 2  # they run from hot to cool, and the middle one is the Sun's
            places = np.array([list(meta["pixel_x"]), list(meta["pixel_y"])], float)
            place = int(np.argmin(np.hypot(*(places - _DETECTOR_MIDDLE))))
            image = np.array(tree["roman"]["psf"][focus, spectral_type, place], float)
    # No flag tells the two forms apart. The older sums to 1 and lacks the pixel; the newer sums to the oversampling².
    if image.sum() < oversampling**2 / 2:
        image = _with_pixel(image, oversampling)
    return SuppliedPsf(image.astype(np.float32), float(oversampling))


def _with_pixel(image: Array, oversampling: float) -> Array:
    """(rows, columns): at each sample, the light that falls on a square pixel that is centred there."""
    spectrum = ndimage.fourier_uniform(np.fft.fft2(image), oversampling)
    return np.asarray(oversampling**2 * np.fft.ifft2(spectrum).real)
