"""The frames to which a dataset's model is fitted, and the visit that saw the event."""

from __future__ import annotations

from collections.abc import Collection, Sequence

import numpy as np
from scipy import ndimage

from lensblend.data.arrays import Position
from lensblend.data.box import Box
from lensblend.data.dataset import Dataset, Epoch
from lensblend.dithered.frame_fit import AREA

_FRAMES = 48  # of a visit: about five for each fine pixel. The model's errors are then those of its PSF
_MOST_FRAMES = 192  # of all the visits together
_APERTURE = 3  # the frames' pixels on each side of the target


def model_epochs(dataset: Dataset[Epoch], *, named: Collection[str], earlier: Collection[str]) -> list[Epoch]:
    """Some frames of each visit, spread evenly in time, unless the settings have `named` any of that visit's.

    The `earlier` model's frames stay while they are at least half of what would be chosen, so new ones redo nothing.
    """
    visits = _by_visit(dataset.epochs)
    count = min(_FRAMES, max(_MOST_FRAMES // len(visits), 8))
    chosen = {}
    for number, epochs in visits.items():
        evenly = np.unique(np.linspace(0, len(epochs) - 1, count).round().astype(int))
        chosen[number] = [epoch for epoch in epochs if epoch.name in named] or [epochs[index] for index in evenly]
    kept = {number: [epoch for epoch in epochs if epoch.name in earlier] for number, epochs in visits.items()}
    still_serves = sum(map(len, kept.values())) == len(earlier) and all(
        2 * len(kept[number]) >= len(chosen[number]) for number in visits
    )
    return [epoch for epochs in (kept if still_serves else chosen).values() for epoch in epochs]


def peak_visit(epochs: Sequence[Epoch], target: Position) -> int:
    """The visit in which an aperture on the target, on the fine grid, is brightest for two frames running."""
    visits = _by_visit(epochs)
    most = max(map(len, visits.values()))

    def brightest(number: int) -> float:
        flux = [_aperture_flux(epoch, target) for epoch in visits[number]]
        return float(ndimage.minimum_filter1d(flux, 2).max())

    return max((number for number in visits if 3 * len(visits[number]) >= most), key=brightest)


def _by_visit(epochs: Sequence[Epoch]) -> dict[int, list[Epoch]]:
    visits: dict[int, list[Epoch]] = {}
    for epoch in epochs:
        assert epoch.own
        visits.setdefault(epoch.own.visit, []).append(epoch)
    return visits


def _aperture_flux(epoch: Epoch, target: Position) -> float:
    """A rough flux, within a soft edge so that a bright star there does not come and go with the dithers."""
    assert epoch.own
    x, y = epoch.own.to_grid.back(target)
    box = Box.around((x, y), 2 * _APERTURE)
    rows, columns = np.indices(box.shape)
    weight = np.exp(-(((columns + box.x0 - x) ** 2 + (rows + box.y0 - y) ** 2) / _APERTURE**2))
    return float(np.nansum(weight * (box.cut(epoch.own.pixels().image) - AREA * epoch.sky))) / epoch.flux_ratio
