"""A camera's gain, saturation and patterns, from many of its frames together.

Both belong to the camera, and one frame shows them poorly: it may have no saturated star, and it has one sky level.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lensblend.calibration.linearity import StarPeaks, is_linear_above, linearity_limit
from lensblend.calibration.noise import ASSUMED, DATA, SETTINGS, settle_noise
from lensblend.calibration.scatter import Scatter, fit_slope
from lensblend.calibration.sky_patterns import SkyPatterns, SkyStep, common_step, is_common
from lensblend.data.arrays import Array, median
from lensblend.data.reading import Reading

_FEWEST_FOR_GAIN = 3  # frames
_FEWEST_SKIES = 5
_SKY_PRECISION = 0.12  # of the slope, at 95% confidence
_SAME_GAIN = 1.25  # a factor
_SAME_LEVEL = 0.9
# Values are rounded to steps of these factors, so that one more frame seldom makes all the others out of date.
_GAIN_STEP = 1.03
_LEVEL_STEP = 1.02


@dataclass(frozen=True)
class StatedDetector:
    """What is known of the detector before a frame's pixels are read.

    Attributes:
        gain: Electrons for each count, from the settings or the header.
        read_noise: Electrons, from the settings or the header.
        saturation: Raw counts, from the settings or the header.
        read_counts: The read noise that the overscan or the bias frames show, in counts.
        camera_gain: The gain that the camera's frames together support, where one alone might be misjudged.
        camera_saturation: The raw level at which the camera's stars stop being linear, if below the stated one.
    """

    gain: Reading[float] | None = None
    read_noise: Reading[float] | None = None
    saturation: Reading[float] | None = None
    read_counts: float | None = None
    camera_gain: Reading[float] | None = None
    camera_saturation: float | None = None

    @classmethod
    def by_the_user(cls, gain: float | None, read_noise: float | None, saturation: float | None) -> StatedDetector:
        """What the settings alone say, in the units of the attributes."""

        def given(value: float | None) -> Reading[float] | None:
            return None if value is None else Reading(float(value), SETTINGS)

        return cls(given(gain), given(read_noise), given(saturation))


@dataclass(frozen=True)
class DetectorEvidence:
    """What one frame shows of its camera.

    Attributes:
        stated: What was known before.
        scatter: Its noise, on the sky and on the stars.
        peaks: Its bright stars' peaks.
        plateau: The raw level at which its own stars are cut off, if they are.
        ceiling: The largest raw value that its integers can hold.
        patterns: Those in its sky, if they were sought.
    """

    stated: StatedDetector
    scatter: Scatter | None
    peaks: StarPeaks | None
    plateau: float | None
    ceiling: float | None
    patterns: SkyPatterns | None = None


@dataclass(frozen=True)
class CameraValues:
    """What a camera's frames show together.

    Attributes:
        gain: For `StatedDetector.camera_gain`.
        saturation: For `StatedDetector.camera_saturation`.
        measured_gain: Electrons for each count, from the noise alone, whether or not it agrees with the header.
        measured_saturation: Raw counts, from the stars alone, whether or not it agrees with the header.
        steps: Those of the frames that have a step in the sky at one place.
        fringes: The amplitudes, in counts, in the frames that have fringes.
        searched: The number of frames in which steps and fringes were sought.
    """

    gain: Reading[float] | None = None
    saturation: float | None = None
    measured_gain: float | None = None
    measured_saturation: float | None = None
    steps: tuple[SkyStep, ...] = ()
    fringes: tuple[float, ...] = ()
    searched: int = 0

    def added_to(self, stated: StatedDetector) -> StatedDetector:
        """What is then known of one of the camera's frames."""
        gain = stated.gain if self.gain and self.gain.card != DATA else self.gain  # borne out, so each keeps its own
        return replace(stated, camera_gain=gain, camera_saturation=self.saturation)


class SlopeRange(NamedTuple):
    """A slope, between its 95% limits."""

    low: float
    slope: float
    high: float


def measure_camera(frames: Sequence[DetectorEvidence]) -> CameraValues:
    """Pool the evidence of frames that have one camera, and about one stated gain."""
    with_scatter = [frame for frame in frames if frame.scatter]
    measured_gain = _measured_gain(with_scatter)
    level = _measured_saturation(frames)
    known_levels = [frame.stated.saturation.value for frame in frames if frame.stated.saturation]
    if ceilings := [frame.ceiling for frame in frames if frame.ceiling]:
        known_levels.append(max(ceilings))
    is_lower = level is not None and level < _SAME_LEVEL * min(known_levels, default=math.inf)
    searched = [frame.patterns for frame in frames if frame.patterns]
    fringes = tuple(patterns.fringes for patterns in searched if patterns.fringes)
    return CameraValues(
        gain=_gain_for_all(with_scatter, measured_gain),
        saturation=level if is_lower else None,
        measured_gain=measured_gain,
        measured_saturation=level,
        steps=tuple(common_step([patterns.step for patterns in searched])),
        fringes=fringes if is_common(len(fringes), len(searched)) else (),
        searched=len(searched),
    )


