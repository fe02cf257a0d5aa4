"""What a camera's frames show together: gain, saturation, hot pixels, patterns and filters."""

import numpy as np
import pytest
from astropy.io import fits
from scipy import special
from scipy.stats import theilslopes

from lensblend.calibration.camera import theil_sen_slope
from lensblend.data.frame import Defect

SIZE = 128
Y, X = np.indices((SIZE, SIZE))
_FIELD = np.random.default_rng(4)


def _scattered(count):
    """At random, but no two within 13 pixels."""
    places = []
    while len(places) < count:
        place = _FIELD.uniform(12, SIZE - 12, 2)
        if all(np.hypot(*(place - other)) > 13 for other in places):
            places.append(place)
    return np.array(places)


PLACES = _scattered(36)
PEAKS = _FIELD.permutation(np.geomspace(2000, 30000, 36))  # electrons
BRIGHTEST = int(PEAKS.argmax())


def moffat(fwhm):
    return lambda radius: (1 + 1.278 * (radius / fwhm) ** 2) ** -2.5


def field(peaks=PEAKS, profile=None, shift=(0, 0), sky=1000.0, places=PLACES):
    """In electrons."""
    image, profile = np.full((SIZE, SIZE), sky), profile or moffat(3.5)
    for (x, y), peak in zip(places + shift, peaks, strict=True):
        part = np.s_[max(int(y) - 20, 0) : int(y) + 21, max(int(x) - 20, 0) : int(x) + 21]
        image[part] += peak * profile(np.hypot(X[part] - x, Y[part] - y))
    return image


def ingest(camera, images, **cards):
    for number, image in enumerate(images):
        camera.write(f"{number:02d}.fits", image, **cards)
    return camera.ingest()


def rolled_off(counts):
    """1% low at 17,500, and never above 21,000."""
    return np.minimum(counts, 15000 + 6000 * np.tanh(np.maximum(counts - 15000, 0) / 6000))


def test_a_soft_saturation_far_below_the_card_is_masked_and_said(camera):
    true = [camera.counts(field(PEAKS * scale)) for scale in np.linspace(1, 2.2, 6)]
    record = ingest(camera, map(rolled_off, true), SATURATE=65535)
    assert 15000 < record.frames[0].saturation.value < 18500
    assert "well below SATURATE" in record.warnings[0]
    frame = camera.load(record.frames[-1])
    np.testing.assert_allclose(frame.image[frame.mask == 0], true[-1][frame.mask == 0], rtol=0.04)


@pytest.mark.parametrize("is_linear", [True, False])
def test_an_outburst_sets_the_saturation_only_if_its_peak_falls_short(camera, prepared, is_linear):
    outburst = [np.where(PEAKS.max() == PEAKS, top, PEAKS / 2) for top in (2e4, 2.5e4, 2.5e4, 6e4, 6e4, 6e4, 6e4)]
    images = [camera.counts(field(peaks)) for peaks in outburst]
    found = prepared(*[image if is_linear else rolled_off(image) for image in images])
    assert [one.frame.mask.any() for one in found] == [False] * 3 + [not is_linear] * 4


def test_a_bright_close_pair_is_not_taken_for_saturation(camera, prepared):
    places, peaks = np.vstack([PLACES, PLACES[BRIGHTEST] + (3, 0)]), np.append(PEAKS, PEAKS.max())
    images = [field(peaks * (3 / fwhm) ** 2, moffat(fwhm), places=places) for fwhm in np.linspace(2.6, 6, 8)]
    assert {one.measurement.saturation for one in prepared(*[camera.counts(one) for one in images])} == {None}


def test_the_flat_tops_of_defocused_stars_are_not_taken_for_saturation(camera, prepared):
    light = field(PEAKS * 2, lambda radius: special.expit(2.5 * (5 - radius)))
    found = prepared(*[camera.counts(light).round() for _ in range(3)], gain=camera.gain)
    assert {one.measurement.saturation for one in found} == {None}


@pytest.mark.parametrize("peaks", [(8000, 7800, 7700, 7900), (20000, 700, 650, 600)])
def test_stars_that_are_rings_are_named_and_their_rims_are_not_saturation(camera, peaks):
    def ring(radius):
        return special.expit(1.5 * (7 - radius)) * special.expit(1.5 * (radius - 3))

    light = field(peaks, ring, places=np.array([(30, 35), (90, 30), (40, 90), (95, 85)]))
    record = ingest(camera, [camera.counts(light) for _ in range(3)], SATURATE=60000)
    assert any("out of focus" in warning for warning in record.warnings)
    assert not any("flatten" in warning for warning in record.warnings)


def test_integers_scaled_to_the_brightest_star_are_not_saturated(camera):
    path = camera.write(pixels=camera.counts(field()))
    with fits.open(path, mode="update") as hdus:
        hdus[0].scale("int16", "minmax")
    assert camera.ingest().frames[0].saturation is None


@pytest.mark.parametrize("card", [None, 2.0, 3.5])
def test_the_skies_give_the_gain_of_undersampled_frames_with_their_bias_left_in(camera, card):
    images = [camera.counts(field(PEAKS, moffat(1.8), sky=sky)) + 1500 for sky in np.linspace(500, 4000, 8)]
    record = ingest(camera, images, GAIN=card)
    (gain,) = {frame.gain for frame in record.frames}
    assert gain == (pytest.approx(2, rel=0.1), "GAIN" if card == 2 else "the data")
    assert any("contradicts the gain" in warning for warning in record.warnings) == (card == 3.5)


