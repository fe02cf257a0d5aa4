"""What a fit's residuals say: which points are outliers, how far to trust the errors, and whether the model fits.

A *pull* is a residual over its quoted error.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from lensblend.data.arrays import Array, robust_sigma
from lensblend.lensing.curves import LightCurve

OUTLIER_SIGMAS = 4.5
MOST_OUTLIERS = 0.1  # a larger share of the points is the model's fault
FEATURE_POINTS = 3  # so many in a row, each `FEATURE_SIGMAS` to the same side, are a feature and not outliers
FEATURE_SIGMAS = 2.5
WORST_ERRORS = 3.0  # quoted errors may be too small by this factor before the scatter counts against the model


def spikes(curve: LightCurve) -> Array:
    """True for each point far from the median of its neighbours. With no model to ask, a sharp peak is among them."""
    if curve.flux.size < 8:
        return np.zeros(curve.flux.size, bool)
    windows = sliding_window_view(np.pad(curve.flux, 2, mode="reflect"), 5)
    pulls = (curve.flux - np.median(windows, axis=1)) / curve.error
    far = np.abs(pulls) > OUTLIER_SIGMAS * max(1.0, robust_sigma(pulls))
    rank = np.argsort(np.argsort(-np.abs(pulls)))  # 0 for the furthest
    return far & (rank < 2 * MOST_OUTLIERS * pulls.size)


def find_outliers(pulls: Sequence[Array], design: Array) -> list[Array]:
    """The lone points that lie more than 4.5σ from the fit to the others.

    Each point is judged against the fit made without it (its externally studentised residual), so that one on the peak
    can neither hide by bending the fit, nor be blamed for an extrapolation.

    Args:
        pulls: For each curve, its pulls in order of time, shape (n,).
        design: The derivative of all the curves' pulls by every fitted number, shape (total n, unknowns).

    Returns:
        For each curve, True at its outliers, shape (n,).
    """
    all_pulls = np.concatenate(pulls)
    curve_edges = np.cumsum([part.size for part in pulls])[:-1]
    basis = _orthonormal_basis(design)
    freedom = all_pulls.size - basis.shape[1]
    most_outliers = max(1, int(MOST_OUTLIERS * all_pulls.size)) if freedom >= 5 else 0

    def sigmas_without(left_out: Array) -> Array:
        """Every point's distance from the fit to those that are not `left_out`, over its own curve's scatter."""
        by_curve = np.split(_studentised(all_pulls, basis, left_out), curve_edges)
        return np.concatenate([part / max(1.0, robust_sigma(part)) for part in by_curve])

    outliers = np.zeros(all_pulls.size, bool)
    sigmas = sigmas_without(outliers)
    for _ in range(most_outliers):
        worst = np.argmax(np.abs(sigmas) * ~outliers)
        with_worst = outliers.copy()
        with_worst[worst] = True
        trial = sigmas_without(with_worst)  # a bent fit also widens the scatter that the point is held against
        if abs(trial[worst]) < OUTLIER_SIGMAS:
            break
        outliers = with_worst
        sigmas = trial
    outliers &= np.abs(sigmas) >= OUTLIER_SIGMAS  # an early suspect may fit, now that the true outliers are gone

    features = np.concatenate([_features(part) for part in np.split(sigmas, curve_edges)])
    return np.split(outliers & ~features, curve_edges)


def _orthonormal_basis(design: Array) -> Array:
    """Orthonormal columns, shape (n, rank), that span those of `design`, shape (n, unknowns)."""
    unit_columns = design / (np.linalg.norm(design, axis=0) + 1e-300)
    basis, singular_values, _ = np.linalg.svd(unit_columns, full_matrices=False)
    return basis[:, singular_values > 1e-9]


def _studentised(pulls: Array, basis: Array, left_out: Array) -> Array:
    """Each residual of a linear fit over its own standard deviation, shape (n,).

    A fitted point draws the fit towards itself, so its residual has the variance 1 − h, where h is its leverage. For a
    point left out, the fit's own error adds to the noise: 1 + h.

    Args:
        pulls: What is fitted, shape (n,), each with unit error.
        basis: The fit's functions, shape (n, rank).
        left_out: True for the points that have no say in the fit, shape (n,).
    """
    fitted = basis[~left_out]
    solver = basis @ np.linalg.pinv(fitted.T @ fitted, hermitian=True)
    leverage = (solver * basis).sum(axis=1)
    residuals = pulls - solver @ (fitted.T @ pulls[~left_out])
    variance = np.where(left_out, 1 + leverage, 1 - leverage)
    return residuals / np.sqrt(np.maximum(variance, 1e-6))


def _features(sigmas: Array) -> Array:
    """True for each point in a run of several that lie far to the same side, as a planet's signal would.

    Args:
        sigmas: One curve's residuals over their scatter, in order of time, shape (n,).
    """
    side = np.sign(sigmas) * (np.abs(sigmas) > FEATURE_SIGMAS)  # −1, 0 or +1
    run_number = np.concatenate([[0], np.cumsum(np.diff(side) != 0)])
    run_length = np.bincount(run_number)[run_number]
    return (side != 0) & (run_length >= FEATURE_POINTS)


def scatter_factor(pulls: Array, freedom: float) -> float:
    """The factor on the quoted errors that makes χ² no more than its degrees of freedom: √(χ²/freedom), or 1.

    Args:
        pulls: Residuals over their quoted errors, shape (n,).
        freedom: Their degrees of freedom. With less than one, the factor is 1.
    """
    return float(np.sqrt(max(1.0, (pulls**2).sum() / freedom))) if freedom >= 1 else 1.0


def error_factor(times: Array, pulls: Array, freedom: float) -> float:
    """The factor, 1 or more, on the quoted errors that allows for excess scatter and for correlation in time.

    Args:
        times: HJDs, shape (n,), which group the points into nights.
        pulls: Residuals over their quoted errors, in order of time, shape (n,).
        freedom: Their degrees of freedom.
    """
    drifting = scatter_factor(pulls, freedom) * _drift_factor(pulls)
    return max(drifting, _nightly_factor(times, pulls, pulls.size - freedom))


def _drift_factor(pulls: Array) -> float:
    """√((1 + r) / (1 − r)), by which a correlation r between successive residuals enlarges the error of a mean."""
    power = pulls @ pulls
    if power < 0.25 * pulls.size:  # whatever pattern there is lies well inside the errors
        return 1.0
    correlation = min(pulls[1:] @ pulls[:-1] / power, 0.8)
    significant = correlation > 2 / np.sqrt(pulls.size)
    return float(np.sqrt((1 + correlation) / (1 - correlation))) if significant else 1.0


def _nightly_factor(times: Array, pulls: Array, unknowns: float) -> float:
    """The factor on the errors where the frames of a night share an error, which more of them do not average away.

    This is a one-way analysis of variance, with the nights as its groups. The factor is 1 unless the nights' means
    scatter 2σ more than the points within a night explain.

    Args:
        times: HJDs, shape (n,).
        pulls: Residuals over their quoted errors, shape (n,).
        unknowns: The degrees of freedom that the fit took from these points.
    """
    midnight = np.angle(np.exp(2j * np.pi * times).sum()) / (2 * np.pi)  # the mean time of day, in days
    _, night, counts = np.unique(np.round(times - midnight), return_inverse=True, return_counts=True)
    nightly_means = np.bincount(night, pulls) / counts
    freedom_between = counts.size - unknowns
    freedom_within = pulls.size - counts.size
    if freedom_between < 2 or freedom_within < 2:
        return 1.0

    variance_within = max(1.0, ((pulls - nightly_means[night]) ** 2).sum() / freedom_within)
    variance_between = counts @ nightly_means**2 / freedom_between
    if variance_between < variance_within * (1 + 2 * np.sqrt(2 / freedom_between)):
        return 1.0
    shared_variance = (variance_between - variance_within) / counts.mean()
    points_sharing = (counts @ counts) / pulls.size  # in the night of a typical point
    return float(np.sqrt(variance_within + shared_variance * points_sharing))


def rejects(pulls: Array, freedom: float) -> bool:
    """Whether these residuals plainly speak against the model: as a whole, or along any stretch of time.

    Real errors are often too small, so the residuals are measured against the scatter from one point to the next.

    Args:
        pulls: Residuals over their quoted errors, in order of time, shape (n,).
        freedom: Their degrees of freedom.
    """
    if freedom < 1:
        return False
    point_to_point = robust_sigma(np.diff(pulls)) / np.sqrt(2)
    pulls = pulls / np.clip(point_to_point, 1.0, WORST_ERRORS)
    if pulls @ pulls > 3 * freedom + 6 * np.sqrt(2 * freedom) + 10:
        return True

    running_sum = np.concatenate([[0.0], np.cumsum(pulls)])
    for length in 2 ** np.arange(1, int(np.log2(pulls.size)) + 1):
        running_mean = (running_sum[length:] - running_sum[:-length]) / length
        if np.abs(running_mean).max() > 1.5 + 7 / np.sqrt(length):  # 7σ beyond a drift of 1.5 errors
            return True
    return False
