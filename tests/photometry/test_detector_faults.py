"""A detector that changes the shape of the source with its brightness is found, named and allowed for."""

import numpy as np
import pytest
from scipy import ndimage

from lensblend.data.box import Box
from lensblend.data.stamp import Stamp
from lensblend.photometry.psf import star_in
from lensblend.photometry.source_fit import fit_source
from lensblend.photometry.source_step import PositionPrior
from lensblend.simulation import Psf

SOURCE, BOX, SKY = (12.3, 11.6), Box(0, 0, 25, 25), 300.0
PSF = Psf(3.5).image((39, 39), (19, 19))
FLUXES = 2e4 * np.r_[np.ones(8), np.geomspace(1.2, 25, 22)]


def brighter_fatter(light):
    """Each pixel passes a share of its charge to those around it, and the share grows with the charge."""
    passed = light**2 / 6e4
    return light - passed + ndimage.uniform_filter(passed, 3)


def trails(light):
    held = np.minimum(6 * light**0.4, 0.5 * light)
    return light - held + sum(np.roll(held, step, axis=0) for step in range(1, 6)) / 5


def compressed(light):
    return light * (1 - light / 1.5e5)


def observed(detector, seed):
    """The fit of the source, and the intercept that B takes of its frames."""
    rng = np.random.default_rng(seed)
    stars = [Psf(3.5 * rng.normal(1, 0.004)).image(BOX.shape, SOURCE) for _ in FLUXES]
    images = np.array([detector(flux * star) for flux, star in zip(FLUXES, stars, strict=True)])
    reference = images[0]
    flat = np.ones(BOX.shape)
    stamps = [
        Stamp(BOX, rng.poisson(SKY + image) - SKY - reference, reference, SKY + reference, flat, np.ones((1, 1)))
        for image in images
    ]
    _, intercept = np.polyfit(FLUXES, images.reshape(len(FLUXES), -1), 1, w=FLUXES**-0.5)
    return fit_source(stamps, PSF, [PositionPrior(SOURCE, 1.0)], seeing=3.5), intercept.reshape(BOX.shape)


@pytest.mark.parametrize(
    ("detector", "name"),
    [(brighter_fatter, "brighter-fatter"), (trails, "trails along the columns"), (compressed, "at high counts")],
)
def test_the_fault_is_named_and_the_errors_cover_what_it_leaves_in_b(detector, name):
    fit, left_in_b = observed(detector, seed=0)
    assert name in fit.fault.name

    errors = star_in(fit.source.detector_errors, SOURCE, BOX).reshape(-1, left_in_b.size)
    noise = 0.3 * np.linalg.norm(left_in_b)  # what the errors may leave unexplained
    sigmas = np.linalg.solve(errors @ errors.T + 0.1 * noise**2 * np.eye(len(errors)), errors @ left_in_b.ravel())
    assert np.linalg.norm(sigmas) < 2
    assert np.linalg.norm(left_in_b.ravel() - sigmas @ errors) < noise


@pytest.mark.parametrize("seed", range(4))
def test_a_linear_detector_has_no_fault(seed):
    fit, _ = observed(lambda light: light, seed)
    assert fit.fault is None
    assert not len(fit.source.detector_errors)
