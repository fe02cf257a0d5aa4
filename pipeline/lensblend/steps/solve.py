"""Find each model's magnification at every frame, the F_s and F_b that it implies, and its posterior."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import TypeVar

from lensblend.data.mapper import IN_MEMORY, StepMapper
from lensblend.data.site import Orbit
from lensblend.data.source_light import SourceLight
from lensblend.errors import InputError, StageError
from lensblend.inference.scene import ScenePosterior, sample_scene
from lensblend.inference.stacked import image_for_scene
from lensblend.io.tables.chain import read_chain
from lensblend.io.tables.magnification import read_table
from lensblend.io.tables.observations import read_photometry
from lensblend.lensing.solution import ModelSolution
from lensblend.lensing.specs import (
    FittedLens,
    GivenLens,
    ModelSpec,
    SampledLens,
    SourceFraction,
    date_span,
)
from lensblend.lensing.table import MagnificationTable
from lensblend.photometry.points import check_good_points
from lensblend.posterior.constraint import Constraint
from lensblend.posterior.messages import NO_IMAGES
from lensblend.posterior.odds import odds_of
from lensblend.posterior.prior import Prior
from lensblend.posterior.solve import EventData, WeighedModel, weigh_model
from lensblend.records.model import Model, Modelled, Observed, light_curves_of
from lensblend.records.photometry import Measured
from lensblend.settings.models import ModelSettings, Observations
from lensblend.settings.schema import Settings
from lensblend.steps.field import begin_field_values, pointing_of
from lensblend.steps.priors import broad_lens_light, prior_of
from lensblend.steps.results import Photometry, Solutions
from lensblend.steps.sharp_image import FoundSharpImage, find_sharp_image
from lensblend.steps.sky_terms import choose_sky_terms

Result = TypeVar("Result")

# A model as the settings state it, or one that a program has made in memory
StatedModel = ModelSettings | ModelSpec

_TURNED_OFF = "[prior] has `images = false`."


def solve(
    photometry: Photometry,
    settings: Settings,
    *,
    models: Mapping[str, StatedModel] | None = None,
    prior: Prior | None = None,
    mapper: StepMapper = IN_MEMORY,
) -> Solutions:
    """Sample the stars around the source, which needs no model, and solve each model with and without them.

    Args:
        photometry: the measured datasets.
        settings: give the models, other observatories' photometry, the prior, and what is known of the field.
        models: by name, in the place of the settings' own.
        prior: in the place of the one that the settings and the field give.
        mapper: does the work on single models.
    """
    check_good_points(photometry.measured.points)
    if prior is None and settings.prior.galactic:
        begin_field_values(photometry, settings, mapper=mapper)
    sharp = find_sharp_image(photometry, mapper)
    scene, images = images_of(photometry, mapper, sharp)
    record = solve_models(
        photometry.measured,
        settings.models if models is None else models,
        observations=settings.observations,
        coordinates=pointing_of(photometry.ingested, settings.target),
        orbits=photometry.ingested.orbits,
        images=images if settings.prior.images else _TURNED_OFF,
        prior=prior or prior_of(photometry, settings, mapper=mapper),
        mapper=mapper,
    )
    return Solutions.after(photometry, modelled=sharp.added_to(record, scene), scene=scene)


def images_of(
    photometry: Photometry, mapper: StepMapper, sharp: FoundSharpImage | None = None
) -> tuple[ScenePosterior | None, SourceLight | str]:
    """The scene, and its likelihood of the light on the source or else the reason why that must not be used.

    Where there can be no scene the models are still solved, and their images made. It is `judge` that then stops.
    """
    try:
        scene = scene_of(photometry, mapper, sharp)
    except StageError as error:
        return None, str(error)
    return scene, scene.obstacle or scene.source_light


def constraint_of(photometry: Photometry, scene: ScenePosterior | None, settings: Settings) -> Constraint | None:
    """What the images say of the blend, for another code's fit. None if they are unfit for a verdict."""
    if scene is None or scene.obstacle:
        return None
    return Constraint.of(scene.source_light, light_curves_of(photometry.measured), broad_lens_light(settings.prior))


def scene_of(photometry: Photometry, mapper: StepMapper, sharp: FoundSharpImage | None = None) -> ScenePosterior:
    """The posterior over the stars around the source, as they lay at the event's peak.

    `sharp` is what `find_sharp_image` gives, if that is at hand.
    """
    datasets = list(choose_sky_terms(photometry, mapper=mapper).datasets.values())
    for dataset in datasets[1:]:
        mapper.begin(image_for_scene, dataset)
    images = [mapper.once(image_for_scene, dataset) for dataset in datasets]  # so one's new frames redo no other's
    return mapper.once(sample_scene, datasets, images, (sharp or find_sharp_image(photometry, mapper)).image)


