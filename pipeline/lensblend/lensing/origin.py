"""The point of a binary lens from which a fit measures t_0 and u_0.

Parameters are given and reported about the centre of mass. But a wide binary acts as two lenses far apart, and a light
curve pins down when and how closely the source passed the caustic of one of them. About the distant centre of mass,
those two facts tie t_0, u_0, t_E, alpha, s and q into a thin, curved valley of χ², in which a least-squares fit stalls.
About the caustic the valley is wide and nearly straight.
"""

from __future__ import annotations

import math
from enum import Enum

from lensblend.lensing.parameters import LIMITS, Parameters


class Origin(Enum):
    """A point on the binary's axis. Any other lens has only its centre of mass."""

    CENTRE_OF_MASS = "the centre of mass"
    FIRST_CAUSTIC = "the caustic of the first mass"
    SECOND_CAUSTIC = "the caustic of the second mass"

    def x(self, parameters: Parameters) -> float:
        """Its place on the axis, in Einstein radii from the centre of mass.

        Each mass lies s × m from the centre of mass, where m is the other's share of the whole. The other's deflection
        draws its caustic m / s back towards the centre.
        """
        if self is Origin.CENTRE_OF_MASS:
            return 0.0
        s, q = parameters["s"], parameters["q"]
        return (s - 1 / s) / (1 + q) * (-q if self is Origin.FIRST_CAUSTIC else 1)

    def from_centre_of_mass(self, parameters: Parameters) -> dict[str, float]:
        """The same lens and path, with t_0 and u_0 those of the closest approach to this point."""
        return _shifted(parameters, self.x(parameters))

    def to_centre_of_mass(self, parameters: Parameters) -> dict[str, float]:
        """The inverse of `from_centre_of_mass`."""
        return _shifted(parameters, -self.x(parameters))


def nearest_origin(parameters: Parameters, time: float) -> Origin:
    """For a binary with s > 1, the caustic that is nearer to the source at the HJD `time`. Else the centre of mass."""
    if parameters.get("s", 0.0) <= 1:
        return Origin.CENTRE_OF_MASS

    def distance(origin: Origin) -> float:
        about = origin.from_centre_of_mass(parameters)
        return math.hypot((time - about["t_0"]) / about["t_E"], about["u_0"])

    return min(Origin.FIRST_CAUSTIC, Origin.SECOND_CAUSTIC, key=distance)


def _shifted(parameters: Parameters, x: float) -> dict[str, float]:
    """The same path, with t_0 and u_0 measured from the point `x` Einstein radii along the binary's axis."""
    if x == 0:
        return dict(parameters)
    alpha = math.radians(parameters["alpha"])
    moved = {
        "t_0": parameters["t_0"] - x * math.cos(alpha) * parameters["t_E"],
        "u_0": parameters["u_0"] - x * math.sin(alpha),
    }
    return {**parameters, **{name: min(max(value, LIMITS[name][0]), LIMITS[name][1]) for name, value in moved.items()}}
