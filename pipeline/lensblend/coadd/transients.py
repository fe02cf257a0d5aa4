"""Whatever passes through the field in a few frames, such as a satellite: outliers from each place's straight line.

The line is the paper's, with the source's measured flux in the place of A, so it serves every model. It is fitted in
square cells one FWHM wide, where a faint trail stands out as it does not in single pixels. Each cell is judged against
its own scatter about the line, so a variable star or a badly subtracted one is no outlier.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from lensblend.coadd.design import DesignMatrix, PlaneSums
from lensblend.coadd.epochs import frame_tile
from lensblend.coadd.stack import split_epochs
from lensblend.data.accuracy import ACCURACY
from lensblend.data.arrays import Array, Position
from lensblend.data.box import Box
from lensblend.data.mapper import Mapper, one_by_one
from lensblend.photometry.light_curve import LightCurves
from lensblend.photometry.measured import MeasuredDataset
from lensblend.photometry.points import Flag

_SURE, _LIKELY = 5.0, 3.0  # sigmas: a likely cell counts if it is joined to a sure one
_FEW = 8  # one frame in this many, at most, can be an outlier in any cell
_LEAST_FRAMES = 6  # to tell an outlier from the line and its scatter
_ON_SOURCE = 1.5  # FWHM: light this near to the source spoils its flux
_MOST_CROSSED = 0.25  # of the frames: what lies on the source more often than that is not passing through
_TOUCHING = np.ones((3, 3), bool)
_RAISED = np.dtype([("epoch", np.int32), ("cell", np.int32), ("light", np.float32), ("weight", np.float32)])


@dataclass(frozen=True)
class _CellSums:
    """The sums of each cell's straight line, and the few values that could be outliers from it."""

    normal: Array  # (3, cells): Σ Q × `DesignMatrix.products`
    light: Array  # (2, cells): Σ Q I × `DesignMatrix.columns`
    squares: Array  # (cells,): Σ Q I²
    frames: Array  # (cells,): how many saw it
    raised: Array  # of `_RAISED`: each frame's cells that are brighter than the reference


def with_transients(photometry: LightCurves, *, mapper: Mapper = one_by_one) -> LightCurves:
    """The light curves after `mark_transients` on each dataset, with a warning of the points that it flags."""
    datasets = [mark_transients(dataset, mapper=mapper) for dataset in photometry.datasets]
    warnings = [text for dataset in datasets for text in _warnings(dataset)]
    return replace(photometry, datasets=datasets, warnings=photometry.warnings + warnings)


def mark_transients(dataset: MeasuredDataset, *, mapper: Mapper = one_by_one) -> MeasuredDataset:
    """The dataset with its `transients`, and the flag CROSSED on each point with one on the source.

    One pass over the frames keeps a few sums for each cell, and no frame.

    Args:
        dataset: the measured frames.
        mapper: does the work on runs of frames.
    """
    if len(dataset) < _LEAST_FRAMES:
        return dataset
    jobs = [(dataset, part) for part in split_epochs(range(len(dataset)))]
    parts = mapper(f"outliers in {dataset.name}", _sum_cells, jobs)
    sums = next(parts)
    for part in parts:
        added = (getattr(sums, name) + getattr(part, name) for name in ("normal", "light", "squares", "frames"))
        sums = _CellSums(*added, raised=np.concatenate([sums.raised, part.raised]))  # type: ignore[misc]
    raised, pulls = _pulls(sums, _line(dataset))
    side, shape = _cell_side(dataset), _cell_shape(dataset)
    boxes, crossed = [dataset.transients], set()
    for epoch in np.unique(raised["epoch"][pulls > _SURE]).tolist():
        cells = _passing_cells(epoch, raised, pulls, shape)
        runs = _runs(ndimage.binary_dilation(cells, _TOUCHING)) * side
        boxes.append(np.c_[np.full(len(runs), epoch), runs])
        if _crosses_source(dataset, epoch, (np.argwhere(cells)[:, ::-1] + 0.5) * side - 0.5):
            crossed.add(epoch)
    if len(crossed) > _MOST_CROSSED * len(dataset):
        crossed = set()
    points = tuple(
        replace(point, flag=int(point.flag | Flag.CROSSED)) if index in crossed else point
        for index, point in enumerate(dataset.points)
    )
    return replace(dataset, points=points, transients=np.concatenate(boxes).astype(np.int32))


