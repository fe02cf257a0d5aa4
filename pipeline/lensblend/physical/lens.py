"""θ_E = θ*/ρ, or μ_rel t_E from a motion; with a parallax, M = θ_E/(κ π_E) and π_rel = θ_E π_E (Gould 2000)."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from lensblend.data.arrays import Array
from lensblend.data.value import SIGNIFICANT
from lensblend.galaxy.geometry import KAPPA, YEAR, lens_distance
from lensblend.physical.results import LensValues
from lensblend.physical.sampling import ModelDraws, SolvedModel, lower_limit, upper_limit, value_of

WEAK_PARALLAX = "The parallax is not measured at 3σ, so it gives no mass or distance without a Galactic model."
NEEDS_PARALLAX = "A mass and distance without a Galactic model need a parallax: add pi_E_N and pi_E_E to the model."

_TINY = 1e-9  # in place of a ρ or π_E of zero


@dataclass(frozen=True)
class LensSolution:
    """The lens's values, and a sentence for each that is missing.

    Attributes:
        theta_E: Draws of the Einstein radius in mas, shape (DRAWS,). None unless it is measured.
        pi_E: The same for the size of the parallax vector.
    """

    values: LensValues
    missing: list[str]
    theta_E: Array | None
    pi_E: Array | None


def solve_lens(
    model: SolvedModel,
    draws: ModelDraws,
    theta_star: Array | None,
    source_distance: Array,
    from_motion: Array | None = None,
) -> LensSolution:
    """The lens's values from the event alone, or limits on them where ρ or π_E is only bounded.

    Args:
        model: Says which parameters are measured.
        draws: Of its parameters.
        theta_star: Draws of the source's radius in µas, shape (DRAWS,), correlated with those. None if not known.
        source_distance: Draws in kpc, shape (DRAWS,). NaN if it is not known.
        from_motion: Draws of the θ_E that the lens's measured motion gives, in mas, from `with_source_size`.
    """
    pi_E = _parallax_size(draws)
    pi_E_is_measured = has_measured_parallax(draws)
    measured_pi_E = pi_E if pi_E_is_measured else None
    values = LensValues(pi_E=None if measured_pi_E is None else value_of(measured_pi_E))
    missing = [] if pi_E_is_measured else _why_no_pi_E(model)

    theta_E = _from_source_size(model, draws, theta_star) if from_motion is None else from_motion
    if theta_E is None:
        reason = _why_no_theta_E(model)
        return LensSolution(values, [reason, *missing] if reason else missing, None, measured_pi_E)

    mu_rel = theta_E / draws.parameters["t_E"] * YEAR if model.is_measured("t_E") else None
    if from_motion is not None or model.is_measured("rho"):
        values = replace(values, theta_E=value_of(theta_E), mu_rel=None if mu_rel is None else value_of(mu_rel))
    else:
        mu_rel_low = None if mu_rel is None else lower_limit(mu_rel)
        values = replace(values, theta_E_low=lower_limit(theta_E), mu_rel_low=mu_rel_low)
        missing.insert(0, "ρ has only an upper limit, so θ_E and μ_rel have only lower ones.")
    if mu_rel is None:
        missing.append("t_E is not measured at 3σ, so there is no μ_rel.")
    if pi_E is not None:
        values = _with_mass_and_distance(values, theta_E, pi_E, source_distance)
    return LensSolution(values, missing, theta_E if values.theta_E else None, measured_pi_E)


def has_measured_parallax(draws: ModelDraws) -> bool:
    """Whether the size of π_E stands 3σ above zero."""
    pi_E = _parallax_size(draws)
    return pi_E is not None and _stands_above_zero(pi_E)


def sigmas_from_source_size(model: SolvedModel, draws: ModelDraws, theta_star: Array | None, theta_E: Array) -> float:
    """How far the model's ρ lies from the θ*/θ_E of other draws of θ_E in mas. 0 if there is no ρ or no θ*."""
    if theta_star is None or _why_no_theta_E(model) or not model.parameters["rho"]:
        return 0.0
    implied = theta_star / 1000 / theta_E
    rho = draws.parameters["rho"]
    gap = value_of(np.log(rho / implied) if model.is_measured("rho") else rho - implied)
    return abs(gap.sigmas)


def with_source_size(theta_E: Array, model: SolvedModel, draws: ModelDraws, theta_star: Array | None) -> Array:
    """Other draws of θ_E in mas, combined with θ*/ρ if ρ is measured: their geometric mean of the least variance."""
    from_size = _from_source_size(model, draws, theta_star)
    if from_size is None or not model.is_measured("rho"):
        return theta_E
    ln_ratio = np.log(from_size / theta_E)
    share_of_size = np.clip(-np.cov(np.log(theta_E), ln_ratio)[0, 1] / ln_ratio.var(), 0, 1)
    return np.asarray(theta_E * np.exp(share_of_size * ln_ratio))


def _from_source_size(model: SolvedModel, draws: ModelDraws, theta_star: Array | None) -> Array | None:
    """Draws of θ*/ρ in mas. None unless ρ is measured or bounded, and θ* is known."""
    if theta_star is None or _why_no_theta_E(model):
        return None
    return np.asarray(theta_star / 1000 / np.maximum(draws.parameters["rho"], _TINY))


def _parallax_size(draws: ModelDraws) -> Array | None:
    """Draws of the size of π_E. None if the model has no parallax, or holds it at zero, which bounds nothing."""
    if "pi_E_N" not in draws.parameters:
        return None
    size = np.maximum(np.hypot(draws.parameters["pi_E_N"], draws.parameters["pi_E_E"]), _TINY)
    return size if size.max() > _TINY else None


def _stands_above_zero(draws: Array) -> bool:
    size = value_of(draws)
    return size.value > max(SIGNIFICANT * size.error, _TINY)


def _with_mass_and_distance(values: LensValues, theta_E: Array, pi_E: Array, source_distance: Array) -> LensValues:
    """Add the mass and distance where `values` has both θ_E and π_E, and else limits. The arrays are draws."""
    mass = theta_E / (KAPPA * pi_E)
    distance = lens_distance(theta_E * pi_E, source_distance)
    has_distance = values.pi_E is not None and np.isfinite(distance).all()
    if values.theta_E and values.pi_E:
        return replace(values, mass=value_of(mass), distance=value_of(distance) if has_distance else None)
    return replace(values, mass_low=lower_limit(mass), distance_high=upper_limit(distance) if has_distance else None)


def _why_no_pi_E(model: SolvedModel) -> list[str]:
    """A sentence for a model whose parallax is not measured, unless it has no lens parameters at all."""
    if "pi_E_N" in model.parameters:
        return [WEAK_PARALLAX]
    if "t_E" in model.parameters:
        return [NEEDS_PARALLAX]
    return []


def _why_no_theta_E(model: SolvedModel) -> str | None:
    """A sentence if the model's parameters give neither θ_E nor a limit on it."""
    if "t_E" not in model.parameters and "rho" not in model.parameters:
        return (
            "θ_E, μ_rel, the mass and the distance need lens parameters, which this model does not have. A table may "
            "be given t_E, rho, pi_E_N and pi_E_E as its `parameters`."
        )
    if "rho" not in model.parameters:
        return "θ_E and μ_rel need the source's size: add rho to the parameters, for a fit to measure or bound."
    if not model.is_measured("rho") and model.parameters["rho"] + SIGNIFICANT * model.errors["rho"] > 1:
        return "The light curve neither measures nor bounds ρ, so there is no θ_E or μ_rel."
    return None
