"""The map from the main grid to a far sharper image, which shows far more stars in what may be a far smaller field.

What the ground sees as one star, that image splits into several. So it is blurred to the ground's seeing, and the stars
that are then found in it are matched. Where no WCS says how much to blur it, several widths are tried.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from lensblend.data.arrays import FWHM_PER_SIGMA, Array, Position
from lensblend.data.frame import Defect, Frame
from lensblend.data.transform import Transform
from lensblend.errors import FrameError
from lensblend.registration.matching import StarMatcher
from lensblend.registration.solution import Astrometry, refine
from lensblend.registration.stars import Stars, find_stars

_SHARPNESSES = (8.0, 5.0, 12.0, 3.0, 19.0)  # the ground's FWHM over the image's, the likeliest first
_MERGED_FWHM = 3.0  # pixels, at the least, once the image is binned
_FEWEST_BINS = 16  # along a side


@dataclass(frozen=True)
class SharpTie:
    """How a sharp image lies on the main grid."""

    transform: Transform  # from the main grid's pixels to the image's
    matched_stars: int
    error: float  # 1σ of that map on each axis near the source, in the main grid's pixels


@dataclass(frozen=True)
class _Merged:
    """The stars of the image once it is blurred, and binned by a whole factor."""

    stars: Stars
    binning: int

    def onto_bins(self, transform: Transform) -> Transform:
        """A map that ends on the image's pixels, made to end on the bins."""
        return Transform(transform.shifted(self._first_bin(-1)).coefficients / self.binning)

    def onto_pixels(self, transform: Transform) -> Transform:
        """The inverse of `onto_bins`."""
        return Transform(transform.coefficients * self.binning).shifted(self._first_bin(1))

    def _first_bin(self, sign: int) -> Position:
        centre = sign * (self.binning - 1) / 2
        return centre, centre


def tie_sharp_image(ground: Stars, frame: Frame, *, fwhm: float, source: Position, hint: Transform | None) -> SharpTie:
    """Find the ground's stars in a sharp image, at any scale, turn or mirror.

    Args:
        ground: the stars around the source, on the main grid.
        frame: the whole sharp image.
        fwhm: its stars', in its pixels.
        source: on the main grid.
        hint: the map that the headers' WCS give. It may be off by a shift, or wholly wrong.

    Raises:
        FrameError: If the stars do not match.
    """
    widths = [sharpness * fwhm for sharpness in _SHARPNESSES]
    if hint:
        widths.insert(0, ground.fwhm * hint.scale_at(source))
    matcher = StarMatcher(ground)
    for width in widths:
        if not fwhm / 2 < width < _MERGED_FWHM * min(frame.image.shape) / _FEWEST_BINS:
            continue
        merged = _merge(frame, fwhm=fwhm, width=width)
        try:
            found = matcher(merged.stars, hint=_Hint(hint and merged.onto_bins(hint)))
        except FrameError:
            continue
        return _at_true_width(ground, frame, merged, found, fwhm=fwhm, source=source)
    raise FrameError("however it is blurred, its stars do not match those around the source: it may show another field")


@dataclass(frozen=True)
class _Hint:
    """A `Hint` that is known already."""

    transform: Transform | None

    def __call__(self) -> Transform | None:
        return self.transform


def _merge(frame: Frame, *, fwhm: float, width: float) -> _Merged:
    """The stars that the image would show with the FWHM `width`, where its own is `fwhm`. Both are in its pixels.

    Saturated stars are kept: they are the ground's best, and their clipped cores do not move their centres.
    """
    binning = max(int(width / _MERGED_FWHM), 1)
    rows, columns = (side // binning for side in frame.image.shape)

    def in_bins(image: Array) -> Array:
        return image[: rows * binning, : columns * binning].reshape(rows, binning, columns, binning).mean(axis=(1, 3))

    lacking_variance = (width**2 - fwhm**2) / FWHM_PER_SIGMA**2 - binning**2 / 12
    image = ndimage.gaussian_filter(in_bins(frame.image), math.sqrt(max(lacking_variance, 0)) / binning)
    has_no_data = in_bins(frame.mask & np.uint8(Defect.NO_DATA) != 0) > 0.5
    return _Merged(find_stars(image, has_no_data * np.uint8(Defect.NO_DATA)), binning)


def _at_true_width(
    ground: Stars, frame: Frame, merged: _Merged, found: Astrometry, *, fwhm: float, source: Position
) -> SharpTie:
    """The tie, fitted again now that the scale says how wide the ground's stars are in the image's pixels."""
    again = _merge(frame, fwhm=fwhm, width=ground.fwhm * found.scale * merged.binning)
    rough = again.onto_bins(merged.onto_pixels(found.transform))
    if len(again.stars) and (better := refine(rough, ground, again.stars)):
        merged = again
        found = better

    # A fitted map is best known in the middle of its stars, and a line through them errs more with distance.
    places = found.transform.inverse(merged.stars.positions, near=source)
    paired = places[(np.abs(places - ground.positions.mean(axis=0)) < np.ptp(ground.positions, axis=0) / 2).all(axis=1)]
    leverage = 1 + float(((source - paired.mean(axis=0)) ** 2 / paired.var(axis=0)).sum())
    spare_stars = max(found.matched_stars / 2 - 3, 1)  # the brighter half has nearly all the weight
    error = found.residual * math.sqrt(leverage / (2 * spare_stars))
    return SharpTie(merged.onto_pixels(found.transform), found.matched_stars, error)
