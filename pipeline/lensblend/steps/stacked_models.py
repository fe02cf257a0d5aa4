"""The magnifications with which a dataset is stacked: a model's own, or those of a stack that still serves."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from lensblend.data.accuracy import ACCURACY
from lensblend.data.arrays import Array
from lensblend.photometry.measured import MeasuredDataset
from lensblend.records.images import BandImages
from lensblend.records.model import Fluxes, Model


@dataclass(frozen=True)
class StackedModel:
    """One model, as one dataset's images take it."""

    magnification: Array  # (epochs,): A
    f_s: float

    @classmethod
    def of(cls, model: Model, dataset: MeasuredDataset, images: BandImages | None = None) -> StackedModel:
        """The model as it went into these `images`; or as it is now, if there are none or they do not say."""
        if images and images.model:
            return cls(dataset.in_order(images.model.magnification), images.model.f_s)
        return cls(dataset.in_order(model.for_images), model.bands[dataset.name].f_s)


def still_serve(images: BandImages, model: Model, dataset: MeasuredDataset) -> bool:
    """Whether an earlier run's images are of this dataset's frames, and of a model that has hardly moved since.

    Every new point of the light curve moves a fitted model a little. If the source's light is now F_s·A, the old
    weights leave F_s·Σ a_i A_i of it in B (eq. 3), and S is off by the slope of the new A against the old. Both are
    held against the model's own errors.
    """
    if images.model is None or list(images.model.magnification) != [epoch.name for epoch in dataset.epochs]:
        return False
    fluxes = model.bands[dataset.name]
    now = model.for_images
    left_in_b = fluxes.f_s * np.dot(images.weights, [now[name] for name in images.frames])
    slope, _ = np.polyfit(dataset.in_order(images.model.magnification), dataset.in_order(now), 1)
    return bool(
        abs(left_in_b) <= ACCURACY.kept_result_shift * _error_on_source(fluxes, dataset)
        and abs(fluxes.f_s * (slope - 1)) <= ACCURACY.kept_result_shift * fluxes.f_s_err
    )


def has_moved(model: Model, images: BandImages) -> bool:
    """Whether the model's magnifications are no longer quite those that went into these images."""
    return images.model is not None and not images.model.magnification.items() <= model.for_images.items()


def _error_on_source(fluxes: Fluxes, dataset: MeasuredDataset) -> float:
    """1σ of the light that the model leaves on the source. It is that of F_b, without the zero point's."""
    return math.sqrt(max(fluxes.f_b_err**2 - dataset.calibration.zero_point_err**2, 0))
