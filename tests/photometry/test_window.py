"""The answer does not turn on the window, in a sparse field or a crowded one; and the checks that go with it."""

import math
from dataclasses import replace

import numpy as np
import pytest

import lensblend
from lensblend.errors import InputError
from lensblend.photometry.aperture_check import check_flux_unit
from lensblend.simulation import Blend
from lensblend.steps.results import Photometry
from trials import small_event

BLEND = Blend(9000, offset=(3.15, 0))  # just over one FWHM away, where a small change used to drop it from F_b
STARS = [(-95, 60, 4e4), (90, -85, 6e4), (100, 90, 3e4), (-80, -100, 5e4), (20, 105, 4e4), (-18, 22, 1500)]
AFTERIMAGE = (25.0, -20.0)  # from the source
GALAXY = (-25.0, -24.0)


def sparse_images(event):
    """Beside a few stars far away, an afterimage that fades from frame to frame, and a galaxy."""
    rng, images = np.random.default_rng(0), []
    for index, frame in enumerate(event.frames):
        shape = frame.pixels.image.shape
        afterimage = 6000 * math.exp(-index / 4) * frame.psf.image(shape, np.add(frame.source, AFTERIMAGE))
        wide = replace(frame.psf, fwhm=math.hypot(frame.psf.fwhm, 4.5))
        galaxy = 2e4 * frame.scale * wide.image(shape, np.add(frame.source, GALAXY))
        images.append(frame.pixels.image + rng.poisson(2 * (afterimage + galaxy)) / 2)
    return images


def subtracted(field, seed, window=None):
    if field == "sparse":
        blends = [BLEND, *(Blend(flux, offset=(x, y)) for x, y, flux in STARS)]
        event = small_event(seed, size=256, density=0.0, blends=blends)
        images = sparse_images(event)
    else:
        event = small_event(seed, size=128, density=0.7, blends=[BLEND])
        images = [frame.pixels.image for frame in event.frames]
    config = {"instrument": {"gain": 2.0, "read_noise": 6.0, "saturation": 6e4}, "target": {"window": window}}
    times = [frame.hjd for frame in event.frames]
    return event, lensblend.subtract(lensblend.register(images, times, target=event.source, config=config))


def dataset_of(reduction):
    return reduction._result(Photometry).datasets["I"]


def answer(event, reduction):
    """F_s in the counts of a clear frame, F_b / F_s, and the light curve with its errors, over F_s."""
    dataset = dataset_of(reduction)
    frames = [event.frames[int(point.name)] for point in dataset.points]
    magnification = np.array([frame.magnification for frame in frames])
    flux, error = np.transpose([(point.delta_flux, point.delta_flux_err) for point in dataset.points])
    f_s, offset = np.polyfit(magnification, flux, 1, w=1 / error)
    unit = np.median([point.scale / frame.scale for point, frame in zip(dataset.points, frames, strict=True)])
    return f_s * unit, (offset + dataset.calibration.zero_point) / f_s, (flux - offset) / f_s, error / f_s


@pytest.fixture(scope="module", params=[("sparse", 1), ("sparse", 2), ("crowded", 1), ("crowded", 2)], ids=str)
def whole(request):
    event, reduction = subtracted(*request.param)
    return request.param, event, lensblend.measure(reduction)


def test_the_answer_does_not_turn_on_the_window(whole):
    (field, seed), event, reduction = whole
    f_s, blend, curve, error = answer(event, reduction)
    assert f_s == pytest.approx(event.event.source_flux, rel=0.04)

    window = int(np.random.default_rng(seed).integers(72, 110))
    cut = lensblend.measure(subtracted(field, seed, window)[1])
    cut_f_s, cut_blend, cut_curve, cut_error = answer(event, cut)
    assert cut_f_s == pytest.approx(f_s, rel=0.04)
    assert cut_blend == pytest.approx(blend, abs=0.08)
    assert (np.abs(cut_curve - curve) < 3 * np.hypot(error, cut_error)).all()
    assert cut.results["blend_radius"] == pytest.approx(reduction.results["blend_radius"], rel=0.1)
    assert any("was widened" in note for note in cut.notes) == (field == "sparse")


def test_far_stars_are_check_stars_and_an_afterimage_and_a_galaxy_are_not(whole):
    (field, _), _, reduction = whole
    dataset = dataset_of(reduction)
    offsets = dataset.neighbourhood.check_stars.xy - dataset.source

    def is_check_star(offset):
        return np.linalg.norm(offsets - offset, axis=1).min() < 3

    assert (dataset.neighbourhood.proven_stars is not None) == (field == "sparse")
    if field == "sparse":
        assert all(is_check_star((x, y)) for x, y, flux in STARS if flux > 1e4)
        assert not is_check_star(AFTERIMAGE)
        assert not is_check_star(GALAXY)


def test_the_aperture_confirms_the_flux_unit_and_catches_a_wrong_one(whole):
    _, _, reduction = whole
    check = reduction.results["bands"]["I"]["aperture"]
    assert check["ratio"] == pytest.approx(0.98, abs=0.04)
    assert not check["failed"]

    dataset = dataset_of(reduction)
    points = tuple(replace(point, delta_flux=0.75 * point.delta_flux) for point in dataset.points)
    wrong = check_flux_unit(replace(dataset, points=points))
    assert wrong.failed
    assert wrong.ratio == pytest.approx(check["ratio"] / 0.75, rel=0.01)


def test_the_blends_radius_can_be_set_and_says_what_f_b_holds():
    event, reduction = subtracted("crowded", 1, 80)
    blends = {}
    for radius in (2.0, 4.5):
        measured = lensblend.measure(reduction, config={"target": {"blend_radius": radius}})
        assert measured.results["blend_radius"] == pytest.approx(radius)
        assert any(f"within {radius} pixels" in note for note in measured.notes)
        blends[radius] = answer(event, measured)[1]
    assert blends[4.5] - blends[2.0] == pytest.approx(BLEND.flux / event.event.source_flux, abs=0.1)
    with pytest.raises(InputError, match="at most"):
        lensblend.measure(reduction, config={"target": {"blend_radius": 30}})
