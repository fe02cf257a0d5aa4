"""Light that lies above a place's straight line in a few frames.

The line is the paper's, with the source's measured flux in the place of A, so it serves every model. It is fitted in
square cells one FWHM wide, where a faint trail stands out as it does not in single pixels. Each cell is judged against
its own scatter about the line, so a variable star or a badly subtracted one is no outlier.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy import ndimage

from lensblend.coadd.design import DesignMatrix, PlaneSums
from lensblend.coadd.epochs import frame_tile
from lensblend.coadd.stack import split_epochs
from lensblend.data.accuracy import ACCURACY
from lensblend.data.arrays import Array
from lensblend.data.box import Box
from lensblend.data.mapper import Mapper, one_by_one
from lensblend.data.noise import with_light_error
from lensblend.photometry.measured import MeasuredDataset

LIKELY = 3.0  # sigmas: a value that is less above the reference cannot be an outlier
LEAST_FRAMES = 6  # to tell an outlier from the line and its scatter

_FEW = 8  # one frame in this many, at most, can be an outlier in any cell
# One cell in one frame: its mean difference from the reference, and the inverse variance of that
_VALUE = np.dtype([("epoch", np.int32), ("cell", np.int32), ("light", np.float32), ("weight", np.float32)])


@dataclass(frozen=True)
class CellGrid:
    """Square cells that cover a dataset's grid. They are numbered row by row."""

    side: int  # pixels
    shape: tuple[int, int]  # rows and columns of cells

    @classmethod
    def of(cls, dataset: MeasuredDataset) -> CellGrid:
        """Cells as wide as the dataset's usual FWHM."""
        side = max(2, round(dataset.calibration.fwhm))
        rows, columns = (math.ceil(length / side) for length in dataset.shape)
        return cls(side, (rows, columns))

    @property
    def box(self) -> Box:
        """The pixels of all the cells. The last may reach beyond the dataset's."""
        return Box(0, 0, self.shape[1] * self.side, self.shape[0] * self.side)

    @property
    def centres(self) -> Array:
        """(cells, 2): each one's x and y, in pixels."""
        return (np.indices(self.shape)[::-1].reshape(2, -1).T + 0.5) * self.side - 0.5

    def sums(self, image: Array) -> Array:
        """(cells,): the sum over each cell of an image that covers `box`."""
        rows = image.reshape(-1, self.side, image.shape[1]).sum(1, dtype=np.float32)
        return rows.reshape(-1, self.side) @ np.ones(self.side, np.float32)


@dataclass(frozen=True)
class Outliers:
    """Each cell's few highest values. The arrays have one entry for each."""

    epoch: Array  # its frame's index
    cell: Array  # its number in the `CellGrid`
    sigmas: Array  # by which it lies above the line through that cell's other values


@dataclass(frozen=True)
class _LineSums:
    """The sums over some frames that give each cell's straight line."""

    normal: Array  # (3, cells): Σ Q × `DesignMatrix.products`
    light: Array  # (2, cells): Σ Q I × `DesignMatrix.columns`
    squares: Array  # (cells,): Σ Q I²
    frames: Array  # (cells,): how many saw it

    def __add__(self, other: _LineSums) -> _LineSums:
        return _LineSums(**{name: sums + getattr(other, name) for name, sums in vars(self).items()})

    def without(self, values: Array, line: DesignMatrix) -> _LineSums:
        """The sums, had these `_VALUE`s never been added."""
        weight = values["weight"].astype(float)
        light = values["light"].astype(float)

        def by_cell(terms: Array) -> Array:
            return np.bincount(values["cell"], terms, len(self.frames))

        return _LineSums(
            normal=self.normal - [by_cell(weight * product) for product in line.products[values["epoch"]].T],
            light=self.light - [by_cell(weight * light * column) for column in line.columns[values["epoch"]].T],
            squares=self.squares - by_cell(weight * light**2),
            frames=self.frames - by_cell(np.ones(len(values))),
        )


def find_outliers(dataset: MeasuredDataset, *, mapper: Mapper = one_by_one) -> Outliers:
    """Compare each cell's few highest values with the line through its others, in one pass over the frames."""
    jobs = [(dataset, part) for part in split_epochs(range(len(dataset)))]
    part_sums, part_values = zip(*mapper(f"outliers in {dataset.name}", _sum_cells, jobs), strict=True)
    sums = reduce(_LineSums.__add__, part_sums)
    line = _line(dataset)
    highest = _highest_in_each_cell(np.concatenate(part_values), sums, line)
    excess, error = _above_line(highest, sums.without(highest, line), line)
    return Outliers(highest["epoch"], highest["cell"], excess / error)


