"""The field's constant stars, on which the errors of B are measured."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from lensblend.data.arrays import Array, Position
from lensblend.data.box import Box
from lensblend.photometry.measured import MeasuredDataset
from lensblend.photometry.psf import fwhm_of, render, resized, stars_in

_OWN_LIGHT = 0.8  # FWHM: a listed star this near to another may be no more than what the PSF misses of it
_TAILS = 4.0  # degrees of freedom of Student's t: some field stars vary, and some have close companions


@dataclass(frozen=True)
class StarStamp:
    """One star in B, with its neighbours taken out."""

    image: Array  # (side, side)
    position: Position  # in those pixels


def field_star_stamps(
    dataset: MeasuredDataset, image: Array, box: Box, psf: Array, *, radius: int, most: int
) -> Iterator[StarStamp]:
    """Yield the stamps of the check stars that B shows whole, the brightest first.

    Args:
        dataset: whose neighbourhood lists the stars.
        image: B on the box, NaN where there is no data.
        box: on the dataset's grid.
        psf: B's.
        radius: of each stamp, in pixels.
        most: stamps to yield.
    """
    listed = dataset.neighbourhood.xy - (box.x0, box.y0)
    listed_flux = dataset.neighbourhood.flux
    residual = image - render(psf, listed, listed_flux, image.shape)
    own_radius = _OWN_LIGHT * fwhm_of(psf)
    stars = dataset.neighbourhood.check_stars
    core = resized(psf, min(len(psf) // 2, 2 * radius + 4))  # all of it that can reach a stamp, for speed
    count = 0
    for x, y in (stars.xy[np.argsort(-stars.flux)] - (box.x0, box.y0)).tolist():
        stamp = Box.around((x, y), radius)
        without_stars = stamp.cut(residual)
        if count < most and np.isfinite(without_stars).all():
            count += 1
            is_own = np.hypot(*(listed - (x, y)).T) < own_radius
            own_light = np.tensordot(listed_flux[is_own], stars_in(core, listed[is_own], stamp), 1)
            yield StarStamp(without_stars + own_light, stamp.local((x, y)))


def excess_scatter(values: Array, variance: Array) -> float:
    """The rms by which values scatter about zero beyond their variances: its posterior mean, under Student's t."""
    variance = np.broadcast_to(variance, values.shape).ravel() + 1e-300
    trials = np.geomspace(1e-2 * math.sqrt(variance.min()), 3 * np.abs(values).max() + math.sqrt(variance.min()), 80)
    total = variance + trials[:, None] ** 2
    log_likelihood = -(0.5 * np.log(total) + (_TAILS + 1) / 2 * np.log1p(values.ravel() ** 2 / (_TAILS * total))).sum(1)
    weight = np.exp(log_likelihood - log_likelihood.max()) * trials  # a flat prior, on a logarithmic grid
    return math.sqrt(weight @ trials**2 / weight.sum() * _TAILS / (_TAILS - 2))
