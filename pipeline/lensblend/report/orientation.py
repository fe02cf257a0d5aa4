"""The images' scale and orientation, from a WCS's linear terms: astropy.wcs takes longer to import than a figure."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from lensblend.data.arrays import Array

Cards = Mapping[str, str | float | int]


class Orientation(NamedTuple):
    """The directions of north and east on an image, in degrees anticlockwise from the y axis, which is drawn up."""

    north: float
    east: float


def pixel_scale(cards: Cards, to_other: Array | None = None) -> float | None:
    """Arcseconds per pixel, from a WCS's header cards. None if they give no scale.

    `to_other`, shape (2, 2), turns offsets in the WCS's pixels into those of another grid, whose scale is wanted.
    """
    matrix = _on_grid(_degrees_per_pixel(cards), to_other)
    return None if matrix is None else 3600 * math.sqrt(abs(np.linalg.det(matrix)))


def orientation(cards: Cards, to_other: Array | None = None) -> Orientation | None:
    """Where north and east lie, from a WCS's header cards. None unless its axes are RA and Dec.

    `to_other`, shape (2, 2), turns offsets in the WCS's pixels into those of another grid, on which they are wanted.
    """
    matrix = _on_grid(_degrees_per_pixel(cards), to_other)
    if matrix is None or not str(cards.get("CTYPE1")).startswith("RA"):
        return None
    # The columns of the inverse are the steps on the image for a degree east and for a degree north.
    east, north = (math.degrees(math.atan2(-x, y)) for x, y in np.linalg.inv(matrix).T)
    return Orientation(north, east)


def _on_grid(matrix: Array | None, to_other: Array | None) -> Array | None:
    """The same degrees per pixel, for the pixels of the other grid."""
    return matrix if matrix is None or to_other is None else matrix @ np.linalg.inv(to_other)


def _degrees_per_pixel(cards: Cards) -> Array | None:
    """The WCS's linear part, shape (2, 2), from CD, from CDELT and CROTA2, or from CDELT and PC. None if absent."""
    if not any(name.startswith(("CD1_", "CDELT", "PC1_")) for name in cards) or cards.get("CUNIT1", "deg") != "deg":
        return None
    steps = np.diag([float(cards.get(f"CDELT{axis}", 1)) for axis in (1, 2)])
    if any(name.startswith("CD1_") for name in cards):
        matrix = np.array([[float(cards.get(f"CD{i}_{j}", 0)) for j in (1, 2)] for i in (1, 2)])
    elif "CROTA2" in cards:
        turn = math.radians(float(cards["CROTA2"]))
        matrix = np.array([[math.cos(turn), -math.sin(turn)], [math.sin(turn), math.cos(turn)]]) @ steps
    else:
        matrix = steps @ [[float(cards.get(f"PC{i}_{j}", i == j)) for j in (1, 2)] for i in (1, 2)]
    pixel_area = abs(np.linalg.det(matrix))
    return matrix if 0 < pixel_area < 0.99 else None  # a square degree is the standard's default, and no camera's
