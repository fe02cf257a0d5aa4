"""One frame less a reference of the same stars."""

from dataclasses import replace

import numpy as np
import pytest

from lensblend.data.box import Box
from lensblend.data.fourier import convolve
from lensblend.data.frame import Defect
from lensblend.data.masks import disc
from lensblend.errors import FrameError
from lensblend.simulation import Psf, star_field
from lensblend.subtraction.difference import Subtractor
from lensblend.subtraction.reference import Reference, as_reference
from lensblend.subtraction.scale import fractional_residuals

SIZE, SCALE, SOURCE = 160, 0.8, (70.3, 84.6)
SHARP, BROAD = Psf(2.8), Psf(4.0)
SHAPE = (SIZE, SIZE)


def field(psf, **changes):
    return star_field(psf, **{"seed": 3, "size": SIZE, "density": 1.0, "scale": SCALE, "noise_seed": 1} | changes)


@pytest.fixture(scope="module")
def reference():
    """As deep as nine frames."""
    one = field(SHARP, scale=1.0, noise_seed=0)
    image = one.expected + (one.frame.image - one.expected) / 3 - 500
    return Reference(image.astype(np.float32), one.frame.noise.variance(one.expected) / 9, one.frame.mask, SHARP.fwhm)


@pytest.fixture(scope="module")
def subtract(reference):
    return Subtractor(reference, broad_fwhm=4.5, source=SOURCE)


@pytest.fixture(scope="module")
def clean(subtract):
    return subtract(field(BROAD).frame, fwhm=BROAD.fwhm)


def scatter(difference, where=...):
    """In units of the frame's own noise."""
    return np.sqrt(np.nanmean((difference.image**2 / difference.variance)[where]))


def scale_of(difference):
    return difference.fit.kernel.at(SOURCE).sum()


def with_light(light, psf=BROAD):
    frame = field(psf).frame
    return replace(frame, image=(frame.image + light).astype(np.float32))


def assert_same_kernel(one, other):
    """They give a star the same flux to 0.2%, and the same pixels to 0.5% of its peak."""
    stars = [convolve(SHARP.image((31, 31), (15, 15)), each.fit.kernel.at(SOURCE)) for each in (one, other)]
    assert scale_of(one) == pytest.approx(scale_of(other), rel=0.002)
    np.testing.assert_allclose(*stars, atol=0.005 * stars[1].max())


@pytest.mark.parametrize(
    "psf",
    [SHARP, BROAD, Psf(5.0), Psf(4.0, elongation=1.8, angle=0.6)],
    ids=["equal", "broader", "much broader", "trailed"],
)
def test_only_noise_is_left_and_the_kernels_sum_is_the_flux_ratio(subtract, psf):
    truth = field(psf, sky=900)
    difference = subtract(truth.frame, fwhm=psf.fwhm)
    assert np.isfinite(difference.image).mean() > 0.75
    assert 0.97 < scatter(difference) < 1.08
    assert scatter(difference, truth.expected > 2000) < 1.2
    assert scale_of(difference) == pytest.approx(SCALE, rel=0.005)  # so few stars barely tell the wings from the sky
    assert difference.fit.rejected < 0.02


def test_with_enough_stars_the_flux_scale_holds_to_two_parts_in_a_thousand():
    sharp = as_reference(field(SHARP, size=512, scale=1.0, noise_seed=0).frame, fwhm=SHARP.fwhm, sky=500)
    difference = Subtractor(sharp, broad_fwhm=4.5, source=None)(field(BROAD, size=512).frame, fwhm=BROAD.fwhm)
    assert scale_of(difference) == pytest.approx(SCALE, rel=0.002)


def test_a_frame_sharper_than_the_reference_does_not_ring(subtract):
    truth = field(Psf(2.4))
    difference = subtract(truth.frame, fwhm=2.4)
    assert scatter(difference) < 1.25
    assert scatter(difference, truth.expected > 2000) < 1.5
    assert np.isfinite(difference.image[truth.expected > 2000]).mean() > 0.7
    assert scale_of(difference) == pytest.approx(SCALE, rel=0.003)


def test_the_kernel_follows_seeing_that_varies_across_the_frame(reference, subtract):
    truth = field(Psf(4.0, gradient=(0.15, -0.1)))
    varying = subtract(truth.frame, fwhm=4.0)
    constant = Subtractor(reference, broad_fwhm=4.5, source=SOURCE, degree=0)(truth.frame, fwhm=4.0)
    stars = truth.expected > 1500
    assert scatter(varying, stars) < 1.25 < 2 < scatter(constant, stars)
    corners = [varying.fit.kernel.at((x, y)).sum() for x in (20, 140) for y in (20, 140)]
    assert corners == pytest.approx([SCALE] * 4, rel=0.004)


