import tracemalloc

import numpy as np
import pytest

from lensblend.data.box import Box
from lensblend.data.frame import Defect
from lensblend.io import masters
from lensblend.io.exposure import describe

SECTIONS = {"BIASSEC": "[1:14,1:128]", "TRIMSEC": "[17:144,1:128]"}
Y, X = np.indices((128, 128))
FLATS = {"I": 1.3 - 0.6 * X / 127, "V": 1.3 - 0.6 * Y / 127}
CURRENT = 2.0 + 6.0 * (X > 64)  # electrons a second


def write_raw(camera, name, kind, light, seconds, *, band="I", overscan=True):
    """With a bias pattern, a dark current, a dead column and a hot pixel; and with overscan, a drifting level."""
    electrons = light * FLATS[band] * np.where(X == 30, 0.2, 1) + CURRENT * seconds
    electrons[100, 100] += 300 * seconds
    counts = camera.counts(electrons) + 900 + 30 * np.sin(X / 3)
    if overscan:
        counts = np.hstack([camera.counts(np.zeros((128, 16))) + 900, counts]) + camera.rng.normal(0, 30, (128, 1))
    cards = {"IMAGETYP": kind, "EXPTIME": seconds, "FILTER": band} | (SECTIONS if overscan else {})
    return camera.write(name, counts.round().astype(np.uint16), **cards)


def write_calibrations(camera, *, bias=True, darks=(120,), **options):
    for i in range(5):
        if bias:
            write_raw(camera, f"cal/b{i}.fits", "zero", 0, 0, **options)
        for seconds in darks:
            write_raw(camera, f"cal/d{seconds}-{i}.fits", "Dark Frame", 0, seconds, **options)
        for band in FLATS:
            light = np.full((128, 128), 40000.0 + 5000 * i)
            light[10 * i + 5, 60] *= 1.4  # a twilight star
            write_raw(camera, f"cal/{band}{i}.fits", "SKY FLAT", light, 5, band=band, **options)


@pytest.mark.parametrize(
    "night", [{}, {"overscan": False}, {"overscan": False, "bias": False, "darks": (60, 5)}], ids=str
)
def test_a_raw_night_gives_the_light_and_its_noise(camera, night):
    write_calibrations(camera, **night)
    for band in FLATS:
        write_raw(camera, f"{band}.fits", "object", camera.light(), 60, band=band, overscan=night.get("overscan", True))
    record = camera.ingest()
    assert (record.set_aside, record.warnings) == ({}, [])
    for frame in map(camera.load, record.frames):
        pulls = camera.pulls(frame, camera.light() / camera.gain)
        assert abs(pulls.mean()) < 0.25
        assert pulls.std() == pytest.approx(1, abs=0.07)
        assert np.array_equal(frame.mask == Defect.BAD_PIXEL, (X == 30) | ((X == 100) & (Y == 100)))


def test_a_box_is_that_part_of_the_whole(camera):
    write_calibrations(camera)
    light = camera.light(brightest=400000)
    light[camera.rng.random(light.shape) < 0.003] += 9000
    write_raw(camera, "a.fits", "object", np.minimum(light, 90000), 60)
    (frame,) = camera.ingest(saturation=30000).frames
    whole = camera.load(frame)
    assert {Defect.SATURATED, Defect.BAD_PIXEL, Defect.COSMIC_RAY} <= set(whole.mask.flat)
    for x, y in camera.rng.integers(-20, 110, (12, 2)):
        box = Box(x, y, x + 45, y + 37)
        part, there = camera.load(frame, box), box.overlap(Box.of(frame.shape)).within(Box.of(frame.shape))
        assert np.array_equal(part.image, whole.image[there])
        assert np.array_equal(part.mask, whole.mask[there])
        np.testing.assert_allclose(part.noise.variance(part.image), whole.noise.variance(whole.image)[there], rtol=0.5)


@pytest.mark.parametrize(
    ("cards", "whole_numbers"),
    [
        (SECTIONS, False),
        ({"BIASSEC": SECTIONS["BIASSEC"]}, False),
        ({"BIASSEC": "[129:140,1:128]", "TRIMSEC": "[1:128,1:128]"}, False),
        ({"BIASSEC": SECTIONS["BIASSEC"], "TRIMSEC": "[1:128,1:128]"}, False),
        ({"CALSTAT": "BDF"}, True),
        ({"FLATCOR": "Flat field image is Flat.fits"}, True),
        ({"HISTORY": "Flat-fielded with master"}, True),
    ],
)
def test_calibrated_frames_are_left_alone_whatever_stale_cards_they_keep(camera, cards, whole_numbers):
    write_raw(camera, "bias.fits", "bias", 0, 0)
    write_raw(camera, "flat.fits", "flat", 40000, 5)
    pixels = camera.counts(camera.light())
    pixels = pixels.round() if whole_numbers else pixels
    assert np.array_equal(camera.reduce(pixels, **cards)[1].image, pixels)


