"""Lenses drawn from the Galactic model, weighted by their event rate and by what was measured.

A source at D_S, and a lens of mass M at D_L that passes it with the proper motion μ, make events at the rate

    dΓ ∝ n_S D_S^γ dD_S × n_L D_L² dD_L × (dN / d ln M) d ln M × f(μ) d²μ × θ_E μ

Drawing those at random would seldom meet a tight measurement. So what is drawn is what a light curve measures: t_E,
θ_E, π_E and the direction φ of the motion. With D_S they fix the rest, by M = θ_E / (κ π_E), π_rel = θ_E π_E and
μ = θ_E / t_E. In those variables the rate is

    dΓ ∝ n_S D_S^γ dD_S × n_L D_L⁴ π_rel × (dN / d ln M) × f(μ) μ³ θ_E × d ln t_E d ln θ_E d ln π_E dφ

and a lens's weight is that, times the likelihood, over the density with which it was proposed.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, fields, replace
from functools import cache
from typing import NamedTuple, Self

import numpy as np

from lensblend.data.arrays import Array
from lensblend.galaxy import masses
from lensblend.galaxy.constraints import Constraint, EventConstraints, ParallaxVector, Proposal
from lensblend.galaxy.geometry import (
    AU_PER_YEAR,
    KAPPA,
    YEAR,
    OnSky,
    earth_velocity,
    galactic_north_angle,
    lens_distance,
    to_galactic_axes,
)
from lensblend.galaxy.masses import Kind
from lensblend.galaxy.near_motion import DrawnEvents, draw_near_motion
from lensblend.galaxy.populations import populations
from lensblend.galaxy.sightline import DISTANCE_STEP, DISTANCES, LineOfSight, row_at

# Volume gives D_S², but farther sources are fainter and fewer are seen. This γ is that of Bennett et al. (2014).
_SOURCE_DISTANCE_POWER = 0.5


@dataclass(frozen=True, kw_only=True)
class Lenses:
    """Weighted lenses, each with its source. Every field has the shape (n,).

    Attributes:
        weight: The posterior probability of each, up to one factor.
        mass: In solar masses.
        distance, source_distance: In kpc.
        kind: A `Kind`.
        population: The lens's index among `populations`.
        t_E: Geocentric, in days.
        theta_E: In mas.
        pi_E: The size of the parallax vector.
        position_angle: Of that vector, in radians from north through east.
    """

    weight: Array
    mass: Array
    distance: Array
    source_distance: Array
    kind: Array
    population: Array
    t_E: Array
    theta_E: Array
    pi_E: Array
    position_angle: Array

    def __len__(self) -> int:
        return len(self.weight)

    @property
    def mu_rel(self) -> Array:
        """The geocentric relative proper motion, in mas a year."""
        return self.theta_E / self.t_E * YEAR

    def chosen(self, indices: Array) -> Self:
        """The lenses at these indices, with equal weights: for indices that were drawn by weight."""
        columns = {column.name: getattr(self, column.name)[indices] for column in fields(self)}
        return type(self)(**columns | {"weight": np.ones(len(indices))})

    def weighted_by(self, factor: Array) -> Self:
        """The same lenses, with each weight multiplied by `factor`, shape (n,)."""
        return replace(self, weight=self.weight * factor)


class _Draws(NamedTuple):
    """Values of one quantity, and for each its likelihood over the density in its logarithm that proposed it."""

    values: Array
    weight: Array


class _Stars(NamedTuple):
    """Where stars are: their distances in kpc, and their indices among `populations`."""

    distance: Array
    population: Array


def draw_lenses(line: LineOfSight, known: EventConstraints, rng: np.random.Generator, count: int) -> Lenses:
    """Draw weighted lenses from the posterior of an event.

    Args:
        line: The Galactic model in the event's direction.
        known: What was measured. Its arrays, if it has any, have `count` elements, one for each lens.
        rng: The source of randomness.
        count: How many to draw. Their weights make them worth about a tenth as many.
    """
    t_E = _draw_quantity(_LogLogistic(20.0, 0.7), known.t_E, rng, count)
    if known.motion:
        events = draw_near_motion(known.motion, known, t_E.values, line, _UsualParallax, rng)
    else:
        events = _draw_events(known, t_E.values, rng)
    source = _draw_sources(line, known.source_distance, rng, count)

    mass = events.theta_E / (KAPPA * events.pi_E)
    pi_rel = events.theta_E * events.pi_E
    mu_rel = events.theta_E / t_E.values * YEAR
    distance = lens_distance(pi_rel, source.distance)
    population, births = _choose_column(line.births[row_at(distance)], rng)
    kind, per_ln_mass = _choose_column(_mass_functions_at(mass, population, remnants=known.remnants), rng)

    heliocentric = events.heliocentric
    if heliocentric is None:
        heliocentric = _heliocentric_motion(line, mu_rel, events.position_angle, pi_rel, known.t_0_par, rng)
    motion_density = _motion_density(line, heliocentric, _Stars(distance, population), kind, source)
    rate = births * distance**4 * pi_rel * per_ln_mass * motion_density * mu_rel**3 * events.theta_E
    return Lenses(
        weight=rate * t_E.weight * events.weight,
        mass=mass,
        distance=distance,
        source_distance=source.distance,
        kind=kind,
        population=population,
        t_E=t_E.values,
        theta_E=events.theta_E,
        pi_E=events.pi_E,
        position_angle=events.position_angle,
    )


def _draw_events(known: EventConstraints, t_E: Array, rng: np.random.Generator) -> DrawnEvents:
    """Draw θ_E and the vector π_E for each `t_E` in days, near their own measurements."""
    theta_E = _draw_quantity(usual_theta_E(t_E), known.theta_E, rng, len(t_E))
    pi_E, position_angle = _draw_parallax(_UsualParallax(theta_E.values), known.pi_E, rng, len(t_E))
    return DrawnEvents(theta_E.values, pi_E.values, position_angle, theta_E.weight * pi_E.weight)


@dataclass(frozen=True)
class _LogLogistic:
    """A proposal with power-law tails: the logarithm is logistic about that of `median`, with this `scale`."""

    median: Array | float
    scale: float

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        return self.median * np.exp(rng.logistic(0.0, self.scale, count))

    def density(self, values: Array) -> Array:
        tail = np.exp(-np.abs(np.log(values / self.median)) / self.scale)
        return tail / (self.scale * (1 + tail) ** 2)


def usual_theta_E(t_E: Array) -> Proposal:
    """A proposal for θ_E in mas, given t_E in days. Proper motions are near 6 mas a year, and less in long events."""
    return _LogLogistic(6.0 * (t_E / 20) ** -0.3 * t_E / YEAR, 0.35)


@dataclass(frozen=True)
class _UsualParallax:
    """A proposal for π_E, given `theta_E` in mas: half of the lenses get a usual mass, and half a usual π_rel."""

    theta_E: Array

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        by_mass, by_distance = self._halves()
        return np.where(rng.random(count) < 0.5, by_mass.draw(rng, count), by_distance.draw(rng, count))

    def density(self, values: Array) -> Array:
        by_mass, by_distance = self._halves()
        return (by_mass.density(values) + by_distance.density(values)) / 2

    def _halves(self) -> tuple[_LogLogistic, _LogLogistic]:
        return _LogLogistic(self.theta_E / (KAPPA * 0.4), 0.6), _LogLogistic(0.03 / self.theta_E, 0.8)


def _draw_quantity(usual: Proposal, known: Constraint | None, rng: np.random.Generator, count: int) -> _Draws:
    """Draw a positive quantity from a mixture of its `usual` range and of what is `known` of it."""
    values = usual.draw(rng, count)
    if known is None:
        return _Draws(values, 1 / usual.density(values))
    share = known.share
    values = np.where(rng.random(count) < share, known.draw(rng, count), values)
    proposed = share * known.density(values) + (1 - share) * usual.density(values)
    return _Draws(values, known.likelihood(values) / proposed)


def _draw_parallax(
    usual: Proposal, known: Constraint | ParallaxVector | None, rng: np.random.Generator, count: int
) -> tuple[_Draws, Array]:
    """As `_draw_quantity`, for the size of π_E. The second result is its position angle, in radians."""
    angle = rng.uniform(-math.pi, math.pi, count)
    if not isinstance(known, ParallaxVector):
        return _draw_quantity(usual, known, rng, count), angle
    share = known.share
    from_measurement = rng.random(count) < share
    measured_size, measured_angle = known.draw(rng, count)
    size = np.where(from_measurement, measured_size, usual.draw(rng, count))
    angle = np.where(from_measurement, measured_angle, angle)
    proposed = share * known.density(size, angle) + (1 - share) * usual.density(size) / (2 * math.pi)
    return _Draws(size, known.likelihood(size, angle) / proposed), angle


def _draw_sources(line: LineOfSight, distance: Array | None, rng: np.random.Generator, count: int) -> _Stars:
    """Sources from the model's stars, at these distances in kpc if they are given."""
    if distance is None:
        weight = line.births.sum(axis=1) * DISTANCES**_SOURCE_DISTANCE_POWER
        below = np.append(0.0, np.cumsum(weight)) / weight.sum()
        distance = np.interp(1 - rng.random(count), below, DISTANCE_STEP * np.arange(len(below)))
    population, _ = _choose_column(line.births[row_at(distance)], rng)
    return _Stars(distance, population)


