"""The PSF of a crowded image, fitted as the kernel from a list of its stars to all its pixels.

The PSF is a first guess plus a sum of components, so the image is linear in their amplitudes: each component's term is
that component convolved with the stars' `delta_image`. The method is that of Alard & Lupton (1998), with the list of
stars as the reference.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermevander

from lensblend.data.accuracy import ACCURACY
from lensblend.data.arrays import Array, Position, robust_sigma
from lensblend.data.box import Box
from lensblend.data.fourier import convolve
from lensblend.data.masks import distance_from, grow
from lensblend.data.noise import with_light_error
from lensblend.data.supplied_psf import SuppliedPsf
from lensblend.photometry.picture import Picture
from lensblend.photometry.point_sources import PointSources
from lensblend.photometry.psf import delta_image, resized
from lensblend.photometry.psf_start import LEAST_FWHM, first_guess

# Widths and radii are in FWHM.
_CORE_GAUSSIANS = ((0.29, 4), (0.48, 6))  # each one's sigma, and the highest degree of the polynomials that multiply it
_WING_RINGS = (1.3, 1.9, 2.7, 3.8)
_CORE_PRIOR = 0.1  # as a share of the PSF, as are the next two
_GRADIENT_PRIOR = 0.02
_WING_PRIOR = 0.4
_SUPPLIED_SHARE = 0.1  # of those, where the fit starts from a supplied PSF
_ELONGATION_PRIOR = 0.03  # as a share of such a PSF: tracking and focus change its second moments
_WIDTH_PRIOR = 0.3  # the share by which such a PSF may be stretched in one fit
_OUTLIER = 3.0  # sigmas, at which a pixel has half of its weight


@dataclass(frozen=True)
class _Component:
    """One term of the PSF."""

    stamp: Array
    prior: float  # the error of its amplitude before the fit, about zero
    varies: bool = False  # its amplitude may change linearly across the image


class PsfAndSky(NamedTuple):
    """The result of `fit_psf`."""

    psf: Array  # its sum is the factor that the stars' fluxes lack
    sky: Array  # a plane, with the image's shape


def fit_psf(
    picture: Picture, stars: PointSources, *, fwhm: float, position: Position, supplied: SuppliedPsf | None = None
) -> PsfAndSky:
    """Fit the PSF at `position`, and the plane of the sky, to an image of known stars.

    The core is free. The wings trade against the sky and the neighbours' fluxes, and left free they turn negative,
    so they may only depart by some share from those of a Moffat profile.

    Args:
        picture: the stars and the sky.
        stars: with positions on the picture.
        fwhm: a guess at the PSF's, in pixels.
        position: on the picture. The PSF's second moments may vary linearly around it.
        supplied: takes the Moffat profile's place. Its width is free, and its shape changes only as bright stars ask.
    """
    components = _components(fwhm, supplied)
    stamps = np.array([component.stamp for component in components])
    varying = [index for index, component in enumerate(components) if component.varies]

    shape = picture.image.shape
    fitted = _fitted_pixels(picture.good, fwhm)
    plane = _plane_terms(shape, position)
    level, u, v = plane[:, fitted]
    deltas = delta_image(stars.xy, stars.flux, shape).astype(np.float32)
    images = convolve(deltas, stamps).reshape(len(stamps), -1).take(np.flatnonzero(fitted), axis=1)
    design = np.vstack([images, images[varying] * u, images[varying] * v, level, u, v], dtype=float)
    priors = np.r_[[component.prior for component in components], [_GRADIENT_PRIOR] * 2 * len(varying), [np.inf] * 3]

    amplitudes = _solve(design, picture.image[fitted], picture.variance[fitted], priors, fwhm=fwhm)
    return PsfAndSky(np.tensordot(amplitudes[: len(stamps)], stamps, 1), np.tensordot(amplitudes[-3:], plane, 1))


def _plane_terms(shape: tuple[int, ...], position: Position) -> Array:
    """(3, rows, columns): 1, and each pixel's x and y from `position`, in halves of the image's longer side."""
    y, x = np.indices(shape)
    half_side = max(shape) / 2
    return np.array([np.ones(shape), (x - position[0]) / half_side, (y - position[1]) / half_side], np.float32)


def _solve(design: Array, data: Array, variance: Array, priors: Array, *, fwhm: float) -> Array:
    """The terms' amplitudes, by least squares that is reweighted to give outliers little say.

    Args:
        design: (terms, pixels). The first term is the stars' light with the first guess at the PSF.
        data: (pixels,), the image.
        variance: (pixels,), of its photon noise.
        priors: (terms,), the error of each amplitude before the fit.
        fwhm: the PSF's, in pixels.
    """
    light = design[0]
    residual = data - light - np.median(data - light)
    pixels_in_star = 2 * fwhm**2
    for _ in range(3):
        # The stars that the list lacks are noise too, as are the errors of those that it holds. But all the pixels of
        # a star share that noise, so it does not average down among them.
        unlisted_stars = max(robust_sigma(residual) ** 2 - np.median(variance), 0)
        total = with_light_error(variance + unlisted_stars, light, ACCURACY.star_error)
        shared = total - variance
        weight = 1 / ((total + pixels_in_star * shared) * (1 + residual**2 / (_OUTLIER**2 * total)))
        weighted = design * np.sqrt(weight)
        normal = weighted @ weighted.T + np.diag(priors**-2.0)
        amplitudes = np.linalg.solve(normal, weighted @ (data * np.sqrt(weight)))
        residual = data - amplitudes @ design
    return amplitudes


def _fitted_pixels(good: Array, fwhm: float) -> Array:
    """The good pixels clear of the stars that the list cannot hold: the saturated, and those off the edge."""
    whole = Box.of(good.shape)
    inside = np.zeros_like(good)
    inside[whole.grown(-math.ceil(fwhm)).within(whole)] = True
    masked_patches = ~grow(good, 1)
    fitted = inside & good & ~grow(masked_patches, 4 * fwhm)
    if fitted.sum() <= 0.3 * good.sum():
        fitted = inside & good
    if fwhm >= 3:  # a well-sampled image says all in half of its pixels
        fitted[1::2, ::2] = False
        fitted[::2, 1::2] = False
    return fitted


def _components(fwhm: float, supplied: SuppliedPsf | None) -> list[_Component]:
    """The first guess at the PSF, and then all the changes that the fit may make to it.

    A supplied PSF is trusted more than a Moffat profile, so the changes get tighter priors. What differs from night to
    night stays free: its width, and its second moments, which are the components that vary across the image.
    """
    guess = first_guess(fwhm, supplied)
    changes = _core_components(guess, fwhm) + _wing_components(guess, fwhm)
    if supplied is not None:
        step = 0.02
        wider = resized(first_guess(fwhm * (1 + step), supplied), len(guess) // 2)
        changes = [
            replace(one, prior=_ELONGATION_PRIOR if one.varies else _SUPPLIED_SHARE * one.prior) for one in changes
        ]
        changes.append(_Component((wider - guess) / step, _WIDTH_PRIOR))
    return [_Component(guess, prior=np.inf), *changes]


def _core_components(guess: Array, fwhm: float) -> list[_Component]:
    """Gauss–Hermite functions, each with the norm of the first `guess`. Those of second order may vary with place."""
    offsets = np.arange(len(guess)) - len(guess) // 2
    components = []
    for sigma, highest_degree in _CORE_GAUSSIANS:
        z = offsets / (sigma * max(fwhm, LEAST_FWHM))
        profiles = hermevander(z, highest_degree).T * np.exp(-0.5 * z**2)
        for degree in range(highest_degree + 1):
            for in_y in range(degree + 1):
                stamp = np.outer(profiles[in_y], profiles[degree - in_y])
                stamp *= np.linalg.norm(guess) / np.linalg.norm(stamp)
                components.append(_Component(stamp, _CORE_PRIOR, varies=degree == 2))
    return components


def _wing_components(guess: Array, fwhm: float) -> list[_Component]:
    """Soft rings of the first `guess`: each whole, and times the first two harmonics of the angle."""
    radius = len(guess) // 2
    distance = distance_from((radius, radius), guess.shape) / max(fwhm, LEAST_FWHM) + 1e-9
    angle = np.arctan2(*(np.indices(guess.shape) - radius))
    harmonics = [wave(order * angle) for order in (1, 2) for wave in (np.cos, np.sin)]
    components = []
    for ring_radius in _WING_RINGS:
        ring = guess * np.exp(-0.5 * (np.log(distance / ring_radius) / 0.25) ** 2)
        components.append(_Component(ring, _WING_PRIOR))
        components += [_Component(ring * harmonic, _WING_PRIOR / 2) for harmonic in harmonics]
    return components
