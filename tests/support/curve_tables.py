"""One small event, written as tables in many ways."""

import numpy as np
from astropy.time import Time

NEAR = (2457895.0, 2457905.0)
TIMES = 2457880.125 + 1.375 * np.arange(30)
A = np.round(1 + 9 / (1 + (TIMES - 2457900) ** 2), 4)
MAGNITUDES, FLUXES = np.round(19 - 2.5 * np.log10(A), 4), np.round(900 * A - 950, 1)
FIELDS = {"t": TIMES, "short": TIMES - 2450000, "mjd": TIMES - 2400000.5, "m": MAGNITUDES, "f": FLUXES, "down": -FLUXES}
FIELDS |= {"a": A, "iso": Time(TIMES, format="jd").isot, "n": np.arange(30), "other": 800 + np.arange(30) ** 2 % 17}
FIELDS["short_mjd"] = TIMES - 2450000.5
ZTF = "oid,expid,hjd,mjd,mag,magerr,catflags,filtercode,limitmag,magzp,exptime"


def table(header, row, *extra, fields=FIELDS):
    """A row for each date, from a template such as "{t} {m} 0.02"."""
    rows = [row.format(**{name: values[index] for name, values in fields.items()}) for index in range(30)]
    return "\n".join([header, *rows[:10], *extra, *rows[10:], ""])


def assert_is(found, kind):
    """The event's own 30 points, with errors of 0.02 mag or 20 counts."""
    curve = found.curve
    assert found.values == kind
    np.testing.assert_allclose(curve.times, TIMES, rtol=0, atol=1e-7)
    if kind == "fluxes":
        np.testing.assert_allclose([curve.flux, curve.error], [FLUXES, np.full(30, 20)])
    else:
        np.testing.assert_allclose(22 - 2.5 * np.log10(curve.flux), MAGNITUDES)
        np.testing.assert_allclose(1.0857362 * curve.error / curve.flux, 0.02)
