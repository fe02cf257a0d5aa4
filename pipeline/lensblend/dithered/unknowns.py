"""The unknowns of the fit near the source: the image that a unit of each adds in a visit, and its prior."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lensblend.data.accuracy import ACCURACY
from lensblend.data.arrays import Array
from lensblend.data.box import Box
from lensblend.data.own_pixels import OVERSAMPLING
from lensblend.dithered.drift import POWERS, moment_shapes
from lensblend.dithered.misfit import SHAPES
from lensblend.dithered.model import FieldModel
from lensblend.dithered.psf import derivative
from lensblend.dithered.stars import COLOUR_SPREAD
from lensblend.photometry.psf import render, resized, star_in, stars_and_slopes, stars_in

_STEP = OVERSAMPLING / 2  # fine pixels between the points that stand for unlisted light
_REACH = 5 * OVERSAMPLING  # of those points, and of the listed stars that may move
_MOVING_REACH = 3 * OVERSAMPLING  # of those that may move
_LEAST_YEARS = 0.3  # over which the stars' motions matter
_FAST = 2.5  # times that spread: the size of a lens's motion from its source


@dataclass(frozen=True, eq=False)
class Unknowns:
    """They are of three kinds, in this order: the sky's, whose images are fixed in a visit; those whose images grow
    with the time within a visit; and the source's, whose images go with its flux in each frame.

    | Name | What it stands for |
    | --- | --- |
    | constant | Points on a mesh, for any light that the model lacks. Being stars, they cannot ripple |
    | moments | The parting of the light on the source: see `drift` |
    | neighbours | An error in the motion of each listed star nearby |
    | hidden | The motions of unlisted stars, on the mesh |
    | visits | For each other visit, its `Misfit`: in the shape of the light on the source, and on a coarser mesh |
    | trends | The motion of each listed star nearby, the source's included, within a visit |
    | place, shape | The source's offset from the model's position; its colour, and three curvatures |
    | source motion | Its own, less that of the listed star that holds it |
    """

    model: FieldModel
    box: Box  # on which the images are given
    confusion: float  # Σ flux² of the unlisted stars in a fine pixel
    place_error: float  # fine pixels
    met: float  # the years, as the model counts them, at which the lens lay on the source

    @cached_property
    def spans_years(self) -> bool:
        return bool(np.ptp([visit.years for visit in self.model.visits.values()]) > _LEAST_YEARS)

    @cached_property
    def motion_spread(self) -> float:
        """Of the bright stars' motions on each axis, in fine pixels a year."""
        if not self.spans_years:
            return ACCURACY.star_motion * self.model.visits[self.model.peak_visit].psf.fwhm
        return max(float(np.std(self.model.stars.brightest().motion)), 1e-3)

    @cached_property
    def index(self) -> dict[str, Array]:
        """Where the unknowns of each name lie among them all."""
        ends = np.cumsum([len(errors) for errors in self._priors.values()])
        return dict(zip(self._priors, np.split(np.arange(ends[-1]), ends[:-1]), strict=True))

    @cached_property
    def prior_error(self) -> Array:
        """(unknowns,): 1σ of each, about 0."""
        return np.concatenate(list(self._priors.values()))

    def sky_images(self, visit: int) -> Array:
        """(unknowns of the sky, rows, columns)."""
        model = self.model
        years = model.visits[visit].years
        psf = resized(model.visits[visit].psf.image, 2 * _REACH)
        source = model.source_in(visit)
        images = [stars_in(psf, self._mesh, self.box)]
        if self.spans_years:
            moving = np.vstack([model.stars.after(years).xy[self._neighbours], self._mesh[self._is_moving]])
            images.append(star_in(moment_shapes(psf, years - self.met), source, self.box))
            images.append(years * self._dipoles(psf, moving))
        own = np.concatenate(
            [star_in(moment_shapes(psf, 1.0)[:SHAPES], source, self.box), stars_in(psf, self._coarse_mesh, self.box)]
        )
        images += [own * (other == visit) for other in self._other_visits]
        return np.concatenate(images)

    def trend_images(self, visit: int) -> Array:
        """(unknowns of the trends, rows, columns), for each year from the visit's middle."""
        own = self.model.visits[visit]
        return self._dipoles(resized(own.psf.image, 2 * _REACH), self.model.stars.after(own.years).xy[self._nearby])

    def _dipoles(self, psf: Array, places: Array) -> Array:
        """(2 × places, rows, columns): the change as a unit star at each place moves along x, and along y."""
        x, y = np.arange(self.box.x0, self.box.x1), np.arange(self.box.y0, self.box.y1)
        _, by_x, by_y = stars_and_slopes(psf, places, x, y)
        return np.stack([by_x, by_y], axis=1).reshape(-1, *self.box.shape)

    def source_changes(self, visit: int) -> Array:
        """(6, side, side): what a unit of each unknown of its place and shape adds to the source's centred PSF."""
        psf = self.model.visits[visit].psf
        return np.array(
            [-derivative(psf.image, 1, 0), -derivative(psf.image, 0, 1), psf.colour_mode, *_curvatures(psf.image)]
        )

    def source_images(self, visit: int) -> Array:
        """(unknowns of the source, rows, columns)."""
        images = star_in(self.source_changes(visit), self.model.source_in(visit), self.box)
        years = self.model.visits[visit].years
        return np.concatenate([images, years * images[:2]]) if self.spans_years else images

    @cached_property
    def _priors(self) -> dict[str, Array]:
        """The 1σ of the unknowns of each name, in their order."""
        model = self.model
        psf = model.visits[model.peak_visit].psf
        spread = self.motion_spread
        unlisted = np.sqrt(self.confusion) * _STEP
        on_source = max(float(self._light_at(np.array([model.source]), self._nearby)[0]), unlisted)
        on_mesh = self._light_at(self._mesh, self._nearby)
        curvature = ACCURACY.source_width_error * psf.fwhm**2
        priors = {"constant": np.hypot(unlisted, ACCURACY.subtraction_error * on_mesh)}
        if self.spans_years:
            hidden = np.hypot(unlisted, ACCURACY.star_error * on_mesh)[self._is_moving]
            priors["moments"] = on_source / 4 * (_FAST * spread) ** POWERS.sum(axis=1)
            priors["neighbours"] = np.repeat(spread * np.maximum(model.stars.flux[self._neighbours], unlisted), 2)
            priors["hidden"] = np.repeat(spread * hidden, 2)
        priors["visits"] = np.ravel([self._errors_in(visit, on_source) for visit in self._other_visits])
        priors["trends"] = np.repeat(spread * np.maximum(model.stars.flux[self._nearby], unlisted), 2)
        priors["place"] = np.full(2, self.place_error)
        priors["shape"] = np.array([2 * COLOUR_SPREAD, *np.full(3, curvature)])
        priors["source motion"] = np.full(2 * self.spans_years, spread)
        return priors

    def _errors_in(self, number: int, on_source: float) -> Array:
        """The priors of one other visit: from its `Misfit`, and from the errors of its PSF in bright stars' wings."""
        visit = self.model.visits[number]
        assert visit.misfit
        stars = self.model.stars.after(visit.years)
        variance = visit.psf.star_variance + self.model.visits[self.model.peak_visit].psf.variance
        of_wings = render(variance, stars.xy - (self.box.x0, self.box.y0), stars.flux**2, self.box.shape)
        x, y = (self._coarse_mesh.round().astype(int) - (self.box.x0, self.box.y0)).T
        on_mesh = visit.misfit.power * OVERSAMPLING**2 + np.abs(of_wings[y, x]) / visit.psf.image.max() ** 2
        of_cores = ACCURACY.star_error * self._light_at(self._coarse_mesh, self._neighbours)
        return np.append(visit.misfit.shapes * on_source, np.sqrt(on_mesh + of_cores**2))

    @cached_property
    def _mesh(self) -> Array:
        """(points, 2)."""
        return _disc_of_points(_REACH, _STEP) + self.model.source

    @cached_property
    def _coarse_mesh(self) -> Array:
        return _disc_of_points(_REACH - OVERSAMPLING, OVERSAMPLING) + self.model.source

    @cached_property
    def _is_moving(self) -> Array:
        return np.hypot(*(self._mesh - self.model.source).T) <= _MOVING_REACH

    @cached_property
    def _nearby(self) -> Array:
        """The indices of the listed stars that shine on the fitted pixels."""
        return np.flatnonzero(np.hypot(*(self.model.stars.xy - self.model.source).T) < _REACH + OVERSAMPLING)

    @cached_property
    def _neighbours(self) -> Array:
        """Those other than the one that holds the source."""
        return self._nearby[self._nearby != self.model.host]

    @property
    def _other_visits(self) -> list[int]:
        return [number for number, visit in self.model.visits.items() if visit.misfit]

    def _light_at(self, places: Array, chosen: Array) -> Array:
        """(places,): the flux of a star whose peak is as bright as the stars with the `chosen` indices are at each."""
        psf = self.model.visits[self.model.peak_visit].psf.image
        stars = self.model.stars[chosen]
        light = render(psf, stars.xy - (self.box.x0, self.box.y0), stars.flux, self.box.shape)
        x, y = (places.round().astype(int) - (self.box.x0, self.box.y0)).T
        return np.abs(light[y, x]) / psf.max()


def _disc_of_points(radius: float, step: float) -> Array:
    """(points, 2): offsets on a square mesh."""
    steps = np.arange(-radius, radius + step / 2, step)
    offsets = np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2)
    return offsets[np.hypot(*offsets.T) <= radius]


def _curvatures(psf: Array) -> Array:
    """(3, side, side): the changes for a unit more of its second moments xx, xy and yy."""
    return np.array([derivative(psf, 2, 0) / 2, derivative(psf, 1, 1), derivative(psf, 0, 2) / 2])
