"""What the report shows of a posterior, from samples that are made up and so have known ranges."""

from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.interpolate import RegularGridInterpolator

from lensblend.data.quantiles import quantiles_of
from lensblend.posterior.results import Forecast, Odds, PosteriorSummary, Probability, Samples, SignOfU0
from lensblend.records.model import StoredSamples
from lensblend.report import posterior, values
from lensblend.report.closing_table import closing_sentences
from lensblend.report.light_curve import light_curve
from lensblend.report.marks import Span
from lensblend.report.user_axes import put_corner


def draws(t_E, scatter):
    """Along the ridge on which u_0 t_E and F_s t_E are nearly constant. `scatter` is that of ln t_E."""
    random = np.random.default_rng(1)
    timescale = t_E * random.lognormal(0, scatter, 4000)
    u_0, f_s = (product / timescale * random.lognormal(0, 0.05, 4000) for product in (2.0, 2e5))
    parameters = {"t_0": random.normal(2460570, 1, 4000), "u_0": u_0, "t_E": timescale}
    return Samples(parameters, f_s={"I": f_s}, offset={"I": -f_s})


def summarised(samples):
    return {key: quantiles_of(samples.columns()[key]) for key in ("t_0", "u_0", "t_E", "f_s")}


@pytest.fixture(scope="module")
def sampled(contents, vary):
    """Makes an event with one fitted model, "m". The light curve alone gives t_E = 30 days to 50%."""

    def make(*, t_E=20.0, scatter=0.1, **fields):
        samples = {"light_curve": draws(30.0, 0.5), "joint": draws(t_E, scatter)}
        quantiles = {kind: summarised(one) for kind, one in samples.items()}
        summary = PosteriorSummary("sampled", "I", **quantiles, images_unused=None, prior="Broad.", convergence={})
        stored = {kind: StoredSamples.of(one) for kind, one in samples.items()}
        model = {"kind": "fitted", "posterior": replace(summary, **fields), "samples": stored}
        return vary.models(contents, ["m"], model=model)

    return make


@pytest.mark.parametrize(
    ("fields", "start"),
    [
        ({}, "The images narrow the 95% range of t_E to 16.4–24.5 days, where the light curve alone gives 11–82."),
        ({"t_E": 30.0, "scatter": 0.48}, "The images add little"),
        ({"t_E": 70.0, "scatter": 0.5}, "The images move"),
        ({"images_unused": "B is saturated."}, "The images are not in this posterior. B is saturated."),
    ],
)
def test_one_sentence_says_what_the_images_added(sampled, fields, start):
    event = sampled(**fields)
    assert posterior.what_images_added(event, event.modelled.models["m"].posterior).startswith(start)


def test_the_corner_plots_contours_hold_their_share_of_each_posterior(sampled):
    event = sampled()
    u_0_column, _, _ = posterior.corner(event, "m").columns
    _, against_t_E, _ = u_0_column.panels
    for contours, stored in zip(against_t_E.marks, event.modelled.models["m"].samples.values(), strict=True):
        density = RegularGridInterpolator((contours.y, contours.x), contours.density, bounds_error=False, fill_value=0)
        at_samples = density((stored.parameters["t_E"], stored.parameters["u_0"]))
        outer, inner = (np.mean(at_samples > level) for level in contours.levels)
        assert (0.92 < outer <= 1, 0.63 < inner < 0.9) == (True, True)


def test_a_corner_plot_fills_the_lower_half_of_a_square_of_axes(sampled):
    square = Figure().subplots(3, 3)
    put_corner(posterior.corner(sampled(), "m"), square)
    assert [[axes.get_visible() for axes in row] for row in square] == np.tri(3, dtype=bool).tolist()
    assert [axes.get_xlabel()[:3] for axes in square[-1]] == ["$u_", "$t_", "$F_"]


@pytest.mark.parametrize(("at_joint_solution", "median"), [(False, 30), (True, 20)])
def test_a_column_gives_the_solution_that_has_the_models_fluxes(sampled, at_joint_solution, median):
    rows = values.quantity_rows(sampled(at_joint_solution=at_joint_solution))
    (t_E,) = (entries["m"] for row, entries in rows[values.LENS_MODEL].items() if row.key == "t_E")
    assert t_E.value == pytest.approx(median, rel=0.03)
    assert t_E.above > t_E.below
    assert bool(rows[values.JOINT]) != at_joint_solution


def test_a_rising_event_has_its_forecast_in_the_terminal_on_the_page_and_on_the_light_curve(sampled, page_of):
    dates = [2460566.0, 2460568.0, 2460569.0, 2460570.0, 2460571.0, 2460573.0, 2460580.0]
    event = sampled(forecast=Forecast(2460560.0, 0.97, dates, [4, 6.1, 8, 12, 30, 154, 900]))
    sentence = (
        "The chance that the event is still rising is 97.0%. Its peak is forecast for HJD 2460570.0 (2024-09-16), at a "
        "magnification of 12.0. At 95%, it comes 8.0 to 13.0 days after the last point, at a magnification of 6.1–150."
    )
    assert sentence in closing_sentences(event)
    assert sentence in page_of(event).partition("<main>")[0]
    chart = light_curve(event, "I")
    (span,) = (mark for mark in chart.panels[0].marks if isinstance(mark, Span))
    assert span.limits == (568, 573)
    assert chart.x_limits[1] > 573


def test_both_signs_of_u_0_and_the_odds_of_rivals_are_given(sampled, page_of):
    """In the terminal, the table and the page. The unlikely sign may have no quantiles."""
    quantiles = summarised(draws(20.0, 0.1))
    signs = [
        SignOfU0(1, {"u_0": 0.1}, 0.0, Probability(0.6, 0.8), quantiles, quantiles),
        SignOfU0(-1, {"u_0": -0.1034}, 1.26, Probability(0.4, 0.2), {}, {}),
    ]
    event = sampled(signs=signs)
    odds = Odds({"m": Probability(0.5, 0.85)}, "evidence", images_used=True)
    event = replace(event, modelled=event.modelled.model_copy(update={"odds": odds}))
    said = " ".join(closing_sentences(event))
    assert "u_0 > 0 has 80% (Δχ² = 0.0) and u_0 < 0 has 20% (Δχ² = 1.3)" in said
    assert "“m” 85% (50% without)" in said
    cells = {row.heading: row.cells for rows in values.value_sections(event).values() for row in rows}
    assert (cells["Mirror u_0"], cells["P(model), with images"]) == (["-0.103"], ["85%"])
    assert "<sub>0</sub> &lt; 0" in page_of(event, ["corner"])
