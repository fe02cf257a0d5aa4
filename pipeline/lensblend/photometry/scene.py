"""A few stars around the source, fitted by generalised least squares.

The covariance holds correlated photon noise, the unresolved stars as a white field seen through the PSF, the error of
the PSF, and the stars farther out. So every error from these fits includes all four.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import fft, linalg, optimize

from lensblend.data.accuracy import ACCURACY
from lensblend.data.arrays import Array, Position
from lensblend.data.box import Box
from lensblend.data.fourier import convolve, correlate
from lensblend.data.masks import distance_from
from lensblend.data.noise import with_light_error
from lensblend.errors import StageError
from lensblend.photometry.point_sources import PointSources
from lensblend.photometry.psf import fwhm_of, render, resized, stars_and_slopes

INNER_RADIUS = 2.2  # in FWHM: stars within it are fitted freely
_TRIAL_STEP = INNER_RADIUS / 7  # between the places where a further star is tried
SMOOTHED_NOISE_FLOOR = 0.02  # white, as a share of the variance: so that no fit trusts what smoothing all but removed
_CHI2_TOLERANCE = 0.01  # a fit ends when a step gains less
_STAMP_RADIUS = 3.0


@dataclass(frozen=True)
class SceneImage:
    """An image of the source's surroundings, with all that a fit needs to know of it."""

    image: Array  # NaN where there is no data
    error: Array
    correlation: Array  # of the noise, as a centred stamp: one pixel if it is white
    psf: Array
    psf_errors: Array  # a stack of independent 1σ changes to the PSF
    source: Position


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

    def light_within(self, radius: float) -> tuple[float, float]:
        """The flux of the point and the stars within that radius together, and its error."""
        picks = np.append(1.0, np.outer(self.within(radius), [1, 0, 0]))
        return float(picks @ np.append(self.point, self.stars.rows())), math.sqrt(picks @ self.covariance @ picks)


