"""One sharp image from another year: its tie, its stars, and what it does for the light on the source."""

import math
from dataclasses import replace

import numpy as np
import pytest
from astropy.nddata import CCDData
from astropy.wcs import WCS
from matplotlib.figure import Figure
from scipy.spatial import KDTree

import lensblend
from lensblend.data.box import Box
from lensblend.data.frame import Defect
from lensblend.data.lazy import InMemory
from lensblend.data.mapper import IN_MEMORY
from lensblend.data.masks import distance_from
from lensblend.data.transform import Transform
from lensblend.errors import FrameError
from lensblend.inference.model_light import light_to_judge
from lensblend.inference.sharp_limit import light_given_sharp_image
from lensblend.photometry.sharp_image import SharpStars, measure_sharp_field
from lensblend.registration.sharp_tie import tie_sharp_image
from lensblend.registration.stars import find_stars
from lensblend.simulation import Blend, Psf, render
from lensblend.simulation.event import PIXEL_SCALE
from lensblend.simulation.rendering import expose
from lensblend.steps.judge import models_on_frames
from lensblend.steps.results import FramePixels, Images, Photometry, Solutions
from lensblend.steps.sharp_image import FoundSharpImage, find_sharp_image
from lensblend.steps.solve import scene_of
from trials import LENS, TRUE_MODEL, small_event

F_S, YEARS, SCALE, SIDE = 12_000.0, 10.0, 7.0, 320
MAS = 1000 * PIXEL_SCALE  # in a pixel of the ground's
LENS_FLUX, LENS_MOVED = 0.3 * F_S, np.array([120.0, -90.0]) / MAS  # 15 mas a year: well resolved, and no neighbour
NEIGHBOUR = Blend(0.8 * F_S, offset=(-0.9, 0.7))  # under 0.4 FWHM away, where the ground cannot tell it from the source
VARIABLE = Blend(2 * F_S, offset=(3.5, 3.0))


def turned(angle, scale, flip=1):
    return scale * np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]) * (flip, 1)


def sharp_frame(offsets, flux, matrix, *, source=(170.0, 150.0), fwhm=2.2, side=SIDE, saturation=60_000.0):
    """Stars at these offsets from the source in the ground's pixels, as a camera in space sees them."""
    expected = render((side, side), offsets @ matrix.T + source, 3 * flux, Psf(fwhm)) + 50
    return expose(expected, np.random.default_rng(2), gain=1.0, read_noise=4.0, saturation=saturation)


@pytest.fixture(scope="module")
def event():
    blends = [Blend(LENS_FLUX), NEIGHBOUR, VARIABLE]
    return small_event(3, frames={"I": 14}, density=0.7, blends=blends, source_flux=F_S, clear_radius=2.5)


@pytest.fixture(scope="module")
def later_sky(event):
    """Offsets and fluxes ten years on, in another filter. The lens has left, and the variable has faded."""
    rng = np.random.default_rng(5)
    field = event.field.positions - event.source
    offsets = np.vstack([NEIGHBOUR.offset, VARIABLE.offset, field])
    offsets = offsets + rng.normal(0, 3 * YEARS / MAS, offsets.shape)
    flux = np.array([F_S, LENS_FLUX, NEIGHBOUR.flux, VARIABLE.flux / 2, *event.field.flux])
    return np.vstack([(0, 0), LENS_MOVED, offsets]), flux * rng.lognormal(0, 0.03, len(flux))


@pytest.fixture(scope="module")
def measured(event, later_sky):
    """The sharp frame is turned and mirrored, and its WCS gives only its scale: it points at another field."""
    wcs = WCS(naxis=2)
    wcs.wcs.ctype = ["RA---TAN", "DEC--TAN"]
    wcs.wcs.cdelt = np.array([-1, 1]) * PIXEL_SCALE / SCALE / 3600
    sharp = CCDData(sharp_frame(*later_sky, turned(2.2, SCALE, flip=-1)).image, unit="adu", wcs=wcs)
    count = len(event.frames)
    registered = lensblend.register(
        [*(frame.pixels.image for frame in event.frames), sharp],
        [*(frame.hjd for frame in event.frames), LENS.t_0 + 365.25 * YEARS],
        target=event.source,
        datasets=["I"] * count + ["space"],
        names=[*map(str, range(count)), "sharp"],
    )
    return lensblend.measure(lensblend.subtract(registered))


