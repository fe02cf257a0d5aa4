"""Measure a series of frames, each with what its camera's other frames show.

A gain, a saturation level and hot pixels belong to the camera. So a sample of each camera's frames is measured first,
and then every frame is measured with what the sample showed. Frames in files and frames in memory both come this way:
they differ only in their `FrameWorker`.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol, TypeVar

from lensblend.calibration import hot_pixels
from lensblend.calibration.camera import CameraValues, DetectorEvidence, StatedDetector, measure_camera
from lensblend.calibration.filters import FilterSplit
from lensblend.calibration.measurement import FrameMeasurement
from lensblend.calibration.messages import IngestMessages, camera_note, camera_warnings, filter_warning
from lensblend.data.box import Box
from lensblend.data.mapper import Outcomes
from lensblend.data.reading import Reading
from lensblend.data.sample import fair_sample

T = TypeVar("T")

_MOST_FOR_CAMERA = 128  # frames
_MOST_FOR_FILTERS = 100
_MOST_FOR_PATTERNS = 32


@dataclass(frozen=True)
class HotPixelMap:
    """A map of one detector's hot pixels, which the worker keeps.

    Attributes:
        key: By which the worker finds it.
        digest: Of where they are, whichever frames showed them.
        count: Of the hot pixels.
        trim: The detector's pixels that it covers.
    """

    key: str
    digest: str
    count: int
    trim: Box


@dataclass(frozen=True)
class FramePlan:
    """What goes into the measuring of one frame, besides its pixels.

    Attributes:
        name: The frame's.
        dataset: Its dataset's name.
        detector: The same for frames of one camera and chip, in one unit.
        trim: The detector's pixels that the frame has.
        stated: What is known of the detector.
        has_dark: Whether a master dark is applied, which shows the hot pixels itself.
        hot_pixels: Those that its camera's frames showed.
        seek_patterns: Whether to look for steps and fringes in its sky. That changes nothing but warnings.
    """

    name: str
    dataset: str
    detector: Hashable
    trim: Box
    stated: StatedDetector
    has_dark: bool = False
    hot_pixels: HotPixelMap | None = None
    seek_patterns: bool = False

    def knowing(self, values: CameraValues, hot: HotPixelMap | None) -> FramePlan:
        """The plan, with what the camera's frames showed together."""
        map_fits = hot is not None and hot.trim == self.trim and not self.has_dark
        return replace(self, stated=values.added_to(self.stated), hot_pixels=hot if map_fits else None)


@dataclass(frozen=True)
class FrameNumbers:
    """The numbers of a `FrameMeasurement`, without its arrays. See that class, `PixelRules` and `Stars` for each."""

    sky: float
    fwhm: float
    elongation: float
    star_count: int
    pedestal: float
    gain: Reading[float]
    read_noise: Reading[float]
    saturation: Reading[float] | None
    warnings: tuple[str, ...]
    evidence: DetectorEvidence

    @classmethod
    def of(cls, measurement: FrameMeasurement) -> FrameNumbers:
        """Take them from a measurement."""
        stars = measurement.stars
        return cls(
            sky=stars.sky - measurement.rules.pedestal,
            fwhm=stars.fwhm,
            elongation=stars.elongation,
            star_count=len(stars),
            pedestal=measurement.rules.pedestal,
            gain=measurement.gain,
            read_noise=measurement.read_noise,
            saturation=measurement.saturation,
            warnings=measurement.warnings,
            evidence=measurement.evidence,
        )


class FrameWorker(Protocol):
    """Does the work on the pixels, wherever those are kept. It never does the same work twice."""

    def measure(self, label: str, plans: Sequence[FramePlan]) -> Outcomes[FrameNumbers]:
        """Apply `measure_frame` to each frame. `label` names the work for the user."""

    def find_hot_pixels(self, plans: Sequence[FramePlan], fwhm: float) -> HotPixelMap | None:
        """Apply `find_hot_pixels` to these frames, of one size. None if there are none."""

    def compare_filters(self, datasets: Sequence[Sequence[FramePlan]]) -> list[FilterSplit | None]:
        """Apply `find_filter_split` to the stars of each group of frames, which have been measured."""


