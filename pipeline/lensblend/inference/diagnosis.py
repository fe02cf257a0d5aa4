"""Every model, judged by the light that it leaves on the source (the paper's section 3)."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

from lensblend.data.accuracy import ACCURACY
from lensblend.data.arrays import Array
from lensblend.data.lens_motion import LensMotion
from lensblend.data.mapper import Mapper, call, one_by_one
from lensblend.inference.blend import Surroundings
from lensblend.inference.flux_range import scan_source_flux
from lensblend.inference.lens_motion import measure_lens_motion
from lensblend.inference.maps import PosteriorMaps
from lensblend.inference.measurements import measure_blend
from lensblend.inference.model_light import (
    ModelOnFrames,
    light_at_baseline,
    light_in_b,
    light_to_judge,
    scene_indices,
    subtraction_error,
)
from lensblend.inference.point import PointPosterior
from lensblend.inference.preconditions import REJECTED_BY_LIGHT_CURVE
from lensblend.inference.results import Diagnosis, Readings
from lensblend.inference.scene import ScenePosterior
from lensblend.inference.verdict import Judgement, judge, judge_on_galaxy

_ON_SOURCE = 0.04  # FWHM: a star this near lies on the source
_AS_GOOD = 0.2  # in χ² for each point: models this near to the best fit the light curve as well
_LIMITS = {
    "photons": "Photon noise limits this answer, so more frames would help, above all at the baseline.",
    "crowding": "Crowding limits this answer, so sharper frames would help, and more of the same would not.",
    "psf": "Errors of the PSF and the flux scale limit this answer, so more frames of the same kind would not help.",
    "baseline": "The baseline's flux, of which F_s is a share, limits this answer; a lens model does not need it.",
    "model": "The model's own F_s is uncertain, which limits this answer; more points on the light curve would help.",
}
_TAKEN_AS_EXACT = (
    "The model has no errors, so its F_s is taken as exact: any error of that F_s adds to what is said of the light "
    "on the source."
)


@dataclass(frozen=True)
class Diagnoses:
    """Each is by the model's name."""

    models: dict[str, Diagnosis]
    points: dict[str, PointPosterior]  # the light that it leaves on the source
    maps: dict[str, PosteriorMaps]  # the scene's, under the one model whose B they are best shown beside


def diagnose(
    models: Mapping[str, ModelOnFrames],
    scene: ScenePosterior,
    *,
    mas_per_pixel: Array | None = None,
    mapper: Mapper = one_by_one,
) -> Diagnoses:
    """Judge each model by what it leaves on the source. No model's result depends on the others.

    Args:
        models: by name.
        scene: the posterior over the stars around the source.
        mas_per_pixel: (2, 2): turns an offset on the main grid into one to the east and the north, for a lens's motion.
        mapper: does the work on single models.
    """
    points = {name: light_to_judge(scene, model) for name, model in models.items()}
    jobs = [partial(_diagnose_model, name, model, points[name], scene, mas_per_pixel) for name, model in models.items()]
    diagnoses = dict(zip(models, mapper("verdicts", call, jobs), strict=True))
    first = scene.datasets[0]
    in_first = [name for name, model in models.items() if model.datasets[0].dataset.name == first]
    shown = leading_model(models, diagnoses, first) or next(iter(in_first), None)
    return Diagnoses(diagnoses, points, {shown: scene.maps} if shown else {})


def leading_model(models: Mapping[str, ModelOnFrames], diagnoses: Mapping[str, Diagnosis], dataset: str) -> str | None:
    """The model whose scan of that dataset is the event's: the best fit, and of equals the one whose B is cleanest."""

    def light_left(name: str) -> float:
        return abs(diagnoses[name].bands[dataset].point.value) + models[name].datasets[0].fluxes.f_s_model_err

    scanned = [name for name, found in diagnoses.items() if found.scan and found.scan.band == dataset]
    return min(_best_fitting(models, scanned), key=light_left) if scanned else None


def no_verdict_warnings(diagnoses: Mapping[str, Diagnosis]) -> list[str]:
    """One warning for each obstacle, which names the models that it leaves unjudged."""
    unjudged: dict[str, list[str]] = {}
    for name, diagnosis in diagnoses.items():
        if diagnosis.obstacle:
            unjudged.setdefault(diagnosis.obstacle, []).append(repr(name))
    return [
        f"No verdict on {'model' if len(names) == 1 else 'models'} {', '.join(names)}. {cause}"
        for cause, names in unjudged.items()
    ]


def _best_fitting(models: Mapping[str, ModelOnFrames], names: Sequence[str]) -> list[str]:
    """Those of the named models whose χ² is not plainly above the lowest. A source fraction counts only if all are."""
    lens_models = [name for name in names if not models[name].by_fraction] or names
    fluxes = {name: models[name].datasets[0].fluxes for name in lens_models}
    misfit = {name: one.chi2 / max(one.points, 1) for name, one in fluxes.items()}
    return [name for name in misfit if not misfit[name] > min(misfit.values()) + _AS_GOOD]


