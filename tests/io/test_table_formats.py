"""Tables in standard formats, beyond the limits, and spoilt."""

import bz2
import gzip
import io
import re
from contextlib import suppress

import numpy as np
import pytest
from astropy.table import MaskedColumn, Table
from hypothesis import given, settings
from hypothesis import strategies as st

from curve_tables import MAGNITUDES, NEAR, TIMES, ZTF, assert_is, table
from lensblend.errors import InputError
from lensblend.io import limits, text
from lensblend.io.tables.magnification import read_table
from lensblend.io.tables.observations import read_photometry


def written(form):
    """A table with a blank magnitude, errors in mmag, and an offset that only the date's heading tells."""
    columns = [
        MaskedColumn([*TIMES - 2457000, 890.1], "Time", unit=None, description="Heliocentric Julian Date - 2457000"),
        MaskedColumn([*MAGNITUDES, 1.0], "Imag", unit="mag", mask=[False] * 30 + [True], description="I band"),
        MaskedColumn([20.0] * 31, "e_Imag", unit="mmag", description="Its error"),
        MaskedColumn(["OGLE IV"] * 31, "Tel", description="Telescope"),
    ]
    if form in ("fits", "ascii.ipac"):  # these keep no description
        columns[0].name = "HJD_2457000"
    file = io.StringIO() if form.startswith("ascii") else io.BytesIO()
    Table(columns).write(file, format=form)
    return file.getvalue().encode() if form.startswith("ascii") else file.getvalue()


FORMS = {"fits": "FITS", "votable": "VOTable", "ascii.ecsv": "ECSV", "ascii.ipac": "IPAC", "ascii.mrt": "machine"}
WRITTEN = {form: written(form) for form in FORMS}


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("form", FORMS)
def test_standard_formats_are_read_with_their_units_and_descriptions(saved_table, form, pack):
    found = read_photometry(saved_table(pack(WRITTEN[form])), NEAR)
    assert_is(found, "magnitudes")
    assert re.search(f"{FORMS[form]}.*as HJD, with 2457000 added.*`Imag`.*`e_Imag`.*30 of 31", found.description)


def test_an_ipac_number_that_strays_under_a_bar_keeps_its_digits(saved_table):
    header = '\\TIME_REFERENCE_FRAME = "Heliocentric JD"\n|        JD|      mag|   err|'
    found = read_photometry(saved_table(table(header, "{t} {m:9.4f} 0.02")), NEAR)
    assert_is(found, "magnitudes")
    assert found.warnings == []


@pytest.mark.parametrize(
    "content",
    [
        pytest.param(bz2.compress(b"1 2\n" * 1_300_000), id="bytes"),
        pytest.param(gzip.compress(b"1\n" * (limits.MAX_ROWS + 1)), id="rows"),
        pytest.param("1 " * (limits.MAX_COLUMNS + 1), id="columns"),
        pytest.param("1" * (limits.MAX_LINE + 1), id="line"),
        pytest.param(WRITTEN["votable"].replace(b"<TABLE>", b'<TABLE nrows="9999999999">'), id="nrows"),
        pytest.param(WRITTEN["votable"].replace(b'arraysize="7"', b'arraysize="999999999"'), id="arraysize"),
        pytest.param(re.sub(rb"(NAXIS2  =) +31", rb"\1" + b"9999999".rjust(21), WRITTEN["fits"]), id="NAXIS2"),
    ],
)
def test_a_table_beyond_a_limit_is_refused(saved_table, monkeypatch, content):
    monkeypatch.setattr(text, "MAX_BYTES", 5_000_000)
    with pytest.raises(InputError, match="limit"):
        read_photometry(saved_table(content), NEAR)


def test_a_votable_is_not_followed_to_another_file(saved_table, tmp_path):
    link = f'<BINARY><STREAM href="{(tmp_path / "rows").as_uri()}"/></BINARY>'.encode()
    with pytest.raises(InputError, match="outside itself"):
        read_photometry(saved_table(re.sub(rb"(?s)<TABLEDATA>.*</TABLEDATA>", link, WRITTEN["votable"])), NEAR)


SAMPLES = [*WRITTEN.values(), table(ZTF, "7,{n},{t},{mjd},{m},0.02,0,zi,20.5,26.2,30").encode()]
SAMPLES += [table(*one).encode() for one in (("", "{short} {down} 20 {m} 0.02"), ("date,A", "{iso},{a}"))]
SLIPS = [b"", b"\n", b"0", b"-", b"1e99", b"nan", b"mag", b"hjd", b"\xff", *(bytes([mark]) for mark in b' ,;|"#([\t')]


@settings(max_examples=150)
@given(
    st.sampled_from(SAMPLES),
    st.lists(st.tuples(st.floats(0, 1), st.integers(0, 40), st.sampled_from(SLIPS)), max_size=4),
)
def test_a_spoilt_table_gives_finite_numbers_or_a_message(saved_table, content, slips):
    for place, length, slip in slips:
        start = int(place**3 * len(content))  # mostly in the header
        content = content[:start] + slip + content[start + length :]
    with suppress(InputError):
        curve = read_photometry(saved_table(content), NEAR).curve
        assert np.isfinite([curve.times, curve.flux, 1 / curve.error]).all()
    with suppress(InputError):
        assert np.isfinite(read_table(saved_table(content), NEAR).values).all()
