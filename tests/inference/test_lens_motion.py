"""The lens's motion, from made-up measurements of the moments of the light on the source."""

import numpy as np
import pytest

from lensblend.data.accuracy import ACCURACY
from lensblend.data.own_pixels import Drift
from lensblend.dithered.drift import POWERS, moments_of
from lensblend.inference.lens_motion import DriftOfBand, motion_from_drifts

TO_SKY = np.diag([-1, 1]) * 110 / 3  # mas in a fine pixel
SPREAD = 3 / 37
ERRORS = np.array([1e-3, 5e-4, 5e-4, 5e-4])  # of the moments of each order, for F_s = 1


def measured(motion, lens_shares, rng, *, errors=ERRORS):
    """A drift for each band. The track is the first one's centre of light."""
    relative = np.linalg.solve(TO_SKY, motion)
    of_source = -relative * lens_shares[0] / (1 + lens_shares[0])
    track = rng.normal(0, SPREAD, 2) - of_source
    error = np.append(errors[POWERS.sum(axis=1) - 1], [1e3, 1e3])
    bands = []
    for share in lens_shares:
        terms = np.append(moments_of(of_source) + share * moments_of(of_source + relative), of_source)
        drift = Drift(rng.normal(terms, error) / error**2, np.diag(error**-2.0), track, SPREAD)
        bands.append(DriftOfBand(drift, 1.0, rng.normal(share, 0.01, 16)))
    return bands


@pytest.mark.parametrize("seed", range(6))
def test_two_bands_give_the_motion_with_its_sign(seed):
    rng = np.random.default_rng(seed)
    angle = rng.uniform(0, 2 * np.pi)
    motion = rng.uniform(6, 12) * np.array([np.cos(angle), np.sin(angle)])
    found = motion_from_drifts(measured(motion, (0.3, 0.17), rng), TO_SKY)
    for part, true in zip((found.east, found.north), motion, strict=True):
        assert part.error < 0.6
        assert part.value == pytest.approx(true, abs=3.5 * part.error)


def test_an_elongation_alone_gives_the_speed_but_not_the_end():
    bands = measured(np.array([8.0, 0.0]), (0.3,), np.random.default_rng(1), errors=np.array([1e-3, 5e-4, 1, 1]))
    found = motion_from_drifts(bands, TO_SKY)
    assert found.speed.value == pytest.approx(8, abs=1)
    assert found.speed.error < 0.6
    assert found.east.error > 5
    assert 0.1 < found.chance_reversed < 0.9


@pytest.mark.parametrize("seed", range(6))
def test_a_copy_of_the_source_is_not_seen_to_move(seed):
    found = motion_from_drifts(measured(np.zeros(2), (0.3, 0.3), np.random.default_rng(seed)), TO_SKY)
    assert found.speed.value < ACCURACY.moving_light_sigmas * found.speed.error


def test_moments_that_say_nothing_give_no_motion():
    bands = measured(np.array([8.0, 0.0]), (0.3,), np.random.default_rng(1), errors=np.ones(4))
    assert motion_from_drifts(bands, TO_SKY) is None
