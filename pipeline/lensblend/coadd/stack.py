"""The one stack: a pass over a dataset's frames, tile by tile, that makes B and S for any number of models."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from itertools import accumulate, islice, pairwise

import numpy as np

from lensblend.coadd.epochs import clear_epochs, design_for, frame_tile
from lensblend.coadd.interlaced import interlace_images
from lensblend.coadd.matched import MatchedCoadd
from lensblend.coadd.seeing import FILTER_GRID, FILTER_RADIUS, TargetSeeing, blur_needed, narrowest_target
from lensblend.coadd.sharp import Filters, SharpCoadd, kernel_moments
from lensblend.coadd.tiles import Tile
from lensblend.coadd.weights import BlendImages
from lensblend.data.arrays import Array, Position
from lensblend.data.box import Box
from lensblend.data.fourier import fast_shape, stamp_of
from lensblend.data.mapper import Mapper, one_by_one
from lensblend.photometry.measured import MeasuredDataset

_JOBS = 8  # into which a pass over the frames is split, if it has fewer tiles
_LEAST_FRAMES = 32  # in a job, or sending its sums back would cost more than making them


@dataclass(frozen=True)
class SeeingCut:
    """The epochs that go into one pair of the paper's images, and the seeing that they are matched to."""

    epochs: tuple[int, ...]  # indices, rising
    target: TargetSeeing

    @classmethod
    def of(cls, dataset: MeasuredDataset, epochs: Iterable[int], *, mapper: Mapper = one_by_one) -> SeeingCut:
        """The cut that takes those of these epochs in which nothing passed over the source."""
        return cls.nested(dataset, [epochs], mapper=mapper)[0]

    @classmethod
    def nested(
        cls, dataset: MeasuredDataset, series: Sequence[Iterable[int]], *, mapper: Mapper = one_by_one
    ) -> list[SeeingCut]:
        """`of` each set of epochs in the series, every one of which holds those before it. Each kernel is read once."""
        clear = set(clear_epochs(dataset))
        chosen = [clear.intersection(map(int, epochs)) for epochs in series]
        runs_added = [split_epochs(sorted(more - fewer)) for fewer, more in pairwise([set(), *chosen])]
        jobs = [(dataset, run) for runs in runs_added for run in runs]
        blur_so_far = list(accumulate(mapper(f"seeing in {dataset.name}", _blur_needed, jobs), np.maximum))
        jobs_so_far = accumulate(map(len, runs_added))
        return [
            cls(tuple(sorted(epochs)), narrowest_target(blur_so_far[count - 1]))
            for epochs, count in zip(chosen, jobs_so_far, strict=True)
        ]


@dataclass(frozen=True)
class StackPlan:
    """The images that one pass over a dataset's frames is to make."""

    dataset: MeasuredDataset
    magnifications: Array  # (epochs, models)
    cuts: Sequence[SeeingCut]  # each gives the paper's B and S
    sharp: bool  # whether to make B_sharp and S_sharp too, from all the `clear_epochs`
    pixel_weights: bool  # whether each pixel has its own Q, or each frame one
    left_out: frozenset[int] = frozenset()  # the indices of further epochs that the sharp images leave out

    @property
    def sharp_epochs(self) -> list[int]:
        """The indices of the epochs in the sharp images."""
        return [index for index in clear_epochs(self.dataset) if index not in self.left_out]


@dataclass(frozen=True)
class Stacks:
    """What one pass made."""

    matched: list[list[BlendImages]]  # for each cut, each model's
    sharp: list[BlendImages]  # each model's; empty unless asked for
    sharp_blurs: Sequence[Array] = ()  # each model's kernels from the reference to B_sharp and S_sharp, at the source

    def pairs(self) -> list[BlendImages]:
        """All the images, in one order."""
        return [*(images for cut in self.matched for images in cut), *self.sharp]


