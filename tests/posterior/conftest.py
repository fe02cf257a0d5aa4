import pytest

import toy_events
from lensblend.lensing.specs import FittedLens
from lensblend.posterior.solve import weigh_model


@pytest.fixture(scope="package")
def weak():
    """A weakly magnified event, whose light curve hardly fixes F_s, with its posterior."""
    return weigh_model(FittedLens(), toy_events.event())
