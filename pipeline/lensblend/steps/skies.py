"""Model each dataset's sky on the finer grid, and subtract it on the frames' own pixels. Part of `match`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

from lensblend.data.arrays import Position
from lensblend.data.dataset import Epoch
from lensblend.data.lazy import InMemory, Lazy
from lensblend.data.mapper import Mapper, Outcomes, StepMapper
from lensblend.data.supplied_psf import SuppliedPsf
from lensblend.dithered.choice import model_epochs, peak_visit
from lensblend.dithered.difference import subtract_sky
from lensblend.dithered.field import solve_field
from lensblend.dithered.frame_fit import Sky
from lensblend.dithered.model import FieldModel
from lensblend.errors import FrameError, StageError
from lensblend.records.match import BandReference
from lensblend.steps.differencing import BuiltReference, Difference, Differenced, Differencing, undated
from lensblend.subtraction.subtracted import SubtractionPlan


def subtract_skies(task: Differencing, psfs: Mapping[str, SuppliedPsf], mapper: StepMapper) -> Differenced:
    """Fit the models and take the differences. The largest dataset gives the stars, so it must succeed.

    `psfs` are the first guesses, by dataset, where any was supplied.
    """
    references: dict[str, BuiltReference] = {}
    plans, jobs = {}, {}
    without_model: dict[str, str] = {}
    first = None
    for dataset in task.datasets:
        target = dataset.from_main.of(task.target)
        earlier = task.earlier.get(dataset.name)
        members = model_epochs(dataset, named=task.named, earlier=earlier.members if earlier else ())
        roughly_dated = [replace(undated(epoch), hjd=round(epoch.hjd, 1)) for epoch in members]
        try:
            built = mapper.once(make_model, roughly_dated, dataset.shape, target, psfs.get(dataset.name), first)
        except StageError as error:
            if first is None:
                raise
            without_model |= {epoch.name: str(error) for epoch in dataset.epochs}
            continue
        assert built.field_model
        first = first or built.field_model
        references[dataset.name] = built
        plans[dataset.name] = SubtractionPlan(built.reference, built.record.broad_fwhm, target)
        for epoch in dataset.epochs:
            jobs[epoch.name] = _SkyJob(undated(epoch), built.field_model, task.frame_keys[epoch.name])
    try:
        differences = mapper.each("subtracting", subtract_visit_sky, jobs)
    finally:
        _sky_of.cache_clear()
    return Differenced(references, plans, Outcomes(differences.done, differences.rejected | without_model))


def make_model(
    members: Sequence[Epoch],
    shape: tuple[int, int],
    target: Position,
    psf: SuppliedPsf | None,
    known: Lazy[FieldModel] | None,
    *,
    mapper: Mapper,
) -> BuiltReference:
    """`solve_field` for these frames, with the stars of a `known` model if another dataset has one."""
    other = known() if known else None
    visit = other.peak_visit if other else peak_visit(members, target)
    model, reference = solve_field(members, shape, target, peak_visit=visit, supplied_psf=psf, known=other)
    names = tuple(member.name for member in members)
    record = BandReference(key="", members=names, fwhm=reference.fwhm, broad_fwhm=reference.fwhm)
    return BuiltReference(InMemory(reference), record, InMemory(model))


@dataclass(frozen=True)
class _SkyJob:
    epoch: Epoch
    model: Lazy[FieldModel]
    frame_key: str


@lru_cache(maxsize=2)
def _sky_of(model: Lazy[FieldModel], visit: int) -> Sky:
    """Kept from one frame to the next, since drawing it costs as much as ten subtractions."""
    field = model()
    if visit not in field.visits:
        raise FrameError("no frame of its season fits the model of the stars")
    return field.sky(visit)


def subtract_visit_sky(job: _SkyJob) -> Difference:
    """Fit one frame to its visit's sky, and take their difference."""
    assert job.epoch.own
    sky = _sky_of(job.model, job.epoch.own.visit)
    difference, quality = subtract_sky(job.epoch, sky)
    rows, columns = sky.spline.shape
    return Difference.on_own_pixels(InMemory(difference), (rows, columns), quality, job.frame_key)
