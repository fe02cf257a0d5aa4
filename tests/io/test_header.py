import math
from datetime import datetime, timedelta

import pytest
from astropy.io import fits
from astropy.time import Time
from hypothesis import given
from hypothesis import strategies as st

from lensblend.io.cards import cards_from_text, read_cards
from lensblend.io.dialects import DIALECTS, Header
from lensblend.io.header import read_facts

MIDDLE = Time("2017-06-08T03:01:00").jd
SECOND = 1 / 86400


@pytest.mark.parametrize(
    "cards",
    [
        "DATE-OBS = '2017-06-08T03:00:00'",
        "DATE-OBS = '2017-06-08 03:00:00.000Z'",
        "DATE-OBS = '2017-06-08T05:00:00+02:00'",
        "DATE-OBS = '2017-06-07T22:30:00-0430' / local time",
        "DATE-OBS = '2017-06-08T03:01:00' / middle of exposure",
        "DATE-OBS = '2017-06-08T03:02:00' / end of exposure",
        "DATE-OBS = '2017-06-08T03:00:37'; TIMESYS = 'TAI'",
        "DATE-OBS = '2017-06-08T03:01:09.184'; TIMESYS = 'TT'",
        "DATE-OBS = '2017-06-08T03:00:18'; TIMESYS = 'GPS'",
        "DATE-OBS = '2017-06-08T03:00:00' / UTC; TIMESYS = 'TAI'",
        "DATE-OBS = '2017-06-08'; TIME-OBS = '03:00:00'",
        "DATE-OBS = '2017-06-08T00:00:00'; UT = '3:00:00'",
        "DATE-OBS = '2017/06/08'; UTSTART = '03 00 00'",
        "DATE-OBS = '08-Jun-2017'; UT = 3.0 / [h]",
        "DATE-OBS = 20170608; UTC = 10800 / seconds",
        "DATE-OBS = '08/06/17' / dd/mm/yy; UT = '03:00:00'",
        "DATE-OBS = '2017-06-08'; MJD-OBS = 57912.125",
        "DATE-OBS = '2017-06-08'; MJD-OBS = 57912.0; UT = '03:00:00'",
        "DATE-OBS = '2017-06-07T23:00:00' / local time; MJD-OBS = 57912.125",
        "DATE-OBS = '2017-06-07'; UT = '03:00:00'; MJD-OBS = 57912.125; JD = 2457912.625",
        "DATE-OBS = 2017-06-08T03:00:00",
        "DATE-END = '2017-06-08T03:02:00'",
        "DATE-AVG = '2017-06-08T03:01:00'; DATE-OBS = '2017-06-08T02:59:50'",
        "MJD-OBS = '57912.125'",
        "MJD-OBS = 2457912.625",
        "JD = 2457912.625 / at start of exposure",
        "HJD-MID = 2457912.63140; RA = 269.7412; DEC = -29.8531",
    ],
)
def test_the_middle_of_the_exposure_is_found(facts, cards):
    time = facts("EXPTIME = 120", *cards.split(";")).time
    assert not time.caveat
    assert time.jd == pytest.approx(MIDDLE, abs=(2 if "HJD" in cards else 0.01) * SECOND)


@pytest.mark.parametrize(
    "cards",
    [
        "DATE-OBS = '2017-06-08'",
        "DATE-OBS = '08/06/2017'; UT = '03:00:00'",
        "DATE-OBS = '08/06/17'; UT = '03:00:00'",
        "DATE-OBS = '2017-06-08T03:00:00' / local time",
        "DATE-OBS = '2017-06-08T03:00:00'; TIMESYS = 'EST'",
        "DATE-OBS = '2017-06-08T03:00:00' / when the file was written",
        "DATE-OBS = '2017-06-08T05:00:00'; MJD-OBS = 57912.125",
        "DATE-OBS = '1970-01-01T00:00:12'",
        "DATE-OBS = '2017-13-08T03:00:00'",
        "DATE = '2017-06-08T03:00:00'",
        "JD = 2457912.625",
        "JD = 57912.625 / start",
    ],
)
def test_an_ambiguous_time_is_doubted(facts, cards):
    time = facts("EXPTIME = 120", *cards.split(";")).time
    assert time is None or time.caveat


