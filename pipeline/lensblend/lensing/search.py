"""A start for a point-lens fit, from the light curves alone: a search over a grid of t_0, u_0 and t_E."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lensblend.data.arrays import Array
from lensblend.lensing.curves import LightCurve
from lensblend.lensing.magnification import point_lens
from lensblend.lensing.problem import LONGEST_T_E

TRIAL_U_0 = (0.02, 0.2, 1.0)  # once the fluxes are free, a peak of given width has few shapes (Kim et al. 2018)
NARROWEST_PEAK = 0.005  # days

_BRIGHTEST_POINTS = 4  # of each curve, around which a peak is tried
_POINTS_AT_ONCE = 1024  # so that the memory taken does not grow with the light curve


class _CentredCurve(NamedTuple):
    """A light curve as the search needs it. Each array has the shape (n,)."""

    times: Array  # HJD
    weight: Array  # 1/σ²
    excess: Array  # the flux less its weighted mean


def point_lens_starts(curves: Sequence[LightCurve], weights: Sequence[Array]) -> list[dict[str, float]]:
    """For each of a few u_0, the t_0 and t_E on a grid that explain most of the variation as a brightening.

    Args:
        curves: The light curves, each with its own F_s and offset.
        weights: For each curve, 1/σ² of its points, shape (n,). 0 leaves a point out.
    """
    times = np.concatenate([curve.times for curve in curves])
    span = max(float(np.ptp(times)), 10 * NARROWEST_PEAK)
    trial_t_0 = _peak_times(curves, weights, times, span)
    doublings = int(np.log2(span / NARROWEST_PEAK))
    peak_widths = np.geomspace(NARROWEST_PEAK, span, doublings + 2)  # u_0 t_E, in days
    centred = [
        _CentredCurve(curve.times, weight, curve.flux - np.average(curve.flux, weights=weight))
        for curve, weight in zip(curves, weights, strict=True)
    ]
    starts = []
    for u_0 in TRIAL_U_0:
        trial_t_e = np.unique(np.minimum(peak_widths / u_0, LONGEST_T_E / 2))
        delta_chi2 = np.array([sum(_delta_chi2(curve, trial_t_0, u_0, t_e) for curve in centred) for t_e in trial_t_e])
        best_t_e, best_t_0 = np.unravel_index(delta_chi2.argmax(), delta_chi2.shape)
        starts.append({"t_0": float(trial_t_0[best_t_0]), "u_0": u_0, "t_E": float(trial_t_e[best_t_e])})
    return starts


def _peak_times(curves: Sequence[LightCurve], weights: Sequence[Array], times: Array, span: float) -> Array:
    """The t_0 to try: anywhere among the data, beyond their ends, and at each bright point or in the gap beside it.

    Args:
        curves: The light curves.
        weights: For each curve, 1/σ² of its points, shape (n,).
        times: The HJDs of all their points.
        span: The days from the first of those to the last.
    """
    beyond = span * np.array([0.01, 0.05, 0.25])
    peaks = [np.quantile(times, np.linspace(0, 1, 24)), times.min() - beyond, times.max() + beyond]
    for curve, weight in zip(curves, weights, strict=True):
        excess = curve.flux - np.median(curve.flux)
        in_flux = np.where(weight > 0, excess, -np.inf)
        in_sigmas = excess * np.sqrt(weight)
        for brightness in (in_flux, in_sigmas):
            brightest = np.argsort(brightness)[-_BRIGHTEST_POINTS:]
            for step in (-1, 0, 1):
                neighbours = np.clip(brightest + step, 0, curve.times.size - 1)
                peaks.append((curve.times[brightest] + curve.times[neighbours]) / 2)
    return np.unique(np.concatenate(peaks))


def _delta_chi2(curve: _CentredCurve, t_0: Array, u_0: float, t_e: float) -> Array:
    """How much lower χ² is for a point lens than for a constant star, with F_s fitted but never negative.

    For the line flux = F_s A + offset, with weights w, that is (Σ w A excess)² / Σ w (A − ⟨A⟩)².

    Args:
        curve: The light curve.
        t_0: The times of peak to try, in HJD, shape (peaks,).
        u_0: In Einstein radii.
        t_e: In days.

    Returns:
        Shape (peaks,).
    """
    total_weight = curve.weight.sum()
    first_moment = np.zeros(t_0.size)
    second_moment = np.zeros(t_0.size)
    covariance = np.zeros(t_0.size)
    for start in range(0, curve.times.size, _POINTS_AT_ONCE):
        points = slice(start, start + _POINTS_AT_ONCE)
        tau = (curve.times[points] - t_0[:, None]) / t_e
        magnification = point_lens(np.sqrt(tau**2 + u_0**2))
        weight = curve.weight[points]
        first_moment += magnification @ weight
        second_moment += magnification**2 @ weight
        covariance += magnification @ (weight * curve.excess[points])
    spread = second_moment - first_moment**2 / total_weight
    # A curve that the lens leaves flat, to a part in 10⁴, gains nothing. This floor is also far above the rounding.
    return np.maximum(covariance, 0) ** 2 / (spread + 1e-8 * total_weight)
