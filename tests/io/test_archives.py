"""One test for each archive, on files written as it writes them, and the forms that several share."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.time import Time
from astropy.wcs import WCS

from lensblend.data.flux_unit import FluxUnit, unit_of_reference
from lensblend.data.frame import Defect
from lensblend.errors import InputError
from lensblend.records.ingest_store import load_psf

BAD, SATURATED = (10, 20), (30, 40)  # rows and columns
TAN = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 269.74, "CRVAL2": -29.85, "CRPIX1": 64.0, "CRPIX2": 64.0}
TAN |= {"CD1_1": -1e-5, "CD1_2": 0.0, "CD2_1": 0.0, "CD2_2": 1e-5}


@pytest.fixture
def counts(camera):
    return camera.counts(camera.light())


@pytest.fixture
def variance(camera, counts):
    return counts / camera.gain + (camera.read_noise / camera.gain) ** 2


def flags(counts, *, on_stars, bad, saturated, dtype="i4"):
    """A mask that marks every star, one bad pixel and one saturated one."""
    mask = np.where(counts > 560, on_stars, 0).astype(dtype)
    mask[BAD] = bad
    mask[SATURATED] = saturated
    return mask


def write(camera, name, primary, *extensions):
    fits.HDUList([fits.PrimaryHDU(header=fits.Header(primary)), *extensions]).writeto(camera.folder / name)


def only_frame(camera, **settings):
    """The one frame's record and pixels. Just the two pixels that `flags` condemns must be masked."""
    record = camera.ingest(**settings)
    assert (len(record.frames), record.set_aside, record.warnings) == (1, {}, [])
    frame = camera.load(record.frames[0])
    assert [tuple(place) for place in np.argwhere(frame.mask)] == [BAD, SATURATED]
    assert (frame.mask[BAD], frame.mask[SATURATED]) == (Defect.BAD_PIXEL, Defect.SATURATED)
    return record.frames[0], frame


def assert_noise(camera, frame, unit=1.0):
    truth = camera.light() / camera.gain * unit
    assert camera.pulls(frame, truth).std() == pytest.approx(1, abs=0.05)


def test_ztf(camera, counts):
    stem = "ztf_20190608123456_000281_zr_c03_o_q1_"
    camera.write(f"{stem}sciimg.fits", counts, FILTER="ZTF r", MAGZP=26.2, RA="18:16:00", **TAN)
    mask = flags(counts, on_stars=2 | 2048, bad=128, saturated=256, dtype="i2")
    fits.writeto(camera.folder / f"{stem}sciimgdaopsfcent.fits", np.outer(np.hanning(25), np.hanning(25)))
    (camera.folder / "masks").mkdir()
    fits.writeto(camera.folder / "masks" / f"{stem}mskimg.fits", mask)
    fits.CompImageHDU(counts - 500, camera.header()).writeto(camera.folder / f"{stem}scimrefdiffimg.fits.fz")
    record, _ = only_frame(camera)
    assert (record.band, record.unit.zero_point) == ("ZTF_r", 26.2)
    assert camera.ingest().ra == pytest.approx(TAN["CRVAL1"])
    assert load_psf(record.psf).image.shape == (25, 25)
    (camera.folder / f"{stem}sciimg.fits").unlink()
    (camera.folder / "masks" / f"{stem}mskimg.fits").unlink()
    (camera.folder / f"{stem}sciimgdaopsfcent.fits").unlink()
    with pytest.raises(InputError, match=r"difference image.*Download the sciimg"):
        camera.ingest()


@pytest.mark.parametrize(
    "planes",
    [
        {"MP_BAD": 0, "MP_SAT": 1, "HIERARCH MP_DETECTED": 5},
        {"MSKN0000": "BAD", "MSKM0000": 1, "MSKN0001": "SATURATED", "MSKN0005": "DETECTED", "MSKM0005": 32},
    ],
)
def test_rubin(camera, counts, variance, planes):
    write(
        camera,
        "visit.fits",
        camera.header(GAIN=None, RDNOISE=None),
        fits.ImageHDU(counts * 0.7, fits.Header({"BUNIT": "nJy"}), "IMAGE"),
        fits.ImageHDU(flags(counts, on_stars=32, bad=1, saturated=2), fits.Header(planes), "MASK"),
        fits.ImageHDU(variance * 0.49, name="VARIANCE"),
        fits.ImageHDU(np.ones((20, 20)), name="BACKGROUNDS/1"),
    )
    record, frame = only_frame(camera)
    assert_noise(camera, frame, 0.7)
    assert record.unit == FluxUnit("nJy", pytest.approx(31.4), "BUNIT")


