"""What one sharp image from another year says of the stars around the source: which are known, and which it missed.

It is not trusted at the source. A star there may be the lens, which has moved since, or the source and the lens
together. So its stars within the lens's reach are left in B, where the scene finds them as it would without it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from lensblend.data.accuracy import ACCURACY
from lensblend.data.arrays import Array, Position
from lensblend.data.value import SIGNIFICANT
from lensblend.inference.prior import DetectionLimit
from lensblend.photometry.sharp_image import SharpField

TAILS = 4.0  # degrees of freedom of Student's t, which a known star's errors follow: some vary, and some move fast

_LEAST_YEARS = 1.0  # refraction alone moves the ground's stars by a year's worth
_UNRESOLVED = 0.75  # of its FWHM: how far a star may lie from the one that it is listed as a part of
_LIMIT_WIDTH = 0.25  # in ln(flux): over this, the noise and the crowd turn a star from missed to found


@dataclass(frozen=True)
class KnownStars:
    """Stars that a sharp image has placed. Lengths are in the main grid's pixels, and fluxes in that image's unit."""

    offset: Array  # (stars, 2): x and y from the source
    offset_err: Array  # (stars,): on each axis, at the time of the event
    flux: Array  # (stars,)
    flux_err: Array  # (stars,)

    def where(self, chosen: Array) -> KnownStars:
        """Those that `chosen` picks: their indices, or a mask of shape (stars,)."""
        return KnownStars(**{name: values[chosen] for name, values in vars(self).items()})

    def __add__(self, other: KnownStars) -> KnownStars:
        return KnownStars(**{name: np.concatenate([own, vars(other)[name]]) for name, own in vars(self).items()})


def widened(best: Array, variance: Array) -> Array:
    """The factors by which some errors must grow to follow Student's t, given their posteriors in their own sigmas.

    That law is a Gaussian of unknown width, and this is one step of expectation–maximisation in the width. With it,
    one star that has varied or moved far does not pull the others.
    """
    return np.sqrt(np.maximum((TAILS + best**2 + variance) / (TAILS + 1), 1))


@dataclass(frozen=True, eq=False)
class SharpImage:
    """A sharp image that is tied to the event's frames. Lengths are in the main grid's pixels."""

    field: SharpField
    source: Position  # on the main grid
    tie_err: float  # 1σ of the source's place among its stars, on each axis
    years: float  # between it and the event's frames
    mas_per_pixel: float  # of the main grid

    @property
    def scale(self) -> float:
        """The side of a main grid pixel, in its own."""
        return self.field.from_main.scale_at(self.source)

    @property
    def fwhm(self) -> float:
        return self.field.fwhm / self.scale

    @property
    def all_stars(self) -> KnownStars:
        """Its stars, the source among them."""
        stars = self.field.stars
        offset = self.field.from_main.inverse(stars.xy, near=self.source) - self.source
        return KnownStars(offset, np.hypot(stars.place_err / self.scale, self.motion), stars.flux, stars.flux_err)

    @property
    def motion(self) -> float:
        """1σ by which a star has moved since the event, on each axis."""
        return ACCURACY.proper_motion * max(abs(self.years), _LEAST_YEARS) / self.mas_per_pixel

    @property
    def lens_reach(self) -> float:
        """The distance from the source's place within which a star may be the source or the lens.

        It holds the nearest star whatever else, so that a tie that is worse than it seems never subtracts the source.
        """
        moved = ACCURACY.fastest_lens * abs(self.years) / self.mas_per_pixel
        nearest = np.hypot(*self.all_stars.offset.T).min(initial=np.inf)
        return self.fwhm + max(math.hypot(moved, SIGNIFICANT * self.tie_err), float(nearest))

    def known_stars(self, radius: float) -> KnownStars:
        """Its stars within `radius` of the source, but for those within the lens's reach."""
        stars = self.all_stars
        distance = np.hypot(*stars.offset.T)
        return stars.where((self.lens_reach < distance) & (distance < radius))

    def covers(self, offset: Array) -> Array:
        """(n,): whether its stars were fitted at each `offset` from the source, (n, 2)."""
        return ~np.isnan(self.field.limit_at(offset + self.source))

    def detection_limit(self, radius: float, *, ratio: float, scatter: float) -> DetectionLimit:
        """The flux under which it leaves a star unknown, out to `radius`, in a dataset of that `SharpFit`.

        The stars within the lens's reach are not known. Each may be several, so any fainter star may lie about it.
        """
        step = self.fwhm / 2
        last = math.ceil(radius / step)
        axis = np.arange(-last, last + 1) * step
        offsets = np.stack(np.meshgrid(axis, axis), axis=-1)
        limit = self.field.limit_at(offsets.reshape(-1, 2) + self.source).reshape(len(axis), -1).astype(float)
        limit[np.isnan(limit)] = np.inf

        stars = self.all_stars
        in_reach = stars.where(np.hypot(*stars.offset.T) <= self.lens_reach)
        width = math.hypot(_LIMIT_WIDTH, scatter)
        for offset, offset_err, flux in zip(in_reach.offset, in_reach.offset_err, in_reach.flux, strict=True):
            is_about_it = np.linalg.norm(offsets - offset, axis=-1) < _UNRESOLVED * self.fwhm + SIGNIFICANT * offset_err
            limit[is_about_it] = np.maximum(limit[is_about_it], flux * math.exp(SIGNIFICANT * width))
        return DetectionLimit(np.log(limit * ratio), step, width)
