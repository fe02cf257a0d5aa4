"""What one PSF for all the stars gets wrong in B around the source, as images that the scene can allow for."""

from __future__ import annotations

import numpy as np

from lensblend.data.accuracy import ACCURACY
from lensblend.data.arrays import Array
from lensblend.data.box import Box
from lensblend.data.fourier import correlate
from lensblend.data.own_pixels import OVERSAMPLING
from lensblend.dithered.model import FieldModel
from lensblend.dithered.near_source import NearSource
from lensblend.dithered.psf import RADIUS, derivative
from lensblend.photometry.psf import render, resized, star_in, stars_in
from lensblend.photometry.scene_noise import stationary_covariance

_STAMP_RADIUS = 5 * OVERSAMPLING  # fine pixels
_MOST_IMAGES = 250


def errors_in_b(model: FieldModel, near: NearSource, *, removed_flux: float, baseline_flux: float) -> Array:
    """(images, side, side): independent 1σ changes to B, centred on the source and in the unit of flux.

    The scene gives every star the source's PSF. But each has its own colour, the PSF's wings are known only so well
    where bright stars throw them, and the source that is taken out has not quite the shape that was fitted.

    Args:
        model: the field.
        near: the fit of the source.
        removed_flux: the source's in a typical frame of B.
        baseline_flux: of the source and its lens together, of which the lens may give any part.
    """
    visit = model.visits[model.peak_visit]
    box = Box.around((0, 0), _STAMP_RADIUS)
    stars = model.stars.after(visit.years)
    offsets = stars.xy - near.position
    spread = float(np.std(stars.brightest().colour))
    shines_in = np.hypot(*offsets.T) < RADIUS
    if model.host is not None:
        shines_in[model.host] = False

    off_colour = stars.flux * np.hypot(spread, stars.colour - near.colour)
    slopes = np.array([derivative(near.psf, 1, 0), derivative(near.psf, 0, 1)])
    shifts = ACCURACY.season_shift * visit.psf.fwhm * slopes
    changes = np.concatenate(
        [
            stars_in(visit.psf.colour_mode, offsets[shines_in], box) * off_colour[shines_in, None, None],
            star_in(visit.psf.colour_mode[None], (0, 0), box) * spread * baseline_flux,
            resized(shifts, _STAMP_RADIUS) * baseline_flux,
            resized(near.psf_errors, _STAMP_RADIUS) * removed_flux,
        ]
    ).reshape(-1, np.prod(box.shape))

    places = np.vstack([offsets[shines_in], (0, 0)]) + _STAMP_RADIUS
    squares = np.append(stars.flux[shines_in], removed_flux) ** 2
    sigma = np.sqrt(np.abs(render(visit.psf.star_variance, places, squares, box.shape))).ravel()
    covariance = changes.T @ changes + np.outer(sigma, sigma) * _psf_error_correlation(visit.psf.image, box)
    sizes, directions = np.linalg.eigh(covariance)
    return (directions * np.sqrt(np.maximum(sizes, 0))).T[-_MOST_IMAGES:].reshape(-1, *box.shape)


def _psf_error_correlation(psf: Array, box: Box) -> Array:
    """(pixels, pixels) of the box. The PSF's errors come from unlisted stars, and so are as smooth as a star."""
    core = resized(psf, _STAMP_RADIUS)
    correlation = correlate(resized(core, 2 * _STAMP_RADIUS), core)
    xy = np.argwhere(np.ones(box.shape))[:, ::-1]
    return stationary_covariance(correlation / correlation.max(), xy, side=box.shape[0])
