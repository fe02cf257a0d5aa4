"""Errors by sampling. Every quantity is an array of draws, of which the first has no noise and is the value."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from lensblend.data.arrays import Array
from lensblend.data.value import SIGNIFICANT, Value
from lensblend.lensing.solution import Correlations, SourceAndBlend
from lensblend.posterior.results import Samples

DRAWS = 20_000  # 27 of them lie beyond a 3σ limit
_SEED = 2004


class Sampler:
    """A seeded source of draws, so that the same inputs always give the same errors."""

    def __init__(self) -> None:
        self._rng = np.random.default_rng(_SEED)

    def noise(self) -> Array:
        """Unit normal deviates, shape (DRAWS,)."""
        return np.append(0.0, self._rng.standard_normal(DRAWS - 1))

    def draw(self, quantity: Value) -> Array:
        """Gaussian draws of a quantity, shape (DRAWS,), in its unit."""
        return quantity.value + quantity.error * self.noise()

    def draw_positive(self, quantity: Value) -> Array:
        """Log-normal draws of a positive quantity, shape (DRAWS,), in its unit. Its value is their median."""
        return quantity.value * np.exp(quantity.error / quantity.value * self.noise())

    def draw_angle(self, angle: float, concentration: float) -> Array:
        """Draws in radians, shape (DRAWS,), from von Mises's law. Its `concentration` is about 1 / error²."""
        return np.append(angle, self._rng.vonmises(angle, concentration, DRAWS - 1))


def value_of(draws: Array) -> Value:
    """The first of `draws`, shape (DRAWS,), with the longer side of their central 68% as its error."""
    low, high = np.quantile(draws, ndtr([-1, 1]))
    return Value(float(draws[0]), float(max(high - draws[0], draws[0] - low)))


def lower_limit(draws: Array) -> float:
    """The 3σ lower limit from `draws`, shape (DRAWS,): the value that 0.135% of them lie below."""
    return float(np.quantile(draws, ndtr(-SIGNIFICANT), method="lower"))


def upper_limit(draws: Array) -> float:
    """The 3σ upper limit from `draws`, shape (DRAWS,): the value that 0.135% of them lie above."""
    return float(np.quantile(draws, ndtr(SIGNIFICANT), method="higher"))


@dataclass(frozen=True)
class SolvedModel:
    """What the light curve says of one model.

    Attributes:
        parameters: With MulensModel's names. A table has only those that the user gave.
        errors: Of those that were fitted.
        fluxes: By dataset.
        correlations: None if nothing was fitted. Then any errors that the model causes in F_s move together.
        adequate: False where the light curve rejects the model.
        samples: Of its posterior from the light curves alone. None for a model that is taken as exact.
        peak_time: The HJD of its highest magnification, if that is known.
    """

    parameters: Mapping[str, float]
    errors: Mapping[str, float]
    fluxes: Mapping[str, SourceAndBlend]
    correlations: Correlations | None = None
    adequate: bool = True
    samples: Samples | None = None
    peak_time: float | None = None

    @property
    def frame_date(self) -> float | None:
        """The HJD of the geocentric frame that t_E and π_E are in. For a table, which states none, that of its peak."""
        return self.parameters.get("t_0_par", self.parameters.get("t_0", self.peak_time))

    def is_measured(self, name: str) -> bool:
        """Whether a positive parameter was given, or was fitted and lies 3σ above zero."""
        return name in self.parameters and self.parameters[name] >= SIGNIFICANT * self.errors.get(name, 0.0)


@dataclass(frozen=True)
class ModelDraws:
    """Correlated draws of the lens parameters, and of F_s in each dataset in which it is measured.

    Each array has shape (DRAWS,), and is in the unit of its parameter or of its dataset's flux.
    """

    parameters: dict[str, Array]
    f_s: dict[str, Array]


def draw_model(model: SolvedModel, sampler: Sampler) -> ModelDraws:
    """Draw the lens parameters and F_s with their errors and correlations.

    F_s, t_E and a measured ρ are log-normal: they trade against each other as powers.
    """
    by_parameter, by_dataset = _correlated_noise(model, sampler)
    parameters = {}
    for name, value in model.parameters.items():
        step = model.errors.get(name, 0.0) * by_parameter[name]
        positive = name in ("t_E", "rho") and model.is_measured(name)
        parameters[name] = value * np.exp(step / value) if positive else value + step
    f_s = {}
    for name, fluxes in model.fluxes.items():
        if fluxes.f_s > SIGNIFICANT * fluxes.f_s_err:
            error_at_fixed_model = math.sqrt(max(fluxes.f_s_err**2 - fluxes.f_s_model_err**2, 0))
            step = fluxes.f_s_model_err * by_dataset[name] + error_at_fixed_model * sampler.noise()
            f_s[name] = fluxes.f_s * np.exp(step / fluxes.f_s)
    return ModelDraws(parameters, f_s)


def _correlated_noise(model: SolvedModel, sampler: Sampler) -> tuple[dict[str, Array], dict[str, Array]]:
    """Unit normal deviates, shape (DRAWS,), for each lens parameter and each dataset's F_s, correlated as fitted."""
    by_parameter = {name: sampler.noise() for name in model.parameters}
    by_dataset = dict.fromkeys(model.fluxes, sampler.noise())
    if correlations := model.correlations:
        # The matrix is singular, since F_s follows from the parameters. So its root comes from its eigenvectors.
        variances, axes = np.linalg.eigh(np.nan_to_num(correlations.matrix))
        root = axes * np.sqrt(np.maximum(variances, 0))
        correlated = root @ np.array([sampler.noise() for _ in variances])
        parameter_count = len(correlations.parameters)
        by_parameter |= zip(correlations.parameters, correlated[:parameter_count], strict=True)
        by_dataset |= zip(correlations.datasets, correlated[parameter_count:], strict=True)
    return by_parameter, by_dataset
