"""Resample each camera's frames onto its working grid. Part of `register`."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

from lensblend.data.arrays import Position
from lensblend.data.box import Box
from lensblend.data.frame import Frame
from lensblend.data.lazy import InMemory, Lazy
from lensblend.data.mapper import Outcomes, StepMapper
from lensblend.records.ingest import IngestedFrame
from lensblend.records.register import Grid, RegisteredFrame
from lensblend.registration.align import align, alignment_warnings
from lensblend.registration.choice import FrameSummary
from lensblend.registration.sky import cut_cards
from lensblend.registration.solution import Astrometry
from lensblend.registration.tying import between_boxes, working_box
from lensblend.registration.window import sufficient_window
from lensblend.steps.grids import (
    Camera,
    TiedCamera,
    summary_of,
)
from lensblend.steps.results import FramePixels

_WIDENED = "A window of {asked} pixels holds too few stars to fix the flux scale, so it was widened to {side}."


@dataclass(frozen=True)
class PlacedFrames:
    """An event's frames on their working grids. Each dict is by the frame's name, but for the grids."""

    box: Box  # the main working grid, in its grid frame's pixels
    frames: dict[str, RegisteredFrame] = field(default_factory=dict)
    pixels: dict[str, Lazy[Frame]] = field(default_factory=dict)
    other_grids: dict[str, Grid] = field(default_factory=dict)  # by dataset
    set_aside: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def add(self, camera: Camera, outcomes: Outcomes[Resampled]) -> None:
        """Take in what became of a camera's frames."""
        self.set_aside.update(outcomes.rejected)
        for frame in camera.frames:
            if resampled := outcomes.done.get(frame.name):
                self.frames[frame.name] = _frame_record(frame, camera.astrometry[frame.name], resampled)
                self.pixels[frame.name] = resampled.frame


def resample_cameras(
    cameras: Sequence[TiedCamera],
    pixels: Mapping[str, FramePixels],
    position: Position | None,
    asked_window: int | None,
    mapper: StepMapper,
) -> PlacedFrames:
    """Resample every frame, within any window around the target's `position` in the main grid frame."""
    main = next(camera for camera in cameras if camera.is_main)
    window = asked_window
    if window and position:
        window = sufficient_window(pixels[main.grid.name].read, main.grid.shape, position, window)
    placed = PlacedFrames(working_box(main.tie, main.grid.shape, position, window))
    if window != asked_window:
        placed.notes.append(_WIDENED.format(asked=asked_window, side=window))

    for camera in cameras:
        box = working_box(camera.tie, camera.grid.shape, position, window)
        placed.add(camera, mapper.each("Resampling", resample_frame, resampling_jobs(camera, pixels, box)))
        if not camera.is_main:
            grid = working_grid(camera, box, placed.box)
            placed.other_grids.update({frame.dataset: grid for frame in camera.frames})
    kept = sorted(placed.frames.values(), key=lambda frame: (frame.hjd, frame.name))
    placed.warnings.extend(
        alignment_warnings(
            [summary_of(frame) for camera in cameras for frame in camera.frames],
            [frame.epoch(placed.pixels[frame.name]) for frame in kept],
            [frame.residual for frame in kept],
        )
    )
    return placed


def working_grid(camera: TiedCamera, box: Box, main_box: Box) -> Grid:
    """The pixels in that box of the camera's grid frame, with their tie to the main working grid."""
    origin = (box.x0, box.y0)
    wcs = cut_cards(camera.grid.wcs, origin) if camera.grid.wcs else None
    tie = None if camera.is_main else between_boxes(camera.tie.transform, main_box, box).coefficients.tolist()
    return Grid(grid=camera.grid.name, origin=origin, shape=box.shape, wcs=wcs, tie=tie)


@dataclass(frozen=True)
class ResamplingJob:
    """One frame, and the working grid onto which it goes."""

    read: Callable[[Box], Frame]
    summary: FrameSummary
    sky: float
    astrometry: Astrometry
    box: Box
    registered: bool


@dataclass(frozen=True)
class Resampled:
    """One frame on its working grid. The numbers are those of `RegisteredFrame`."""

    frame: Lazy[Frame]
    sky: float
    fwhm: float
    coverage: float
    key: str = ""  # of its pixels, once a stage has stored them


def resampling_jobs(camera: Camera, pixels: Mapping[str, FramePixels], box: Box) -> dict[str, ResamplingJob]:
    """A job for each of the camera's frames, by its name."""
    jobs = {}
    for frame in camera.frames:
        summary = replace(summary_of(frame), dataset="")  # so that a frame can change datasets without being redone
        jobs[frame.name] = ResamplingJob(
            pixels[frame.name].read, summary, frame.sky, camera.astrometry[frame.name], box, frame.registered
        )
    return jobs


def resample_frame(job: ResamplingJob) -> Resampled:
    """Bring one frame onto the working grid."""
    aligned = align(job.read, job.summary, job.astrometry, job.box, sky=job.sky, registered=job.registered)
    return Resampled(InMemory(aligned.frame), aligned.sky, aligned.fwhm, aligned.coverage)


def _frame_record(frame: IngestedFrame, astrometry: Astrometry, resampled: Resampled) -> RegisteredFrame:
    """All that is known of a frame once it is on the grid."""
    return RegisteredFrame(
        name=frame.name,
        key=resampled.key,
        band=frame.band,
        dataset_name=frame.dataset,
        hjd=frame.hjd,
        bjd_tdb=frame.bjd_tdb,
        sky=resampled.sky,
        fwhm=resampled.fwhm,
        elongation=frame.elongation,
        flux_ratio=astrometry.flux_ratio,
        coverage=resampled.coverage,
        matched_stars=astrometry.matched_stars,
        residual=astrometry.residual,
        degree=astrometry.transform.degree,
    )
