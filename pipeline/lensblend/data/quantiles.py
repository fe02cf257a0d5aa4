"""A posterior in seven numbers, and equal-weight samples from weighted ones."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr

from lensblend.data.arrays import Array

Quantiles = list[float]  # at −3σ, −2σ and so on to +3σ of a normal law, so that the fourth is the median
QUANTILE_LEVELS = ndtr(np.arange(-3, 4))


def quantiles_of(values: Array, weights: Array | None = None) -> Quantiles:
    """The seven quantiles of samples, in their unit.

    Args:
        values: (n,).
        weights: (n,), none negative. Only their ratios matter. By default they are equal.
    """
    return np.quantile(values, QUANTILE_LEVELS, weights=weights, method="inverted_cdf").tolist()


def effective_samples(weights: Array) -> float:
    """Kish's (Σw)² / Σw²: how many samples of equal weight these `weights`, shape (n,), are worth."""
    total = weights.sum()
    return float(1 / np.square(weights / total).sum()) if total > 0 else 0.0


def resampled(weights: Array, count: int, rng: np.random.Generator) -> Array:
    """Indices, shape (count,) and in random order, of samples of equal weight that stand for the weighted ones.

    This is systematic resampling: each sample is taken within one of as many times as `weights`, shape (n,), asks.
    """
    below = np.cumsum(weights)
    marks = (np.arange(count) + rng.random()) / count * below[-1]
    return rng.permutation(np.searchsorted(below, marks))
