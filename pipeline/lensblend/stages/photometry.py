"""`photometry`: store the measured datasets, and write the light curves."""

from __future__ import annotations

from dataclasses import replace

from lensblend.engine.context import Context
from lensblend.engine.remembering import RememberingMapper
from lensblend.engine.storage import fingerprint
from lensblend.products.lightcurve import write_light_curves
from lensblend.records.datasets import save_measured
from lensblend.records.photometry import Measured
from lensblend.settings.schema import Settings
from lensblend.stages.opening import open_subtraction
from lensblend.steps.measure import measure


def inputs(settings: Settings) -> dict[str, object]:
    """What the stage reads besides earlier stages."""
    radius = settings.target.blend_radius
    return {"the blend's radius": radius} if radius else {}


def run(context: Context) -> Measured:
    """Measure the source on the differences."""
    photometry = measure(open_subtraction(context.workspace), context.settings, mapper=RememberingMapper(context))
    calibrations = {}
    for name, dataset in photometry.datasets.items():
        entry = context.entry(fingerprint("dataset", name))
        save_measured(entry, dataset)
        calibrations[name] = replace(photometry.measured.bands[name], key=entry.key)
    record = photometry.measured.model_copy(update={"bands": calibrations})
    write_light_curves(context, record, photometry.rescaled.units)
    return record
