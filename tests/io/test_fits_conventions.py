"""World coordinates, time keywords and sections, against astropy and the standards."""

from contextlib import suppress

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import SkyCoord, get_body_barycentric
from astropy.io import fits
from astropy.time import Time
from astropy.wcs import WCS
from hypothesis import given
from hypothesis import strategies as st

from lensblend.data.box import Box
from lensblend.errors import FrameError
from lensblend.io.cards import cards_from_text, read_cards
from lensblend.io.dialects import DIALECTS, Header
from lensblend.io.header import read_facts
from lensblend.io.layout import read_layout
from lensblend.io.wcs import read_wcs

TAN = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 269.7, "CRVAL2": -29.8, "CRPIX1": 40.0, "CRPIX2": 50.0}
CD = TAN | {"CD1_1": -1e-4, "CD1_2": 2e-5, "CD2_1": 2e-5, "CD2_2": 1e-4}
CDELT = TAN | {"CDELT1": -1e-4, "CDELT2": 1e-4}
PV = {"PV1_1": 1.0, "PV2_1": 1.0, "PV1_7": 0.5, "PV2_4": 0.1}
SIP = {"CTYPE1": "RA---TAN-SIP", "CTYPE2": "DEC--TAN-SIP", "A_ORDER": 2, "B_ORDER": 2, "A_2_0": 1e-5, "B_1_1": 1e-5}
CONVENTIONS = {
    "PC00i00j": CDELT | {"PC001001": 0.0, "PC001002": 1.0, "PC002001": -1.0, "PC002002": 0.0},
    "CD00i00j": TAN | {"CD001001": -1e-4, "CD001002": 2e-5, "CD002001": 2e-5, "CD002002": 1e-4},
    "CROTA": CDELT | {"CROTA2": 30.0},
    "RADECSYS": CD | {"RADECSYS": "ICRS", "EQUINOX": 2017.4},
    "EPOCH": CD | {"EPOCH": 1950.0},
    "SIP": CD | SIP,
    "TPV": CD | PV | {"CTYPE1": "RA---TPV", "CTYPE2": "DEC--TPV"},
    "SCAMP": CD | PV,
    "PROJP": CD | {"CTYPE1": "RA---ZPN", "CTYPE2": "DEC--ZPN", "PROJP1": 1.0, "PROJP3": 220.0},
    "galactic": CD | {"CTYPE1": "GLON-TAN", "CTYPE2": "GLAT-TAN"},
    "swapped": CD | {"CTYPE1": "DEC--TAN", "CTYPE2": "RA---TAN", "CRVAL1": -29.8, "CRVAL2": 269.7},
    "third axis": CD | {"NAXIS": 3, "CTYPE3": "FREQ", "CRVAL3": 4e14, "DATE-OBS": "2017-06-08"},
}


def header(cards):
    return Header(read_cards(fits.Header(cards)))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", CONVENTIONS)
def test_a_wcs_places_pixels_where_astropy_does(name):
    cards = read_wcs(header(CONVENTIONS[name]), Box(10, 20, 2000, 2000)).cards
    ours = WCS(fits.Header(cards)).pixel_to_world(990, 980)
    theirs = WCS(fits.Header(CONVENTIONS[name]), naxis=2).pixel_to_world(1000, 1000)
    assert ours.icrs.separation(theirs.icrs).arcsec < 1e-4
    assert "DATE-OBS" not in cards  # the cards also go into images that are made of many frames


@pytest.mark.parametrize("more", [{}, {"RADESYS": "ICRS", "CUNIT1": "deg", "EXPTIME": 30}, {"EQUINOX": 1950}, PV])
def test_a_plain_tangent_plane_has_the_cards_that_astropy_writes(monkeypatch, more):
    quick = read_wcs(header(CD | more), Box(10, 20, 200, 200)).cards
    monkeypatch.setattr("lensblend.io.wcs._tangent_plane_cards", lambda cards, trim: None)
    assert quick == read_wcs(header(CD | more), Box(10, 20, 200, 200)).cards


def test_numbers_in_quotes_and_missing_lookup_tables_do_not_spoil_a_wcs():
    spoilt = CD | {"CRVAL1": "269.7", "CPDIS1": "Lookup", "DP1": "EXTVER: 1", "D2IMDIS1": "Lookup"}
    assert read_wcs(header(spoilt), Box(0, 0, 9, 9)) == read_wcs(header(CD), Box(0, 0, 9, 9))


@pytest.mark.parametrize(
    "cards",
    [TAN, CD | {"CTYPE1": "PIXEL", "CTYPE2": "PIXEL"}, CD | {"CTYPE1": "RA---???"}],
)
def test_what_places_nothing_on_the_sky_is_no_wcs(cards):
    assert read_wcs(header(cards), Box(0, 0, 9, 9)).cards is None


@pytest.mark.parametrize("projection", ["TAN-SIP", "TPV"])
def test_of_two_distortions_in_one_header_ctype_picks_one(projection):
    axes = CD | {"CTYPE1": f"RA---{projection}", "CTYPE2": f"DEC--{projection}"}
    sip = {"A_ORDER": 2, "B_ORDER": 2, "A_2_0": 1e-5, "B_0_2": 2e-5}
    pv = {"PV1_0": 0.0, "PV1_1": 1.0, "PV2_1": 1.0, "PV1_4": 0.01, "PV1_5": -0.01, "PV2_4": 0.02}
    both = read_wcs(header(axes | sip | pv), Box(0, 0, 99, 99))
    assert both.cards
    assert both == read_wcs(header(axes | (pv if projection == "TPV" else sip)), Box(0, 0, 99, 99))


