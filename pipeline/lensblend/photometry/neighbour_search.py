"""The search of the differences for stars that vary beside the source.

At each pixel a trial star is fitted in each frame, beside the known variables. Four things that also leave residuals
are not taken for variables. A fixed error of the PSF leaves a light curve that follows the source's, so that part is
fitted and removed. An error that changes from frame to frame leaves a share of the light there, which is counted as
noise. A star that moves leaves a dipole, which the PSF's slopes fit better than the PSF does. A bright star's
streak along a row or a column is fitted better by a line.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lensblend.data.arrays import Array, Position, robust_sigma
from lensblend.data.box import Box
from lensblend.data.fourier import correlate
from lensblend.data.masks import distance_from, grow
from lensblend.data.stamp import Stamp
from lensblend.photometry.difference import difference_flux, frame_psf, variance_with
from lensblend.photometry.psf import fwhm_of, resized, stars_in

SEARCH_RADIUS = 4.0  # in FWHM. The kernel fits leave out a wider disc around the source
LEAST_SEPARATION = 0.7  # in FWHM: any nearer, a variable looks like an error of the source's PSF or position

_SIGNIFICANT = 8.0  # sigmas
_MOST_CHI2 = 16.0  # that one frame may add, so that a few spoiled frames cannot make a variable
_FEWEST_FRAMES = 8
_LIGHT_ERROR = 2.0  # times the PSF's mismatch: the share of the light at a place that may seem to vary
_STRAY_LIGHT = 0.1  # of the source's flux counts at every place, since a kernel's errors scatter light far and wide


@dataclass(frozen=True)
class TrialStars:
    """The light curve of a trial star at each pixel of a box. Fluxes are in the reference's unit."""

    box: Box
    known: Array  # (stars, 2): the x and y of the source, and then of the variable neighbours found so far
    fwhm: float  # pixels: the median over the frames
    source_flux: Array  # (frames,)
    flux: Array  # (frames, 5, rows, columns): of the star, the two dipoles of its motion, and two streaks
    variance: Array  # of `flux`, from photon noise
    light: Array  # (frames, rows, columns): the flux that the known stars' light, constant or not, would give it


def fit_trial_stars(stamps: Sequence[Stamp], psf: Array, known: Array) -> TrialStars | None:
    """Fit a trial star at every pixel of every stamp. None if too few frames show the source.

    Args:
        stamps: the differences around the source, all on one box.
        psf: the reference's.
        known: (stars, 2), the x and y of the source, and then of the variable neighbours found so far.
    """
    fwhm = fwhm_of(frame_psf(psf, np.median([stamp.kernel for stamp in stamps], axis=0)))
    frames = [found for stamp in stamps if (found := _fit_frame(stamp, psf, known, fwhm)) is not None]
    if len(frames) < _FEWEST_FRAMES:
        return None
    return TrialStars(stamps[0].box, known, fwhm, *map(np.array, zip(*frames, strict=True)))


def strongest_variable(trials: TrialStars, *, mismatch: float) -> Position | None:
    """The pixel where a further star varies most, if one does so significantly.

    Args:
        trials: the trial stars.
        mismatch: the share of their light by which the pixels of bright stars miss the PSF.
    """
    box, freedom = trials.box, len(trials.flux) - 2
    variance = trials.variance[:, 0] + (_LIGHT_ERROR * mismatch * trials.light) ** 2
    pulls = _without_trend(trials.flux[:, 0], 1 / variance, trials.source_flux) / np.sqrt(variance)
    # Where the noise is understated, or the sky uneven, it is so all over the frame's stamp.
    excess = np.array([max(1.0, robust_sigma(frame)) for frame in pulls])
    chi2 = (pulls / excess[:, None, None]) ** 2
    sigmas = (np.minimum(chi2, _MOST_CHI2).sum(0) - freedom) / np.sqrt(2 * freedom)
    distances = np.array([distance_from(box.local(place), box.shape) for place in trials.known]) / trials.fwhm
    allowed = (distances[0] <= SEARCH_RADIUS) & (distances.min(0) >= LEAST_SEPARATION)
    strength = np.log1p(chi2).sum(0) * (allowed & (sigmas > _SIGNIFICANT))
    while strength.any():
        y, x = np.unravel_index(strength.argmax(), box.shape)
        near = distance_from((float(x), float(y)), box.shape) <= 1.5 * trials.fwhm
        trust = trials.variance[:, 0, y, x] / variance[:, y, x] / excess**2
        star, rival = _evidence(trials, near, trust)
        y, x = np.argwhere(near)[star.argmax()]
        on_rim = grow(~near, 1)[y, x]  # then this is only the flank of something farther off
        if allowed[y, x] and not on_rim and star.max() > rival.max():
            return float(x + box.x0), float(y + box.y0)
        strength[near] = 0
    return None


