"""What is assumed of an event before its data are seen. Either part of a `Prior` can be replaced."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from lensblend.data.arrays import Array
from lensblend.errors import InputError
from lensblend.lensing.problem import WIDEST_U_0

# The ranges over which the default prior is flat in the logarithm.
LOG_UNIFORM = {"rho": (1e-5, 10.0), "s": (0.1, 10.0), "q": (1e-6, 1.0)}


class ParameterPrior(Protocol):
    """A prior on the lens parameters and on the source's flux."""

    @property
    def description(self) -> str:
        """One sentence that states it, for the results and the report."""

    def log_density(self, parameters: Mapping[str, Array]) -> Array:
        """ln p, shape (n,), for a unit of each parameter itself, and not of its logarithm.

        Args:
            parameters: Values, each of shape (n,), of the lens parameters that are fitted, and of `f_s` in the best
                dataset's unit. The odds of rival models hold only if p is normalised in the parameters that just some
                of them have.
        """


class LensLightPrior(Protocol):
    """A prior on the light exactly on the source, which is the lens's or a companion's."""

    @property
    def description(self) -> str:
        """One sentence that states it, for the results and the report."""

    def draw(
        self,
        parameters: Mapping[str, Array],
        f_s: Mapping[str, Array],
        bands: Mapping[str, str],
        count: int,
        rng: np.random.Generator,
    ) -> Array:
        """Independent draws of that light, shape (n, count, datasets), in each dataset's unit. A dark lens gives 0.

        Args:
            parameters: Every lens parameter of n models, each of shape (n,). A table may have none.
            f_s: The source's flux in those models, shape (n,) and positive, by dataset, in the order of the result.
            bands: Each dataset's filter.
            count: The number of draws for each model.
            rng: The only source of randomness.
        """


@dataclass(frozen=True)
class BroadParameters:
    """The default `ParameterPrior`, broad enough for any field.

    It is flat in t_0, u_0 and alpha, and in the logarithms of rho, s and q.

    Attributes:
        t_E: The median of a log-normal law, in days.
        t_E_spread: The standard deviation of ln t_E.
        parallax: The scale of π_E, whose law is Cauchy's in two dimensions: half of all events lie within 1.7 times it.
        source_slope: The number of sources for each unit of ln F_s goes as F_s to minus this power. 0.5 is a
            luminosity function that rises by 0.2 dex for each magnitude.
    """

    t_E: float = 22.0
    t_E_spread: float = 1.0
    parallax: float = 0.15
    source_slope: float = 0.5

    def __post_init__(self) -> None:
        if not min(self.t_E, self.t_E_spread, self.parallax) > 0:
            raise InputError("The prior's t_E, t_E_spread and parallax must all be positive.")

    @property
    def description(self) -> str:
        return (
            f"t_E is log-normal about {self.t_E:g} days, with σ = {self.t_E_spread:g} in ln t_E; t_0 and u_0 are "
            f"uniform; and sources number F_s^−{self.source_slope:g} for each unit of ln F_s."
        )

    def log_density(self, parameters: Mapping[str, Array]) -> Array:
        """ln p, shape (n,), of whichever parameters are given. Each is independent of the others."""
        total = np.zeros(len(next(iter(parameters.values()))))
        if "t_E" in parameters:
            log_t_e = np.log(parameters["t_E"])
            sigmas = (log_t_e - math.log(self.t_E)) / self.t_E_spread
            total += -0.5 * sigmas**2 - log_t_e - math.log(math.sqrt(2 * math.pi) * self.t_E_spread)
        if "u_0" in parameters:
            total -= math.log(2 * WIDEST_U_0)
        if "alpha" in parameters:
            total -= math.log(360.0)
        for name, (low, high) in LOG_UNIFORM.items():
            if name in parameters:
                total -= np.log(parameters[name]) + math.log(math.log(high / low))
        if components := [parameters[name] for name in ("pi_E_N", "pi_E_E") if name in parameters]:
            total += _log_cauchy(np.array(components), self.parallax)
        if "f_s" in parameters:
            total -= (1 + self.source_slope) * np.log(parameters["f_s"])
        return total


def _log_cauchy(components: Array, scale: float) -> Array:
    """ln of the isotropic Cauchy density, shape (n,), of vectors whose `components` have shape (dimensions, n)."""
    dimensions = len(components)
    power = (dimensions + 1) / 2
    log_norm = math.lgamma(power) - power * math.log(math.pi) - dimensions * math.log(scale)
    return log_norm - power * np.log1p(((components / scale) ** 2).sum(axis=0))


@dataclass(frozen=True)
class BroadLensLight:
    """The default `LensLightPrior`: many lenses are dark beside their source, some shine, and a few outshine it.

    Attributes:
        dark_fraction: The probability that there is no light to speak of on the source.
        flux_ratio: The median of F_lens / F_s for the others, in the best dataset. Its law is log-normal.
        flux_ratio_spread: The standard deviation of ln(F_lens / F_s).
        colour_spread: The standard deviation, in magnitudes, of the lens's colour less the source's, between the best
            dataset's band and any other.
    """

    dark_fraction: float = 0.5
    flux_ratio: float = 0.5
    flux_ratio_spread: float = 1.6
    colour_spread: float = 0.8

    def __post_init__(self) -> None:
        if not (0 <= self.dark_fraction <= 1 and self.flux_ratio > 0):
            raise InputError("The prior's dark_fraction must lie between 0 and 1, and its flux_ratio be positive.")
        if not min(self.flux_ratio_spread, self.colour_spread) >= 0:
            raise InputError("The prior's flux_ratio_spread and colour_spread cannot be negative.")

    @property
    def description(self) -> str:
        return (
            f"{self.dark_fraction:.0%} of lenses are dark; for the others F_lens / F_s is log-normal about "
            f"{self.flux_ratio:g}, with σ = {self.flux_ratio_spread:g} in its logarithm, and the colour is the "
            f"source's ± {self.colour_spread:g} mag."
        )

    def draw(
        self,
        parameters: Mapping[str, Array],
        f_s: Mapping[str, Array],
        bands: Mapping[str, str],
        count: int,
        rng: np.random.Generator,
    ) -> Array:
        """Draws of the lens's flux, shape (n, count, datasets), which depend only on the source's."""
        source = np.column_stack(list(f_s.values()))
        shape = (len(source), count)
        shines = rng.random(shape) >= self.dark_fraction
        ratio = shines * rng.lognormal(math.log(self.flux_ratio), self.flux_ratio_spread, shape)

        first_band, *other_bands = dict.fromkeys(bands[dataset] for dataset in f_s)
        ratio_in = {first_band: ratio}
        for band in other_bands:
            ratio_in[band] = ratio * 10 ** (-0.4 * rng.normal(0.0, self.colour_spread, shape))
        return np.stack([ratio_in[bands[dataset]] for dataset in f_s], axis=-1) * source[:, None, :]


@dataclass(frozen=True)
class Prior:
    """Both parts of the prior. With no arguments, the stated default."""

    parameters: ParameterPrior = field(default_factory=BroadParameters)
    lens_light: LensLightPrior = field(default_factory=BroadLensLight)

    @property
    def description(self) -> str:
        return f"{self.parameters.description} {self.lens_light.description}"