@pytest.mark.parametrize("drift", [0.0, 0.9])
def test_hot_pixels_are_told_from_undersampled_stars(camera, drift):
    hot = (camera.rng.random((SIZE, SIZE)) < 0.003) & (field(PEAKS, moffat(1.5)) < 1030)
    current = hot * camera.rng.uniform(700, 8000, hot.shape)
    lights = [field(PEAKS, moffat(1.5), shift=(drift * step, -drift * step / 2)) for step in range(9)]
    record = ingest(camera, [camera.counts(light + current) for light in lights])
    mask = camera.load(record.frames[4]).mask
    assert (mask[hot] == Defect.BAD_PIXEL).mean() > 0.95
    assert not mask[~hot].any()


@pytest.mark.parametrize("fwhm", [1.5, 2.2, 3.2])
def test_a_bright_stars_diffraction_rings_are_not_cosmic_rays(camera, prepared, fwhm):
    def airy(radius):
        angle = np.maximum(3.23 * radius / fwhm, 1e-6)
        return (2 * special.j1(angle) / angle) ** 2

    peaks = np.where(PEAKS.max() == PEAKS, 4e5, PEAKS / 10)
    mask = prepared(camera.counts(field(peaks, airy)), gain=camera.gain)[0].frame.mask
    assert not mask[np.hypot(X - PLACES[BRIGHTEST, 0], Y - PLACES[BRIGHTEST, 1]) < 3 * fwhm].any()


def test_lone_zeroed_pixels_are_bad_pixels_and_leave_the_stars_fluxes(camera, prepared):
    clean, lost = camera.counts(field()), camera.rng.random((SIZE, SIZE)) < 0.01
    frame = prepared(np.where(lost, 0, clean))[0].frame
    assert np.array_equal(frame.mask, Defect.BAD_PIXEL * lost)
    assert (frame.image - 500).sum() == pytest.approx((clean - 500).sum(), rel=0.003)


def test_a_colour_mosaic_is_evened_out_and_named(camera):
    stars, skies = (np.tile(cell, (64, 64)) for cell in ([[1, 0.7], [0.7, 0.45]], [[0.6, 0.8], [0.8, 0.9]]))
    record = ingest(camera, [camera.counts(field(sky=0.0) * stars + 1000 * skies)], BAYERPAT="RGGB")
    (warning,) = record.warnings
    assert "colour mosaic" in warning
    frame = camera.load(record.frames[0])
    truth = np.polyval(np.polyfit(field().ravel(), frame.image.ravel(), 1), field())
    assert camera.pulls(frame, truth).std() == pytest.approx(1, abs=0.08)
    assert not frame.mask.any()


def test_a_step_between_amplifiers_is_named_with_its_place(camera):
    (warning,) = ingest(camera, [camera.counts(field()) + step * (X >= 64) for step in (40, -30, 0, 35)]).warnings
    assert "In 3 of 4 frames, the sky has a step" in warning
    assert "column 65" in warning


def test_fringes_are_named(camera):
    pattern = np.sin(np.hypot(X + 90, 1.4 * Y - 30) / 3)
    (warning,) = ingest(camera, [camera.counts(field(PEAKS / 10) + 40 * pattern) for _ in range(3)]).warnings
    assert "fringes" in warning


@pytest.mark.parametrize("other_filter", [0, 3])
def test_frames_of_another_filter_than_their_headers_are_named(camera, other_filter):
    colours = 10 ** (0.4 * camera.rng.normal(0, 0.2, len(PEAKS)))
    outburst = np.where(PEAKS.max() == PEAKS, 3, 1)
    images = [
        field(
            PEAKS * camera.rng.uniform(0.4, 1) * (colours if number < other_filter else 1) * outburst ** (number > 5),
            moffat(camera.rng.uniform(2.8, 4.5)),
            shift=camera.rng.uniform(-3, 3, 2),
        )
        for number in range(9)
    ]
    warnings = ingest(camera, map(camera.counts, images)).warnings
    assert ["two filters: in 3 frames (00.fits, 01.fits" in text for text in warnings] == [True] * bool(other_filter)


def test_frames_are_pooled_though_their_gain_cards_and_sizes_differ_a_little(camera):
    for number in range(4):
        camera.write(f"{number}.fits", camera.counts(field())[number:], GAIN=2 + number / 100)
    record = camera.ingest()
    assert [frame.gain.value for frame in record.frames] == [2, 2.01, 2.02, 2.03]
    assert sum(note.startswith("Measured on 4 frames") for note in record.notes) == 1


@pytest.mark.parametrize("count", [5, 12, 128])
def test_the_slope_across_skies_is_scipys_theil_sen(count):
    x, noise = np.random.default_rng(count).normal(size=(2, count))
    plain = theilslopes(2 * x + noise, x)
    assert theil_sen_slope(x, 2 * x + noise) == pytest.approx((plain.low_slope, plain.slope, plain.high_slope))
