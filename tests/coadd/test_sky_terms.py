"""Stars that move or vary, and things that pass through the field, put into the differences of a reduced event."""

from dataclasses import replace

import numpy as np
import pytest

from lensblend.coadd import stack as stacking
from lensblend.coadd.images import StackOptions, blend_coefficients, make_images, scatter_warnings, sharp_images_near
from lensblend.coadd.motion import ModelOfSource, measure_motions
from lensblend.coadd.terms import YEAR, choose_terms, epoch_warnings, peak_epoch
from lensblend.coadd.transients import mark_transients
from lensblend.data.lazy import InMemory
from lensblend.data.masks import distance_from
from lensblend.data.site import Site, towards_zenith
from lensblend.engine.workspace import Workspace
from lensblend.photometry.difference import frame_psf
from lensblend.photometry.points import Flag
from lensblend.photometry.psf import render
from lensblend.photometry.variable_neighbour import VariableNeighbour
from lensblend.records.model import Modelled
from lensblend.stages.opening import open_photometry
from trials import BLEND

BULGE, CHILE = (269.7, -29.9), Site(-29.0, -70.7)
YEARS = np.array([-6, -4, -2, 0, 0, 0, 0, 0, 0, 0, 0, 2, 3, 5])  # by which the baseline's frames are moved


@pytest.fixture(scope="module")
def still(reduced_event):
    return open_photometry(Workspace(reduced_event)).datasets["I"]


@pytest.fixture(scope="module")
def model(reduced_event):
    return Workspace(reduced_event).record("model", Modelled).models["true"]


@pytest.fixture(scope="module")
def magnification(still, model):
    return still.in_order(model.magnification)


def with_light(dataset, light):
    """The dataset with `light(index)`, an image in the reference's unit, added to each frame."""
    epochs = []
    for index, epoch in enumerate(dataset.epochs):
        packed, counts = epoch.difference(), (light(index) * epoch.scale).astype(np.float32)
        residual = (packed.residual + counts / epoch.quality.unit).astype(np.float16)
        changed = replace(packed, image=packed.image + counts, residual=residual)
        epochs.append(replace(epoch, difference=InMemory(changed)))
    return replace(dataset, epochs=tuple(epochs))


def stars(dataset, index, xy, flux):
    psf = frame_psf(dataset.psf, dataset.epochs[index].kernel_at(dataset.source))
    return render(psf, np.atleast_2d(xy), np.atleast_1d(flux), dataset.shape)


def dated(dataset, hjd):
    epochs = tuple(replace(epoch, hjd=date) for epoch, date in zip(dataset.epochs, hjd, strict=True))
    points = tuple(replace(point, hjd=date) for point, date in zip(dataset.points, hjd, strict=True))
    return replace(dataset, epochs=epochs, points=points)


def with_field_moved(dataset, shift):
    """Each star away from the source moved by `shift(index)` times a factor of its own."""
    around = dataset.neighbourhood
    away = around.resolved & (np.hypot(*(around.xy - dataset.source).T) > 10)
    xy, flux, own = around.xy[away], around.flux[away], np.random.default_rng(0).normal(size=(away.sum(), 1))
    return with_light(dataset, lambda i: stars(dataset, i, xy + own * shift(i), flux) - stars(dataset, i, xy, flux))


def images(dataset, magnification):
    return make_images(dataset, {"true": magnification}, StackOptions())["true"]


def change(one, other):
    """The most that any pixel of B, S, B_sharp or S_sharp differs, in its error before any widening."""
    return max(
        np.nanmax(np.abs(getattr(a.images, part) - getattr(b.images, part)) / getattr(a.images, f"{part}_err"))
        * a.error_factor
        for a, b in ((one.paper, other.paper), (one.sharp, other.sharp))
        for part in "bs"
    )


def terms_of(dataset, site=None):
    return choose_terms(dataset, epoch=peak_epoch(dataset), sites=[site] * len(dataset), direction=BULGE)


def trail(dataset, *, miss):
    y, x = np.indices(dataset.shape) - np.array(dataset.source)[::-1, None, None]
    return 150 * np.exp(-2 * ((0.6 * x + 0.8 * y - miss) / 3) ** 2)


