"""The Einstein radius from the lens's measured motion: θ_E = μ_geo t_E.

Frames of several seasons give the heliocentric motion, while t_E is geocentric. The two motions differ by the Earth's
velocity across the line of sight: μ_hel = μ_geo + π_rel v_⊕ / au (Gould 2004).
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from lensblend.data.arrays import Array
from lensblend.data.lens_motion import LensMotion
from lensblend.data.value import SIGNIFICANT, Value
from lensblend.galaxy.constraints import HeliocentricMotion, Measured
from lensblend.galaxy.geometry import KAPPA, YEAR, OnSky, earth_velocity, galactic_north_angle, to_galactic_axes
from lensblend.physical.lens import has_measured_parallax, sigmas_from_source_size
from lensblend.physical.sampling import ModelDraws, Sampler, SolvedModel, value_of

USUAL_MASS = Value(0.4, 0.4)  # solar, log-normal: for the Earth's share of the motion, where nothing else gives π_rel


@dataclass(frozen=True)
class MovingLens:
    """Draws of a lens's motion, along Galactic axes. Each array has the shape (DRAWS,).

    Attributes:
        t_E: In years.
        heliocentric: In mas a year.
        earth: The Earth's velocity at the date of the model's frame, in au a year.
        parallax: The model's vector π_E. None unless its size is measured.
    """

    t_E: Array
    heliocentric: OnSky
    earth: OnSky
    parallax: OnSky | None

    def theta_E(self, mass: Array | float) -> Array:
        """Draws in mas. The model's parallax gives π_rel; and with none, these draws of the `mass` in solar masses."""
        speed = np.hypot(*self.heliocentric)
        if self.parallax is not None:
            return np.asarray(speed / np.hypot(*self._motion_over_theta_E(self.parallax)))
        # κ M π_rel = θ_E² = t_E² |μ_hel − π_rel v_⊕|² is a quadratic in π_rel, whose other root is a lens next door.
        square = (self.t_E * np.hypot(*self.earth)) ** 2
        constant = (self.t_E * speed) ** 2
        along_earth = self.heliocentric.along_l * self.earth.along_l + self.heliocentric.along_b * self.earth.along_b
        linear = np.maximum(KAPPA * mass + 2 * self.t_E**2 * along_earth, 2 * np.sqrt(square * constant))
        pi_rel = 2 * constant / (linear + np.sqrt(np.maximum(linear**2 - 4 * square * constant, 0)))
        return np.asarray(np.sqrt(KAPPA * mass * pi_rel))

    def turn_from_parallax(self) -> Value | None:
        """The angle in radians from the direction that the model's parallax implies to the measured one, if any."""
        if self.parallax is None:
            return None
        turn = np.arctan2(*self.heliocentric) - np.arctan2(*self._motion_over_theta_E(self.parallax))
        middle = _wrapped(turn[0])
        return value_of(middle + _wrapped(turn - middle))

    def _motion_over_theta_E(self, parallax: OnSky) -> OnSky:
        """μ_hel / θ_E = π̂_E / t_E + π_E v_⊕, in years⁻¹."""
        size = np.hypot(*parallax)
        return OnSky(
            parallax.along_l / (size * self.t_E) + size * self.earth.along_l,
            parallax.along_b / (size * self.t_E) + size * self.earth.along_b,
        )


@dataclass(frozen=True)
class UsableMotion:
    """The lens's motion as a likelihood and as draws, both None unless it is used, and the sentences on it."""

    measured: HeliocentricMotion | None = None
    draws: MovingLens | None = None
    missing: list[str] = field(default_factory=list)
    caveats: list[str] = field(default_factory=list)


