import numpy as np
import pytest
from astropy.io import fits
from scipy import ndimage

from lensblend.calibration.noise import settle_noise
from lensblend.calibration.scatter import measure_scatter
from lensblend.data.frame import Defect
from lensblend.data.reading import Reading


@pytest.fixture
def light(camera):
    return camera.light(size=256, fwhm=4)


def assert_noise_is_right(camera, frame, light, truth, *, on_stars=0.15):
    pulls, stars = camera.pulls(frame, truth), (light > 4 * camera.sky)[frame.mask == 0]
    assert pulls[~stars].std() == pytest.approx(1, abs=0.04)
    assert pulls[stars].std() == pytest.approx(1, abs=on_stars)


@pytest.mark.parametrize("gain", [2.0, None])
def test_a_sky_subtracted_frame_keeps_its_skys_noise(camera, light, gain):
    record, frame = camera.reduce(camera.counts(light) - camera.sky / camera.gain, GAIN=gain)
    assert_noise_is_right(camera, frame, light, (light - camera.sky) / camera.gain)
    assert not record.warnings


@pytest.mark.parametrize("gain", [0.5, 1.0, 4.0, 16])
def test_a_gain_that_the_pixels_contradict_is_measured_and_said(camera, light, gain):
    record, frame = camera.reduce(camera.counts(light), GAIN=gain)
    assert record.frames[0].gain == (pytest.approx(camera.gain, rel=0.05), "the data")
    assert "contradicts the gain from the card GAIN" in record.warnings[0]
    assert_noise_is_right(camera, frame, light, light / camera.gain)


@pytest.mark.parametrize("gain", [0.5, 4.0, 16])
def test_a_wrong_gain_is_said_on_undersampled_frames_too(camera, gain):
    record, _ = camera.reduce(camera.counts(camera.light(fwhm=1.8)), GAIN=gain)
    assert "gain" in record.warnings[0]


def test_the_gain_in_the_settings_is_kept_even_when_doubted(camera, light):
    camera.write(pixels=camera.counts(light))
    record = camera.ingest(gain=8)
    assert record.frames[0].gain == (8, "the settings")
    assert "used all the same" in record.warnings[0]
    assert "Gain: 8 e⁻ per count, from the settings." in record.notes


def test_with_no_cards_the_noise_comes_from_the_data(camera, light):
    record, frame = camera.reduce(camera.counts(light), GAIN=None, RDNOISE=None)
    assert_noise_is_right(camera, frame, light, light / camera.gain)
    assert "from the data" in record.notes[0]


def test_a_bias_level_left_in_is_not_taken_for_light(camera, light):
    record, frame = camera.reduce(camera.counts(light) + 2000)
    pedestal = record.frames[0].source.recipe.pedestal
    assert pedestal == pytest.approx(2000, abs=30)
    assert_noise_is_right(camera, frame, light, light / camera.gain + 2000 - pedestal)
    assert "subtracted as a bias level" in record.notes[-1]


def test_pixels_in_electrons_per_second_keep_their_units(camera, light):
    _, frame = camera.reduce(camera.counts(light) * camera.gain / 60, BUNIT="e-/s")
    assert_noise_is_right(camera, frame, light, light / 60, on_stars=0.08)


def test_resampling_does_not_pass_for_a_higher_gain(camera, light):
    record, _ = camera.reduce(ndimage.shift(camera.counts(light), (0.5, 0.4), mode="nearest"))
    assert record.frames[0].gain == (camera.gain, "GAIN")
    assert "resampling" in record.warnings[0]


