import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lensblend.data.box import Box
from lensblend.data.frame import Frame
from lensblend.data.transform import Transform
from lensblend.errors import FrameError
from lensblend.registration import matching
from lensblend.registration.correlation import match_pixels
from lensblend.registration.matching import StarMatcher
from lensblend.registration.solution import as_registered
from lensblend.registration.stars import Stars, find_stars
from lensblend.simulation import Psf, render, star_field

SIZE = 600


def similarity(*, angle=0.0, scale=1.0, flip=False, shift=(0, 0), size=SIZE):
    cos, sin = np.cos(angle), np.sin(angle)
    matrix = scale * np.array([[cos, -sin], [sin, cos]]) @ np.diag([-1 if flip else 1, 1])
    return lambda points: (points - SIZE / 2 + shift) @ matrix.T + size / 2


def catalogue(move=lambda points: points, *, sky_seed=0, noise_seed=0, size=SIZE, count=4000, scale=1.0):
    """What a frame would list of a sky three grids wide: with centroid errors, colours, and a tenth of stars lost."""
    sky, noise = np.random.default_rng(sky_seed), np.random.default_rng([noise_seed, 1])
    positions = move(sky.uniform(-SIZE, 2 * SIZE, (count, 2))) + noise.normal(0, 0.05, (count, 2))
    flux = scale * 3000 / sky.uniform(0.001, 1, count) * noise.lognormal(0, 0.15, count)
    seen = np.flatnonzero(((positions > 0) & (positions < size)).all(axis=1) & (noise.uniform(size=count) > 0.1))
    seen = seen[np.argsort(-flux[seen])]
    return Stars(*positions[seen].T, flux[seen], 3.0, 1.0, 500.0, 1.0)


def error(solution, move, size=SIZE):
    points = np.random.default_rng(5).uniform(0, SIZE, (4000, 2))
    points = points[((move(points) > 0) & (move(points) < size)).all(axis=1)]
    return np.sqrt(np.mean((solution.transform(points) - move(points)) ** 2))


@given(
    angle=st.floats(0, 2 * np.pi),
    scale=st.floats(0.5, 2.5),
    flip=st.booleans(),
    shift=st.tuples(*[st.floats(-SIZE / 3, SIZE / 3)] * 2),
)
def test_any_shift_rotation_flip_and_scale_is_found(angle, scale, flip, shift):
    move = similarity(angle=angle, scale=scale, flip=flip, shift=shift)
    solution = StarMatcher(catalogue())(catalogue(move, noise_seed=1, scale=0.4))
    assert error(solution, move) < 0.08
    assert solution.scale == pytest.approx(scale, rel=1e-3)
    assert solution.flux_ratio == pytest.approx(0.4, rel=0.3)
    assert solution.transform.degree == 1


@pytest.mark.parametrize(
    ("size", "shift"), [(150, (100, -80)), (1500, (0, 0)), (SIZE, (0.65 * SIZE, 0.65 * SIZE))], ids=str
)
def test_frames_of_other_size_or_small_overlap_match(size, shift):
    move = similarity(shift=shift, size=size)
    assert error(StarMatcher(catalogue())(catalogue(move, noise_seed=1, size=size)), move, size) < 0.06


@pytest.mark.parametrize("degree", [2, 3])
def test_distortion_terms_come_where_the_residuals_ask(degree):
    def move(points):
        offset = (points - SIZE / 2) / (SIZE / 2)
        return points + 7 + 2.5 * offset * (offset[:, :1] if degree == 2 else (offset**2).sum(axis=1, keepdims=True))

    solution = StarMatcher(catalogue())(catalogue(move, noise_seed=1))
    assert solution.transform.degree == degree
    assert error(solution, move) < 0.03
    assert solution.residual == pytest.approx(0.1, rel=0.25)


@pytest.mark.parametrize("count", [70, 400, 4000, 15_000])
def test_another_field_never_matches(count):
    matcher = StarMatcher(catalogue(count=count))
    for seed in range(1, 4):
        with pytest.raises(FrameError, match=r"another field|too few"):
            matcher(catalogue(sky_seed=seed, count=count))


@pytest.mark.parametrize("points", [np.arange(40.0).reshape(20, 2), np.ones((20, 2))], ids=["in a line", "in a heap"])
def test_degenerate_stars_are_no_match(points):
    with pytest.raises(FrameError):
        StarMatcher(catalogue())(Stars(*points.T, np.ones(20), 3.0, 1.0, 0.0, 1.0))


def test_hot_pixels_do_not_give_the_identity():
    field, rng = star_field(Psf(3.0), size=200, density=0.03), np.random.default_rng(0)
    hot = np.zeros((200, 200))
    hot[tuple(rng.integers(0, 200, (2, 300)))] = rng.uniform(2000, 40_000, 300)
    images = (
        rng.normal(500 + hot + render((200, 200), field.positions + shift, field.flux, Psf(3.0)), 16)
        for shift in ((0, 0), (6.3, -4.6))
    )
    grid, frame = (find_stars(image, np.zeros((200, 200), np.uint8)) for image in images)
    np.testing.assert_allclose(StarMatcher(grid)(frame).transform(np.array([[100.0, 100]])), [[106.3, 95.4]], atol=0.04)


