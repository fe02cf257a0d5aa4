"""Find each model's magnification at every frame, and the F_s and F_b that it implies."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

from lensblend.data.mapper import IN_MEMORY, StepMapper
from lensblend.errors import InputError, StageError
from lensblend.inference.scene import ScenePosterior, sample_scene
from lensblend.io.tables.magnification import read_table
from lensblend.io.tables.observations import read_photometry
from lensblend.lensing.models import solve_model
from lensblend.lensing.specs import FittedLens, GivenLens, ModelSpec, SourceFraction, SourcePhotometry, date_span
from lensblend.lensing.table import MagnificationTable
from lensblend.photometry.points import check_good_points
from lensblend.records.ingest import Ingested
from lensblend.records.model import Model, Modelled, Observed, light_curves_of
from lensblend.records.photometry import Measured
from lensblend.settings.models import ModelSettings, Observations
from lensblend.settings.schema import Settings
from lensblend.settings.target import Target
from lensblend.steps.results import Photometry, Solutions
from lensblend.steps.sky_terms import choose_sky_terms

# A model as the settings state it, or one that a program has made in memory
StatedModel = ModelSettings | ModelSpec


def solve(
    photometry: Photometry,
    settings: Settings,
    *,
    models: Mapping[str, StatedModel] | None = None,
    mapper: StepMapper = IN_MEMORY,
) -> Solutions:
    """Sample the stars around the source, which needs no model, and solve each model against the light curves.

    Args:
        photometry: the measured datasets.
        settings: give the models, other observatories' photometry, and the target's ra and dec.
        models: by name, in the place of the settings' own.
        mapper: does the work on single models.
    """
    record = solve_models(
        photometry.measured,
        settings.models if models is None else models,
        observations=settings.observations,
        coordinates=pointing_of(photometry.ingested, settings.target),
        mapper=mapper,
    )
    return Solutions.after(photometry, modelled=record, scene=scene_of(photometry, mapper))


def scene_of(photometry: Photometry, mapper: StepMapper) -> ScenePosterior:
    """The posterior over the stars around the source, as they lay at the event's peak."""
    return mapper.once(sample_scene, list(choose_sky_terms(photometry).datasets.values()))


def solve_models(
    measured: Measured,
    models: Mapping[str, StatedModel],
    *,
    observations: Mapping[str, Observations],
    coordinates: tuple[float, float] | None,
    mapper: StepMapper = IN_MEMORY,
) -> Modelled:
    """Solve F = F_s·A + F_b (eq. 1) for each model.

    Args:
        measured: the light curves.
        models: by name.
        observations: other observatories' files of photometry, by name.
        coordinates: the event's (ra, dec) in degrees, which parallax needs.
        mapper: does the work on single models.
    """
    if not models:
        raise InputError("[models] is empty. Name a model, or remove the table to have a point lens fitted.")
    check_good_points(measured.points)
    light_curves = light_curves_of(measured)
    span = date_span(light_curves.values())
    observed, warnings, notes = read_observations(observations, span)

    jobs = {}
    for name, model in models.items():
        with _naming(name):
            spec = model_spec(model, span) if isinstance(model, ModelSettings) else model
        jobs[name] = _ModelJob(name, spec, light_curves, observed, coordinates)
    solved = mapper.each("Models", _solve_one, jobs)
    for name, reason in solved.rejected.items():
        raise StageError(f"Model {name!r} could not be computed: {reason} Check its parameters.")

    for name, model in models.items():
        of_settings = model.warnings if isinstance(model, ModelSettings) else []
        warnings += [f"Model {name!r}: {warning}" for warning in of_settings + solved.done[name].warnings]
        notes += [f"Model {name!r}: {note}" for note in solved.done[name].notes]
    return Modelled(models=solved.done, observations=observed, warnings=warnings, notes=notes)


def pointing_of(ingested: Ingested, target: Target) -> tuple[float, float] | None:
    """The event's rough (ra, dec) in degrees: from [target], or else from the frames."""
    if target.ra is not None and target.dec is not None:
        return target.ra, target.dec
    return ingested.direction


def model_spec(model: ModelSettings, span: tuple[float, float]) -> ModelSpec:
    """The model that a [models.NAME] table states. `span`, the frames' first and last HJD, completes short dates."""
    if model.source_fraction is not None and model.baseline is not None:
        return SourceFraction(model.source_fraction, model.baseline)
    if model.table:
        table = read_table(model.table, span, time_offset=model.time_offset, columns=model.columns)
        return replace(table, name=str(model.table))
    if model.fit:
        return FittedLens(model.parameters or {}, model.limb_darkening, model.fixed)
    return GivenLens(model.parameters or {}, model.limb_darkening)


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
    light_curves: dict[str, SourcePhotometry]
    observed: dict[str, Observed]
    coordinates: tuple[float, float] | None


def _solve_one(job: _ModelJob) -> Model:
    observations = {name: one.photometry() for name, one in job.observed.items()}
    with _naming(job.name):
        solution = solve_model(job.spec, job.light_curves, observations=observations, coordinates=job.coordinates)
    was_read = isinstance(job.spec, MagnificationTable) and job.spec.description
    notes = [was_read] if was_read else []
    return Model.from_solution(solution, job.light_curves).model_copy(update={"notes": notes})


@contextmanager
def _naming(model: str) -> Iterator[None]:
    """Say, in any complaint about the input, which model it is of."""
    try:
        yield
    except InputError as error:
        raise InputError(f"Model {model!r}: {error}") from None
