"""`register`: put each camera's frames on one grid, and store them."""

from __future__ import annotations

from lensblend.engine.context import Context
from lensblend.engine.records import Record
from lensblend.engine.remembering import Packing, RememberingMapper
from lensblend.engine.storage import Entry
from lensblend.records.datasets import save_frame, stored_frame
from lensblend.records.register import Registered
from lensblend.stages.inputs import register_inputs
from lensblend.stages.opening import open_frames
from lensblend.steps.fine_grid import cut_out_frame
from lensblend.steps.register import register
from lensblend.steps.resampling import Resampled, resample_frame

inputs = register_inputs


def run(context: Context) -> Registered:
    """Register the ingested frames, on the grids of the last run if they still serve."""
    previous = None if context.new_reference else context.workspace.record_if_any("register", Registered)
    of_frames = Packing(_ResampledItem, _save_resampled, _open_resampled)
    mapper = RememberingMapper(context, {resample_frame: of_frames, cut_out_frame: of_frames})
    return register(
        open_frames(context.workspace), context.settings.target, previous=previous, mapper=mapper
    ).registered


class _ResampledItem(Record):
    """A `Resampled` without its pixels."""

    sky: float
    fwhm: float
    coverage: float


def _save_resampled(entry: Entry, resampled: Resampled) -> _ResampledItem:
    save_frame(entry, resampled.frame())
    return _ResampledItem(sky=resampled.sky, fwhm=resampled.fwhm, coverage=resampled.coverage)


def _open_resampled(entry: Entry, item: _ResampledItem) -> Resampled:
    return Resampled(stored_frame(entry), item.sky, item.fwhm, item.coverage, entry.key)
