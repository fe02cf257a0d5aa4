"""Choosing the reference's frames, and stacking them."""

from dataclasses import replace

import numpy as np
import pytest

from lensblend.data.frame import Defect, Frame
from lensblend.data.masks import disc
from lensblend.data.noise import NoiseModel
from lensblend.simulation import Psf, star_field
from lensblend.subtraction.choice import blur_limit, choose_members, light_at
from lensblend.subtraction.reference import Reference, as_reference, average, match_to

SHAPE, SOURCE = (140, 64), (30.0, 30.0)


def blank(seed, sigma=10.0):
    image = np.random.default_rng(seed).normal(0, sigma, SHAPE).astype(np.float32)
    return Reference(image, np.full(SHAPE, sigma**2, np.float32), np.zeros(SHAPE, np.uint8), 3.0)


def test_a_matched_frame_gives_its_brighter_source_the_anchors_psf_and_scale():
    sharp, broad, source = Psf(2.8), Psf(3.2, elongation=1.15), (60.4, 66.2)
    anchor, other = star_field(sharp, density=1), star_field(broad, density=1, noise_seed=1, scale=0.7, sky=800)
    frame = replace(other.frame, image=(other.frame.image + 7e4 * broad.image((128, 128), source)).astype(np.float32))
    matched = match_to(as_reference(frame, fwhm=3.2, sky=800), anchor.frame, fwhm=2.8, sky=500, source=source)
    star, near = 1e5 * sharp.image((128, 128), source), disc(source, 8, (128, 128))
    left = (matched.image - (anchor.expected - 500))[near]
    unmatched = 1e5 * broad.image((128, 128), source)
    assert np.abs(left - star[near]).max() < 0.35 * np.abs(unmatched - star).max()
    assert left.sum() == pytest.approx(star[near].sum(), rel=0.015)


def test_the_stack_has_the_least_noise_that_its_frames_allow_and_says_so():
    sigmas = np.array([10.0, 14.0, 30.0])
    stack = average([blank(seed, sigma) for seed, sigma in enumerate(sigmas)], source=None)
    least = (sigmas**-2).sum() ** -0.5
    assert (stack.image.std(), stack.sky_sigma) == pytest.approx((least, least), rel=0.03)


def test_masked_pixels_and_outliers_are_left_out_and_only_a_pixel_that_no_frame_has_is_lost():
    members = [blank(seed) for seed in range(4)]
    members[0].image[130, 10] = 5000
    members[1].image[100, 20], members[1].mask[100, 20] = 40, Defect.BAD_PIXEL
    for member in members:
        member.mask[90, 50] = Defect.SATURATED
    stack = average(members, source=SOURCE)
    assert stack.image[130, 10] == pytest.approx(np.mean([m.image[130, 10] for m in members[1:]]), abs=1e-3)
    assert stack.image[100, 20] == pytest.approx(np.mean([members[i].image[100, 20] for i in (0, 2, 3)]), abs=1e-3)
    assert stack.variance[100, 20] == pytest.approx(100 / 3)
    assert np.argwhere(stack.mask).tolist() == [[90, 50]]
    assert stack.mask[90, 50] & Defect.SATURATED


def test_a_source_that_is_bright_in_one_frame_keeps_the_shape_of_a_star():
    star, members = Psf(3.0).image(SHAPE, SOURCE), [blank(seed) for seed in range(4)]
    members[2].image[:] += 4e4 * star
    extra = average(members, source=SOURCE).image - average([blank(seed) for seed in range(4)], source=SOURCE).image
    np.testing.assert_allclose(extra, 1e4 * star, atol=0.01)


def chosen(**columns):
    usual = {"fwhm": np.full(20, 3.0), "noise": np.ones(20), "coverage": np.ones(20), "source_flux": np.ones(20)}
    return choose_members(**usual | columns, pixels=256**2)


@pytest.mark.parametrize(
    ("column", "poor"), [("fwhm", 4.5), ("noise", 4), ("coverage", 0.6), ("source_flux", 20), ("source_flux", np.nan)]
)
def test_frames_are_chosen_sharp_deep_whole_and_with_a_faint_unmasked_source(column, poor):
    members = chosen(**{column: np.where(np.arange(20) < 12, poor, 3.0 if column == "fwhm" else 1.0)})
    assert len(set(members)) == len(members) > 1
    assert min(members) >= 12


def test_the_sharpest_member_is_the_anchor():
    assert chosen(fwhm=3 + 0.01 * np.abs(np.arange(20) - 7))[0] == 7


def test_a_seasons_usual_seeing_is_kept_and_one_very_bad_frame_is_not():
    usual = 3.5 * np.exp(0.18 * np.linspace(-2, 2, 30))
    assert usual.max() < blur_limit(np.append(usual, 9.0)) < 9


def test_the_rough_flux_follows_the_star_and_is_unknown_under_a_mask():
    def frame(flux):
        return Frame(500 + flux * Psf(3.0).image(SHAPE, SOURCE), np.zeros(SHAPE, np.uint8), NoiseModel.uniform(9, 0.5))

    faint, bright = frame(1e4), frame(5e4)
    assert light_at(bright, SOURCE, fwhm=3.0) == pytest.approx(5 * light_at(faint, SOURCE, fwhm=3.0))
    assert 7000 < light_at(faint, SOURCE, fwhm=3.0) < 1e4
    bright.mask[31, 30] = Defect.SATURATED
    assert np.isnan(light_at(bright, SOURCE, fwhm=3.0))


def test_a_bright_star_that_one_frames_edge_cuts_is_kept_out_of_kernel_fits():
    image = (1e5 * (Psf(3.0).image((96, 96), (20, 48)) + Psf(3.0).image((96, 96), (70, 48)))).astype(np.float32)
    whole = Reference(image, np.full(image.shape, 100, np.float32), np.zeros(image.shape, np.uint8), 3.0)
    cut = replace(whole, mask=np.where(np.arange(96) < 20, Defect.NO_DATA, whole.mask).astype(np.uint8))
    usable = average([whole, cut], source=None).fittable(3.0, None)
    assert (usable[48, 22], usable[48, 70], usable[20, 20]) == (False, True, True)
