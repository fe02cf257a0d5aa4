"""The masses of the lenses today: brown dwarfs, stars, and what the dead stars have left.

The initial mass function is the broken power law of Koshimoto, Baba & Bennett (2021), for their E+E_X model. White
dwarfs follow Kalirai et al. (2008). Neutron stars and black holes are round figures for the model of Lam et al. (2020).
"""

from __future__ import annotations

import enum
from dataclasses import dataclass
from functools import cache

import numpy as np

from lensblend.data.arrays import Array


class Kind(enum.IntEnum):
    """What a lens is. The names are those of the fields of `LensKinds`."""

    BROWN_DWARF = 0
    STAR = 1
    WHITE_DWARF = 2
    NEUTRON_STAR = 3
    BLACK_HOLE = 4


LIGHTEST, HEAVIEST = 0.001, 120.0  # solar masses
HYDROGEN_LIMIT = 0.08
LN_MASS_STEP = 0.01
MASSES = np.exp(np.arange(np.log(LIGHTEST), np.log(HEAVIEST), LN_MASS_STEP))

# dN/dM ∝ M^−α, with one α below the hydrogen limit, one up to the break, and one above it.
_BREAK = 0.86
_BROWN_DWARF_SLOPE, _LOW_MASS_SLOPE, _HIGH_MASS_SLOPE = 0.18, 1.13, 2.32

_SUPERNOVA_MASS = 9.0  # at birth. Lighter stars leave white dwarfs
_BLACK_HOLE_MASS = 15.0  # at birth. Of heavier stars this share leaves black holes, and the rest neutron stars
_BLACK_HOLE_SHARE = 0.7
_WHITE_DWARF_SCATTER = 0.04  # in ln M

# The speed in km/s that each `Kind` was given at its birth, in a random direction.
KICKS = np.array([0.0, 0.0, 0.0, 350.0, 100.0])


@dataclass(frozen=True)
class MassFunction:
    """What has become of a population's stars.

    Attributes:
        per_ln_mass: (masses, kinds): dN / d ln M at each of `MASSES`, for each object that was born.
    """

    per_ln_mass: Array

    def mass_per_birth(self, *kinds: Kind) -> float:
        """The solar masses that are now in these kinds, for each object that was born."""
        return float(MASSES @ self.per_ln_mass[:, list(kinds)].sum(axis=1) * LN_MASS_STEP)


def turn_off_mass(age: Array | float) -> Array:
    """The solar masses of the stars that die at this age in Gyr: the Sun lives for 10, and lifetimes go as M^−2.8."""
    return (np.asarray(age) / 10) ** (-1 / 2.8)


@cache
def mass_function(youngest: float, oldest: float) -> MassFunction:
    """The present mass function of stars that were born at an even rate between two ages, in Gyr."""
    ages = youngest + (oldest - youngest) * (np.arange(20) + 0.5) / 20
    alive = (MASSES[:, None] < turn_off_mass(ages)).mean(axis=1)
    born = _initial_mass_function()
    deaths = born * (1 - alive) * LN_MASS_STEP
    supernovae = deaths[MASSES >= _SUPERNOVA_MASS].sum()
    black_holes = _BLACK_HOLE_SHARE * deaths[MASSES >= _BLACK_HOLE_MASS].sum()

    table = np.zeros((len(MASSES), len(Kind)))
    table[:, Kind.BROWN_DWARF] = born * (MASSES < HYDROGEN_LIMIT)
    table[:, Kind.STAR] = born * alive * (MASSES >= HYDROGEN_LIMIT)
    table[:, Kind.WHITE_DWARF] = _white_dwarfs(deaths)
    table[:, Kind.NEUTRON_STAR] = (supernovae - black_holes) * _log_normal(MASSES, 1.6, 0.08)
    table[:, Kind.BLACK_HOLE] = black_holes * _log_normal(MASSES, 8.5, 0.3)
    return MassFunction(table)


def _initial_mass_function() -> Array:
    """dN / d ln M at each of `MASSES`, for one object in all."""
    slope = np.select(
        [MASSES < HYDROGEN_LIMIT, MASSES < _BREAK], [_BROWN_DWARF_SLOPE, _LOW_MASS_SLOPE], _HIGH_MASS_SLOPE
    )
    density = np.exp(np.cumsum(1 - slope) * LN_MASS_STEP)
    return density / (density.sum() * LN_MASS_STEP)


def _white_dwarfs(deaths: Array) -> Array:
    """dN / d ln M of white dwarfs at each of `MASSES`, from the number of stars of each of them that have died."""
    progenitors = (MASSES < _SUPERNOVA_MASS) & (deaths > 0)
    final_mass = 0.109 * MASSES[progenitors] + 0.394
    return _log_normal(MASSES[:, None], final_mass, _WHITE_DWARF_SCATTER) @ deaths[progenitors]


def _log_normal(mass: Array, median: Array | float, scatter: float) -> Array:
    """The density in ln M of a log-normal law, whose `scatter` is the rms of ln M."""
    return np.exp(-0.5 * (np.log(mass / median) / scatter) ** 2) / (scatter * np.sqrt(2 * np.pi))
