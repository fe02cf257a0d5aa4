"""A varying kernel applied to an image, exactly, in tiles that are small enough to stay in the processor's cache.

The kernel is a polynomial in the position u, v of the pixel that it makes. That position is the position of the pixel
that it takes, plus the offset within the kernel. So the same sum can be written as Σ stamp ⊗ (uⁱ vʲ × image), with
other stamps. The transforms of uⁱ vʲ × image serve every frame, and a frame needs only one inverse transform.
"""

from __future__ import annotations

import math
import operator
from functools import reduce
from itertools import product

import numpy as np
from scipy import fft

from lensblend.data.arrays import Array
from lensblend.data.box import Box
from lensblend.data.fourier import fast_shape, spectrum
from lensblend.subtraction.kernel import POWERS, Kernel, line_powers, unit_coordinate

_SIDE = 360  # pixels in a tile, without its margins


class Convolver:
    """Applies any number of kernels to one image, whose transforms it takes once. Zero lies beyond the edges.

    Args:
        image: (rows, columns).
        radius: of the kernels, in pixels.
        side: the most pixels along a tile.
        keep: whether to keep the transforms for further kernels. Each of the kernel's terms takes 1.3 float32 images.
    """

    def __init__(self, image: Array, radius: int, *, side: int = _SIDE, keep: bool = True) -> None:
        """Cut the image into tiles of equal size."""
        self._image = image
        self._keep = keep
        whole = Box.of(image.shape)
        rows, columns = (math.ceil(length / math.ceil(length / side)) for length in image.shape)
        # Around a lone tile lie only zeros, and one margin of them serves both sides as the transform wraps round.
        self._margin = 0 if (rows, columns) == image.shape else radius
        self._padded_shape = fast_shape((self._margin + rows + radius, self._margin + columns + radius))
        corners = product(range(0, whole.y1, rows), range(0, whole.x1, columns))
        self._tiles = [Box(x, y, x + columns, y + rows).overlap(whole) for y, x in corners]
        self._transforms: dict[tuple[Box, int, int], Array] = {}

    def __call__(self, kernel: Kernel) -> Array:
        """kernel ⊗ image + background, as float32: the sum over the kernel's terms of uⁱ vʲ × (term ⊗ image)."""
        whole = Box.of(kernel.shape)
        spectra = {powers: spectrum(stamp, self._padded_shape) for powers, stamp in _stamps_by_source(kernel).items()}
        model = kernel.background(whole)
        for tile in self._tiles if spectra else ():
            products = (term * self._transform(tile, i, j) for (i, j), term in spectra.items())
            summed = reduce(operator.iadd, products)
            kept_rows, kept_columns = (slice(self._margin, self._margin + length) for length in tile.shape)
            along_y = fft.ifft(summed, axis=0, overwrite_x=True)[kept_rows]
            model[tile.within(whole)] += fft.irfft(along_y, self._padded_shape[1], overwrite_x=True)[:, kept_columns]
        return model

    def _transform(self, tile: Box, i: int, j: int) -> Array:
        """Of uⁱ vʲ × image, on the tile and its margins. It is taken when it is first needed."""
        if (tile, i, j) in self._transforms:
            return self._transforms[tile, i, j]
        height, width = self._padded_shape
        x0, y0 = tile.x0 - self._margin, tile.y0 - self._margin
        padded = Box(x0, y0, x0 + width, y0 + height).cut(self._image, 0.0, np.float32)
        rows, columns = self._image.shape
        padded *= line_powers(np.arange(x0, x0 + width), columns)[:, i].copy()
        padded *= line_powers(np.arange(y0, y0 + height), rows)[:, j, None]
        transform = fft.rfft2(padded)
        if self._keep:
            self._transforms[tile, i, j] = transform
        return transform


def _stamps_by_source(kernel: Kernel) -> dict[tuple[int, int], Array]:
    """For each pair of powers of u and v, the stamp with which their product × image is convolved."""
    offsets = np.arange(-kernel.radius, kernel.radius + 1)
    dv, du = (unit_coordinate(offsets, length) + 1 for length in kernel.shape)  # the offsets, as changes of v and u
    stamps: dict[tuple[int, int], Array] = {}
    for (i, j), term in zip(POWERS, kernel.terms, strict=False):
        if not term.any():  # the terms that the stars did not bear out are zero
            continue
        for p, q in product(range(i + 1), range(j + 1)):  # the binomial theorem
            factor = np.outer(math.comb(j, q) * dv ** (j - q), math.comb(i, p) * du ** (i - p))
            stamps[p, q] = stamps.get((p, q), 0) + factor * term
    return stamps
