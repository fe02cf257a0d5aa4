"""Checking the quoted errors against constant stars."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from lensblend.data.arrays import Array

_FAINT = 250.0  # stars below this S/N set the factor, and those above it the share
_BRIGHTEST = 3  # stars: fewer cannot vouch for the flux errors of a brighter one
_FEWEST_FRAMES = 5
_MOST_PULL = 6.0  # sigmas, that one frame may count for
_QUIET_PERCENTILE = 38  # of the stars' scatters: some stars are variables, and of bright giants many
_TRIAL_SHARES = np.append(0, np.geomspace(2e-4, 0.1, 60))


@dataclass(frozen=True)
class ErrorModel:
    """error² = (factor × photon error)² + (share × flux)²"""

    factor: float = 1.0
    share: float = 0.0
    hidden_share: float = math.inf  # a further share that the photon noise of even the brightest stars would hide

    def __call__(self, photon_error: Array, flux: Array) -> Array:
        return np.hypot(self.factor * photon_error, self.share * flux)


def fit_error_model(changes: Array, errors: Array, flux: Array) -> ErrorModel:
    """The errors that make the constant stars' scatter what it is.

    Args:
        changes: (frames, stars), their difference fluxes; NaN where unmeasured.
        errors: (frames, stars), the photon errors of those.
        flux: (stars,), their own fluxes, in the same unit.
    """
    enough = np.isfinite(changes).sum(0) >= _FEWEST_FRAMES
    if not enough.any():
        return ErrorModel()
    changes = changes[:, enough]
    errors = errors[:, enough]
    flux = flux[enough]
    count = np.isfinite(changes).sum(0)
    mean = np.nansum(changes / errors**2, 0) / np.nansum(errors**-2.0, 0)
    misses = (changes - mean) * np.sqrt(count / (count - 1))

    def quiet_scatter(model: ErrorModel, stars: Array) -> float:
        """The rms miss of a quiet one among the chosen stars, in the model's sigmas."""
        pulls = (misses / model(errors, flux))[:, stars]
        each_star = np.sqrt(np.nanmean(np.minimum(pulls**2, _MOST_PULL**2), 0))
        return float(np.percentile(each_star, _QUIET_PERCENTILE))

    def least_share(factor: float, stars: Array) -> float:
        """The smallest share with which the chosen stars scatter by no more than their errors."""
        enough = (share for share in _TRIAL_SHARES if quiet_scatter(ErrorModel(factor, share), stars) <= 1)
        return float(next(enough, _TRIAL_SHARES[-1]))

    usual_errors = np.nanmedian(errors, 0)
    faint = flux < _FAINT * usual_errors
    factor, share = 1.0, 0.0
    for _ in range(2):  # each of the two depends a little on the other
        if faint.any():
            factor = max(1.0, factor * quiet_scatter(ErrorModel(factor, share), faint))
        if not faint.all():
            share = least_share(factor, ~faint)

    if len(flux) < _BRIGHTEST:
        return ErrorModel(factor, share)
    photon_shares = np.sort(factor * usual_errors / flux)
    return ErrorModel(factor, share, hidden_share=float(photon_shares[_BRIGHTEST - 1]))
