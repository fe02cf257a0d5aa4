import math
from types import SimpleNamespace

import pytest

from lensblend.inference.verdict import conclusion
from lensblend.report.orientation import Orientation
from lensblend.report.words import direction, headline, north_and_east, verdict


def diagnosis(sigmas, *, one_band=False):
    """Beside a star, with a point on the source of that signed significance."""
    bands = {"I": SimpleNamespace(point=SimpleNamespace(value=sigmas))}
    return SimpleNamespace(verdict="offset", tension=sigmas and abs(sigmas), bands=bands, assumes_dark_lens=one_band)


@pytest.mark.parametrize(
    ("points", "ending"),
    [
        ([0.2, -9.0, None], "rule out the model “b”"),
        ([0.2, -9.0, 4.0], "count against the models “b” and “c”"),
        ([0.2, -9.0, -4.0, -5.0], "rule out 3 of the 4 models"),
        ([5.0, math.inf], "count against both models"),
        ([-2.9], "are consistent with the model"),
        ([0.1, 1.0, 2.0], "are consistent with all 3 models"),
        ([0.1, None], "are consistent with the model “a”, and cannot test the rest"),
        ([None], "cannot test the model"),
        ([None, math.nan], "cannot test these models"),
    ],
)
def test_the_headline_claims_no_more_than_the_images_show(points, ending):
    models = dict(zip("abcd", map(diagnosis, points), strict=False))
    assert headline(SimpleNamespace(models=models)) == f"The images {ending}"


@pytest.mark.parametrize(
    ("sigmas", "title", "outcome"),
    [
        (-1, "A star beside the source", "consistent"),
        (-8, "A hole beside a star", "ruled out"),
        (8, "Extra light beside a star", "disfavoured"),
    ],
)
def test_a_neighbour_does_not_hide_what_is_on_the_source(sigmas, title, outcome):
    assert (verdict(diagnosis(sigmas)), conclusion(diagnosis(sigmas))) == (title, outcome)


def test_the_field_and_its_orientation_in_words():
    assert direction(266.5742, -0.3403) == "RA 17:46:18, Dec −00:20"
    assert direction(359.9999, 29.9999) == "RA 00:00:00, Dec +30:00"
    assert north_and_east(Orientation(0.4, 90.4)) == "North is up, and east is left."
    assert (
        north_and_east(Orientation(-170, 100))
        == "North is 10° anticlockwise from down, and east is 10° anticlockwise from left."
    )


def test_light_that_one_band_cannot_tell_from_the_lens_does_not_count_in_the_headline():
    lit = diagnosis(20.0, one_band=True)
    assert headline(SimpleNamespace(models={"a": lit})) == "The images cannot test the model"
    assert conclusion(lit) == "needs a luminous lens"
