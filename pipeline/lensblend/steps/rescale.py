"""Measure each frame's flux scale and background at the source, and check them on constant stars."""

from __future__ import annotations

from dataclasses import dataclass

from lensblend.data.arrays import Array, Position
from lensblend.data.flux_unit import FluxUnit, unit_of_reference
from lensblend.data.mapper import IN_MEMORY, StepMapper
from lensblend.errors import StageError
from lensblend.records.register import by_dataset
from lensblend.records.rescale import Rescaled, ScaledFrame
from lensblend.steps.differencing import undated
from lensblend.steps.results import Matching, Subtraction
from lensblend.subtraction.scale import FluxScale, measure_scale, scale_notes, scale_stars, scale_warnings
from lensblend.subtraction.subtracted import SubtractedEpoch


def rescale(matching: Matching, *, mapper: StepMapper = IN_MEMORY) -> Subtraction:
    """Put every difference on its reference's flux scale. A frame on which no scale holds is set aside."""
    matched = matching.matched
    jobs = {}
    for dataset, frames in by_dataset(matched.frames).items():
        source = matching.registered.grid_of(dataset).from_main.of(matched.target)
        stars = scale_stars(matching.plans[dataset].reference(), source)
        for frame in frames:
            jobs[frame.name] = _ScaleJob(undated(matching.unscaled_epochs[frame.name]), source, stars)
    scales = mapper.each("rescaling", _measure_frame, jobs)
    if not scales.done:
        name, reason = next(iter(scales.rejected.items()))
        raise StageError(f"The flux scale holds in no frame ({name}: {reason}). Try other [reference] frames.")

    kept = [ScaledFrame(**dict(one), scaled=scales.done[one.name]) for one in matched.frames if one.name in scales.done]
    of_datasets = {name: [frame.scaled for frame in frames] for name, frames in by_dataset(kept).items()}
    record = Rescaled(
        frames=kept,
        units=_units(matching, kept),
        set_aside=scales.rejected,
        notes=scale_notes(of_datasets, left_out=not matching.registered.on_own_pixels),
        warnings=scale_warnings(of_datasets),
    )
    return with_scales(matching, record)


def with_scales(matching: Matching, record: Rescaled) -> Subtraction:
    """The matched frames as datasets, each frame with the flux scale that the record gives it."""
    epochs = [frame.scaled.applied_to(matching.unscaled_epochs[frame.name]) for frame in record.frames]
    return Subtraction.after(matching, rescaled=record, subtracted_datasets=matching.registered.datasets(epochs))


def _units(matching: Matching, frames: list[ScaledFrame]) -> dict[str, FluxUnit]:
    """Each dataset's flux unit, from the units and the flux scales of the frames that made its reference.

    Those have its seeing. In a blurred frame some light lies beyond the kernel, which lowers its scale by a per cent.
    """
    of_frames = {frame.name: frame.unit for frame in matching.ingested.frames}
    units = {}
    for dataset, own in by_dataset(frames).items():
        members = [frame for frame in own if frame.name in matching.matched.references[dataset].members] or own
        scales = [frame.scaled.scale for frame in members]
        units[dataset] = unit_of_reference([of_frames[frame.name] for frame in members], scales)
    return units


@dataclass(frozen=True)
class _ScaleJob:
    epoch: SubtractedEpoch
    source: Position
    stars: Array  # (stars, 2): the x and y of those on which the scale is checked


def _measure_frame(job: _ScaleJob) -> FluxScale:
    return measure_scale(job.epoch, job.source, job.stars)
