"""Pixels that were spoilt after they left the detector."""

import numpy as np
import pytest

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
