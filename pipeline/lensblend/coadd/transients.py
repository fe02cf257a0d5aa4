"""Whatever passes through the field in a few frames, such as a satellite, is masked there before any stack.

`outliers` finds the cells that lie above their straight line. Here they are joined into patches, which are told from
the changes of stars, and the frames in which one lies on the source are flagged.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy import ndimage

from lensblend.coadd.outliers import LEAST_FRAMES, LIKELY, CellGrid, Outliers, find_outliers, source_allowance
from lensblend.data.arrays import Array, Position
from lensblend.data.mapper import Mapper, one_by_one
from lensblend.photometry.measured import MeasuredDataset, gathered
from lensblend.photometry.points import Flag

_SURE = 5.0  # sigmas: a patch needs one such cell, and takes in the `LIKELY` cells that are joined to it
_ON_SOURCE = 1.5  # FWHM: light this near to the source spoils its flux
_MOST_CROSSED = 0.25  # of the frames: what lies on the source more often than that is not passing through
_COMPARED = 32  # earlier frames beside which a few new ones are searched
_TOUCHING = np.ones((3, 3), bool)


def mark_transients(dataset: MeasuredDataset, *, mapper: Mapper = one_by_one) -> MeasuredDataset:
    """The dataset with its `transients`, and the flag CROSSED on each point with one on the source.

    One pass over the frames keeps a few sums for each cell, and no frame.

    Args:
        dataset: the measured frames.
        mapper: does the work on runs of frames.
    """
    if len(dataset) < LEAST_FRAMES:
        return dataset
    grid = CellGrid.of(dataset)
    outliers = find_outliers(dataset, mapper=mapper)
    boxes = [dataset.transients]
    crossed = _epochs_with_light_by_source(dataset, outliers, grid)
    for epoch in np.unique(outliers.epoch[outliers.sigmas > _SURE]).tolist():
        passing = _passing_cells(outliers, epoch, grid)
        with_margin = ndimage.binary_dilation(passing, _TOUCHING)
        corners = _runs(with_margin) * grid.side
        boxes.append(np.c_[np.full(len(corners), epoch), corners])
        if _crosses_source(dataset, epoch, grid.centres[passing.ravel()]):
            crossed.add(epoch)
    if len(crossed) > _MOST_CROSSED * len(dataset):
        crossed = set()
    points = tuple(
        replace(point, flag=int(point.flag | Flag.CROSSED)) if index in crossed else point
        for index, point in enumerate(dataset.points)
    )
    return replace(dataset, points=points, transients=np.concatenate(boxes).astype(np.int32))


def mark_new_transients(
    marked: MeasuredDataset, new: MeasuredDataset, *, mapper: Mapper = one_by_one
) -> MeasuredDataset:
    """`mark_transients` on a dataset's `new` frames alone, beside a sample of those that are `marked` already."""
    spread = np.linspace(0, len(marked) - 1, max(_COMPARED, 2 * len(new))).round().astype(int)
    after = np.searchsorted(marked.hjd, new.hjd)
    adjacent = np.clip([after - 1, after], 0, len(marked) - 1)  # they tell a star's own change from a passing light
    names = {epoch.name for epoch in new.epochs}
    compared = {marked.epochs[index].name for index in np.union1d(spread, adjacent)}
    return gathered([mark_transients(gathered([marked, new], names | compared), mapper=mapper)], names)


def transient_warnings(dataset: MeasuredDataset) -> list[str]:
    """A warning that names the frames in which something lay on the source."""
    names = [point.name for point in dataset.points if point.flag & Flag.CROSSED]
    if not names:
        return []
    return [
        "Light that the other frames lack, such as a satellite's trail, a flare or a doubled star, lies on the "
        f"source in {', '.join(names[:5])}{f' and {len(names) - 5} more' if len(names) > 5 else ''}. "
        "Such a frame's point is flagged CROSSED, and the frame is left out of B and S."
    ]


def _passing_cells(outliers: Outliers, epoch: int, grid: CellGrid) -> Array:
    """(rows, columns) of cells: true in that epoch's patches of outliers.

    A patch that the frame before or after shows too is a star's own change, and is left alone.
    """

    def cells_of(chosen: Array) -> Array:
        cells = np.zeros(grid.shape, bool)
        cells.flat[outliers.cell[chosen]] = True
        return cells

    now = outliers.epoch == epoch
    adjacent = np.abs(outliers.epoch - epoch) == 1
    is_likely = outliers.sigmas > LIKELY
    patch, count = ndimage.label(cells_of(now & is_likely), _TOUCHING)

    def count_in_each_patch(cells: Array) -> Array:
        return np.bincount(patch[cells], minlength=count + 1)

    size = count_in_each_patch(patch > 0)
    sure = count_in_each_patch(cells_of(now & (outliers.sigmas > _SURE)))
    repeated = count_in_each_patch(cells_of(adjacent & is_likely))
    # A star's patch grows with its light, so a fair share of it, not all, is repeated.
    is_passing = (sure > 0) & (3 * repeated < size)
    return is_passing[patch] & (patch > 0)


def _epochs_with_light_by_source(dataset: MeasuredDataset, outliers: Outliers, grid: CellGrid) -> set[int]:
    """The epochs with an outlier right beside the source, which spoils B there even if it lasts, as a flare does.

    Where the source's own fit is poor too, a `LIKELY` outlier is enough.
    """
    is_poor_fit = np.array([bool(point.flag & Flag.POOR_FIT) for point in dataset.points])
    is_outlier = outliers.sigmas > np.where(is_poor_fit[outliers.epoch], LIKELY, _SURE)
    distance = np.hypot(*(grid.centres[outliers.cell] - dataset.source).T)
    return set(outliers.epoch[is_outlier & (distance < _ON_SOURCE * dataset.fwhm[outliers.epoch])].tolist())


def _runs(cells: Array) -> Array:
    """(runs, 4): the corners x0, y0, x1, y1 of each row's unbroken runs of true cells."""
    y, x = np.nonzero(np.diff(cells, axis=1, prepend=False, append=False))
    return np.c_[x[::2], y[::2], x[1::2], y[::2] + 1]


def _crosses_source(dataset: MeasuredDataset, epoch: int, centres: Array) -> bool:
    """Whether cells at these (n, 2) places, or a line between two, touch the source, whose light can hide a trail."""
    side = CellGrid.of(dataset).side
    fwhm = dataset.points[epoch].fwhm
    radii = np.arange(20.0 * side)
    hidden = source_allowance(dataset, epoch, radii) > math.sqrt(dataset.epochs[epoch].sky_variance) / side
    reach = radii[hidden].max(initial=fwhm) + 3 * side
    near = centres[np.hypot(*(centres - dataset.source).T) < reach]
    return _nearest_approach(near, dataset.source) < _ON_SOURCE * fwhm


def _nearest_approach(points: Array, position: Position) -> float:
    """The least distance from the position to any segment between two of the (n, 2) points."""
    start = (points - position)[:, None]
    along = (points - position)[None] - start
    share = np.clip(-(start * along).sum(2) / np.maximum((along**2).sum(2), 1e-30), 0, 1)
    return float(np.linalg.norm(start + share[..., None] * along, axis=2).min(initial=np.inf))
