"""The published relations between colours, magnitudes, angles, masses and distances. V and I are Johnson–Cousins."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from lensblend.data.arrays import Array
from lensblend.data.value import Value
from lensblend.galaxy.geometry import KAPPA as KAPPA

CLUMP_COLOUR_0 = Value(1.06, 0.03)  # Bensby et al. (2013)
CLUMP_ABSOLUTE_MAG = -0.12  # M_I, Nataf et al. (2013)
CLUMP_MAG_0_AT_CENTRE = 14.443  # the same paper
CLUMP_MAG_0_ERROR = 0.04
DUST_HEIGHT = 0.164  # kpc, the same paper
EXTINCTION_OVER_REDDENING = 1.22  # the mean A_I / E(V−I) towards the bulge, the same paper

# The clump's dereddened I at each whole degree of longitude from −9 to +9: Table 1 of Nataf et al. (2013).
_TABLE_LONGITUDES = np.arange(-9, 10)
_TABLE_MAGS_0 = np.concatenate(
    [
        [14.662, 14.624, 14.620, 14.619, 14.616, 14.605, 14.589, 14.554, 14.503],
        [CLUMP_MAG_0_AT_CENTRE],
        [14.396, 14.373, 14.350, 14.329, 14.303, 14.277, 14.245, 14.210, 14.177],
    ]
)


@dataclass(frozen=True)
class SurfaceBrightness:
    """log10 of a star's angular diameter in mas at I₀ = 0, as a polynomial in (V−I)₀ (Adams et al. 2018).

    Attributes:
        stars: The class of stars for which it holds.
        coefficients: From the constant term up.
        scatter: The rms of the calibrating stars about it, in dex.
        colours: The range of (V−I)₀ that those stars span.
    """

    stars: str
    coefficients: tuple[float, ...]
    scatter: float
    colours: tuple[float, float]

    def radius(self, colour_0: Array | float, mag_0: Array | float) -> Array:
        """The angular radius θ* in µas, from log10(2 θ* / mas) = polynomial((V−I)₀) − 0.2 I₀.

        Args:
            colour_0: The dereddened V−I, in magnitudes.
            mag_0: The dereddened I. The two broadcast to the shape of the result.
        """
        return 500 * 10 ** (np.polynomial.polynomial.polyval(colour_0, self.coefficients) - 0.2 * np.asarray(mag_0))


DWARFS = SurfaceBrightness("dwarfs and subgiants", (0.542, 0.378), 0.029, (-0.05, 1.16))
GIANTS = SurfaceBrightness("giants", (0.535, 0.490, -0.068), 0.026, (-0.01, 1.74))
_GIANT_BRANCH_FOOT = (0.85, 2.5)  # (V−I)₀, and magnitudes below the clump

# Solar masses, M_V and V−I of dwarfs from M9 to B5: Pecaut & Mamajek (2013), in E. Mamajek's revision of 2022.04.16.
_DWARFS = np.array(
    [
        (0.079, 19.40, 4.66),
        (0.085, 18.60, 4.62),
        (0.090, 17.70, 4.50),
        (0.102, 16.32, 4.10),
        (0.162, 14.15, 3.278),
        (0.23, 12.61, 2.831),
        (0.37, 11.15, 2.420),
        (0.44, 10.21, 2.173),
        (0.50, 9.64, 2.005),
        (0.57, 8.80, 1.766),
        (0.64, 8.16, 1.519),
        (0.70, 7.28, 1.272),
        (0.82, 6.07, 0.920),
        (0.88, 5.78, 0.853),
        (1.00, 4.80, 0.713),
        (1.06, 4.48, 0.673),
        (1.33, 3.37, 0.506),
        (1.61, 2.57, 0.339),
        (1.88, 2.01, 0.186),
        (2.18, 0.99, 0.004),
        (3.38, 0.00, -0.108),
        (4.70, -0.85, -0.165),
    ]
)
_DWARF_MASS, _DWARF_V, _DWARF_COLOUR = _DWARFS.T
_DWARF_I = _DWARF_V - _DWARF_COLOUR
DWARF_MASSES = float(_DWARF_MASS.min()), float(_DWARF_MASS.max())
DWARF_SCATTER = 0.3  # magnitudes at one mass, allowed for age and metallicity


def surface_brightness(colour_0: float, below_clump: float) -> SurfaceBrightness:
    """The relation for a bulge star whose dereddened V−I is `colour_0`, `below_clump` magnitudes below the clump."""
    return GIANTS if colour_0 > _GIANT_BRANCH_FOOT[0] and below_clump < _GIANT_BRANCH_FOOT[1] else DWARFS


def clump_mag_0(longitude: float, latitude: float) -> float:
    """The clump's dereddened I at these Galactic degrees: the plane of Nataf et al. (2016, MNRAS 456, 2692).

    Args:
        longitude: l, from −180 to 180.
        latitude: b.
    """
    return 14.3955 - 0.0239 * longitude + 0.0122 * abs(latitude)


def tabulated_clump_mag_0(longitude: float) -> float:
    """The same by Table 1 of Nataf et al. (2013, ApJ 769, 88), which has no latitude. Most papers use this one."""
    return float(np.interp(longitude, _TABLE_LONGITUDES, _TABLE_MAGS_0))


def clump_distance(mag_0: Array | float) -> Array:
    """The distance in kpc of a clump whose dereddened I is `mag_0`, of any shape."""
    return 10 ** (0.2 * (np.asarray(mag_0) - CLUMP_ABSOLUTE_MAG) - 2)


def dwarf_mag(mass: Array | float, distance: Array | float) -> Array:
    """The apparent I of a dwarf, with no dust.

    Args:
        mass: In solar masses. Beyond `DWARF_MASSES`, the nearer end stands for it.
        distance: In kpc. It broadcasts with `mass` to the shape of the result.
    """
    return np.interp(np.log(mass), np.log(_DWARF_MASS), _DWARF_I) + _distance_modulus(distance)


def dwarf_colour(mass: Array | float) -> Array:
    """The V−I, with no dust, of dwarfs of this `mass` in solar masses."""
    return np.asarray(np.interp(np.log(mass), np.log(_DWARF_MASS), _DWARF_COLOUR))


def dwarf_mass(mag_0: Array, distance: Array) -> Array:
    """The inverse of `dwarf_mag`: the solar masses of dwarfs whose dereddened I is `mag_0`, at `distance` in kpc."""
    absolute = mag_0 - _distance_modulus(distance)
    return np.exp(np.interp(-absolute, -_DWARF_I, np.log(_DWARF_MASS)))


def _distance_modulus(distance: Array | float) -> Array:
    return 5 * np.log10(distance) + 10


def dust_share(
    distance: Array | float, clump_at: Array | float, latitude: float, height: Array | float = DUST_HEIGHT
) -> Array:
    """The share of the clump's extinction that lies within a distance, for an exponential layer of dust.

    Args:
        distance: In kpc.
        clump_at: The clump's distance in kpc. It broadcasts with `distance` to the shape of the result.
        latitude: Galactic, in degrees.
        height: The layer's scale height in kpc. It broadcasts likewise.
    """
    rate = max(abs(np.sin(np.radians(latitude))), 1e-6) / height
    return np.expm1(-rate * np.asarray(distance)) / np.expm1(-rate * np.asarray(clump_at))
