"""The unit of a frame's pixels, and the magnitudes that it implies."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

AB_OF_ONE_JANSKY = 8.9

_SAME_SCALE = 0.02  # about what a survey's calibration of one frame is good to


@dataclass(frozen=True)
class FluxUnit:
    """What one unit of some pixels stands for.

    Attributes:
        name: As astropy spells it, such as "nJy" or "electron / s". None if it is not known.
        zero_point: The AB magnitude of a star whose pixels sum to 1. None if nothing gives it.
        card: The header card that gave the zero point.
    """

    name: str | None = None
    zero_point: float | None = None
    card: str = ""

    @property
    def label(self) -> str:
        """The name for tables and headers. A detector's own units, and unknown ones, are counts."""
        return "ct" if self.name in (None, "adu") else str(self.name)


COUNTS = FluxUnit()


def unit_of_reference(units: Sequence[FluxUnit], scales: Sequence[float]) -> FluxUnit:
    """The unit of a dataset's fluxes, which are on the scale of its reference image.

    Args:
        units: Those of some of its frames.
        scales: Each frame's flux scale: the flux of a star in it, over that star's flux in the reference.

    Returns:
        The zero point that the frames give, by their median. The name is theirs only if they share one, and if the
        reference is on its scale: 1 is not one nanojansky in a reference that is 5% off.
    """
    names = {unit.name for unit in units}
    name = names.pop() if len(names) == 1 else None
    cards = sorted({unit.card for unit in units if unit.zero_point is not None})
    if cards == ["BUNIT"] and name:
        if abs(float(np.median(scales)) - 1) < _SAME_SCALE:
            scales = [1.0] * len(units)
        else:
            name = None
    zero_points = [
        unit.zero_point - 2.5 * math.log10(scale)
        for unit, scale in zip(units, scales, strict=True)
        if unit.zero_point is not None and scale > 0
    ]
    return FluxUnit(name, float(np.median(zero_points)) if zero_points else None, ", ".join(cards))
