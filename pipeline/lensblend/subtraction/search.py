"""The search for the target, where none is given."""

from __future__ import annotations

import json
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lensblend.data.box import Box
from lensblend.data.dataset import Dataset, Epoch
from lensblend.data.frame import Defect
from lensblend.data.lazy import Deferred
from lensblend.data.mapper import Mapper, one_by_one
from lensblend.data.masks import grow
from lensblend.errors import FrameError, InputError
from lensblend.subtraction.choice import broad_fwhm, reference_epochs
from lensblend.subtraction.flux_map import FluxMap, flux_map
from lensblend.subtraction.reference import Reference, as_reference
from lensblend.subtraction.subtracted import SubtractionPlan, subtractor_for
from lensblend.subtraction.variables import Variable, find_variables

_MOST_FRAMES = 48
_MOST_PIXELS = 30_000_000  # in all the flux maps, unless they would then be too coarse for the stars
_MOST_LISTED = 20
_RUNNERS_UP = 4
_HALO = 2.0  # FWHM, around a saturated core


def search_for_variables(dataset: Dataset[Epoch], *, mapper: Mapper = one_by_one) -> list[Variable]:
    """The dataset's variable stars, the most significant first and on the main grid, from a sample of its frames.

    Raises:
        InputError: If none is found.
    """
    indices = np.unique(np.linspace(0, len(dataset) - 1, _MOST_FRAMES).round().astype(int))
    fwhm = dataset.median_fwhm
    sharpest = min(reference_epochs(dataset, None), key=lambda epoch: epoch.fwhm)
    plan = SubtractionPlan(Deferred(_single_reference, (sharpest,)), broad_fwhm(dataset), source=None)

    # The maps keep one pixel in `step` along each axis.
    step_for_memory = math.ceil(math.sqrt(len(indices) * math.prod(dataset.shape) / _MOST_PIXELS))
    step = max(1, min(step_for_memory, round(fwhm / 1.5)))
    maps = mapper("variables", _flux_map, [(dataset.epochs[index], plan, step) for index in indices])
    usable = [one for one in maps if one is not None]

    reference = plan.reference()
    saturated = grow(reference.mask & np.uint8(Defect.SATURATED) != 0, _HALO * fwhm)
    variables = find_variables(usable, reference.image, fwhm=fwhm, avoid=saturated, step=step)
    if not variables:
        raise InputError(
            f"No star varies more than others of its brightness in the {len(usable)} frames of {dataset.label} that "
            "were searched. Saturated stars and the edges are passed over. Give the source's position under [target] "
            "in the settings."
        )
    return [replace(one, position=dataset.from_main.back(one.position)) for one in variables[:_MOST_LISTED]]


def choice_warning(variables: Sequence[Variable], grid: str, origin: tuple[int, int]) -> str:
    """Which variable was taken for the target, and the line of settings that chooses each of the next.

    Args:
        variables: the most significant first.
        grid: the name of the main grid's frame.
        origin: the x and y of the working grid's first pixel in that frame.
    """

    def setting(variable: Variable) -> str:
        x, y = (round(value) + start + 1 for value, start in zip(variable.position, origin, strict=True))
        frame = json.dumps(grid, ensure_ascii=False)
        return f"\n  target = {{ frame = {frame}, x = {x}, y = {y} }}  # {variable.significance:.0f}σ"

    text = f"No target was given, so the strongest variable is taken:{setting(variables[0])}"
    if others := "".join(map(setting, variables[1 : 1 + _RUNNERS_UP])):
        return f"{text}\nTo choose one of the next, put its line at the top of the settings:{others}"
    return f"{text}\nNo other was found. To choose another star, set [target]."


def _single_reference(epoch: Epoch) -> Reference:
    return as_reference(epoch.frame(), fwhm=epoch.fwhm, sky=epoch.sky)


def _flux_map(job: tuple[Epoch, SubtractionPlan, int]) -> FluxMap | None:
    """One epoch's `flux_map`. None if it cannot be subtracted: it is set aside with its reason later."""
    epoch, plan, step = job
    frame = epoch.frame()
    try:
        difference = subtractor_for(plan)(frame, fwhm=epoch.fwhm)
    except FrameError:
        return None
    kernel = difference.fit.kernel
    whole = Box.of(frame.image.shape)
    stars = frame.image - np.nan_to_num(difference.image) - kernel.background(whole)
    scale = float(kernel.at(whole.centre).sum())
    if not scale > 0:
        return None
    return flux_map(difference.image, difference.variance, stars, fwhm=epoch.fwhm, scale=scale, step=step)
