"""One image from those of several telescopes, weighted for each spatial frequency so that a coarse one can only help.

Each dataset's B or S is made first (eq. 2), so that its constant stars cancel in its own filter and PSF. An image with
the PSF transform P and the noise spectrum N then has the weight |P|²/N, in the place of the Q of eq. 6.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, ndimage

from lensblend.coadd.seeing import FILTER_GRID, FILTER_RADIUS
from lensblend.data.arrays import Array
from lensblend.data.box import Box
from lensblend.data.fourier import Shape, fast_shape, frequencies, mean_over_frequencies, spectrum, stamp_of

_FAINT = 0.01  # of a PSF's transform at zero frequency: below this it is mostly its own error
_LEAST_NOISE = 1e-3  # of a noise spectrum's peak: interpolation and masks leave about this much at every frequency


@dataclass(frozen=True)
class SkyImage:
    """B or S with all that is needed to weigh it against another telescope's."""

    image: Array  # on the box, NaN where there are no data
    error: Array  # of each pixel
    box: Box
    psf: Array  # at the source
    correlation: Array  # of the noise between the middle pixel of this stamp and each other
    source_error: float = 0.0  # a flux: the error of what was taken out at the source, beyond the pixels' errors

    def scaled(self, factor: float) -> SkyImage:
        """The same in another flux unit."""
        return replace(
            self, image=factor * self.image, error=factor * self.error, source_error=factor * self.source_error
        )


def combine(images: Sequence[SkyImage], *, white: bool) -> SkyImage:
    """The best sum of images that share their pixels and their flux unit.

    The first leads: the result has data where it has, and its sky. It stands in for the others where they have none.

    Args:
        images: each telescope's B, or each one's S. The first should have the most `position_information`.
        white: whether the result is to have noise as white as the leader's, like the sharp images, or else its PSF.
    """
    if len(images) == 1:
        return images[0]
    leader = images[0]
    missing = ~np.isfinite(leader.image + leader.error)
    seen = [np.isfinite(one.image + one.error) & ~missing for one in images]
    total = _filtered_sum(images, seen, white=white)

    ratios, filters = _filters(images, FILTER_GRID, white=white)
    psf_transform = np.sum(filters * [spectrum(one.psf, FILTER_GRID) for one in images], 0)
    noise_power = np.sum(np.abs(filters) ** 2 * [_noise_power(one, FILTER_GRID) for one in images], 0)
    psf, correlation = stamp_of(np.array([psf_transform, noise_power]), FILTER_GRID, FILTER_RADIUS)
    error = np.sqrt(_variance(images, seen, ratios, filters))
    return SkyImage(
        image=np.where(missing, np.nan, total),
        error=np.where(missing, np.nan, error),
        box=leader.box,
        psf=psf,
        correlation=correlation / correlation.max(),
    )


def _filtered_sum(images: Sequence[SkyImage], seen: Sequence[Array], *, white: bool) -> Array:
    """The sum of the images, each through its filter. `seen` says, for each, at which pixels it has data."""
    rows, columns = images[0].box.shape
    shape = fast_shape((rows + 2 * FILTER_RADIUS, columns + 2 * FILTER_RADIUS))
    margins = [(FILTER_RADIUS, shape[0] - rows - FILTER_RADIUS), (FILTER_RADIUS, shape[1] - columns - FILTER_RADIUS)]

    def transform(image: Array) -> Array:
        return fft.rfft2(np.pad(image, margins, mode="edge"))

    def image_of(waves: Array) -> Array:
        return fft.irfft2(waves, shape)[FILTER_RADIUS:, FILTER_RADIUS:][:rows, :columns]

    ratios, filters = _filters(images, shape, white=white)
    leading = transform(filled(images[0].image, ~seen[0]))
    total = filters[0] * leading
    for index in range(1, len(images)):
        other = images[index].image
        there = seen[index]
        stand_in = image_of(ratios[index] * leading)  # the leader, with this image's PSF
        sky = np.median((other - stand_in)[there]) if there.any() else 0.0
        total += filters[index] * transform(np.where(there, other - sky, stand_in))
    return image_of(total)


def _filters(images: Sequence[SkyImage], shape: Shape, *, white: bool) -> tuple[Array, Array]:
    """Each image's PSF over the first one's, and the filter that it is added with: (images, frequencies) each."""
    psfs = np.array([spectrum(one.psf, shape) for one in images])
    power = np.abs(psfs) ** 2
    ratios = psfs * psfs[0].conj() / (power[0] + _FAINT**2) * power / (power + _FAINT**2)
    ratios *= (psfs[:, :1, :1] / psfs[0, 0, 0] / ratios[:, :1, :1]).real  # exact at zero frequency, to keep fluxes
    ratios[0] = 1
    noise = np.array([_noise_power(one, shape) * _source_penalty(one) for one in images])
    weight = np.sum(np.abs(ratios) ** 2 / noise, 0)
    filters = ratios.conj() / (noise * weight)
    if white:
        gain = np.sqrt(weight * noise[0])
        filters *= gain / gain[0, 0]
    return ratios, filters


def _variance(images: Sequence[SkyImage], seen: Sequence[Array], ratios: Array, filters: Array) -> Array:
    """Of each pixel of the sum (eq. 7). Where the first image stands in for others, its noise adds to itself."""
    shapes = [_noise_shape(one, FILTER_GRID) for one in images]
    variance = np.zeros(seen[0].shape)
    for other, there, weight, noise in list(zip(images, seen, filters, shapes, strict=True))[1:]:
        variance += mean_over_frequencies(np.abs(weight) ** 2 * noise) * np.where(there, other.error, 0) ** 2
    paths = filters * ratios  # by which the leader's noise reaches the sum
    takes = [seen[0], *(~there for there in seen[1:])]  # the pixels at which it takes each of them
    for i, j in np.ndindex(len(images), len(images)):
        gain = mean_over_frequencies((paths[i] * paths[j].conj()).real * shapes[0])
        variance += gain * (takes[i] & takes[j]) * images[0].error ** 2
    return variance


def _noise_shape(image: SkyImage, shape: Shape) -> Array:
    """The spectrum of its noise, for unit variance in a pixel."""
    power = spectrum(image.correlation, shape).real.astype(float)
    power = np.maximum(power, _LEAST_NOISE * power.max())
    return power / mean_over_frequencies(power)


def _noise_power(image: SkyImage, shape: Shape) -> Array:
    return np.nanmedian(image.error[::3, ::3]) ** 2 * _noise_shape(image, shape)


def _information(image: SkyImage) -> Array:
    """What each frequency of the FILTER_GRID tells of a faint star's flux."""
    return np.abs(spectrum(image.psf, FILTER_GRID)) ** 2 / _noise_power(image, FILTER_GRID)


def _source_penalty(image: SkyImage) -> float:
    """The factor by which its `source_error` raises the variance of a flux at the source."""
    return 1 + image.source_error**2 * mean_over_frequencies(_information(image))


def position_information(image: SkyImage) -> float:
    """How well the image places a faint star: twice the inverse variance of its position, for a star of unit flux."""
    k_x, k_y = frequencies(FILTER_GRID)
    return mean_over_frequencies(_information(image) * (k_x**2 + k_y**2)) / _source_penalty(image)


def filled(image: Array, missing: Array) -> Array:
    """With the nearest pixel's value in each missing one, so that no step spreads from there."""
    return image[tuple(ndimage.distance_transform_edt(missing, return_distances=False, return_indices=True))]