def test_a_sloping_sky_goes_into_the_background(subtract, clean):
    y, x = np.indices(SHAPE)
    difference = subtract(with_light(0.5 * x - 0.3 * y), fwhm=BROAD.fwhm)
    extra = difference.fit.kernel.background(Box.of(SHAPE)) - clean.fit.kernel.background(Box.of(SHAPE))
    np.testing.assert_allclose(extra, 0.5 * x - 0.3 * y, atol=2)
    assert_same_kernel(difference, clean)


def test_a_bright_source_stays_whole_in_the_difference_and_does_not_pull_the_kernel(subtract, clean):
    difference = subtract(with_light(3e5 * BROAD.image(SHAPE, SOURCE)), fwhm=BROAD.fwhm)
    assert difference.image[disc(SOURCE, 14, SHAPE)].sum() == pytest.approx(3e5, rel=0.015)
    assert_same_kernel(difference, clean)


@pytest.mark.parametrize("change", [-0.5, 0.15, 0.6])
def test_a_variable_among_the_brightest_stars_does_not_pull_the_kernel(subtract, clean, change):
    truth = field(BROAD)
    inside = np.flatnonzero(((truth.positions > 20) & (truth.positions < SIZE - 20)).all(1))
    star = next(i for i in inside if np.isfinite(clean.image[disc(truth.positions[i], 4, SHAPE)]).all())
    light = change * truth.flux[star] * BROAD.image(SHAPE, truth.positions[star])
    assert_same_kernel(subtract(with_light(light), fwhm=BROAD.fwhm), clean)


def test_cosmic_rays_are_masked_and_do_not_pull_the_kernel(subtract, clean):
    hits = (np.random.default_rng(0).random(SHAPE) < 0.002) & ~disc(SOURCE, 10, SHAPE)
    difference = subtract(with_light(5000.0 * hits), fwhm=BROAD.fwhm)
    assert np.isnan(difference.image[hits]).mean() > 0.95
    assert_same_kernel(difference, clean)


def test_masked_pixels_are_lost_alone_and_what_they_hold_does_not_matter(subtract, clean):
    bad = np.random.default_rng(0).random(SHAPE) < 0.003
    bad[:, 50] = True
    frames = [with_light(junk * bad) for junk in (0.0, 1e6)]
    calm, wild = (
        subtract(replace(frame, mask=frame.mask | bad * np.uint8(Defect.BAD_PIXEL)), fwhm=BROAD.fwhm)
        for frame in frames
    )
    assert np.array_equal(np.isnan(calm.image), np.isnan(clean.image) | bad)
    assert_same_kernel(calm, clean)
    assert_same_kernel(wild, clean)


def test_a_hole_in_the_reference_costs_only_its_surroundings(clean):
    frame = field(SHARP, scale=1.0, noise_seed=0).frame
    frame.image[40, 110], frame.mask[40, 110] = np.nan, Defect.NO_DATA
    subtract = Subtractor(as_reference(frame, fwhm=SHARP.fwhm, sky=500), broad_fwhm=4.5, source=SOURCE)
    difference = subtract(field(BROAD).frame, fwhm=BROAD.fwhm)
    lost = np.isnan(difference.image) & ~np.isnan(clean.image)
    assert lost[40, 110]
    assert lost[~disc((110, 40), 10, SHAPE)].sum() < 10
    assert scale_of(difference) == pytest.approx(SCALE, rel=0.005)


def test_a_frame_that_is_nearly_all_masked_is_refused_with_a_reason(subtract):
    frame = field(BROAD).frame
    frame.mask[:, :-9] = Defect.NO_DATA
    with pytest.raises(FrameError, match="too few"):
        subtract(frame, fwhm=BROAD.fwhm)


def test_the_share_of_a_star_that_is_left_does_not_depend_on_the_sky():
    star = 1e4 * BROAD.image((13, 13), (6.2, 5.9))
    found = fractional_residuals(np.array([0.03 * star + 20, -0.01 * star]), np.array([star + 500, star]))
    assert found == pytest.approx([0.03, -0.01])


def test_a_sharp_frame_is_subtracted_nearer_to_a_saturated_star_than_a_blurred_one(reference):
    core = disc((40, 40), 4, SHAPE)
    clipped = replace(reference, mask=core * np.uint8(Defect.SATURATED))
    subtract = Subtractor(clipped, broad_fwhm=8.0, source=SOURCE)
    sharp, blurred = (subtract(field(Psf(fwhm)).frame, fwhm=fwhm) for fwhm in (3.5, 8.0))
    ring = disc((40, 40), 13, SHAPE) & ~disc((40, 40), 10, SHAPE)
    assert np.isnan(blurred.image[ring]).all()
    assert np.isnan(sharp.image[disc((40, 40), 7, SHAPE)]).all()
    assert np.std((sharp.image / np.sqrt(sharp.variance))[ring]) == pytest.approx(1, abs=0.2)
