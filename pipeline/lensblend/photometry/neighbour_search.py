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
from typing import NamedTuple

import numpy as np

from lensblend.data.accuracy import ACCURACY
from lensblend.data.arrays import Array, Position, robust_sigma
from lensblend.data.box import Box
from lensblend.data.fourier import correlate
from lensblend.data.masks import distance_from, grow
from lensblend.data.noise import with_light_error
from lensblend.data.stamp import Stamp
from lensblend.photometry.difference import difference_flux, frame_psf, variance_with
from lensblend.photometry.psf import fwhm_of, resized, stars_in

SEARCH_RADIUS = 4.0  # in FWHM. The kernel fits leave out a wider disc around the source
LEAST_SEPARATION = 0.7  # in FWHM: any nearer, a variable looks like an error of the source's PSF or position

_MOST_CHI2 = 16.0  # that one frame may add, so that a few spoiled frames cannot make a variable
_FEWEST_FRAMES = 8
_LIGHT_ERROR = 2.0  # times the PSF's mismatch: the share of the light at a place that may seem to vary
_STRAY_LIGHT = 0.1  # of the source's flux counts at every place, since a kernel's errors scatter light far and wide
_STAR = 0  # its place among the `_templates`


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


class _FrameTrials(NamedTuple):
    """One frame's row of each of the arrays of `TrialStars`."""

    source_flux: float
    flux: Array
    variance: Array
    light: Array


class _Gains(NamedTuple):
    """By how much each explanation lowers χ², at each of some pixels."""

    variable_star: Array
    best_other: Array  # of a moving star, and a streak along a row or a column


def fit_trial_stars(stamps: Sequence[Stamp], psf: Array, known: Array) -> TrialStars | None:
    """Fit a trial star at every pixel of every stamp. None if too few frames show the source.

    Args:
        stamps: the differences around the source, all on one box.
        psf: the reference's.
        known: (stars, 2), the x and y of the source, and then of the variable neighbours found so far.
    """
    usual_kernel = np.median([stamp.kernel for stamp in stamps], axis=0)
    fwhm = fwhm_of(frame_psf(psf, usual_kernel))
    frames = [found for stamp in stamps if (found := _fit_frame(stamp, psf, known, fwhm)) is not None]
    if len(frames) < _FEWEST_FRAMES:
        return None
    return TrialStars(
        box=stamps[0].box,
        known=known,
        fwhm=fwhm,
        source_flux=np.array([frame.source_flux for frame in frames]),
        flux=np.array([frame.flux for frame in frames]),
        variance=np.array([frame.variance for frame in frames]),
        light=np.array([frame.light for frame in frames]),
    )


def strongest_variable(trials: TrialStars, *, mismatch: float) -> Position | None:
    """The pixel where a further star varies most, if one does so significantly.

    Args:
        trials: the trial stars.
        mismatch: the share of their light by which the pixels of bright stars miss the PSF.
    """
    box = trials.box
    photon_variance = trials.variance[:, _STAR]
    variance = with_light_error(photon_variance, trials.light, _LIGHT_ERROR * mismatch)
    changes = _without_trend(trials.flux[:, _STAR], 1 / variance, trials.source_flux)
    # Where the noise is understated, or the sky uneven, it is so all over the frame's stamp.
    excess = np.array([max(1.0, robust_sigma(pulls)) for pulls in changes / np.sqrt(variance)])
    variance = variance * excess[:, None, None] ** 2
    chi2 = changes**2 / variance
    freedom = len(chi2) - 2
    sigmas = (np.minimum(chi2, _MOST_CHI2).sum(0) - freedom) / np.sqrt(2 * freedom)

    distances = np.array([distance_from(box.local(place), box.shape) for place in trials.known]) / trials.fwhm
    allowed = (distances[0] <= SEARCH_RADIUS) & (distances.min(0) >= LEAST_SEPARATION)
    strength = np.log1p(chi2).sum(0) * (allowed & (sigmas > ACCURACY.variable_sigmas))

    # The candidates are tried from the strongest down, until one is better explained by a star than by anything else.
    while strength.any():
        y, x = np.unravel_index(strength.argmax(), box.shape)
        near = distance_from((float(x), float(y)), box.shape) <= 1.5 * trials.fwhm
        gains = _chi2_gains(trials, near, frame_weights=photon_variance[:, y, x] / variance[:, y, x])
        y, x = np.argwhere(near)[gains.variable_star.argmax()]
        on_rim = grow(~near, 1)[y, x]  # then this is only the flank of something farther off
        if allowed[y, x] and not on_rim and gains.variable_star.max() > gains.best_other.max():
            return float(x + box.x0), float(y + box.y0)
        strength[near] = 0
    return None


