"""Put each camera's frames on one grid, and tie the cameras' grids together."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache

from lensblend.data.arrays import Position
from lensblend.data.box import Box
from lensblend.data.frame import Frame
from lensblend.data.lazy import Deferred, Lazy
from lensblend.data.mapper import IN_MEMORY, StepMapper
from lensblend.engine.storage import fingerprint
from lensblend.errors import FrameError, StageError
from lensblend.records.ingest import IngestedFrame
from lensblend.records.register import Registered
from lensblend.registration.choice import check_grid, clouded_frames, unfit_frames
from lensblend.registration.correlation import LARGEST_STAMP, match_pixels
from lensblend.registration.doubling import doubled_frames, twin_distance
from lensblend.registration.matching import StarMatcher
from lensblend.registration.sky import Cards, map_between
from lensblend.registration.solution import Astrometry, as_registered
from lensblend.registration.stars import Stars
from lensblend.settings.target import Target
from lensblend.steps.fine_grid import choose_fine_grid, cut_out_frames
from lensblend.steps.grids import (
    Camera,
    by_camera,
    pick_grid,
    place_target,
    summary_of,
    target_frame,
    tie_cameras,
)
from lensblend.steps.resampling import resample_cameras, working_grid
from lensblend.steps.results import FramePixels, Frames, Registration
from lensblend.steps.sharp_frames import find_sharp_frames


def register(
    frames: Frames, target: Target, *, previous: Registered | None = None, mapper: StepMapper = IN_MEMORY
) -> Registration:
    """Match each frame's stars to its camera's grid frame, and resample it onto that grid.

    Undersampled frames with a steady PSF are only cut out, since they are measured on their own pixels.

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
    fine = choose_fine_grid(cameras, target, position)
    if fine.box:
        placed = cut_out_frames(main, frames.pixels, fine.box, mapper)
    else:
        placed = resample_cameras(cameras, frames.pixels, position, target.window, mapper)
    set_aside |= placed.set_aside
    if not placed.frames:
        raise StageError(f"No frame could be put on the grid. For {usable[0].name}, {set_aside[usable[0].name]}.")

    kept = [placed.frames[frame.name] for frame in usable if frame.name in placed.frames]
    record = Registered(
        **dict(working_grid(main, placed.box, placed.box)),
        target=position and placed.box.local(position),
        placement=placement,
        checksums=frames.ingested.checksums,
        frames=kept,
        other_grids=placed.other_grids,
        sharp_frames=list(sharp),
        set_aside=set_aside,
        warnings=warnings + fine.warnings + placed.warnings,
        notes=placed.notes,
    )
    datasets = record.datasets(frame.epoch(placed.pixels[frame.name]) for frame in kept)
    return Registration.after(frames, registered=record, registered_datasets=datasets)


def _kept_position(target: Target, previous: Registered | None, placement: str) -> Position | None:
    """Where an earlier run put a target that is given by ra and dec, in the whole main grid frame.

    New frames would move the consensus of the WCSs a little, and with it the window and all later work.
    """
    if target.x is not None or previous is None or previous.target is None or previous.placement != placement:
        return None
    return previous.in_grid_frame(previous.target)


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
