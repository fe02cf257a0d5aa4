"""From the posterior of the light on the source to the verdict and the allowed range of F_s."""

from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lensblend.inference.flux_range import scan_source_flux
from lensblend.inference.point import PointPosterior
from lensblend.inference.results import Star
from lensblend.inference.verdict import judge, judge_on_galaxy

F_S = np.array([10_000.0, 4000.0])
BESIDE = Star(6000, 100, 2.4, -1.5, 0.05, 0.05)


def point(*shares, errors=(0.03, 0.05)):
    """The light on the source in each band, over F_s."""
    bands = len(shares)
    f_s, covariance = F_S[:bands], np.diag((np.array(errors) * F_S)[:bands] ** 2)
    return PointPosterior(np.array([shares]) * f_s, np.ones(1), covariance, f_s, np.array([0, 0.3])[:bands], 0.0)


def judged(light, beside=None, crowded=False):
    f_b = light.means[0, 0] + (beside.flux if beside else 0)
    return judge(light, beside=beside, f_b=f_b, crowded=crowded, one_band=len(light.f_s) == 1)


@pytest.mark.parametrize(
    ("light", "beside", "verdict", "against", "said"),
    [
        (point(0.01, 0), None, "none", False, "no light at the source"),
        (point(0.01, 0), BESIDE, "offset", False, "nothing is left"),
        (point(-0.3, -0.3), None, "negative", True, "too large"),
        (point(-0.3, -0.3), BESIDE, "offset", True, "too large"),
        (point(-0.9, -0.9), BESIDE, "negative", True, "No star is negative"),
        (point(0.8, 0.8), None, "artifact", True, "too small"),
        (point(0.8, 0.8), BESIDE, "offset", True, "too small"),
        (point(0.8, 0.3), None, "lens-candidate", None, "not the source's"),
        (point(0.8, 0.3), BESIDE, "lens-candidate", None, "not the source's"),
        (point(0.8, 0.8, errors=(0.03, 0.6)), None, "inconclusive", None, "More frames in the second band"),
        (point(0.8), None, "inconclusive", None, "a second band"),
        (point(0.1, errors=(0.5, 1)), None, "inconclusive", None, "too noisy"),
        (point(0.1, errors=(0.5, 1)), BESIDE, "offset", None, "cannot be tested"),
    ],
)
def test_each_verdict_comes_with_its_tension_and_its_reason(light, beside, verdict, against, said):
    found = judged(light, beside)
    assert (found.verdict, None if found.tension is None else found.tension > 3) == (verdict, against)
    assert said in found.explanation


def test_a_field_in_which_a_bright_star_may_hide_is_not_called_empty():
    found = judged(point(0.01, 0), crowded=True)
    assert (found.verdict, found.tension < 1) == ("inconclusive", True)


def test_in_one_band_light_on_the_source_has_a_tension_only_if_the_lens_is_dark():
    light = point(0.6)
    assert (judged(light, BESIDE).tension, judged(light, BESIDE).assumes_dark_lens) == (pytest.approx(19, abs=2), True)
    assert not judged(point(-0.3), BESIDE).assumes_dark_lens
    assert light.odds.against_source_colour == pytest.approx(1)


@given(st.floats(-2.9, 2.9), st.floats(0.005, 2), st.booleans())
def test_a_point_that_is_not_significant_never_counts_against_a_model(sigmas, error, star):
    found = judged(point(sigmas * error, errors=(error, 1)), BESIDE if star else None)
    assert (found.tension or 0) < 3
    assert found.verdict in ("none", "offset", "inconclusive")


def test_the_odds_follow_the_light_and_its_colour():
    assert point(0, 0).odds.no_point > 0.9
    assert point(-0.3, -0.3).odds.hole > 0.999
    assert point(0.8, 0.8).odds.source > point(0.8, 0.8).odds.star
    assert point(0.8, 0.3).odds.star > 0.999
    assert point(1, 1).colour_err == pytest.approx(1.0857 * np.hypot(0.03, 0.05), rel=0.01)


def test_datasets_of_one_band_measure_its_lens_together():
    both = point(0.1, 0.1, errors=(0.03, 0.04)).flux([0, 1]).value
    assert (both.value, both.error) == pytest.approx((1000, 240), rel=0.01)


@pytest.mark.parametrize("left", [-0.3, 0.0, 0.5])
def test_the_scan_finds_the_true_source_flux_whichever_model_made_b(left):
    scan = scan_source_flux(point(1 + left, 1 + left, errors=(0.03, 0.01)), judged, dataset="I", model="any")
    assert scan.best == pytest.approx(10_000 * (1 + left), abs=5)
    assert scan.high - scan.best == pytest.approx(3 * 95, rel=0.02)
    assert 0.7 * scan.best < scan.low < scan.best - 3 * 94
    assert np.trapezoid(scan.density, scan.f_s) == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("light", [point(1.8, 1.3), point(1.0)], ids=["a lens of another colour", "one band"])
def test_where_the_lens_could_be_the_light_any_smaller_source_flux_is_allowed(light):
    assert scan_source_flux(light, judged, dataset="I", model="any").low == 0


def test_beside_a_star_one_band_has_a_lower_limit_for_a_dark_lens():
    scan = scan_source_flux(point(1.0), partial(judged, beside=BESIDE), dataset="I", model="any")
    assert scan.low == pytest.approx(9100, rel=0.01)
    assert "only if the lens is dark" in scan.explanation


@pytest.mark.parametrize(("galaxy_flux", "verdict"), [(500, "negative"), (2500, "inconclusive")])
def test_a_hole_in_extended_light_counts_only_as_far_as_it_is_deeper(galaxy_flux, verdict):
    judgement = judge_on_galaxy(point(-0.3, -0.3), galaxy_flux=galaxy_flux)
    assert judgement.verdict == verdict
    assert (judgement.tension is None) == (verdict == "inconclusive")