def _evidence(trials: TrialStars, pixels: Array, trust: Array) -> tuple[Array, Array]:
    """The gains in χ² from a variable star, and from a moving one or a streak, at each of the chosen pixels.

    Each frame has one weight, `trust` or less, for all the pixels: so the weights cannot favour any of them.
    """
    flux, variance = trials.flux[..., pixels], trials.variance[..., pixels]
    chi2 = _without_trend(flux, trust[:, None, None] / variance, trials.source_flux) ** 2 / variance
    weight = np.minimum(trust, _MOST_CHI2 / chi2.max((1, 2)))
    star, along_y, along_x, row, column = np.tensordot(weight, chi2 - 1, 1)
    return star, np.max([along_x + along_y, row, column], axis=0)


def _fit_frame(stamp: Stamp, psf: Array, known: Array, fwhm: float) -> tuple[float, Array, Array, Array] | None:
    """One frame's row of `TrialStars.source_flux`, `flux`, `variance` and `light`."""
    blurred = frame_psf(psf, stamp.kernel)
    stars = stars_in(blurred, known, stamp.box)
    fit = difference_flux(stamp, stars[0], neighbours=stars[1:])
    if not np.isfinite(fit.flux):
        return None
    varied = fit.flux * stars[0] + fit.neighbour_light
    root = np.isfinite(stamp.difference) / np.sqrt(variance_with(stamp, varied))
    # An orthonormal basis, in whitened pixels, of what is fitted anyway: the known stars and a flat sky.
    fitted = np.linalg.qr((np.concatenate([stars, np.ones_like(stars[:1])]) * root).reshape(len(stars) + 1, -1).T)[0]
    whitened = (np.nan_to_num(stamp.difference) * root).ravel()
    residual = whitened - fitted @ (fitted.T @ whitened)
    light = np.abs(stamp.stars - np.median(stamp.stars)) + np.abs(varied)
    images = np.vstack([residual, (light * root).ravel(), fitted.T]).reshape(-1, 1, *root.shape) * root

    core = resized(blurred, round(2 * fwhm))
    streaks = np.broadcast_arrays(core.mean(1, keepdims=True), core.mean(0, keepdims=True))
    templates = np.array([core, *np.gradient(core), *streaks])
    overlap, lit, *shared = correlate(images.astype(np.float32), templates)
    alone = correlate((root**2).astype(np.float32), templates**2)
    least = 1e-4 * (templates**2).sum((1, 2), keepdims=True) / np.median(stamp.variance)
    information = np.maximum(alone - np.sum(np.square(shared), axis=0), least)
    return fit.flux, overlap / information, 1 / information, lit[0] / information[0] + _STRAY_LIGHT * abs(fit.flux)


def _without_trend(flux: Array, weight: Array, source_flux: Array) -> Array:
    """Light curves (along the first axis), less their straight-line fits against the source's flux.

    The fits are robust, since a line pulled by one cosmic ray would miss every other frame.
    """
    trend = source_flux.reshape(-1, *[1] * (flux.ndim - 1))
    left = flux - np.median(flux, axis=0)
    for _ in range(3):
        kept = weight / (1 + weight * left**2 / _MOST_CHI2)
        y, x = (part - (kept * part).sum(0) / kept.sum(0) for part in (flux, trend))
        left = y - x * (kept * x * y).sum(0) / np.maximum((kept * x**2).sum(0), 1e-300)
    return left