class SceneFitter:
    """Fits any list of stars to one image. It works out the pixels' covariance once, for all those fits."""

    def __init__(self, picture: SceneImage, *, outer: PointSources, inner: PointSources, confusion: float) -> None:
        """Positions are offsets from the source, in pixels.

        Args:
            picture: the image.
            outer: known stars, which are subtracted.
            inner: a guess at the other stars, which sizes the errors of the PSF.
            confusion: the `confusion_power` of the unresolved stars.
        """
        self.fwhm, self._picture, self._confusion = fwhm_of(picture.psf), picture, confusion
        # A wide PSF is sampled more finely than a fit needs.
        stride, reach = math.ceil(self.fwhm / 5.2), max(_STAMP_RADIUS * self.fwhm, 6)
        box = self.box = Box.around(picture.source, stride * math.ceil(reach / stride))
        self._x, self._y = np.arange(box.x0, box.x1, stride), np.arange(box.y0, box.y1, stride)
        image, error = (box.cut(part, dtype=float)[::stride, ::stride] for part in (picture.image, picture.error))
        distance = distance_from(box.local(picture.source), box.shape)[::stride, ::stride]
        self._used = np.isfinite(image + error) & (distance <= reach)
        if self._used[distance < self.fwhm].mean() < 0.5:
            raise StageError("Most pixels at the source are saturated or masked, so its surroundings cannot be fitted.")
        self._pixels = np.argwhere(self._used)[:, ::-1] * stride
        self._psf = resized(picture.psf, min(len(picture.psf) // 2, math.ceil(reach + INNER_RADIUS * self.fwhm) + 4))

        def drawn(psf: Array, stars: PointSources) -> Array:
            place = stars.xy + box.local(picture.source)
            return render(psf, place, stars.flux, box.shape)[..., ::stride, ::stride][..., self._used]

        everything, point = outer + inner, self._columns(PointSources.at_origin(0))[0]
        nuisances = np.vstack([drawn(picture.psf_errors, everything), self._outer_errors(outer, reach)])
        covariance = self._lagged(picture.correlation) * np.outer(error[self._used], error[self._used])
        covariance += confusion * self._lagged(correlate(resized(picture.psf, 2 * math.ceil(reach)), picture.psf))
        covariance += nuisances.T @ nuisances
        white = 0.0 if picture.correlation.size == 1 else SMOOTHED_NOISE_FLOOR * error[self._used] ** 2
        light = drawn(picture.psf, everything)
        covariance[np.diag_indices_from(covariance)] += with_light_error(white, light, ACCURACY.pixel_error)
        whiten = _whitener(covariance)
        self._plane = np.c_[np.ones(len(whiten)), self._pixels - box.local(picture.source)]
        self._sky_solver = np.linalg.pinv(whiten @ self._plane) @ whiten
        self._whiten = whiten - whiten @ self._plane @ self._sky_solver  # and the sky's plane is projected out
        self._pixel_values = image[self._used] - drawn(picture.psf, outer)
        self._data, self._point = self._whiten @ self._pixel_values, self._whiten @ point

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
        origin, free = np.append(point or 0.0, start.rows()), np.append(point is None, np.ones(3 * len(start), bool))
        prior = np.diag(np.append(0.0, np.outer(1 / position_prior, [0, 1, 1])))
        lowest = np.append(-np.inf, np.tile([0, -np.inf, -np.inf], len(start)))

        @lru_cache(maxsize=1)  # the solver asks for the residual and then the slopes at the same place
        def linearised(unknowns: tuple[float, ...]) -> tuple[Array, Array]:
            """The misses of the pixels and of the priors, in sigmas, and their slopes by the free numbers."""
            values = origin.copy()
            values[free] = unknowns
            slopes = self._jacobian(values)
            misses = values[0] * slopes[0] + values[1::3] @ slopes[1::3] - self._data
            return np.append(misses, prior @ (values - origin)), np.vstack([slopes.T, prior])[:, free]

        values, flux_noise = np.maximum(origin, lowest), 1 / np.linalg.norm(self._point)
        if free.any():
            values[free] = optimize.least_squares(
                lambda unknowns: linearised(tuple(unknowns))[0],
                values[free],
                jac=lambda unknowns: linearised(tuple(unknowns))[1],
                bounds=(lowest[free], np.inf),
                x_scale=np.append(flux_noise, np.tile([flux_noise, 0.02 * self.fwhm, 0.02 * self.fwhm], len(start)))[
                    free
                ],
                ftol=_CHI2_TOLERANCE / len(self._data),
                max_nfev=60,
            ).x
        misses, slopes = linearised(tuple(values[free]))
        chi2, residual, covariance = float(misses @ misses), -misses[: len(self._data)], np.zeros_like(prior)
        covariance[np.ix_(free, free)] = _inverse(slopes.T @ slopes, 1e-10)
        return Scene(PointSources.from_rows(values[1:]), float(values[0]), chi2, covariance, residual)

    def best_new_star(self, scene: Scene) -> PointSources:
        """The star that would best take up the scene's residual, from a grid of places."""
        places, trials = self._trials
        fresh = self._beyond(scene, trials)
        overlap, norm = fresh @ scene.residual, (fresh**2).sum(1) + 1e-6 * (trials**2).sum(1)
        best = np.argmax(overlap / np.sqrt(norm))
        return PointSources(np.maximum(overlap / norm, 0), places)[np.array([best])]

    def unresolved(self, scene: Scene) -> tuple[Array, float]:
        """The likeliest unresolved stars, as an image of points on `box`, and the level of the sky."""
        solved = np.zeros(self.box.shape)
        solved[self._pixels[:, 1], self._pixels[:, 0]] = self._whiten.T @ scene.residual
        stars = scene.stars + PointSources.at_origin(scene.point)
        sky = self._sky_solver @ (self._pixel_values - stars.flux @ self._columns(stars)[::3])
        return self._confusion * convolve(solved, self._picture.psf[::-1, ::-1]), float(sky[0])

    @cached_property
    def _trials(self) -> tuple[Array, Array]:
        """A grid of places around the source, and the whitened image of a unit star at each."""
        steps = np.arange(-7, 8) * _TRIAL_STEP * self.fwhm
        places = np.array([(x, y) for x in steps for y in steps if 0 < math.hypot(x, y) <= steps[-1]])
        return places, self._columns(PointSources(np.zeros(len(places)), places))[::3] @ self._whiten.T

    def _beyond(self, scene: Scene, images: Array) -> Array:
        """The part of each whitened image that no change to the scene could mimic."""
        known = np.linalg.qr(self._jacobian(np.append(scene.point, scene.stars.rows())).T)[0]
        return images - images @ known @ known.T

    def _columns(self, stars: PointSources) -> Array:
        """For each star, the slope of the model by its flux, x and y."""
        slopes = np.stack(stars_and_slopes(self._psf, stars.xy + self._picture.source, self._x, self._y), axis=1)
        slopes[:, 1:] *= stars.flux[:, None, None, None]
        return slopes[..., self._used].reshape(3 * len(stars), len(self._pixels))

    def _jacobian(self, values: Array) -> Array:
        """The slopes of the whitened model by `values`: the point's flux, then each star's flux, x and y."""
        return np.vstack([self._point, self._columns(PointSources.from_rows(values[1:])) @ self._whiten.T])

    def _outer_errors(self, outer: PointSources, reach: float) -> Array:
        """Independent 1σ changes to the pixels, from the flux and position of each subtracted star near them."""
        close = outer[outer.distance < reach + 1.5 * self.fwhm]
        sizes = PointSources(0.3 * close.flux, np.full(close.xy.shape, 0.1 * self.fwhm)).rows()
        return self._columns(close) * sizes.reshape(-1, 1)

    def _lagged(self, stamp: Array) -> Array:
        """The covariance whose entries are the stamp's value at the offset between two pixels."""
        radius = self.box.shape[0]
        lags = fft.ifftshift(resized(stamp, radius)).astype(float)
        # A correlation that was cut short has negative power at some frequencies, which no noise can have.
        lags = fft.fftshift(fft.irfft2(np.maximum(fft.rfft2(lags).real, 0), lags.shape))
        index = self._pixels[:, 1] * len(lags) + self._pixels[:, 0]
        return lags.take(index[:, None] - index + lags.size // 2)


def _whitener(covariance: Array) -> Array:
    """The matrix that gives noise of this covariance unit variance and no correlation."""
    if not np.isfinite(covariance).all():
        raise StageError("The stars around the source could not be fitted: the reference's noise or PSF is not finite.")
    try:
        triangle = linalg.cholesky(covariance, lower=True, check_finite=False)
    except linalg.LinAlgError:
        # Where a few errors dwarf the photon noise, rounding can leave the smallest variances negative.
        variances, axes = linalg.eigh(covariance)
        return (axes / np.sqrt(np.maximum(variances, 1e-12 * variances.max()))).T
    return linalg.solve_triangular(triangle, np.eye(len(triangle)), lower=True, check_finite=False)


def _inverse(normal: Array, damping: float) -> Array:
    """Of a normal matrix that may be singular. A combination that the data do not fix gets a huge variance."""
    scale = np.sqrt(np.diag(normal))
    scale[scale == 0] = 1e-30
    curvatures, axes = np.linalg.eigh(normal / np.outer(scale, scale))
    return axes / (np.maximum(curvatures, 0) + damping + 1e-12) @ axes.T / np.outer(scale, scale)
