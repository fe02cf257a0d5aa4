"""Sort a run's files into science frames and calibration frames."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from lensblend.calibration.camera import StatedDetector
from lensblend.calibration.messages import IngestMessages, some
from lensblend.calibration.series import FramePlan
from lensblend.data.reading import Reading
from lensblend.errors import InputError
from lensblend.io.archives import archive_named
from lensblend.io.companions import GroupedFiles, group_files
from lensblend.io.datasets import (
    UNNAMED_BAND,
    DatasetRule,
    FrameLabel,
    Membership,
    Overrides,
    path_matches,
    sort_into_datasets,
)
from lensblend.io.exposure import Exposure
from lensblend.io.files import FrameFile, find_frames, require_frames
from lensblend.io.header import CameraName

CALIBRATION_KINDS = ("bias", "dark", "flat")

_UNSORTED = Membership("", UNNAMED_BAND, CameraName(), Overrides())
_SAME_GAIN = 1.2  # a factor. Some pipelines measure each frame's gain anew


@dataclass(frozen=True)
class ListedFrame:
    """A frame whose header has been read."""

    file: FrameFile
    exposure: Exposure
    membership: Membership = _UNSORTED  # of a science frame

    @property
    def name(self) -> str:
        """By which the settings and the results know it."""
        return self.exposure.name_in(self.file.name)

    @property
    def overrides(self) -> Overrides:
        """What the settings say of it."""
        return self.membership.overrides

    @property
    def seconds(self) -> float:
        """The exposure time, or 0 if the header has none."""
        return self.exposure.facts.exposure.value if self.exposure.facts.exposure else 0.0

    @property
    def filter(self) -> str | None:
        """The filter that the header names."""
        return self.exposure.facts.band.value if self.exposure.facts.band else None

    @property
    def exposure_to_read(self) -> Exposure:
        """The exposure, without its overscan correction if the user says that it is calibrated."""
        if not self.overrides.calibrated:
            return self.exposure
        return replace(self.exposure, layout=replace(self.exposure.layout, amplifiers=()))

    def plan(self, bias_scatter: float | None, *, has_dark: bool) -> FramePlan:
        """The plan for measuring it, with the gain, read noise and saturation from the settings, or else the header.

        Args:
            bias_scatter: The read noise that its bias frames show, in counts.
            has_dark: Whether a master dark is applied to it.
        """
        facts = self.exposure.facts
        given = StatedDetector.by_the_user(self.overrides.gain, self.overrides.read_noise, self.overrides.saturation)
        unit_gain = {"electrons": 1.0, "electrons per second": self.seconds}.get(facts.unit)
        stated = StatedDetector(
            gain=given.gain or facts.gain or (Reading(unit_gain, "BUNIT") if unit_gain else None),
            read_noise=given.read_noise or facts.read_noise,
            saturation=given.saturation or facts.saturation,
            read_counts=bias_scatter,
        )
        rough_gain = round(math.log(stated.gain.value, _SAME_GAIN)) if stated.gain else None
        detector = self.membership.camera, self.overrides, self.exposure.chip, self.exposure.is_whole, rough_gain
        has_dark = has_dark or archive_named(self.exposure.archive).flags_hot_pixels
        return FramePlan(self.name, self.membership.dataset, detector, self.exposure.layout.trim, stated, has_dark)


def list_files(sources: Sequence[Path], rules: Sequence[DatasetRule]) -> GroupedFiles:
    """The run's frames, with the datasets' own calibration frames, each with the weight and mask files beside it.

    Raises:
        InputError: If a source is not there, or holds no frames.
    """
    for rule in rules:
        if rule.calibration:
            require_frames(rule.calibration)
    files = require_frames(sources)
    listed = {file.path.resolve() for file in files}
    names = {file.name for file in files}
    # The others are named apart, since the user's settings may know a frame by its name.
    for file in find_frames([source for rule in rules for source in rule.calibration]):
        if file.path.resolve() not in listed:
            files.append(replace(file, name=f"calibration/{file.name}") if file.name in names else file)
    return group_files(files)


def excluded_frames(
    paths: Mapping[str, Path], exclusions: Mapping[str, str], messages: IngestMessages
) -> dict[str, str]:
    """Find the frames that the setting `exclude` names.

    Args:
        paths: Each frame's file, by the frame's name.
        exclusions: The user's reason, which may be empty, for each name or pattern.
        messages: Is told of those that name no frame.

    Returns:
        The reason to set each aside, by its name.
    """
    reasons: dict[str, str] = {}
    for pattern, why in exclusions.items():
        names = [name for name in paths if name == pattern or name.endswith(f"/{pattern}")]
        names += [name for name, path in paths.items() if path_matches(path, pattern)]
        if not names:
            messages.warnings.append(f'"{pattern}" in exclude names no frame. Check its spelling.')
        reason = f"the settings leave it out: {why}" if why else f'the settings leave it out, as "{pattern}" in exclude'
        reasons = dict.fromkeys(names, reason) | reasons
    return reasons


def science_frames(
    frames: Sequence[ListedFrame], rules: Sequence[DatasetRule], general: Overrides, messages: IngestMessages
) -> list[ListedFrame]:
    """The frames of the sky, each with its dataset. See `sort_into_datasets` for `rules` and `general`."""
    # If the files' names alone made flats of them all, the names meant "flat-fielded".
    if all(one.exposure.kind == "flat" and not one.exposure.facts.kind and not one.exposure.fault for one in frames):
        frames = [replace(frame, exposure=replace(frame.exposure, kind="science")) for frame in frames]
    science = [frame for frame in frames if frame.exposure.kind == "science"]
    labels = [FrameLabel(frame.file.path, frame.exposure.facts, frame.exposure.cards) for frame in science]
    memberships = sort_into_datasets(labels, rules, general)
    for rule in rules:
        if not any(membership.rule == rule.name for membership in memberships):
            messages.warnings.append(
                f"[datasets.{rule.name}] applies to no frame. Check its files and header; `lensblend inspect` shows "
                "each frame's dataset."
            )
    for frame in science:
        if frame.exposure.wcs_problem:
            messages.warn_of(frame.name, frame.exposure.wcs_problem)
    for archive, count in Counter(frame.exposure.archive for frame in science if frame.exposure.archive).items():
        messages.notes.append(f"{count} of {len(science)} frames were read by the conventions of {archive}.")
    if count := sum(bool(frame.file.companions) for frame in science):
        roles = " and ".join(sorted({one.role for frame in science for one in frame.file.companions}))
        messages.notes.append(f"The {roles} files beside {count} of {len(science)} frames were read with them.")
    if count := sum(bool(frame.exposure.plane.areas) for frame in science):
        messages.notes.append(f"{count} of {len(science)} frames were multiplied by their pixels' areas.")
    return [replace(frame, membership=membership) for frame, membership in zip(science, memberships, strict=True)]


def calibration_frames(
    frames: Sequence[ListedFrame],
    science: Sequence[ListedFrame],
    read_chip: Callable[[list[FrameFile], str], list[ListedFrame]],
    messages: IngestMessages,
) -> list[ListedFrame]:
    """The usable bias, dark and flat frames: a mosaic's, once for each chip that the science frames need.

    Args:
        frames: All of the run's frames.
        science: Those of the sky.
        read_chip: Reads the headers of one named chip in each of some mosaics.
        messages: Is told of the frames that are left out.
    """
    if others := [frame.name for frame in frames if frame.exposure.kind == "other"]:
        messages.notes.append(f"Passed over as neither science, bias, dark nor flat: {some(others)}.")
    if strays := [frame.name for frame in frames if frame.exposure.facts.kind == Reading("other", "PRODTYPE")]:
        messages.warnings.append(
            f"Weight and quality files were not used, since no frame's name goes with theirs: {some(strays)}. Give "
            "them the archive's own names, or names such as a.weight.fits and a.mask.fits for a.fits."
        )
    taken = {frame.file for frame in science}
    found = [frame for frame in frames if frame.exposure.kind in CALIBRATION_KINDS and frame.file not in taken]
    mosaics = list(dict.fromkeys(frame.file for frame in found if frame.exposure.chip))
    found = [frame for frame in found if not frame.exposure.chip]
    for chip in sorted({frame.exposure.chip for frame in science if frame.exposure.chip}):
        found += read_chip(mosaics, chip)
    for frame in found:
        if frame.exposure.fault:
            messages.leave_out(frame.name, frame.exposure.fault)
    return [frame for frame in found if not frame.exposure.fault]


def check_bands(frames: Sequence[ListedFrame], messages: IngestMessages) -> None:
    """Warn of frames with no band, and of filters that the settings merge."""
    filters = defaultdict(set)
    for frame in frames:
        if frame.filter:
            filters[frame.membership.dataset, frame.membership.rule].add(frame.filter)
    for (_, rule), merged in filters.items():
        if len(merged) > 1:
            messages.warnings.append(
                f"The headers name the bands {', '.join(sorted(merged))}, but band in "
                f"[{f'datasets.{rule}' if rule else 'instrument'}] makes one light curve of them. "
                "Remove it if the filters really differ."
            )
    for frame in frames:
        if not (frame.filter or frame.overrides.band):
            clause = f'the header names no band, so it is called "{UNNAMED_BAND}"; set band in [instrument]'
            messages.warn_of(frame.name, clause)


def nothing_usable(frames: Sequence[ListedFrame], set_aside: dict[str, str]) -> InputError:
    """The error for a run that is left with no science frame. It gives the commonest reason."""
    if not set_aside:
        kinds = Counter(frame.exposure.kind for frame in frames)
        found = ", ".join(f"{count} {kind}" for kind, count in kinds.items())
        return InputError(f"No frames of the sky were found, only {found}. `lensblend inspect` shows what each is.")
    [(reason, _)] = Counter(set_aside.values()).most_common(1)
    name = next(name for name in set_aside if set_aside[name] == reason)
    return InputError(f"No frames are of use: all {len(set_aside)} were set aside. {name}: {reason}.")
