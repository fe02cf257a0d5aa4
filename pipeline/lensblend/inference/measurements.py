"""What one model's B shows at and around the source in each dataset: the blend's flux, place and colour."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from lensblend.data.arrays import Array
from lensblend.data.value import SIGNIFICANT, Value
from lensblend.inference.blend import ONE_STAR, Light, Surroundings
from lensblend.inference.colour import magnitudes
from lensblend.inference.marginal import Marginal
from lensblend.inference.model_light import ModelOnFrames, scene_indices
from lensblend.inference.point import PointPosterior
from lensblend.inference.results import BlendMeasurement, LensFlux
from lensblend.inference.scene import ScenePosterior
from lensblend.inference.sharp_limit import light_given_sharp_image


def measure_blend(
    scene: ScenePosterior,
    model: ModelOnFrames,
    in_b: PointPosterior,
    *,
    judged: PointPosterior | None,
    blend_is_the_point: bool,
) -> dict[str, BlendMeasurement]:
    """Summarise the scenes as one model sees them, by the name of each of its datasets.

    Args:
        scene: the posterior over the stars around the source.
        model: gives the datasets and their fluxes.
        in_b: the light on the source in the model's B.
        judged: the light on which the verdict rests, which limits the lens. None where there is no verdict.
        blend_is_the_point: whether the blend to report is the light on the source, or else a star beside it.
    """
    indices = scene_indices(scene, model)
    around = scene.surroundings.in_datasets(indices)
    weight = scene.weight
    point_err = np.sqrt(np.diag(in_b.covariance))
    photon_err = np.array([scene.errors[index].photons for index in indices])
    within_radius = around.blend.with_point(in_b.means)
    blend = _reported_blend(around, in_b, fwhm=scene.fwhm, is_the_point=blend_is_the_point)
    blend_err = photon_err if blend is around.beside else point_err
    bands = [one.dataset.band for one in model.datasets]
    with_sharp = light_given_sharp_image(scene, model) if judged else None

    measured = {}
    for index, one in enumerate(model.datasets):
        fluxes = one.fluxes
        same_band = [index, *(other for other, band in enumerate(bands) if band == bands[index] and other != index)]
        point = in_b.flux(same_band)
        f_b = Marginal(within_radius.flux[:, index], weight, point_err[index]).value
        f_b_with_confusion = replace(f_b, error=math.hypot(f_b.error, around.confusion[index]))
        moment_noise = math.hypot(around.source_err * f_b.value, around.moment_err[index])
        x, y = (Marginal(axis, weight, moment_noise).value for axis in within_radius.moment[:, index].T)
        baseline = fluxes.f_s + fluxes.f_b
        star = blend.as_star(weight, index, flux_err=photon_err[index], source_err=around.source_err) if blend else None
        measured[one.dataset.name] = BlendMeasurement(
            stars=around.stars[index],
            blend=star,
            point=point.value,
            lens_flux=_lens_flux(judged, with_sharp, same_band, model_is_exact=model.is_exact) if judged else None,
            f_b=f_b_with_confusion if judged and not model.by_fraction else None,
            f_b_image=f_b,
            f_b_agrees=bool(abs(f_b.value - fluxes.f_b) < SIGNIFICANT * math.hypot(f_b.error, fluxes.f_b_err)),
            confusion=math.sqrt(max(point.value.error**2 - point.width**2, 0)),
            moment_err=(x.error + y.error) / 2,
            dipole=math.hypot(x.sigmas, y.sigmas),
            shift=(_divided(x, baseline), _divided(y, baseline)) if blend else None,
            blend_colour=_colour(blend or within_radius, weight, blend_err if blend else point_err, index),
        )
    return measured


def _reported_blend(around: Surroundings, point: PointPosterior, *, fwhm: float, is_the_point: bool) -> Light | None:
    """The light whose flux, place and colour are reported as the blend's. `fwhm` is in the main grid's pixels."""
    if is_the_point:
        return around.close.with_point(point.means)
    if around.beside is None:
        return None
    # A star so close trades flux with the point. Where the point may be nothing, their sum is what is measured.
    star = around.beside.as_star(point.weight, 0, flux_err=1.0, source_err=around.source_err)
    is_unresolved = math.hypot(star.dx, star.dy) < ONE_STAR * fwhm
    may_be_nothing = abs(point.share.sigmas_of(0)) < SIGNIFICANT
    return around.beside.with_point(point.means) if is_unresolved and may_be_nothing else around.beside


def _lens_flux(
    judged: PointPosterior, with_sharp: PointPosterior | None, datasets: list[int], *, model_is_exact: bool
) -> LensFlux:
    """The light on the source in these datasets of one band. A sharp image can only lower its upper limit."""
    light = judged.flux(datasets)
    high = light.at(SIGNIFICANT)
    if with_sharp:
        high = min(high, max(with_sharp.flux(datasets).at(SIGNIFICANT), light.at(1)))
    return LensFlux(light.value.value, light.value.error, high, model_is_exact)


def _colour(light: Light, weight: Array, errors: Array, index: int) -> Value | None:
    """Its magnitude in the dataset with that index, less that in the first. None in the first, or if it is faint.

    Args:
        light: some of each scene's.
        weight: (scenes,), which sum to 1.
        errors: (datasets,): 1σ of its flux in one scene.
        index: of the dataset.
    """
    first = Marginal(light.flux[:, 0], weight, errors[0]).value
    if index == 0 or first.sigmas <= SIGNIFICANT:
        return None
    ratios = light.flux[:, index] / np.maximum(light.flux[:, 0], errors[0])
    ratio = Marginal(light.flux[:, index], weight, errors[index]).at(0) / first.value
    noise = math.hypot(errors[index], ratio * errors[0]) / first.value
    return magnitudes(Value(ratio, Marginal(ratios, weight, noise).value.error))


def _divided(value: Value, divisor: float) -> Value:
    return Value(value.value / divisor, value.error / abs(divisor))
