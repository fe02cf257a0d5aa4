"""A bright star that hardly varies is measured where it is, and not on what its subtraction leaves."""

import math

import numpy as np
import pytest

import lensblend
from lensblend.simulation import Blend
from lensblend.steps.results import Photometry
from trials import small_event

FRAMES, BRIGHT = 16, 4e5


def measured(event, *, wander):
    """The source's own image is moved by `wander` pixels, rms, in each frame, which no kernel can follow."""
    rng, images = np.random.default_rng(0), []
    for frame in event.frames:
        image = frame.pixels.image
        here, there = (
            frame.psf.image(image.shape, at) for at in (frame.source, frame.source + rng.normal(0, wander, 2))
        )
        images.append(image + BRIGHT * frame.scale * (there - here))
    config = {"instrument": {"gain": 2.0, "read_noise": 6.0, "saturation": 1e6}}
    registered = lensblend.register(images, [frame.hjd for frame in event.frames], target=event.source, config=config)
    return lensblend.measure(lensblend.subtract(registered))._result(Photometry).datasets["I"]


def distance_to_brightest(dataset):
    near = dataset.neighbourhood
    close = np.hypot(*(near.xy - dataset.source).T) < 6
    return math.dist(dataset.source, near.xy[np.argmax(near.flux * close)])


def test_a_transit_is_measured_on_its_star_and_the_source_counts_as_unplaced():
    def dip(hjd):
        return 1 - 0.02 * (hjd > 2460500)

    event = small_event(frames={"I": FRAMES}, source_flux=BRIGHT, blends=[], magnification=dip, saturation=1e6)
    dataset = measured(event, wander=0.06)
    assert distance_to_brightest(dataset) < 0.1
    assert dataset.neighbourhood.source.position_err > dataset.calibration.fwhm
    flux = np.array([point.delta_flux for point in dataset.points]) / dataset.calibration.zero_point
    assert np.polyfit([dip(point.hjd) for point in dataset.points], flux, 1)[0] == pytest.approx(1, abs=0.3)
    assert np.mean([not point.flag for point in dataset.points]) >= 0.85


def test_a_faint_event_beside_a_bright_star_is_still_placed_by_its_changes():
    blend = Blend(BRIGHT, offset=(1.5, 0.0))
    event = small_event(frames={"I": FRAMES}, source_flux=2500, blends=[blend], saturation=1e6)
    assert distance_to_brightest(measured(event, wander=0)) == pytest.approx(1.5, abs=0.3)