@pytest.mark.parametrize("is_cutout", [False, True])
def test_panstarrs(camera, counts, variance, is_cutout):
    """A whole skycell is on an asinh scale. The cutout service makes it linear, and leaves unflagged pixels blank."""
    stem = ("cutout_" if is_cutout else "") + "rings.v3.skycell.0567.012.wrp.r.55700_50000"
    cards = {"HIERARCH FPA.FILTER": "r.00000", "HIERARCH FPA.ZP": 24.5, "MJD-OBS": 55700.4, "EXPTIME": 40.0} | TAN
    mask = flags(counts, on_stars=0x4000, bad=0x2000, saturated=0x20)
    for ending, values in ((".fits", counts), (".wt.fits", variance)):
        if is_cutout:
            fits.writeto(camera.folder / (stem + ending), values, fits.Header(cards))
        else:
            stored = 2.5 / np.log(10) * np.arcsinh((values - 200) / 2 / 16)
            header = fits.Header(cards | {"BSOFTEN": 16.0, "BOFFSET": 200.0})
            fits.writeto(camera.folder / (stem + ending), stored.astype("f4"), header)
    fits.writeto(camera.folder / f"{stem}.mask.fits", np.where(mask | (not is_cutout), mask, np.nan).astype("f4"))
    fits.writeto(camera.folder / f"{stem}.num.fits", np.ones((128, 128)))
    record, frame = only_frame(camera)
    assert_noise(camera, frame)
    assert (record.band, record.unit.zero_point) == ("r", pytest.approx(24.5 + 2.5 * np.log10(40)))
    middle = Time(55700.4 + 20 / 86400, format="mjd", scale="tai")
    assert record.bjd_tdb - record.hjd == pytest.approx(66.2 / 86400, abs=4 / 86400)
    assert camera.earth_jd(record) == pytest.approx(middle.utc.jd, abs=0.1 / 86400)


@pytest.mark.parametrize(("version", "transient", "bad", "saturated"), [("V4.8.2a", 7, 5, 3), ("V3.1", 128, 16, 2)])
def test_decam(camera, counts, variance, version, transient, bad, saturated):
    mask = flags(counts, on_stars=transient, bad=bad, saturated=saturated, dtype="i2")
    far = TAN | {"CRPIX1": 900.0}
    for product, values in (("ooi", counts), ("oow", 0 * counts + 1 / np.median(variance)), ("ood", mask)):
        chips = [fits.ImageHDU(values[::-1], fits.Header(far), "S1"), fits.ImageHDU(values, fits.Header(TAN), "N4")]
        order = chips if product == "ooi" else chips[::-1]
        write(camera, f"c4d_170608_030000_{product}_r_v1.fits", camera.header(PLVER=version), *order)
    _, frame = only_frame(camera, target={"ra": TAN["CRVAL1"], "dec": TAN["CRVAL2"]})
    assert_noise(camera, frame)


def test_hst(camera, counts, variance):
    """Pixels 10% larger at one edge than at the other, by a SIP polynomial and a lookup table that shifts them all."""
    area = 1 + 8e-4 * (np.arange(128) + 1 - 64)
    cards = TAN | {"CTYPE1": "RA---TAN-SIP", "CTYPE2": "DEC--TAN-SIP", "A_ORDER": 2, "B_ORDER": 2, "A_2_0": 4e-4}
    cards |= {"BUNIT": "ELECTRONS", "PHOTFLAM": 7e-20, "PHOTPLAM": 8045.0, "SDQFLAGS": 31743}
    cards |= {"CPDIS1": "Lookup", "CPDIS2": "Lookup"}
    science = fits.ImageHDU((counts / area).astype("f4"), fits.Header(cards), "SCI")
    for field in ("EXTVER: 1", "NAXES: 2", "AXIS.1: 1", "AXIS.2: 2"):
        science.header.append(("DP1", field))
        science.header.append(("DP2", field))
    table = fits.ImageHDU(np.full((4, 4), 0.3, "f4"), fits.Header({"CDELT1": 64, "CDELT2": 64}), "WCSDVARR")
    mask = fits.ImageHDU(flags(counts, on_stars=64 | 1024, bad=16, saturated=256, dtype="i2"), name="DQ")
    for product in ("flt", "flc"):
        primary = camera.header(TELESCOP="HST", INSTRUME="ACS", GAIN=None, RDNOISE=None)
        errors = fits.ImageHDU(np.sqrt(variance) / area, name="ERR")
        write(camera, f"j8zt04ljq_{product}.fits", primary, science, errors, mask, table)
    record, frame = only_frame(camera)
    assert record.name == "j8zt04ljq_flc.fits"
    assert_noise(camera, frame)
    assert record.unit.zero_point == pytest.approx(25.95 + 2.5 * np.log10(60), abs=0.01)  # that of ACS in F814W
    with fits.open(camera.folder / record.name) as hdus:
        on_sky = WCS(hdus["SCI"].header, hdus).all_pix2world([[20, 100]], 0)
    assert WCS(fits.Header(record.wcs)).all_world2pix(on_sky, 0) == pytest.approx(np.array([[20, 100]]), abs=0.01)


