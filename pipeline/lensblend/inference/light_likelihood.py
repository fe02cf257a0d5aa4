"""From thousands of sampled scenes to a few hundred Gaussians that are smooth, quick to evaluate and keep the tail."""

from __future__ import annotations

import numpy as np
from scipy import special

from lensblend.data.arrays import Array

_STRATA_PER_SIGMA = 40  # over about ±4σ, so some 250 scenes are kept
_SMOOTHING = 0.15  # of the scenes' scatter. It widens L's core by 1%, and fills the gaps between the kept scenes


def thin_scenes(means: Array, weight: Array, covariance: Array) -> tuple[Array, Array, Array]:
    """Keep one scene from each stratum of T, and give it the weight of the whole stratum.

    The strata are equally wide in Gaussian sigmas of rank, so they are as many in the far tail as at the peak.

    Args:
        means: (scenes, datasets): T in each scene, in each dataset's flux unit.
        weight: (scenes,), which sum to 1.
        covariance: (datasets, datasets): of T about a scene's mean.

    Returns:
        The same three, for the scenes that are kept.
    """
    low, middle, high = np.quantile(means, special.ndtr([-1, 0, 1]), axis=0, weights=weight, method="inverted_cdf")
    scatter = (high - low) / 2
    order = np.argsort(means[:, 0], kind="stable")
    cumulative = np.cumsum(weight[order])
    rank_in_sigmas = special.ndtri(np.clip(cumulative - weight[order] / 2, 1e-6, 1 - 1e-6))
    stratum = np.unique(np.round(rank_in_sigmas * _STRATA_PER_SIGMA), return_inverse=True)[1]
    stratum_weight = np.bincount(stratum, weight[order])
    halfway = np.cumsum(stratum_weight) - stratum_weight / 2
    kept = order[np.minimum(np.searchsorted(cumulative, halfway), len(order) - 1)]

    core = np.clip(means - middle, -2 * scatter, 2 * scatter)
    smoothing = _SMOOTHING**2 * (core.T * weight) @ core
    return means[kept], stratum_weight / stratum_weight.sum(), covariance + smoothing
