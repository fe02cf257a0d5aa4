"""The limit that a sharp image puts on the lens by itself: the light at the source, less the source's.

A lens never dims its source, and whatever else lies there only adds light. So the image can lower the upper limit,
and is used for nothing else: not for the lens's flux, and not against a model.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy import special

from lensblend.data.accuracy import ACCURACY
from lensblend.data.value import Value
from lensblend.inference.known_stars import flux_errors
from lensblend.inference.model_light import ModelOnFrames, baseline_of, light_to_judge, scene_indices
from lensblend.inference.point import PointPosterior
from lensblend.inference.scene import ScenePosterior
from lensblend.inference.sharp_fit import FittedSharpImage


def light_given_sharp_image(scene: ScenePosterior, model: ModelOnFrames) -> PointPosterior | None:
    """The light that a model leaves on the source, were the sharp image's star there the source and the lens alone.

    None if there is no such image, or no star in it.
    """
    first = model.datasets[0]
    at_source = scene.sharp and _light_within_reach(scene.sharp, first.dataset.name)
    if not at_source:
        return None
    baseline = baseline_of(first, by_fraction=model.by_fraction)
    measured = at_source.value - baseline.value  # T, the light on the source in the reference
    variance = at_source.error**2 + baseline.error**2

    index = scene_indices(scene, model)[0]
    own_variance = scene.errors[index].given_stars ** 2
    miss = measured - scene.light[:, index]
    light = scene.light.copy()
    light[:, index] += own_variance / (own_variance + variance) * miss
    weight = special.softmax(np.log(scene.weight + 1e-300) - 0.5 * miss**2 / (own_variance + variance))
    errors = list(scene.errors)
    errors[index] = replace(errors[index], given_stars=(1 / own_variance + 1 / variance) ** -0.5)
    return light_to_judge(replace(scene, light=light, weight=weight, errors=tuple(errors)), model)


def _light_within_reach(sharp: FittedSharpImage, dataset: str) -> Value | None:
    """The flux, in that dataset's unit, of all the image's stars that may be the source or the lens."""
    stars = sharp.image.all_stars
    stars = stars.where(np.hypot(*stars.offset.T) <= sharp.image.lens_reach)
    if not stars.flux.size:
        return None
    fit = sharp.fits[dataset]
    flux = float(fit.ratio * stars.flux.sum())
    own, trend = flux_errors(stars, fit)
    of_ratio = np.linalg.norm(fit.errors.sum(axis=(1, 2)))
    shared = flux * math.hypot(of_ratio, ACCURACY.linearity_error)
    return Value(flux, math.hypot(np.linalg.norm(own), trend.sum(), shared))
