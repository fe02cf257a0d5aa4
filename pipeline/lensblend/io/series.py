"""Plan the measuring of a series: what each frame's job is, and which frames speak for a whole camera."""

from __future__ import annotations

import hashlib
import math
import os
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from lensblend.calibration import hot_pixels
from lensblend.calibration.camera import CameraValues, StatedDetector
from lensblend.data.arrays import Array
from lensblend.data.box import Box
from lensblend.io.fitsfile import open_fits
from lensblend.io.library import MasterChoice
from lensblend.io.masters import STRIP_VALUES
from lensblend.io.overscan import read_trimmed
from lensblend.io.recipe import MasterKeys
from lensblend.io.sorting import ListedFrame

T = TypeVar("T")

MOST_FOR_CAMERA, MOST_FOR_FILTERS = 128, 100  # frames
_MOST_FOR_PATTERNS = 32
_SAME_GAIN = 1.2


@dataclass(frozen=True)
class HotPixelMap:
    """A stored map of one detector's hot pixels."""

    key: str
    digest: str  # of where they are, whichever frames showed them
    count: int
    trim: Box  # of the frames that it fits


@dataclass(frozen=True)
class FramePlan:
    """All that goes into the measuring of one science frame."""

    frame: ListedFrame
    masters: MasterKeys
    stated: StatedDetector
    hot_pixels: HotPixelMap | None = None
    seek_patterns: bool = False  # for warnings alone, so no part of its `identity`

    @classmethod
    def of(cls, frame: ListedFrame, choice: MasterChoice) -> FramePlan:
        """The plan for a frame with these masters, before anything is known from its camera's other frames."""
        return cls(frame, choice.keys, frame.stated_detector(choice.bias_scatter))

    def knowing(self, values: CameraValues, hot: HotPixelMap | None) -> FramePlan:
        """The plan, with what the camera's frames showed together."""
        fits = hot is not None and hot.trim == self.trim and not self.masters.dark
        return replace(self, stated=values.added_to(self.stated), hot_pixels=hot if fits else None)

    @property
    def name(self) -> str:
        return self.frame.file.name

    @property
    def identity(self) -> tuple[object, ...]:
        """All that the result depends on."""
        file, exposure = self.frame.file, self.frame.exposure_to_read
        contents = [file.checksum, *(companion.role for companion in file.companions)]
        hot = self.hot_pixels.digest if self.hot_pixels else None
        return file.name, contents, exposure.hdu, exposure.layout, self.masters, self.stated, hot

    @property
    def detector(self) -> Hashable:
        """The same for frames of one camera and chip, in one unit. Some pipelines measure each frame's gain anew."""
        membership, exposure = self.frame.membership, self.frame.exposure
        rough_gain = round(math.log(self.stated.gain.value, _SAME_GAIN)) if self.stated.gain else None
        return membership.camera, membership.overrides, exposure.chip, exposure.is_whole, rough_gain

    @property
    def trim(self) -> Box:
        """The detector's pixels that the frame has."""
        return self.frame.exposure.layout.trim


def grouped(items: Iterable[T], key: Callable[[T], Hashable]) -> list[list[T]]:
    """The items, in groups of equal key."""
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return list(groups.values())


def representatives(plans: Sequence[FramePlan], most: int) -> list[FramePlan]:
    """A fair sample, in order. It is drawn by the frames' names, so that it seldom changes when a frame is added."""
    drawn = sorted(plans, key=lambda plan: hashlib.sha256(os.fsencode(plan.name)).digest())[:most]
    names = {plan.name for plan in drawn}
    return [plan for plan in plans if plan.name in names]


def camera_sample(plans: Sequence[FramePlan]) -> list[FramePlan]:
    """The plans of the frames that speak for one detector. Some of them also seek patterns in the sky."""
    searched = {plan.name for plan in representatives(plans, _MOST_FOR_PATTERNS)}
    return [replace(plan, seek_patterns=plan.name in searched) for plan in representatives(plans, MOST_FOR_CAMERA)]


def read_hot_pixels(frames: Sequence[ListedFrame], fwhm: float) -> Array:
    """Search frames of one detector for hot pixels, a strip at a time. See `find_hot_pixels`."""
    whole = Box.of(frames[0].exposure.layout.trim.shape)
    hot = np.zeros(whole.shape, bool)
    strips = -(-len(frames) * hot.size // (2 * STRIP_VALUES))
    for rows in np.array_split(np.arange(whole.y1), strips):
        strip = Box(0, int(rows[0]), whole.x1, int(rows[-1]) + 1)
        box = strip.grown(hot_pixels.BORDER).overlap(whole)
        stack = np.empty((len(frames), *box.shape), np.float32)
        for layer, frame in zip(stack, frames, strict=True):
            with open_fits(frame.file.path) as hdus:
                layer[:] = read_trimmed(hdus[frame.exposure.hdu], frame.exposure.layout, box)
        hot[rows] = hot_pixels.find_hot_pixels(stack, fwhm)[strip.within(box)]
    return hot
