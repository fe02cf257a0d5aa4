"""What the photometry says of the source and the blend whichever model is right: colours and centroid shifts."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np

from lensblend.data.value import Value
from lensblend.inference.centroid import centroid_shift, four_fluxes
from lensblend.inference.colour import flux_ratio, magnitudes, ratio_of
from lensblend.inference.results import CentroidShift, FourFluxes, SourceColour
from lensblend.inference.sourceless import good_light_curve
from lensblend.lensing.solution import SourceAndBlend
from lensblend.photometry.measured import MeasuredDataset


def source_colours(datasets: Sequence[MeasuredDataset]) -> dict[str, SourceColour]:
    """The source's flux in each dataset but the first, over that in the first, where enough epochs are close."""
    first, *others = datasets
    colours = {}
    for other in others:
        if found := flux_ratio(good_light_curve(first), good_light_curve(other)):
            ratio, pairs = found
            colours[other.name] = SourceColour(ratio, magnitudes(ratio), pairs)
    return colours


def measure_centroid_shift(
    dataset: MeasuredDataset, fluxes: SourceAndBlend, *, confusion: float
) -> CentroidShift | None:
    """How the centroid of the source and its blend moves as the source brightens. None if it brightens too little.

    Args:
        dataset: the measured frames.
        fluxes: any model's that fits the light curve. Only their sum is used, on which all such models agree.
        confusion: the error that unresolved stars give to a flux times an offset, in flux units × main-grid pixels.
    """
    good = [point for point in dataset.points if not point.flag]
    calibration = dataset.calibration
    to_main = np.linalg.inv(dataset.jacobian)
    shift = centroid_shift(
        np.array([point.delta_flux + calibration.zero_point for point in good]),
        np.reshape([point.centroid for point in good], (-1, 2)) @ to_main.T,
        np.array([point.centroid_err for point in good]) * abs(np.linalg.det(to_main)) ** 0.5,
        confusion=confusion,
    )
    if shift is None:
        return None
    error = math.sqrt(max(fluxes.f_b_err**2 - fluxes.f_b_model_err**2, calibration.zero_point_err**2))
    baseline = Value(fluxes.f_s + fluxes.f_b, error)
    x, y = shift.moment
    return CentroidShift(shift.origin, shift.moment, baseline, (ratio_of(x, baseline), ratio_of(y, baseline)))


def solve_four_fluxes(
    first: str, shifts: Mapping[str, CentroidShift], colours: Mapping[str, SourceColour]
) -> FourFluxes | None:
    """F_s and F_b in the first dataset and in one other, from their centroid shifts. None if no other allows it."""
    for other in (name for name in colours if name in shifts and first in shifts):
        one, two = shifts[first], shifts[other]
        if solved := four_fluxes((one.moment, two.moment), (one.baseline, two.baseline), colours[other].ratio):
            return FourFluxes(*(dict(zip((first, other), fluxes, strict=True)) for fluxes in solved))
    return None
