"""The light that one model leaves on the source: the scene's T plus the model's c, with the errors of both."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from lensblend.coadd.images import blend_coefficients
from lensblend.data.arrays import Array
from lensblend.data.value import Value
from lensblend.inference.point import PointPosterior
from lensblend.inference.scene import DatasetErrors, ScenePosterior
from lensblend.inference.sourceless import good_light_curve
from lensblend.inference.stacked import masked_source_error
from lensblend.lensing.curves import FluxLine
from lensblend.lensing.solution import SourceAndBlend
from lensblend.photometry.measured import MeasuredDataset

_SMOOTHING = 0.1  # of the scatter of draws of c: the width of the Gaussian that each draw stands for


@dataclass(frozen=True)
class ModelledDataset:
    """A dataset as one model sees it."""

    dataset: MeasuredDataset
    magnification: Array  # (epochs,): A
    fluxes: SourceAndBlend


@dataclass(frozen=True)
class ModelOnFrames:
    """One model, and the datasets whose B and S it gives, the best measured first."""

    datasets: Sequence[ModelledDataset]
    adequate: bool  # whether it fits the light curve
    by_fraction: bool  # whether it is a source fraction, and no lens model
    # (draws, datasets): c of `delta_flux` = F_s·A + c, drawn from the posterior of the light curve alone. The model is
    # judged on these, so fluxes that the images have already narrowed are not held against the same images.
    light_curve_offsets: Array | None = None

    @property
    def is_exact(self) -> bool:
        """Whether it was given with no errors, so that nothing says how well its F_s is known."""
        return self.light_curve_offsets is None and not any(one.fluxes.f_b_model_err for one in self.datasets)


def scene_indices(scene: ScenePosterior, model: ModelOnFrames) -> list[int]:
    """The index in the scene of each of the model's datasets."""
    for one in model.datasets:
        if one.dataset.name not in scene.datasets:
            raise masked_source_error(one.dataset)
    return [scene.datasets.index(one.dataset.name) for one in model.datasets]


def light_in_b(scene: ScenePosterior, model: ModelOnFrames) -> PointPosterior:
    """The light on the source in the model's own B, with Gaussian errors from the model's fluxes."""
    own_variance = []
    for one, errors in zip(model.datasets, _errors(scene, model), strict=True):
        fluxes = one.fluxes
        if model.by_fraction:
            offset_variance = _baseline_error(one, by_fraction=True) ** 2
        else:  # without the zero point's error, that of F_b is that of c
            offset_variance = fluxes.f_b_err**2 - one.dataset.calibration.zero_point_err**2 - fluxes.f_b_model_err**2
        own_variance.append(max(offset_variance, errors.shared_photons**2))
    # Another F_s moves c in all the datasets at once.
    common = [one.fluxes.f_s_err if model.by_fraction else one.fluxes.f_b_model_err for one in model.datasets]
    offsets = np.array([_offset(one) for one in model.datasets])
    return _point(scene, model, offsets, np.diag(own_variance) + np.outer(common, common))


def light_to_judge(scene: ScenePosterior, model: ModelOnFrames) -> PointPosterior:
    """The light that the model's own light curve leaves on the source: `light_in_b`, unless it has draws of c."""
    draws = model.light_curve_offsets
    if draws is None:
        return light_in_b(scene, model)
    low, middle, high = np.percentile(draws, [16, 50, 84], axis=0)
    # Each draw stands for a Gaussian, sized by the narrower side: a loose fit's c has one long tail and one edge.
    side = np.minimum(high - middle, middle - low)
    core = np.clip(draws - middle, -2 * side, 2 * side)
    smoothing = _SMOOTHING**2 * core.T @ core / len(draws)
    paired = np.random.default_rng(0).permutation(max(len(draws), len(scene.weight)))[: len(scene.weight)] % len(draws)
    return _point(scene, model, draws[paired], smoothing)


