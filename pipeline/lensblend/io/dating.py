"""Find one direction on the sky for the event, and a date for every frame."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from itertools import pairwise
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from lensblend.calibration.messages import IngestMessages
from lensblend.data.arrays import Array
from lensblend.data.site import SpacePosition
from lensblend.io.archives import archive_named
from lensblend.io.pointing import Direction, separation
from lensblend.io.site import l2_from_earth
from lensblend.io.sorting import ListedFrame
from lensblend.io.times import DAY, common_direction, corrected_dates

_FIRST_DAY = 2450000.0  # where the count begins when no frame has a date
_REMEDY = "name the right card in [instrument.cards]"
_FAR = 3.0  # degrees: wider than any camera's field


class FrameDates(NamedTuple):
    """The middle of each frame's exposure."""

    hjd: Array  # (frames,) days, UTC
    bjd_tdb: Array  # (frames,) days
    timed: list[bool]  # false where the header gave no time of day
    direction: Direction | None  # for which the light's travel time was corrected
    from_earth: list[SpacePosition | None]  # None on the ground


def date_frames(frames: Sequence[ListedFrame], target: Direction | None, messages: IngestMessages) -> FrameDates:
    """Date the frames.

    Args:
        frames: In order of name. Those without a time are placed by that order.
        target: The event's ra and dec in degrees, if the user gave them.
        messages: Is told of missing and uncertain times.
    """
    times = [frame.exposure.facts.time for frame in frames]
    jd = np.array([time.jd if time else np.nan for time in times])
    timed = [time is not None and not time.is_day for time in times]
    for frame, time in zip(frames, times, strict=True):
        if time is None or time.is_day:
            caveat = time.caveat if time else "the header gives no time"
            messages.warn_of(frame.name, f"{caveat}, so the times only follow the order of the names; {_REMEDY}")
        elif time.caveat:
            messages.warn_of(frame.name, f"the time is uncertain: {time.caveat}; {_REMEDY}")
    _check_repeats(frames, messages)
    # A frame with no time goes between its neighbours by name, and a second after the last, to keep the order.
    order = np.arange(len(jd))
    known = np.isfinite(jd)
    jd = np.interp(order, order[known], jd[known]) if known.any() else _FIRST_DAY + order
    jd = jd + np.where(timed, 0, (order + 1) / DAY)
    direction = _direction(frames, target, messages)
    places = _space_positions(frames, jd, messages)
    from_earth = np.array([place or (0.0, 0.0, 0.0) for place in places])
    return FrameDates(*corrected_dates(jd, direction, from_earth), timed, direction, places)


def _space_positions(frames: Sequence[ListedFrame], jd: Array, messages: IngestMessages) -> list[SpacePosition | None]:
    """Where each frame was taken, at its Julian date `jd`: by its ephemeris, or at L2 if its telescope is there."""
    places = [frame.exposure.facts.from_earth for frame in frames]
    at_l2 = [archive_named(frame.exposure.archive).orbits_l2 for frame in frames]
    unplaced = [index for index, place in enumerate(places) if at_l2[index] and place is None]
    if not unplaced:
        return places
    for index, place in zip(unplaced, l2_from_earth(jd[unplaced]).round(9).tolist(), strict=True):
        places[index] = SpacePosition(*place)
    messages.notes.append(
        f"{len(unplaced)} frames from {frames[unplaced[0]].exposure.archive} give no usable ephemeris, so the "
        "telescope is taken to be at the Sun–Earth L2 point, 0.01 au beyond the Earth. Its orbit about that point is "
        "left out of the times, by up to 3 s, and of parallax."
    )
    return places


def _check_repeats(frames: Sequence[ListedFrame], messages: IngestMessages) -> None:
    """One camera cannot begin an exposure before the last has ended, so a time that says so is wrong."""
    by_camera = defaultdict(list)
    for frame in frames:
        if (time := frame.exposure.facts.time) and not time.is_day:
            by_camera[frame.membership.dataset, frame.exposure.chip].append((time.jd, frame))
    for (dataset, _), timed in by_camera.items():
        timed.sort(key=itemgetter(0))
        clashes = [
            (one.name, other.name)
            for (earlier, one), (later, other) in pairwise(timed)
            # Clocks are often read to the second, and exposure times are rounded.
            if (later - earlier) * DAY < (one.seconds + other.seconds) / 4 - 1
            or (later == earlier and not 0 < one.seconds < 1)
        ]
        if clashes:
            count = len({name for pair in clashes for name in pair})
            listed = "; ".join(" and ".join(pair) for pair in clashes[:3]) + ("; ..." if clashes[3:] else "")
            messages.warnings.append(
                f"{count} different frames of {dataset} "
                f"share a time with another, or overlap it ({listed}). One of each pair has the wrong time, and so the "
                f"wrong magnification: correct its header, remove it, or {_REMEDY}."
            )


def _direction(frames: Sequence[ListedFrame], target: Direction | None, messages: IngestMessages) -> Direction | None:
    """The direction for the light-time correction: the target's, or else the frames' common pointing."""
    pointings = [frame.exposure.facts.pointing.value for frame in frames if frame.exposure.facts.pointing]
    pointing = common_direction(pointings) if pointings else None
    if target and pointing and separation(target, pointing) > _FAR:
        messages.warnings.append(
            f"The target's ra and dec lie {separation(target, pointing):.0f}° from where the headers point. The times "
            "were corrected for the target; check that both of its coordinates are in degrees."
        )
    if not (target or pointing):
        messages.warnings.append(
            "No header gives a pointing, so hjd and bjd_tdb lack the light-time correction, of up to 8.3 minutes. "
            "Give ra and dec in [target]."
        )
    return target or pointing