def _diagnose_model(
    name: str, model: ModelOnFrames, point: PointPosterior, scene: ScenePosterior, mas_per_pixel: Array | None
) -> Diagnosis:
    """The verdict on the named model, which leaves this `point` on the source, and all that its B shows."""
    around = scene.surroundings.in_datasets(scene_indices(scene, model))
    fits = model.adequate and model.datasets[0].fluxes.f_s > 0
    if obstacle := scene.obstacle if fits else REJECTED_BY_LIGHT_CURVE:
        return Diagnosis(
            verdict="inconclusive",
            tension=None,
            explanation=obstacle,
            obstacle=obstacle if model.adequate else None,
            sampling=scene.sampling,
            bands=measure_blend(scene, model, light_in_b(scene, model), judged=None, blend_is_the_point=False),
            scan=None,
            warnings=[],
        )

    motion = None if mas_per_pixel is None or around.has_galaxy else measure_lens_motion(model, point, mas_per_pixel)
    judge_point = partial(_judge_among_stars, scene, model, around, motion)
    limited_by = _limiting_error(scene, model, point)
    judgement = judge_point(point, loose_model=limited_by == "model")
    in_b = point if model.light_curve_offsets is None else light_in_b(scene, model)
    first = model.datasets[0].dataset.name
    lacks_errors = model.is_exact and not model.by_fraction  # a source fraction is a hypothesis, and needs none
    return Diagnosis(
        verdict=judgement.verdict,
        tension=judgement.tension,
        explanation=f"{judgement.explanation} {_TAKEN_AS_EXACT}" if lacks_errors else judgement.explanation,
        assumes_dark_lens=judgement.assumes_dark_lens,
        readings=_readings(point, around, fwhm=scene.fwhm),
        limited_by=_LIMITS[limited_by],
        sampling=scene.sampling,
        bands=measure_blend(scene, model, in_b, judged=point, blend_is_the_point=judgement.blend_is_the_point),
        scan=scan_source_flux(light_at_baseline(scene, model), judge_point, dataset=first, model=name),
        warnings=[],
        lens_motion=motion,
    )


def _judge_among_stars(
    scene: ScenePosterior,
    model: ModelOnFrames,
    around: Surroundings,
    motion: LensMotion | None,
    point: PointPosterior,
    loose_model: bool = False,
) -> Judgement:
    """`judge` a point on the source, beside the stars `around` it in the model's datasets."""
    if around.has_galaxy:
        return judge_on_galaxy(point, galaxy_flux=float(around.galaxy_flux[0]))
    weight = scene.weight
    beside = None
    if around.beside:
        photon_err = scene.errors[scene_indices(scene, model)[0]].photons
        beside = around.beside.as_star(weight, 0, flux_err=photon_err, source_err=around.source_err)
    chance_of_bright_star = weight @ (around.brightest[:, 0] > ACCURACY.bright_blend * point.f_s[0])
    return judge(
        point,
        beside=beside,
        f_b=float(weight @ around.blend.with_point(point.means).flux[:, 0]),
        crowded=chance_of_bright_star > ACCURACY.chance_of_bright_blend,
        one_band=len({one.dataset.band for one in model.datasets}) == 1,
        loose_model=loose_model,
        speed=motion.speed if motion else None,
    )


def _readings(point: PointPosterior, around: Surroundings, *, fwhm: float) -> Readings:
    """The odds of what lies on the source, with "no point" split by where the brightest hidden star lies."""
    odds = point.odds
    weight = point.weight_if_no_point
    is_aligned = around.brightest_distance < _ON_SOURCE * fwhm
    return Readings(
        nothing=odds.no_point * float(weight @ ~around.has_blend),
        star_beside=odds.no_point * float(weight @ (around.has_blend & ~is_aligned)),
        source_light=odds.source,
        star_on_source=odds.star + odds.no_point * float(weight @ (around.has_blend & is_aligned)),
        hole=odds.hole,
    )


def _limiting_error(scene: ScenePosterior, model: ModelOnFrames, point: PointPosterior) -> str:
    """The key in `_LIMITS` of the largest part of the point's variance, in the model's first dataset."""
    index = scene_indices(scene, model)[0]
    errors = scene.errors[index]
    scale_variance = subtraction_error(model.datasets[0], errors) ** 2
    images_variance = scene.light_in(index).value.error ** 2 + errors.shared_photons**2
    parts = {
        "photons": errors.photons**2,
        "psf": errors.systematics**2 + scale_variance,
        "crowding": images_variance - errors.photons**2 - errors.systematics**2,
    }
    rest = point.flux([0]).value.error ** 2 - images_variance - scale_variance
    if model.by_fraction:
        parts["baseline"] = rest
    elif model.is_exact:  # the rest is the light curve's noise, carried to A = 0
        parts["photons"] += rest
    else:
        parts["model"] = rest
    return max(parts, key=lambda name: parts[name])