def _measured_saturation(frames: Sequence[DetectorEvidence]) -> float | None:
    """The raw level at which the stars are cut off or stop being linear, whichever is lower. None if neither shows."""
    peaks = [frame.peaks for frame in frames if frame.peaks]
    plateaus = [frame.plateau for frame in frames if frame.plateau is not None]
    plateau = float(np.median(plateaus)) if plateaus else None
    if plateau is not None and is_linear_above(peaks, plateau):
        plateau = None  # the frames are not on one scale, so each keeps its own
    level = min((level for level in (plateau, linearity_limit(peaks)) if level is not None), default=0.0)
    return round(_LEVEL_STEP ** math.floor(math.log(level, _LEVEL_STEP)), 6) if level > 0 else None


def _measured_gain(frames: Sequence[DetectorEvidence]) -> float | None:
    """The gain that the noise alone gives: from the skies if they differ enough, or else the frames' median."""
    scatters = [frame.scatter for frame in frames if frame.scatter]
    # In a resampled series, even the frames that pass for white are smoothed a little.
    is_resampled = 2 * sum(scatter.smoothing > 1 for scatter in scatters) >= len(scatters)
    if len(frames) < _FEWEST_FOR_GAIN or is_resampled:
        return None
    if sky_slope := _slope_across_skies(scatters):
        return 1 / sky_slope
    if 2 * sum(scatter.is_white for scatter in scatters) <= len(scatters):
        return None
    gains = [gain.value for gain in _each_frames_gain(frames, None, pooled=True) if gain.card != ASSUMED]
    return float(np.median(gains)) if 2 * len(gains) >= len(frames) else None


def _gain_for_all(frames: Sequence[DetectorEvidence], measured: float | None) -> Reading[float] | None:
    """The gain that every frame is to use: the stated one if it is borne out, or else the `measured` one.

    None where each frame would choose rightly by itself, or where nothing is known.
    """
    if len(frames) < _FEWEST_FOR_GAIN:
        return None
    stated = frames[0].stated.gain
    if stated:
        tested = Reading(stated.value, "")  # a gain from the settings is tested as a card's would be
        scatters = [frame.scatter for frame in frames if frame.scatter]
        if measured and _slope_across_skies(scatters):
            is_borne_out = 1 / _SAME_GAIN < measured / stated.value < _SAME_GAIN
        else:
            is_borne_out = 2 * _each_frames_gain(frames, tested, pooled=True).count(tested) >= len(frames)
        if is_borne_out:
            is_unanimous = set(_each_frames_gain(frames, tested, pooled=False)) == {tested}
            return None if is_unanimous else stated
    if not measured:
        return None
    rounded = _GAIN_STEP ** round(math.log(measured, _GAIN_STEP))
    return Reading(float(f"{rounded:.3g}"), DATA)


def _each_frames_gain(
    frames: Sequence[DetectorEvidence], stated: Reading[float] | None, *, pooled: bool
) -> list[Reading[float]]:
    """The gain that each frame would settle on, given a stated one. If `pooled`, it sees the stars of them all."""
    slope = fit_slope([flank for frame in frames if frame.scatter for flank in frame.scatter.flanks])
    gains = []
    for frame in frames:
        scatter = replace(frame.scatter, slope=slope) if pooled and frame.scatter else frame.scatter
        gains.append(settle_noise(scatter, stated, frame.stated.read_noise, frame.stated.read_counts).gain)
    return gains


def _slope_across_skies(scatters: Sequence[Scatter]) -> float | None:
    """The photon transfer curve of the frames' skies, whose slope is 1 / gain whatever bias level is left in."""
    usable = [scatter for scatter in scatters if scatter.is_white and scatter.has_sky]
    skies = np.array([scatter.sky for scatter in usable])
    variances = np.array([scatter.variance for scatter in usable])
    if len(usable) < _FEWEST_SKIES or variances.max() < 1.3 * variances.min() or not np.ptp(skies):
        return None
    fitted = theil_sen_slope(skies, variances)
    return fitted.slope if fitted.high - fitted.low < 2 * _SKY_PRECISION * fitted.slope else None


def theil_sen_slope(x: Array, y: Array) -> SlopeRange:
    """The median slope between pairs of the (n,) points, between its 95% limits (Sen 1968).

    `scipy.stats` has this, but to import it would add half a second and 30 MB to every run.
    """
    rising = x[:, None] > x
    slopes = np.sort((y[:, None] - y)[rising] / (x[:, None] - x)[rising])
    count = len(x)
    spread = 1.96 * math.sqrt(count * (count - 1) * (2 * count + 5) / 18)  # of Kendall's statistic
    low = max(round((len(slopes) - spread) / 2) - 1, 0)
    high = min(round((len(slopes) + spread) / 2), len(slopes) - 1)
    return SlopeRange(float(slopes[low]), median(slopes), float(slopes[high]))