def _warnings(dataset: MeasuredDataset) -> list[str]:
    """What the user is told of the frames in which something lay on the source."""
    names = [point.name for point in dataset.points if point.flag & Flag.CROSSED]
    if not names:
        return []
    return [
        "Light that the other frames lack, such as a satellite's trail or a doubled star, lies on the source in "
        f"{', '.join(names[:5])}{f' and {len(names) - 5} more' if len(names) > 5 else ''}. "
        "Such a frame's point is flagged CROSSED, and the frame is left out of B and S."
    ]


def _cell_side(dataset: MeasuredDataset) -> int:
    return max(2, round(dataset.calibration.fwhm))


def _cell_shape(dataset: MeasuredDataset) -> tuple[int, int]:
    rows, columns = (math.ceil(length / _cell_side(dataset)) for length in dataset.shape)
    return rows, columns


def _line(dataset: MeasuredDataset) -> DesignMatrix:
    return DesignMatrix(np.array([[point.delta_flux] for point in dataset.points]))


def _binned(image: Array, side: int) -> Array:
    rows = image.reshape(-1, side, image.shape[1]).sum(1, dtype=np.float32)
    return rows.reshape(-1, side) @ np.ones(side, np.float32)


def _source_allowance(dataset: MeasuredDataset, epoch: int, distance: Array) -> Array:
    """How far the source's light in a pixel may stray from the line as the seeing changes: half of a broad star's."""
    point = dataset.points[epoch]
    core = (0.8 * point.fwhm) ** 2
    nearest = np.maximum(distance - _cell_side(dataset), 0)
    return 0.5 * abs(point.delta_flux) / (np.pi * core) / (1 + nearest**2 / core) ** 2


def _sum_cells(job: tuple[MeasuredDataset, list[int]]) -> _CellSums:
    dataset, epochs = job[0].with_stamps_open(), job[1]
    side, shape, line = _cell_side(dataset), _cell_shape(dataset), _line(dataset)
    box, size = Box(0, 0, shape[1] * side, shape[0] * side), shape[0] * shape[1]
    stars = _binned(box.cut(dataset.reference().image, 0.0), side) / side**2
    star_allowance = (
        ACCURACY.subtraction_error * ndimage.maximum_filter((stars - np.median(stars)).reshape(shape), 3).ravel()
    )
    y, x = (np.indices(shape).reshape(2, -1) + 0.5) * side - 0.5
    distance = np.hypot(x - dataset.source[0], y - dataset.source[1])
    normal, linear, (squares, frames), raised = PlaneSums(3, (size,)), PlaneSums(2, (size,)), np.zeros((2, size)), []
    for epoch in epochs:
        tile = frame_tile(dataset, epoch, box, kernel_at=dataset.source)
        seen = _binned(tile.seen, side)
        count = np.maximum(seen, 1)
        light = (_binned(tile.difference * tile.seen, side) / count).astype(np.float32)
        variance = _binned(tile.variance, side) / (side**2 * count)
        variance = variance + star_allowance**2 + _source_allowance(dataset, epoch, distance) ** 2
        weight = ((seen > 0) / variance).astype(np.float32).astype(float)  # just as `raised` holds it
        normal.add(weight, line.products[epoch])
        linear.add(weight * light, line.columns[epoch])
        squares += weight * light * light
        frames += seen > 0
        cells = np.flatnonzero(light * np.sqrt(weight) > _LIKELY)
        raised.append(np.rec.fromarrays([np.full(len(cells), epoch), cells, light[cells], weight[cells]], _RAISED))
    return _CellSums(normal.total(), linear.total(), squares, frames, np.concatenate(raised))


