"""The light curves of frames that were subtracted from a reference. Part of `measure`."""

from __future__ import annotations

from dataclasses import replace

from lensblend.coadd.transients import with_transients
from lensblend.data.mapper import StepMapper
from lensblend.photometry.light_curve import LightCurves, measure_light_curves
from lensblend.settings.schema import Settings
from lensblend.steps.psfs import supplied_psfs
from lensblend.steps.results import Subtraction


def measure_differences(subtraction: Subtraction, settings: Settings, *, mapper: StepMapper) -> LightCurves:
    """Find the source on the differences, measure it in every frame, and mark what passed through the field."""
    with_plans = [(dataset, subtraction.plans[dataset.name]) for dataset in subtraction.subtracted_datasets]
    untimed = {frame.name for frame in subtraction.ingested.frames if not frame.timed}
    psfs = supplied_psfs(subtraction, settings)
    found = measure_light_curves(
        with_plans,
        subtraction.matched.target,
        untimed=untimed,
        blend_radius=settings.target.blend_radius,
        psfs=psfs.by_dataset,
        mapper=mapper,
    )
    found = with_transients(found, mapper=mapper)
    return replace(found, warnings=psfs.warnings + found.warnings, notes=psfs.notes + found.notes)
