"""Constant stars, measured as the source is: they show how far the photon errors and the PSF can be trusted."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from lensblend.data.arrays import Array, median, row_medians
from lensblend.data.noise import pixel_variance
from lensblend.photometry.point_sources import PointSources
from lensblend.photometry.psf import resized, stars_at
from lensblend.photometry.psf_mismatch import mismatch_of
from lensblend.subtraction.subtracted import SubtractedFrame

CLEARANCE = 4.0  # in FWHM, from the source and its variable neighbours

_MOST_STARS = 50
_RADIUS = 2.6  # in FWHM
_ALIKE = 5  # stars, nearest to the source in brightness, on which a frame's mismatch is measured
_SKY_ERROR = 0.1  # of a pixel's noise. These stars get no sky from their surroundings, so theirs is freer
_LEAST_SEEN = 0.98  # the share of Σ PSF² that must be unmasked


@dataclass(frozen=True)
class CheckFluxes:
    """The check stars in one frame."""

    flux: Array  # (stars,), each less its flux in the reference; NaN where its core is masked
    error: Array  # from photon noise
    mismatch: float  # the `mismatch_of` the stars like the source; NaN if they are too faint to tell


def choose_check_stars(candidates: PointSources, variables: Array, *, seeing: float) -> PointSources:
    """Stars away from the variables, spread evenly in magnitude. There may be none.

    Args:
        candidates: on the dataset's grid, with their fluxes in the reference.
        variables: (variables, 2), the positions of the source and its variable neighbours.
        seeing: the frames' usual FWHM, in pixels.
    """
    to_nearest_variable = np.linalg.norm(candidates.xy[:, None] - variables, axis=2).min(1)
    chosen = candidates[(candidates.flux > 0) & (to_nearest_variable > CLEARANCE * seeing)]
    if len(chosen) <= _MOST_STARS:
        return chosen
    return chosen[np.array(_evenly_spread(np.log(chosen.flux), _MOST_STARS))]


def _evenly_spread(values: Array, count: int) -> list[int]:
    """The indices of so many different values, each the nearest to a step from the largest down to the smallest."""
    remaining = values.copy()
    indices = []
    for step in np.linspace(values.max(), values.min(), count):
        nearest = int(np.argmin(np.abs(remaining - step)))
        indices.append(nearest)
        remaining[nearest] = np.inf
    return indices


def measure_check_stars(
    frame: SubtractedFrame, stars: PointSources, psf: Array, *, fwhm: float, scale: float, like: float
) -> CheckFluxes:
    """PSF photometry of all the check stars on one difference.

    Args:
        frame: the subtracted frame.
        stars: the check stars.
        psf: the frame's, summing to 1.
        fwhm: of that PSF, in pixels.
        scale: the frame's flux scale over the reference's.
        like: the source's flux in this frame, in the reference's unit.
    """
    if not len(stars.flux):
        return CheckFluxes(np.zeros(0), np.zeros(0), np.nan)
    radius = math.ceil(_RADIUS * fwhm)
    centres = stars.xy.round().astype(int)
    offsets = np.arange(-radius, radius + 1)
    images = stars_at(resized(psf, radius + 6), stars.xy - centres, offsets, offsets)

    difference, model = frame.star_stamps(stars.xy, radius)
    floor, slope = (term[:, None, None] for term in frame.noise.terms_at(*centres.T))
    difference = difference / scale
    variance = pixel_variance(floor, slope, np.where(np.isfinite(model), model, 0)) / scale**2
    flux, error = check_star_fluxes(difference, variance, images)

    measured = np.flatnonzero(np.isfinite(flux))
    magnitude_gaps = np.abs(np.log(stars.flux[measured] / max(like, 1e-30)))
    alike = measured[np.argsort(magnitude_gaps)[:_ALIKE]]
    mismatches = np.array(
        [mismatch_of(difference[i] - flux[i] * images[i], variance[i], stars.flux[i] * images[i]) for i in alike]
    )
    return CheckFluxes(flux, error, median(mismatches[np.isfinite(mismatches)]))


def check_star_fluxes(difference: Array, variance: Array, stars: Array) -> tuple[Array, Array]:
    """The flux in each stamp by weighted least squares, and its photon error. Both are NaN where the core is masked.

    Args:
        difference: (stars, rows, columns), NaN where masked.
        variance: of those pixels.
        stars: a unit star on each stamp.
    """
    seen = np.isfinite(difference + variance)
    weights = np.where(seen, 1 / variance, 0).astype(float)
    has_core = _over_pixels(seen * stars, stars) > _LEAST_SEEN * _over_pixels(stars, stars)

    # The sky under each star is fitted too, with a prior of zero. It takes up a flat part of the star's image.
    usual_variance = row_medians(variance[:, ::3, ::3].reshape(len(stars), -1))
    sky_prior_weight = 1 / (_SKY_ERROR**2 * usual_variance)
    flat_part = _over_pixels(weights, stars) / (weights.sum((1, 2)) + sky_prior_weight)
    profile = stars - flat_part[:, None, None]
    response = weights * profile
    response_to_star = np.where(has_core, _over_pixels(response, stars), np.nan)

    flux = _over_pixels(response, np.where(seen, difference, 0)) / response_to_star
    error = np.sqrt(_over_pixels(response, profile)) / np.abs(response_to_star)  # since weight × variance is 1
    return flux, error


def _over_pixels(one: Array, other: Array) -> Array:
    """(stars,): the sum over each stamp of the product of two (stars, rows, columns) arrays."""
    return np.vecdot(one.reshape(len(one), -1), other.reshape(len(other), -1))
