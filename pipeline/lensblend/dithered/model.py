"""A model of each visit's sky on the fine grid.

The model is a list of stars that move, a PSF for each visit, and a smooth remainder for all that the list lacks. An
image that was free in every fine pixel would fit as well. But it could mimic a source whose flux follows its place
within a pixel, and it could not be carried to a season in which the telescope is turned and the stars have moved.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from lensblend.data.arrays import Array, Position
from lensblend.data.box import Box
from lensblend.dithered.frame_fit import Sky, SourceOnSky
from lensblend.dithered.misfit import Misfit
from lensblend.dithered.psf import RADIUS, EffectivePsf
from lensblend.dithered.splines import spline_of
from lensblend.dithered.stars import (
    Stars,
)
from lensblend.photometry.psf import star_in

YEAR = 365.25  # days

_HOST = 0.5  # FWHM: a listed star this near to the source is taken to hold it


@dataclass(frozen=True, eq=False)
class Visit:
    """One dataset's frames of one season and roll."""

    years: float  # from the visit that saw the event
    psf: EffectivePsf
    misfit: Misfit | None = None  # None in the event's visit, to which the remainder was fitted


@dataclass(frozen=True, eq=False)
class FieldModel:
    """One dataset's sky. Lengths are in fine pixels."""

    stars: Stars  # every dataset of an event lists the same ones
    visits: dict[int, Visit]
    peak_visit: int  # the one that saw the event, or else the largest
    peak_hjd: float  # the date of the event's visit, from which the years count
    remainder: Array  # on the fine grid: the stars too faint to list, and what the PSF misses of the others
    source: Position  # in the event's visit

    @property
    def host(self) -> int | None:
        """The index of the listed star that holds the source, if it is bright enough to be listed."""
        distance = np.hypot(*(self.stars.xy - self.source).T)
        return int(distance.argmin()) if distance.min() < _HOST * self.visits[self.peak_visit].psf.fwhm else None

    @property
    def source_motion(self) -> Array:
        """(2,): in a year. It is that of the host's centre of light."""
        return np.zeros(2) if self.host is None else self.stars.motion[self.host]

    def source_in(self, visit: int) -> Position:
        x, y = np.array(self.source) + self.visits[visit].years * self.source_motion
        return float(x), float(y)

    def image(self, visit: int) -> Array:
        """The sky in that visit."""
        own = self.visits[visit]
        return self.stars.after(own.years).image(own.psf, self.remainder.shape) + self.remainder

    def source_on_sky(self, visit: int) -> SourceOnSky:
        """The source with that visit's PSF."""
        position = self.source_in(visit)
        grid = Box.of(self.remainder.shape)
        box = Box.around(position, RADIUS).overlap(grid)
        spline = np.zeros(grid.shape, np.float32)
        spline[box.within(grid)] = spline_of(star_in(self.visits[visit].psf.image, position, box))
        return SourceOnSky(position, spline)

    def sky(self, visit: int, image: Array | None = None) -> Sky:
        """What a frame of that visit is fitted to. Its `image` can be given, if it is at hand."""
        return Sky(spline_of(self.image(visit) if image is None else image), self.source_on_sky(visit))
