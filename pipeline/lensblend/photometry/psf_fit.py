"""The PSF of a crowded image, fitted as the kernel from a list of its stars to all its pixels."""

from __future__ import annotations

import math

import numpy as np
from numpy.polynomial.hermite_e import hermevander

from lensblend.data.accuracy import ACCURACY
from lensblend.data.arrays import Array, Position, robust_sigma
from lensblend.data.box import Box
from lensblend.data.fourier import convolve
from lensblend.data.masks import distance_from, grow
from lensblend.data.noise import with_light_error
from lensblend.photometry.point_sources import PointSources
from lensblend.photometry.psf import moffat, points

_RADIUS = 5.5  # in FWHM, as are the widths and radii below
_BETA = 2.7
_CORE = ((0.29, 4), (0.48, 6))  # Gaussians, and the highest degree of the polynomials that multiply each
_WINGS = (1.3, 1.9, 2.7, 3.8)
_CORE_PRIOR, _GRADIENT_PRIOR, _WING_PRIOR = 0.1, 0.02, 0.4  # as shares of the PSF


def first_guess(fwhm: float) -> Array:
    """A Moffat PSF with that FWHM in pixels, on a stamp as large as a fitted PSF's."""
    return moffat(fwhm, math.ceil(_RADIUS * max(fwhm, 1.8)), _BETA)


def fit_psf(
    image: Array, variance: Array, good: Array, stars: PointSources, *, fwhm: float, position: Position
) -> tuple[Array, Array]:
    """The PSF at `position`, whose sum is the factor that the stars' fluxes lack, and the plane of the sky.

    The core is free. The wings trade against the sky and the neighbours' fluxes, and left free they turn negative,
    so they may only depart by some share from those of a Moffat profile.

    Args:
        image: the stars and the sky.
        variance: of its pixels.
        good: the pixels that may be used.
        stars: with positions on the image.
        fwhm: a guess at the PSF's, in pixels.
        position: on the image. The PSF's second moments may vary linearly around it.
    """
    stamps, priors, varying = _components(fwhm)
    y, x = np.nonzero(_usable(good, fwhm))
    u, v = (np.array([x, y]).T - position).T.astype(np.float32) / max(image.shape) * 2
    columns = convolve(points(stars.xy, stars.flux, image.shape).astype(np.float32), stamps)
    columns = columns.reshape(len(stamps), -1).take(y * image.shape[1] + x, axis=1)
    columns = np.vstack([columns, columns[varying] * u, columns[varying] * v, np.ones_like(u), u, v], dtype=float)
    prior = np.concatenate([priors, np.full(2 * len(varying), _GRADIENT_PRIOR), np.full(3, np.inf)]) ** -2.0

    data, light = image[y, x], columns[0]
    residual = data - light - np.median(data - light)
    for _ in range(3):
        # The stars that the list lacks are noise too, but noise that a whole seeing disc shares.
        uneven = max(robust_sigma(residual) ** 2 - np.median(variance[y, x]), 0)
        scatter = with_light_error(variance[y, x] + uneven, light, ACCURACY.star_error)
        weight = 1 / ((scatter + 2 * fwhm**2 * (scatter - variance[y, x])) * (1 + residual**2 / (9 * scatter)))
        weighted = columns * np.sqrt(weight)
        solution = np.linalg.solve(weighted @ weighted.T + np.diag(prior), weighted @ (data * np.sqrt(weight)))
        residual = data - solution @ columns
    rows, across = (np.indices(image.shape) - np.reshape(position[::-1], (2, 1, 1))) / max(image.shape) * 2
    return np.tensordot(solution[: len(stamps)], stamps, 1), solution[-3] + solution[-2] * across + solution[-1] * rows


def _usable(good: Array, fwhm: float) -> Array:
    """Away from the light of stars that the list cannot hold: saturated ones, and those beyond the edge."""
    inner = np.zeros_like(good)
    inner[Box.of(good.shape).grown(-math.ceil(fwhm)).within(Box.of(good.shape))] = True
    patches = ~grow(good, 1)
    usable = inner & good & ~grow(patches, 4 * fwhm)
    usable = usable if usable.sum() > 0.3 * good.sum() else inner & good
    usable[1::2, ::2] &= fwhm < 3  # a well-sampled image says all in half of its pixels
    usable[::2, 1::2] &= fwhm < 3
    return usable


def _components(fwhm: float) -> tuple[Array, Array, Array]:
    """The stamps whose sum is the PSF, the prior error of each, and which of them may vary across the image."""
    guess = first_guess(fwhm)
    fwhm, radius = max(fwhm, 1.8), len(guess) // 2
    stamps, priors, varying = [guess], [np.inf], []
    for width, degree in _CORE:
        z = np.arange(-radius, radius + 1) / (width * fwhm)
        profile = hermevander(z, degree).T * np.exp(-0.5 * z**2)
        for i, j in ((total - j, j) for total in range(degree + 1) for j in range(total + 1)):
            stamp = np.outer(profile[j], profile[i])
            varying += [len(stamps)] * (i + j == 2)
            stamps.append(stamp * np.linalg.norm(guess) / np.linalg.norm(stamp))
            priors.append(_CORE_PRIOR)
    distance = distance_from((radius, radius), guess.shape) / fwhm + 1e-9
    angle = np.arctan2(*(np.indices(guess.shape) - radius))
    for ring in _WINGS:
        bump = guess * np.exp(-0.5 * (np.log(distance / ring) / 0.25) ** 2)
        stamps += [bump, *(bump * wave(m * angle) for m in (1, 2) for wave in (np.cos, np.sin))]
        priors += [_WING_PRIOR] + [_WING_PRIOR / 2] * 4
    return np.array(stamps), np.array(priors), np.array(varying)
