"""Frames in which the mount jumped during the exposure, so that every star appears twice."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from scipy.spatial import KDTree

from lensblend.data.arrays import Array
from lensblend.registration.stars import Stars

_BRIGHTEST = 30
_FARTHEST = 15.0  # FWHM
_LEAST_SHARE = 0.35  # of the brightest stars, with a twin at one and the same offset
_FEWEST = 4  # such stars


def twin_distance(stars: Stars) -> float:
    """The distance in pixels from each star to its second image, or 0 if the stars are single."""
    positions = stars.positions
    bright_count = min(len(stars), _BRIGHTEST)
    places = positions @ (1, 1j)
    apart = places - places[:bright_count, None]
    is_fainter = np.arange(len(stars)) > np.arange(bright_count)[:, None]
    offsets = apart[is_fainter & (np.abs(apart) < _FARTHEST * stars.fwhm)].view(float).reshape(-1, 2)
    needed = max(_LEAST_SHARE * bright_count, _FEWEST)
    # Where the two images are about equal, either may be the brighter, so an offset also counts for its opposite.
    both_ways = np.concatenate([offsets, -offsets])
    tolerance = 0.2 * stars.fwhm
    if not len(offsets) or _most_within(both_ways, tolerance) < needed:
        return 0.0
    alike = KDTree(both_ways, balanced_tree=False).query_pairs(tolerance, output_type="ndarray")
    votes = 1 + np.bincount(alike.ravel(), minlength=len(offsets))[: len(offsets)]
    if votes.max() < needed:
        return 0.0
    return float(np.hypot(*offsets[np.argmax(votes)]))


def _most_within(points: Array, radius: float) -> int:
    """A quick upper limit on how many of the (n, 2) points lie in one circle: it fits in 2 × 2 cells of a grid."""
    x, y = ((points - points.min()) / (2 * radius)).astype(int).T
    side = max(x.max(), y.max()) + 2
    counts = np.bincount(y * side + x, minlength=side**2).reshape(side, side)
    in_two_rows = counts[1:] + counts[:-1]
    return int((in_two_rows[:, 1:] + in_two_rows[:, :-1]).max())


def doubled_frames(distances: Mapping[str, float]) -> dict[str, str]:
    """Why each doubled frame is not kept, by its name, given the `twin_distance` of every frame of one camera.

    No kernel made of Gaussians turns one image into two. If most frames are doubled, that is the camera's PSF.
    """
    doubled = {name: distance for name, distance in distances.items() if distance}
    if 2 * len(doubled) > len(distances):
        return {}
    return {
        name: f"every star appears twice, {distance:.0f} pixels apart: the telescope moved during the exposure"
        for name, distance in doubled.items()
    }
