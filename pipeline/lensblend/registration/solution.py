"""From a rough map to the best one: pair the stars, fit the map, and test the pairs against chance."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from lensblend.data.arrays import Array, median
from lensblend.data.transform import Transform
from lensblend.errors import FrameError
from lensblend.registration.map_fit import ENOUGH_FOR_ANY_FORM, Form, MapFit, StarPairs, fit_map
from lensblend.registration.stars import Stars

FEWEST_STARS = 3

_MOST_ROUNDS = 12
_LEAST_SHARE = 0.25  # of the stars that both lists could hold
_FALSE_MATCHES = 1e-3  # the number of matches as good that two unrelated fields may be expected to give

# Gives the map through the frames' world coordinates, if they have any. That is slow, so it is called only at need.
Hint = Callable[[], Transform | None]


def no_hint() -> None:
    """The `Hint` of frames without world coordinates."""


@dataclass(frozen=True)
class Astrometry:
    transform: Transform
    matched_stars: int
    residual: float  # rms distance between the pairs, weighted as in the fit; grid pixels
    flux_ratio: float  # frame over grid
    scale: float  # the side of a grid pixel, in the frame's pixels

    @classmethod
    def of_grid_frame(cls, stars: Stars) -> Astrometry:
        """The grid frame's own, given its stars."""
        return cls(Transform.identity(), len(stars), residual=0.0, flux_ratio=1.0, scale=1.0)


class _Pairing(NamedTuple):
    """Which star is which: (pairs,) indices into each list, with the brightest in the grid frame first."""

    grid: Array
    frame: Array


def refine(rough: Transform, grid: Stars, frame: Stars, hint: Hint = no_hint) -> Astrometry | None:
    """Pair two frames' stars, and fit the map between them.

    Args:
        rough: a map from the grid's pixels to the frame's, which holds in at least a part of the field.
        grid: the grid frame's stars.
        frame: the other frame's.
        hint: supplies the distortion, where the pairs are too few to fit it.

    Returns:
        None if the rough map leads to no more pairs than chance or a few fixed defects would.
    """
    middle = grid.positions.mean(axis=0)
    scale = rough.scale_at(middle)
    if not 0.01 < scale < 100:
        return None
    mirrored = bool(np.linalg.det(rough.jacobian(middle[None])[0]) < 0)
    reach = _pairing_reach(grid, frame, scale)
    tree = KDTree(frame.positions)

    transform = rough
    paired_before = 0
    pairing = _Pairing(np.empty(0, int), np.empty(0, int))
    for _ in range(_MOST_ROUNDS):  # each round reaches further from where the rough map held
        last_pairing = pairing
        pairing = _pair(transform(grid.positions), tree, reach)
        if len(pairing.grid) < FEWEST_STARS:
            return None
        if all(map(np.array_equal, pairing, last_pairing)):
            break
        pairs = _star_pairs(pairing, grid, frame, scale)
        fit = fit_map(pairs, mirrored=mirrored, through_sky=hint() if len(pairs) < ENOUGH_FOR_ANY_FORM else None)
        transform = fit.transform
        if len(pairs) <= 1.02 * paired_before or len(pairs) == min(len(grid), len(frame)):
            break
        paired_before = len(pairs)

    if not _beats_chance(transform(grid.positions), frame.positions, fit, reach / 2):
        return None
    kept = fit.weights > 0
    scale = transform.scale_at(pairs.in_grid.mean(axis=0))
    return Astrometry(
        transform,
        matched_stars=int(kept.sum()),
        residual=math.sqrt(np.average(fit.misses**2, weights=fit.weights)) / scale,
        flux_ratio=_flux_ratio(grid.flux[pairing.grid[kept]], frame.flux[pairing.frame[kept]]),
        scale=scale,
    )


