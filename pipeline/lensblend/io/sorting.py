"""Sort a run's files into science frames, calibration frames and duplicates."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lensblend.calibration.camera import StatedDetector
from lensblend.calibration.noise import SETTINGS
from lensblend.data.arrays import Position
from lensblend.data.reading import Reading
from lensblend.errors import InputError
from lensblend.io.companions import attach_companions
from lensblend.io.datasets import UNNAMED_BAND, DatasetRule, FrameLabel, Membership, Overrides, sort_into_datasets
from lensblend.io.exposure import Exposure
from lensblend.io.files import FrameFile, find_frames, require_frames
from lensblend.io.header import CameraName
from lensblend.io.messages import IngestMessages, some

CALIBRATION_KINDS = ("bias", "dark", "flat")

_UNSORTED = Membership("", UNNAMED_BAND, CameraName(), Overrides())


@dataclass(frozen=True)
class ListedFrame:
    """A file whose header has been read."""

    file: FrameFile
    exposure: Exposure
    membership: Membership = _UNSORTED  # of a science frame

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

    def stated_detector(self, bias_scatter: float | None) -> StatedDetector:
        """The gain, read noise and saturation from the settings, or else from the header.

        Args:
            bias_scatter: The read noise that the frame's bias frames show, in counts.
        """
        facts, overrides = self.exposure.facts, self.overrides
        unit_gain = {"electrons": 1.0, "electrons per second": self.seconds}.get(facts.unit)

        def first(setting: float | None, card: Reading[float] | None) -> Reading[float] | None:
            return card if setting is None else Reading(setting, SETTINGS)

        return StatedDetector(
            gain=first(overrides.gain, facts.gain or (Reading(unit_gain, "BUNIT") if unit_gain else None)),
            read_noise=first(overrides.read_noise, facts.read_noise),
            saturation=first(overrides.saturation, facts.saturation),
            read_counts=bias_scatter,
        )


class FrameSignature(NamedTuple):
    """What tells whether two files hold one exposure."""

    frame: ListedFrame
    digest: str  # of its pixels
    brightest: list[Position]  # stars, in the file's own pixels
    has_flat: bool  # a master flat is applied to it


def list_files(sources: Sequence[Path], rules: Sequence[DatasetRule]) -> list[FrameFile]:
    """The run's frames, with the datasets' own calibration frames, each with the weight and mask files beside it.

    Raises:
        InputError: If a source is not there, or holds no frames.
    """
    for rule in rules:
        if rule.calibration:
            require_frames(rule.calibration)
    files = require_frames(sources)
    listed, names = {file.path.resolve() for file in files}, {file.name for file in files}
    # The others are named apart, since the user's settings may know a frame by its name.
    for file in find_frames([source for rule in rules for source in rule.calibration]):
        if file.path.resolve() not in listed:
            files.append(replace(file, name=f"calibration/{file.name}") if file.name in names else file)
    return attach_companions(files)


def watched_files(sources: Sequence[Path], rules: Sequence[DatasetRule]) -> list[Path]:
    """Every file that `list_files` leads to. A source that is not there is passed over."""
    files = find_frames([*sources, *(source for rule in rules for source in rule.calibration)])
    companions = [one.path for file in attach_companions(files) for one in file.companions]
    return list(dict.fromkeys([*(file.path for file in files), *companions]))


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
            messages.doubt(frame.file.name, frame.exposure.wcs_problem)
    if count := sum(bool(frame.file.companions) for frame in science):
        roles = " and ".join(sorted({one.role for frame in science for one in frame.file.companions}))
        messages.notes.append(f"The {roles} files beside {count} of {len(science)} frames were read with them.")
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
    if others := [frame.file.name for frame in frames if frame.exposure.kind == "other"]:
        messages.notes.append(f"Passed over as neither science, bias, dark nor flat: {some(others)}.")
    taken = {frame.file for frame in science}
    found = [frame for frame in frames if frame.exposure.kind in CALIBRATION_KINDS and frame.file not in taken]
    mosaics = [frame.file for frame in found if frame.exposure.chip]
    found = [frame for frame in found if not frame.exposure.chip]
    for chip in sorted({frame.exposure.chip for frame in science if frame.exposure.chip}):
        found += read_chip(mosaics, chip)
    for frame in found:
        if frame.exposure.fault:
            messages.leave_out(frame.file.name, frame.exposure.fault)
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
        name = frame.file.name
        if not (frame.filter or frame.overrides.band):
            messages.doubt(
                name, f'the header names no band, so it is called "{UNNAMED_BAND}"; set band in [instrument]'
            )


def find_duplicates(signatures: Sequence[FrameSignature], preferred: str | None) -> dict[str, str]:
    """Find copies, and second versions of one exposure: compressed, say, or raw beside calibrated.

    Args:
        signatures: Of all the science frames.
        preferred: The name of a frame that must be the one to stay.

    Returns:
        The reason to set each duplicate aside, by its name.
    """

    def merit(signature: FrameSignature) -> tuple[bool, bool, int]:
        name, exposure = signature.frame.file.name, signature.frame.exposure
        is_calibrated = signature.has_flat or "flat" in exposure.facts.done or not exposure.is_whole
        return name != preferred, not is_calibrated, len(name)

    reasons: dict[str, str] = {}
    originals: dict[str, FrameSignature] = {}
    simultaneous: dict[object, list[FrameSignature]] = defaultdict(list)
    for signature in sorted(signatures, key=merit):
        frame, original = signature.frame, originals.setdefault(signature.digest, signature)
        time = frame.exposure.facts.time
        if original is not signature:
            reasons[frame.file.name] = f"it is a duplicate of {original.frame.file.name}"
        elif time and not time.is_day and frame.seconds >= 1:
            simultaneous[time.jd, frame.membership.dataset].append(signature)
    # Many frames of one time are a clock that stood still.
    for first, *others in (group for group in simultaneous.values() if len(group) <= 3):
        for other in others:
            if _same_stars(first.brightest, other.brightest):
                reasons[other.frame.file.name] = f"it is a duplicate of the exposure in {first.frame.file.name}"
    return reasons


def _same_stars(one: list[Position], other: list[Position]) -> bool:
    """Whether half of them are at the same places, but for the whole pixels of a trim."""
    offsets = (np.array(one)[:, None] - np.array(other)).reshape(-1, 2)
    whole = offsets[(np.abs(offsets - offsets.round()) < 0.15).all(axis=1)].round()
    return 2 * max(Counter(map(tuple, whole)).values(), default=0) >= max(min(len(one), len(other)), 4)


def nothing_usable(frames: Sequence[ListedFrame], set_aside: dict[str, str]) -> InputError:
    """The error for a run that is left with no science frame."""
    if not set_aside:
        kinds = Counter(frame.exposure.kind for frame in frames)
        found = ", ".join(f"{count} {kind}" for kind, count in kinds.items())
        return InputError(
            f"No frames of the sky were found, only {found}. `lensblend inspect` shows how each was told."
        )
    reason = Counter(set_aside.values()).most_common(1)[0][0]
    name = next(name for name in set_aside if set_aside[name] == reason)
    return InputError(f"No frames are of use: all {len(set_aside)} were set aside. {name}: {reason}.")