class MeasuredSeries(NamedTuple):
    """What came of measuring a series. All three are by the frame's name."""

    plans: dict[str, FramePlan]  # with which the usable frames were measured in the end
    numbers: dict[str, FrameNumbers]  # of the usable frames
    rejected: dict[str, str]  # the reason for each of the others


def measure_series(plans: Sequence[FramePlan], worker: FrameWorker, messages: IngestMessages) -> MeasuredSeries:
    """Measure every frame, with its camera's gain, saturation and hot pixels.

    Args:
        plans: One for each science frame, with only what its header and the settings say.
        worker: Has the pixels.
        messages: Is told what each camera showed, and each frame's warnings.
    """
    detectors = _grouped(plans, lambda plan: plan.detector)
    samples = [_camera_sample(own) for own in detectors]
    first_look = worker.measure("gain and saturation", [plan for sample in samples for plan in sample]).done

    settled = {plan.name: plan for plan in plans}
    for own, sample in zip(detectors, samples, strict=True):
        usable = [plan for plan in sample if plan.name in first_look]
        if not usable:
            continue
        values = measure_camera([first_look[plan.name].evidence for plan in usable])
        hot = _hot_pixels(usable, first_look, worker)
        settled |= {plan.name: plan.knowing(values, hot) for plan in own}
        camera = ", ".join(sorted({plan.dataset for plan in usable})) if len(detectors) > 1 else ""
        messages.notes += camera_note(camera, values, len(usable), hot.count if hot else 0)
        messages.warnings += camera_warnings(camera, values)

    measured = worker.measure("frames", list(settled.values()))
    for name, numbers in measured.done.items():
        for clause in numbers.warnings:
            messages.warn_of(name, clause)
    return MeasuredSeries({name: settled[name] for name in measured.done}, measured.done, measured.rejected)


def check_filters(plans: Iterable[FramePlan], worker: FrameWorker, messages: IngestMessages) -> None:
    """Warn of each dataset whose measured frames seem to have been taken through two filters."""
    samples = [_representatives(own, _MOST_FOR_FILTERS) for own in _grouped(plans, lambda plan: plan.dataset)]
    for sample, split in zip(samples, worker.compare_filters(samples), strict=True):
        if split:
            messages.warnings.append(filter_warning(sample[0].dataset, [plan.name for plan in sample], split))


def _hot_pixels(sample: list[FramePlan], numbers: dict[str, FrameNumbers], worker: FrameWorker) -> HotPixelMap | None:
    """Search those of a camera's frames that have no dark and are of its commonest size, if it is worth while."""
    by_trim = _grouped((plan for plan in sample if not plan.has_dark), lambda plan: plan.trim)
    plans = max(by_trim, key=len, default=[])
    fwhms = [numbers[plan.name].fwhm for plan in plans]
    if not hot_pixels.is_worth_searching(fwhms):
        return None
    return worker.find_hot_pixels(_representatives(plans, hot_pixels.MOST_FRAMES), min(fwhms))


def _camera_sample(plans: Sequence[FramePlan]) -> list[FramePlan]:
    """The plans of the frames that speak for one detector. Some of them also seek patterns in the sky."""
    searched = {plan.name for plan in _representatives(plans, _MOST_FOR_PATTERNS)}
    return [replace(plan, seek_patterns=plan.name in searched) for plan in _representatives(plans, _MOST_FOR_CAMERA)]


def _representatives(plans: Sequence[FramePlan], most: int) -> list[FramePlan]:
    """A fair sample, in order. It is drawn by the frames' names, so that it seldom changes when a frame is added."""
    return fair_sample(plans, most, lambda plan: plan.name)


def _grouped(items: Iterable[T], key: Callable[[T], Hashable]) -> list[list[T]]:
    """The items, in groups of equal key."""
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return list(groups.values())