@pytest.fixture(scope="module")
def analysis(measured):
    return lensblend.judge(lensblend.stack(lensblend.solve(measured, {"true": TRUE_MODEL})))


def test_it_is_used_but_gives_neither_the_grid_nor_a_point_of_the_light_curve(analysis):
    results = analysis.results
    assert (results["grid"], list(results["datasets"])) == ("0", ["I"])
    assert {"file": "sharp", "used": True, "reason": None} in results["frames"]
    assert "sharp" not in analysis.lightcurve["file"]
    sharp = results["sharp_image"]
    assert (sharp["years"], sharp["scale"]) == pytest.approx((YEARS, SCALE), rel=0.01)
    assert sharp["tie_error"] < 0.05
    assert (sharp["x"] - 1, sharp["y"] - 1) == pytest.approx((170, 150), abs=3 * SCALE * sharp["tie_error"])


def test_a_lens_that_has_left_the_source_is_still_its_light_and_is_measured_better(measured, analysis):
    fluxes = analysis.results["models"]["true"]["bands"]["I"]
    lens = fluxes["lens_flux"]
    truth = LENS_FLUX / F_S * fluxes["f_s"]
    assert lens["value"] == pytest.approx(truth, abs=2.5 * lens["error"])
    assert truth < lens["high"] < 2 * truth

    photometry = measured._result(Photometry)
    alone = replace(photometry, registered=photometry.registered.model_copy(update={"sharp_frames": []}))
    without = scene_of(alone, IN_MEMORY).light_in(0)
    with_it = analysis._result(Solutions).scene.light_in(0)
    assert with_it.value.error < 0.7 * without.value.error


def test_its_own_light_at_the_source_measures_the_lens_again(analysis):
    images = analysis._result(Images)
    model = models_on_frames(images)["true"]
    alone = light_to_judge(images.scene, model).flux([0]).value
    with_it = light_given_sharp_image(images.scene, model).flux([0]).value
    assert with_it.error < 0.95 * alone.error
    assert with_it.value == pytest.approx(LENS_FLUX / F_S * model.datasets[0].fluxes.f_s, abs=2.5 * with_it.error)


def test_its_stars_are_in_the_scenes_with_the_fluxes_that_the_ground_gives(event, analysis):
    fluxes = analysis.results["models"]["true"]["bands"]["I"]
    field = event.field.where(np.hypot(*(event.field.positions - event.source - VARIABLE.offset).T) < 1.5)
    for blend, others in ((NEIGHBOUR, 0), (VARIABLE, field.flux.sum())):  # light within half a FWHM is one star
        star = min(fluxes["stars"], key=lambda one: math.dist((one["dx"], one["dy"]), blend.offset))
        assert (star["dx"], star["dy"]) == pytest.approx(blend.offset, abs=0.4)
        assert star["flux"] / fluxes["f_s"] == pytest.approx((blend.flux + others) / F_S, rel=0.15)


def test_the_figure_shows_it_turned_as_b_is_with_the_source_marked(analysis):
    _, _, close = analysis.plot.sharp_image(Figure().add_subplot())
    (picture,) = close.images
    left, _, bottom, _ = picture.get_extent()
    image = np.asarray(picture.get_array())
    per_pixel = len(image) * 4 / len(analysis.plot._contents.pictures["I"].reference)  # of the ground's

    def light_at(offset):
        x, y = np.multiply(offset, per_pixel) - (left, bottom)
        return Box.around((x, y), 2).cut(image).max()

    assert min(map(light_at, [(0, 0), LENS_MOVED, NEIGHBOUR.offset])) > 20 * light_at((0.9, 0.9))


def test_one_that_shows_little_but_the_source_says_little_and_nothing_false(measured, analysis):
    """It reaches two FWHM from the source, which leaves no field on which to measure its filter."""
    scene = analysis._result(Solutions).scene
    image = scene.sharp.image
    field = image.field
    here = field.from_main.of(image.source)
    is_kept = np.hypot(*(field.stars.xy - here).T) < 6 * SCALE
    stars = SharpStars(**{name: values[is_kept] for name, values in vars(field.stars).items()})
    limit = np.where(distance_from(here, field.limit.shape) < 6 * SCALE, field.limit, np.nan)
    small = replace(image, field=replace(field, stars=stars, limit=limit))
    found = scene_of(measured._result(Photometry), IN_MEMORY, FoundSharpImage({}, small))
    assert found.obstacle is None
    assert found.sharp.fits["I"].scatter > 0.3
    assert abs(found.light_in(0).sigmas_of(scene.light_in(0).at(0))) < 2