def stack(plan: StackPlan, tiles: Sequence[Tile], *, mapper: Mapper = one_by_one) -> Stacks:
    """B and S (eq. 2) on the area that the tiles cover, as float32. Memory does not grow with the number of frames.

    Args:
        plan: which images to make.
        tiles: parts of the dataset's grid. For `sharp_blurs`, one must have the source as its place.
        mapper: does the jobs: a tile each, or where tiles are few, some of a tile's frames. The jobs, and so the
            results, do not depend on the number of workers.
    """
    dataset = plan.dataset
    if dataset.in_visits:
        return _interlaced(plan, tiles[0].area, mapper)
    epochs = plan.sharp_epochs if plan.sharp else sorted({index for cut in plan.cuts for index in cut.epochs})
    parts = split_epochs(epochs, most=math.ceil(_JOBS / len(tiles)))
    moments = _moments_at(plan, [tile.place for tile in tiles], mapper) if plan.sharp else {}
    # Every second frequency of the FILTER_GRID makes the COARSE one.
    coarse = {place: sums[:, ::2, ::2].copy() for place, sums in moments.items()}
    at_source = moments.get(dataset.source)
    del moments
    jobs = [_TileJob(plan, tile, epochs, coarse.get(tile.place)) for tile in tiles]
    label = f"images in {dataset.name}"
    made = mapper(label, _stack_tile, jobs) if len(parts) == 1 else _stack_in_parts(label, jobs, parts, mapper)
    whole = _join_tiles(plan, tiles, made)
    return replace(whole, sharp_blurs=_blurs(plan, at_source)) if at_source is not None else whole


def _interlaced(plan: StackPlan, area: Box, mapper: Mapper) -> Stacks:
    """The `stack` of frames that lie on their own pixels. They share one PSF, so nothing is filtered."""
    design = design_for(plan.dataset, plan.magnifications)
    wanted = [cut.epochs for cut in plan.cuts] + [tuple(plan.sharp_epochs)] * plan.sharp
    made = {one: interlace_images(plan.dataset, design, one, area, mapper) for one in dict.fromkeys(wanted)}
    matched = [_in_single_precision(made[cut.epochs].paper) for cut in plan.cuts]
    if not plan.sharp:
        return Stacks(matched, [])
    no_blur = np.pad(np.ones((2, 1, 1)), ((0, 0), (1, 1), (1, 1)))
    return Stacks(matched, _in_single_precision(made[wanted[-1]].sharp), [no_blur] * design.models)


def _join_tiles(plan: StackPlan, tiles: Sequence[Tile], made: Iterable[Stacks]) -> Stacks:
    """Add up each tile's images, weighted so that neighbouring tiles fade into one another."""
    area = tiles[0].area
    planes = [field.name for field in fields(BlendImages)]

    def blank_for_each_model() -> list[BlendImages]:
        # A large grid's planes in one block get pages of their own, and leave no holes in the heap when they go.
        blocks = (np.zeros((len(planes), *area.shape), np.float32) for _ in range(plan.magnifications.shape[1]))
        return [BlendImages(**dict(zip(planes, block, strict=True))) for block in blocks]

    whole = Stacks([blank_for_each_model() for _ in plan.cuts], blank_for_each_model() if plan.sharp else [])
    parts = iter(made)
    for tile in tiles:
        share = tile.share()
        for total, images in zip(whole.pairs(), next(parts).pairs(), strict=True):
            for name in planes:
                getattr(total, name)[tile.box.within(area)] += share * getattr(images, name)
    next(parts, None)  # lets the mapper finish
    return whole


