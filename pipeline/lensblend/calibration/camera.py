"""A camera's gain, saturation and patterns, from many of its frames together.

Both belong to the camera, and one frame shows them poorly: it may have no saturated star, and it has one sky level.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from lensblend.calibration.linearity import StarPeaks, is_linear_above, linearity_limit
from lensblend.calibration.noise import ASSUMED, DATA, SETTINGS, Scatter, settle_noise
from lensblend.calibration.sky_patterns import SkyPatterns, SkyStep, common_step, is_common
from lensblend.data.arrays import Array, median
from lensblend.data.reading import Reading

_FEWEST_FOR_GAIN, _FEWEST_SKIES = 3, 5  # frames
_SKY_PRECISION = 0.12  # of the slope, at 95% confidence
_SAME_GAIN, _SAME_LEVEL = 1.25, 0.9
# Values are rounded to steps of these factors, so that one more frame seldom makes all the others out of date.
_GAIN_STEP, _LEVEL_STEP = 1.03, 1.02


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


def measure_camera(frames: Sequence[DetectorEvidence]) -> CameraValues:
    """Pool the evidence of frames that have one camera, and about one stated gain."""
    measured_gain, gain = _gain([frame for frame in frames if frame.scatter])
    level = _saturation(frames)
    known = [frame.stated.saturation.value for frame in frames if frame.stated.saturation]
    known += sorted(frame.ceiling for frame in frames if frame.ceiling)[-1:]
    is_news = level is not None and level < _SAME_LEVEL * min(known, default=math.inf)
    searched = [frame.patterns for frame in frames if frame.patterns]
    steps = tuple(common_step([found.step for found in searched]))
    fringes = tuple(found.fringes for found in searched if found.fringes)
    fringes = fringes if is_common(len(fringes), len(searched)) else ()
    return CameraValues(gain, level if is_news else None, measured_gain, level, steps, fringes, len(searched))


def _saturation(frames: Sequence[DetectorEvidence]) -> float | None:
    peaks = [frame.peaks for frame in frames if frame.peaks]
    plateaus = [frame.plateau for frame in frames if frame.plateau is not None]
    plateau = float(np.median(plateaus)) if plateaus else None
    if plateau is not None and is_linear_above(peaks, plateau):
        plateau = None  # the frames are not on one scale, so each keeps its own
    level = min((level for level in (plateau, linearity_limit(peaks)) if level is not None), default=0.0)
    return round(_LEVEL_STEP ** math.floor(math.log(level, _LEVEL_STEP)), 6) if level > 0 else None


def _gain(frames: Sequence[DetectorEvidence]) -> tuple[float | None, Reading[float] | None]:
    """The gain that the noise gives, and the one that all frames are to use, if they might not find it alone."""
    if len(frames) < _FEWEST_FOR_GAIN:
        return None, None
    scatters, stated = [frame.scatter for frame in frames if frame.scatter], frames[0].stated.gain
    if stated and stated.card == SETTINGS:
        stated = Reading(stated.value, "")  # doubted here as a card would be, though it is used in any case
    slopes = [scatter.slope for scatter in scatters if scatter.slope]
    flank_slope = float(np.median(slopes)) if 3 * len(slopes) >= len(scatters) else None

    def gains(gain: Reading[float] | None, *, pooled: bool) -> list[Reading[float]]:
        own = [replace(scatter, slope=flank_slope) if pooled else scatter for scatter in scatters]
        pairs = zip(own, (frame.stated for frame in frames), strict=True)
        return [settle_noise(scatter, gain, one.read_noise, one.read_counts).gain for scatter, one in pairs]

    if sky_slope := _slope_across_skies(scatters):
        measured = 1 / sky_slope
        is_borne_out = stated is not None and 1 / _SAME_GAIN < measured / stated.value < _SAME_GAIN
    else:
        values = [gain.value for gain in gains(None, pooled=True) if gain.card != ASSUMED]
        is_white = 2 * sum(scatter.is_white for scatter in scatters) > len(scatters)
        measured = float(np.median(values)) if 2 * len(values) >= len(scatters) and is_white else 0.0
        is_borne_out = stated is not None and 2 * gains(stated, pooled=True).count(stated) >= len(frames)
    if is_borne_out:
        return measured or None, None if set(gains(stated, pooled=False)) == {stated} else frames[0].stated.gain
    if not measured:
        return None, None
    return measured, Reading(float(f"{_GAIN_STEP ** round(math.log(measured, _GAIN_STEP)):.3g}"), DATA)


def _slope_across_skies(scatters: Sequence[Scatter]) -> float | None:
    """The photon transfer curve of the frames' skies, whose slope is 1 / gain whatever bias level is left in."""
    usable = [scatter for scatter in scatters if scatter.is_white and scatter.has_sky]
    skies, variances = np.array([(scatter.sky, scatter.variance) for scatter in usable]).reshape(-1, 2).T
    if len(usable) < _FEWEST_SKIES or variances.max() < 1.3 * variances.min() or not np.ptp(skies):
        return None
    low, slope, high = theil_sen_slope(skies, variances)
    return slope if high - low < 2 * _SKY_PRECISION * slope else None


def theil_sen_slope(x: Array, y: Array) -> tuple[float, float, float]:
    """The median slope between pairs of points, between its 95% limits (Sen 1968).

    `scipy.stats` has this, but to import it would add half a second and 30 MB to every run.
    """
    rising = x[:, None] > x
    slopes, count = np.sort((y[:, None] - y)[rising] / (x[:, None] - x)[rising]), len(x)
    spread = 1.96 * math.sqrt(count * (count - 1) * (2 * count + 5) / 18)  # of Kendall's statistic
    low, high = max(round((len(slopes) - spread) / 2) - 1, 0), min(round((len(slopes) + spread) / 2), len(slopes) - 1)
    return float(slopes[low]), median(slopes), float(slopes[high])