def as_registered(grid: Stars, frame: Stars) -> Astrometry:
    """The identity, for a frame that is declared to lie on the grid's pixels, with how well its stars agree.

    Raises:
        FrameError: If the stars show that it does not lie there.
    """
    fewest = min(len(grid), len(frame))
    if not fewest:
        return Astrometry(Transform.identity(), matched_stars=0, residual=0.0, flux_ratio=1.0, scale=1.0)
    pairing = _pair(grid.positions, KDTree(frame.positions), _pairing_reach(grid, frame, 1.0))
    if len(pairing.grid) < _LEAST_SHARE * fewest:
        raise FrameError(
            f"the frames are declared registered, but only {len(pairing.grid)} of its {len(frame)} stars lie where "
            "the grid frame's do"
        )
    pairs = _star_pairs(pairing, grid, frame, 1.0)
    misses = np.hypot(*(pairs.in_frame - pairs.in_grid).T)
    return Astrometry(
        Transform.identity(),
        matched_stars=len(pairs),
        residual=median(_brightest_part(misses)),
        flux_ratio=_flux_ratio(grid.flux[pairing.grid], frame.flux[pairing.frame]),
        scale=1.0,
    )


def _pairing_reach(grid: Stars, frame: Stars, scale: float) -> float:
    """How far, in the frame's pixels, a star may lie from where it is expected."""
    return max(1.0, 0.4 * max(frame.fwhm, scale * grid.fwhm))


def _pair(predicted: Array, tree: KDTree, reach: float) -> _Pairing:
    """Each grid star with the nearest of the frame's. Of rivals for one star, the brightest wins.

    Args:
        predicted: (stars, 2), where the grid's stars are expected in the frame, the brightest first.
        tree: of the frame's stars.
        reach: the farthest that a pair may lie apart, in the frame's pixels.
    """
    distance, nearest = tree.query(predicted, distance_upper_bound=reach)
    close = np.flatnonzero(np.isfinite(distance))
    _, first_claim = np.unique(nearest[close], return_index=True)
    winners = np.sort(close[first_claim])
    return _Pairing(grid=winners, frame=nearest[winners])


def _star_pairs(pairing: _Pairing, grid: Stars, frame: Stars, scale: float) -> StarPairs:
    """The paired stars' positions and noise. `scale` is the side of a grid pixel in the frame's."""
    noise = np.hypot(scale * _centroid_noise(grid)[pairing.grid], _centroid_noise(frame)[pairing.frame])
    return StarPairs(grid.positions[pairing.grid], frame.positions[pairing.frame], noise)


def _centroid_noise(stars: Stars) -> Array:
    """What the sky's noise does to each centroid, in pixels."""
    return stars.fwhm**2 * stars.sky_sigma / stars.flux


def _flux_ratio(grid_flux: Array, frame_flux: Array) -> float:
    """Frame over grid, from the (pairs,) fluxes in order of brightness."""
    return median(_brightest_part(frame_flux / grid_flux))


def _brightest_part(values: Array) -> Array:
    """The first quarter of values that are in order of brightness, or ten. Those stars suffer least from crowding."""
    return values[: max(10, len(values) // 4)]


def _beats_chance(predicted: Array, found: Array, fit: MapFit, radius: float) -> bool:
    """Whether more stars lie where the map puts them than two unrelated fields would give, however they were laid.

    Args:
        predicted: (stars, 2), where the map puts all the grid's stars in the frame.
        found: (stars, 2), all the frame's stars.
        fit: that gave the map.
        radius: the largest miss that counts as a hit, in the frame's pixels.
    """
    low = np.maximum(predicted.min(axis=0), found.min(axis=0)) - radius
    high = np.minimum(predicted.max(axis=0), found.max(axis=0)) + radius

    def count_in_overlap(stars: Array) -> int:
        return int(((stars >= low) & (stars <= high)).all(axis=1).sum())

    grid_count = count_in_overlap(predicted)
    frame_count = count_in_overlap(found)
    hits = fit.misses[fit.misses < radius]
    if len(hits) < max(FEWEST_STARS, _LEAST_SHARE * min(grid_count, frame_count)) or not grid_count * frame_count:
        return False

    # Chance hits are Poisson. Those that the map's own terms could fit exactly are no evidence.
    hit_radius = max(float(hits.max()), radius / 4)
    expected = grid_count * frame_count * math.pi * hit_radius**2 / float(np.prod(high - low))
    spare = len(hits) - min(fit.form, Form.AFFINE)
    if spare <= expected:
        return False
    log_probability = spare * math.log(expected) - expected - math.lgamma(spare + 1)
    # Any pair of stars gives a shift to try, and any two pairs a similarity.
    log_trials = min(fit.form, Form.SIMILARITY) * math.log(grid_count * frame_count)
    return log_probability + log_trials < math.log(_FALSE_MATCHES)
