"""Measure the source on undersampled frames' own pixels. Part of `measure`."""

from __future__ import annotations

from lensblend.data.mapper import StepMapper
from lensblend.data.own_pixels import OVERSAMPLING
from lensblend.dithered.light_curve import measure_on_own_pixels
from lensblend.dithered.neighbourhood import take_census
from lensblend.errors import StageError
from lensblend.photometry.light_curve import LightCurves
from lensblend.settings.schema import Settings
from lensblend.steps.psfs import psfs_for
from lensblend.steps.results import Subtraction


def measure_own_pixels(subtraction: Subtraction, settings: Settings, mapper: StepMapper) -> LightCurves:
    """The light curves. The dataset that gave the stars must succeed; any other that fails is set aside."""
    datasets = {dataset.name: dataset for dataset in subtraction.subtracted_datasets}
    radius = settings.target.blend_radius and OVERSAMPLING * settings.target.blend_radius
    found = LightCurves([], {}, [], [])
    best = None
    for name in filter(datasets.__contains__, subtraction.matched.references):
        reason = "the source is off the frame or masked"
        model = subtraction.field_models[name]()
        census = take_census(model, subtraction.plans[name].reference(), best, radius)
        try:
            plan = subtraction.plans[name]
            found.datasets.append(
                measure_on_own_pixels(datasets[name], plan, model, census, is_best=not best, mapper=mapper)
            )
        except StageError as error:
            if not best:
                raise
            reason = str(error)
        best = best or census
        measured = {point.name for dataset in found.datasets for point in dataset.points}
        found.set_aside.update({epoch.name: reason for epoch in datasets[name].epochs if epoch.name not in measured})

    supplied = psfs_for(subtraction.ingested, settings.psf_files)
    found.notes.extend(
        f"The PSF of {one.label} starts from the supplied one." for one in found.datasets if one.name in supplied
    )
    return found
