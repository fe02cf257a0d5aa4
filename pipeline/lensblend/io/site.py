"""The telescope's place on the Earth or in space, as a header gives it."""

from __future__ import annotations

import erfa
import numpy as np

from lensblend.data.arrays import Array
from lensblend.data.site import Site, SpacePosition
from lensblend.io.dialects import Header
from lensblend.io.pointing import read_angle
from lensblend.io.times import MJD_ZERO, any_year, corrected_dates

_EARTH_RADII = (6.3e6, 6.4e6)  # metres: a place beyond these is in orbit, or in other units
_L2 = 0.01004  # its distance from the Earth, over the Earth's from the Sun
_FARTHEST = 0.02  # au from the Earth. An orbit about L2 stays within 0.012


def read_site(header: Header) -> Site | None:
    """The first latitude and longitude that the header gives, or else its OBSGEO-X, -Y and -Z. None if it has neither.

    A longitude is taken as east of Greenwich, unless its card's comment names the west and not the east.
    """
    for keys in zip(header.keywords("latitude"), header.keywords("longitude"), strict=False):
        if all(key in header.cards for key in keys):
            latitude, longitude = (read_angle(header.cards[key]) for key in keys)
            if latitude is None or longitude is None or abs(latitude) > 90 or latitude == longitude == 0:
                continue  # zeros are a placeholder
            card = header.cards[keys[1]]
            return Site(latitude, -longitude if card.says(r"\bwest") and not card.says(r"\beast") else longitude)
    place = [header.number(f"OBSGEO-{axis}") or 0.0 for axis in "XYZ"]
    if _EARTH_RADII[0] < np.linalg.norm(place) < _EARTH_RADII[1]:
        east, north, _ = erfa.gc2gd(erfa.WGS84, place)
        return Site(float(np.degrees(north)), float(np.degrees(east)))
    return None


def read_space_position(header: Header) -> SpacePosition | None:
    """A spacecraft's place, from the barycentric km of EPH_X, EPH_Y and EPH_Z, at the MJD (UTC) of EPH_TIME.

    None if any is missing, or if they put it far from the Earth, as placeholders do. The axes are equatorial, unless
    EPH_SYS names the ecliptic.
    """
    numbers = np.array([header.number(f"EPH_{name}") for name in ("TIME", "X", "Y", "Z")], float)
    if not (np.isfinite(numbers).all() and 0 < numbers[0] < 1e5):
        return None
    barycentric = numbers[1:] * 1000 / erfa.DAU
    if "ecl" in header.text("EPH_SYS").lower():
        barycentric = erfa.ecm06(erfa.DJ00, 0.0).T @ barycentric
    _, tdb = corrected_dates(numbers[:1] + MJD_ZERO, None)
    with any_year():
        _, earth = erfa.epv00(tdb[0], 0.0)
    from_earth = barycentric - earth["p"]
    return SpacePosition(*from_earth.round(9).tolist()) if np.linalg.norm(from_earth) < _FARTHEST else None


def l2_from_earth(jd: Array) -> Array:
    """(n, 3): the `SpacePosition` of the Sun–Earth L2 point at n Julian dates."""
    with any_year():
        from_sun, _ = erfa.epv00(jd, 0.0)
    return np.asarray(_L2 * from_sun["p"])
