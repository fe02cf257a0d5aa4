"""Every star in a crowded image, and the PSF, fitted together."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.linalg import lsqr

from lensblend.data.accuracy import ACCURACY
from lensblend.data.arrays import Array, Position, robust_sigma
from lensblend.data.fourier import correlate
from lensblend.data.masks import grow
from lensblend.data.noise import with_light_error
from lensblend.errors import StageError
from lensblend.photometry.point_sources import PointSources
from lensblend.photometry.psf import fwhm_of, render, resized, stars_and_slopes
from lensblend.photometry.psf_fit import first_guess, fit_psf

_ROOM = 2.5  # the least area for each star, in FWHM²; denser lists fit the noise
_RESOLVED_ROOM = 5.0
_RESOLVED_SNR = 10.0


@dataclass(frozen=True)
class Picture:
    """An image, its variance, and the pixels that can be used."""

    image: Array
    variance: Array
    good: Array


@dataclass(frozen=True)
class Field:
    """The stars, sky and PSF that fit a `Picture`."""

    xy: Array  # (stars, 2), on the picture
    flux: Array  # (stars,), in its unit
    sky: Array  # a plane, with the picture's shape
    psf: Array  # it sums to 1

    def model(self) -> Array:
        """The picture that they predict."""
        return self.sky + render(self.psf, self.xy, self.flux, self.sky.shape)


def fit_field(picture: Picture, *, fwhm: float, position: Position) -> Field:
    """Find and fit the stars, brightest first, in turn with their PSF.

    Args:
        picture: the image.
        fwhm: a guess at the PSF's, in pixels.
        position: the place on the picture whose PSF is wanted.
    """
    field = Field(np.zeros((0, 2)), np.zeros(0), _low_sky(picture), first_guess(fwhm))
    for share in (0.3, 0.6, 0.85, 1.0):
        field = _with_new_stars(picture, field, share)
        if not len(field.flux):
            raise StageError("The reference shows no star near the source to take a PSF from. Use a larger window.")
        for _ in range(2):
            field = _step(picture, field, prune=True)
        field = _with_psf(picture, field, position)
    return _step(picture, field, prune=True)


def fit_known_stars(picture: Picture, xy: Array, *, fwhm: float, position: Position) -> Field:
    """As `fit_field`, for the stars at `xy`, of shape (stars, 2), which another dataset found. The order stays."""
    field = Field(xy, np.zeros(len(xy)), _low_sky(picture), first_guess(fwhm))
    for _ in range(3):
        field = _with_psf(picture, _step(picture, _step(picture, field, prune=False), prune=False), position)
    return _step(picture, field, prune=False)


def resolved_limit(picture: Picture, field: Field) -> float:
    """The flux above which stars are counted one by one. Fainter ones are lost in noise or in each other."""
    room = int(picture.good.sum() / (_RESOLVED_ROOM * fwhm_of(field.psf) ** 2))
    crowding = np.sort(field.flux)[::-1][room] if room < len(field.flux) else 0.0
    return float(max(_RESOLVED_SNR * _flux_noise(picture, field.psf), crowding))


def _flux_noise(picture: Picture, psf: Array) -> float:
    return float(np.sqrt(np.median(picture.variance[picture.good]) / (psf**2).sum()))


def _low_sky(picture: Picture) -> Array:
    return np.full(picture.image.shape, np.percentile(picture.image[picture.good], 20))


def _with_new_stars(picture: Picture, field: Field, share: float) -> Field:
    """Add the peaks of the residual, until the list holds that share of the stars for which there is room."""
    fwhm, model = fwhm_of(field.psf), field.model()
    core = resized(field.psf, math.ceil(1.5 * fwhm))
    core = core - core.mean()
    core /= (core**2).sum()
    flux = correlate((picture.image - model) * picture.good, core)
    noise = np.sqrt(np.abs(correlate(picture.variance, core**2)))
    limit = np.maximum(5 * noise, 2 * robust_sigma(flux[picture.good]) * bool(len(field.flux)))
    limit += 0.03 * np.abs(correlate(model - field.sky, np.maximum(core, 0)))
    taken = np.zeros(flux.shape, bool)
    taken[tuple(np.clip(field.xy.round().astype(int), 0, np.array(flux.shape[::-1]) - 1).T[::-1])] = True
    peaks = (flux == ndimage.maximum_filter(flux, 2 * int(0.5 * fwhm + 0.5) + 1)) & (flux > limit)
    y, x = np.nonzero(peaks & picture.good & ~grow(taken, 0.6 * fwhm))
    room = max(int(share * picture.good.sum() / (_ROOM * fwhm**2)) - len(field.flux), 0)
    best = np.argsort(-flux[y, x], kind="stable")[:room]
    xy = np.vstack([field.xy, np.c_[x, y][best]])
    return replace(field, xy=xy, flux=np.append(field.flux, flux[y, x][best]))


def _step(picture: Picture, field: Field, *, prune: bool) -> Field:
    """One Gauss–Newton step in every flux and position and the sky's plane. The slopes use the stars' cores alone."""
    rows, columns = picture.image.shape
    fwhm, model = fwhm_of(field.psf), field.model()
    light = np.maximum(model, picture.image) - field.sky
    weight = (picture.good / np.sqrt(with_light_error(picture.variance, light, ACCURACY.star_error))).ravel()
    reach = math.ceil(1.4 * fwhm)
    x, y = (field.xy[:, axis, None].round().astype(int) + np.arange(-reach, reach + 1) for axis in (0, 1))
    inside = ((y >= 0) & (y < rows))[:, :, None] & ((x >= 0) & (x < columns))[:, None, :]
    pixel = (y[:, :, None] * columns + x[:, None, :]) * inside
    slopes = np.array(stars_and_slopes(resized(field.psf, reach + 6), field.xy, x, y)) * (weight[pixel] * inside)
    noise = _flux_noise(picture, field.psf)
    # Stars too faint to place stay where they are.
    slopes[1:] *= (field.flux * (field.flux > (4 if prune else 20) * noise))[:, None, None]
    slopes = slopes.reshape(3 * len(field.flux), -1)
    starts = np.arange(len(slopes) + 1) * slopes.shape[1]
    stars = sparse.csr_array((slopes.ravel(), np.tile(pixel.ravel(), 3), starts), (len(slopes), rows * columns))
    plane = np.vstack(
        [np.ones(rows * columns), np.indices((rows, columns)).reshape(2, -1) - [[rows / 2], [columns / 2]]]
    )
    jacobian = sparse.vstack([stars, sparse.csr_array(plane * weight)], format="csr")
    norms = np.sqrt(np.append((slopes**2).sum(1), ((plane * weight) ** 2).sum(1))) + 1e-30
    jacobian.data /= np.repeat(norms, np.diff(jacobian.indptr))
    change = lsqr(jacobian.T, (picture.image - model).ravel() * weight, damp=0.1, iter_lim=12)[0] / norms
    flux_change, *moves = change[:-3].reshape(3, -1)
    # A full step overshoots, for the wings that the slopes leave out. A star on masked pixels could take any flux.
    flux = np.maximum(field.flux + 0.9 * flux_change, 0)
    xy = field.xy + np.clip(np.transpose(moves), -0.2 * fwhm, 0.2 * fwhm)
    keep = flux > 2 * noise if prune else np.ones(len(flux), bool)
    return Field(xy[keep], flux[keep], field.sky + (change[-3:] @ plane).reshape(rows, columns), field.psf)


def _with_psf(picture: Picture, field: Field, position: Position) -> Field:
    """Faint stars are often pairs, which would widen the PSF, so only the bright ones give its shape."""
    bright = field.flux >= np.sort(field.flux)[-min(len(field.flux), max(8, len(field.flux) // 20))]
    image = picture.image - render(field.psf, field.xy[~bright], field.flux[~bright], picture.image.shape)
    stars = PointSources(field.flux, field.xy)[bright]
    psf, sky = fit_psf(image, picture.variance, picture.good, stars, fwhm=fwhm_of(field.psf), position=position)
    return Field(field.xy, field.flux * psf.sum(), sky, psf / psf.sum())
