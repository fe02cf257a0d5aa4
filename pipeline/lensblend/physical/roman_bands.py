"""Dwarfs and dust in the filters of Roman's Wide Field Instrument.

A dwarf's mass gives its I and V−I (`relations.py`), and this gives the rest. One line in V−I would not serve: in the
infrared, a cool star and a reddened one part by over half a magnitude.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lensblend.data.arrays import Array


class RomanBand(NamedTuple):
    """One filter. Both numbers are integrals over the effective areas that the Roman project gave in June 2021.

    Attributes:
        ab_offset: An AB magnitude less a Vega one.
        extinction_ratio: Its extinction over A_I, for a star of 3,800 K behind A_I = 2. The law is a power of the
            wavelength between V, I, J and Ks, where it is 1.82, 1, 0.408 and 0.141: from Nataf et al. (2013) and
            Nishiyama et al. (2009), with the A_I = 3.86 E(J−Ks) of Koshimoto's genstars.
    """

    ab_offset: float
    extinction_ratio: float


ROMAN_BANDS = {
    "F062": RomanBand(0.157, 1.37),
    "F087": RomanBand(0.497, 0.84),
    "F106": RomanBand(0.659, 0.57),
    "F129": RomanBand(0.963, 0.38),
    "F146": RomanBand(1.028, 0.35),
    "F158": RomanBand(1.293, 0.26),
    "F184": RomanBand(1.557, 0.19),
    "F213": RomanBand(1.812, 0.15),
}
# The error of the law's power. The law of Alonso-García et al. (2017) lies about one such error from ours.
LAW_ERROR = 0.1

# A dwarf's V−I, and then its Vega magnitude less I in each of the bands above. Each row is the star of solar
# metallicity in PARSEC's isochrones (Bressan et al. 2012) that has the M_I of our dwarf of that V−I. Their age is
# 2.5 Gyr, and 60 Myr above 1.1 solar masses.
_DWARF_COLOURS = np.array(
    [
        (-0.165, -0.14, 0.02, 0.14, 0.19, 0.18, 0.23, 0.26, 0.29),
        (0.004, -0.09, -0.01, 0.05, 0.07, 0.07, 0.09, 0.11, 0.12),
        (0.339, 0.08, -0.03, -0.06, -0.13, -0.12, -0.17, -0.17, -0.18),
        (0.506, 0.24, -0.05, -0.13, -0.30, -0.28, -0.42, -0.45, -0.46),
        (0.713, 0.40, -0.08, -0.23, -0.49, -0.48, -0.71, -0.78, -0.79),
        (0.853, 0.50, -0.10, -0.31, -0.63, -0.65, -0.94, -1.04, -1.06),
        (1.272, 0.72, -0.15, -0.46, -0.90, -0.96, -1.35, -1.52, -1.54),
        (1.519, 0.96, -0.19, -0.57, -1.04, -1.12, -1.52, -1.73, -1.78),
        (1.766, 1.10, -0.22, -0.64, -1.12, -1.19, -1.60, -1.81, -1.88),
        (2.005, 1.30, -0.26, -0.74, -1.24, -1.30, -1.70, -1.90, -2.00),
        (2.420, 1.55, -0.32, -0.90, -1.43, -1.46, -1.87, -2.05, -2.18),
        (2.831, 1.75, -0.37, -1.05, -1.59, -1.62, -2.03, -2.19, -2.36),
        (3.278, 2.03, -0.47, -1.28, -1.85, -1.87, -2.29, -2.44, -2.64),
        (4.100, 2.44, -0.66, -1.68, -2.31, -2.31, -2.75, -2.88, -3.11),
        (4.500, 2.63, -0.75, -1.89, -2.54, -2.53, -2.97, -3.10, -3.34),
    ]
)
_V_LESS_I = _DWARF_COLOURS[:, 0]
_BAND_LESS_I = dict(zip(ROMAN_BANDS, _DWARF_COLOURS[:, 1:].T, strict=True))


def band_less_i(band: str, colour_0: Array | float) -> Array:
    """A dwarf's Vega magnitude in a band less its I, with no dust, from its V−I of any shape."""
    return np.asarray(np.interp(colour_0, _V_LESS_I, _BAND_LESS_I[band]))


def extinction_ratio(band: str, deviate: Array | float = 0.0) -> Array:
    """A band's extinction over A_I, under a law whose power is `deviate` of its errors steeper than ours."""
    return np.asarray(ROMAN_BANDS[band].extinction_ratio ** (1 + LAW_ERROR * np.asarray(deviate)))