def test_the_user_can_say_whether_frames_are_calibrated(camera):
    pixels = camera.counts(camera.light()) + 0.25
    camera.write("bias.fits", np.full((128, 128), 20, np.uint16), IMAGETYP="bias")
    record, _ = camera.reduce(pixels)
    assert "calibrated = false" in record.warnings[0]
    assert np.array_equal(camera.load(camera.ingest(calibrated=False).frames[0]).image, pixels - 20)
    camera.write(pixels=pixels.round())
    assert np.array_equal(camera.load(camera.ingest(calibrated=True).frames[0]).image, pixels.round())


def test_each_amplifier_gets_its_own_overscan_and_the_wcs_follows_the_trim(camera):
    raw = camera.counts(np.pad(camera.light(), ((0, 0), (16, 16)))) + np.where(np.arange(160) < 80, 500, 900)
    sections = {
        "BSECA": "[1:16,1:128]",
        "DSECA": "[17:80,1:128]",
        "DSECB": "[81:144,1:128]",
        "BSECB": "[145:160,1:128]",
    }
    wcs = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 1, "CRVAL2": 1, "CRPIX1": 80, "CRPIX2": 64, "CD1_1": 1}
    record, frame = camera.reduce(raw, RDNOISE=None, **sections, **wcs)
    assert camera.pulls(frame, camera.light() / camera.gain).std() == pytest.approx(1, abs=0.03)
    assert (record.frames[0].wcs["CRPIX1"], record.frames[0].trim_corner) == (64, (16, 0))
    assert record.frames[0].read_noise == (pytest.approx(camera.read_noise, rel=0.05), "the data")


def test_ready_made_masters_are_not_zeroed_twice(camera):
    camera.write("b.fits", 900 + 30 * np.sin(X / 3), IMAGETYP="Master Bias")
    camera.write("d.fits", CURRENT * 120 / camera.gain, IMAGETYP="Master Dark", EXPTIME=120)
    camera.write("f.fits", FLATS["I"] * 20000, IMAGETYP="Master Flat")
    write_raw(camera, "a.fits", "Light", camera.light(), 60, overscan=False)
    pulls = camera.pulls(camera.load(camera.ingest().frames[0]), camera.light() / camera.gain)
    assert (pulls.mean(), pulls.std()) == pytest.approx((0, 1), abs=0.15)


def test_useless_flats_are_left_out_and_a_missing_one_is_said(camera):
    write_raw(camera, "good.fits", "flat", 40000, 5)
    write_raw(camera, "faint.fits", "flat", 20, 5)
    camera.write("full.fits", np.full((128, 144), 65535, np.uint16), IMAGETYP="flat", **SECTIONS)
    cut = write_raw(camera, "cut.fits", "flat", 40000, 5)
    cut.write_bytes(cut.read_bytes()[:9000])
    for band in FLATS:
        write_raw(camera, f"{band}.fits", "object", camera.light(), 60, band=band)
    record = camera.ingest()
    assert not record.set_aside
    assert "In V.fits, there is no usable flat for band V." in record.warnings
    assert "Left out of the calibration: 3 frames" in record.warnings[-1]


def test_a_master_is_made_in_strips_without_holding_every_frame(camera, monkeypatch):
    paths = [camera.write(f"bias_{i}.fits", camera.counts(np.zeros((512, 512)))) for i in range(16)]
    frames = [(path, describe(path)[0]) for path in paths]
    monkeypatch.setattr(masters, "STRIP_VALUES", 2**18)
    tracemalloc.start()
    master = masters.make_master(frames, frames[0][1].layout)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 0.7 * 16 * 512**2 * 4
    assert master.image.std() == pytest.approx(camera.read_noise / camera.gain / 4, rel=0.03)


def test_a_real_raw_frame_loses_its_overscan(camera, real_data):
    (camera.folder / "raw.fits").symlink_to(real_data / "headers" / "saao-ste3-raw.fits")
    record = camera.ingest()
    assert record.frames[0].shape == (520, 512)
    assert record.frames[0].gain == (1.9, "GAIN")
    assert record.frames[0].source.recipe.pedestal == 0