@pytest.mark.parametrize(("shift", "said"), [((28, 0), "does not cover the source"), (None, "another field")])
def test_one_that_cannot_serve_is_set_aside(measured, later_sky, shift, said):
    offsets, flux = later_sky
    offsets = offsets + shift if shift else np.random.default_rng(1).uniform(-60, 60, offsets.shape)
    frame = sharp_frame(offsets, flux, turned(0, SCALE))
    photometry = measured._result(Photometry)
    pixels = FramePixels(lambda box: frame, InMemory(None))
    found = find_sharp_image(replace(photometry, pixels={"sharp": pixels}), IN_MEMORY)
    assert found.image is None
    assert said in found.set_aside["sharp"]


@pytest.mark.parametrize(
    ("scale", "fwhm", "angle", "flip"), [(3.0, 1.4, 0.3, 1), (10.0, 2.2, 4.0, -1), (14.0, 5.0, 1.0, 1)]
)
def test_it_is_tied_with_no_wcs_at_any_scale_turn_and_mirror(event, later_sky, scale, fwhm, angle, flip):
    ground = event.frames[0].pixels
    side = round(48 * scale)
    place = (0.45 * side, 0.6 * side)
    frame = sharp_frame(*later_sky, turned(angle, scale, flip), source=place, fwhm=fwhm, side=side, saturation=5e3)
    tie = tie_sharp_image(find_stars(ground.image, ground.mask), frame, fwhm=fwhm, source=event.source, hint=None)
    assert tie.transform.of(event.source) == pytest.approx(place, abs=0.25 * scale)
    assert tie.transform.scale_at(event.source) == pytest.approx(scale, rel=0.01)


def test_a_blank_frame_is_not_tied(event):
    ground = event.frames[0].pixels
    frame = sharp_frame(np.zeros((0, 2)), np.zeros(0), np.eye(2), side=128)
    with pytest.raises(FrameError, match="do not match"):
        tie_sharp_image(find_stars(ground.image, ground.mask), frame, fwhm=2.2, source=event.source, hint=None)


@pytest.mark.parametrize("fwhm", [1.4, 2.2, 5.5])
def test_no_star_above_the_limit_is_missed_and_no_cosmic_ray_is_trusted(later_sky, fwhm):
    offsets, flux = later_sky
    scale = 3 * fwhm
    side = round(40 * scale)
    frame = sharp_frame(offsets, flux, scale * np.eye(2), source=(side / 2, side / 2), fwhm=fwhm, side=side)
    rays = np.random.default_rng(4).integers(10, side - 10, (12, 2))
    for x, y in rays:
        frame.image[y, x : x + 1 + x % 3] += 3000
    frame.mask[frame.image > 20_000] = Defect.SATURATED
    from_main = Transform.affine(scale * np.eye(2), (side / 2, side / 2))
    field = measure_sharp_field(frame, from_main, fwhm=fwhm, source=(0, 0))

    stars = field.stars
    places = field.from_main(offsets)
    is_plain = (3 * flux > 2 * field.limit_at(offsets)) & (np.abs(offsets).max(axis=1) < 18)
    assert is_plain.sum() > 50
    assert KDTree(stars.xy).query(places[is_plain])[0].max() < field.fwhm

    true_flux = np.array([3 * flux[near].sum() for near in KDTree(places).query_ball_point(stars.xy, field.fwhm)])
    is_false = (true_flux == 0) & (np.abs(field.from_main.inverse(stars.xy, near=(0, 0))).max(axis=1) < 18)
    assert (stars.flux / stars.flux_err)[is_false & (stars.flux > 1000)].max(initial=0) < 3
    is_sure = stars.flux > 20 * stars.flux_err
    assert np.median(np.abs(stars.flux / np.maximum(true_flux, 1) - 1)[is_sure]) < 0.05
