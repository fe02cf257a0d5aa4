"""θ_E, π_E and the direction of lenses that move as a measured one does.

A measured motion is heliocentric, and is often good to a few per cent. The geocentric one differs from it by π_rel
times the Earth's velocity, so few draws of θ_E and of a direction would meet it. What is drawn is that motion itself
and π_rel, which fix the rest. At one t_E, d ln π_rel d²μ_hel = μ_geo² d ln θ_E d ln π_E dφ.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import i0e

from lensblend.data.arrays import Array
from lensblend.galaxy.constraints import EventConstraints, HeliocentricMotion, Measured, ParallaxVector, Proposal
from lensblend.galaxy.geometry import YEAR, OnSky, earth_velocity, galactic_north_angle, to_galactic_axes
from lensblend.galaxy.sightline import LineOfSight

_NEAR_PARALLAX = 0.7  # the share of the draws whose π_rel is proposed from a measured parallax
_EARTHS_SHARE = 0.07  # how far μ_geo may lie from μ_hel, for a lens near enough to have such a parallax


class DrawnEvents(NamedTuple):
    """What a light curve would show of n lenses, besides t_E. Each array has the shape (n,).

    Attributes:
        theta_E: In mas.
        pi_E: The size of the parallax vector.
        position_angle: Of that vector, in radians from north through east.
        weight: The likelihood, over the density in ln θ_E, ln π_E and that angle with which each was proposed.
        heliocentric: The relative proper motion in mas a year, if it was drawn.
    """

    theta_E: Array
    pi_E: Array
    position_angle: Array
    weight: Array
    heliocentric: OnSky | None = None


def draw_near_motion(
    motion: HeliocentricMotion,
    known: EventConstraints,
    t_E: Array,
    line: LineOfSight,
    usual_parallax: Callable[[Array], Proposal],
    rng: np.random.Generator,
) -> DrawnEvents:
    """Draw a lens for each t_E.

    Args:
        motion: As it was measured.
        known: All else that was.
        t_E: (n,), in days.
        line: The direction.
        usual_parallax: Gives a proposal for π_E from θ_E in mas.
        rng: The source of randomness.
    """
    count = len(t_E)
    speed = motion.speed.draw(rng, count)
    concentration = motion.concentration / 2  # wider than the likelihood
    angle = rng.vonmises(motion.position_angle, concentration, count)
    angle_density = np.exp(concentration * (np.cos(angle - motion.position_angle) - 1)) / i0e(concentration)
    motion_density = motion.speed.density(speed) * angle_density / speed**2

    rough_theta_E = speed * t_E / YEAR
    rough_pi_E, pi_density = _draw_parallax_size(usual_parallax(rough_theta_E), known, rng, count)
    pi_rel = rough_theta_E * rough_pi_E

    north_angle = galactic_north_angle(line.longitude, line.latitude)
    heliocentric = to_galactic_axes(speed, angle, north_angle)
    earth = earth_velocity(line.longitude, line.latitude, known.t_0_par)
    day = rng.integers(len(earth.along_l), size=count)
    along_l = heliocentric.along_l - pi_rel * earth.along_l[day]
    along_b = heliocentric.along_b - pi_rel * earth.along_b[day]
    mu_rel = np.hypot(along_l, along_b)
    position_angle = np.arctan2(along_l, along_b) + north_angle
    theta_E = mu_rel * t_E / YEAR
    pi_E = pi_rel / theta_E

    likelihood = motion.likelihood(speed, angle)
    if known.theta_E is not None:
        likelihood *= known.theta_E.likelihood(theta_E)
    if isinstance(known.pi_E, ParallaxVector):
        likelihood *= known.pi_E.likelihood(pi_E, position_angle)
    elif known.pi_E is not None:
        likelihood *= known.pi_E.likelihood(pi_E)
    weight = likelihood / (pi_density * motion_density * mu_rel**2)
    return DrawnEvents(theta_E, pi_E, position_angle, weight, heliocentric)


def _draw_parallax_size(
    usual: Proposal, known: EventConstraints, rng: np.random.Generator, count: int
) -> tuple[Array, Array]:
    """Sizes of π_E, mostly near a measured vector's if there is one, and the density in ln π_E that proposed them."""
    size = usual.draw(rng, count)
    if not isinstance(known.pi_E, ParallaxVector):
        return size, usual.density(size)
    middle = np.hypot(known.pi_E.north, known.pi_E.east)
    measured = Measured(middle, np.hypot(math.sqrt(np.trace(known.pi_E.covariance)), _EARTHS_SHARE * middle))
    size = np.where(rng.random(count) < _NEAR_PARALLAX, measured.draw(rng, count), size)
    return size, _NEAR_PARALLAX * measured.density(size) + (1 - _NEAR_PARALLAX) * usual.density(size)
