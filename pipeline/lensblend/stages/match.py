"""`match`: store each dataset's reference, and each frame's kernel and difference from it."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

from lensblend.engine.context import Context
from lensblend.engine.records import Record
from lensblend.engine.remembering import Packing, RememberingMapper
from lensblend.engine.storage import Entry, Store
from lensblend.engine.threads import release_memory
from lensblend.engine.values import save_value
from lensblend.records.datasets import (
    FIELD_MODEL,
    save_difference,
    save_own_difference,
    save_reference,
    stored_field_model,
    stored_reference,
)
from lensblend.records.match import BandReference, Matched
from lensblend.stages.inputs import match_inputs
from lensblend.stages.opening import open_difference, open_registration
from lensblend.steps.differencing import BuiltReference, Difference
from lensblend.steps.kernels import make_reference, subtract_frame
from lensblend.steps.match import match
from lensblend.steps.skies import make_model, subtract_visit_sky
from lensblend.subtraction.subtracted import SubtractionQuality

inputs = match_inputs


def run(context: Context) -> Matched:
    """Subtract the registered frames, from the references of the last run if they still serve."""
    workspace = context.workspace
    settings = context.settings
    previous = None if context.new_reference else workspace.record_if_any("match", Matched)
    of_references = Packing(BandReference, _save_reference, _open_reference)
    of_differences = Packing(_DifferenceItem, _save_difference, partial(_open_difference, workspace.store("register")))
    packings: dict[Callable[..., Any], Packing[Any, Any]] = {
        make_reference: of_references,
        make_model: Packing(BandReference, _save_reference, _open_model),
        subtract_frame: of_differences,
        subtract_visit_sky: of_differences,
    }
    mapper = RememberingMapper(context, packings)
    matching = match(
        open_registration(workspace),
        settings.reference,
        settings.kernel,
        psfs=settings.psf_files,
        previous=previous,
        mapper=mapper,
    )
    return matching.matched


def _save_reference(entry: Entry, built: BuiltReference) -> BandReference:
    save_reference(entry, built.reference())
    if built.field_model:
        save_value(entry.part(FIELD_MODEL), built.field_model())
    return built.record.model_copy(update={"key": entry.key})


def _open_reference(entry: Entry, record: BandReference) -> BuiltReference:
    release_memory()  # that of its members, before the frames are subtracted
    return BuiltReference(stored_reference(entry, record.fwhm), record)


def _open_model(entry: Entry, record: BandReference) -> BuiltReference:
    return BuiltReference(stored_reference(entry, record.fwhm), record, stored_field_model(entry))


class _DifferenceItem(Record):
    """A `Difference` without its pixels."""

    quality: SubtractionQuality
    frame_key: str
    fine_shape: tuple[int, int] | None = None  # of the finer grid, if it lies on the frame's own pixels


def _save_difference(entry: Entry, found: Difference) -> _DifferenceItem:
    if found.own:
        save_own_difference(entry, found.own())
        return _DifferenceItem(quality=found.quality, frame_key=found.frame_key, fine_shape=found.kernel().shape)
    save_difference(entry, found.difference())
    return _DifferenceItem(quality=found.quality, frame_key=found.frame_key)


def _open_difference(frames: Store, entry: Entry, item: _DifferenceItem) -> Difference:
    return open_difference(entry, frames.entry(item.frame_key), item.quality, fine_shape=item.fine_shape)
