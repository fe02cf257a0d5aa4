"""Stack each dataset's reference, and match it to each frame by an Alard–Lupton kernel. Part of `match`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from lensblend.data.arrays import Position
from lensblend.data.dataset import Dataset, Epoch
from lensblend.data.lazy import InMemory
from lensblend.data.mapper import Mapper, StepMapper
from lensblend.records.match import BandReference
from lensblend.steps.differencing import BuiltReference, Difference, Differenced, Differencing, undated
from lensblend.subtraction.choice import broad_fwhm, reference_epochs
from lensblend.subtraction.reference import build_reference
from lensblend.subtraction.subtracted import (
    SubtractionPlan,
    subtract,
    subtractor_for,
)


def subtract_by_kernels(task: Differencing, spatial_degree: int, mapper: StepMapper) -> Differenced:
    """Build the references and take the differences, with kernels that vary across the field by at most that degree."""
    references, plans, jobs = {}, {}, {}
    for dataset in task.datasets:
        source = dataset.from_main.of(task.target)
        members, broad = _reference_members(dataset, source, task.named, task.earlier.get(dataset.name))
        built = mapper.once(make_reference, [undated(epoch) for epoch in members], source, broad)
        references[dataset.name] = built
        plans[dataset.name] = SubtractionPlan(built.reference, broad, source, spatial_degree)
        for epoch in dataset.epochs:
            jobs[epoch.name] = _SubtractionJob(undated(epoch), plans[dataset.name], task.frame_keys[epoch.name])
    try:
        return Differenced(references, plans, mapper.each("subtracting", subtract_frame, jobs))
    finally:
        subtractor_for.cache_clear()


def _reference_members(
    dataset: Dataset[Epoch], source: Position, named: Sequence[str], earlier: BandReference | None
) -> tuple[list[Epoch], float]:
    """The frames of a dataset's reference, its anchor first, and the seeing in pixels for which kernels are sized.

    An `earlier` reference stays as long as all its frames do. Else the `named` frames serve, or else the best.
    """
    epochs = {epoch.name: epoch for epoch in dataset.epochs}
    if earlier and epochs.keys() >= set(earlier.members):
        return [epochs[name] for name in earlier.members], earlier.broad_fwhm
    members = [epochs[name] for name in named if name in epochs]
    members.sort(key=lambda epoch: epoch.major_fwhm, reverse=True)
    return members or list(reference_epochs(dataset, source)), broad_fwhm(dataset)


def make_reference(members: Sequence[Epoch], source: Position, broad: float, *, mapper: Mapper) -> BuiltReference:
    """Stack these frames into a reference, for kernels that reach to a FWHM of `broad` pixels."""
    reference = build_reference(members, source=source, mapper=mapper)
    names = tuple(member.name for member in members)
    return BuiltReference(
        InMemory(reference), BandReference(key="", members=names, fwhm=reference.fwhm, broad_fwhm=broad)
    )


@dataclass(frozen=True)
class _SubtractionJob:
    epoch: Epoch
    plan: SubtractionPlan
    frame_key: str


def subtract_frame(job: _SubtractionJob) -> Difference:
    """Fit one frame's kernel, and take its difference."""
    difference, quality = subtract(job.epoch, job.plan)
    return Difference(InMemory(difference), InMemory(difference.kernel), quality, job.frame_key)
