import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from lensblend.report.numbers import number, round_below, with_error


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (10098.4, 13.2, "10098 ± 13"),
        (2812.0, 1234.0, "2800 ± 1200"),
        (2.59341, 0.0142, "2.593 ± 0.014"),
        (-0.0001, 0.5, "0.00 ± 0.50"),
        (45432.1, 0.0, "45400"),
        (1.2345, math.inf, "1.23"),
        (1.2345, math.nan, "1.23"),
        (math.nan, 1.0, "–"),
        (None, None, "–"),
    ],
)
def test_a_value_is_given_to_its_errors_second_digit(value, error, text):
    assert with_error(value, error) == text


@given(st.floats(-1e9, 1e9), st.floats(1e-6, 1e9))
def test_rounding_moves_a_value_by_a_twentieth_of_its_error_at_most(value, error):
    shown, shown_error = map(float, with_error(value, error).split(" ± "))
    assert abs(shown - value) <= 0.06 * error + 1e-15 * abs(value)
    assert shown_error == pytest.approx(error, rel=0.06)


@pytest.mark.parametrize("value", [None, math.nan, math.inf, -math.inf])
def test_what_is_not_a_number_is_a_dash(value):
    assert number(value) == number(value, ".2f") == "–"


@given(st.floats(1e-9, 1e9))
def test_a_round_length_is_close_below(value):
    assert value / 2.51 < round_below(value) <= value * (1 + 1e-6)
    assert f"{round_below(value):e}"[:4] in ("1.00", "2.00", "5.00")
