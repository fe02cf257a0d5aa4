"""What the figures show of a simulated event, read from their data."""

import math
from dataclasses import replace

import numpy as np
import pytest

from lensblend.data.masks import distance_from
from lensblend.report import charts, physical_charts, values
from lensblend.report.figures import plan_figures
from lensblend.report.light_curve import light_curve, peak_dates
from lensblend.report.marks import Chart, LineMark, Panel, Points, Span
from lensblend.report.stretch import STEPS
from lensblend.report.tiles import DatasetTiles


def marks(panel, kind):
    return [mark for mark in panel.marks if isinstance(mark, kind)]


def test_the_models_curve_passes_through_the_points_and_its_residuals_give_its_chi2(contents, vary):
    event = vary.models(contents, ["one"])
    for band, fluxes in event.modelled.models["one"].bands.items():
        flux, residuals = light_curve(event, band, magnitudes=False).panels
        points = marks(flux, Points)[0]
        (curve,) = marks(flux, LineMark)
        pulls = marks(residuals, Points)[0]
        assert pulls.y == pytest.approx((points.y - np.interp(points.x, curve.x, curve.y)) / points.y_err, abs=0.5)
        assert pulls.y @ pulls.y == pytest.approx(fluxes.chi2, rel=0.01)


def test_another_observatory_is_put_on_the_bands_flux_scale(contents, vary):
    flux = light_curve(vary.observed(contents, 50), contents.first_dataset).panels[0]
    far = next(one for one in marks(flux, Points) if one.label == "far")
    curve = marks(flux, LineMark)[0]
    assert far.y == pytest.approx(np.interp(far.x, curve.x, curve.y))


def test_a_residual_beyond_its_panel_is_shown_at_the_edge(contents, vary):
    event = vary.frames(contents, 100)
    wild, *rest = event.measured.points
    wild = replace(wild, delta_flux=wild.delta_flux + 500 * wild.delta_flux_err, flag=0)
    event = replace(event, measured=event.measured.model_copy(update={"points": [wild, *rest]}))
    residuals = light_curve(event, event.first_dataset).panels[1]
    (edge,) = (one for one in marks(residuals, Points) if one.style.symbol == "^")
    assert 0 < edge.y[0] < residuals.y_limits[1] < 50
    assert sum(len(one.x) for one in marks(residuals, Points)) == 100


def test_a_source_fractions_baseline_is_shaded(contents):
    points = contents.points(contents.first_dataset)
    flux = light_curve(replace(contents, baselines=[(points[-3].hjd, points[-1].hjd)]), contents.first_dataset).panels[
        0
    ]
    (span,) = marks(flux, Span)
    assert span.limits == tuple(marks(flux, Points)[0].x[[-3, -1]])


@pytest.mark.parametrize(("width", "closer"), [(0.5, True), (20, False)])
def test_only_a_narrow_peak_gets_a_closer_look(width, closer):
    x = np.r_[np.linspace(0, 100, 50), np.linspace(69, 71, 40)]
    y = np.exp(-(((x - 70) / width) ** 2)) + 0.6 * np.exp(-(((x - 20) / 5) ** 2))
    dates = peak_dates(Chart("", [Panel("", [Points(x, y)])], (0, 100)))
    assert (dates is not None and 68 < dates[0] < 70 < dates[1] < 72) == closer


def test_the_centroids_lie_along_their_line(contents):
    for panel in charts.centroid_shift(contents).panels:
        points, line = marks(panel, Points)[0], marks(panel, LineMark)[0]
        assert np.median(np.abs(points.y - np.interp(points.x, line.x, line.y)) / points.y_err) < 2


def test_the_weights_keep_the_stars_and_cancel_the_source(contents):
    for points in marks(charts.weights(contents, contents.first_dataset).panels[0], Points):
        assert (points.y.sum(), points.y @ points.x) == pytest.approx((1, 0), abs=1e-6)


def test_with_a_zero_point_the_light_curve_is_in_magnitudes_with_the_brightest_on_top(contents, vary):
    first = contents.first_dataset
    in_flux = marks(light_curve(contents, first, magnitudes=False).panels[0], Points)[0]
    panel = light_curve(vary.calibrated(contents, 28.0), first).panels[0]
    points = marks(panel, Points)[0]
    assert points.y == pytest.approx(28 - 2.5 * np.log10(in_flux.y))
    assert points.y_err == pytest.approx(1.0857 * in_flux.y_err / in_flux.y, rel=1e-3)
    assert (panel.y_label, panel.y_limits[0] > panel.y_limits[1]) == (f"{first} (mag)", True)


