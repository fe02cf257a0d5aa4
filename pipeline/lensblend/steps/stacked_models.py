"""The magnifications with which a dataset is stacked: a model's own, or those of a stack that still serves.

Every new point of the light curve moves a fitted model a little. While that is little beside the model's errors, the
dataset is given the old magnifications again. Its stack is then the same job as before, which a stage finds stored.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from lensblend.data.accuracy import ACCURACY
from lensblend.data.arrays import Array
from lensblend.engine.storage import fingerprint
from lensblend.photometry.measured import MeasuredDataset
from lensblend.records.images import BandImages, Imaged, ModelInImages
from lensblend.records.model import Model
from lensblend.settings.reduction import ImageSettings
from lensblend.steps.results import Solutions


@dataclass(frozen=True)
class StackedModel:
    """One model, as a job on one dataset's frames takes it."""

    magnification: Array  # (epochs,): A
    f_s: float

    @classmethod
    def of(cls, model: ModelInImages, dataset: MeasuredDataset) -> StackedModel:
        return cls(dataset.in_order(model.magnification), model.f_s)


def models_to_stack(
    solutions: Solutions, dataset: MeasuredDataset, options: ImageSettings, previous: Imaged | None
) -> dict[str, ModelInImages]:
    """Each model that gives the dataset a B and an S: as `previous` took it if those still serve, or else as it is."""
    points = len(solutions.measured.points)
    names = [epoch.name for epoch in dataset.epochs]
    choice = fingerprint(names, dataset.source, dataset.calibration, options)
    chosen = {}
    for name, model in solutions.modelled.models.items():
        if dataset.name not in model.bands:
            continue
        chosen[name] = as_it_is(model, dataset).model_copy(update={"points": points, "choice": choice})
        images = previous.models.get(name, {}).get(dataset.name) if previous else None
        # With no new points, a model moves only because its settings were changed, and then nothing is kept.
        if images and (old := images.model) and old.choice == choice and old.points < points:
            chosen[name] = old if _hardly_moved(old, model, images, dataset) else chosen[name]
    return chosen


def as_it_is(model: Model, dataset: MeasuredDataset) -> ModelInImages:
    """The model's present magnifications and F_s in that dataset."""
    magnification = model.for_images
    of_dataset = {epoch.name: magnification[epoch.name] for epoch in dataset.epochs}
    return ModelInImages(magnification=of_dataset, f_s=model.bands[dataset.name].f_s)


def has_moved(stacked: ModelInImages, model: Model) -> bool:
    """Whether the model's magnifications are no longer quite those that were stacked."""
    return not stacked.magnification.items() <= model.for_images.items()


def _hardly_moved(old: ModelInImages, model: Model, images: BandImages, dataset: MeasuredDataset) -> bool:
    """Whether the images that were made with the `old` magnifications are the model's, to a share of its errors.

    The old weights leave F_s·Σ a_i A_i of the source in B (eq. 3). S is off by the slope of the new A against the old.
    """
    fluxes = model.bands[dataset.name]
    now = model.for_images
    left_in_b = fluxes.f_s * np.dot(images.weights, [now[name] for name in images.frames])
    error_of_b = math.sqrt(max(fluxes.f_b_err**2 - dataset.calibration.zero_point_err**2, 0))  # B has no zero point
    slope, _ = np.polyfit(dataset.in_order(old.magnification), dataset.in_order(now), 1)
    return bool(
        abs(left_in_b) <= ACCURACY.kept_result_shift * error_of_b
        and abs(fluxes.f_s * (slope - 1)) <= ACCURACY.kept_result_shift * fluxes.f_s_err
    )
