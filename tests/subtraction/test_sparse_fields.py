"""Kernels from a handful of stars: which terms they earn, and how far they can be trusted at the source."""

import math

import numpy as np
import pytest

from lensblend.data.dataset import Epoch
from lensblend.data.frame import Frame
from lensblend.data.lazy import InMemory
from lensblend.data.noise import NoiseModel
from lensblend.errors import FrameError
from lensblend.simulation import Psf, render
from lensblend.subtraction.difference import Subtractor
from lensblend.subtraction.kernel import Kernel
from lensblend.subtraction.reference import as_reference, build_reference
from lensblend.subtraction.scale import fractional_residuals, measure_scale, scale_notes, scale_warnings
from lensblend.subtraction.subtracted import SubtractedEpoch, SubtractionPlan, subtract

SHAPE = (160, 160)
SKY = 300.0
SOURCE = (24.3, 22.6)  # in a corner, away from all the stars
STARS = np.array([(70.2, 130.5), (95.6, 75.1), (135.3, 55.8), (128.7, 120.4), (60.4, 90.3)])
FLUX = np.array([2e5, 6e5, 1e5, 6e4, 4e4])


def frame_of(fwhm, seed, *, flux=FLUX, source_flux=1e6):
    positions = np.vstack([STARS[: len(flux)], SOURCE])
    expected = SKY + render(SHAPE, positions, np.append(flux, source_flux), Psf(fwhm))
    image = np.random.default_rng(seed).normal(expected, np.sqrt(expected))
    return Frame(image.astype(np.float32), np.zeros(SHAPE, np.uint8), NoiseModel.uniform(0.01, 1.0))


def epoch_of(fwhm, seed, **changes):
    return Epoch(str(seed), 0.0, 0.0, SKY, fwhm, 1.0, 1.0, 1.0, InMemory(frame_of(fwhm, seed, **changes)))


def share_left_at_source(difference, frame):
    box = np.s_[None, 17:30, 18:31]
    return fractional_residuals(difference.image[box], (frame.image - difference.image)[box])[0]


def scale_with(flux, *, change=1.0):
    reference = as_reference(frame_of(3.0, 0, flux=flux), fwhm=3.0, sky=SKY)
    epoch = epoch_of(4.0, 1, flux=flux * change)
    packed, quality = subtract(epoch, SubtractionPlan(InMemory(reference), 4.0, SOURCE))
    done = SubtractedEpoch(**vars(epoch), difference=InMemory(packed), kernel=InMemory(packed.kernel), quality=quality)
    return measure_scale(done, SOURCE, STARS[: len(flux)]), packed.kernel


@pytest.fixture(scope="module")
def subtractor():
    return Subtractor(as_reference(frame_of(3.0, 0), fwhm=3.0, sky=SKY), broad_fwhm=4.0, source=SOURCE)


def test_stars_that_stray_by_their_colours_do_not_tilt_the_kernel_and_the_error_covers_them(subtractor):
    rng = np.random.default_rng(1)
    misses = []
    errors = []
    for seed in range(1, 13):
        frame = frame_of(4.0, seed, flux=FLUX * rng.normal(1, 0.015, len(FLUX)))
        difference = subtractor(frame, fwhm=4.0)
        misses.append(share_left_at_source(difference, frame))
        errors.append(difference.fit.flux_error)
    rms_miss, rms_error = np.sqrt(np.mean(np.square([misses, errors]), axis=1))
    assert rms_miss < 0.02  # no more than one star's own
    assert rms_error == pytest.approx(rms_miss, rel=0.5)


def test_the_references_noise_earns_no_spatial_terms():
    flux = FLUX[:2] / 20
    subtractor = Subtractor(as_reference(frame_of(3.0, 0, flux=flux), fwhm=3.0, sky=SKY), broad_fwhm=4, source=SOURCE)
    assert [subtractor(frame_of(3.0, seed, flux=flux), fwhm=3.0).fit.degree for seed in (1, 2, 3)] == [0, 0, 0]


def test_two_stars_that_disagree_show_it_although_the_kernel_follows_the_brighter():
    scale, _ = scale_with(np.array([3e4, 6e5]), change=np.array([1.0, 1.04]))
    assert scale.scale == pytest.approx(1.04, abs=0.01)
    assert scale.error > 0.015
    assert math.isnan(scale.scatter)
    assert "too few" in scale_notes({"I": [scale]})[0]


def test_a_star_that_is_left_out_shows_all_of_its_change():
    _, kernel = scale_with(FLUX, change=np.array([1, 1.01, 1, 1, 1]))
    stored = Kernel.from_arrays(kernel.arrays())
    absorbed = stored.at(SOURCE).sum() - scale_with(FLUX)[1].at(SOURCE).sum()
    assert absorbed > 0.004
    assert stored.left_out.at(STARS)[1] == pytest.approx(absorbed, abs=0.003)


def test_a_lone_star_does_not_vouch_for_the_scale_that_it_fixed():
    scale, _ = scale_with(FLUX[:1])
    assert scale.stars == 0
    assert scale_notes({"I": [scale]}) == []
    assert "cannot be checked" in scale_warnings({"I": [scale]})[0]


def test_faint_stars_put_no_rings_around_a_bright_source_in_the_reference():
    members = [epoch_of(3.0 + 0.1 * seed, seed, flux=np.array([2500.0])) for seed in range(4)]
    around_source = build_reference(members, source=SOURCE).image[:46, :48]
    assert around_source.sum() == pytest.approx(1e6, rel=0.02)
    assert around_source.min() > -4 * math.sqrt(SKY / 4)


def test_a_stamp_that_is_too_small_for_a_kernel_is_told_so_with_the_size_that_would_do():
    frame = frame_of(4.0, 0)
    stamp = Frame(frame.image[:40, :44], frame.mask[:40, :44], frame.noise)
    with pytest.raises(FrameError, match=r"44 × 40 pixels it is too small to fit a kernel.* about 64 pixels"):
        Subtractor(as_reference(stamp, fwhm=4.0, sky=SKY), broad_fwhm=8.0, source=SOURCE)
