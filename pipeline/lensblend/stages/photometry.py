"""`photometry`: store the measured datasets, and write the light curves."""

from __future__ import annotations

from dataclasses import replace

from lensblend.engine.context import Context
from lensblend.engine.remembering import RememberingMapper
from lensblend.engine.storage import fingerprint
from lensblend.photometry.measured import MeasuredDataset
from lensblend.products.lightcurve import write_light_curves
from lensblend.records.datasets import save_measured
from lensblend.records.photometry import Measured
from lensblend.stages.inputs import photometry_inputs
from lensblend.stages.opening import open_subtraction
from lensblend.steps.measure import measure

inputs = photometry_inputs


def run(context: Context) -> Measured:
    """Measure the source on the differences."""
    previous = context.previous(Measured)
    subtraction = open_subtraction(context.workspace)
    photometry = measure(subtraction, context.settings, previous=previous, mapper=RememberingMapper(context))
    bands = dict(photometry.measured.bands)
    settled = dict(photometry.measured.settled)
    for name, dataset in photometry.settled_datasets.items():
        bands[name] = replace(bands[name], key=_save(context, "dataset", dataset))
    for name in photometry.settled:
        settled[name] = replace(settled[name], key=_save(context, "with new frames", photometry.datasets[name]))
    record = photometry.measured.model_copy(update={"bands": bands, "settled": settled})
    write_light_curves(context, record, photometry.rescaled.units)
    return record


def _save(context: Context, label: str, dataset: MeasuredDataset) -> str:
    """Store the dataset's arrays, and return their key."""
    entry = context.entry(fingerprint(label, dataset.name))
    save_measured(entry, dataset)
    return entry.key