def _choose_column(weights: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """For each row of `weights`, shape (n, columns): a column drawn in proportion to them, and their sum."""
    running = np.cumsum(weights, axis=1)
    total = running[:, -1]
    mark = rng.random(len(total)) * total
    return (running[:, :-1] < mark[:, None]).sum(axis=1), total


@cache
def _mass_function_table() -> Array:
    """(populations, masses, kinds): each population's dN / d ln M."""
    return np.array([population.masses.per_ln_mass for population in populations()])


def _mass_functions_at(mass: Array, population: Array, *, remnants: bool) -> Array:
    """(n, kinds): dN / d ln M of each kind, at each lens's mass in solar masses and for its population."""
    row = np.rint(np.log(mass / masses.LIGHTEST) / masses.LN_MASS_STEP).astype(int)
    within = (row >= 0) & (row < len(masses.MASSES))
    table = _mass_function_table()[population, np.where(within, row, 0)] * within[:, None]
    return table if remnants else table[:, : Kind.WHITE_DWARF]


def _heliocentric_motion(
    line: LineOfSight, mu_rel: Array, position_angle: Array, pi_rel: Array, date: float | None, rng: np.random.Generator
) -> OnSky:
    """The relative proper motion in the Sun's frame, in mas a year: μ_hel = μ_geo + π_rel v_⊕ / au (Gould 2004).

    Args:
        line: The direction.
        mu_rel, position_angle: (n,): the geocentric motion, in mas a year and radians from north through east.
        pi_rel: (n,), in mas.
        date: The Julian date of the geocentric frame. With none, each lens gets a day of the season.
        rng: For that day.
    """
    geocentric = to_galactic_axes(mu_rel, position_angle, galactic_north_angle(line.longitude, line.latitude))
    earth = earth_velocity(line.longitude, line.latitude, date)
    day = rng.integers(len(earth.along_l), size=len(mu_rel))
    return OnSky(geocentric.along_l + pi_rel * earth.along_l[day], geocentric.along_b + pi_rel * earth.along_b[day])


def _motion_density(line: LineOfSight, motion: OnSky, lens: _Stars, kind: Array, source: _Stars) -> Array:
    """f(μ): the probability density of each heliocentric relative proper `motion`, in (mas a year)⁻².

    The velocities of lens and source are Gaussian, so their difference is too. A remnant's kick adds to its variance.
    """
    at_lens = row_at(lens.distance), lens.population
    at_source = row_at(source.distance), source.population
    kick_variance = (masses.KICKS[kind] / AU_PER_YEAR) ** 2 / 3
    density = np.ones(len(kind))
    for observed, velocity, variance in zip(motion, line.velocity, line.variance, strict=True):
        mean = velocity[at_lens] / lens.distance - velocity[at_source] / source.distance
        spread = (variance[at_lens] + kick_variance) / lens.distance**2 + variance[at_source] / source.distance**2
        density *= np.exp(-0.5 * (observed - mean) ** 2 / spread) / np.sqrt(2 * math.pi * spread)
    return density
