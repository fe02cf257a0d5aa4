"""Which frames are no part of the light curve, but a sharp image of the field. Part of `register`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial

from lensblend.data.accuracy import ACCURACY
from lensblend.data.box import Box
from lensblend.errors import FrameError
from lensblend.records.ingest import IngestedFrame
from lensblend.records.register import by_dataset
from lensblend.registration.matching import StarMatcher
from lensblend.registration.sky import map_between
from lensblend.steps.results import FramePixels

FEW_FRAMES = 16  # the dithers of one visit

_REASON = "it is taken for a sharp image, which gives no grid"


def find_sharp_frames(frames: Sequence[IngestedFrame], pixels: Mapping[str, FramePixels]) -> dict[str, str]:
    """Why each frame of a sharp image is not registered, by its name. `solve` ties it to the stars at the source.

    A sharp image is a dataset of few frames, with several times the resolution of the frames that saw the event.
    """
    largest, *others = by_dataset(frames).values()
    series = [largest, *(members for members in others if len(members) > FEW_FRAMES)]
    sharp: dict[str, str] = {}
    for members in others:
        if len(members) <= FEW_FRAMES:
            of_same_camera = [one for one in series if _camera_of(one[0]) == _camera_of(members[0])]
            if _is_sharper(_deepest(members), _deepest((of_same_camera or series)[0]), pixels):
                sharp |= {frame.name: _REASON for frame in members}
    return sharp


def _camera_of(frame: IngestedFrame) -> tuple[object, ...]:
    return frame.telescope, frame.camera, frame.shape


def _deepest(frames: Sequence[IngestedFrame]) -> IngestedFrame:
    return max(frames, key=lambda frame: (frame.star_count, -frame.fwhm))


def _is_sharper(frame: IngestedFrame, of_event: IngestedFrame, pixels: Mapping[str, FramePixels]) -> bool:
    """Whether the frame has several times the resolution of one that saw the event, or may have.

    A far sharper frame splits the other's stars, so the two seldom match as they are. Another camera's frame that
    does not match is therefore given its chance, whatever its WCS says.
    """
    hint = partial(map_between, of_event.wcs, frame.wcs, of_event.shape)
    try:
        scale = StarMatcher(pixels[of_event.name].stars())(pixels[frame.name].stars(), hint=hint).scale
    except FrameError:
        if _camera_of(frame) != _camera_of(of_event):
            return True
        through_sky = hint()
        scale = through_sky.scale_at(Box.of(of_event.shape).centre) if through_sky else 0.0
    # Seeing alone does not make a sharp image: its pixels are finer too.
    return min(scale, scale * of_event.fwhm / frame.fwhm) > ACCURACY.least_sharpness