def test_a_start_is_not_the_middle_when_the_exposure_is_unknown(facts):
    assert facts("DATE-OBS = '2017-06-08T03:00:00'").time.caveat


@pytest.mark.parametrize(
    ("cards", "field", "expected"),
    [
        ("GAIN = '1.6 '", "gain", 1.6),
        ("GAIN = 0.5 / ADU/e-", "gain", 2.0),
        ("GAIN = 0.5 / [counts per electron]", "gain", 2.0),
        ("GAIN = 0", "gain", None),
        ("GAIN = -1", "gain", None),
        ("GAIN = 'HIGH'", "gain", None),
        ("GAIN = 120", "gain", None),
        ("GAIN = 2 / gain setting", "gain", None),
        ("GAIN = 26; INSTRUME = 'QHY600M'", "gain", None),
        ("GAIN = 10; EGAIN = 0.25", "gain", 0.25),
        ("GAIN = 2.5; BUNIT = 'ELECTRONS/S'", "gain", None),
        ("GAIN = 2.5; BUNIT = 'electron'", "gain", None),
        ("RDNOISE = 4 / ADU; GAIN = 2", "read_noise", 8),
        ("RDNOISE = 4 / ADU", "read_noise", None),
        ("RON = 4.5D0 / e-", "read_noise", 4.5),
        ("EXPOSURE = 500 / [ms]", "exposure", 0.5),
        ("EXPTIME = -1", "exposure", None),
        ("FILTER1 = 'Open'; FILTER2 = 'V'", "band", "V"),
        ("FILTER1 = 'V'; FILTER2 = 'ND2'", "band", "V+ND2"),
        ("FILTER = 'NO_FILTER'; FILTER2 = 'V'", "band", "V"),
        ("FILTER = 'Hole-2'; FILTER2 = 'V'", "band", "V"),
        ("FILTER = 'No filter'", "band", "No filter"),
        ("FILTER = 3; FILTNAME = 'r'", "band", "r"),
        ("FILTER = 'none'", "band", None),
        ("SATURATE = T", "saturation", None),
        ("IMAGETYP = 'Light Frame'; OBJECT = 'Dark Shark'", "kind", "science"),
        ("IMAGETYP = 'object'; OBJECT = 'dome flat V'", "kind", "flat"),
        ("IMAGETYP = 'zero'", "kind", "bias"),
        ("OBSTYPE = 'SKYFLAT'", "kind", "flat"),
        ("IMAGETYP = 'Twilight'", "kind", "flat"),
        ("IMAGETYP = 'DARKFLAT'", "kind", "dark"),
        ("IMAGETYP = 'focus'", "kind", "other"),
        ("RA = '01:30:00'; DEC = '-00:30:00'", "pointing", (22.5, -0.5)),
        ("RA = '1h30m00s'; DEC = '-0d30m00s'", "pointing", (22.5, -0.5)),
        ("OBJCTRA = '01 30'; OBJCTDEC = '+10 30'", "pointing", (22.5, 10.5)),
        ("RA = 1.5 / hours; DEC = 10", "pointing", (22.5, 10)),
        ("RA = 1.5; DEC = 10", "pointing", None),
        ("RA = 1.5; DEC = 10; CTYPE1 = 'RA---TAN'; CRVAL1 = 22.4; CRVAL2 = 10", "pointing", (22.5, 10)),
        ("RA = '00 00 00'; DEC = '+00 00 00'", "pointing", None),
        ("RA = 100; DEC = 95", "pointing", None),
        ("RA = 180; DEC = 0; EQUINOX = 1950", "pointing", (180.6406, -0.2784)),
    ],
)
def test_conventions(facts, cards, field, expected):
    reading = getattr(facts(*cards.split(";")), field)
    assert (reading and reading.value) == pytest.approx(expected, abs=1e-3)


