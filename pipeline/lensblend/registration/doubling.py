"""Frames in which the mount jumped during the exposure, so that every star appears twice."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from scipy.spatial import KDTree

from lensblend.registration.stars import Stars

_BRIGHTEST = 30
_FARTHEST = 15.0  # FWHM
_LEAST_SHARE = 0.35  # of the brightest stars, with a twin at one and the same offset
_FEWEST = 4  # such stars


def twin_distance(stars: Stars) -> float:
    """The distance in pixels from each star to its second image, or 0 if the stars are single."""
    positions = stars.positions
    bright_count = min(len(stars), _BRIGHTEST)
    brighter, fainter = np.triu_indices(bright_count, k=1, m=len(stars))
    offsets = positions[fainter] - positions[brighter]
    offsets = offsets[np.hypot(*offsets.T) < _FARTHEST * stars.fwhm]
    if not len(offsets):
        return 0.0
    # Where the two images are about equal, either may be the brighter, so an offset also counts for its opposite.
    tree = KDTree(np.r_[offsets, -offsets], balanced_tree=False)
    alike = tree.query_pairs(0.2 * stars.fwhm, output_type="ndarray")
    votes = 1 + np.bincount(alike.ravel(), minlength=len(offsets))[: len(offsets)]
    if votes.max() < max(_LEAST_SHARE * bright_count, _FEWEST):
        return 0.0
    return float(np.hypot(*offsets[np.argmax(votes)]))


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
