"""Transforms of small centred stamps, such as kernels and PSFs, on the frequency grid of a larger image.

A `shape` is that image's (rows, columns). A transform holds the frequencies that `rfft2` keeps, and so has the shape
(rows, columns // 2 + 1).
"""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy import fft

from lensblend.data.arrays import Array

Shape = tuple[int, int]

COARSE = (64, 64)  # a frequency grid fine enough for anything as small as a kernel


@lru_cache(maxsize=256)
def fast_shape(shape: tuple[int, ...]) -> Shape:
    """The smallest even shape, at least this large, that transforms quickly."""
    rows, columns = (2 * fft.next_fast_len((side + 1) // 2, real=True) for side in shape)
    return rows, columns


def frequencies(shape: Shape) -> tuple[Array, Array]:
    """k_x, (1, columns // 2 + 1), and k_y, (rows, 1), in radians a pixel. They broadcast to a transform's shape."""
    return 2 * np.pi * fft.rfftfreq(shape[1])[None, :], 2 * np.pi * fft.fftfreq(shape[0])[:, None]


def spectrum(stamp: Array, shape: Shape) -> Array:
    """The `rfft2` of square stamps padded to `shape`, with their middle pixel at the origin.

    Args:
        stamp: (..., side, side), of odd side.
        shape: (rows, columns) of the image on whose frequencies the transform is wanted.

    Returns:
        (..., rows, columns // 2 + 1), complex64. At zero frequency it is the stamp's sum.
    """
    waves, fold, along_x = _phases(stamp.shape[-1], shape)
    folded = fold @ stamp.astype(np.float32, copy=False) @ along_x
    folded.view(np.complex64)[..., : stamp.shape[-1] // 2, :] *= np.complex64(-1j)  # the odd part
    return (waves @ folded).view(np.complex64)


def stamp_of(transform: Array, shape: Shape, radius: int) -> Array:
    """The inverse of `spectrum`.

    Args:
        transform: (..., rows, columns // 2 + 1).
        shape: (rows, columns) of the image on whose frequencies it is given.
        radius: pixels to keep on each side of the origin.

    Returns:
        (..., 2 × radius + 1, 2 × radius + 1), with the origin at the middle pixel.
    """
    offsets = np.arange(-radius, radius + 1)
    return fft.irfft2(transform, shape)[..., offsets[:, None] % shape[0], offsets % shape[1]]


def mean_over_frequencies(power: Array) -> float:
    """The mean over the whole plane of frequencies, of a quantity that is the same at k and −k.

    Args:
        power: (rows, columns // 2 + 1): its real values on the half that `rfft2` keeps. `columns` must be even.
    """
    columns = power.mean(axis=0, dtype=float)
    return float((2 * columns.sum() - columns[0] - columns[-1]) / (2 * len(columns) - 2))


def convolve(image: Array, stamp: Array) -> Array:
    """The image convolved with the stamp, taking zero beyond its edges.

    Args:
        image: (..., rows, columns).
        stamp: (..., side, side), of odd side and centred on its middle pixel. The leading axes of the two broadcast.

    Returns:
        (..., rows, columns).
    """
    return convolver(image, stamp.shape[-1] // 2)(stamp)


def convolver(image: Array, radius: int) -> Callable[[Array], Array]:
    """`convolve` for one image and many stamps, of up to that radius in pixels. The image is transformed once."""
    rows, columns = image.shape[-2:]
    shape = fast_shape((rows + radius, columns + radius))
    transform = fft.rfft2(image, shape)

    def with_stamp(stamp: Array) -> Array:
        # Only the rows that are kept need their transform along x.
        along_y = fft.ifft(transform * spectrum(stamp, shape), axis=-2, overwrite_x=True)
        return fft.irfft(along_y[..., :rows, :], shape[1])[..., :columns]

    return with_stamp


def correlate(image: Array, stamp: Array) -> Array:
    """Σ stamp × image, with the stamp centred on each pixel in turn. `image` and `stamp` are as for `convolve`."""
    return convolve(image, stamp[..., ::-1, ::-1])


@lru_cache(maxsize=32)
def _phases(side: int, shape: Shape) -> tuple[Array, Array, Array]:
    """The three matrices with which `spectrum` transforms a stamp of that side onto an image of that shape.

    A stamp is so much smaller than the image that matrix products beat a padded FFT. Its rows are folded into even
    and odd parts, so that every product is of real matrices.

    Returns:
        waves: (rows, side): along y, the sine for each odd part and the cosine for each even one.
        fold: (side, side): takes the differences of rows on opposite sides of the middle, and then their sums.
        along_x: (side, 2 × (columns // 2 + 1)): exp(−i k_x x), with real and imaginary parts side by side.
    """
    k_x, k_y = frequencies(shape)
    offsets = np.arange(side) - side // 2
    waves = np.where(offsets >= 0, np.cos(k_y * offsets), np.sin(k_y * offsets))
    same = np.eye(side)
    mirrored = same[::-1]
    fold = np.where(offsets[:, None] >= 0, np.maximum(same, mirrored), same - mirrored)
    along_x = np.exp(-1j * offsets[:, None] * k_x)
    return waves.astype(np.float32), fold.astype(np.float32), along_x.astype(np.complex64).view(np.float32)
