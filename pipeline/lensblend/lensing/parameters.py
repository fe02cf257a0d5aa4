"""A lens model's parameters, with MulensModel 3's names and units, and the range in which each is computed."""

from __future__ import annotations

import difflib
import math
from collections.abc import Collection, Mapping

from lensblend.errors import InputError

Parameters = Mapping[str, float]

POINT_LENS = ("t_0", "u_0", "t_E")
BINARY = ("s", "q", "alpha")
PARALLAX = ("pi_E_N", "pi_E_E")
DATES = ("t_0", "t_0_par")

FIRST_DATE, LAST_DATE = 2415021.0, 2488069.0  # 1900 to 2100, the span of the Earth's ephemeris

# Wider than any published event needs, and narrow enough that VBMicrolensing stays inside its tables.
LIMITS = {
    "t_0": (FIRST_DATE, LAST_DATE),
    "u_0": (-100.0, 100.0),
    "t_E": (1e-3, 1e5),
    "rho": (1e-5, 10.0),
    "s": (0.01, 100.0),
    "q": (1e-7, 1e7),
    "alpha": (-720.0, 720.0),
    "pi_E_N": (-100.0, 100.0),
    "pi_E_E": (-100.0, 100.0),
    "t_0_par": (FIRST_DATE, LAST_DATE),
}


def is_binary(parameters: Collection[str]) -> bool:
    """Whether parameters of these names describe a lens of two masses."""
    return "s" in parameters


def has_parallax(parameters: Collection[str]) -> bool:
    """Whether parameters of these names include annual parallax."""
    return "pi_E_N" in parameters


def sign_of_u_0(parameters: Parameters) -> int:
    """+1 or −1: the side on which the source passes the lens."""
    return -1 if parameters["u_0"] < 0 else 1


def check_known(parameters: Collection[str]) -> None:
    """Refuse a name that is no lens parameter's."""
    for name in parameters:
        if name not in LIMITS:
            known = {key.lower(): key for key in LIMITS}
            near = difflib.get_close_matches(name.lower(), known, n=1)
            advice = f"The nearest is {known[near[0]]}." if near else f"The parameters are {', '.join(LIMITS)}."
            raise InputError(f"{name!r} is not a lens parameter. {advice}")


def check_names(parameters: Collection[str], required: tuple[str, ...] = POINT_LENS) -> None:
    """Refuse a name that is unknown, and an effect that is only partly described."""
    check_known(parameters)
    needed = [*required]
    if any(name in parameters for name in BINARY):
        needed += [*POINT_LENS, *BINARY]
    if any(name in parameters for name in (*PARALLAX, "t_0_par")):
        needed += PARALLAX
    if missing := [name for name in dict.fromkeys(needed) if name not in parameters]:
        raise InputError(f"`parameters` lacks {', '.join(missing)}, which this kind of model needs.")


def check_values(parameters: Parameters) -> None:
    """Refuse a parameter that is NaN or outside its `LIMITS`."""
    for name, value in parameters.items():
        low, high = LIMITS[name]
        if not low <= value <= high:
            advice = " Leave it out for a point source." if name == "rho" and value < low else ""
            raise InputError(f"{name} = {value:.10g} must lie between {low:.10g} and {high:.10g}.{advice}")


def check_errors(errors: Mapping[str, float], parameters: Parameters) -> None:
    """Refuse an error that is not a positive number, or that belongs to none of the `parameters`."""
    for name, error in errors.items():
        if name not in parameters:
            raise InputError(f"`errors` names {name}, for which `parameters` gives no value.")
        if name == "t_0_par":
            raise InputError("t_0_par is a choice, and has no error. Remove it from `errors`.")
        if not 0 < error < math.inf:
            raise InputError(f"The error of {name}, {error:g}, must be a positive number. Leave it out if it is exact.")