def test_fluxes_that_scatter_about_zero_are_not_shown_as_magnitudes(contents, vary):
    event = vary.calibrated(contents, 28.0)
    first = event.first_dataset
    baseline = np.median([point.delta_flux for point in event.points(first)])
    bands = event.measured.bands | {first: replace(event.measured.bands[first], zero_point=-baseline)}
    event = replace(event, measured=event.measured.model_copy(update={"bands": bands}))
    assert light_curve(event, first).panels[0].y_label.startswith("Flux")


def test_the_diagram_puts_the_source_and_the_blend_where_the_table_does(contents):
    lead = contents.leading_model
    (panel,) = physical_charts.colour_magnitude(contents, contents.best_datasets[1]).panels
    style = contents.model_styles[lead]
    source, blend = (points for points in marks(panel, Points) if points.style == style)
    table = {row.key: entries[lead].value for row, entries in values.quantity_rows(contents)[values.PHYSICAL].items()}
    assert (source.x[0], source.y[0]) == (table["source_colour"], table["source_mag"])
    assert (blend.x[0], blend.y[0]) == (table["blend_colour"], table["blend_mag"])
    assert panel.y_limits[0] > source.y[0] > panel.y_limits[1]


def test_the_blend_is_ringed_where_b_is_brightest_near_the_source(contents):
    tile = DatasetTiles(contents, contents.first_dataset).blend(contents.leading_model)
    blend = tile.stars.blend.ring
    aperture = tile.stars.aperture
    inside = distance_from(aperture.centre, tile.values.shape) < aperture.radius
    row, column = np.unravel_index(np.where(inside, tile.values, -np.inf).argmax(), inside.shape)
    assert blend.centre == pytest.approx((column, row), abs=0.8)
    assert aperture.radius == contents.measured.bands[contents.first_dataset].blend_radius


def test_the_blends_name_keeps_away_from_a_bright_neighbour(contents):
    dataset, lead = contents.first_dataset, contents.leading_model
    pictures = contents.pictures[dataset]
    usual = DatasetTiles(contents, dataset).blend(lead)
    neighbour = 1e5 * (distance_from(usual.stars.blend.name_at, usual.values.shape) < 3)
    images = pictures.models[lead].images | {"B_sharp": usual.values + neighbour}
    models = pictures.models | {lead: replace(pictures.models[lead], images=images)}
    moved = DatasetTiles(replace(contents, pictures={dataset: replace(pictures, models=models)}), dataset).blend(lead)
    assert math.dist(moved.stars.blend.name_at, usual.stars.blend.name_at) > 4


def test_the_scenes_residual_is_noise_in_sigmas_on_a_stretch_of_its_own(contents):
    (strip,) = plan_figures(contents).figures["scene", ""].strips
    shared, own = strip.colour_bars
    assert (len(shared.tiles), own.stretch.label) == (3, "residual (σ)")
    assert 0.5 < np.nanstd(strip.tiles[-1].values) < 2


def test_a_model_with_an_enormous_source_does_not_turn_the_reference_black(contents):
    pictures = contents.pictures[contents.first_dataset]
    models = {
        name: replace(one, images={kind: 1e6 * image for kind, image in one.images.items()}, noise=1e6 * one.noise)
        for name, one in pictures.models.items()
    }
    event = replace(contents, pictures={contents.first_dataset: replace(pictures, models=models)})
    assert DatasetTiles(event, contents.first_dataset).reference().levels.max() > 1.6 * STEPS


def test_no_figure_shows_an_internal_name(contents):
    tiles = [tile for figure in plan_figures(contents).figures.values() for one in figure.strips for tile in one.tiles]
    assert not [tile.title for tile in tiles if "_" in tile.title + tile.detail]


def test_the_source_is_marked_where_s_peaks_and_the_scale_bar_is_true(contents):
    for scale, unit in ((0.25, "″"), (None, " px")):
        pictures = {band: replace(one, pixel_scale=scale) for band, one in contents.pictures.items()}
        gallery = plan_figures(replace(contents, pictures=pictures)).figures["images", contents.leading_model]
        (tile,) = (tile for tile in gallery.strips[0].tiles if tile.title.startswith("S,"))
        core = np.argwhere(tile.levels > np.percentile(tile.levels, 95))
        assert core.mean(0)[::-1] == pytest.approx(tile.source, abs=0.4)
        assert tile.bar.label == f"{tile.bar.pixels * (scale or 1):g}{unit}"


def test_a_model_that_the_images_count_against_does_not_lead(contents, vary):
    event = vary.models(contents, ["scanned", "better"], diagnosis={"tension": 0.5})
    assert event.leading_model == "scanned"
    models = event.diagnosed.models | {"scanned": replace(event.diagnosed.models["scanned"], tension=9)}
    assert vary.diagnosed(event, models=models).leading_model == "better"
