import numpy as np
import pytest

from lensblend.simulation import Psf
from lensblend.subtraction.variables import find_variables, flux_map

SHAPE, FRAMES, PSF = (64, 80), 20, Psf(3.0)
EVENT = np.exp(-0.5 * ((np.arange(FRAMES) - 9) / 3) ** 2)


def search(changes, constant=0.0):
    """`changes` is each frame's difference, before noise."""
    rng, stars = np.random.default_rng(0), np.broadcast_to(constant, SHAPE)
    variance = 250 + 0.5 * stars
    differences = [change + rng.normal(size=SHAPE) * np.sqrt(variance) for change in changes]
    return find_variables((flux_map(one, variance, stars, fwhm=3.0, scale=1.0) for one in differences), fwhm=3.0)


def star(x, y, fluxes):
    return np.multiply.outer(fluxes, PSF.image(SHAPE, (x, y)))


def test_variables_are_listed_at_their_places_with_the_strongest_first():
    found = search(star(20, 40, 2000 * EVENT) + star(55, 15, -6000 * EVENT))
    assert np.array([one.position for one in found]) == pytest.approx(np.array([(55, 15), (20, 40)]), abs=1)


def test_noise_and_a_star_that_only_differs_from_the_reference_do_not_vary():
    assert search(star(20, 40, np.full(FRAMES, 5000.0))) == []


def test_a_flash_in_one_frame_is_no_variable():
    assert search(star(20, 40, 3e4 * (np.arange(FRAMES) == 5))) == []


def test_a_bright_star_that_subtracts_to_a_percent_is_no_variable():
    assert search(star(40, 30, 1e4 * EVENT), constant=star(40, 30, 1e6)) == []


def test_an_event_is_found_though_it_is_masked_in_every_other_frame():
    changes = star(20, 40, 4000 * EVENT)
    changes[::2, 35:45, 15:25] = np.nan
    assert search(changes)[0].position == pytest.approx((20, 40), abs=1)


def test_a_streak_that_comes_and_goes_along_a_row_is_no_variable():
    streak = np.zeros(SHAPE)
    streak[30:33, :60] = 60
    found = search(np.multiply.outer(EVENT, streak) + star(20, 50, 4000 * EVENT))
    assert np.array([one.position for one in found]) == pytest.approx(np.array([(20, 50)]), abs=1)
