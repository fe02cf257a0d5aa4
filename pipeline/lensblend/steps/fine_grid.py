"""Leave undersampled frames on their own pixels, beside a finer grid. Part of `register`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from lensblend.data.arrays import Position
from lensblend.data.box import Box
from lensblend.data.lazy import InMemory
from lensblend.data.mapper import StepMapper
from lensblend.data.own_pixels import OVERSAMPLING
from lensblend.dithered.grid import WINDOW, fine_shape, is_aliased, obstacle, own_to_fine, to_fine, visits_of
from lensblend.errors import FrameError, InputError
from lensblend.records.ingest import IngestedFrame
from lensblend.records.register import OwnPlace, by_dataset
from lensblend.registration.resampling import SAMPLED_FWHM, section_for
from lensblend.registration.sky import finer_cards
from lensblend.registration.tying import working_box
from lensblend.settings.target import Target
from lensblend.steps.grids import TiedCamera
from lensblend.steps.resampling import PlacedFrames, Resampled, ResamplingJob, resampling_jobs, working_grid
from lensblend.steps.results import FramePixels

_LEAST_OVERLAP = 0.1  # of the working grid


@dataclass(frozen=True)
class FineGridChoice:
    box: Box | None = None  # of the grid frame, which the finer grid covers. None if the frames are to be resampled
    warnings: list[str] = field(default_factory=list)


def choose_fine_grid(cameras: Sequence[TiedCamera], target: Target, position: Position | None) -> FineGridChoice:
    """Whether the frames stay on their own pixels: if they are undersampled, have a steady PSF, and allow it."""
    main = next(camera for camera in cameras if camera.is_main)
    largest = next(iter(by_dataset(main.frames).values()))
    if not (_look_like_space(largest) if target.finer_grid is None else target.finer_grid):
        return FineGridChoice()

    box = working_box(main.tie, main.grid.shape, position, target.window or WINDOW)
    matches = [main.astrometry[frame.name] for frame in largest]
    places = np.array([match.transform.of(box.centre) for match in matches])
    cause = obstacle(places, box, stars=int(np.median([match.matched_stars for match in matches])))
    if len(cameras) > 1:
        cause = "another camera's frames are among them. Reduce those apart, and give their curve as [observations]"
    if not cause:
        return FineGridChoice(box)
    if target.finer_grid:
        raise InputError(f"[target] asks for a finer_grid, but {cause}.")
    return FineGridChoice(warnings=[f"The frames are undersampled. A finer grid would mend that, but {cause}."])


def _look_like_space(frames: Sequence[IngestedFrame]) -> bool:
    """Whether they are undersampled and have no seeing. Headers that give the telescope's place settle the second."""
    fwhm = np.array([frame.fwhm for frame in frames])
    if all(frame.from_earth for frame in frames):
        return bool(np.median(fwhm) < SAMPLED_FWHM)
    return not any(frame.site for frame in frames) and is_aliased(fwhm)


def cut_out_frames(camera: TiedCamera, pixels: Mapping[str, FramePixels], box: Box, mapper: StepMapper) -> PlacedFrames:
    """Keep the part of each frame that covers the box, with its map to the finer grid and its visit."""
    placed = PlacedFrames(box)
    placed.add(camera, mapper.each("Cutting out", cut_out_frame, resampling_jobs(camera, pixels, box)))
    frames = [frame for frame in camera.frames if frame.name in placed.frames]
    maps = []
    for frame in frames:
        transform = camera.astrometry[frame.name].transform
        maps.append(own_to_fine(transform, box, section_for(transform, box, frame.shape)))
    visits = visits_of([frame.hjd for frame in frames], maps)
    for frame, to_grid, visit in zip(frames, maps, visits, strict=True):
        place = OwnPlace(to_grid=to_grid.coefficients.tolist(), grid_shape=fine_shape(box), visit=visit)
        placed.frames[frame.name] = placed.frames[frame.name].model_copy(update={"own": place})

    grid = working_grid(camera, box, box)
    finer = {
        "shape": fine_shape(box),
        "wcs": grid.wcs and finer_cards(grid.wcs, OVERSAMPLING),
        "tie": to_fine(Box.of(box.shape)).coefficients.tolist(),
        "oversampling": OVERSAMPLING,
    }
    placed.other_grids.update({frame.dataset: grid.model_copy(update=finer) for frame in frames})
    rows, columns = box.shape
    placed.notes.append(
        f"The frames are undersampled and have a steady PSF, so they are measured on their own pixels. Their images "
        f"lie on a grid {OVERSAMPLING} times finer, which covers {columns} × {rows} of their pixels."
    )
    return placed


def cut_out_frame(job: ResamplingJob) -> Resampled:
    """One frame's own pixels over the working grid. Its sky and FWHM are given for the finer grid's pixels."""
    section = section_for(job.astrometry.transform, job.box, job.summary.shape)
    x, y = job.astrometry.transform.on_mesh(
        np.linspace(job.box.x0, job.box.x1, 32), np.linspace(job.box.y0, job.box.y1, 32)
    )
    rows, columns = job.summary.shape
    coverage = float(np.mean((x >= 0) & (x <= columns) & (y >= 0) & (y <= rows)))
    if coverage < _LEAST_OVERLAP:
        raise FrameError(f"it barely overlaps the working grid, covering {coverage:.0%} of it")
    return Resampled(InMemory(job.read(section)), job.sky / OVERSAMPLING**2, job.summary.fwhm * OVERSAMPLING, coverage)
