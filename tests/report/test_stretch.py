import base64
import io

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from lensblend.report.stretch import NO_DATA, PALETTE, STEPS, Stretch, png_uri, sky_level


@given(st.floats(), st.floats())
def test_any_peak_and_noise_give_a_stretch_that_is_symmetric_about_the_sky(peak, noise):
    stretch = Stretch.showing(min(peak, 1e30), noise=min(noise, 1e30))
    levels = stretch.levels(stretch.top * np.array([-2, -1, -0.1, 0, 0.1, 1, 2])).astype(int) - STEPS
    assert list(levels) == list(-levels[::-1]) == sorted(levels)
    assert levels[-2] == STEPS


def test_a_hole_is_blue_a_star_is_amber_and_both_brighten_away_from_the_sky():
    hole, star, missing = Stretch(1, 12).levels(np.array([-3, 3, np.nan]))
    assert PALETTE[hole].argmax() == 2
    assert PALETTE[star].argmax() == 0
    assert missing == NO_DATA
    lightness = PALETTE[:NO_DATA] @ [0.3, 0.59, 0.11]
    assert (np.diff(lightness[STEPS:]) > 0).all()
    assert (np.diff(lightness[: STEPS + 1]) < 0).all()


def test_the_colour_bars_labels_stand_at_their_own_colours():
    stretch = Stretch.showing(730, noise=4)
    for tick in stretch.ticks():
        assert stretch.levels(np.array(float(tick.label.replace("−", "-")))) == round(2 * STEPS * tick.place)


@pytest.mark.parametrize("crowding", [0, 0.5])
def test_the_sky_is_found_between_the_stars(crowding):
    random = np.random.default_rng(0)
    image = random.normal(500, 3, 20000) + (random.random(20000) < crowding) * random.exponential(200, 20000)
    image[::7] = np.nan
    assert sky_level(image, noise=3) == pytest.approx(500, abs=1.5)


def test_the_first_row_is_at_the_bottom_of_a_png():
    levels = np.array([[0, 1], [STEPS, NO_DATA]], np.uint8)
    shown = Image.open(io.BytesIO(base64.b64decode(png_uri(levels).partition(",")[2]))).convert("RGB")
    assert (np.asarray(shown) == PALETTE[levels[::-1]]).all()
