"""Pixels that were spoilt after they left the detector."""

import numpy as np
import pytest

from lensblend.calibration.clipping import find_clipping
from lensblend.data.box import Box
from lensblend.data.frame import Defect


def as_signed(counts):
    return counts.round().astype(np.int32).astype(np.int16)


@pytest.mark.parametrize("sky_taken_out", [0, 500])
def test_wrapped_cores_are_restored_up_to_the_stated_saturation(camera, sky_taken_out):
    counts = camera.counts(camera.light(brightest=110000)).round() - sky_taken_out
    record, frame = camera.reduce(as_signed(counts), SATURATE=64000)
    wrapped = counts > 32767
    assert wrapped.sum() > 10
    assert np.array_equal(frame.image[wrapped], counts[wrapped])
    assert not frame.mask[wrapped].any()
    assert any("wrapped" in warning for warning in record.warnings)
    assert np.array_equal(camera.load(record.frames[0], Box(30, 40, 90, 99)).image, frame.image[40:99, 30:90])


def test_wrapped_cores_are_saturated_where_no_level_is_stated(camera):
    counts = camera.counts(camera.light(brightest=110000))
    _, frame = camera.reduce(as_signed(counts))
    assert (frame.mask[counts > 32768] == Defect.SATURATED).all()


def test_a_negative_column_through_a_star_is_not_taken_for_wrapping(camera):
    counts = camera.counts(camera.light(brightest=60000))
    counts[:, np.unravel_index(counts.argmax(), counts.shape)[1]] = -20000
    record, _ = camera.reduce(as_signed(counts))
    assert not any("wrapped" in warning for warning in record.warnings)


@pytest.mark.parametrize(
    ("text", "band"), [("(3) V", "V"), ("3: Ic", "Ic"), ("R [2]", "R"), ("F814W", "F814W"), ("2MASS J", "2MASS J")]
)
def test_a_filter_is_named_without_its_slot(facts, text, band):
    assert facts(f"FILTER = '{text}'").band.value == band


@pytest.mark.parametrize("level", [500, 510])
def test_clipped_pixels_are_restored_without_bias_and_keep_the_headers_gain(camera, level):
    light = camera.light(size=256)
    counts = camera.counts(light) - level
    record, frame = camera.reduce(np.maximum(counts, 0))
    sigma = np.sqrt(camera.sky + camera.read_noise**2) / camera.gain
    on_sky = light < camera.sky + 10
    assert (frame.image - counts)[on_sky].mean() == pytest.approx(0, abs=0.08 * sigma)  # clipping adds 0.4σ or more
    assert 1 < frame.noise.floor.item() / sigma**2 < 2
    assert record.frames[0].gain == (camera.gain, "GAIN")
    assert ["clipped" in warning for warning in record.warnings] == [True]
    assert np.array_equal(camera.load(record.frames[0], Box(70, 80, 130, 150)).image, frame.image[80:150, 70:130])


def test_a_frame_that_is_clipped_beyond_repair_is_set_aside(camera):
    camera.write("good.fits")
    camera.write("clipped.fits", np.maximum(camera.counts(camera.light()) - 545, 0))
    assert "clipped at 0" in camera.ingest().set_aside["clipped.fits"]


def test_a_few_photons_a_pixel_and_a_padded_border_are_not_clipping(camera):
    photons = camera.rng.poisson(camera.light() - camera.sky + 0.5).astype(np.float32)
    padded = camera.counts(camera.light())
    padded[:30] = 0
    assert find_clipping(photons / 60) is None
    assert find_clipping(padded) is None
