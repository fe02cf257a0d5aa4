"""A(t) of single and binary lenses, in MulensModel 3's conventions."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lensblend.data.arrays import Array
from lensblend.data.site import Orbit
from lensblend.errors import InputError
from lensblend.lensing import vbm
from lensblend.lensing.parallax import sun_offsets
from lensblend.lensing.parameters import Parameters, check_names, check_values, has_parallax, is_binary

CLOSEST = 1e-8  # Einstein radii: a point source exactly behind the lens would be infinitely bright
FAR = 1e3  # beyond this, A − 1 is under 1e-11 and the binary's polynomial loses its roots


def magnification(
    times: ArrayLike,
    parameters: Parameters,
    *,
    limb_darkening: float = 0.0,
    coordinates: tuple[float, float] | None = None,
    orbit: Orbit | None = None,
) -> Array:
    """The magnification A of a single or a binary lens at each of a list of times.

    Args:
        times: Full HJDs, shape (n,).
        parameters: t_0 (HJD), u_0 (Einstein radii) and t_E (days). Add rho for a finite source; s, q and alpha
            (degrees) for a binary lens; and pi_E_N, pi_E_E and optionally t_0_par (HJD) for annual parallax.
        limb_darkening: The linear coefficient u, from 0 to 1. It matters only with rho.
        coordinates: The event's (ra, dec) in degrees, which parallax needs.
        orbit: The path of a telescope in space, whose place then counts in the parallax. A run gives each dataset's.

    Returns:
        A, shape (n,).

    >>> magnification([2457000.0], {"t_0": 2457000.0, "u_0": 1.0, "t_E": 20.0}).round(4)
    array([1.3416])
    """
    times = np.asarray(times, float).ravel()
    check_names(parameters)
    check_values(parameters)
    if not np.isfinite(times).all():
        raise InputError("Every time must be a finite number.")
    if not 0 <= limb_darkening <= 1:
        raise InputError(f"The limb-darkening coefficient {limb_darkening} must lie between 0 and 1.")
    along, across = trajectory(times, parameters, coordinates, orbit)
    if is_binary(parameters):
        return _binary_lens(along, across, parameters, limb_darkening)
    if "rho" in parameters:
        return _finite_source(np.hypot(along, across), parameters, limb_darkening)
    return point_lens(np.hypot(along, across))


def point_lens(separation: Array) -> Array:
    """Paczyński's A = (u² + 2) / (u √(u² + 4)), for a point source `separation` = u Einstein radii from the lens.

    A has the shape of `separation`, which may be any.
    """
    square = np.clip(separation, CLOSEST, 1 / CLOSEST) ** 2
    return (square + 2) / np.sqrt(square * (square + 4))


def trajectory(
    times: Array, parameters: Mapping[str, Any], coordinates: tuple[float, float] | None, orbit: Orbit | None = None
) -> tuple[Array, Array]:
    """The source's place along and across its motion at t_0_par, in Einstein radii.

    Parallax adds π_E · Δs to the first and π_E × Δs to the second, where Δs is `sun_offsets` (Gould 2004).

    Args:
        times: Full HJDs, shape (n,).
        parameters: The lens. Any but t_0_par may be an array of shape (m, 1), for m lenses at once.
        coordinates: The event's (ra, dec) in degrees, which parallax needs.
        orbit: Of the telescope, if it is in space.

    Returns:
        Two arrays of shape (n,), or of shapes that broadcast to (m, n).
    """
    along = (times - parameters["t_0"]) / parameters["t_E"]
    across = np.zeros_like(times) + parameters["u_0"]
    if not has_parallax(parameters):
        return along, across
    if coordinates is None or not np.isfinite(coordinates).all():
        raise InputError("Parallax needs the event's position on the sky. Give ra and dec under [target].")
    north, east = sun_offsets(times, parameters.get("t_0_par", parameters["t_0"]), coordinates, orbit)
    pi_north, pi_east = parameters["pi_E_N"], parameters["pi_E_E"]
    return along + north * pi_north + east * pi_east, across - north * pi_east + east * pi_north


def _finite_source(separation: Array, parameters: Parameters, limb_darkening: float) -> Array:
    """A of a disc of radius rho, whose centre is `separation` Einstein radii, shape (n,), from a single lens."""
    rho = parameters["rho"]
    near = separation < min(100 * rho, FAR)  # further out, the source's size changes A by about 1e-5 of itself
    calls: list[tuple[float, ...]] = [(u, rho) for u in np.maximum(separation[near], 1e-4 * rho).tolist()]
    result = point_lens(separation)
    result[near] = _from_library("ESPLMag2", calls, parameters, limb_darkening)
    return result


def _binary_lens(along: Array, across: Array, parameters: Parameters, limb_darkening: float) -> Array:
    """A behind a binary lens, at the places `along` and `across` of `trajectory`, each of shape (n,).

    They are turned by alpha into the binary's own frame, in which the masses lie on the x axis.
    """
    alpha = np.radians(parameters["alpha"])
    near = np.hypot(along, across) < FAR
    x = -along[near] * np.cos(alpha) + across[near] * np.sin(alpha)
    y = -along[near] * np.sin(alpha) - across[near] * np.cos(alpha)
    places = zip(x.tolist(), y.tolist(), strict=True)
    calls: list[tuple[float, ...]] = [(parameters["s"], parameters["q"], *place) for place in places]
    method = "BinaryMag0"
    if "rho" in parameters:
        method = "BinaryMag2"
        calls = [(*call, parameters["rho"]) for call in calls]
    result = np.ones_like(along)
    result[near] = _from_library(method, calls, parameters, limb_darkening)
    return result


def _from_library(
    method: str, calls: list[tuple[float, ...]], parameters: Parameters, limb_darkening: float
) -> list[float]:
    """The results of `vbm.call`, or an error that names the lens if it failed."""
    values = vbm.call(method, calls, limb_darkening)
    if values is None or not all(0.9 < value < np.inf for value in values):  # it reports a failure as −1
        lens = ", ".join(f"{name} = {parameters[name]:.6g}" for name in ("u_0", "rho", "s", "q") if name in parameters)
        raise InputError(
            f"VBMicrolensing could not compute the magnification for {lens}. Use less extreme parameters, name in "
            "`fixed` those that a fit cannot measure, or give the model as a `table`."
        )
    return values
