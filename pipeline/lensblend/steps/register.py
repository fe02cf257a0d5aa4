"""Resample each camera's frames onto one grid, and tie the cameras' grids together."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

from lensblend.data.arrays import Position
from lensblend.data.box import Box
from lensblend.data.frame import Frame
from lensblend.data.lazy import Deferred, InMemory, Lazy
from lensblend.data.mapper import IN_MEMORY, StepMapper
from lensblend.engine.storage import fingerprint
from lensblend.errors import FrameError, StageError
from lensblend.records.ingest import IngestedFrame
from lensblend.records.register import Grid, Registered, RegisteredFrame
from lensblend.registration.align import align, alignment_warnings
from lensblend.registration.choice import FrameSummary, check_grid, clouded_frames, unfit_frames
from lensblend.registration.correlation import LARGEST_STAMP, match_pixels
from lensblend.registration.doubling import doubled_frames, twin_distance
from lensblend.registration.matching import StarMatcher
from lensblend.registration.sky import Cards, cut_cards, map_between
from lensblend.registration.solution import Astrometry, as_registered
from lensblend.registration.stars import Stars
from lensblend.registration.tying import between_boxes, working_box
from lensblend.registration.window import sufficient_window
from lensblend.settings.target import Target
from lensblend.steps.grids import (
    Camera,
    TiedCamera,
    by_camera,
    pick_grid,
    place_target,
    summary_of,
    target_frame,
    tie_cameras,
)
from lensblend.steps.results import FramePixels, Frames, Registration
from lensblend.steps.sharp_frames import find_sharp_frames

_WIDENED = "A window of {asked} pixels holds too few stars to fix the flux scale, so it was widened to {side}."


def register(
    frames: Frames, target: Target, *, previous: Registered | None = None, mapper: StepMapper = IN_MEMORY
) -> Registration:
    """Match each frame's stars to its camera's grid frame, and resample it onto that grid.

    Args:
        frames: calibrated, with their stars.
        target: names the grid frame, the source's rough position, and the window around it.
        previous: an earlier run's record. Its grids and its target's place are kept, so that new frames redo no others.
            If a frame was replaced, they are chosen afresh.
        mapper: does the work on single frames.
    """
    if previous and frames.ingested.replaces_any(previous.checksums):
        previous = None
    warnings: list[str] = []
    set_aside = unfit_frames([summary_of(frame) for frame in frames.ingested.frames])
    usable = [frame for frame in frames.ingested.frames if frame.name not in set_aside]
    sharp = find_sharp_frames(usable, frames.pixels)
    usable = [frame for frame in usable if frame.name not in sharp]
    not_usable = frames.ingested.set_aside | set_aside | sharp
    named = target_frame(target, [frame.name for frame in usable], not_usable, warnings)

    untied = []
    for members in by_camera(usable, named):
        grid_frame = pick_grid(members, frames.pixels, named, previous)
        camera, rejected = _match_stars(grid_frame, members, frames.pixels, mapper)
        matched = len(camera.astrometry)
        warnings += check_grid(grid_frame.name, matched=matched, tried=len(members), named_by_user=named is not None)
        set_aside |= rejected
        untied.append(camera)
    cameras = tie_cameras(untied, frames.pixels, set_aside)
    main = next(camera for camera in cameras if camera.is_main)
    if previous and named is None and previous.grid != main.grid.name:
        warnings.append(f"The grid frame {previous.grid} no longer serves. Positions now refer to {main.grid.name}.")

    placement = fingerprint(main.grid.key, target.model_dump(include={"frame", "x", "y", "ra", "dec"}))
    position = _kept_position(target, previous, placement) or place_target(target, cameras, warnings)
    window = target.window
    if window and position:
        window = sufficient_window(frames.pixels[main.grid.name].read, main.grid.shape, position, window)
    main_box = working_box(main.tie, main.grid.shape, position, window)

    records: dict[str, RegisteredFrame] = {}
    pixels: dict[str, Lazy[Frame]] = {}
    other_grids: dict[str, Grid] = {}
    for camera in cameras:
        box = working_box(camera.tie, camera.grid.shape, position, window)
        resampled = mapper.each("Resampling", resample_frame, _resampling_jobs(camera, frames.pixels, box))
        set_aside |= resampled.rejected
        for frame in camera.frames:
            if frame.name in resampled.done:
                records[frame.name] = _frame_record(frame, camera.astrometry[frame.name], resampled.done[frame.name])
                pixels[frame.name] = resampled.done[frame.name].frame
            if not camera.is_main and frame.dataset not in other_grids:
                other_grids[frame.dataset] = _working_grid(camera, box, main_box)
    if not records:
        raise StageError(f"No frame could be put on the grid. For {usable[0].name}, {set_aside[usable[0].name]}.")

    kept = [records[frame.name] for frame in usable if frame.name in records]
    warnings += alignment_warnings(
        [summary_of(frame) for camera in cameras for frame in camera.frames],
        [frame.epoch(pixels[frame.name]) for frame in kept],
        [frame.residual for frame in kept],
    )
    record = Registered(
        **dict(_working_grid(main, main_box, main_box)),
        target=position and main_box.local(position),
        placement=placement,
        checksums=frames.ingested.checksums,
        frames=kept,
        other_grids=other_grids,
        sharp_frames=list(sharp),
        set_aside=set_aside,
        warnings=warnings,
        notes=[] if window == target.window else [_WIDENED.format(asked=target.window, side=window)],
    )
    datasets = record.datasets(frame.epoch(pixels[frame.name]) for frame in kept)
    return Registration.after(frames, registered=record, registered_datasets=datasets)


def _kept_position(target: Target, previous: Registered | None, placement: str) -> Position | None:
    """Where an earlier run put a target that is given by ra and dec, in the whole main grid frame.

    New frames would move the consensus of the WCSs a little, and with it the window and all later work.
    """
    if target.x is not None or previous is None or previous.target is None or previous.placement != placement:
        return None
    return previous.in_grid_frame(previous.target)


def _working_grid(camera: TiedCamera, box: Box, main_box: Box) -> Grid:
    """The pixels in that box of the camera's grid frame, with their tie to the main working grid."""
    origin = (box.x0, box.y0)
    wcs = cut_cards(camera.grid.wcs, origin) if camera.grid.wcs else None
    tie = None if camera.is_main else between_boxes(camera.tie.transform, main_box, box).coefficients.tolist()
    return Grid(grid=camera.grid.name, origin=origin, shape=box.shape, wcs=wcs, tie=tie)


