import numpy as np
import pytest
from astropy import units
from astropy.coordinates import SkyCoord, get_body_barycentric
from astropy.io import fits
from astropy.time import Time

from lensblend.io.exposure import describe
from lensblend.io.times import common_direction, corrected_dates

BULGE = 269.7412, -29.8531


def test_corrections_agree_with_astropy_through_a_year():
    time = Time(2457900.3 + np.arange(0, 365, 30), format="jd", scale="utc")
    earth, sun = get_body_barycentric("earth", time), get_body_barycentric("sun", time)
    toward = SkyCoord(*BULGE, unit="deg").cartesian
    hjd, bjd = corrected_dates(time.jd, BULGE)
    for ours, clock, place in ((hjd, time.jd, earth - sun), (bjd, time.tdb.jd, earth)):
        assert (ours - clock) * 86400 == pytest.approx(place.dot(toward).to_value(units.km) / 299792.458, abs=1e-3)


def test_dates_beyond_every_table_need_no_network():
    hjd, bjd = corrected_dates(np.array([2470000.5]), BULGE)
    assert (bjd - hjd)[0] * 86400 == pytest.approx(69, abs=5)


def test_frames_of_another_field_do_not_move_the_direction():
    assert common_direction([(90.0, 20.0), (359.99, 1.0), (0.01, 1.0), (0.0, 1.0), (91.0, 20.0)])[1] == 1


def test_our_hjd_is_the_observatorys(real_data):
    for path in sorted((real_data / "kb13475" / "frames").iterdir())[::20]:
        facts = describe(path)[0].facts
        hjd, _ = corrected_dates(np.array([facts.time.jd]), facts.pointing.value)
        assert hjd[0] == pytest.approx(fits.getval(path, "PHJDMID"), abs=0.1 / 86400)
