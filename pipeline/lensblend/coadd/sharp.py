"""B and S with no worst seeing: the paper's fit, solved for each spatial frequency on unmatched frames.

A frame with kernel transform K and sky variance σ² has the weight Q = |K|²/σ², and K* D/σ² stands for Q times its
pixel. Eqs. 8 and 13b then give the transforms of the unlensed sky and of the source. Divided by its error (eqs. 10
and 14a), each has white noise, and that divisor as its PSF. This is the proper coadd of Zackay & Ofek (2017) with
several components. The reference's own PSF is a factor of every frame's, so it drops out.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft

from lensblend.coadd.design import DesignMatrix, PlaneSums
from lensblend.coadd.matched import Region
from lensblend.coadd.seeing import resampled_noise
from lensblend.coadd.weights import BlendImages
from lensblend.data.arrays import Array
from lensblend.data.fourier import COARSE, Shape, spectrum
from lensblend.data.stamp import FrameTile

_LEAST_SEEN = 0.2  # of the frames' weight, for a pixel to have data


@dataclass(frozen=True)
class Filters:
    """One model's filters, on the frequencies that `rfft2` keeps. All are 0 where B cannot be told from S."""

    b_psf: Array  # the transform of B's PSF over the reference's
    s_psf: Array
    b: Array  # (terms, ...): what multiplies each term's Σ x K* D/σ² in B
    s: Array

    @classmethod
    def of(cls, design: DesignMatrix, moments: Array, model: int) -> Filters:
        """The filters of the model with that index, from the `kernel_moments` of all the frames."""
        found = design.estimator(moments, model)
        b_psf = _whitening(found.b_variance, found.b_known)
        s_psf = _whitening(found.s_variance, found.s_known)
        return cls(b_psf, s_psf, b_psf * found.b, s_psf * found.s)


def kernel_moments(kernels: Iterable[Array], weights: Array, products: Array, shape: Shape) -> Array:
    """The sums Σ Q x_j x_k of the normal equations, which need only the kernels.

    Args:
        kernels: from the reference to each frame.
        weights: (frames,): 1/σ² of each one's sky.
        products: (frames, pairs): those frames' rows of `DesignMatrix.products`.
        shape: of the image on whose frequencies they are wanted.

    Returns:
        (pairs, rows, columns / 2 + 1).
    """
    moments = PlaneSums(products.shape[1], (shape[0], shape[1] // 2 + 1))
    for kernel, weight, row in zip(kernels, weights, products, strict=True):
        moments.add(_power(spectrum(kernel, shape)), weight * row)
    return moments.total()


class SharpCoadd:
    """The sums over unmatched frames that give B_sharp and S_sharp, for several models at once.

    Args:
        reference: its pixels on the tile and its margin.
        design: the terms of each frequency's fit.
        region: the part of the tile that its margin protects, which the results cover.
        weights: (epochs,): 1/σ² of each frame's sky.
        coarse: each model's filters on the COARSE grid, from all the frames. They give each frame's part in the errors.
    """

    def __init__(
        self, reference: Array, design: DesignMatrix, region: Region, weights: Array, coarse: Sequence[Filters]
    ) -> None:
        """Start with no frames."""
        self._reference = reference
        self._design = design
        self._region = region
        self._weights = weights
        rows = len(reference)
        columns = reference.shape[1] // 2 + 1  # of the frequencies that `rfft2` keeps
        shape = reference[region].shape
        self._moments = PlaneSums(design.products.shape[1], (rows, columns))
        self._light = PlaneSums(design.columns.shape[1], (rows, 2 * columns))  # real and imaginary parts in turn
        self._variance = PlaneSums(2 * design.models, shape)  # of each model's B and then its S
        self._seen = np.zeros(shape, np.float32)  # the share of the frames' weight that sees each pixel
        # (models, B or S, columns of the design, frequencies): the coarse filters, 0 for other models' columns
        self._coarse = np.zeros((design.models, 2, design.columns.shape[1], coarse[0].b_psf.size), np.float32)
        for model, filters in enumerate(coarse):
            self._coarse[model][:, design.terms(model)] = np.reshape([filters.b, filters.s], (2, len(filters.b), -1))
        # `rfft2` keeps half of the frequencies, so all but its first and last columns count twice.
        self._noise = resampled_noise(COARSE) * np.r_[1, np.full(COARSE[1] // 2 - 1, 2), 1] / np.prod(COARSE)

    def add(self, tile: FrameTile, epoch: int) -> None:
        """Add the frame of the epoch with that index."""
        weight = self._weights[epoch]
        terms = self._design.columns[epoch]
        self._moments.add(_power(tile.kernel_transform), weight * self._design.products[epoch])
        filtered = tile.kernel_transform.conj() * tile.transform
        self._light.add(filtered.view(filtered.real.dtype), weight * terms)
        # The frame's whole filter is narrower than a star, so a pixel's variance comes from that pixel.
        gains = ((weight * terms) @ self._coarse) ** 2 @ (_power(tile.coarse_kernel) * self._noise).ravel()
        self._variance.add(tile.variance[self._region], gains.ravel())
        self._seen += np.float32(weight / self._weights.sum()) * tile.seen[self._region]

    def sums(self) -> list[Array]:
        """All that has been added up. The sums over other frames can be added to these in place."""
        return [self._moments.total(), self._light.total(), self._variance.total(), self._seen]

    def result(self) -> list[BlendImages]:
        """Each model's images, NaN where too few frames see a pixel, or where they cannot separate B from S."""
        # Where a frame is masked its model stood in, so such pixels are less certain than their noise says.
        seen = np.where(self._seen < _LEAST_SEEN, np.nan, self._seen)
        reference = fft.rfft2(self._reference)
        shape = self._reference.shape
        images = []
        for model in range(self._design.models):
            filters = Filters.of(self._design, self._moments.total(), model)
            light = self._light.total().view(complex)[self._design.terms(model)]
            b = fft.irfft2(filters.b_psf * reference + (filters.b * light).sum(0), shape)
            s = fft.irfft2((filters.s * light).sum(0), shape)
            variance = self._variance.total()[2 * model : 2 * model + 2] / seen
            b_err, s_err = np.sqrt(np.where(variance > 0, variance, np.nan))
            b, s = (np.where(np.isnan(error), np.nan, image[self._region]) for image, error in ((b, b_err), (s, s_err)))
            b, s, b_err, s_err = np.array([b, s, b_err, s_err], np.float32)  # as the frames are, and half the size
            images.append(BlendImages(b=b, s=s, b_err=b_err, s_err=s_err))
        return images


def _power(transform: Array) -> Array:
    return transform.real**2 + transform.imag**2


def _whitening(variance: Array, known: Array) -> Array:
    """The filter that makes noise of this spectrum white, and keeps fluxes."""
    return np.sqrt(np.divide(variance[0, 0], variance, out=np.zeros(variance.shape), where=known & (variance > 0)))