@pytest.mark.parametrize(
    ("changes", "words"),
    [({"CTYPE1": "RA---XYZ"}, "could not be read"), ({"CRPIX2": None}, "lacks CRPIX2"), ({"A_ORDER": 99}, "left out")],
)
def test_a_wcs_that_is_not_read_brings_a_warning(camera, changes, words):
    camera.write(**CD | changes)
    assert any("WCS" in warning and words in warning for warning in camera.ingest().warnings)


MIDDLE = Time("2017-06-08T03:01:00")
START = MIDDLE - 60 * units.s
EXPOSURE = {"EXPTIME": 120.0, "RA": 269.7, "DEC": -29.8}


def miss(cards):
    time = read_facts(header(cards)).time
    assert not time.caveat
    return abs(time.jd - MIDDLE.jd) * 86400


@pytest.mark.parametrize("scale", ["utc", "tai", "tt", "tdb", "tcg", "tcb"])
@pytest.mark.parametrize("place", ["TOPOCENTER", "GEOCENTER", "BARYCENTER", "BARYCENT", "HELIOCENTER"])
def test_every_scale_and_reference_position_gives_the_time_at_the_earth(scale, place):
    earth = get_body_barycentric("earth", START)
    path = {"B": earth, "H": earth - get_body_barycentric("sun", START)}.get(place[0], 0 * earth)
    delay = path.dot(SkyCoord(269.7, -29.8, unit="deg").cartesian).to_value(units.km) / 299792.458 * units.s
    stated = {"DATE-OBS": getattr(START + delay, scale).isot, "TIMESYS": scale.upper(), "TREFPOS": place}
    assert miss(EXPOSURE | stated) < 0.02


@pytest.mark.parametrize(
    "cards",
    [
        {"MJDREF": 57912.0, "TSTART": 10800.0, "EXPTIME": 120.0},
        {"MJDREFI": 57911, "MJDREFF": 0.5, "TSTART": 15.0, "TIMEUNIT": "h", "XPOSURE": 1 / 30},
        {"JDREF": 2457912.5, "TSTART": 10000.0, "TSTOP": 10120.0, "TIMEOFFS": 800.0},
        {"DATEREF": "2017-06-08T02:00:00", "TSTOP": 62.0, "TIMEUNIT": "min", "EXPTIME": 120.0},
        {"DATE-BEG": "2017-06-08T03:00:00", "DATE-END": "2017-06-08T03:02:00"},
    ],
)
def test_times_may_count_from_a_reference(cards):
    assert miss(cards) < 0.001


@pytest.mark.parametrize("cards", [{"TREFPOS": "BARYCENTER", "EXPTIME": 120.0}, EXPOSURE | {"TREFPOS": "MARS"}])
def test_a_light_time_that_cannot_be_taken_out_brings_a_caveat(cards):
    assert read_facts(header(cards | {"DATE-OBS": START.isot})).time.caveat


@pytest.mark.parametrize(
    ("trim", "overscan"),
    [
        ("[1:100,*]", "[101:120,*]"),
        ("[100:1,-*]", "[120:101, 80:1]"),
        ("[1:100:1,*:1]", "[101:120:2,*]"),
        ("[1:100,1:80,1]", "[101:120,*,*]"),
        ("1:100,1:80", "raw.fits[101:120,1:80]"),
    ],
)
def test_sections_in_each_of_irafs_spellings(trim, overscan):
    layout = read_layout(header({"TRIMSEC": trim, "BIASSEC": overscan}), (80, 120), overscan_done=False)
    assert (layout.trim, layout.amplifiers[0].overscan) == (Box(0, 0, 100, 80), Box(100, 0, 120, 80))


def test_a_trim_that_skips_pixels_is_refused():
    with pytest.raises(FrameError, match=r"TRIMSEC.*skips pixels"):
        read_layout(header({"TRIMSEC": "[1:100:2,*]"}), (80, 120), overscan_done=False)


KEYS = [key for keys in DIALECTS.values() for key in keys[:3]]
KEYS += [*CD, *SIP, "TREFPOS", "TIMESYS", "TIMEUNIT", "MJDREF", "TSTART", "TSTOP", "EQUINOX", "CUNIT1"]
VALUES = st.sampled_from(["1e300", "-1", "0", "T", "57912.3", "2457912.6", "'BARYCENTER'", "'TCB'", "'[*,3]'", "'d'"])
VALUES |= st.text("0123456789:-+.,T*[]/' e", max_size=20).map("'{}'".format)


@given(st.dictionaries(st.sampled_from(KEYS), VALUES, max_size=12))
def test_any_header_gives_facts_or_a_reason(changes):
    cards = {key: repr(value) for key, value in (CD | EXPOSURE | {"DATE-OBS": START.isot}).items()} | changes
    spoilt = Header(cards_from_text("".join(f"{key:8}= {value}\n" for key, value in cards.items())))
    with suppress(FrameError):
        time, layout = read_facts(spoilt).time, read_layout(spoilt, (80, 120), overscan_done=False)
        assert time is None or np.isfinite(time.jd)
        assert layout.trim.overlap(Box(0, 0, 120, 80)) == layout.trim
        read_wcs(spoilt, layout.trim)
