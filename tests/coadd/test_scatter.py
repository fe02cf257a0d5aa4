"""The check on ERR must not take real variable stars for noise."""

import numpy as np
import pytest

from lensblend.coadd.scatter import scatter_over_error
from lensblend.data.box import Box
from lensblend.photometry.psf import moffat, star_in

SOURCE = (60.0, 60.0)


def test_a_second_event_and_the_sources_own_wings_are_no_scatter():
    noise = np.random.default_rng(0).normal(size=(120, 120))
    psf = moffat(4.0, 60, beta=2.0)
    stars = sum(3e5 * star_in(psf, place, Box.of(noise.shape)) for place in (SOURCE, (90.0, 85.0)))
    assert scatter_over_error(noise + stars, SOURCE, fwhm=4.0) == pytest.approx(1, abs=0.15)
    assert scatter_over_error(2 * noise + stars, SOURCE, fwhm=4.0) == pytest.approx(2, abs=0.15)
