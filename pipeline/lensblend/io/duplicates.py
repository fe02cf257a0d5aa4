"""Find files that hold the same exposure: copies, and versions such as a raw frame beside its calibrated one."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lensblend.data.arrays import Position
from lensblend.io.sorting import ListedFrame

_MOST_VERSIONS = 3  # more frames of one time are a clock that stood still


class FrameSignature(NamedTuple):
    """What tells whether two files hold one exposure."""

    frame: ListedFrame
    digest: str  # of its pixels
    brightest: list[Position]  # stars, in the file's own pixels
    has_flat: bool  # a master flat is applied to it


def find_duplicates(signatures: Sequence[FrameSignature], preferred: str | None) -> dict[str, str]:
    """Find the frames with the same pixels as another, or the same time, dataset and stars.

    Args:
        signatures: Of all the science frames.
        preferred: The name of a frame that must be the one to stay.

    Returns:
        The reason to set each duplicate aside, by its name.
    """

    def rank(signature: FrameSignature) -> tuple[bool, bool, int]:
        """The one to keep comes first: the preferred, then a calibrated one, then the one of the shortest name."""
        exposure = signature.frame.exposure
        is_calibrated = signature.has_flat or "flat" in exposure.facts.done or not exposure.is_whole
        return signature.frame.name != preferred, not is_calibrated, len(signature.frame.name)

    reasons: dict[str, str] = {}
    originals: dict[str, FrameSignature] = {}
    simultaneous: dict[object, list[FrameSignature]] = defaultdict(list)
    for signature in sorted(signatures, key=rank):
        frame = signature.frame
        original = originals.setdefault(signature.digest, signature)
        time = frame.exposure.facts.time
        if original is not signature:
            reasons[frame.name] = f"it is a duplicate of {original.frame.name}"
        elif time and not time.is_day and frame.seconds >= 1:
            simultaneous[time.jd, frame.membership.dataset].append(signature)
    for first, *others in (group for group in simultaneous.values() if len(group) <= _MOST_VERSIONS):
        for other in others:
            if _same_stars(first.brightest, other.brightest):
                reasons[other.frame.name] = f"it is a duplicate of the exposure in {first.frame.name}"
    return reasons


def _same_stars(one: list[Position], other: list[Position]) -> bool:
    """Whether half of them are at the same places, but for the whole pixels of a trim."""
    offsets = (np.array(one)[:, None] - np.array(other)).reshape(-1, 2)
    whole_offsets = offsets[(np.abs(offsets - offsets.round()) < 0.15).all(axis=1)].round()
    most_at_one_offset = max(Counter(map(tuple, whole_offsets)).values(), default=0)
    return 2 * most_at_one_offset >= max(min(len(one), len(other)), 4)
