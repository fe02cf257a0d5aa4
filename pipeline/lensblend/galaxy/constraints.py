"""What an event's light curve says of t_E, θ_E and π_E, and its frames of the lens's motion.

Each constraint is a likelihood. It also proposes values where that is high, so that importance sampling finds lenses
however tight or unusual the measurement is. A field that is an array has one element for each lens that is drawn.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from lensblend.data.arrays import Array

_WIDER = 1.4  # a proposal's width over the measurement's, since the prior pulls the posterior to one side
_LEAST_ERROR = 1e-4  # of the value, in place of an error of zero
_TIGHT = 0.3  # an error under this share of its value says more than the Galactic model does
_MOST_DRAWS, _SOME_DRAWS = 0.95, 0.3  # the shares of the draws that a tight and a loose constraint propose


class Proposal(Protocol):
    """A law from which a positive quantity is drawn."""

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Values, shape (count,)."""

    def density(self, values: Array) -> Array:
        """The law's density in the logarithm of the quantity."""


class Constraint(Proposal, Protocol):
    """A likelihood for a positive quantity, with a proposal that covers it."""

    @property
    def share(self) -> float:
        """The share of the draws that it should propose. The rest come from the Galaxy's usual range."""

    def likelihood(self, values: Array) -> Array:
        """Up to a constant factor."""


@dataclass(frozen=True)
class Measured:
    """A Gaussian measurement of a positive quantity. Both fields are in its unit."""

    value: Array | float
    error: Array | float

    @property
    def share(self) -> float:
        return _MOST_DRAWS if np.median(self.error) < _TIGHT * np.median(self.value) else _SOME_DRAWS

    @property
    def width(self) -> Array:
        """The error, which is never quite zero."""
        return np.maximum(self.error, _LEAST_ERROR * np.abs(self.value))

    def likelihood(self, values: Array) -> Array:
        return _normal(values - self.value, self.width)

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        return np.abs(self.value + _WIDER * self.width * rng.standard_normal(count))

    def density(self, values: Array) -> Array:
        width = _WIDER * self.width
        return values * (_normal(values - self.value, width) + _normal(values + self.value, width))


@dataclass(frozen=True)
class Limits:
    """A positive quantity lies between `low` and `high`, in its unit. At least one of the two is given."""

    low: float = 0.0
    high: float = math.inf

    @property
    def share(self) -> float:
        return _SOME_DRAWS

    def likelihood(self, values: Array) -> Array:
        return ((values >= self.low) & (values <= self.high)).astype(float)

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        start, stop = self._proposed()
        return np.exp(rng.uniform(math.log(start), math.log(stop), count))

    def density(self, values: Array) -> Array:
        start, stop = self._proposed()
        return ((values >= start) & (values <= stop)) / math.log(stop / start)

    def _proposed(self) -> tuple[float, float]:
        """The allowed range. Where it is open, the factor of 3 next to the limit, which matters if that is severe."""
        return self.low or self.high / 3, self.high if math.isfinite(self.high) else 3 * self.low


@dataclass(frozen=True)
class SourceSize:
    """A constraint on θ_E = θ*/ρ in mas, from one on ρ. It serves as well where ρ has only an upper limit.

    Attributes:
        theta_star: The source's angular radius, in mas.
        rho: Its radius over θ_E. The light curve depends on its size alone, so a value below zero counts as that.
    """

    theta_star: Array
    rho: Measured

    @property
    def share(self) -> float:
        return self.rho.share

    def likelihood(self, values: Array) -> Array:
        rho = self.theta_star / values
        return self.rho.likelihood(rho) + self.rho.likelihood(-rho)

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        return self.theta_star / self.rho.draw(rng, count)

    def density(self, values: Array) -> Array:
        return self.rho.density(self.theta_star / values)


@dataclass(frozen=True)
class ParallaxVector:
    """A Gaussian measurement of the vector π_E, which points the way that the lens moves past the source.

    Attributes:
        north, east: Its equatorial components, in the geocentric frame.
        covariance: (2, 2): of those two, in that order.
    """

    north: Array | float
    east: Array | float
    covariance: Array

    @property
    def share(self) -> float:
        least_error = math.sqrt(max(np.linalg.eigvalsh(self.covariance)[0], 0))
        greatest_error = math.sqrt(np.linalg.eigvalsh(self.covariance)[1])
        size = np.median(np.hypot(self.north, self.east))
        if greatest_error < _TIGHT * size:
            return _MOST_DRAWS
        return 2 * _SOME_DRAWS if least_error < _TIGHT * size else _SOME_DRAWS

    def likelihood(self, size: Array, position_angle: Array) -> Array:
        """At vectors of this `size`, whose `position_angle` is in radians from north through east."""
        return self._normal(size, position_angle, 1.0)

    def draw(self, rng: np.random.Generator, count: int) -> tuple[Array, Array]:
        """Sizes and position angles, each of shape (count,)."""
        north_step, east_step = _WIDER * self._root() @ rng.standard_normal((2, count))
        north, east = self.north + north_step, self.east + east_step
        return np.hypot(north, east), np.arctan2(east, north)

    def density(self, size: Array, position_angle: Array) -> Array:
        """The proposal's density in ln(size) and position angle."""
        return size**2 * self._normal(size, position_angle, _WIDER)

    def _root(self) -> Array:
        """The Cholesky factor of the covariance, which is never quite zero."""
        least_error = _LEAST_ERROR * max(float(np.median(np.hypot(self.north, self.east))), _LEAST_ERROR)
        return np.linalg.cholesky(self.covariance + least_error**2 * np.eye(2))

    def _normal(self, size: Array, position_angle: Array, widening: float) -> Array:
        root = widening * self._root()
        gaps = np.array([size * np.cos(position_angle) - self.north, size * np.sin(position_angle) - self.east])
        chi2 = np.square(np.linalg.inv(root) @ gaps).sum(axis=0)
        return np.exp(-0.5 * chi2) / (2 * np.pi * np.linalg.det(root))


@dataclass(frozen=True)
class HeliocentricMotion:
    """A measurement of the lens's proper motion from the source, in the Sun's frame.

    Attributes:
        speed: In mas a year.
        position_angle: Its direction, in radians from north through east.
        concentration: Of von Mises's law for that angle: about 1 / error², and 0 for a direction that is not known.
    """

    speed: Measured
    position_angle: float
    concentration: float

    def likelihood(self, speed: Array, position_angle: Array) -> Array:
        """At heliocentric motions of this size and direction, up to a constant factor."""
        turned = np.cos(position_angle - self.position_angle)
        return self.speed.likelihood(speed) * np.exp(self.concentration * (turned - 1))


@dataclass(frozen=True, kw_only=True)
class EventConstraints:
    """All that is known of an event. With nothing, lenses are drawn as the Galaxy makes events.

    Attributes:
        t_E: Geocentric, in days.
        theta_E: In mas.
        pi_E: On the parallax's size, or on the whole vector.
        motion: From frames that show the lens leaving the source.
        t_0_par: The Julian date of the geocentric frame. With none, it is any day of a bulge season.
        source_distance: In kpc. With none, the source is one of the model's stars.
        remnants: Whether the lens may be a white dwarf, a neutron star or a black hole.
    """

    t_E: Constraint | None = None
    theta_E: Constraint | None = None
    pi_E: Constraint | ParallaxVector | None = None
    motion: HeliocentricMotion | None = None
    t_0_par: float | None = None
    source_distance: Array | None = None
    remnants: bool = True


def _normal(gap: Array, width: Array) -> Array:
    return np.exp(-0.5 * (gap / width) ** 2) / (width * math.sqrt(2 * math.pi))
