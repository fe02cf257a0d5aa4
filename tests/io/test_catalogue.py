"""Catalogues as the Gaia archive and VizieR write them."""

import numpy as np
import pytest

from lensblend.io.catalogue import read_catalogue
from lensblend.physical.magnitudes import from_gaia


@pytest.mark.parametrize("separator", ["\t", ";", "|"])
@pytest.mark.parametrize("place", [("270.03000", "-0.51000"), ("18 00 07.200", "-00 30 36.00")])
def test_every_star_of_viziers_table_is_read(saved_table, separator, place):
    rows = [("RAJ2000", "DEJ2000", "Plx", "Gmag", "BP-RP"), ("deg", "deg", "mas", "mag", "mag"), ("-----",) * 5]
    rows += [(*place, "0.12", f"15.{star}", "1.2" if star < 5 else "   ") for star in range(6)]
    found = read_catalogue(saved_table("#\n#Title: stars\n" + "\n".join(map(separator.join, rows)) + "\n\n#END#\n"))
    np.testing.assert_allclose([found.ra, found.dec], [[270.03] * 6, [-0.51] * 6])
    assert np.isfinite(found.mags["I"]).tolist() == [True] * 5 + [False]


def test_gaias_colour_is_bp_less_rp(saved_table):
    header = "source_id,ra,dec,phot_g_mean_mag,phot_bp_mean_mag,phot_rp_mean_mag\n"
    found = read_catalogue(saved_table(header + "".join(f"{n},270.0{n},-29.0,16.0,16.9,15.1\n" for n in range(6))))
    expected = from_gaia(np.full(6, 16.0), np.full(6, 1.8))
    np.testing.assert_allclose([found.mags["V"], found.mags["I"]], [expected["V"], expected["I"]])
