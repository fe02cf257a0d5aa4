import numpy as np
import pytest

from lensblend.calibration import bad_pixels
from lensblend.data.frame import Defect


@pytest.mark.parametrize(("fwhm", "halo"), [(1.2, 0), (1.6, 0), (2.2, 0), (3, 0), (6, 0), (1.8, 0.6), (3, 0.6)])
def test_the_cores_of_sharp_stars_are_never_eaten(camera, fwhm, halo):
    light = camera.light(fwhm=fwhm, halo=halo, brightest=200000)
    record, frame = camera.reduce(camera.counts(light))
    assert not frame.mask.any()
    assert not record.warnings


def test_stars_in_a_dark_corner_are_not_taken_for_cosmic_rays(camera):
    light = camera.light(fwhm=1.8) + np.linspace(0, 20000, 128)
    assert not camera.reduce(camera.counts(light))[1].mask.any()


def test_tracks_blobs_and_hot_pixels_are_masked_tightly_and_filled(camera):
    light, hits = camera.light(fwhm=4), np.zeros((128, 128))
    for length, (y, x) in enumerate([(20, 20), (30, 70), (90, 40), (100, 100)], start=1):
        steps = np.arange(length)
        hits[y, x + steps] = hits[y + 8 + steps, x + steps] = hits[y - 12 + steps, x] = 1500
    hits[60:63, 10:13] = 5000
    y, x = np.unravel_index(np.argmin(np.abs(light - 6000)), light.shape)
    hits[y, x : x + 2] = 6000  # on a star
    _, frame = camera.reduce(camera.counts(light + hits))
    masked = frame.mask == Defect.COSMIC_RAY
    assert masked[hits > 0].all()
    assert masked.sum() <= 1.1 * np.count_nonzero(hits)
    np.testing.assert_allclose(frame.image[masked], light[masked] / camera.gain, rtol=0.4)


def test_bad_columns_and_dead_pixels_are_found_without_flats(camera):
    pixels, bad = camera.counts(camera.light()), np.zeros((128, 128), bool)
    bad[:, 40:42] = bad[64:, 90] = bad[20, 10] = True
    pixels[bad] *= 0.3
    pixels[:, 70] += 150
    bad[:, 70] = True
    assert np.array_equal(camera.reduce(pixels)[1].mask == Defect.BAD_PIXEL, bad)


def test_nans_and_zero_padding_have_no_data_and_do_not_spread(camera):
    pixels = camera.counts(camera.light())
    pixels[50, 50], pixels[70, 20], pixels[:, :12], pixels[100:, 100:] = np.nan, np.inf, 0, np.nan
    _, frame = camera.reduce(pixels)
    expected = Defect.NO_DATA * (~np.isfinite(pixels) | (pixels == 0))
    expected[50, 50] = expected[70, 20] = Defect.BAD_PIXEL
    assert np.array_equal(frame.mask, expected)
    assert np.isfinite(frame.image).all()
    assert (frame.image.dtype, frame.image.flags.c_contiguous) == (np.dtype("=f4"), True)


@pytest.mark.parametrize("flat_error", [0, 0.015])
def test_saturation_far_below_the_card_is_found(camera, flat_error):
    counts = camera.counts(camera.light(brightest=300000))
    pixels = np.minimum(counts, 30000) / camera.rng.normal(1, flat_error * (counts > 5000))
    pixels[5, 5] = 65000  # a hot pixel
    record, frame = camera.reduce(pixels, SATURATE=65535)
    assert (frame.mask[counts >= 30000] == Defect.SATURATED).all()
    assert np.array_equal(frame.image[counts >= 30000], pixels[counts >= 30000].astype(np.float32))
    assert np.count_nonzero(frame.mask) < 1.5 * np.count_nonzero(counts >= 30000)
    assert "cut off well below SATURATE" in record.warnings[0]


def test_the_saturation_in_the_settings_comes_before_the_cards(camera):
    camera.write(SATURATE=5000)
    assert camera.ingest().frames[0].saturation == (5000, "SATURATE")
    assert camera.ingest(saturation=9000).frames[0].saturation == (9000, "the settings")


def test_a_bleed_trail_is_masked_to_its_ends(camera):
    pixels = camera.counts(camera.light())
    pixels[30:60, 64:67] = 60000
    pixels[[29, 60], 64:67] = 20000
    _, frame = camera.reduce(pixels, SATURATE=60000)
    assert (frame.mask[29:61, 64:67] == Defect.SATURATED).all()
    assert np.count_nonzero(frame.mask) == 32 * 3


def test_zeros_under_a_faint_sky_are_data(camera):
    counts = camera.rng.poisson((camera.light() - camera.sky) / 30 + 0.2).astype(np.int16)
    assert np.count_nonzero(camera.reduce(counts, GAIN=1, RDNOISE=0.3)[1].mask) < 0.001 * counts.size


@pytest.mark.parametrize("fwhm", [2.2, 4])
def test_the_quick_pass_loses_no_spike_that_testing_every_pixel_finds(camera, monkeypatch, fwhm):
    rng = np.random.default_rng(1)
    hits = np.where(rng.random((128, 128)) < 0.01, 10 ** rng.uniform(1.5, 4, (128, 128)), 0)
    pixels = camera.counts(camera.light(fwhm=fwhm) + hits)
    quick = camera.reduce(pixels)[1].mask
    monkeypatch.setattr(bad_pixels, "_mark_suspects", lambda *arguments: arguments[-1].fill(True))
    assert np.count_nonzero(quick) > 50
    np.testing.assert_array_equal(quick, camera.reduce(pixels)[1].mask)