def test_the_users_keywords_come_first_and_are_not_doubted(facts):
    cards = "CLOCK = 2457912.625", "DATE-OBS = '2001-01-01T12:00:00'", "SECS = 120", "E2ADU = 80", "GAIN = 2"
    found = facts(*cards, start=["CLOCK"], exposure=["SECS"], gain=["E2ADU"])
    assert found.time.jd == pytest.approx(MIDDLE, abs=0.01 * SECOND)
    assert (found.time.caveat, found.gain) == ("", (80, "E2ADU"))


@given(
    start=st.datetimes(datetime(1975, 1, 1), datetime(2060, 1, 1)),
    exposure=st.integers(1, 3600),
    offset=st.integers(-48, 56).map(lambda quarters: 15 * quarters),
    split=st.booleans(),
)
def test_any_instant_reads_back_in_any_zone(facts, start, exposure, offset, split):
    local = start + timedelta(minutes=offset)
    clock = f"{local:%H:%M:%S.%f}{'-' if offset < 0 else '+'}{abs(offset) // 60:02d}:{abs(offset) % 60:02d}"
    day = f"DATE-OBS = '{local:%Y-%m-%d}"
    time = facts(
        f"EXPTIME = {exposure}", *([day + "'", f"TIME-OBS = '{clock}'"] if split else [f"{day}T{clock}'"])
    ).time
    expected = 2451544.5 + (start - datetime(2000, 1, 1)) / timedelta(days=1) + exposure / 2 * SECOND
    assert time.jd == pytest.approx(expected, abs=1e-3 * SECOND)


@given(ra=st.integers(1, 86399), dec=st.integers(-324000, 324000), mark=st.sampled_from(": "))
def test_any_sexagesimal_pointing_reads_back(facts, ra, dec, mark):
    def spelt(seconds):
        return mark.join(f"{part:02d}" for part in (seconds // 3600, seconds // 60 % 60, seconds % 60))

    found = facts(f"RA = '{spelt(ra)}'", f"DEC = '{'-' if dec < 0 else '+'}{spelt(abs(dec))}'")
    assert found.pointing.value == pytest.approx((ra / 240, dec / 3600))


KEYWORDS = st.sampled_from([keywords[0] for keywords in DIALECTS.values()] + ["DATE-OBS", "TIMESYS", "EQUINOX"])
VALUES = st.floats().map(str) | st.integers().map(str) | st.text("0123456789:-/T+. 'Ee", max_size=24) | st.text()


@given(st.dictionaries(KEYWORDS, VALUES, min_size=10))
def test_any_header_gives_sane_values_or_none(cards):
    found = read_facts(Header(cards_from_text("\n".join(f"{key:8}= {value}" for key, value in cards.items()))))
    assert found.time is None or 2.4e6 < found.time.jd < 2.5e6
    assert found.gain is None or 0 < found.gain.value < math.inf
    assert found.exposure is None or 0 <= found.exposure.value < math.inf
    assert found.pointing is None or (0 <= found.pointing.value[0] <= 360 and abs(found.pointing.value[1]) <= 90)


@pytest.mark.parametrize(
    ("cards", "site"),
    [
        ({"SITELAT": -29.01, "SITELONG": -70.7}, (-29.01, -70.7)),
        ({"LAT-OBS": "-29:00:36", "LONG-OBS": ("70:42:00", "degrees west")}, (-29.01, -70.7)),
        ({"OBSGEO-X": 1845655.0, "OBSGEO-Y": -5270856.0, "OBSGEO-Z": -3075331.0}, (-29.00, -70.70)),
        ({"SITELAT": 0.0, "SITELONG": 0.0}, None),
        ({"SITELAT": -29.01}, None),
    ],
)
def test_the_site_is_read_in_degrees_east(cards, site):
    header = fits.Header()
    header.update(cards)
    assert read_facts(Header(read_cards(header))).site == (site and pytest.approx(site, abs=0.01))