def split_epochs(epochs: Sequence[int], *, most: int = _JOBS) -> list[list[int]]:
    """The indices of epochs in runs of about equal length, for a job each: a power of two of them, up to `most`."""
    count = 2 ** int(math.log2(max(min(most, len(epochs) // _LEAST_FRAMES), 1)))
    return [part.tolist() for part in np.array_split(np.array(epochs, int), count)]


def padded(tile: Tile, broad_fwhm: float) -> Box:
    """The tile with a margin that keeps its transforms from wrapping round, for seeing up to that many pixels."""
    grown = tile.box.grown(max(16, math.ceil(3 * broad_fwhm)))
    rows, columns = fast_shape(grown.shape)
    return Box(grown.x0, grown.y0, grown.x0 + columns, grown.y0 + rows)


@dataclass(frozen=True)
class _TileJob:
    """These epochs, to be summed on one tile."""

    plan: StackPlan
    tile: Tile
    epochs: Sequence[int]
    coarse_moments: Array | None  # the `kernel_moments` of all the frames, if the sharp images are wanted


class _TileCoadds:
    """All the sums on one tile."""

    def __init__(self, job: _TileJob) -> None:
        """Start the sums of every image that the job's plan asks for, with no frames."""
        plan = job.plan
        dataset = self._dataset = plan.dataset.with_stamps_open()
        box = self._box = padded(job.tile, dataset.broad_fwhm)
        self._place = job.tile.place
        reference = box.cut(dataset.reference().image, 0.0)
        region = job.tile.box.within(box)
        design = design_for(dataset, plan.magnifications)
        weights = None if plan.pixel_weights else dataset.source_weights
        self._matched = [MatchedCoadd(reference, cut.target, design, region, weights) for cut in plan.cuts]
        self._epochs_of_cuts = [set(cut.epochs) for cut in plan.cuts]
        self._sharp = []
        if job.coarse_moments is not None:
            coarse = [Filters.of(design, job.coarse_moments, model) for model in range(design.models)]
            self._sharp = [SharpCoadd(reference, design, region, _sky_weights(plan), coarse)]

    def add(self, epochs: Iterable[int]) -> None:
        """Read the frames with these indices, and add each to the sums that take it."""
        for index in epochs:
            frame = frame_tile(self._dataset, index, self._box, kernel_at=self._place)
            for coadd, epochs_of_cut in zip(self._matched, self._epochs_of_cuts, strict=True):
                if index in epochs_of_cut:
                    coadd.add(frame, index)
            for sharp in self._sharp:
                sharp.add(frame, index)

    def sums(self) -> list[Array]:
        return [sums for coadds in (self._matched, self._sharp) for coadd in coadds for sums in coadd.sums()]

    def result(self) -> Stacks:
        sharp = [images for coadd in self._sharp for images in _in_single_precision(coadd.result())]
        return Stacks([_in_single_precision(coadd.result()) for coadd in self._matched], sharp)


def _stack_tile(job: _TileJob) -> Stacks:
    """One tile's finished images."""
    coadds = _TileCoadds(job)
    coadds.add(job.epochs)
    return coadds.result()


def _sum_tile(job: _TileJob) -> list[Array]:
    """One tile's sums over some of its frames."""
    coadds = _TileCoadds(job)
    coadds.add(job.epochs)
    return coadds.sums()


def _stack_in_parts(label: str, jobs: list[_TileJob], parts: list[list[int]], mapper: Mapper) -> Iterator[Stacks]:
    """Yield each tile's images. A worker sums each of the `parts` of the frames, and those are added in order."""
    made = mapper(label, _sum_tile, [replace(job, epochs=part) for job in jobs for part in parts])
    for job in jobs:
        coadds = _TileCoadds(job)
        for sums in islice(made, len(parts)):
            for total, more in zip(coadds.sums(), sums, strict=True):
                total += more
        yield coadds.result()
    next(made, None)  # lets the mapper finish


def _sky_weights(plan: StackPlan) -> Array:
    """(epochs,): 1/σ² of each frame's sky, and 0 for a frame that the sharp images leave out."""
    return np.isin(np.arange(len(plan.dataset)), plan.sharp_epochs) / plan.dataset.sky_variance


def _moments_at(plan: StackPlan, places: list[Position], mapper: Mapper) -> dict[Position, Array]:
    """The `kernel_moments` of all the frames on the FILTER_GRID, at each place."""
    parts = split_epochs(plan.sharp_epochs, most=math.ceil(_JOBS / len(places)))
    jobs = [(plan, place, part) for place in places for part in parts]
    moments: dict[Position, Array] = {}
    for (_, place, _), sums in zip(jobs, mapper(f"kernels in {plan.dataset.name}", _moments, jobs), strict=True):
        moments[place] = moments.get(place, 0) + sums
    return moments


def _moments(job: tuple[StackPlan, Position, list[int]]) -> Array:
    """The `kernel_moments` of some epochs, at one place."""
    plan, place, epochs = job
    weights = _sky_weights(plan)
    products = design_for(plan.dataset, plan.magnifications).products
    return kernel_moments(plan.dataset.kernels(place, epochs), weights[epochs], products[epochs], FILTER_GRID)


def _blurs(plan: StackPlan, moments: Array) -> list[Array]:
    """For each model, (2, side, side): the kernels from the reference to B_sharp and to S_sharp."""
    design = design_for(plan.dataset, plan.magnifications)
    filters = (Filters.of(design, moments, model) for model in range(design.models))
    return [stamp_of(np.array([one.b_psf, one.s_psf]), FILTER_GRID, FILTER_RADIUS) for one in filters]


def _blur_needed(job: tuple[MeasuredDataset, list[int]]) -> Array:
    dataset, epochs = job
    return blur_needed(dataset.psf, dataset.kernels(dataset.source, epochs))


def _in_single_precision(pairs: list[BlendImages]) -> list[BlendImages]:
    """The images as float32, which the files hold too. It halves what a worker sends back."""
    return [
        BlendImages(**{name: plane.astype(np.float32, copy=False) for name, plane in vars(images).items()})
        for images in pairs
    ]
