"""Magnitudes from fluxes, and zero points and colour terms from a catalogue's stars."""

from __future__ import annotations

import math

import numpy as np

from lensblend.data.arrays import Array, robust_sigma
from lensblend.data.value import Value
from lensblend.physical.results import ColourTerms

_FEWEST_STARS = 8
_LEAST_COLOUR_RANGE = 0.5


def magnitude(flux: Array | float, zero_point: float) -> Array:
    """zero_point − 2.5 log10(flux), for `flux` of any shape. `zero_point` is the magnitude of one of its units."""
    return zero_point - 2.5 * np.log10(flux)


def magnitude_of(flux: Value, zero_point: Value) -> Value:
    """The magnitude of a `flux` that is well above its error. `zero_point` is the magnitude of one of its units."""
    error = math.hypot(2.5 / math.log(10) * flux.error / flux.value, zero_point.error)
    return Value(float(magnitude(flux.value, zero_point.value)), error)


def from_gaia(g: Array, bp_rp: Array) -> dict[str, Array]:
    """Johnson–Cousins I and V from Gaia DR3's G and BP−RP (Riello et al. 2021). NaN outside their range of colour.

    Args:
        g: Each star's G in magnitudes, shape (n,).
        bp_rp: Its BP−RP in magnitudes, shape (n,).

    Returns:
        The magnitudes under "I" and "V", each of shape (n,).
    """
    colour = np.where((bp_rp > -0.5) & (bp_rp < 4.5), bp_rp, np.nan)
    polynomial = np.polynomial.polynomial.polyval
    return {
        "I": g - polynomial(colour, (0.01753, 0.76, -0.0991)),
        "V": g - polynomial(colour, (-0.02704, 0.01424, -0.2156, 0.01426)),
    }


def fit_zero_point(flux: Array, mags: Array, *, catalogue_error: float) -> Value | None:
    """The magnitude of one flux unit: the median over the stars. None if too few have both a flux and a magnitude.

    Args:
        flux: Our stars' fluxes, shape (n,), in the dataset's unit. NaN where there is none.
        mags: The same stars' magnitudes in the catalogue, shape (n,). NaN likewise.
        catalogue_error: That of the catalogue's own zero point, in magnitudes. It is added in quadrature.
    """
    by_star = mags - magnitude(flux, 0.0)
    by_star = by_star[np.isfinite(by_star)]
    if len(by_star) < _FEWEST_STARS:
        return None
    error_of_median = 1.25 * robust_sigma(by_star) / math.sqrt(len(by_star))
    return Value(float(np.median(by_star)), math.hypot(error_of_median, catalogue_error))


def fit_colour_terms(blue: Array, red: Array, v: Array, i: Array) -> ColourTerms | None:
    """The robust slopes of V − I and of I − red against blue − red. None if the stars are too few or too alike.

    Args:
        blue, red: The stars' magnitudes in our two bands, shape (n,), on any zero points. NaN where there is none.
        v, i: The same stars' V and I in the catalogue, shape (n,). NaN likewise.
    """
    from scipy.stats import siegelslopes

    known = np.isfinite(blue + red + v + i)
    colour = (blue - red)[known]
    if len(colour) < _FEWEST_STARS or np.ptp(colour) < _LEAST_COLOUR_RANGE:
        return None
    return ColourTerms(
        colour_slope=float(siegelslopes((v - i)[known], colour).slope),
        mag_slope=float(siegelslopes((i - red)[known], colour).slope),
    )
