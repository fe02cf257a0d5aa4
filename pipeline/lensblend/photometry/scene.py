"""A few stars around the source, fitted by generalised least squares.

The covariance holds correlated photon noise, the unresolved stars as a white field seen through the PSF, the error of
the PSF, and the stars farther out. So every error from these fits includes all four.

A fit's parameters are one vector: the flux of a point exactly on the source, and then each star's flux, x and y.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy import optimize

from lensblend.data.accuracy import ACCURACY
from lensblend.data.arrays import Array, Position
from lensblend.data.box import Box
from lensblend.data.fourier import convolve, correlate
from lensblend.data.masks import distance_from
from lensblend.data.noise import with_light_error
from lensblend.data.value import Value
from lensblend.errors import StageError
from lensblend.photometry.point_sources import PointSources
from lensblend.photometry.psf import fwhm_of, render, resized, stars_and_slopes, stars_at
from lensblend.photometry.scene_noise import covariance_from, stationary_covariance, whitening_matrix

INNER_RADIUS = 2.2  # in FWHM: stars within it are fitted freely
SMOOTHED_NOISE_FLOOR = 0.02  # white, as a share of the variance: so that no fit trusts what smoothing all but removed

_STAMP_RADIUS = 3.0  # in FWHM
_MOST_SAMPLES_PER_FWHM = 5.2  # a wider PSF is sampled more finely than a fit needs, so pixels are skipped
_TRIAL_STEPS = 7  # from the source to the inner radius, of the grid on which a further star is tried
_CHI2_TOLERANCE = 0.01  # a fit ends when a step gains less


@dataclass(frozen=True)
class SceneImage:
    """An image of the source's surroundings, with all that a fit needs to know of it."""

    image: Array  # NaN where there is no data
    error: Array  # 1σ, of each pixel
    correlation: Array  # of the noise, as a centred stamp: one pixel if it is white
    psf: Array
    psf_errors: Array  # a stack of independent 1σ changes to the PSF
    source: Position  # on the image


@dataclass(frozen=True)
class Scene:
    """A fit of the source's surroundings: some stars, and a point exactly on the source."""

    stars: PointSources  # with offsets from the source
    point: float  # its flux, which may be negative
    chi2: float
    covariance: Array  # of the point's flux, then each star's flux, x and y
    residual: Array  # whitened

    @property
    def point_err(self) -> float:
        return math.sqrt(self.covariance[0, 0])

    @property
    def errors(self) -> PointSources:
        """Of each star's flux and position."""
        return PointSources.from_rows(np.sqrt(np.diag(self.covariance)[1:]))

    def within(self, radius: float) -> Array:
        """Which stars lie within that many pixels of the source."""
        return self.stars.distance < radius

    def light_within(self, radius: float) -> Value:
        """The flux of the point and the stars within that many pixels of the source, together."""
        counted = _parameters(1.0, PointSources(self.within(radius), np.zeros_like(self.stars.xy)))
        flux = counted @ _parameters(self.point, self.stars)
        return Value(float(flux), math.sqrt(counted @ self.covariance @ counted))


class _Linearised(NamedTuple):
    """A fit at one value of its parameters."""

    misses: Array  # in sigmas: the model less the data in each whitened pixel, then each parameter less its prior
    slopes: Array  # (misses, free parameters)


