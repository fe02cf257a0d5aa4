"""A frame's world coordinate system, which says where each pixel lies on the sky."""

from __future__ import annotations

import re
import warnings
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from astropy.io import fits

from lensblend.data.box import Box
from lensblend.io.dialects import Header
from lensblend.io.pointing import Direction

if TYPE_CHECKING:
    from astropy.wcs import WCS

WcsCards = dict[str, str | float | int]

OWN_FIT = "fitted by lensblend"  # the WCSNAME of such cards

_OWN_KEY = re.compile(r"(CTYPE|CRVAL|CRPIX)[12]|CD[12]_[12]|RADESYS|[AB]_(ORDER|\d_\d)")
_ORDINARY_KEY = re.compile(r"[A-Z0-9_-]{1,8}", re.ASCII)
_SCALE = re.compile(r"CD[12]_[12]|CD00[12]00[12]|CDELT[12]|PC[12]_[12]|PC00[12]00[12]")
_SKY_AXIS = re.compile(r"RA-|DEC-|[GE]L(ON|AT)")
_SIP = re.compile(r"(A|B|AP|BP)_(ORDER|DMAX|\d+_\d+)")
_PV = re.compile(r"PV[12]_\d+")
_LOOKUP_TABLE = re.compile(r"(C[PQ]DIS|C[PQ]ERR|D2IM|AXISCORR).*")  # cards that point to tables in other extensions
_OF_ONE_FRAME = re.compile(r"(DATE|M?JD|TIME|TREF|OBSGEO|[BJ]EPOCH).*|TSTART|TSTOP|TELAPSE|XPOSURE|PLEPHEM|COMMENT")
_OF_A_WCS = re.compile(
    r"C(TYPE|UNIT|RVAL|RPIX|DELT|ROTA|NAME|RDER|SYER)\d.*|(CD|PC|P[VS]|D[PQ]|PROJP|WAT)\d.*|[AB]P?_.*|WCS.*|PLT.*|"
    r"(LON|LONG|LAT)POLE|RADEC?SYS|EQUINOX|EPOCH"
)
_MATRIX = ("1_1", "1_2", "2_1", "2_2")
_TANGENT_PLANE: WcsCards = {  # what astropy writes for every such WCS
    "WCSAXES": 2,
    "CTYPE1": "RA---TAN",
    "CTYPE2": "DEC--TAN",
    "CUNIT1": "deg",
    "CUNIT2": "deg",
    "LONPOLE": 180.0,
    "RADESYS": "ICRS",
}
_HIGHEST_SIP_ORDER = 20  # astropy allocates its square
_REFUSALS = (ValueError, KeyError, TypeError, AttributeError, RuntimeError, MemoryError)  # all that wcslib raises


class WcsReading(NamedTuple):
    """What came of reading a header's WCS.

    Attributes:
        cards: The WCS in today's standard cards. None if the header has none, or if it could not be read.
        problem: Why a WCS that the header does state was not read, or not in full. Empty otherwise.
    """

    cards: WcsCards | None
    problem: str = ""


def read_wcs(header: Header, trim: Box) -> WcsReading:
    """Read a celestial WCS as astropy.wcs does, old conventions and distortions included.

    Args:
        header: All the frame's cards.
        trim: The pixels that are kept, 0-based. The WCS is counted from their corner.
    """
    if header.text("WCSNAME") == OWN_FIT:
        return WcsReading(_own_cards(header, trim))
    is_plate = "PLTRAH" in header.cards  # the Digitized Sky Survey's plate solution
    if not is_plate and not any(_SKY_AXIS.match(header.text(f"CTYPE{axis}").upper()) for axis in (1, 2)):
        return WcsReading(None)
    if not is_plate and (missing := _missing_cards(header)):
        return WcsReading(None, f"the WCS was not read, since it lacks {', '.join(missing)}")
    cards = _with_one_distortion(_plain_cards(header))
    try:
        return WcsReading(_tangent_plane_cards(cards, trim) or _standard_cards(cards, trim))
    except _REFUSALS as error:
        cause = str(error).strip().rpartition("\n")[2].rstrip(".") or type(error).__name__
    try:
        undistorted = _standard_cards(_without_distortion(cards), trim)
    except _REFUSALS:
        return WcsReading(None, f"the WCS could not be read ({cause})")
    return WcsReading(undistorted, f"the WCS's distortion could not be read ({cause}), so it was left out")


def depth_inside(wcs: WcsCards, shape: tuple[int, int], direction: Direction) -> float:
    """Find how far inside a frame a direction lies.

    Args:
        wcs: From `read_wcs`.
        shape: The frame's (rows, columns).
        direction: (ra, dec) in degrees.

    Returns:
        Pixels from the nearest edge: negative off the frame, and −inf if the WCS cannot place the direction.
    """
    from astropy.coordinates import SkyCoord
    from astropy.wcs import WCS
    from astropy.wcs.utils import skycoord_to_pixel

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            x, y = skycoord_to_pixel(SkyCoord(*direction, unit="deg"), WCS(fits.Header(wcs)), mode="wcs")
        except ValueError:
            return -np.inf
    rows, columns = shape
    depth = np.min([x, y, columns - 1 - x, rows - 1 - y]) + 0.5
    return float(depth) if np.isfinite(depth) else -np.inf


def _own_cards(header: Header, trim: Box) -> WcsCards:
    """The cards that a reader fitted to another kind of WCS. They are standard, which spares astropy's 10 ms."""
    cards: WcsCards = {key: card.value for key, card in header.cards.items() if _OWN_KEY.fullmatch(key)}
    return cards | {"CRPIX1": float(cards["CRPIX1"]) - trim.x0, "CRPIX2": float(cards["CRPIX2"]) - trim.y0}


