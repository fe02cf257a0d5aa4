"""`match`: store each dataset's reference, and each frame's kernel and difference from it."""

from __future__ import annotations

from functools import partial

from lensblend.engine.context import Context
from lensblend.engine.records import Record
from lensblend.engine.remembering import Packing, RememberingMapper
from lensblend.engine.storage import Entry, Store
from lensblend.records.datasets import save_difference, save_reference, stored_reference
from lensblend.records.match import BandReference, Matched
from lensblend.stages.inputs import match_inputs
from lensblend.stages.opening import open_difference, open_registration
from lensblend.steps.match import BuiltReference, Difference, make_reference, match, subtract_frame
from lensblend.subtraction.subtracted import SubtractionQuality

inputs = match_inputs


def run(context: Context) -> Matched:
    """Subtract the registered frames, from the references of the last run if they still serve."""
    workspace = context.workspace
    settings = context.settings
    previous = None if context.new_reference else workspace.record_if_any("match", Matched)
    of_references = Packing(BandReference, _save_reference, _open_reference)
    of_differences = Packing(_DifferenceItem, _save_difference, partial(_open_difference, workspace.store("register")))
    mapper = RememberingMapper(context, {make_reference: of_references, subtract_frame: of_differences})
    matching = match(
        open_registration(workspace), settings.reference, settings.kernel, previous=previous, mapper=mapper
    )
    return matching.matched


def _save_reference(entry: Entry, built: BuiltReference) -> BandReference:
    save_reference(entry, built.reference())
    return built.record.model_copy(update={"key": entry.key})


def _open_reference(entry: Entry, record: BandReference) -> BuiltReference:
    return BuiltReference(stored_reference(entry, record.fwhm), record)


class _DifferenceItem(Record):
    """A `Difference` without its pixels."""

    quality: SubtractionQuality
    frame_key: str


def _save_difference(entry: Entry, found: Difference) -> _DifferenceItem:
    save_difference(entry, found.difference())
    return _DifferenceItem(quality=found.quality, frame_key=found.frame_key)


def _open_difference(frames: Store, entry: Entry, item: _DifferenceItem) -> Difference:
    return open_difference(entry, frames.entry(item.frame_key), item.quality)
