"""The lens's motion away from the source, from how the light there changes its shape over the years.

The source's own motion is unknown, so a shift of the centroid in one band says little. But the pair grows longer as
F_s F_L / (F_s + F_L) × (μ t)², which gives the speed and the axis, since the event's season gave the two fluxes. Which
end the lens is at follows from the image's lopsidedness, and from the shift of the centroid between two bands in which
the lens has unlike shares of the light.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from lensblend.data.accuracy import ACCURACY
from lensblend.data.arrays import Array
from lensblend.data.lens_motion import LensMotion
from lensblend.data.own_pixels import Drift
from lensblend.data.value import Value
from lensblend.dithered.drift import POWERS, moments_of
from lensblend.inference.model_light import ModelOnFrames
from lensblend.inference.point import PointPosterior

_DRAWS = 64  # of the lens's fluxes
_NODES = 49  # along each side of a mesh of motions
_REACH = 4.0  # sigmas of the prior, which the first mesh spans
_LEAST_LIGHT = 2.0  # sigmas, of the lens's flux: with less there is nothing to follow
_LEAST_GAIN = 0.7  # the speed's error over the prior's, above which the frames have not measured it


@dataclass(frozen=True, eq=False)
class DriftOfBand:
    """One dataset's drift, with the fluxes that cause it."""

    drift: Drift
    f_s: float  # the source's, when faintest
    f_lens: Array  # (draws,): from the posterior of the event's season


def measure_lens_motion(model: ModelOnFrames, point: PointPosterior, mas_per_pixel: Array) -> LensMotion | None:
    """The motion of the light that a model leaves on the source. None if the frames cannot tell.

    Args:
        model: gives the datasets, and the source's flux in each.
        point: the posterior of that light.
        mas_per_pixel: (2, 2): turns an offset on the main grid into one to the east and the north.
    """
    drifts = [one.dataset.in_visits.drift if one.dataset.in_visits else None for one in model.datasets]
    if not any(drifts) or point.share.value.value < _LEAST_LIGHT * point.share.value.error:
        return None
    rng = np.random.default_rng(0)
    scenes = rng.choice(len(point.weight), _DRAWS, p=point.weight)
    f_lens = point.means[scenes] + rng.multivariate_normal(np.zeros(len(point.f_s)), point.covariance, _DRAWS)
    bands = [
        DriftOfBand(drift, one.fluxes.f_s * np.percentile(one.magnification, 10), np.maximum(draws, 0))
        for one, drift, draws in zip(model.datasets, drifts, f_lens.T, strict=True)
        if drift
    ]
    return motion_from_drifts(bands, mas_per_pixel @ np.linalg.inv(model.datasets[0].dataset.jacobian))


def motion_from_drifts(bands: Sequence[DriftOfBand], to_sky: Array) -> LensMotion | None:
    """The posterior of the motion. Its errors span both ends of the axis if it cannot choose between them.

    Args:
        bands: which share one track.
        to_sky: (2, 2): turns an offset in fine pixels into one in mas, to the east and the north.
    """
    prior_error = ACCURACY.lens_motion_spread / np.sqrt(abs(np.linalg.det(to_sky)))
    corner = np.full(2, _REACH * prior_error)
    motions = _mesh(-corner, corner)
    weight = _posterior(bands, motions, prior_error)
    likely = motions[weight > 1e-5 * weight.max()]
    step = 2 * corner / (_NODES - 1)
    motions = _mesh(likely.min(axis=0) - step, likely.max(axis=0) + step)
    weight = _posterior(bands, motions, prior_error)

    east, north = to_sky @ motions.T
    speed = _summary(np.hypot(east, north), weight)
    prior_scatter = ACCURACY.lens_motion_spread * np.sqrt(2 - np.pi / 2)  # of a Rayleigh law
    if speed.error > _LEAST_GAIN * prior_scatter:
        return None
    is_reversed = motions @ motions[weight.argmax()] < 0
    return LensMotion(_summary(east, weight), _summary(north, weight), speed, float(weight @ is_reversed))


def _summary(values: Array, weight: Array) -> Value:
    """The median, with the least error for which one and two of it reach as far as the 68% and 95% ranges do."""
    order = np.argsort(values)
    middles = np.cumsum(weight[order]) - weight[order] / 2
    far_low, low, median, high, far_high = np.interp(special.ndtr(np.arange(-2, 3)), middles, values[order])
    return Value(float(median), float(max((high - low) / 2, (far_high - median) / 2, (median - far_low) / 2)))


def _mesh(low: Array, high: Array) -> Array:
    """(nodes, 2), between two corners."""
    return np.stack(np.meshgrid(*np.linspace(low, high, _NODES).T), axis=-1).reshape(-1, 2)


def _posterior(bands: Sequence[DriftOfBand], motions: Array, prior_error: float) -> Array:
    """(nodes,): the weight of each relative motion, (nodes, 2), summed over the draws of the lens's fluxes."""
    by_draw = [_log_likelihood(bands, draw, motions) for draw in range(len(bands[0].f_lens))]
    return special.softmax(special.logsumexp(by_draw, axis=0) - 0.5 * (motions**2).sum(axis=1) / prior_error**2)


def _log_likelihood(bands: Sequence[DriftOfBand], draw: int, motions: Array) -> Array:
    """(nodes,): of each relative motion, with the source's own motion integrated out.

    That is taken about the value at which the first band's centre of light keeps to the track. A small change from it
    moves the first moments, and leaves the higher ones as they are.
    """
    first = bands[0]
    of_source = -motions * first.f_lens[draw] / (first.f_s + first.f_lens[draw])
    source_moments = moments_of(of_source)
    lens_moments = moments_of(of_source + motions)
    in_field = (of_source + first.drift.track) / first.drift.spread
    log_likelihood = -0.5 * (in_field**2).sum(axis=1)
    evidence = -in_field / first.drift.spread  # these two are the normal equations of the change
    normal = np.eye(2) / first.drift.spread**2
    for band in bands:
        drift = band.drift
        terms = np.hstack([band.f_s * source_moments + band.f_lens[draw] * lens_moments, of_source])
        slopes = np.vstack([(band.f_s + band.f_lens[draw]) * np.eye(len(POWERS), 2), np.eye(2)])
        left = drift.evidence - terms @ drift.information
        log_likelihood += 0.5 * (terms * (drift.evidence + left)).sum(axis=1)
        evidence += left @ slopes
        normal += slopes.T @ drift.information @ slopes
    gain = 0.5 * (evidence @ np.linalg.inv(normal) * evidence).sum(axis=1)
    return log_likelihood + gain - 0.5 * np.log(np.linalg.det(normal))
