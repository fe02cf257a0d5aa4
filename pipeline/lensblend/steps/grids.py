"""Which frames share a pixel grid, which frame gives it, and where the target lies on it. Part of `register`."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from lensblend.data.arrays import Position
from lensblend.data.lazy import InMemory
from lensblend.errors import FrameError
from lensblend.records.ingest import IngestedFrame
from lensblend.records.register import Registered
from lensblend.registration.choice import FrameSummary, choose_grid
from lensblend.registration.placing import check_on_frame, place_direction
from lensblend.registration.solution import Astrometry
from lensblend.registration.tying import GridFrame, tie_grids
from lensblend.settings.frame_names import named_frame
from lensblend.settings.target import Target
from lensblend.steps.results import FramePixels
from lensblend.steps.sharp_frames import FEW_FRAMES

_VISIT = 0.5  # days


@dataclass(frozen=True)
class Camera:
    """Frames that share a grid, and how each one's stars match the grid frame's."""

    grid: IngestedFrame
    frames: list[IngestedFrame]
    astrometry: dict[str, Astrometry]  # by the frame's name: the map from the grid frame's pixels to its own


@dataclass(frozen=True)
class TiedCamera(Camera):
    """A camera whose grid is tied to the main one."""

    tie: Astrometry  # the map from the main grid frame's pixels to this camera's grid frame's
    is_main: bool


def summary_of(frame: IngestedFrame) -> FrameSummary:
    """What registration needs to know of a frame besides its pixels."""
    return FrameSummary(
        frame.name, frame.dataset, frame.shape, frame.exposure, frame.fwhm, frame.elongation, frame.star_count
    )


def by_camera(frames: Sequence[IngestedFrame], first: str | None) -> list[list[IngestedFrame]]:
    """Group the frames that share a grid: one dataset of each band of a camera.

    The group that holds the frame named `first` leads, and the larger groups follow before the smaller.
    """
    group_of_dataset: dict[str, tuple[object, ...]] = {}
    datasets_seen: Counter[tuple[object, ...]] = Counter()
    groups = defaultdict(list)
    for frame in frames:
        if frame.dataset not in group_of_dataset:
            # A camera's second dataset in one band was kept apart on purpose, so it gets a grid of its own.
            camera_and_band = (frame.telescope, frame.camera, frame.band)
            group_of_dataset[frame.dataset] = (frame.telescope, frame.camera, datasets_seen[camera_and_band])
            datasets_seen[camera_and_band] += 1
        groups[group_of_dataset[frame.dataset]].append(frame)
    return sorted(groups.values(), key=lambda group: (all(frame.name != first for frame in group), -len(group)))


def target_frame(
    target: Target, usable: Sequence[str], set_aside: Mapping[str, str], warnings: list[str]
) -> str | None:
    """The frame on which the settings give the target, which is then its camera's grid frame."""
    if target.frame is not None:
        return named_frame(target.frame, usable, set_aside)
    if target.x is None:
        return None
    warnings.append(
        f"[target] gives x and y but no frame, so they are taken to be on the first, {usable[0]}. "
        'Add frame = "its file name" to be sure.'
    )
    return usable[0]


def pick_grid(
    frames: Sequence[IngestedFrame], pixels: Mapping[str, FramePixels], named: str | None, previous: Registered | None
) -> IngestedFrame:
    """Of one camera's frames, the one that the settings name, else the one that served last time, else the best."""
    by_name = {frame.name: frame for frame in frames}
    served = [grid.grid for grid in (previous, *previous.other_grids.values())] if previous else []
    for name in (named, *served):
        if name in by_name:
            return by_name[name]
    best = choose_grid([summary_of(frame) for frame in frames], lambda index: pixels[frames[index].name].stars())
    return frames[best]


def tie_cameras(
    cameras: Sequence[Camera], pixels: Mapping[str, FramePixels], set_aside: dict[str, str]
) -> list[TiedCamera]:
    """Choose the main grid, and tie each camera's grid to it. The frames of one that cannot be tied are set aside."""
    grids = [GridFrame(pixels[one.grid.name].stars(), one.grid.shape, one.grid.wcs, _saw_event(one)) for one in cameras]
    main_index, ties = tie_grids(grids)
    main = cameras[main_index]
    tied = []
    for camera, tie in zip(cameras, ties, strict=True):
        if isinstance(tie, FrameError):
            reason = f"its camera could not be tied to {main.grid.name}: in {camera.grid.name}, {tie}"
            set_aside |= {frame.name: reason for frame in camera.frames}
        else:
            tied.append(TiedCamera(**vars(camera), tie=tie, is_main=camera is main))
    return tied


def _saw_event(camera: Camera) -> bool:
    """Whether its frames are more than one short visit, which cannot tell the source from its blend."""
    dates = [frame.hjd for frame in camera.frames]
    return len(dates) > FEW_FRAMES or max(dates, default=0.0) - min(dates, default=0.0) > _VISIT


def place_target(target: Target, cameras: Sequence[TiedCamera], warnings: list[str]) -> Position | None:
    """The target's 0-based position in the whole main grid frame, or None if the settings give no position."""
    if target.x is not None and target.y is not None:
        given_as = "x and y"
        camera = cameras[0]
        place = (target.x - 1, target.y - 1)
        warnings += _trim_warnings(camera.grid)
    elif target.ra is not None and target.dec is not None:
        given_as = "ra and dec"
        camera = max(cameras, key=lambda one: sum(bool(frame.wcs) for frame in one.frames))
        with_wcs = [(one.wcs, InMemory(camera.astrometry[one.name].transform)) for one in camera.frames if one.wcs]
        consensus = place_direction(target.ra, target.dec, with_wcs, camera.grid.shape)
        place = consensus.position
        warnings += consensus.warnings(camera.grid.name)
    else:
        return None
    check_on_frame(place, camera.grid.name, camera.grid.shape, given_as=given_as)
    main = next(one.grid for one in cameras if one.is_main)
    return check_on_frame(camera.tie.transform.back(place), main.name, main.shape, given_as=given_as)


def _trim_warnings(grid: IngestedFrame) -> list[str]:
    columns, rows = grid.trim_corner
    if not (columns or rows):
        return []
    return [
        f"Like every position, x and y in [target] count the pixels of {grid.name} once it is trimmed. "
        f"If you read them on the raw file, subtract {columns} from x and {rows} from y."
    ]