def jwst_planes(counts, variance, area):
    cards = {"BUNIT": "MJy/sr", "PIXAR_SR": 2.29e-14}
    mask = flags(counts, on_stars=4 | 2, bad=1, saturated=1 | 2, dtype="u4") if counts.ndim == 2 else counts < 0
    return [
        fits.ImageHDU((counts / area / 1000).astype("f4"), fits.Header(cards), "SCI"),
        fits.ImageHDU(np.sqrt(variance) / area / 1000, name="ERR"),
        fits.ImageHDU(mask.astype("u4"), name="DQ"),
        fits.ImageHDU(area, name="AREA"),
        fits.ImageHDU(variance, name="VAR_POISSON"),
    ]


def test_jwst(camera, counts, variance):
    area = np.tile(np.linspace(0.95, 1.05, 128), (128, 1))
    primary = camera.header(TELESCOP="JWST", FILTER="F444W", PUPIL="F405N", GAIN=None, RDNOISE=None)
    for product in ("cal", "rate", "i2d"):
        write(camera, f"jw01234001001_02101_00001_nrcb1_{product}.fits", primary, *jwst_planes(counts, variance, area))
    record, frame = only_frame(camera)
    assert_noise(camera, frame, 1e-3)
    assert (record.band, record.unit.zero_point) == ("F405N", pytest.approx(28.0, abs=0.01))


def test_jwst_integrations_are_frames_with_their_own_times(camera, variance):
    stack = np.array([camera.counts(camera.light()) for _ in range(3)])
    middles = 59800.1 + np.arange(3) / 1440
    names = ["integration_number", "int_start_MJD_UTC", "int_mid_MJD_UTC", "int_mid_BJD_TDB"]
    times = np.rec.fromarrays([[1, 2, 3], middles - 2e-4, middles, middles + 3e-3], names=names)
    primary = camera.header(TELESCOP="JWST", EXPTIME=None, EFFEXPTM=120.0, EFFINTTM=40.0)
    planes = jwst_planes(stack, np.array([variance] * 3), np.ones((128, 128)))
    write(camera, "a_calints.fits", primary, *planes, fits.BinTableHDU(times, name="INT_TIMES"))
    frames = camera.ingest().frames
    assert [(frame.name, frame.exposure) for frame in frames] == [(f"a_calints.fits[{n}]", 40) for n in (1, 2, 3)]
    assert [camera.earth_jd(frame) for frame in frames] == pytest.approx(middles + 2400000.5, abs=1e-6)
    assert camera.load(frames[2]).image == pytest.approx(stack[2] / 1000, rel=1e-6)


def test_roman(camera, counts, variance):
    mask = fits.ImageHDU(flags(counts, on_stars=4, bad=1, saturated=3), name="DQ")
    planes = [fits.ImageHDU(counts, name="SCI"), fits.ImageHDU(np.sqrt(variance), name="ERR"), mask]
    write(camera, "a.fits", camera.header(TELESCOP="ROMAN"), *planes)
    assert_noise(camera, only_frame(camera)[1])


def pixel_table(camera, mission, stack, days, quality):
    cells = {"format": f"{stack[0].size}E", "dim": f"({stack.shape[2]},{stack.shape[1]})", "unit": "e-/s"}
    columns = [
        fits.Column("TIME", "D", "BJD - 2457000, days", array=days),
        fits.Column("RAW_CNTS", array=0 * stack, **cells),
        fits.Column("FLUX", array=stack / 30, **cells),
        fits.Column("FLUX_ERR", array=np.sqrt(stack / 2 + 16) / 30, **cells),
        fits.Column("QUALITY", "J", array=quality),
    ]
    cards = {"BJDREFI": 2457000, "TIMESYS": "TDB", "TIMEREF": "SOLARSYSTEM", "TIMEUNIT": "d", "EXPOSURE": 21.2}
    cards |= {"TIMEDEL": 75 / 86400, "DEADC": 0.8, "1CTYP3": "RA---TAN", "2CTYP3": "DEC--TAN", "1CRPX3": 5, "2CRPX3": 6}
    cards |= {"1CRVL3": 269.74, "2CRVL3": -29.85, "1CDLT3": -0.005, "2CDLT3": 0.005}
    table = fits.BinTableHDU.from_columns(columns, name="PIXELS")
    table.header.update(cards)
    primary = {"TELESCOP": mission, "DATE-OBS": "2018-07-25T19:03:01", "RA_OBJ": 269.74, "DEC_OBJ": -29.85}
    write(camera, "tp.fits", primary, table, fits.ImageHDU(np.ones(stack.shape[1:], "i4"), name="APERTURE"))


