import math
from types import SimpleNamespace

import pytest

from lensblend.report.words import allowed_range, headline


@pytest.mark.parametrize(
    ("tensions", "ending"),
    [
        ([0.2, 9.0, None], "count against 1 of the 3 models"),
        ([5.0, math.inf], "count against both models"),
        ([2.9], "are consistent with the model"),
        ([0.1, 1.0, 2.0], "are consistent with all 3 models"),
        ([0.1, None], "are consistent with 1 of the 2 models, and cannot test the rest"),
        ([None], "cannot test the model"),
        ([None, math.nan], "cannot test these models"),
    ],
)
def test_the_headline_never_takes_an_untested_model_for_a_consistent_one(tensions, ending):
    models = {index: SimpleNamespace(tension=tension) for index, tension in enumerate(tensions)}
    assert headline(SimpleNamespace(models=models)) == f"The images {ending}"


@pytest.mark.parametrize(
    ("low", "high", "bands", "ending"),
    [
        (9723.2, 10306.4, 2, "from 9720 to 10310 counts in band I (3σ)."),
        (9723.2, 10306.4, 1, "(3σ). The lower limit assumes a dark lens."),
        (0, 512.3, 1, "up to 512 counts in band I (3σ)."),
        (512.3, math.inf, 2, "above 512 counts in band I (3σ)."),
        (0, math.inf, 1, "no limit on F_s in band I."),
    ],
)
def test_the_allowed_range_gives_only_the_limits_that_there_are(low, high, bands, ending):
    assert allowed_range(SimpleNamespace(band="I", low=low, high=high), bands=bands).endswith(ending)