def test_a_still_sky_keeps_the_papers_two_terms_and_says_why(still):
    sky = terms_of(dated(still, still.hjd + YEAR * YEARS))
    assert sky.values == {}
    assert "do not show it" in sky.choices[0].reason
    assert "site is unknown" in sky.choices[1].reason


def test_stars_that_move_over_the_years_get_a_term_in_time_that_keeps_them_out_of_s(still, magnification):
    calm = dated(still, still.hjd + YEAR * (YEARS - 3 * (YEARS != 0)))
    peak = peak_epoch(calm)
    moving = with_field_moved(calm, lambda i: np.array([0.02, 0.01]) * (calm.hjd[i] - peak) / YEAR)
    sky = terms_of(moving)
    assert list(sky.values) == ["time"]
    assert change(images(moving, magnification), images(calm, magnification)) > 5
    assert change(images(sky.given_to(moving), magnification), images(sky.given_to(calm), magnification)) < 1
    coefficients = blend_coefficients(sky.given_to(moving), magnification)
    assert coefficients @ np.c_[np.ones(14), magnification, sky.values["time"]] == pytest.approx([1, 0, 0], abs=1e-9)
    assert not epoch_warnings(moving, sky, peak=peak)
    assert "3.0 years from the peak" in epoch_warnings(moving, replace(sky, epoch=peak + 3 * YEAR), peak=peak)[0]


def test_stars_that_the_air_displaces_get_the_two_terms_of_refraction(still):
    hour_angle = np.random.default_rng(0).uniform(-60, 60, 14)
    sidereal = 280.46 + 360.98564737 * (still.hjd - 2451545) + CHILE.longitude
    nights = dated(still, still.hjd + (BULGE[0] + hour_angle - sidereal) % 360 / 360.98564737)
    tan_z = towards_zenith(nights.hjd, np.tile(CHILE, (14, 1)), BULGE)
    # The field passes overhead, so the zenith lies to its east once it has crossed the meridian.
    np.testing.assert_allclose(tan_z[:, 0], np.tan(np.radians(hour_angle) * np.cos(np.radians(BULGE[1]))), atol=0.1)
    assert terms_of(nights, CHILE).values == {}
    displaced = with_field_moved(nights, lambda i: 0.05 * tan_z[i])
    assert list(terms_of(displaced, CHILE).values) == ["tan z east", "tan z north"]
    assert "below the horizon" in terms_of(displaced, Site(-29.0, 70.7)).choices[1].reason


def test_the_motions_of_a_magnified_source_and_of_its_blend_are_told_apart(still, model, magnification):
    calm, fluxes = dated(still, still.hjd + YEAR * YEARS), model.bands["I"]
    years, truth = (calm.hjd - peak_epoch(calm)) / YEAR, np.array([[0.03, 0.0], [-0.02, 0.04]])
    xy = np.array([calm.source, np.add(calm.source, BLEND.offset)])

    def dipoles(i):
        flux = np.array([fluxes.f_s * magnification[i], fluxes.f_b])
        return stars(calm, i, xy + truth * years[i], flux) - stars(calm, i, xy, flux)

    moving = terms_of(calm).given_to(with_light(calm, dipoles))
    true = ModelOfSource(magnification, fluxes.f_s, sharp_images_near(calm, magnification))
    found = measure_motions(moving, {"half": replace(true, f_s=true.f_s / 2), "true": true})["true"]
    for motion, wanted in zip((found.source, found.blend, found.relative), (*truth, truth[1] - truth[0]), strict=True):
        for part, value in zip((motion.x, motion.y), wanted, strict=True):
            assert abs(part.value - value) < 3 * part.error < 0.05
    assert measure_motions(still, {"true": true}) == {}


def test_a_variable_neighbour_stays_out_of_s_at_no_cost_in_noise_elsewhere(still, magnification):
    position, swing = (still.source[0] + 3.0, still.source[1] + 4.0), 600 * magnification * np.cos(np.arange(14) / 4)
    varying, plain = with_light(still, lambda i: stars(still, i, position, swing[i])), images(still, magnification)
    assert change(images(varying, magnification), plain) > 3
    found = images(
        replace(varying, variable_neighbours=(VariableNeighbour(position, swing, np.ones(14)),)), magnification
    )
    middle = np.percentile(swing, [5, 95]).mean()
    assert change(found, images(with_light(still, lambda i: stars(still, i, position, middle)), magnification)) < 0.5
    far = distance_from(position, still.shape) > 15
    np.testing.assert_allclose(found.sharp.images.b_err[far], plain.sharp.images.b_err[far], rtol=0.01)


