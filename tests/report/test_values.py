"""The rows that every table shares."""

import math
from dataclasses import replace

import pytest

from lensblend.data.value import Value
from lensblend.products.quantities import MASS, PARAMETERS, REMNANT, Entry, Quantity, posterior_entry
from lensblend.report import values
from lensblend.report.closing_table import closing_sentences, closing_tables
from lensblend.report.values import entry_text

MAG = Quantity("lens_mag", "I_L", "mag", "")


def cells(event):
    """The first model's cell in each row, by the row's symbol."""
    rows = [row for section in values.value_sections(event).values() for row in section]
    return {row.heading.partition(" (")[0]: row.cells[0] for row in rows}


@pytest.mark.parametrize(
    ("entry", "row", "text"),
    [
        (Entry(0.2512, 0.0203), MASS, "0.251 ± 0.020"),
        (Entry(high=0.6201), MASS, "< 0.63"),
        (Entry(high=0.3), MASS, "< 0.30"),
        (Entry(low=0.0799), MASS, "> 0.079"),
        (Entry(low=21.49), MAG, "> 21.4"),
        (Entry(low=9728.2, high=10301.4), MASS, "9720 to 10310"),
        (Entry(2460499.996912345), PARAMETERS["t_0_par"], "2460499.9969"),
        (Entry(0.0767123456), PARAMETERS["u_0"], "0.0767123"),
        (Entry.from_quantiles([5, 10, 21.9, 24.1, 27.1, 40, 90]), PARAMETERS["t_E"], "24.1 +3.0/-2.2"),
        (Entry.from_quantiles([1, 2, 3, 4, 5.02, 6, 7]), MASS, "4.0 ± 1.0"),
        (Entry(0.1234), REMNANT, "12%"),
        (Entry(), MASS, "–"),
    ],
)
def test_an_entry_has_sensible_digits_and_a_limit_is_never_rounded_to_a_stronger_one(entry, row, text):
    assert entry_text(entry, row) == text


def test_a_rho_that_is_not_measured_is_a_limit(contents, vary):
    def printed(rho, error):
        fit = {"kind": "fitted", "parameters": {"rho": rho}, "errors": {"rho": error}, "posterior": None}
        return cells(vary.models(contents, ["m"], model=fit))["ρ"]

    assert [printed(0.005, 0.046), printed(0.005, 0.001), printed(0.005, 7.0)] == [
        "< 0.15",
        "0.0050 ± 0.0010",
        "unconstrained",
    ]
    assert posterior_entry("rho", [1e-5, 2e-5, 1e-4, 1e-3, 0.01, 0.03, 0.05]) == Entry(high=0.05)


def test_a_fit_that_cannot_fix_the_source_flux_prints_no_absurd_error(contents, vary, page_of):
    bands = contents.modelled.models[contents.leading_model].bands
    wild = {"f_s_err": 1.4e13, "f_s_model_err": 1.4e13, "f_b_err": 1.4e13}
    fit = {
        "kind": "fitted",
        "errors": {"t_E": 2035.0},
        "bands": {name: fluxes.model_copy(update=wild) for name, fluxes in bands.items()},
        "posterior": None,
    }
    event = vary.models(contents, ["loose"], model=fit)
    assert {cells(event)[symbol] for symbol in ("t_E", "F_s in I", "F_b in I")} == {"unconstrained"}
    assert "14000000000000" not in page_of(event) + str(closing_tables(event))


def test_light_on_the_source_of_a_model_taken_as_exact_is_a_marked_limit_and_no_detection(contents, vary, page_of):
    event = vary.models(contents, ["m"], model={"kind": "given", "errors": {}, "posterior": None})
    physical = event.diagnosed.physical
    own = physical.models["m"]
    lit = replace(own.bands["I"], lens_mag=Value(21.4, 0.1), lens_mag_limit=21.1)
    own = replace(own, bands={"I": lit}, lens=replace(own.lens, mass_high=0.8))
    event = vary.diagnosed(event, physical=replace(physical, models={"m": own}))
    assert [text for symbol, text in cells(event).items() if symbol.startswith("I_L")] == ["> 21.1†"]
    assert "taken as exact" in page_of(event).partition('id="physical"')[0]
    assert any("taken as exact" in sentence for sentence in closing_sentences(event))


@pytest.mark.parametrize(
    ("low", "high", "one_band", "ending"),
    [
        (9723.2, 10306.4, False, "from 9720 to 10310 counts in band I (3σ)."),
        (9723.2, 10306.4, True, "(3σ). The lower limit assumes a dark lens."),
        (0, 512.3, True, "up to 520 counts in band I (3σ)."),
        (512.3, math.inf, False, "above 510 counts in band I (3σ)."),
        (0, math.inf, True, "no limit on F_s in band I."),
    ],
)
def test_the_allowed_range_gives_only_the_limits_that_there_are(contents, vary, low, high, one_band, ending):
    event = vary.one_band(contents) if one_band else contents
    event = vary.diagnosed(event, scan=replace(event.diagnosed.scan, low=low, high=high))
    assert ending in values.allowed_sentence(event)


def test_a_model_that_survives_outside_the_allowed_range_is_explained(contents, vary):
    event = vary.models(contents, ["m"], diagnosis={"tension": 2.4})
    f_s = event.modelled.models["m"].bands["I"].f_s
    for high, explained in ((0.9 * f_s, True), (1.1 * f_s, False)):
        scanned = vary.diagnosed(event, scan=replace(event.diagnosed.scan, low=0.5 * f_s, high=high))
        assert ("“m” lies outside" in values.allowed_sentence(scanned)) == explained
