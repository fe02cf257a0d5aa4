"""How far the model misses the sky in a visit other than the event's, where its stars have moved and its PSF turned."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from lensblend.data.arrays import Array, Position, robust_sigma
from lensblend.data.box import Box
from lensblend.dithered.drift import POWERS, moment_shapes
from lensblend.dithered.gaps import smoothed
from lensblend.dithered.psf import EffectivePsf
from lensblend.dithered.stars import Stars, misses_of
from lensblend.photometry.confusion import confusion_power
from lensblend.photometry.picture import Picture
from lensblend.photometry.psf import resized, star_in

SHAPES = 9  # the moments of the orders 1 to 3

_CORE = 1.6  # FWHM: the radius of the pixels on which a star's shape is measured
_MOST_STARS = 60
_UNKNOWN = 0.02  # FWHM to the power of each moment's order, where no star can be measured


@dataclass(frozen=True, eq=False)
class Misfit:
    """Both are measured on the field, and taken to hold at the source."""

    power: float  # Σ flux² in a fine pixel, of light that has moved or of wings that have turned
    shapes: Array  # (SHAPES,): the scatter of each of a bright star's first `moment_shapes`, over its flux


def measure_misfit(picture: Picture, stars: Stars, psf: EffectivePsf, source: Position) -> Misfit:
    """What the stars leave of a visit's picture, from which the model's remainder has been taken."""
    misses = misses_of(picture, stars, psf)
    power = confusion_power(smoothed(misses), psf.image, stars.xy[:0], stars.flux[:0], source=source)
    return Misfit(power, _shape_scatter(misses, stars.brightest(), psf))


def _shape_scatter(misses: Picture, stars: Stars, psf: EffectivePsf) -> Array:
    """(SHAPES,): alike for the moments of one order. The stars' own photon noise is left in, to be safe."""
    radius = math.ceil(_CORE * psf.fwhm)
    core = resized(psf.image, 3 * radius)
    basis = np.concatenate([moment_shapes(core, 1.0)[:SHAPES], core[None]])
    weights = misses.good / np.sqrt(misses.variance)
    shares = []
    for (x, y), flux in zip(stars.xy[:_MOST_STARS], stars.flux, strict=False):
        box = Box.around((x, y), radius)
        root = box.cut(weights, 0.0).ravel()
        if flux > 0 and np.count_nonzero(root) > 1.5 * len(basis):
            design = star_in(basis, (x, y), box).reshape(len(basis), -1) * root
            shares.append(np.linalg.lstsq(design.T, box.cut(misses.image, 0.0).ravel() * root)[0][:SHAPES] / flux)
    orders = POWERS[:SHAPES].sum(axis=1)
    if not shares:
        return _UNKNOWN * psf.fwhm**orders
    return np.array([robust_sigma(np.array(shares)[:, orders == order].ravel()) for order in orders])
