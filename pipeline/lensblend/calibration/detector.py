"""Take arrays in memory to calibrated, masked `Frame`s, by the same steps as `ingest` takes files."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field

import numpy as np

from lensblend.calibration.camera import StatedDetector
from lensblend.calibration.cleaning import clean_frame
from lensblend.calibration.filters import FilterSplit, find_filter_split
from lensblend.calibration.hot_pixels import find_hot_pixels
from lensblend.calibration.masters import NO_MASTERS
from lensblend.calibration.measurement import SMALLEST_SIDE, TOO_SMALL, FrameExtras, FrameMeasurement, measure_frame
from lensblend.calibration.messages import IngestMessages
from lensblend.calibration.series import FrameNumbers, FramePlan, HotPixelMap, check_filters, measure_series
from lensblend.data.arrays import Array
from lensblend.data.box import Box
from lensblend.data.frame import Frame
from lensblend.data.mapper import Outcomes
from lensblend.errors import FrameError


@dataclass(frozen=True, eq=False)
class ArrayFrame:
    """One flat-fielded frame in memory. Its arrays are left unchanged.

    Attributes:
        name: Of its own, among those of its series.
        image: (rows, columns) counts, of any number type, with NaN where there are no data.
        stated: What is known of its detector. The rest is measured.
        mask: (rows, columns), true or nonzero at bad pixels.
        variance: (rows, columns) counts². Pixels where it is not positive are masked.
        dataset: The name of its dataset.
        camera: The same for frames of one camera, whose gain, saturation and hot pixels are found together.
    """

    name: str
    image: Array
    stated: StatedDetector = field(default_factory=StatedDetector)
    mask: Array | None = None
    variance: Array | None = None
    dataset: str = ""
    camera: Hashable = None


@dataclass(frozen=True)
class PreparedFrame:
    """A frame that is ready to be registered, and what was measured on it."""

    frame: Frame
    measurement: FrameMeasurement


def prepare_frames(frames: Sequence[ArrayFrame], messages: IngestMessages) -> Outcomes[PreparedFrame]:
    """Measure each frame's noise, bad pixels and stars, and mask it.

    Args:
        frames: A series, from one camera or several.
        messages: Is told what each camera showed, and each frame's warnings.

    Returns:
        By name, the frames that are of use, and the reason for each that is not.
    """
    misshapen = {frame.name: fault for frame in frames if (fault := _fault_of_shapes(frame))}
    worker = _ArrayWorker({frame.name: frame for frame in frames if frame.name not in misshapen})
    plans = [
        FramePlan(frame.name, frame.dataset, frame.camera, Box.of(np.shape(frame.image)), frame.stated)
        for frame in worker.frames.values()
    ]
    series = measure_series(plans, worker, messages)
    check_filters(series.plans.values(), worker, messages)
    prepared = {}
    for name in series.plans:
        found = worker.measurements[name]
        pixels = _as_pixels(worker.frames[name].image)
        prepared[name] = PreparedFrame(
            clean_frame(pixels, found.rules, found.noise_model, found.defects, NO_MASTERS), found
        )
    return Outcomes(prepared, misshapen | series.rejected)


@dataclass
class _ArrayWorker:
    """The `FrameWorker` for frames in memory. It keeps each frame's latest measurement."""

    frames: dict[str, ArrayFrame]
    measurements: dict[str, FrameMeasurement] = field(default_factory=dict)
    _measured_with: dict[str, tuple[StatedDetector, HotPixelMap | None]] = field(default_factory=dict)
    _hot_pixels: dict[str, Array] = field(default_factory=dict)

    def measure(self, label: str, plans: Sequence[FramePlan]) -> Outcomes[FrameNumbers]:
        """Measure each frame, unless it was measured with the same values before."""
        outcomes: Outcomes[FrameNumbers] = Outcomes({}, {})
        for plan in plans:
            try:
                if self._measured_with.get(plan.name) != (plan.stated, plan.hot_pixels):
                    pixels = _as_pixels(self.frames[plan.name].image)
                    self.measurements[plan.name] = measure_frame(pixels, plan.stated, NO_MASTERS, self._extras(plan))
                    self._measured_with[plan.name] = plan.stated, plan.hot_pixels
            except FrameError as error:
                outcomes.rejected[plan.name] = str(error)
            else:
                outcomes.done[plan.name] = FrameNumbers.of(self.measurements[plan.name])
        return outcomes

    def find_hot_pixels(self, plans: Sequence[FramePlan], fwhm: float) -> HotPixelMap | None:
        """Search the frames, and keep the map under the first one's name."""
        hot = find_hot_pixels(np.array([self.frames[plan.name].image for plan in plans], np.float32), fwhm)
        if not hot.any():
            return None
        first = plans[0]
        self._hot_pixels[first.name] = hot
        return HotPixelMap(key=first.name, digest=first.name, count=int(hot.sum()), trim=first.trim)

    def compare_filters(self, datasets: Sequence[Sequence[FramePlan]]) -> list[FilterSplit | None]:
        """Compare the stars of each group of frames."""
        return [find_filter_split([self.measurements[plan.name].stars for plan in plans]) for plans in datasets]

    def _extras(self, plan: FramePlan) -> FrameExtras:
        """The frame's mask, variance and hot pixels, and the top of its integers."""
        frame = self.frames[plan.name]
        variance = frame.variance
        if variance is not None:
            variance = np.where(np.isfinite(variance) & (variance > 0), variance, np.nan).astype(np.float32)
        number_type = np.asarray(frame.image).dtype
        is_short = number_type.kind in "iu" and number_type.itemsize <= 2
        extras = FrameExtras(
            variance=variance,
            flagged=None if frame.mask is None else np.asarray(frame.mask) != 0,
            ceiling=float(np.iinfo(number_type).max) if is_short else None,
            seek_patterns=plan.seek_patterns,
        )
        return extras.also_flagging(self._hot_pixels[plan.hot_pixels.key] if plan.hot_pixels else None)


def _as_pixels(image: Array) -> Array:
    """A copy, as the float32 that a file's pixels are read as."""
    return np.array(image, np.float32, order="C")


def _fault_of_shapes(frame: ArrayFrame) -> str:
    """Why the frame's arrays are not images of one usable size. Empty if they are."""
    shape = np.shape(frame.image)
    if len(shape) != 2:
        return f"its shape is {shape}, which is not that of an image"
    if min(shape) < SMALLEST_SIDE:
        return TOO_SMALL.format(columns=shape[1], rows=shape[0])
    for name, array in (("mask", frame.mask), ("variance", frame.variance)):
        if array is not None and np.shape(array) != shape:
            return f"its {name} has the shape {np.shape(array)}, and its image {shape}"
    return ""
