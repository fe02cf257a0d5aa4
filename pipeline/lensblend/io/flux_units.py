"""Read the unit of a frame's pixels, and the zero point that the unit or the archive's cards imply."""

from __future__ import annotations

import math
import re
import warnings

import numpy as np
from astropy import units as u

from lensblend.data.flux_unit import AB_OF_ONE_JANSKY, FluxUnit
from lensblend.io.archives import Archive
from lensblend.io.dialects import Header
from lensblend.io.wcs import WcsCards

# Spellings that astropy does not know, in lower case.
_SPELLINGS = {
    r"(e-?|electrons?)": "electron",
    r"(e-?|electrons?) ?(/|per) ?s(ec(ond)?)?": "electron / s",
    r"(adus?|dn|counts?)": "adu",
    r"(adus?|dn|counts?) ?(/|per) ?s(ec(ond)?)?": "adu / s",
    r"nano-?janskys?|njy": "nJy",
    r"nano-?magg(y|ies)|nmgy": "nanomaggy",
}
_AB_OF_ONE_NANOMAGGY = 22.5


def read_flux_unit(header: Header, archive: Archive, wcs: WcsCards | None) -> FluxUnit:
    """The unit that BUNIT names, with the zero point that it implies, or else the one that the archive gives.

    Args:
        header: The frame's cards.
        archive: The one that it came from.
        wcs: The frame's, which gives the size of a pixel if the unit is a surface brightness.
    """
    unit = _unit(next((card.text for card in header.each("unit")), ""))
    name = None if unit is None else unit.to_string()
    zero_point = None if unit is None else _zero_point_of(unit, header, wcs)
    if zero_point is not None:
        return FluxUnit(name, zero_point, "BUNIT")
    if archive.zero_point and (stated := archive.zero_point(header)):
        return FluxUnit(name, stated.value, stated.card)
    return FluxUnit(name)


def _unit(text: str) -> u.UnitBase | None:
    """The unit that the text names. None if it names none that astropy knows."""
    text = next((name for spelling, name in _SPELLINGS.items() if re.fullmatch(spelling, text.lower())), text)
    with warnings.catch_warnings(action="ignore"):
        unit = u.Unit(text, parse_strict="silent")
    return unit if text and isinstance(unit, u.UnitBase) and not isinstance(unit, u.UnrecognizedUnit) else None


def _zero_point_of(unit: u.UnitBase, header: Header, wcs: WcsCards | None) -> float | None:
    """The AB magnitude of one `unit` in one pixel. None unless it is a flux density, or one for each solid angle."""
    if unit == u.nanomaggy:
        return _AB_OF_ONE_NANOMAGGY
    for in_a_pixel in (unit, unit * u.pix):
        if in_a_pixel.is_equivalent(u.Jy):
            return AB_OF_ONE_JANSKY - 2.5 * math.log10(in_a_pixel.to(u.Jy))
    if unit.is_equivalent(u.Jy / u.sr) and (steradians := header.number("PIXAR_SR") or _pixel_solid_angle(wcs)) > 0:
        return AB_OF_ONE_JANSKY - 2.5 * math.log10(unit.to(u.Jy / u.sr) * steradians)
    return None


def _pixel_solid_angle(wcs: WcsCards | None) -> float:
    """In steradians, at the WCS's reference point. 0 with no WCS."""
    if wcs is None:
        return 0.0
    rows = [[float(wcs.get(f"PC{i}_{j}", wcs.get(f"CD{i}_{j}", i == j))) for j in (1, 2)] for i in (1, 2)]
    square_degrees = np.linalg.det(rows) * float(wcs.get("CDELT1", 1)) * float(wcs.get("CDELT2", 1))
    return float(abs(square_degrees) * np.radians(1) ** 2)