@pytest.mark.parametrize(("mission", "spoilt", "harmless"), [("TESS", 128, 256), ("Kepler", 256, 128)])
def test_tess_and_kepler(camera, mission, spoilt, harmless):
    stack = np.array([camera.counts(camera.light())[:100] for _ in range(4)])
    pixel_table(camera, mission, stack, [1325.0, 1325.1, np.nan, 1325.3], [0, spoilt, 0, harmless])
    record = camera.ingest()
    assert [frame.bjd_tdb for frame in record.frames] == pytest.approx([2458325.0, 2458325.3], abs=1e-6)
    assert "QUALITY" in record.set_aside["tp.fits[2]"]
    assert "blank" in record.set_aside["tp.fits[3]"]
    last = record.frames[-1]
    assert (last.band, last.exposure, last.wcs["CRPIX2"]) == (mission, pytest.approx(60), 6)
    assert (last.unit.name, record.warnings) == ("electron / s", [])
    assert camera.load(last).image == pytest.approx(stack[3] / 30)


def test_a_stamp_that_is_too_small_for_a_kernel_is_called_so(camera, counts):
    pixel_table(camera, "TESS", np.array([counts[:11, :13]] * 2), [1325.0, 1325.1], [0, 0])
    with pytest.raises(InputError, match=r"only 13 × 11 pixels, which is too small .* kernel"):
        camera.ingest()


def test_an_unknown_mask_on_the_stars_names_the_setting_that_reads_it(camera, counts):
    camera.write("a.fits", counts)
    fits.writeto(camera.folder / "a.mask.fits", flags(counts, on_stars=8, bad=1, saturated=4))
    with pytest.raises(InputError, match=r"covers its stars.* bad_bits in \[instrument\]"):
        camera.ingest()
    frame = camera.load(camera.ingest(bad_bits=[1, 4]).frames[0])
    assert [tuple(place) for place in np.argwhere(frame.mask)] == [BAD, SATURATED]


def test_pixels_that_were_made_linear_again_are_not_decoded_twice(camera, counts):
    assert np.array_equal(camera.reduce(counts, BSOFTEN=16.0, BOFFSET=200.0)[1].image, counts)


def test_a_renamed_weight_file_is_no_frame_and_is_warned_of(camera, counts, variance):
    camera.write("tu1.fits", counts, PRODTYPE="image")
    camera.write("tu2.fits", 1 / variance, PRODTYPE="wtmap")
    record = camera.ingest()
    assert [frame.name for frame in record.frames] == ["tu1.fits"]
    assert "were not used" in record.warnings[0]


def test_a_weight_map_that_rises_on_the_stars_is_a_variance(camera, counts, variance):
    camera.write("a.fits", counts)
    fits.writeto(camera.folder / "a.weight.fits", variance)
    record = camera.ingest()
    assert "read as a variance" in record.warnings[0]
    assert_noise(camera, camera.load(record.frames[0]))


def test_a_datasets_zero_point_is_on_its_references_flux_scale():
    nanojanskys = [FluxUnit("nJy", 31.4, "BUNIT")] * 3
    assert unit_of_reference(nanojanskys, [1.0, 1.002, 0.997]) == nanojanskys[0]
    # Stars are a tenth as bright in the frames as in the reference, so its unit is a tenth of a nanojansky.
    assert unit_of_reference(nanojanskys, [0.1] * 3) == FluxUnit(None, pytest.approx(33.9), "BUNIT")
    clear_and_cloudy = [FluxUnit("adu", 26.0, "MAGZP"), FluxUnit("adu", 23.5, "MAGZP")]
    assert unit_of_reference(clear_and_cloudy, [1.0, 0.1]) == FluxUnit("adu", pytest.approx(26.0), "MAGZP")
