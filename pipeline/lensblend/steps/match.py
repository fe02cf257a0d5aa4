"""Build each dataset's reference, and fit each frame's kernel and difference from it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

from lensblend.data.arrays import Position
from lensblend.data.dataset import Dataset, Epoch
from lensblend.data.lazy import InMemory, Lazy
from lensblend.data.mapper import IN_MEMORY, Mapper, StepMapper
from lensblend.engine.storage import fingerprint
from lensblend.errors import StageError
from lensblend.records.match import BandReference, Matched, MatchedFrame
from lensblend.settings.frame_names import check_frame_names
from lensblend.settings.reduction import KernelSettings, ReferenceSettings
from lensblend.steps.results import Matching, Registration
from lensblend.subtraction.choice import broad_fwhm, reference_epochs, too_blurred
from lensblend.subtraction.kernel import Kernel
from lensblend.subtraction.reference import Reference, build_reference
from lensblend.subtraction.search import choice_warning, search_for_variables
from lensblend.subtraction.subtracted import (
    PackedDifference,
    SubtractedEpoch,
    SubtractionPlan,
    SubtractionQuality,
    subtract,
    subtractor_for,
)

E = TypeVar("E", bound=Epoch)


def match(
    registration: Registration,
    reference: ReferenceSettings,
    kernel: KernelSettings,
    *,
    previous: Matched | None = None,
    mapper: StepMapper = IN_MEMORY,
) -> Matching:
    """Subtract from each frame its dataset's reference, matched to it by an Alard–Lupton kernel.

    Where no target was given, it is first found as the field's strongest variable.

    Args:
        registration: the frames, on their grids.
        reference: may name the frames of which the references are made.
        kernel: how freely the kernel may vary across the field.
        previous: an earlier run's record. Its target and references are kept, so that new frames redo no others.
            If a frame was replaced, they are chosen afresh.
        mapper: does the work on single frames.
    """
    grid = registration.registered
    datasets, set_aside = _without_blurred_frames(registration.registered_datasets)
    epochs = {epoch.name: epoch for dataset in datasets for epoch in dataset.epochs}
    check_frame_names(reference.frames, list(epochs), "[reference] names {}, which is not among the usable frames.")

    choice = fingerprint(grid.grid, grid.origin, grid.shape, grid.target, reference)
    still_serves = previous and previous.choice == choice and not registration.ingested.replaces_any(previous.checksums)
    kept = previous if still_serves else None
    variables = kept.variables if kept else []
    if not (grid.target or variables):
        variables = search_for_variables(datasets[0], mapper=mapper)
    target = grid.target or variables[0].position

    frames = {frame.name: frame for frame in grid.frames}
    references, plans, jobs = {}, {}, {}
    for dataset in datasets:
        source = dataset.from_main.of(target)
        earlier = kept.references.get(dataset.name) if kept else None
        members, broad = _reference_members(dataset, source, reference.frames, earlier)
        built = mapper.once(make_reference, [undated(epoch) for epoch in members], source, broad)
        references[dataset.name] = built.record
        plans[dataset.name] = SubtractionPlan(built.reference, broad, source, kernel.spatial_degree)
        for epoch in dataset.epochs:
            jobs[epoch.name] = _SubtractionJob(undated(epoch), plans[dataset.name], frames[epoch.name].key)
    try:
        differences = mapper.each("subtracting", subtract_frame, jobs)
    finally:
        subtractor_for.cache_clear()
    set_aside |= differences.rejected
    if not differences.done:
        name, reason = next(reversed(set_aside.items()))
        raise StageError(f"No frame could be subtracted ({name}: {reason}). Give larger or other frames.")

    matched = [
        MatchedFrame(registered=frames[name], key=found.key, subtracted=found.quality)
        for name, found in differences.done.items()
    ]
    record = Matched(
        choice=choice,
        checksums=registration.ingested.checksums,
        target=target,
        variables=variables,
        references=references,
        frames=sorted(matched, key=lambda frame: (frame.registered.hjd, frame.name)),
        set_aside=set_aside,
        warnings=[choice_warning(variables, grid.grid, grid.origin)] if variables else [],
    )
    unscaled = {name: found.added_to(epochs[name]) for name, found in differences.done.items()}
    return Matching.after(registration, matched=record, plans=plans, unscaled_epochs=unscaled)


def undated(epoch: E) -> E:
    """The epoch for work on its pixels alone. New frames can correct every date a little, and must not redo that."""
    return replace(epoch, hjd=0.0, bjd_tdb=0.0)


def _without_blurred_frames(datasets: Sequence[Dataset[Epoch]]) -> tuple[list[Dataset[Epoch]], dict[str, str]]:
    """The datasets less the frames whose seeing is far beyond the others', the largest first; and why each was lost."""
    reasons: dict[str, str] = {}
    sharp = []
    for dataset in datasets:
        reasons |= too_blurred(dataset)
        sharp.append(dataset.only(epoch.name for epoch in dataset.epochs if epoch.name not in reasons))
    return sorted(sharp, key=lambda dataset: (-len(dataset), dataset.name)), reasons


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


@dataclass(frozen=True)
class BuiltReference:
    """A dataset's reference, and its record."""

    reference: Lazy[Reference]
    record: BandReference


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


@dataclass(frozen=True)
class Difference:
    """One frame's kernel and difference, before its flux scale is measured."""

    difference: Lazy[PackedDifference]
    kernel: Lazy[Kernel]
    quality: SubtractionQuality
    frame_key: str  # of the registered frame, whose pixels the difference shares
    key: str = ""  # of its own pixels, once a stage has stored them

    def added_to(self, epoch: Epoch) -> SubtractedEpoch:
        """The epoch that it was made from, with this difference."""
        return SubtractedEpoch(**vars(epoch), difference=self.difference, kernel=self.kernel, quality=self.quality)


def subtract_frame(job: _SubtractionJob) -> Difference:
    """Fit one frame's kernel, and take its difference."""
    difference, quality = subtract(job.epoch, job.plan)
    return Difference(InMemory(difference), InMemory(difference.kernel), quality, job.frame_key)