def test_a_hint_that_is_many_pixels_off_serves_where_triangles_cannot():
    stretch = np.diag([1.0, 1.6])  # oblong pixels, in which no triangle keeps its shape
    frame = catalogue(lambda points: points @ stretch, noise_seed=1)
    solution = StarMatcher(catalogue())(frame, hint=lambda: Transform.affine(stretch, (25, -17)))
    assert error(solution, lambda points: points @ stretch) < 0.03


def test_a_wrong_hint_is_not_believed(monkeypatch):
    monkeypatch.setattr(matching, "_DEPTHS", (3, 384))  # so that the hint comes before any triangles that can work
    move = similarity(angle=1.0)
    assert error(StarMatcher(catalogue())(catalogue(move, noise_seed=1), hint=Transform.identity), move) < 0.03


def test_the_inverse_and_the_area_of_a_distorted_map():
    points = np.random.default_rng(0).uniform(0, 2000, (50, 2))
    images = points[:, ::-1] * 1.5 + 1e-5 * points**2
    transform = Transform.fit(points, images, degree=2)
    np.testing.assert_allclose(transform.inverse(images, near=(1000, 1000)), points, atol=1e-6)
    assert transform.area_on_mesh(np.array([1500]), np.array([800])) == pytest.approx(1.5**2 - 4e-10 * 1500 * 800)


def brightest(stars, count):
    return Stars(stars.x[:count], stars.y[:count], stars.flux[:count], 3.0, 1.0, 500.0, 1.0)


@pytest.mark.parametrize("count", [3, 4, 6])
def test_a_frame_that_shows_only_a_few_stars_is_matched_by_a_shift(count):
    move = similarity(shift=(13.4, -7.7))
    solution = StarMatcher(catalogue(count=300))(brightest(catalogue(move, noise_seed=1, count=300), count))
    assert error(solution, move) < 0.15


def test_three_stars_of_another_field_do_not_match():
    matcher = StarMatcher(catalogue(count=300))
    for seed in range(1, 30):
        with pytest.raises(FrameError):
            matcher(brightest(catalogue(sky_seed=seed, count=300), 3))


def test_a_wcs_gives_the_distortion_that_the_stars_are_too_few_to_fit_and_only_if_they_bear_it_out():
    def distort(points):
        offset = (points - SIZE / 2) / (SIZE / 2)
        return points + 0.6 * offset * (offset**2).sum(axis=1, keepdims=True)

    mesh = np.random.default_rng(0).uniform(0, SIZE, (60, 2))
    header = Transform.fit(mesh, distort(mesh), degree=3).shifted((4, -3))
    matcher = StarMatcher(catalogue(count=150))
    distorted = catalogue(distort, noise_seed=1, count=150)
    assert error(matcher(distorted, hint=lambda: header), distort) < 0.04
    assert error(matcher(distorted), distort) > 0.1
    assert error(matcher(catalogue(noise_seed=1, count=150), hint=lambda: header), lambda points: points) < 0.04


def test_frames_that_are_declared_registered_keep_their_pixels_unless_their_stars_say_otherwise():
    solution = as_registered(catalogue(), catalogue(similarity(shift=(0.1, 0)), noise_seed=1, scale=0.4))
    assert solution.transform.is_identity
    assert solution.flux_ratio == pytest.approx(0.4, rel=0.2)
    with pytest.raises(FrameError, match="declared registered"):
        as_registered(catalogue(), catalogue(similarity(shift=(9, 0)), noise_seed=1))


def test_a_small_stamp_in_poor_seeing_is_matched_by_its_pixels_and_another_field_is_not():
    def stamp(fwhm, box, *, seed=0, scale=1.0):
        frame = star_field(Psf(fwhm), size=64, density=1.5, seed=seed, scale=scale, noise_seed=1).frame
        return Frame(box.cut(frame.image), box.cut(frame.mask, 0), frame.noise)

    grid = stamp(3.5, Box(8, 8, 56, 56))
    solution = match_pixels(grid, stamp(7.0, Box(5, 12, 53, 60), scale=0.5), grid_fwhm=3.5, frame_fwhm=7.0)
    assert solution.transform.of((24, 24)) == pytest.approx((27, 20), abs=0.4)
    assert solution.flux_ratio == pytest.approx(0.5, rel=0.3)
    for seed in range(1, 6):
        assert match_pixels(grid, stamp(7.0, Box(8, 8, 56, 56), seed=seed), grid_fwhm=3.5, frame_fwhm=7.0) is None


@pytest.mark.parametrize("angle", [0.0, 0.002])
def test_the_quick_guess_and_the_quick_fit_give_the_map_of_the_plain_ones(monkeypatch, angle):
    grid, frame = catalogue(), catalogue(similarity(angle=angle, shift=(7.3, -4.1)), noise_seed=1)
    with monkeypatch.context() as patch:
        patch.setattr(StarMatcher, "_from_triangles", lambda *_: pytest.fail("a plain shift needs no triangles"))
        quick = StarMatcher(grid)(frame)
    monkeypatch.setattr(matching, "_MAJORITY", np.inf)
    monkeypatch.setattr("lensblend.registration.map_fit._INDEPENDENT", np.inf)
    plain = StarMatcher(grid)(frame)
    np.testing.assert_allclose(quick.transform(grid.positions), plain.transform(grid.positions), atol=1e-3)