class _Pixels:
    """The pixels around the source that a fit uses. Every image is handled as a vector of its values on them."""

    def __init__(self, picture: SceneImage, fwhm: float) -> None:
        """Choose the unmasked pixels within `_STAMP_RADIUS` of the source. `fwhm` is the PSF's, in pixels."""
        self.radius = max(_STAMP_RADIUS * fwhm, 6)
        self._stride = math.ceil(fwhm / _MOST_SAMPLES_PER_FWHM)
        self._source = picture.source
        self.box = Box.around(picture.source, self._stride * math.ceil(self.radius / self._stride))
        self._x = np.arange(self.box.x0, self.box.x1, self._stride)
        self._y = np.arange(self.box.y0, self.box.y1, self._stride)

        image = self.box.cut(picture.image, dtype=float)
        error = self.box.cut(picture.error, dtype=float)
        distance = self._thinned(distance_from(self.box.local(picture.source), self.box.shape))
        self._used = self._thinned(np.isfinite(image + error)) & (distance <= self.radius)
        if self._used[distance < fwhm].mean() < 0.5:
            raise StageError("Most pixels at the source are saturated or masked, so its surroundings cannot be fitted.")
        self.xy = np.argwhere(self._used)[:, ::-1] * self._stride  # (pixels, 2), on the box
        self.values = self._thinned(image)[self._used]
        self.errors = self._thinned(error)[self._used]

        needed_radius = math.ceil(self.radius + INNER_RADIUS * fwhm) + 4
        self._psf = resized(picture.psf, min(len(picture.psf) // 2, needed_radius))

    def light_of(self, stars: PointSources, psf: Array) -> Array:
        """(pixels,): the light of all these stars together. With a stack of PSFs, a row for each."""
        image = render(psf, stars.xy + self.box.local(self._source), stars.flux, self.box.shape)
        return self._thinned(image)[..., self._used]

    def unit_stars(self, offsets: Array) -> Array:
        """(stars, pixels): a star of unit flux at each offset from the source, given as (stars, 2)."""
        return stars_at(self._psf, offsets + self._source, self._x, self._y)[:, self._used]

    def slopes(self, stars: PointSources) -> Array:
        """(3 × stars, pixels): the derivatives of the stars' light by each one's flux, x and y in turn."""
        slopes = np.stack(stars_and_slopes(self._psf, stars.xy + self._source, self._x, self._y), axis=1)
        slopes[:, 1:] *= stars.flux[:, None, None, None]
        return slopes[..., self._used].reshape(3 * len(stars), len(self.xy))

    def sky_plane(self) -> Array:
        """(pixels, 3): the terms of a plane, which are 1 and the offsets from the source in x and y."""
        return np.c_[np.ones(len(self.xy)), self.xy - self.box.local(self._source)]

    def covariance_of(self, correlation: Array) -> Array:
        """(pixels, pixels): that of noise whose covariance at each offset is given as a centred stamp."""
        return stationary_covariance(correlation, self.xy, side=self.box.shape[0])

    def _thinned(self, image: Array) -> Array:
        return image[..., :: self._stride, :: self._stride]


class SceneFitter:
    """Fits any list of stars to one image, on a sloping sky. It whitens the pixels once, for all those fits."""

    def __init__(self, picture: SceneImage, *, outer: PointSources, inner: PointSources, confusion: float) -> None:
        """Positions are offsets from the source, in pixels.

        Args:
            picture: the image.
            outer: known stars, which are subtracted.
            inner: a guess at the other stars, which sizes the errors of the PSF.
            confusion: the `confusion_power` of the unresolved stars.
        """
        self.fwhm = fwhm_of(picture.psf)
        self._picture = picture
        self._confusion = confusion
        self._pixels = _Pixels(picture, self.fwhm)
        self.box = self._pixels.box

        # The sky is linear, so it is solved for once and for all: `_whiten` also removes the plane that fits best.
        whiten = whitening_matrix(self._pixel_covariance(outer, inner))
        plane = whiten @ self._pixels.sky_plane()
        self._sky_solver = np.linalg.pinv(plane) @ whiten
        self._whiten = whiten - plane @ self._sky_solver

        self._inner_light = self._pixels.values - self._pixels.light_of(outer, picture.psf)
        self._data = self._whiten @ self._inner_light
        self._point = self._whiten @ self._pixels.unit_stars(np.zeros((1, 2)))[0]

    @property
    def freedom(self) -> int:
        """The number of pixels, less the three numbers of the sky's plane."""
        return len(self._data) - 3

    def fit(self, start: PointSources, *, point: float | None, position_prior: Array | None = None) -> Scene:
        """Refine some stars, whose fluxes stay positive, beside a point on the source.

        Args:
            start: the stars' first guesses.
            point: the point's flux, or None to fit it.
            position_prior: (stars,), the prior error of each position in pixels. By default it holds only the stars
                beyond a FWHM in place.
        """
        if position_prior is None:
            position_prior = np.where(start.distance > self.fwhm, 0.25, 2.0) * self.fwhm
        count = len(start)
        first_guess = _parameters(point or 0.0, start)
        free = _for_each_parameter(count, point=point is None, flux=True, position=True).astype(bool)
        lowest = _for_each_parameter(count, point=-np.inf, flux=0.0, position=-np.inf)
        prior_weights = np.diag(_for_each_parameter(count, point=0.0, flux=0.0, position=1 / position_prior))
        flux_noise = float(1 / np.linalg.norm(self._point))
        typical_step = _for_each_parameter(count, point=flux_noise, flux=flux_noise, position=0.02 * self.fwhm)

        @lru_cache(maxsize=1)  # the solver asks for the misses and then the slopes at the same place
        def linearised(free_values: tuple[float, ...]) -> _Linearised:
            parameters = first_guess.copy()
            parameters[free] = free_values
            slopes = self._whitened_slopes(parameters)
            model = parameters[0] * slopes[0] + parameters[1::3] @ slopes[1::3]  # it is linear in the fluxes
            misses = np.append(model - self._data, prior_weights @ (parameters - first_guess))
            return _Linearised(misses, np.vstack([slopes.T, prior_weights])[:, free])

        parameters = np.maximum(first_guess, lowest)
        if free.any():
            parameters[free] = optimize.least_squares(
                lambda free_values: linearised(tuple(free_values)).misses,
                parameters[free],
                jac=lambda free_values: linearised(tuple(free_values)).slopes,
                bounds=(lowest[free], np.inf),
                x_scale=typical_step[free],
                ftol=_CHI2_TOLERANCE / len(self._data),
                max_nfev=60,
            ).x

        best = linearised(tuple(parameters[free]))
        covariance = np.zeros_like(prior_weights)
        covariance[np.ix_(free, free)] = covariance_from(best.slopes.T @ best.slopes)
        return Scene(
            stars=PointSources.from_rows(parameters[1:]),
            point=float(parameters[0]),
            chi2=float(best.misses @ best.misses),
            covariance=covariance,
            residual=-best.misses[: len(self._data)],
        )

    def best_new_star(self, scene: Scene) -> PointSources:
        """The one further star that would lower the scene's χ² most, from a grid of places around the source."""
        # Only the part of a trial star counts that no change to the scene's own parameters could mimic.
        mimicked, _ = np.linalg.qr(self._whitened_slopes(_parameters(scene.point, scene.stars)).T)
        distinct = self._trial_images - self._trial_images @ mimicked @ mimicked.T
        overlap = distinct @ scene.residual
        information = (distinct**2).sum(1) + 1e-6 * (self._trial_images**2).sum(1)
        trials = PointSources(np.maximum(overlap / information, 0), self._trial_offsets)
        return trials[np.array([np.argmax(overlap / np.sqrt(information))])]

    def unresolved_stars(self, scene: Scene) -> Array:
        """The likeliest unresolved stars, given the scene's residual, as a `delta_image` on `box` (a Wiener filter)."""
        weighted_residual = np.zeros(self.box.shape)
        x, y = self._pixels.xy.T
        weighted_residual[y, x] = self._whiten.T @ scene.residual
        return self._confusion * convolve(weighted_residual, self._picture.psf[::-1, ::-1])

    def sky_at_source(self, scene: Scene) -> float:
        """The level of the scene's sky at the source, in the image's unit."""
        stars = scene.stars + PointSources.at_origin(scene.point)
        level, _, _ = self._sky_solver @ (self._inner_light - stars.flux @ self._pixels.unit_stars(stars.xy))
        return float(level)

    def _pixel_covariance(self, outer: PointSources, inner: PointSources) -> Array:
        """(pixels, pixels): all the errors that a fit of the inner stars must allow for."""
        picture = self._picture
        pixels = self._pixels
        all_stars = outer + inner
        photon_noise = pixels.covariance_of(picture.correlation) * np.outer(pixels.errors, pixels.errors)

        psf_autocorrelation = correlate(resized(picture.psf, 2 * math.ceil(pixels.radius)), picture.psf)
        unresolved_stars = self._confusion * pixels.covariance_of(psf_autocorrelation)

        wrong_psf = pixels.light_of(all_stars, picture.psf_errors)
        changes = np.vstack([wrong_psf, self._errors_of_subtracted(outer)])

        is_white = picture.correlation.size == 1
        floor = np.zeros(len(pixels.xy)) if is_white else SMOOTHED_NOISE_FLOOR * pixels.errors**2
        flat_field = with_light_error(floor, pixels.light_of(all_stars, picture.psf), ACCURACY.pixel_error)
        return photon_noise + unresolved_stars + changes.T @ changes + np.diag(flat_field)

    def _errors_of_subtracted(self, outer: PointSources) -> Array:
        """(changes, pixels): independent 1σ changes, from the flux and position of each subtracted star nearby."""
        close = outer[outer.distance < self._pixels.radius + 1.5 * self.fwhm]
        position_errors = np.full(close.xy.shape, ACCURACY.outer_position_error * self.fwhm)
        errors = PointSources(ACCURACY.outer_flux_error * close.flux, position_errors)
        return self._pixels.slopes(close) * errors.rows().reshape(-1, 1)

    def _whitened_slopes(self, parameters: Array) -> Array:
        """(parameters, pixels): the derivatives of the whitened model by each parameter."""
        stars = PointSources.from_rows(parameters[1:])
        return np.vstack([self._point, self._pixels.slopes(stars) @ self._whiten.T])

    @cached_property
    def _trial_offsets(self) -> Array:
        """(trials, 2): a grid of offsets from the source, out to the inner radius."""
        steps = np.arange(-_TRIAL_STEPS, _TRIAL_STEPS + 1) * (INNER_RADIUS / _TRIAL_STEPS) * self.fwhm
        return np.array([(x, y) for x in steps for y in steps if 0 < math.hypot(x, y) <= steps[-1]])

    @cached_property
    def _trial_images(self) -> Array:
        """(trials, pixels): the whitened image of a unit star at each of those offsets."""
        return self._pixels.unit_stars(self._trial_offsets) @ self._whiten.T


def _parameters(point: float, stars: PointSources) -> Array:
    """A fit's parameters as one vector."""
    return np.append(point, stars.rows())


def _for_each_parameter(stars: int, *, point: float, flux: float, position: float | Array) -> Array:
    """A vector laid out as the parameters of so many stars are. `position` is one value, or one for each star."""
    positions = np.broadcast_to(np.reshape(position, (-1, 1)), (stars, 2))
    return _parameters(point, PointSources(np.full(stars, flux), positions))