def _chi2_gains(trials: TrialStars, pixels: Array, *, frame_weights: Array) -> _Gains:
    """How well a variable star, and how well anything else, explains the changes at each of the chosen pixels.

    Args:
        trials: the trial stars.
        pixels: (rows, columns), true where a gain is wanted.
        frame_weights: (frames,), at most 1. One weight serves all of a frame's pixels, so it cannot favour any.
    """
    flux = trials.flux[..., pixels]
    variance = trials.variance[..., pixels]
    chi2 = _without_trend(flux, frame_weights[:, None, None] / variance, trials.source_flux) ** 2 / variance
    capped_weights = np.minimum(frame_weights, _MOST_CHI2 / chi2.max((1, 2)))
    star, dipole_y, dipole_x, row, column = np.tensordot(capped_weights, chi2 - 1, 1)
    return _Gains(star, np.max([dipole_x + dipole_y, row, column], axis=0))


def _fit_frame(stamp: Stamp, psf: Array, known: Array, fwhm: float) -> _FrameTrials | None:
    """Fit each of the `_templates` at every pixel of one difference, beside the known variables and a flat sky.

    The arguments are as for `fit_trial_stars`, and `fwhm` is the frames' usual one. None if the source is masked.
    """
    blurred = frame_psf(psf, stamp.kernel)
    stars = stars_in(blurred, known, stamp.box)
    fit = difference_flux(stamp, stars[0], neighbours=stars[1:])
    if not np.isfinite(fit.flux):
        return None
    varied = fit.flux * stars[0] + fit.neighbour_light
    inverse_sigma = np.isfinite(stamp.difference) / np.sqrt(variance_with(stamp, varied))

    # An orthonormal basis, in whitened pixels, of what is fitted anyway.
    known_terms = np.concatenate([stars, np.ones_like(stars[:1])]) * inverse_sigma
    basis, _ = np.linalg.qr(known_terms.reshape(len(known_terms), -1).T)
    whitened = (np.nan_to_num(stamp.difference) * inverse_sigma).ravel()
    residual = whitened - basis @ (basis.T @ whitened)
    all_light = np.abs(stamp.stars - np.median(stamp.stars)) + np.abs(varied)

    # A template's fit at every pixel at once is a correlation. The part of it that the basis holds tells nothing.
    templates = _templates(resized(blurred, round(2 * fwhm)))
    images = np.vstack([residual, (all_light * inverse_sigma).ravel(), basis.T])
    images = images.reshape(-1, 1, *stamp.box.shape) * inverse_sigma
    with_residual, with_light, *with_basis = correlate(images.astype(np.float32), templates)
    information_alone = correlate((inverse_sigma**2).astype(np.float32), templates**2)
    least_information = 1e-4 * (templates**2).sum((1, 2), keepdims=True) / np.median(stamp.variance)
    information = np.maximum(information_alone - np.sum(np.square(with_basis), axis=0), least_information)
    light = with_light[_STAR] / information[_STAR] + _STRAY_LIGHT * abs(fit.flux)
    return _FrameTrials(fit.flux, with_residual / information, 1 / information, light)


def _templates(psf: Array) -> Array:
    """(5, side, side): a star, its dipoles along y and x, and a streak of its width along a row and along a column."""
    streaks = np.broadcast_arrays(psf.mean(1, keepdims=True), psf.mean(0, keepdims=True))
    return np.array([psf, *np.gradient(psf), *streaks])


def _without_trend(flux: Array, weight: Array, source_flux: Array) -> Array:
    """Light curves, less their straight-line fits against the source's flux.

    The fits are robust, since a line pulled by one cosmic ray would miss every other frame.

    Args:
        flux: (frames, ...), the light curves.
        weight: the same shape; one over their variance.
        source_flux: (frames,).
    """
    source = source_flux.reshape(-1, *[1] * (flux.ndim - 1))
    residual = flux - np.median(flux, axis=0)
    for _ in range(3):
        robust_weight = weight / (1 + weight * residual**2 / _MOST_CHI2)
        total = robust_weight.sum(0)
        x = source - (robust_weight * source).sum(0) / total
        y = flux - (robust_weight * flux).sum(0) / total
        slope = (robust_weight * x * y).sum(0) / np.maximum((robust_weight * x**2).sum(0), 1e-300)
        residual = y - slope * x
    return residual