def solve_models(
    measured: Measured,
    models: Mapping[str, StatedModel],
    *,
    observations: Mapping[str, Observations],
    coordinates: tuple[float, float] | None,
    orbits: Mapping[str, Orbit] | None = None,
    images: SourceLight | str = NO_IMAGES,
    prior: Prior | None = None,
    mapper: StepMapper = IN_MEMORY,
) -> Modelled:
    """Solve F = F_s·A + F_b (eq. 1) for each model, and find its posterior and its odds.

    Args:
        measured: the light curves.
        models: by name.
        observations: other observatories' files of photometry, by name.
        coordinates: the event's (ra, dec) in degrees, which parallax needs.
        orbits: the path of each dataset that was taken in space, which counts in its parallax.
        images: their likelihood, or else a sentence on why there is none.
        prior: by default, the broad one.
        mapper: does the work on single models.
    """
    if not models:
        raise InputError("[models] is empty. Name a model, or remove the table to have a point lens fitted.")
    check_good_points(measured.points)
    orbits = orbits or {}
    light_curves = {name: replace(one, orbit=orbits.get(name)) for name, one in light_curves_of(measured).items()}
    span = date_span(light_curves.values())
    observed, warnings, notes = read_observations(observations, span)

    specs = {}
    for name, model in models.items():
        with _naming(name):
            specs[name] = model_spec(model, span) if isinstance(model, ModelSettings) else model

    # The fit is a job of its own, so that a binary is not fitted again when only the prior or the images change.
    data = EventData(light_curves, {name: one.photometry() for name, one in observed.items()}, coordinates)
    jobs = {name: _ModelJob(name, spec, data) for name, spec in specs.items()}
    solutions = _for_each_model("Models", _solve_one, jobs, mapper)
    data = replace(data, why_no_images=images) if isinstance(images, str) else replace(data, source_light=images)
    jobs = {name: _ModelJob(name, spec, data, prior, solutions[name]) for name, spec in specs.items()}
    weighed = _for_each_model("Posteriors", _weigh_one, jobs, mapper)

    records = {}
    for name, model in models.items():
        spec = specs[name]
        how_read = [spec.description] if isinstance(spec, MagnificationTable | SampledLens) and spec.description else []
        records[name] = Model.from_weighed(weighed[name], light_curves, notes=how_read)
        of_settings = model.warnings if isinstance(model, ModelSettings) else []
        warnings += [f"Model {name!r}: {warning}" for warning in of_settings + records[name].warnings]
        notes += [f"Model {name!r}: {note}" for note in how_read]
    odds = odds_of({name: one.evidence for name, one in weighed.items() if one.evidence})
    return Modelled(models=records, observations=observed, odds=odds, warnings=warnings, notes=notes)


def model_spec(model: ModelSettings, span: tuple[float, float]) -> ModelSpec:
    """The model that a [models.NAME] table states. `span`, the frames' first and last HJD, completes short dates."""
    if model.source_fraction is not None and model.baseline is not None:
        return SourceFraction(model.source_fraction, model.baseline)
    parameters = model.parameters or {}
    if model.table:
        table = read_table(model.table, span, time_offset=model.time_offset, columns=model.columns)
        return replace(table, name=str(model.table), parameters=parameters, errors=model.errors)
    if model.samples:
        chain = read_chain(model.samples, [str(name) for name in model.columns or ()])
        try:
            return SampledLens(chain.samples, chain.weights, parameters, model.limb_darkening, chain.description)
        except InputError as error:
            raise InputError(f"{model.samples}: {error}") from None
    if model.fit:
        return FittedLens(parameters, model.limb_darkening, model.fixed)
    return GivenLens(parameters, model.limb_darkening, model.errors)


def read_observations(
    observations: Mapping[str, Observations], span: tuple[float, float]
) -> tuple[dict[str, Observed], list[str], list[str]]:
    """Read other observatories' files. Returns each one's points, the warnings, and a note on how each was read."""
    observed = {}
    warnings = []
    notes = []
    for name, table in observations.items():
        found = read_photometry(table.file, span, **table.model_dump(exclude={"file"}))
        curve = found.curve
        observed[name] = Observed(
            band=table.band, hjd=curve.times.tolist(), flux=curve.flux.tolist(), flux_err=curve.error.tolist()
        )
        warnings += found.warnings
        notes.append(f"Observations {name!r}: {found.description}")
    return observed, warnings, notes


@dataclass(frozen=True)
class _ModelJob:
    """One model, and all that it is solved against."""

    name: str = field(compare=False)  # only for messages, so a model that is renamed is not fitted again
    spec: ModelSpec
    data: EventData
    prior: Prior | None = None
    solution: ModelSolution | None = None  # against the light curves alone, once that is known


def _for_each_model(
    label: str, work: Callable[[_ModelJob], Result], jobs: Mapping[str, _ModelJob], mapper: StepMapper
) -> dict[str, Result]:
    """The result of each model's job. A model that fails stops the run, where a frame would be set aside."""
    outcomes = mapper.each(label, work, jobs)
    for name, reason in outcomes.rejected.items():
        raise StageError(f"Model {name!r} could not be computed: {reason} Check its parameters.")
    return outcomes.done


def _solve_one(job: _ModelJob) -> ModelSolution:
    with _naming(job.name):
        return job.data.solve(job.spec)


def _weigh_one(job: _ModelJob) -> WeighedModel:
    with _naming(job.name):
        return weigh_model(job.spec, job.data, job.prior, solution=job.solution)


@contextmanager
def _naming(model: str) -> Iterator[None]:
    """Say, in any complaint about the input, which model it is of."""
    try:
        yield
    except InputError as error:
        raise InputError(f"Model {model!r}: {error}") from None
