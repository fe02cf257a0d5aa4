"""A Roman image's gwcs as FITS cards: a tangent plane with a SIP polynomial."""

from __future__ import annotations

from typing import NamedTuple

import erfa
import numpy as np

from lensblend.data.arrays import Array
from lensblend.io.roman.asdf_file import AsdfFile, Node
from lensblend.io.roman.transforms import sky_of_pixels
from lensblend.io.wcs import OWN_FIT, WcsCards

_POINTS = 9  # along each side. The number is odd, so that one is the image's middle
_ORDERS = (2, 3, 4, 5)  # Roman's own polynomial is of the fifth
_CLOSE_ENOUGH = 0.002 * 0.11 / 3600  # degrees: a five-hundredth of a pixel


class _Polynomial(NamedTuple):
    """The place on the tangent plane in degrees, as a polynomial in the pixels from the image's middle."""

    terms: dict[tuple[int, int], Array]  # by the powers of x and y; each of shape (2,), for east and north
    miss: float  # the largest, in degrees


def wcs_cards(file: AsdfFile, shape: tuple[int, ...]) -> WcsCards:
    """Fit cards to `meta.wcs` over an image of this (rows, columns) shape. Empty if the file has no WCS."""
    wcs = file.tree.at("roman", "meta", "wcs")
    if not isinstance(wcs, Node):
        return {}
    middle_y, middle_x = (np.array(shape) - 1) / 2
    steps = np.linspace(-1, 1, _POINTS)
    u, v = (axis.ravel() for axis in np.meshgrid(middle_x * steps, middle_y * steps))
    left, bottom = _padding(wcs, shape)
    ra, dec = sky_of_pixels(file, u + middle_x - left, v + middle_y - bottom)
    if not np.isfinite([ra, dec]).all():
        return {}
    centre = len(u) // 2
    on_plane = np.degrees(erfa.tpxes(*np.radians([ra, dec]), *np.radians([ra[centre], dec[centre]]))).T
    for order in _ORDERS:
        polynomial = _fit(u, v, on_plane, order)
        if polynomial.miss < _CLOSE_ENOUGH:
            break

    cards: WcsCards = {"WCSNAME": OWN_FIT, "RADESYS": "ICRS", "A_ORDER": order, "B_ORDER": order}
    cards |= {"CTYPE1": "RA---TAN-SIP", "CRVAL1": float(ra[centre]) % 360, "CRPIX1": float(middle_x) + 1}
    cards |= {"CTYPE2": "DEC--TAN-SIP", "CRVAL2": float(dec[centre]), "CRPIX2": float(middle_y) + 1}
    linear = np.column_stack([polynomial.terms[1, 0], polynomial.terms[0, 1]])
    cards |= {f"CD{row + 1}_{column + 1}": float(value) for (row, column), value in np.ndenumerate(linear)}
    to_pixels = np.linalg.inv(linear)
    for (i, j), term in polynomial.terms.items():
        if i + j > 1:
            cards[f"A_{i}_{j}"], cards[f"B_{i}_{j}"] = (to_pixels @ term).tolist()
    return cards


def _fit(u: Array, v: Array, on_plane: Array, order: int) -> _Polynomial:
    """Least squares with no constant term, for the pixels `u` and `v`, shape (n,), and `on_plane`, shape (n, 2)."""
    reach = float(np.abs([u, v]).max())
    powers = [(i, j) for i in range(order + 1) for j in range(order + 1 - i) if i + j]
    design = np.column_stack([(u / reach) ** i * (v / reach) ** j for i, j in powers])
    scaled = np.linalg.lstsq(design, on_plane, rcond=None)[0]
    terms = {(i, j): term / reach ** (i + j) for (i, j), term in zip(powers, scaled, strict=True)}
    return _Polynomial(terms, float(np.abs(design @ scaled - on_plane).max()))


def _padding(wcs: Node, shape: tuple[int, ...]) -> tuple[int, int]:
    """The blank columns and rows before the first that a cutout's WCS counts.

    Where a cutout hangs over the detector's left or lower edge, astrocut 1.4 pads its arrays there, but starts its WCS
    at the detector's edge. That shows as an offset of 0, with a `pixel_shape` that is smaller than the arrays.
    """
    offsets = _cutout_offsets(wcs)
    if offsets is None or not wcs.get("pixel_shape"):
        return 0, 0
    left, bottom = (
        padded - int(counted) if offset == 0 else 0
        for offset, counted, padded in zip(offsets, wcs["pixel_shape"], shape[::-1], strict=True)
    )
    return left, bottom


def _cutout_offsets(wcs: Node) -> list[float] | None:
    """The detector's 0-based x and y at which astrocut began the WCS. None if the image is no cutout of astrocut's."""
    transform = wcs["steps"][0]["transform"]
    while transform.tag == "compose":
        transform = transform["forward"][0]
    shifts = transform.get("forward", [])
    if [shift.get("name") for shift in shifts] != ["cutout_offset1", "cutout_offset2"]:
        return None
    return [float(shift["offset"]) for shift in shifts]
