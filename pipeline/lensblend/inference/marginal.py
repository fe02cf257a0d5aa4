"""The posterior of one quantity, which in each sampled scene is Gaussian."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from lensblend.data.arrays import Array
from lensblend.data.value import SIGNIFICANT, Value

_BINS_PER_SIGMA = 20
_REACH = np.linspace(-SIGNIFICANT, SIGNIFICANT, 7)  # sigmas out to which the samples are trusted


def log_weighted_sum(logs: Array, weight: Array) -> Array:
    """ln Σ weight × exp(logs), along the last axis. scipy's own weights overflow where the largest term's is tiny."""
    with np.errstate(divide="ignore"):
        return special.logsumexp(logs + np.log(weight), axis=-1)


@dataclass(frozen=True, eq=False)
class Marginal:
    """A weighted sum of Gaussians of one width."""

    means: Array  # (scenes,), in the quantity's unit
    weight: Array  # (scenes,), which sum to 1
    width: float  # each Gaussian's σ, in that unit

    @property
    def value(self) -> Value:
        """The median, and half of the central 68% range."""
        return Value(self.at(0), (self.at(1) - self.at(-1)) / 2)

    def at(self, sigmas: float) -> float:
        """The quantile that would lie `sigmas` above the median of a Gaussian, in the quantity's unit.

        It is computed at the whole numbers from −3 to 3, and joined by straight lines. Beyond them it is that at ±3.
        """
        return float(np.interp(sigmas, _REACH, self._quantiles))

    def sigmas_of(self, value: float) -> float:
        """How far into the posterior's tail `value` lies, in the sigmas of a Gaussian; negative below the median.

        Few samples lie beyond 3σ, so there it is the lesser of what they say and of a Gaussian tail drawn on from
        2σ and 3σ.
        """
        if self._quantiles[0] <= value <= self._quantiles[-1]:
            means, weight = self._binned
            return float(special.ndtri(special.ndtr((value - means) / self.width) @ weight))
        side = 1 if value > self.at(0) else -1
        edge = self.at(side * SIGNIFICANT)
        inner = self.at(side * (SIGNIFICANT - 1))
        drawn_on = SIGNIFICANT + (value - edge) / (edge - inner)
        tail = log_weighted_sum(special.log_ndtr(side * (self.means - value) / self.width), self.weight)
        return side * float(max(SIGNIFICANT, min(drawn_on, -special.ndtri_exp(tail))))

    def density(self, values: Array) -> Array:
        """(n,): the probability for each unit of the quantity, at `values`, (n,) in that unit."""
        means, weight = self._binned
        return np.exp(-0.5 * ((values[:, None] - means) / self.width) ** 2) @ weight / (np.sqrt(2 * np.pi) * self.width)

    @cached_property
    def _binned(self) -> tuple[Array, Array]:
        """The means, rising, and their weights, with close ones joined for speed. The outermost stay apart."""
        order = np.argsort(self.means)
        means, weight = self.means[order], self.weight[order]
        rank = special.ndtri(np.clip(np.cumsum(weight) - weight / 2, 1e-6, 1 - 1e-6))
        bins = np.unique(np.round(rank * _BINS_PER_SIGMA), return_inverse=True)[1]
        total = np.bincount(bins, weight) + 1e-300
        return np.bincount(bins, weight * means) / total, total

    @cached_property
    def _quantiles(self) -> Array:
        """(7,): those at −3σ to 3σ, by bisection."""
        means, weight = self._binned
        # Each is bracketed by its own part of the samples, so that a far tail costs the others no precision.
        shares = np.array([special.ndtr(_REACH) / 2, (1 + special.ndtr(_REACH)) / 2])
        low, high = means[np.searchsorted(np.cumsum(weight)[:-1], shares)] + [[-5 * self.width], [5 * self.width]]
        for _ in range(26):
            middle = (low + high) / 2
            below = special.ndtr((middle[:, None] - means) / self.width) @ weight < special.ndtr(_REACH)
            low, high = np.where(below, middle, low), np.where(below, high, middle)
        return (low + high) / 2