def _pulls(sums: _CellSums, line: DesignMatrix) -> tuple[Array, Array]:
    """Each cell's few highest values, and by how many sigmas each lies above the line through that cell's others."""
    raised = sums.raised[sums.frames[sums.raised["cell"]] >= _LEAST_FRAMES]
    raised = raised[np.lexsort((-_above_line(raised, sums, line)[0] * np.sqrt(raised["weight"]), raised["cell"]))]
    rank = np.arange(len(raised)) - np.searchsorted(raised["cell"], raised["cell"])
    raised = raised[rank < np.maximum(sums.frames[raised["cell"]] // _FEW, 2)]
    weight, light = raised["weight"].astype(float), raised["light"].astype(float)

    def share(values: Array) -> Array:
        return np.bincount(raised["cell"], values, len(sums.frames))

    others = _CellSums(
        sums.normal - [share(weight * product) for product in line.products[raised["epoch"]].T],
        sums.light - [share(weight * light * column) for column in line.columns[raised["epoch"]].T],
        sums.squares - share(weight * light**2),
        sums.frames - share(np.ones(len(raised))),
        raised,
    )
    excess, error = _above_line(raised, others, line)
    return raised, excess / error


def _above_line(raised: Array, sums: _CellSums, line: DesignMatrix) -> tuple[Array, Array]:
    """Each value less its cell's line, and the error of that, which takes in the line's own and the cell's scatter."""
    cells, terms = raised["cell"], line.columns[raised["epoch"]]
    inverse = np.linalg.pinv(np.moveaxis(line.matrix(sums.normal[:, cells], 0), 2, 0), 1e-30, hermitian=True)
    light = sums.light[:, cells].T
    fitted = np.einsum("nij,nj->ni", inverse, light)
    scatter = (sums.squares[cells] - (fitted * light).sum(1)) / np.maximum(sums.frames[cells] - 2, 1)
    variance = 1 / raised["weight"] + np.abs(np.einsum("ni,nij,nj->n", terms, inverse, terms))
    return raised["light"] - (fitted * terms).sum(1), np.sqrt(np.maximum(scatter, 1) * variance)


def _passing_cells(epoch: int, raised: Array, pulls: Array, shape: tuple[int, int]) -> Array:
    """True in that epoch's patches of outliers. One that the frame before or after shows too is a star's change."""

    def marked(chosen: Array) -> Array:
        cells = np.zeros(shape, bool)
        cells.flat[raised["cell"][chosen]] = True
        return cells

    now = raised["epoch"] == epoch
    patches, count = ndimage.label(marked(now & (pulls > _LIKELY)), _TOUCHING)
    lasting = marked((np.abs(raised["epoch"] - epoch) == 1) & (pulls > _LIKELY))
    size, sure, repeated = (
        np.bincount(patches[part], minlength=count + 1)
        for part in (patches > 0, marked(now & (pulls > _SURE)), lasting)
    )
    # A star's patch grows with its light, so a fair share of it, not all, is repeated.
    return ((sure > 0) & (3 * repeated < size))[patches] & (patches > 0)


def _runs(cells: Array) -> Array:
    """(runs, 4): the corners x0, y0, x1, y1 of each row's unbroken runs of true cells."""
    y, x = np.nonzero(np.diff(cells, axis=1, prepend=False, append=False))
    return np.c_[x[::2], y[::2], x[1::2], y[::2] + 1]


def _crosses_source(dataset: MeasuredDataset, epoch: int, centres: Array) -> bool:
    """Whether these cells, or the line between two of them, touch the source, whose own light can hide a trail."""
    side, fwhm = _cell_side(dataset), dataset.points[epoch].fwhm
    radii = np.arange(20.0 * side)
    hidden = _source_allowance(dataset, epoch, radii) > math.sqrt(dataset.epochs[epoch].sky_variance) / side
    reach = radii[hidden].max(initial=fwhm) + 3 * side
    near = centres[np.hypot(*(centres - dataset.source).T) < reach]
    return _nearest_approach(near, dataset.source) < _ON_SOURCE * fwhm


def _nearest_approach(points: Array, position: Position) -> float:
    """The least distance from the position to any segment between two of the (n, 2) points."""
    start = (points - position)[:, None]
    along = (points - position)[None] - start
    share = np.clip(-(start * along).sum(2) / np.maximum((along**2).sum(2), 1e-30), 0, 1)
    return float(np.linalg.norm(start + share[..., None] * along, axis=2).min(initial=np.inf))