@dataclass(frozen=True)
class _MatchingJob:
    stars: Lazy[Stars]
    wcs: Cards | None
    grid_stars: Lazy[Stars]
    grid_wcs: Cards | None
    grid_shape: tuple[int, int]
    is_grid_frame: bool
    registered: bool  # whether the frame is declared to lie on the grid frame's pixels
    stamp: Lazy[Frame] | None  # the whole frame, if it and the grid frame are so small that their stars may not do
    grid_stamp: Lazy[Frame] | None


@dataclass(frozen=True)
class StarMatch:
    """How one frame's stars match the grid frame's."""

    astrometry: Astrometry
    twin_distance: float  # pixels from each star to its second image, if the mount jumped


def _match_stars(
    grid: IngestedFrame, frames: Sequence[IngestedFrame], pixels: Mapping[str, FramePixels], mapper: StepMapper
) -> tuple[Camera, dict[str, str]]:
    """Match one camera's frames to its grid frame. Also returns why each unmatched, clouded or doubled one is lost."""

    def stamp_of(frame: IngestedFrame) -> Lazy[Frame] | None:
        is_small = max(frame.shape) <= LARGEST_STAMP
        return Deferred(pixels[frame.name].read, (Box.of(frame.shape),)) if is_small else None

    jobs = {
        frame.name: _MatchingJob(
            stars=pixels[frame.name].stars,
            wcs=frame.wcs,
            grid_stars=pixels[grid.name].stars,
            grid_wcs=grid.wcs,
            grid_shape=grid.shape,
            is_grid_frame=frame is grid,
            registered=frame.registered and grid.registered,
            stamp=stamp_of(frame),
            grid_stamp=stamp_of(grid),
        )
        for frame in frames
    }
    try:
        matches = mapper.each("Matching stars", _match_frame, jobs)
    finally:
        _matcher_for.cache_clear()
    astrometry = {name: match.astrometry for name, match in matches.done.items()}
    matched = [frame for frame in frames if frame.name in astrometry]
    flux_ratios = {name: found.flux_ratio for name, found in astrometry.items()}
    rejected = matches.rejected | clouded_frames([summary_of(frame) for frame in matched], flux_ratios)
    rejected |= doubled_frames({name: match.twin_distance for name, match in matches.done.items()})
    return Camera(grid, [frame for frame in matched if frame.name not in rejected], astrometry), rejected


@lru_cache(maxsize=1)
def _matcher_for(grid_stars: Lazy[Stars]) -> StarMatcher:
    """Kept from one frame to the next, with the grid's triangles."""
    return StarMatcher(grid_stars())


def _match_frame(job: _MatchingJob) -> StarMatch:
    """Find the map from the grid frame's pixels to one frame's, by their stars. The headers' WCS is only a hint."""
    stars = job.stars()
    if job.is_grid_frame:
        astrometry = Astrometry.of_grid_frame(stars)
    elif job.registered:
        astrometry = as_registered(job.grid_stars(), stars)
    else:
        astrometry = _match_by_stars_or_pixels(job, stars)
    return StarMatch(astrometry, twin_distance(stars))


def _match_by_stars_or_pixels(job: _MatchingJob, stars: Stars) -> Astrometry:
    """The map that the stars give or, if they fail in a small stamp, the shift that its pixels give."""
    match = _matcher_for(job.grid_stars)
    try:
        return match(stars, hint=lambda: map_between(job.grid_wcs, job.wcs, job.grid_shape))
    except FrameError:
        if job.stamp is None or job.grid_stamp is None:
            raise
        shifted = match_pixels(job.grid_stamp(), job.stamp(), grid_fwhm=match.grid.fwhm, frame_fwhm=stars.fwhm)
        if shifted is None:
            raise
        return shifted


@dataclass(frozen=True)
class _ResamplingJob:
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


def _resampling_jobs(camera: Camera, pixels: Mapping[str, FramePixels], box: Box) -> dict[str, _ResamplingJob]:
    jobs = {}
    for frame in camera.frames:
        summary = replace(summary_of(frame), dataset="")  # so that a frame can change datasets without being redone
        jobs[frame.name] = _ResamplingJob(
            pixels[frame.name].read, summary, frame.sky, camera.astrometry[frame.name], box, frame.registered
        )
    return jobs


def resample_frame(job: _ResamplingJob) -> Resampled:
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
