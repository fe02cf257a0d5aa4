"""Weighted draws of a lens and its fluxes: what every way of finding a posterior makes, and the summary reads."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace

import numpy as np
from scipy.special import logsumexp, softmax

from lensblend.data.arrays import Array
from lensblend.posterior.curves import Lines


@dataclass(frozen=True, eq=False)
class Draws:
    """n draws from near a posterior, with the weights that make them exact. Every flux is in its dataset's unit.

    Attributes:
        parameters: Each uncertain lens parameter, shape (n,), by name.
        f_s: The source's flux, shape (n, datasets).
        offset: The best c of `delta_flux` = F_s·A + c for that lens and F_s, shape (n, datasets).
        offset_err: Its 1σ error at a given F_s, shape (n, datasets).
        delta_chi2: The lens's χ² above the model's own, shape (n,).
        log_weight: ln of the weight under the light curves alone, shape (n,). For a fit, the weights sum to the
            evidence over the likelihood of the model's own parameters.
        log_prior: ln of the prior's density, shape (n,). 0 where the prior is not ours.
        log_images: ln of the images' factor, shape (n,). 0 until they are weighed.
        lens_flux: A draw of the light on the source, shape (n, datasets). NaN where the images have not given one.
        in_first_half: Shape (n,). The draws on either side are independent, and are compared to test convergence.
    """

    parameters: dict[str, Array]
    f_s: Array
    offset: Array
    offset_err: Array
    delta_chi2: Array
    log_weight: Array
    log_prior: Array
    log_images: Array
    lens_flux: Array
    in_first_half: Array

    @classmethod
    def of(cls, parameters: Mapping[str, Array], lines: Lines, datasets: int, rng: np.random.Generator) -> Draws:
        """Draws of equal weight, each with an F_s drawn about its lens's line in the first `datasets` curves."""
        count = len(lines.f_s)
        scatter = lines.f_s_err[:, :datasets] * rng.standard_normal((count, datasets))
        return cls(
            parameters=dict(parameters),
            f_s=lines.f_s[:, :datasets] + scatter,
            offset=lines.offset[:, :datasets] - scatter * lines.mean_magnification[:, :datasets],
            offset_err=np.tile(lines.height_err[:datasets], (count, 1)),
            delta_chi2=np.zeros(count),
            log_weight=np.full(count, -np.log(count)),
            log_prior=np.zeros(count),
            log_images=np.zeros(count),
            lens_flux=np.full((count, datasets), np.nan),
            in_first_half=np.arange(count) < count / 2,
        )

    def __len__(self) -> int:
        return len(self.log_weight)

    def weights(self, *, joint: bool) -> Array:
        """Shape (n,), summing to 1: under the light curves alone, or with the images."""
        return softmax(self.log_weight + self.log_images if joint else self.log_weight)

    def log_total(self, *, joint: bool) -> float:
        """ln of the sum of the weights before they are normalised."""
        return float(logsumexp(self.log_weight + self.log_images if joint else self.log_weight))

    def scaled(self, log_factor: float) -> Draws:
        """The same draws, with every weight multiplied by exp(`log_factor`)."""
        return replace(self, log_weight=self.log_weight + log_factor)

    def select(self, chosen: Array) -> Draws:
        """The draws that a boolean array of shape (n,), or an array of indices, picks."""
        parameters = {name: values[chosen] for name, values in self.parameters.items()}
        return Draws(parameters, **{name: getattr(self, name)[chosen] for name in _ARRAYS})


_ARRAYS = [field.name for field in fields(Draws) if field.name != "parameters"]


def concatenate(parts: Sequence[Draws]) -> Draws:
    """All these draws, with their weights as they are."""
    parameters = {name: np.concatenate([part.parameters[name] for part in parts]) for name in parts[0].parameters}
    return Draws(parameters, **{name: np.concatenate([getattr(part, name) for part in parts]) for name in _ARRAYS})
