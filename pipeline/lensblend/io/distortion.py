"""What a camera's distortion does to a frame: it moves the stars, and gives the pixels different areas."""

from __future__ import annotations

import numpy as np
from numpy.polynomial import polynomial

from lensblend.data.arrays import Array
from lensblend.data.box import Box
from lensblend.io.dialects import Header
from lensblend.io.planes import PixelAreas, Plane
from lensblend.io.wcs import WcsCards, WcsReading

_TABLE_POINTS = 33  # along each side, at which the tables are read
_TABLE_ORDER = 5  # of the polynomial that stands for them
_LARGEST_MISS = 0.05  # pixels, rms
_AREA_POINTS = 17
_LEAST_AREA_CHANGE = 1e-4


def with_distortion_tables(wcs: WcsReading, plane: Plane, trim: Box) -> WcsReading:
    """Add a file's distortion tables to its WCS, as the SIP polynomial that fits them best.

    Args:
        wcs: From `read_wcs`, which reads the cards alone.
        plane: The frame's.
        trim: The pixels that are kept, from whose corner the WCS is counted.
    """
    if wcs.cards is None:
        return wcs
    x, y = _even_grid(plane.shape, _TABLE_POINTS)
    try:
        shifts = plane.tabulated_distortion(np.column_stack([x.ravel(), y.ravel()]))
    except (KeyError, ValueError, IndexError, TypeError, AttributeError, MemoryError):  # all astropy's or wcslib's
        return WcsReading(wcs.cards, "the WCS's distortion tables are missing or unreadable, so they were left out")
    if shifts is None:
        return wcs
    if str(wcs.cards["CTYPE1"])[5:] not in ("TAN", "TAN-SIP"):
        return WcsReading(wcs.cards, "the WCS's distortion tables were left out, since its projection is not TAN")

    # SIP counts from the reference pixel, which is 1-based.
    u = x.ravel() - trim.x0 + 1 - float(wcs.cards["CRPIX1"])
    v = y.ravel() - trim.y0 + 1 - float(wcs.cards["CRPIX2"])
    reach = float(np.abs([u, v]).max())
    powers = [(i, j) for i in range(_TABLE_ORDER + 1) for j in range(_TABLE_ORDER + 1 - i)]
    design = np.column_stack([(u / reach) ** i * (v / reach) ** j for i, j in powers])
    coefficients = np.linalg.lstsq(design, shifts, rcond=1e-10)[0]

    cards = {key: value for key, value in wcs.cards.items() if not key.startswith(("AP_", "BP_"))}  # the inverse
    for axis, name in enumerate("AB"):
        cards[f"CTYPE{axis + 1}"] = str(cards[f"CTYPE{axis + 1}"]).removesuffix("-SIP") + "-SIP"
        cards[f"{name}_ORDER"] = max(int(cards.get(f"{name}_ORDER", 0)), _TABLE_ORDER)
        for (i, j), coefficient in zip(powers, coefficients[:, axis], strict=True):
            cards[f"{name}_{i}_{j}"] = float(cards.get(f"{name}_{i}_{j}", 0)) + float(coefficient) / reach ** (i + j)
    miss = float(np.sqrt(np.mean((design @ coefficients - shifts) ** 2)))
    problem = f"the WCS follows its distortion tables only to {miss:.1g} pixels" if miss > _LARGEST_MISS else ""
    return WcsReading(cards, wcs.problem or problem)


def areas_in_plane(plane: Plane) -> PixelAreas | None:
    """Sample a map of the pixels' relative areas. None if it is flat, or is no such map."""
    rows, columns = plane.shape[-2:]
    x, y = (axis.round().astype(int) for axis in _even_grid(plane.shape, _AREA_POINTS))
    areas = plane.read(Box.of((rows, columns)))[y, x]
    if not np.all(areas > 0):
        return None
    typical = float(np.median(areas))
    return _if_they_differ(areas if 0.5 < typical < 2 else areas / typical)  # some maps are in square arcseconds


def areas_in_wcs(wcs: WcsCards, header: Header, trim: Box, shape: tuple[int, int]) -> PixelAreas | None:
    """The pixels' relative areas, as the determinant of the SIP polynomial's Jacobian. None if there is none.

    Args:
        wcs: From `read_wcs`, counted from the corner of `trim`.
        header: The frame's cards. HST's IDCSCALE is the side of the nominal pixel, in arcseconds.
        trim: The pixels that are kept.
        shape: The stored image's (rows, columns).
    """
    if "A_ORDER" not in wcs:
        return None
    x, y = _even_grid(shape, _AREA_POINTS)
    u = x - trim.x0 + 1 - float(wcs["CRPIX1"])
    v = y - trim.y0 + 1 - float(wcs["CRPIX2"])

    def derivative(name: str, axis: int) -> Array:
        terms = range(int(wcs[f"{name}_ORDER"]) + 1)
        coefficients = [[float(wcs.get(f"{name}_{i}_{j}", 0)) for j in terms] for i in terms]
        return np.asarray(polynomial.polyval2d(u, v, polynomial.polyder(coefficients, axis=axis)))

    areas = (1 + derivative("A", 0)) * (1 + derivative("B", 1)) - derivative("A", 1) * derivative("B", 0)
    linear = np.array([[header.number(f"CD{i}_{j}") or 0 for j in (1, 2)] for i in (1, 2)])
    if (nominal := header.number("IDCSCALE")) and linear.any():
        areas *= abs(np.linalg.det(linear)) * (3600 / nominal) ** 2
    return _if_they_differ(areas) if np.all(areas > 0) else None


def _even_grid(shape: tuple[int, ...], points: int) -> tuple[Array, Array]:
    """The 0-based x and y, each (points, points), of evenly spaced places from one corner of an image to the other."""
    x, y = np.meshgrid(np.linspace(0, shape[-1] - 1, points), np.linspace(0, shape[-2] - 1, points))
    return x, y


def _if_they_differ(areas: Array) -> PixelAreas | None:
    if np.abs(areas - 1).max() < _LEAST_AREA_CHANGE:
        return None
    return PixelAreas(tuple(map(tuple, _corners_if_enough(areas).astype(float).round(6).tolist())))


def _corners_if_enough(areas: Array) -> Array:
    """The (2, 2) corners of a grid of areas if they give the rest, as in a cutout. Each frame's record holds it."""
    corners = areas[:: _AREA_POINTS - 1, :: _AREA_POINTS - 1]
    shares = np.linspace([1, 0], [0, 1], _AREA_POINTS)
    return corners if np.abs(shares @ corners @ shares.T - areas).max() < _LEAST_AREA_CHANGE else areas