@pytest.mark.parametrize("name", ["ERR", "VARIANCE", "IVAR", "WHT"])
def test_error_extensions_give_both_terms(camera, light, name):
    extra = np.where(np.arange(256) < 64, 800.0, 0)  # a noisier amplifier, which only the extension knows
    pixels = camera.counts(light) + camera.rng.normal(0, np.sqrt(extra), light.shape)
    variance = pixels / camera.gain + 16 + extra
    plane = {"ERR": variance**0.5, "VARIANCE": variance, "IVAR": 1 / variance, "WHT": 7 / (0 * light + 266 + extra)}[
        name
    ]
    plane[9, 9] = 0
    hdus = [fits.PrimaryHDU(pixels - 500, camera.header()), fits.ImageHDU(plane, name=name)]
    fits.HDUList(hdus).writeto(camera.folder / "a.fits")
    frame = camera.load(camera.ingest().frames[0])
    assert_noise_is_right(camera, frame, light, light / camera.gain - 500, on_stars=0.08)
    assert frame.mask[9, 9] == Defect.BAD_PIXEL


@pytest.mark.parametrize(
    ("good", "bad", "harmless", "cards"), [(0, 4, 0, {}), (1, 0, 1, {}), (0, 1, 32, {"MP_BAD": 0, "MP_FAKE": 5})]
)
def test_mask_extensions_in_each_convention(camera, good, bad, harmless, cards):
    flags = np.full((128, 128), good, np.uint16)
    flags[10, 20], flags[30, 40] = bad, harmless
    hdus = [
        fits.PrimaryHDU(camera.counts(camera.light()), camera.header()),
        fits.ImageHDU(flags, fits.Header(cards), "MASK"),
    ]
    fits.HDUList(hdus).writeto(camera.folder / "a.fits")
    assert np.argwhere(camera.load(camera.ingest().frames[0]).mask).tolist() == [[10, 20]]


def test_chance_in_a_small_frame_is_not_taken_for_a_bias_level():
    rng, stated = np.random.default_rng(0), (Reading(2.0, "GAIN"), Reading(6.0, "RDNOISE"))
    frames = rng.normal(500, np.sqrt(500 / 2 + 3**2), (200, 64, 64)).astype(np.float32)
    found = [settle_noise(measure_scatter(frame, frame < 0, 3.0), *stated, None) for frame in frames]
    assert {noise.pedestal for noise in found} == {0}


@pytest.mark.parametrize(("shift", "order"), [(0.08, 1), (0.3, 1), (0.5, 1), (0.4, 3)])
def test_resampled_noise_is_measured_as_a_star_feels_it(camera, light, shift, order):
    counts = ndimage.shift(camera.counts(light), (shift, shift), order=order, mode="mirror")
    scatter = measure_scatter(counts, counts < 0, 4.0)
    assert scatter.variance == pytest.approx((scatter.sky * camera.gain + 64) / camera.gain**2, rel=0.25)
    assert settle_noise(scatter, Reading(2.0, "GAIN"), Reading(8.0, "RDNOISE"), None).pedestal == 0


def test_few_stars_and_no_sky_level_give_the_gain_when_frames_are_pooled(camera):
    y, x = np.indices((96, 96))
    stars = sum(4e4 * np.exp(-((x - at) ** 2 + (y - at) ** 2) / 8) for at in (20, 38, 57, 75))
    for number in range(30):
        camera.write(f"{number}.fits", camera.counts(stars + camera.sky) - 500, GAIN=None)
    gains = {frame.gain for frame in camera.ingest().frames}
    assert list(gains) == [(pytest.approx(camera.gain, rel=0.2), "the data")]


@pytest.mark.parametrize("has_errors", [True, False])
def test_a_crowd_of_undersampled_stars_is_not_taken_for_noise(camera, has_errors):
    stars = np.where(camera.rng.random((128, 128)) < 0.3, 2000 * camera.rng.pareto(1.2, (128, 128)), 0)
    light = ndimage.gaussian_filter(stars.clip(max=1e5), 0.6) + camera.sky
    pixels = camera.counts(light)
    errors = [fits.ImageHDU(np.sqrt(pixels / camera.gain + 16), name="ERR")] if has_errors else []
    fits.HDUList([fits.PrimaryHDU(pixels, camera.header()), *errors]).writeto(camera.folder / "a.fits")
    record = camera.ingest()
    assert record.frames[0].gain.value == pytest.approx(camera.gain, rel=0.02)
    assert_noise_is_right(camera, camera.load(record.frames[0]), light, light / camera.gain)
