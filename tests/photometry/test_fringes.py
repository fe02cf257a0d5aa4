import numpy as np
import pytest
from scipy import ndimage

from lensblend.photometry.fringes import fit_fringes

SIDE, FRAMES, SOURCE = 64, 24, np.s_[:, 29:35, 29:35]


def series(seed, *, amplitude, dither):
    """Differences with unit noise and a masked source, their detector cells, and the true pattern in each."""
    rng = np.random.default_rng(seed)
    detector = ndimage.gaussian_filter(rng.normal(size=(2 * SIDE, 2 * SIDE)), 2.5)
    numbers = np.arange(detector.size).reshape(detector.shape)
    corners = SIDE // 2 + rng.integers(-dither, dither + 1, (FRAMES, 2))
    places = np.array([numbers[y : y + SIDE, x : x + SIDE] for x, y in corners])
    pattern = amplitude * rng.uniform(0.3, 1.7, (FRAMES, 1, 1)) * (detector / detector.std()).take(places)
    weights = np.ones(places.shape, np.float32)
    weights[SOURCE] = 0
    differences = pattern - pattern[:3].mean(0) + rng.normal(size=places.shape)  # the reference has it too
    return (differences * weights).astype(np.float32), weights, places, pattern


@pytest.mark.parametrize("seed", range(3))
def test_frames_at_other_pointings_show_the_pattern_under_the_source(seed):
    differences, weights, places, pattern = series(seed, amplitude=1.0, dither=15)
    found = fit_fringes(differences, weights, places)
    before, after = (np.std(part[SOURCE], axis=0).mean() for part in (pattern, pattern - found.images))
    assert after < 0.5 * before
    assert 0.5 < found.gain < 1


@pytest.mark.parametrize("seed", range(3))
def test_noise_is_no_pattern(seed):
    assert fit_fringes(*series(seed, amplitude=0.0, dither=15)[:3]) is None


def test_what_moves_with_the_stars_is_no_pattern():
    differences, weights, places, _ = series(1, amplitude=0.0, dither=15)
    residuals = 3 * ndimage.gaussian_filter(np.random.default_rng(2).normal(size=(SIDE, SIDE)), 1)
    seeing = np.linspace(-1, 1, FRAMES)[:, None, None]
    assert fit_fringes((differences + seeing * residuals).astype(np.float32), weights, places) is None


def test_without_dithers_the_pattern_under_the_source_is_unknown():
    assert fit_fringes(*series(1, amplitude=1.0, dither=0)[:3]) is None