def _missing_cards(header: Header) -> list[str]:
    """The parts of a WCS that the header lacks. The standard has defaults for them, but those describe no camera."""
    needed = [f"{stem}{axis}" for stem in ("CTYPE", "CRVAL", "CRPIX") for axis in (1, 2)]
    missing = [key for key in needed if not header.text(key)]
    if not any(card.number for key, card in header.cards.items() if _SCALE.fullmatch(key)):
        missing.append("a scale (CD or CDELT)")
    return missing


def _plain_cards(header: Header) -> WcsCards:
    """Every card that wcslib could read, with numbers that were written as text made numbers again."""
    cards: WcsCards = {}
    for key, card in header.cards.items():
        if not _ORDINARY_KEY.fullmatch(key) or _LOOKUP_TABLE.fullmatch(key) or key in ("HISTORY", "COMMENT"):
            continue
        if card.number is not None:
            is_whole = card.number.is_integer() and abs(card.number) < 1e9
            cards[key] = int(card.number) if is_whole else card.number
        elif isinstance(card.value, str) and card.text.isascii() and card.text.isprintable():
            cards[key] = card.value
    return cards


def _with_one_distortion(cards: WcsCards) -> WcsCards:
    """Some pipelines, such as KMTNet's and PTF's, write one distortion twice: as SIP and as PV. CTYPE picks one."""
    if "A_ORDER" not in cards:
        return cards
    projection = str(cards.get("CTYPE1", ""))[5:]
    if projection not in ("TAN", "TAN-SIP", "TPV", "TPV-SIP"):
        return cards  # the PV cards of other projections are their parameters
    unwanted = _SIP if projection.startswith("TPV") else _PV
    return {key: value for key, value in cards.items() if not unwanted.fullmatch(key)}


def _without_distortion(cards: WcsCards) -> WcsCards:
    """The same WCS as a plain projection. Those that are a tangent plane with corrections become TAN."""
    plain = {key: value for key, value in cards.items() if not (_SIP.fullmatch(key) or _PV.fullmatch(key))}
    for key in ("CTYPE1", "CTYPE2"):
        plain[key] = re.sub(r"(TPV|TNX|ZPX)$", "TAN", str(cards.get(key, "")).removesuffix("-SIP"))
    return plain


def _tangent_plane_cards(cards: WcsCards, trim: Box) -> WcsCards | None:
    """`_standard_cards` for the plainest WCS, a tangent plane in the ICRS with a CD matrix. None for any other.

    That is what most cutouts have, and astropy takes half as long over it as a small frame takes to be measured.
    """
    own = {key: value for key, value in cards.items() if _OF_A_WCS.fullmatch(key)}
    numbers = [own.pop(key, "") for key in ("CRPIX1", "CRPIX2", "CRVAL1", "CRVAL2", *(f"CD{ij}" for ij in _MATRIX))]
    if any(isinstance(number, str) for number in numbers):
        return None
    if not (own.items() <= _TANGENT_PLANE.items() and own.keys() >= {"CTYPE1", "CTYPE2"}):
        return None
    x, y, ra, dec, *matrix = map(float, numbers)
    if not (abs(dec) < 90 and 0 < abs(matrix[0] * matrix[3] - matrix[1] * matrix[2]) < 1):
        return None
    return {
        **_TANGENT_PLANE,
        **{f"PC{ij}": element for ij, element in zip(_MATRIX, matrix, strict=True)},
        "CDELT1": 1.0,
        "CDELT2": 1.0,
        "CRPIX1": x - trim.x0,
        "CRPIX2": y - trim.y0,
        "CRVAL1": ra,
        "CRVAL2": dec,
        "LATPOLE": dec,
    }


def _standard_cards(cards: WcsCards, trim: Box) -> WcsCards:
    """Pass the cards through astropy, and check that what comes out can be read back. Raises one of `_REFUSALS`."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        written = _celestial_wcs(cards).to_header(relax=True)
        standard: WcsCards = {key: value for key, value in written.items() if key and not _OF_ONE_FRAME.fullmatch(key)}
        standard["CRPIX1"] = float(standard["CRPIX1"]) - trim.x0
        standard["CRPIX2"] = float(standard["CRPIX2"]) - trim.y0
        rows, columns = trim.shape
        if not np.isfinite(_celestial_wcs(standard).all_pix2world(columns / 2, rows / 2, 0)).all():
            raise ValueError("it puts the frame's centre nowhere on the sky")
    return standard


def _celestial_wcs(cards: WcsCards) -> WCS:
    """The first two axes, which must be equatorial or Galactic. Raises one of `_REFUSALS`."""
    from astropy.wcs import WCS

    sip_order = max(float(cards.get(f"{polynomial}_ORDER", 0)) for polynomial in ("A", "B", "AP", "BP"))
    if sip_order > _HIGHEST_SIP_ORDER:
        raise ValueError(f"SIP of order {sip_order:g} is beyond the limit of {_HIGHEST_SIP_ORDER}")
    # With SIP, astropy wants the axes chosen first. Otherwise it mends a header best while it has them all.
    wcs = WCS(fits.Header(cards), naxis=2 if sip_order else None)
    if wcs.naxis > 2:
        wcs = wcs.sub(2)
    if not wcs.has_celestial or wcs.wcs.lngtyp not in ("RA", "GLON"):
        raise ValueError("its axes are neither equatorial nor Galactic")
    return wcs
