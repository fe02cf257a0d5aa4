"""The fringes under the source in each frame. Part of `photometry`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from lensblend.arrays import Array, Box, Position
from lensblend.masks import distance_from
from lensblend.photometry.difference import difference_flux, frame_psf
from lensblend.photometry.fringes import fit_fringes
from lensblend.photometry.psf import fwhm_of, star_in
from lensblend.records.register import Registered
from lensblend.records.rescale import ScaledFrame
from lensblend.stages.context import Context
from lensblend.stages.cutouts import SubtractedFrame
from lensblend.stages.register import open_transform
from lensblend.subtraction.cutout import Cutout
from lensblend.workspace import Workspace

_FEWEST_FRAMES, _MOST_FRAMES = 10, 200  # fitted together; a long series is cut into runs
_REACH = 56  # cells from the source, within which they are fitted
_KEPT = 20  # and within which they are kept
_SOURCE_RADIUS = 1.8  # in FWHM: left out, since its flux in each frame is not known
_STAR_ERROR = 0.05  # of a pixel's light: stars leave residuals of their own, which move with them
_CLIP = 5.0


@dataclass(frozen=True)
class Fringe:
    """One frame's pattern around the source, on the reference's flux scale."""

    box: Box
    cells: Array

    def removed_from(self, cutout: Cutout) -> Cutout:
        side = self.box.shape[0] // len(self.cells)
        pixels = self.cells.repeat(side, 0).repeat(side, 1)
        return replace(cutout, difference=cutout.difference - cutout.box.relative_to(self.box).cut(pixels, 0.0))


@dataclass(frozen=True)
class _Run:
    workspace: Workspace
    frames: Sequence[ScaledFrame]
    origin: tuple[int, int]  # of the working grid
    source: Position
    psf: Array
    side: int  # of a cell, in pixels

    def box(self, reach: int) -> Box:
        x, y = (round(value) for value in self.source)
        return Box(x, y, x, y).grown(reach * self.side)


def find_fringes(
    context: Context, frames: Sequence[ScaledFrame], source: Position, psf: Array
) -> tuple[dict[str, Fringe], float]:
    """By the frame's name, where there are any; and the largest share of the variance that they explain in a run."""
    if len(frames) < _FEWEST_FRAMES:
        return {}, 0.0
    count, side = math.ceil(len(frames) / _MOST_FRAMES), max(2, round(0.6 * fwhm_of(psf)))
    length, origin = math.ceil(len(frames) / count), context.workspace.record("register", Registered).origin
    runs = [
        _Run(context.workspace, frames[start : start + length], origin, source, psf, side)
        for start in range(0, len(frames), length)
    ]
    found = list(context.map(f"fringes in {frames[0].band}", _fit, runs))
    return {name: one for fringes, _ in found for name, one in fringes.items()}, max(gain for _, gain in found)


def _fit(run: _Run) -> tuple[dict[str, Fringe], float]:
    found = fit_fringes(*map(np.array, zip(*(_in_cells(run, frame) for frame in run.frames), strict=True)))
    if found is None:
        return {}, 0.0
    kept = slice(_REACH - _KEPT, _REACH + _KEPT)
    pairs = zip(run.frames, found.images[:, kept, kept].copy(), strict=True)
    return {frame.name: Fringe(run.box(_KEPT), cells) for frame, cells in pairs}, found.gain


def _in_cells(run: _Run, frame: ScaledFrame) -> tuple[Array, Array, Array]:
    """The difference without the source, its weight, and the number of the detector's cell."""
    box, opened = run.box(_REACH), SubtractedFrame(run.workspace, frame, scale=frame.scaled.scale)
    cutout = opened.cutout(box, kernel_at=run.source)
    psf = frame_psf(run.psf, cutout.kernel)
    near = Box.around(run.source, min(len(psf) // 2, _KEPT * run.side))
    star, here = star_in(psf, run.source, near), near.within(box)
    cutout.difference[here] -= np.nan_to_num(difference_flux(opened.cutout(near), star).flux) * star
    cutout.difference[here][distance_from(near.local(run.source), near.shape) < _SOURCE_RADIUS * fwhm_of(psf)] = np.nan
    weights = 1 / (cutout.variance + (_STAR_ERROR * cutout.stars) ** 2)
    weights *= cutout.difference**2 * weights < _CLIP**2

    def binned(image: Array) -> Array:
        return image.reshape(2 * _REACH, run.side, -1).sum(1).reshape(2 * _REACH, -1, run.side).sum(2)

    weight, centres = binned(weights), (np.arange(2 * _REACH) + 0.5) * run.side - 0.5
    on_grid = centres + box.x0 + run.origin[0], centres + box.y0 + run.origin[1]
    x, y = np.floor(open_transform(run.workspace, frame.registered).on_mesh(*on_grid) / run.side).astype(np.int64)
    return binned(weights * np.nan_to_num(cutout.difference)) / np.where(weight > 0, weight, 1), weight, (y << 20) + x
