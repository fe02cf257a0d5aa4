"""Times from a table, stacks of frames, and frames that the settings leave out."""

import numpy as np
import pytest
from astropy.io import fits
from pydantic import ValidationError

from lensblend.cli.inspection import inspect_frames
from lensblend.errors import InputError
from lensblend.settings.instrument import Instrument

JD = 2457912.5  # a whole half-day, which in a header would pass for a date with no time


@pytest.fixture
def table(tmp_path):
    def save(text):
        (tmp_path / "times.csv").write_text(text)
        return tmp_path / "times.csv"

    return save


@pytest.mark.parametrize(
    ("column", "value", "field"),
    [
        ("jd", JD, "earth"),
        ("MJD", JD - 2400000.5, "earth"),
        ("mjd_start", JD - 2400000.5 - 30 / 86400, "earth"),
        ("DATE-OBS", "2017-06-07T23:59:30", "earth"),
        ("hjd", JD, "hjd"),
        ("HJD-2450000", JD - 2450000, "hjd"),
        ("BJD_TDB", JD, "bjd_tdb"),
    ],
)
def test_a_tables_time_replaces_the_headers(camera, table, column, value, field):
    camera.write("night/a.fits")
    record = camera.ingest(times=table(f"file,{column}\nb.fits,{value}\nnight/a,{value}\n"))
    (frame,) = record.frames
    assert (camera.earth_jd(frame) if field == "earth" else getattr(frame, field)) == pytest.approx(JD, abs=2e-6)
    assert not record.warnings


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("file,hjd\na.fits,7912.6\n", "not a whole date"),
        (f"file,jd\na.fits,{JD}\nb.fits,cloudy\n", "holds 'cloudy'"),
        ("file,seeing\na.fits,1.2\n", "no column of times"),
    ],
)
def test_a_table_whose_times_are_not_sure_is_refused(camera, table, text, words):
    camera.write()
    with pytest.raises(InputError, match=f"times.csv.*{words}"):
        camera.ingest(times=table(text))


def test_a_frame_that_the_table_lacks_is_warned_of(camera, table):
    camera.write()
    assert "no row" in camera.ingest(times=table(f"file,jd\nb.fits,{JD}\n")).warnings[0]


@pytest.mark.parametrize("is_inside", [True, False])
def test_a_cube_takes_its_times_and_bands_from_a_table(camera, table, is_inside):
    stack = np.array([camera.counts(camera.light()) for _ in range(3)])
    rows = np.rec.fromarrays([JD + np.array([2.0, 0.0, 1.0]), ["I", "V", "I"]], names=["HJD", "FILTER"])
    hdus = [fits.PrimaryHDU(stack, camera.header()), *([fits.BinTableHDU(rows)] if is_inside else [])]
    fits.HDUList(hdus).writeto(camera.folder / "cube.fits")
    times = None if is_inside else table("hjd filter\n" + "".join(f"{hjd} {band}\n" for hjd, band in rows))
    frames = camera.ingest(times=times).frames
    assert [(frame.name, frame.band) for frame in frames] == [
        ("cube.fits[2]", "V"),
        ("cube.fits[3]", "I"),
        ("cube.fits[1]", "I"),
    ]
    assert [frame.hjd for frame in frames] == pytest.approx(JD + np.arange(3), abs=2e-6)
    assert np.array_equal(camera.load(frames[0]).image, stack[1])
    assert [one.as_json()["band"] for one in inspect_frames([camera.folder], Instrument(times=times))] == list("IVI")
    assert list(camera.ingest(times=times, exclude=["cube.fits[3]"]).set_aside) == ["cube.fits[3]"]


@pytest.mark.parametrize(
    ("time", "cards"),
    [(57912.0, {"MJDREF": 0.0}), (86400.0, {"MJDREF": 57911.0}), (1.0, {"JDREF": JD - 1, "TIMEUNIT": "d"})],
)
def test_a_column_named_time_counts_from_its_headers_zero(camera, time, cards):
    stack = np.array([camera.counts(camera.light()) for _ in range(2)])
    rows = fits.BinTableHDU(np.rec.fromarrays([[time, time + 900]], names=["TIME"]), fits.Header(cards))
    fits.HDUList([fits.PrimaryHDU(stack, camera.header()), rows]).writeto(camera.folder / "cube.fits")
    assert camera.earth_jd(camera.ingest().frames[0]) == pytest.approx(JD, abs=2e-6)


def test_the_settings_leave_frames_out_by_name_or_pattern(camera):
    for name in ("a.fits", "b.fits", "cloudy/c.fits", "cloudy/d.fits"):
        camera.write(name)
    camera.write("flat1.fits", IMAGETYP="flat")
    record = camera.ingest(exclude={"b.fits": "a satellite", "cloudy": "", "flat*": "dew", "e.fits": ""})
    assert [frame.name for frame in record.frames] == ["a.fits"]
    assert sorted(record.set_aside) == ["b.fits", "c.fits", "d.fits"]
    assert record.set_aside["b.fits"] == "the settings leave it out: a satellite"
    assert '"e.fits" in exclude names no frame' in record.warnings[0]
    assert "Left out of the calibration: flat1.fits" in record.warnings[1]


def test_bad_bits_are_values_and_not_places():
    assert Instrument(bad_bits=[1, 4, 256]).bad_bits == Instrument(bad_bits=261).bad_bits == 261
    with pytest.raises(ValidationError, match="by its value"):
        Instrument(bad_bits=[0, 2, 8])