def light_at_baseline(scene: ScenePosterior, model: ModelOnFrames) -> PointPosterior:
    """All the light on the source at A = 1: the source's own and the lens's. Models that fit equally agree on it."""
    baselines = np.array([_offset(one) + one.fluxes.f_s for one in model.datasets])
    errors = np.array([_baseline_error(one, by_fraction=model.by_fraction) for one in model.datasets])
    # The errors of F_s and c are opposed, and cancel as far as the frames reach the baseline.
    common = [abs(one.fluxes.f_s_model_err - one.fluxes.f_b_model_err) for one in model.datasets]
    return _point(scene, model, baselines, np.diag(errors**2) + np.outer(common, common), at_magnification=1.0)


def baseline_of(one: ModelledDataset, *, by_fraction: bool) -> Value:
    """The model's `delta_flux` at A = 1."""
    of_parameters = one.fluxes.f_s_model_err - one.fluxes.f_b_model_err
    error = math.hypot(_baseline_error(one, by_fraction=by_fraction), of_parameters)
    return Value(_offset(one) + one.fluxes.f_s, error)


def subtraction_error(one: ModelledDataset, errors: DatasetErrors, *, at_magnification: float = 0.0) -> float:
    """The flux that errors of the frames' scales leave on the source, in the image of the sky at that A."""
    coefficients = blend_coefficients(one.dataset, one.magnification - at_magnification)
    at_source = one.fluxes.f_s * one.magnification + one.fluxes.f_b
    return float(errors.controls.residue(coefficients * at_source)[0])


def _point(
    scene: ScenePosterior, model: ModelOnFrames, offsets: Array, covariance: Array, *, at_magnification: float = 0.0
) -> PointPosterior:
    """The posterior of T + offset in the model's datasets.

    Args:
        scene: gives T.
        model: gives the datasets and the source's colour.
        offsets: (datasets,) or (scenes, datasets): the model's `delta_flux` at that A.
        covariance: (datasets, datasets): of the offsets.
        at_magnification: that A.
    """
    indices = scene_indices(scene, model)
    variance = [
        errors.given_stars**2 + subtraction_error(one, errors, at_magnification=at_magnification) ** 2
        for one, errors in zip(model.datasets, _errors(scene, model), strict=True)
    ]
    f_s = np.array([one.fluxes.f_s for one in model.datasets])
    law = scene.source_light
    log_ratio = law.log_ratio[indices] - law.log_ratio[indices[0]]
    colour_term = law.colour_term[indices] - law.colour_term[indices[0]]
    excess = np.log(np.maximum(np.abs(f_s / f_s[0]), 1e-30)) - log_ratio
    return PointPosterior(
        means=scene.light[:, indices] + offsets,
        weight=scene.weight,
        covariance=np.diag(variance) + covariance,
        f_s=f_s,
        colour_term=colour_term,
        source_colour=float(np.clip(excess @ colour_term / (colour_term @ colour_term + 1e-4), -4, 4)),
    )


def _errors(scene: ScenePosterior, model: ModelOnFrames) -> list[DatasetErrors]:
    return [scene.errors[index] for index in scene_indices(scene, model)]


def _offset(one: ModelledDataset) -> float:
    """The model's c: its `delta_flux` at A = 0."""
    return one.fluxes.f_b - one.dataset.calibration.zero_point


def _baseline_error(one: ModelledDataset, *, by_fraction: bool) -> float:
    """1σ of the model's `delta_flux` at A = 1, with its parameters held."""
    curve = good_light_curve(one.dataset)
    curve = replace(curve, error=curve.error * one.fluxes.error_factor)
    excess = one.magnification[[not point.flag for point in one.dataset.points]] - 1
    if by_fraction:  # the mean of its baseline's points, which are those nearest to A = 1
        in_baseline = np.argsort(np.abs(excess))[: max(one.fluxes.points, 1)]
        return float((curve.error[in_baseline] ** -2.0).sum() ** -0.5)
    return float(np.sqrt(FluxLine(excess, curve.error**-2.0).variances[1]))
