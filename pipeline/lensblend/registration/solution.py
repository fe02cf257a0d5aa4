"""From a rough map to the best one: pair the stars, fit with outliers rejected, and test against chance."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from lensblend.data.arrays import Array, median
from lensblend.data.transform import Transform, fit_terms, monomials, term_count
from lensblend.registration.stars import Stars

FEWEST_STARS = 5

_HIGHEST_DEGREE = 3
_STARS_PER_TERM = 5
_MOST_ROUNDS = 12
_REWEIGHTINGS = 3
_OUTLIER = 4.0  # sigmas, at which a pair's weight reaches nothing
_MEDIAN_RADIUS = 1.1774  # of a round Gaussian, in sigmas
_BEST_CENTROID = 0.01  # pixels
_EVIDENCE_PER_TERM = 12.0  # in chi², for both axes; blends give heavier tails than an information criterion expects
_LEAST_SHARE = 0.25  # of the stars that both lists could hold
_CHANCE = 1e-6


@dataclass(frozen=True)
class Astrometry:
    transform: Transform
    matched_stars: int
    residual: float  # rms distance between the pairs, weighted as in the fit; grid pixels
    flux_ratio: float  # frame over grid
    scale: float  # the side of a grid pixel, in the frame's pixels

    @classmethod
    def of_grid_frame(cls, stars: Stars) -> Astrometry:
        return cls(Transform.identity(), len(stars), residual=0.0, flux_ratio=1.0, scale=1.0)


@dataclass(frozen=True)
class _PairFit:
    transform: Transform
    misses: Array  # each pair's distance, in the frame's pixels
    sigmas: Array  # the scatter expected of it along one axis
    weights: Array


def refine(transform: Transform, grid: Stars, frame: Stars) -> Astrometry | None:
    """Pair two frames' stars, and fit the map between them.

    Args:
        transform: a rough map from the grid's pixels to the frame's.
        grid: the grid frame's stars.
        frame: the other frame's.

    Returns:
        None if the rough map leads to no more pairs than chance or a few fixed defects would.
    """
    points, images = grid.positions, frame.positions
    scale = transform.scale_at(points.mean(axis=0))
    if not 0.01 < scale < 100:
        return None
    reach = max(1.0, 0.4 * max(frame.fwhm, scale * grid.fwhm))
    tree = KDTree(images)
    fitted = np.zeros((2, 0), int)
    for _ in range(_MOST_ROUNDS):  # each round reaches further from where the rough map held
        ours, theirs = _pair(transform(points), tree, reach)
        if len(ours) < FEWEST_STARS:
            return None
        if np.array_equal([ours, theirs], fitted):
            break
        noise = np.hypot(scale * _centroid_noise(grid)[ours], _centroid_noise(frame)[theirs])
        fit = _best_fit(points[ours], images[theirs], noise)
        transform = fit.transform
        before = fitted.shape[1]
        fitted = np.array([ours, theirs])
        if len(ours) <= 1.02 * before:
            break
    kept = fit.weights > 0
    if not _beats_chance(transform(points), images, fit.misses, reach / 2):
        return None
    scale = transform.scale_at(points[ours].mean(axis=0))
    residual = math.sqrt(np.average(fit.misses**2, weights=fit.weights)) / scale
    ratios = (frame.flux[theirs] / grid.flux[ours])[kept]  # brightest first, and those suffer least from crowding
    return Astrometry(transform, int(kept.sum()), residual, median(ratios[: max(10, len(ratios) // 4)]), scale)


def _pair(predicted: Array, tree: KDTree, reach: float) -> tuple[Array, Array]:
    """Indices into both lists, in the order of the first. Of rivals for one star, the brightest wins."""
    distance, nearest = tree.query(predicted, distance_upper_bound=reach)
    close = np.flatnonzero(np.isfinite(distance))
    ours = np.sort(close[np.unique(nearest[close], return_index=True)[1]])
    return ours, nearest[ours]


def _centroid_noise(stars: Stars) -> Array:
    """What the sky's noise does to each centroid, in pixels."""
    return stars.fwhm**2 * stars.sky_sigma / stars.flux


def _best_fit(points: Array, images: Array, noise: Array) -> _PairFit:
    """Affine, unless distortion terms explain much more of the misses than chance would."""
    best = _robust_fit(points, images, noise, 1)
    for degree in range(2, _HIGHEST_DEGREE + 1):
        if len(points) < _STARS_PER_TERM * term_count(degree):
            break
        rival = _robust_fit(points, images, noise, degree)
        before, after = (np.minimum(fit.misses / rival.sigmas, _OUTLIER) ** 2 for fit in (best, rival))
        if (before - after).sum() > _EVIDENCE_PER_TERM * (term_count(degree) - term_count(best.transform.degree)):
            best = rival
    return best


def _robust_fit(points: Array, images: Array, noise: Array, degree: int) -> _PairFit:
    """Tukey's biweight, with the errors scaled to the misses."""
    errors = np.hypot(noise, max(_BEST_CENTROID, 0.1 * median(noise)))  # blending spares no star
    terms = monomials(points, degree)
    weights = errors**-2
    freedom = math.sqrt(1 - term_count(degree) / (len(points) + 0.5))
    for _ in range(_REWEIGHTINGS + 1):
        factors = fit_terms(terms, images, weights)
        misses = np.hypot(*(terms @ factors - images).T)
        sigmas = errors * max(median(misses / errors) / (_MEDIAN_RADIUS * freedom), 1e-3)
        weights = np.maximum(1 - (misses / (_OUTLIER * sigmas)) ** 2, 0) ** 2 / sigmas**2
    return _PairFit(Transform.of_terms(factors, degree), misses, sigmas, weights)


def _beats_chance(predicted: Array, images: Array, misses: Array, radius: float) -> bool:
    low = np.maximum(predicted.min(axis=0), images.min(axis=0)) - radius
    high = np.minimum(predicted.max(axis=0), images.max(axis=0)) + radius
    ours, theirs = (int(((stars >= low) & (stars <= high)).all(axis=1).sum()) for stars in (predicted, images))
    close = int(np.count_nonzero(misses < radius))
    if close < max(FEWEST_STARS, _LEAST_SHARE * min(ours, theirs)) or not ours * theirs:
        return False
    radius = max(float(misses[misses < radius].max()), radius / 4)
    expected = ours * theirs * math.pi * radius**2 / float(np.prod(high - low))
    spare = close - term_count(1)  # any three pairs fit
    log_poisson = spare * math.log(expected) - expected - math.lgamma(spare + 1)
    return spare > expected and log_poisson < math.log(_CHANCE)