def usable_motion(
    motion: LensMotion | None,
    model: SolvedModel,
    draws: ModelDraws,
    theta_star: Array | None,
    direction: tuple[float, float],
    sampler: Sampler,
) -> UsableMotion:
    """The lens's measured motion, as far as it agrees with the model's ρ and parallax.

    Args:
        motion: None if the frames show none.
        model: What the light curves say.
        draws: Of its parameters.
        theta_star: Draws of the source's radius in µas, shape (DRAWS,), if it is known.
        direction: The field's Galactic longitude and latitude, in degrees.
        sampler: For the motion's errors.
    """
    if motion is None:
        return UsableMotion()
    if reason := _why_unused(motion, model):
        return UsableMotion(missing=[reason])
    measured = _as_constraint(motion)
    moving = _draw_motion(measured, model, draws, direction, sampler)

    theta_E = moving.theta_E(sampler.draw_positive(USUAL_MASS))
    if (sigmas := sigmas_from_source_size(model, draws, theta_star, theta_E)) > SIGNIFICANT:
        found = value_of(theta_E)
        disagreement = (
            f"The lens's motion gives θ_E = {found.value:.2f} ± {found.error:.2f} mas, which is {sigmas:.1f}σ from "
            "what ρ and the source's radius allow, so it is not used. The star that moves may not be the lens, or the "
            "model or the source's radius is wrong."
        )
        return UsableMotion(caveats=[disagreement])
    caveats = ["θ_E takes the star that is seen to leave the source for the lens, or for a companion of the lens."]
    if (turn := moving.turn_from_parallax()) and abs(turn.value) > SIGNIFICANT * turn.error:
        caveats.append(
            f"The lens moves {abs(math.degrees(turn.value)):.0f}° ± {math.degrees(turn.error):.0f}° away from the "
            "direction of this model's parallax, so only its speed is used, and the mass is doubtful. Try the other "
            "sign of u_0."
        )
        measured = replace(measured, concentration=0.0)
    return UsableMotion(measured, moving, caveats=caveats)


def _why_unused(motion: LensMotion, model: SolvedModel) -> str | None:
    """A sentence if this motion cannot give the model's θ_E."""
    if not motion.speed.value > SIGNIFICANT * motion.speed.error:
        return "The lens's motion from the source is not measured at 3σ, so it gives no θ_E."
    if not model.is_measured("t_E"):
        return "The lens's motion gives θ_E only with a t_E that is given, or is measured at 3σ."
    return None


def _as_constraint(motion: LensMotion) -> HeliocentricMotion:
    """The motion as a likelihood. The components' covariance is not known, so the larger error serves for both."""
    east, north = motion.east, motion.north
    variance = max(east.error, north.error, 1e-4 * motion.speed.value) ** 2
    return HeliocentricMotion(
        speed=Measured(motion.speed.value, motion.speed.error),
        position_angle=math.atan2(east.value, north.value),
        concentration=motion.speed.value * math.hypot(east.value, north.value) / variance,
    )


def _draw_motion(
    motion: HeliocentricMotion, model: SolvedModel, draws: ModelDraws, direction: tuple[float, float], sampler: Sampler
) -> MovingLens:
    """Draw a motion with its errors. The other arguments are those of `usable_motion`."""
    north_angle = galactic_north_angle(*direction)
    speed = sampler.draw_positive(Value(float(motion.speed.value), float(motion.speed.error)))
    angle = sampler.draw_angle(motion.position_angle, motion.concentration)
    parallax = None
    if has_measured_parallax(draws):
        north, east = draws.parameters["pi_E_N"], draws.parameters["pi_E_E"]
        parallax = to_galactic_axes(np.hypot(north, east), np.arctan2(east, north), north_angle)
    earth = earth_velocity(*direction, model.frame_date)
    return MovingLens(
        t_E=draws.parameters["t_E"] / YEAR,
        heliocentric=to_galactic_axes(speed, angle, north_angle),
        earth=OnSky(*(np.resize(part, len(speed)) for part in earth)),  # with no date, the days of a season in turn
        parallax=parallax,
    )


def _wrapped(angle: Array) -> Array:
    """Angles in radians, brought between −π and π."""
    return (angle + math.pi) % (2 * math.pi) - math.pi
