"""A varying kernel applied to an image, exactly, in tiles that are small enough to stay in the processor's cache."""

from __future__ import annotations

import math

import numpy as np
from scipy import fft

from lensblend.data.arrays import Array
from lensblend.data.box import Box
from lensblend.data.fourier import fast_shape, spectrum
from lensblend.subtraction.kernel import POWERS, Kernel, unit_coordinate

_SIDE = 360  # pixels in a tile, without its margins


class Convolver:
    """Applies any number of kernels to one image, whose transform it takes once. Zero lies beyond the edges.

    Args:
        image: (rows, columns).
        radius: of the kernels, in pixels.
        side: the most pixels along a tile.
    """

    def __init__(self, image: Array, radius: int, *, side: int = _SIDE) -> None:
        """Cut the image into tiles of equal size, and transform each with its margins."""
        whole = Box.of(image.shape)
        rows, columns = (math.ceil(length / math.ceil(length / side)) for length in image.shape)
        # Around a lone tile lie only zeros, and one margin of them serves both sides as the transform wraps round.
        self._margin = 0 if (rows, columns) == image.shape else radius
        self._padded_shape = fast_shape((self._margin + rows + radius, self._margin + columns + radius))
        height, width = self._padded_shape
        self._tile_transforms: dict[Box, Array] = {}
        for y in range(0, whole.y1, rows):
            for x in range(0, whole.x1, columns):
                tile = Box(x, y, x + columns, y + rows).overlap(whole)
                x0, y0 = x - self._margin, y - self._margin
                padded = Box(x0, y0, x0 + width, y0 + height).cut(image, 0.0, np.float32)
                self._tile_transforms[tile] = fft.rfft2(padded)

    def __call__(self, kernel: Kernel) -> Array:
        """kernel ⊗ image + background, as float32: the sum over the kernel's terms of uⁱ vʲ × (term ⊗ image)."""
        whole = Box.of(kernel.shape)
        v, u = (unit_coordinate(np.arange(length), length).astype(np.float32) for length in kernel.shape)
        # Terms with the same power of u share their inverse transform along x.
        spectra: dict[int, dict[int, Array]] = {}
        for (i, j), stamp in zip(POWERS, kernel.terms, strict=False):
            if stamp.any():  # the terms that the stars did not bear out are zero
                spectra.setdefault(i, {})[j] = spectrum(stamp, self._padded_shape)

        model = kernel.background(whole)
        for tile, transform in self._tile_transforms.items():
            rows, columns = tile.within(whole)
            kept_rows, kept_columns = (slice(self._margin, self._margin + length) for length in tile.shape)
            for i, terms in spectra.items():
                first, *others = (
                    _times(fft.ifft(term * transform, axis=0, overwrite_x=True)[kept_rows], v[rows, None], j)
                    for j, term in terms.items()
                )
                along_x = fft.irfft(sum(others, first), self._padded_shape[1], axis=1, overwrite_x=True)
                model[rows, columns] += _times(along_x[:, kept_columns], u[columns], i)
        return model


def _times(values: Array, coordinate: Array, power: int) -> Array:
    """The float32 or complex64 values, multiplied in place by that power of a coordinate that broadcasts to them."""
    if power:
        parts = values.view(np.float32)
        parts *= coordinate**power
    return values
