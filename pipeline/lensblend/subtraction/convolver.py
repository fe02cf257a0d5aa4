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
        whole = Box.of(image.shape)
        rows, columns = (math.ceil(length / math.ceil(length / side)) for length in image.shape)
        # Around a lone tile lie only zeros, and one margin of them serves both sides as the transform wraps round.
        self._lead = lead = 0 if (rows, columns) == image.shape else radius
        self._padded = height, width = fast_shape((lead + rows + radius, lead + columns + radius))
        self._tiles = {
            Box(x, y, x + columns, y + rows).overlap(whole): fft.rfft2(
                Box(x - lead, y - lead, x - lead + width, y - lead + height).cut(image, 0.0, np.float32)
            )
            for y in range(0, whole.y1, rows)
            for x in range(0, whole.x1, columns)
        }

    def __call__(self, kernel: Kernel) -> Array:
        """kernel ⊗ image + background, as float32."""
        whole, lead = Box.of(kernel.shape), self._lead
        v, u = (unit_coordinate(np.arange(length), length).astype(np.float32) for length in kernel.shape)
        # Terms with the same power of x share their transform along x.
        by_power: dict[int, list[tuple[int, Array]]] = {}
        for (i, j), stamp in zip(POWERS, kernel.terms, strict=False):
            by_power.setdefault(i, []).append((j, spectrum(stamp, self._padded)))
        model = kernel.background(whole)
        for box, transform in self._tiles.items():
            rows, columns = box.within(whole)
            for i, terms in by_power.items():
                half = np.zeros((box.shape[0], transform.shape[1]), np.complex64)
                for j, term in terms:
                    along_y = fft.ifft(term * transform, axis=0, overwrite_x=True)[lead : lead + len(half)]
                    half.view(np.float32)[:] += along_y.view(np.float32) * v[rows, None] ** j
                along_x = fft.irfft(half, self._padded[1], axis=1, overwrite_x=True)
                model[rows, columns] += along_x[:, lead : lead + box.shape[1]] * u[columns] ** i
        return model
