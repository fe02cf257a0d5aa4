"""The light curves of frames that were subtracted from a reference. Part of `measure`.

A dataset's source is fitted to its *settled* frames, and its images are made of those. In a first run all are settled.
New frames are measured with that same source, until they would change it or the images; then all are settled again.
The work on the settled frames is the same job as in the last run, so a stage finds it stored.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

from lensblend.coadd.new_frames import are_few, change_little
from lensblend.coadd.transients import mark_new_transients, mark_transients, transient_warnings
from lensblend.data.dataset import Dataset
from lensblend.data.mapper import Mapper, StepMapper
from lensblend.engine.storage import fingerprint
from lensblend.errors import StageError
from lensblend.photometry.light_curve import (
    FittedDataset,
    LightCurves,
    MeasuredFrames,
    measure_light_curve,
    measure_like,
)
from lensblend.photometry.measured import MeasuredDataset, gathered
from lensblend.photometry.messages import blend_note, new_frames_note, photometry_notes, photometry_warnings
from lensblend.photometry.points import Flag, Point
from lensblend.photometry.reference_fit import ReferenceFit
from lensblend.records.photometry import Measured
from lensblend.settings.schema import Settings
from lensblend.steps.psfs import supplied_psfs
from lensblend.steps.reference_fits import fit_references
from lensblend.steps.results import Subtraction
from lensblend.subtraction.subtracted import SubtractedEpoch

Subtracted = Dataset[SubtractedEpoch]


def measure_differences(
    subtraction: Subtraction, settings: Settings, *, previous: Measured | None = None, mapper: StepMapper
) -> LightCurves:
    """Find the source on the differences, measure it in every frame, and mark what passed through the field.

    The best dataset finds the source and its neighbours for all, so it must succeed; any other that fails is set aside.
    """
    psfs = supplied_psfs(subtraction, settings)
    whole = {dataset.name: dataset for dataset in subtraction.subtracted_datasets}
    kept = _still_settled(previous, subtraction, settings) if previous else {}
    while True:
        datasets = [dataset.only(kept[name]) if name in kept else dataset for name, dataset in whole.items()]
        fitted, failures = fit_references(datasets, subtraction, settings, psfs.by_dataset, mapper)
        measured = []
        for one in fitted:
            try:
                measured.append(_measure(one, whole[one.dataset.name], mapper))
            except StageError as error:
                if one is fitted[0]:
                    raise
                failures[one.dataset.name] = str(error)
        outgrown = {one.settled.name for one in measured if not change_little(one.dataset, one.new_frames)}
        if not kept.keys() & (outgrown | failures.keys()):
            break
        kept = _others(kept, outgrown | failures.keys(), best=fitted[0].dataset.name)

    set_aside = {epoch.name: reason for name, reason in failures.items() for epoch in whole[name].epochs}
    warnings = psfs.warnings
    scale = fitted[0].dataset.from_main.scale_at(subtraction.matched.target)
    notes = [*psfs.notes, blend_note(fitted[0].fit, scale, given=settings.target.blend_radius is not None)]
    for found in measured:
        dataset = found.dataset
        lost = {epoch.name for epoch in whole[dataset.name].epochs} - {epoch.name for epoch in dataset.epochs}
        set_aside |= dict.fromkeys(sorted(lost), "the source is off the frame or masked")
        warnings += photometry_warnings(dataset, found.fit) + transient_warnings(dataset)
        notes += photometry_notes(dataset) + new_frames_note(dataset, len(found.new_frames))

    untimed = _untimed_frames(subtraction, [found.dataset for found in measured])
    return LightCurves(
        datasets=[_with_time_flags(found.dataset, untimed) for found in measured],
        set_aside=set_aside,
        warnings=warnings,
        notes=notes,
        settled=tuple(_with_time_flags(found.settled, untimed) for found in measured if found.new_frames),
        fitted_to={one.dataset.name: [epoch.name for epoch in one.dataset.epochs] for one in fitted},
    )


def what_is_measured(subtraction: Subtraction, settings: Settings, frames: Collection[str]) -> str:
    """A fingerprint of the named frames' differences, and of the settings with which they are measured."""
    names = set(frames)
    differences = [(frame.key, frame.registered.hjd) for frame in subtraction.rescaled.frames if frame.name in names]
    psfs = [path.name for path in settings.psf_files.values()]
    return fingerprint(differences, subtraction.matched.target, settings.target.blend_radius, psfs)


def _still_settled(previous: Measured, subtraction: Subtraction, settings: Settings) -> dict[str, list[str]]:
    """By dataset, the settled frames of an earlier run, if they are unchanged and have been joined by only a few."""
    sizes = {dataset.name: len(dataset) for dataset in subtraction.subtracted_datasets}
    frames = {name: settled.frames for name, settled in previous.settled.items() if name in sizes}
    lapsed = {
        name
        for name, names in frames.items()
        if previous.settled[name].fingerprint != what_is_measured(subtraction, settings, names)
        or not are_few(sizes[name] - len(names), sizes[name])
    }
    return _others(frames, lapsed, best=next(iter(previous.bands)))


def _others(kept: Mapping[str, list[str]], lapsed: Collection[str], *, best: str) -> dict[str, list[str]]:
    """The settled frames of the datasets that have not `lapsed`. All are fitted from the `best`, and lapse with it."""
    others = {name: frames for name, frames in kept.items() if name not in lapsed}
    return others if best in others else {}


@dataclass(frozen=True)
class _Measured:
    """One dataset, with and without its new frames."""

    dataset: MeasuredDataset
    settled: MeasuredDataset
    fit: ReferenceFit

    @property
    def new_frames(self) -> set[str]:
        return {epoch.name for epoch in self.dataset.epochs} - {epoch.name for epoch in self.settled.epochs}


def _measure(fitted: FittedDataset, whole: Subtracted, mapper: StepMapper) -> _Measured:
    """Measure the frames to which the source was `fitted`, and then the rest of the `whole` dataset in the same way."""
    curve = mapper.once(_measure_settled, fitted)
    settled = curve.added_to(fitted)
    names = {epoch.name for epoch in whole.epochs} - {epoch.name for epoch in fitted.dataset.epochs}
    rest = replace(fitted, dataset=whole.only(names))
    if more := measure_like(curve, rest, mapper=mapper):
        new = mark_new_transients(settled, more.added_to(rest), mapper=mapper)
        return _Measured(gathered([settled, new]), settled, fitted.fit)
    return _Measured(settled, settled, fitted.fit)


def _measure_settled(fitted: FittedDataset, *, mapper: Mapper) -> MeasuredFrames:
    curve = measure_light_curve(fitted, mapper=mapper)
    marked = mark_transients(curve.added_to(fitted), mapper=mapper)
    return replace(curve, points=marked.points, transients=marked.transients)


def _untimed_frames(subtraction: Subtraction, datasets: Sequence[MeasuredDataset]) -> set[str]:
    """The frames whose dates are made up, unless all the measured ones are such: those still give the order."""
    untimed = {frame.name for frame in subtraction.ingested.frames if not frame.timed}
    return set() if all(point.name in untimed for dataset in datasets for point in dataset.points) else untimed


def _with_time_flags(dataset: MeasuredDataset, untimed: Collection[str]) -> MeasuredDataset:
    def flagged(point: Point) -> Point:
        return replace(point, flag=int(point.flag | Flag.NO_TIME)) if point.name in untimed else point

    return replace(dataset, points=tuple(map(flagged, dataset.points)))
