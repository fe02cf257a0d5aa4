"""Choose the calibration frames that belong to each science frame, and ask for their masters."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from lensblend.calibration.messages import IngestMessages
from lensblend.io.datasets import DatasetRule
from lensblend.io.exposure import Exposure
from lensblend.io.files import find_frames
from lensblend.io.header import CameraName
from lensblend.io.recipe import Layout, MasterKeys
from lensblend.io.sorting import ListedFrame

_TAKEN_AS_CALIBRATED = (
    "the pixels are not a camera's whole numbers, so they were taken as calibrated already; if they are not, set "
    "calibrated = false in [instrument]"
)
_MOST_FRAMES = 50  # in one master: more gain nothing
_FEWEST_IN_A_NIGHT = 3  # fewer cannot reject a cosmic ray
_SAME_EXPOSURE = 0.05
_NOTHING = MasterKeys()


@dataclass(frozen=True)
class MasterRequest:
    """The frames that are to be combined into one master, and what is to be subtracted from them first."""

    label: str  # such as "master flat for band V"
    frames: Sequence[ListedFrame]
    layout: Layout  # of the science frames
    below: MasterKeys
    dark_seconds: float | None  # the exposure time of the dark in `below`, if it is to be scaled

    @property
    def identity(self) -> tuple[object, ...]:
        """All that the master depends on."""
        sources = [(frame.name, frame.file.checksum, frame.exposure) for frame in self.frames]
        return sources, self.layout, self.below, self.dark_seconds


@dataclass(frozen=True)
class StoredMaster:
    """A master that has been made."""

    key: str
    seconds: float  # its exposure time
    scatter: float | None  # of one frame about it
    skipped: dict[str, str]  # a reason for each file that was left out


class MasterChoice(NamedTuple):
    """The masters for one science frame."""

    keys: MasterKeys = MasterKeys()
    bias_scatter: float | None = None  # the read noise that its bias frames show, in counts
    warnings: tuple[str, ...] = ()  # each completes "In these frames, ..."


@dataclass(frozen=True)
class _DetectorFrames:
    """The calibration frames of one detector."""

    frames: list[ListedFrame]
    layout: Layout
    midnight: float  # the fraction of a Julian day at the middle of its nights
    is_misfit: bool  # it was offered frames, but none of its size

    def of_kind(self, kind: str) -> list[ListedFrame]:
        return [frame for frame in self.frames if frame.exposure.kind == kind]

    def night_of(self, frame: ListedFrame) -> int | None:
        """A number for the night, from noon to noon. None if the frame has no time of day."""
        time = frame.exposure.facts.time
        return round(time.jd - self.midnight) if self.frames and time and not time.is_day else None


@dataclass
class CalibrationLibrary:
    """The run's calibration frames. Each master is made when a science frame first needs it.

    Attributes:
        frames: The bias, dark and flat frames.
        science: The frames that they are to serve.
        rules: The [datasets] tables, which may give a dataset calibration frames of its own.
        make: Makes and stores a master, or returns the reason why it cannot.
        messages: Is told what was made, and what was lacking.
    """

    frames: list[ListedFrame]
    science: Sequence[ListedFrame]
    rules: Sequence[DatasetRule]
    make: Callable[[MasterRequest], StoredMaster | str]
    messages: IngestMessages
    _made: dict[str, StoredMaster | None] = field(default_factory=dict)
    _chosen: dict[object, MasterChoice] = field(default_factory=dict)
    _by_detector: dict[object, _DetectorFrames] = field(default_factory=dict)

    def masters_for(self, science: ListedFrame) -> MasterChoice:
        """Choose, and make if need be, the masters for a science frame."""
        exposure, membership = science.exposure, science.membership
        detector = membership.rule, membership.camera, exposure.layout, exposure.chip
        if detector not in self._by_detector:
            self._by_detector[detector] = self._frames_for(science)
        available = self._by_detector[detector]
        night = available.night_of(science)
        situation = detector, night, exposure.facts.done, exposure.is_whole, science.filter, science.seconds
        if situation not in self._chosen:
            self._chosen[situation] = self._choose(science, available, night)
        choice = self._chosen[situation]
        for clause in choice.warnings:
            self.messages.warn_of(science.name, clause)
        return choice

    def _frames_for(self, science: ListedFrame) -> _DetectorFrames:
        """The calibration frames that may serve a science frame: its dataset's own or its camera's, of its size."""
        camera = science.membership.camera
        exposure = science.exposure
        owned = {rule.name: {file.path.resolve() for file in find_frames(rule.calibration)} for rule in self.rules}
        if own := owned.get(science.membership.rule or ""):
            offered = [frame for frame in self.frames if frame.file.path.resolve() in own]
        else:
            # Darks are often taken off the telescope, so a frame is another camera's only if it fits that one better.
            taken = set().union(*owned.values())
            cameras = {frame.membership.camera for frame in self.science}
            offered = [
                frame
                for frame in self.frames
                if frame.file.path.resolve() not in taken
                and _likeness(frame, camera) == max(_likeness(frame, other) for other in cameras)
            ]
        shapes = exposure.layout.shape, exposure.layout.trim.shape
        fitting = [one for one in offered if one.exposure.chip == exposure.chip and one.exposure.layout.shape in shapes]
        midnight = _midnight([frame for frame in self.science if frame.membership.camera == camera])
        return _DetectorFrames(fitting, exposure.layout, midnight, is_misfit=bool(offered) and not fitting)

    def _choose(self, science: ListedFrame, available: _DetectorFrames, night: int | None) -> MasterChoice:
        """The bias, dark and flat that the frame still needs, from those of its detector and its night."""
        exposure = science.exposure
        calibrated = science.overrides.calibrated
        done = exposure.facts.done if calibrated is None else ()
        if calibrated or "flat" in done:
            return MasterChoice()
        if available.is_misfit:
            return MasterChoice(warnings=("no calibration frame is of the same size, so none was applied",))
        if not (available.frames or available.layout.amplifiers):
            return MasterChoice()
        if calibrated is None and available.frames and _looks_processed(exposure, available.frames):
            return MasterChoice(warnings=(_TAKEN_AS_CALIBRATED,))
        bias = self._bias(available, night)
        # A dark can be scaled to another exposure time only once its bias level is out.
        scalable = bias is not None or bool(available.layout.amplifiers) or "bias" in done
        dark = None if "dark" in done else self._dark(available, night, science.seconds, scalable=scalable)
        # The band in the settings names the light curve. It chooses a flat only where the header has none.
        flat = self._flat(available, night, science.filter or science.overrides.band, scalable=scalable)
        warnings = [] if flat else [f"there is no usable flat{f' for band {science.filter}' if science.filter else ''}"]
        if dark and not scalable and abs(dark.seconds - science.seconds) > _SAME_EXPOSURE * science.seconds:
            warnings.append("the dark is of another exposure time, and cannot be scaled without bias frames")
        if flat and not (scalable or available.of_kind("dark")):
            warnings.append("there is no overscan, bias or dark, so the flat was applied with the bias level left in")
        scale = science.seconds / dark.seconds if dark and scalable and dark.seconds and science.seconds else 1.0
        keys = MasterKeys(
            bias=None if "bias" in done else _key(bias),
            dark=_key(dark),
            dark_scale=scale,
            flat=_key(flat),
            dark_holds_bias=dark is not None and not scalable,
        )
        return MasterChoice(keys, bias.scatter if bias else None, tuple(warnings))

    def _bias(self, available: _DetectorFrames, night: int | None) -> StoredMaster | None:
        """The master bias for a night."""
        biases = available.of_kind("bias")
        return self._nightly(available, biases, night, lambda frames, _: self._master(frames, available.layout))

    def _dark(
        self, available: _DetectorFrames, night: int | None, seconds: float, *, scalable: bool
    ) -> StoredMaster | None:
        """From the longest darks, if they can be scaled; or else from those nearest in exposure time."""
        darks = available.of_kind("dark")
        if not darks:
            return None
        times = sorted({dark.seconds for dark in darks})
        best = times[-1] if scalable else min(times, key=lambda time: abs(time - seconds))
        if scalable and seconds > 10 * best:
            return None  # darks for the flats: scaled so far, they would add more noise than they remove
        tolerance = 0.5 if scalable else _SAME_EXPOSURE

        def combine(frames: list[ListedFrame], night: int | None) -> StoredMaster | None:
            return self._master(frames, available.layout, MasterKeys(bias=_key(self._bias(available, night))))

        return self._nightly(
            available, [one for one in darks if abs(one.seconds - best) <= tolerance * best], night, combine
        )

    def _flat(
        self, available: _DetectorFrames, night: int | None, band: str | None, *, scalable: bool
    ) -> StoredMaster | None:
        """The master flat for a night and a band, from flats that have had their own bias and dark taken out."""
        flats = available.of_kind("flat")
        if any(flat.filter for flat in flats):
            flats = [flat for flat in flats if flat.filter == band]

        def combine(frames: list[ListedFrame], night: int | None) -> StoredMaster | None:
            dark = self._dark(available, night, float(np.median([flat.seconds for flat in frames])), scalable=scalable)
            below = MasterKeys(bias=_key(self._bias(available, night)), dark=_key(dark))
            return self._master(frames, available.layout, below, dark.seconds if dark and scalable else None)

        return self._nightly(available, flats, night, combine)

    def _nightly(
        self,
        available: _DetectorFrames,
        frames: list[ListedFrame],
        night: int | None,
        combine: Callable[[list[ListedFrame], int | None], StoredMaster | None],
    ) -> StoredMaster | None:
        """The master from the night's own frames, if it has enough; or else the one from all of them."""
        own = [frame for frame in frames if night is not None and available.night_of(frame) == night]
        is_enough = len(own) >= _FEWEST_IN_A_NIGHT or any(frame.exposure.facts.is_master for frame in own)
        if is_enough and (master := combine(own, night)):
            return master
        nights = {available.night_of(frame) for frame in frames}
        # Frames that are all of one night are themselves calibrated with that night's masters.
        return combine(frames, nights.pop() if len(nights) == 1 else None) if frames else None

    def _master(
        self, frames: list[ListedFrame], layout: Layout, below: MasterKeys = _NOTHING, dark_seconds: float | None = None
    ) -> StoredMaster | None:
        """Ask for the master of these frames, unless it has been made. See `MasterRequest` for the arguments."""
        frames = [frame for frame in frames if not frame.exposure.facts.is_master] or frames
        frames = frames[:: math.ceil(len(frames) / _MOST_FRAMES)]
        layout = replace(layout, unconfirmed=False)
        kind = frames[0].exposure.kind
        band = frames[0].filter
        label = f"master {kind}" + (f" for band {band}" if band and kind == "flat" else "")
        request = MasterRequest(label, frames, layout, below, dark_seconds)
        identity = repr(request.identity)
        if identity not in self._made:
            self._made[identity] = self._noted(self.make(request), label, len(frames))
        return self._made[identity]

    def _noted(self, master: StoredMaster | str, label: str, count: int) -> StoredMaster | None:
        """Tell the user of a master that was made from `count` frames, or of the reason why it was not."""
        if isinstance(master, str):
            self.messages.warnings.append(f"There is no {label}: {master}.")
            return None
        for name, reason in master.skipped.items():
            self.messages.leave_out(name, reason)
        self.messages.master_made(label, count - len(master.skipped), count)
        return master


def _key(master: StoredMaster | None) -> str | None:
    return master.key if master else None


def _likeness(frame: ListedFrame, camera: CameraName) -> int:
    """Less by one for each of telescope, camera and binning in which the frame's header contradicts the camera."""
    own = frame.exposure.facts.camera
    return -sum(own.plain[index] != camera.plain[index] for index in own.known & camera.known)


def _midnight(frames: Sequence[ListedFrame]) -> float:
    """The circular mean of the science frames' times of day, which needs no longitude."""
    times = [time.jd % 1 for frame in frames if (time := frame.exposure.facts.time) and not time.is_day]
    return float(np.angle(np.sum(np.exp(2j * np.pi * np.array(times))))) / (2 * np.pi)


def _looks_processed(science: Exposure, calibrations: list[ListedFrame]) -> bool:
    """A frame with fractions in it has been through a pipeline, unless this camera's single frames have them too."""
    if science.is_whole or science.layout.amplifiers or science.facts.done:
        return False
    singles = [one.exposure for one in calibrations if not one.exposure.facts.is_master]
    counts = Counter(one.kind for one in singles)
    return all(one.is_whole for one in singles if counts[one.kind] > 1)