def source_allowance(dataset: MeasuredDataset, epoch: int, distance: Array) -> Array:
    """How far the source's light in a pixel may stray from the line as the seeing changes: half of a broad star's.

    Args:
        dataset: the measured frames.
        epoch: the frame's index.
        distance: of some cells' centres from the source, in pixels. The result has its shape.
    """
    point = dataset.points[epoch]
    core = (0.8 * point.fwhm) ** 2
    nearest = np.maximum(distance - CellGrid.of(dataset).side, 0)
    return 0.5 * abs(point.delta_flux) / (np.pi * core) / (1 + nearest**2 / core) ** 2


def _line(dataset: MeasuredDataset) -> DesignMatrix:
    return DesignMatrix(np.array([[point.delta_flux] for point in dataset.points]))


def _sum_cells(job: tuple[MeasuredDataset, list[int]]) -> tuple[_LineSums, Array]:
    """The sums over some epochs, and their `_VALUE`s that are `LIKELY` above the reference."""
    dataset, epochs = job
    dataset = dataset.with_stamps_open()
    grid = CellGrid.of(dataset)
    line = _line(dataset)
    stars = grid.sums(grid.box.cut(dataset.reference().image, 0.0)) / grid.side**2
    brightest_nearby = ndimage.maximum_filter((stars - np.median(stars)).reshape(grid.shape), 3).ravel()
    distance = np.hypot(*(grid.centres - dataset.source).T)

    normal = PlaneSums(3, stars.shape)
    linear = PlaneSums(2, stars.shape)
    squares = np.zeros(stars.shape)
    frames = np.zeros(stars.shape)
    raised = []
    for epoch in epochs:
        tile = frame_tile(dataset, epoch, grid.box, kernel_at=dataset.source)
        seen = grid.sums(tile.seen)
        pixels = np.maximum(seen, 1)
        light = (grid.sums(tile.difference * tile.seen) / pixels).astype(np.float32)
        photons = grid.sums(tile.variance) / (grid.side**2 * pixels)
        variance = with_light_error(photons, brightest_nearby, ACCURACY.subtraction_error)
        variance = variance + source_allowance(dataset, epoch, distance) ** 2
        weight = ((seen > 0) / variance).astype(np.float32).astype(float)  # just as a `_VALUE` holds it
        normal.add(weight, line.products[epoch])
        linear.add(weight * light, line.columns[epoch])
        squares += weight * light * light
        frames += seen > 0
        cells = np.flatnonzero(light * np.sqrt(weight) > LIKELY)
        raised.append(np.rec.fromarrays([np.full(len(cells), epoch), cells, light[cells], weight[cells]], _VALUE))
    return _LineSums(normal.total(), linear.total(), squares, frames), np.concatenate(raised)


def _highest_in_each_cell(values: Array, sums: _LineSums, line: DesignMatrix) -> Array:
    """Of these `_VALUE`s, the few in each cell that lie the most sigmas above the line through all its frames."""
    values = values[sums.frames[values["cell"]] >= LEAST_FRAMES]
    excess, _ = _above_line(values, sums, line)
    values = values[np.lexsort((-excess * np.sqrt(values["weight"]), values["cell"]))]  # by cell, the highest first
    rank_in_cell = np.arange(len(values)) - np.searchsorted(values["cell"], values["cell"])
    return values[rank_in_cell < np.maximum(sums.frames[values["cell"]] // _FEW, 2)]


def _above_line(values: Array, sums: _LineSums, line: DesignMatrix) -> tuple[Array, Array]:
    """Each `_VALUE` less its cell's line, and the error of that, with the line's own and the cell's scatter in it."""
    cells = values["cell"]
    terms = line.columns[values["epoch"]]
    covariance = np.linalg.pinv(np.moveaxis(line.matrix(sums.normal[:, cells], 0), 2, 0), 1e-30, hermitian=True)
    light = sums.light[:, cells].T
    fitted = np.einsum("nij,nj->ni", covariance, light)
    chi2_per_frame = (sums.squares[cells] - (fitted * light).sum(1)) / np.maximum(sums.frames[cells] - 2, 1)
    variance = 1 / values["weight"] + np.abs(np.einsum("ni,nij,nj->n", terms, covariance, terms))
    return values["light"] - (fitted * terms).sum(1), np.sqrt(np.maximum(chi2_per_frame, 1) * variance)