@pytest.mark.parametrize(("miss", "crossed"), [(1, True), (20, False)], ids=["over the source", "beside it"])
def test_a_satellites_trail_stays_out_of_every_image(still, magnification, miss, crossed):
    spoiled = with_light(still, lambda i: trail(still, miss=miss) * (i == 1))
    marked = mark_transients(spoiled)
    assert [bool(point.flag & Flag.CROSSED) for point in marked.points] == [crossed and i == 1 for i in range(14)]
    assert change(images(spoiled, magnification), images(still, magnification)) > 3
    without_trail = replace(marked, epochs=still.epochs)
    assert change(images(marked, magnification), images(without_trail, magnification)) < 1


def test_the_events_own_peak_a_variable_and_a_flare_are_no_outliers(still):
    def light(i):
        varying = stars(still, i, [(20.0, 25.0), (70.0, 30.0)], [5e3 * np.sin(i), 2e4 * (i in (5, 6))])
        return varying + stars(still, i, still.source, 3e6 * (i == 7))  # a caustic, caught in one frame

    points = tuple(replace(one, delta_flux=one.delta_flux + 3e6 * (i == 7)) for i, one in enumerate(still.points))
    marked = mark_transients(replace(with_light(still, light), points=points))
    assert (len(marked.transients), marked.points) == (0, points)


def test_a_flare_beside_the_source_stays_out_of_b_though_it_lasts_two_frames(still):
    place = np.add(still.source, (3.0, 0.0))
    marked = mark_transients(with_light(still, lambda i: stars(still, i, place, 6e4 * (i in (0, 1)))))
    assert [index for index, point in enumerate(marked.points) if point.flag & Flag.CROSSED] == [0, 1]


def test_errors_are_widened_to_the_scatter_of_s_where_the_frames_are_noisier_than_they_claim(still, magnification):
    plain = images(still, magnification)
    assert (plain.paper.error_factor, plain.sharp.error_factor) == (1, 1)
    assert not scatter_warnings(still, [1.0])
    noise = np.random.default_rng(0).normal(size=(14, *still.shape)) * np.sqrt(8 * still.sky_variance)[:, None, None]
    found = images(with_light(still, lambda i: noise[i]), magnification)
    for pair, before in ((found.paper, plain.paper), (found.sharp, plain.sharp)):
        assert pair.error_factor == pytest.approx(3, rel=0.2)
        np.testing.assert_allclose(pair.images.b_err, pair.error_factor * before.images.b_err, rtol=0.01)
    assert "S scatters 3.0 times more" in scatter_warnings(still, [1.0, 3.0])[0]


def test_frames_split_between_jobs_give_the_images_of_one_job(still, magnification, monkeypatch):
    spoiled, labels = with_light(still, lambda i: trail(still, miss=20) * (i == 9)), []
    marked = mark_transients(spoiled)

    def counting(label, work, jobs):
        labels.extend([label] * len(jobs))
        return map(work, jobs)

    whole = images(marked, magnification)
    monkeypatch.setattr(stacking, "_LEAST_FRAMES", 3)
    split = make_images(marked, {"true": magnification}, StackOptions(), mapper=counting)["true"]
    assert labels.count("images in I") == 4
    assert change(whole, split) < 1e-3
    np.testing.assert_array_equal(mark_transients(spoiled).transients, marked.transients)


def test_on_a_grid_too_large_for_one_pass_the_images_are_the_same(still, magnification, monkeypatch):
    together = images(still, magnification)
    monkeypatch.setattr("lensblend.coadd.images._MOST_PIXELS", 1)
    apart = images(still, magnification)
    np.testing.assert_array_equal(apart.paper.images.b, together.paper.images.b)
    np.testing.assert_array_equal(apart.sharp.images.s, together.sharp.images.s)
