"""Measure a raw frame: its saturation, bad pixels, stars and noise, and the patterns in its sky."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lensblend.calibration import bad_pixels
from lensblend.calibration.camera import DetectorEvidence, StatedDetector
from lensblend.calibration.cleaning import PixelRules, calibrate, fill_holes, flag
from lensblend.calibration.colour_mosaic import measure_colour_balance
from lensblend.calibration.defocus import are_rings
from lensblend.calibration.linearity import measure_peaks
from lensblend.calibration.maps import sample
from lensblend.calibration.masters import Masters
from lensblend.calibration.noise import (
    EXTENSION,
    SETTINGS,
    Noise,
    Response,
    Scatter,
    measure_scatter,
    noise_model,
    settle_noise,
)
from lensblend.calibration.saturation import find_plateau, settle_saturation
from lensblend.calibration.sky_patterns import SkyPatterns, find_step, fringe_amplitude
from lensblend.calibration.variance_map import fit_variance_map
from lensblend.calibration.wrapping import LARGEST_SIGNED, LARGEST_UNSIGNED, find_wrapping, unwrap
from lensblend.data.arrays import Array, median, robust_sigma
from lensblend.data.frame import Defect
from lensblend.data.noise import NoiseModel
from lensblend.data.reading import Reading
from lensblend.errors import FrameError
from lensblend.registration.stars import Stars, find_stars

FEWEST_STARS = 3
SMALLEST_SIDE = 16  # pixels


_COLOURS_EVENED = (
    "BAYERPAT says that the pixels lie under a colour mosaic, so their four kinds were evened out and are measured "
    "together, in one broad band"
)
_COLOURS_LEFT = (
    "BAYERPAT says that the pixels lie under a colour mosaic, and there is too little starlight to even it out"
)
_WRAPPED = "counts above 32,767 had wrapped round to negative values, as in signed 16-bit integers, and were restored"
_WRAPPED_AND_MASKED = ". They are masked as saturated; if the detector is linear there, set saturation in [instrument]"
_DEFOCUSED = (
    "the stars are rings, so the telescope was out of focus. The kernels and the PSF follow rings only roughly, so "
    "expect a noisier light curve, and take the blend from frames that are in focus"
)


@dataclass(frozen=True)
class FrameExtras:
    """What may come with a frame's pixels.

    Attributes:
        variance: (rows, columns) counts², with NaN at worthless pixels.
        flagged: (rows, columns), true at pixels that are known to be bad.
        ceiling: The largest raw value that the camera's integers can hold.
        is_colour: Whether the pixels lie under a Bayer mosaic.
        seek_patterns: Whether to look for steps and fringes. They belong to the camera, so a few frames serve.
    """

    variance: Array | None = None
    flagged: Array | None = None
    ceiling: float | None = None
    is_colour: bool = False
    seek_patterns: bool = False


@dataclass(frozen=True)
class FrameMeasurement:
    """What one look at a whole frame shows.

    Attributes:
        rules: How its pixels are to be cleaned.
        noise_model: The variance of its calibrated pixels.
        bad: (rows, columns), true in bad columns and where the frame's own mask or variance map says so.
        stars: Its brightest unsaturated stars, with its seeing and sky.
        gain: Electrons for each count, with its source.
        read_noise: Electrons, with its source.
        saturation: Raw counts, with its source. None if nothing gives it.
        doubts: Clauses for a warning, each of which completes "In these frames, ...".
        evidence: What it shows of its camera, for `measure_camera`.
    """

    rules: PixelRules
    noise_model: NoiseModel
    bad: Array
    stars: Stars
    gain: Reading[float]
    read_noise: Reading[float]
    saturation: Reading[float] | None
    doubts: tuple[str, ...]
    evidence: DetectorEvidence


def measure_frame(raw: Array, stated: StatedDetector, masters: Masters, extras: FrameExtras) -> FrameMeasurement:
    """Calibrate a whole frame, and measure its saturation, bad pixels, stars and noise.

    Args:
        raw: (rows, columns) float32 counts, before calibration.
        stated: The values from the settings, the header and the camera's other frames.
        masters: The bias, dark and flat to apply.
        extras: What else came with the frame.

    Raises:
        FrameError: If the frame is blank, mostly saturated, or shows too few stars.
    """
    levels = _raw_levels(raw)
    wrapping = find_wrapping(raw, levels.median, levels.scatter)
    if wrapping is None:
        return _measure_unwrapped(raw, levels, stated, masters, extras)
    restored = raw.copy()
    unwrap(restored, wrapping.below)
    # Where nothing says how far the detector is linear, the restored cores are not trusted.
    ceiling = LARGEST_UNSIGNED if stated.saturation else LARGEST_SIGNED
    flagged = wrapping.strays if extras.flagged is None else wrapping.strays | extras.flagged
    found = _measure_unwrapped(restored, levels, stated, masters, replace(extras, ceiling=ceiling, flagged=flagged))
    warning = _WRAPPED if stated.saturation else _WRAPPED + _WRAPPED_AND_MASKED
    return replace(found, rules=replace(found.rules, wrapped_below=wrapping.below), doubts=(*found.doubts, warning))


def _measure_unwrapped(
    raw: Array, levels: _RawLevels, stated: StatedDetector, masters: Masters, extras: FrameExtras
) -> FrameMeasurement:
    """Measure the frame, and again without a saturation if its plateau proves to be the stars' own flat tops."""
    plateau = find_plateau(raw, levels.median, levels.scatter)

    def measure(cut_at: float | None) -> FrameMeasurement:
        evidence = DetectorEvidence(stated, None, None, cut_at, extras.ceiling)
        return _measure(raw, levels, evidence, masters, extras)

    if plateau is None or plateau.is_exact:
        return measure(plateau.level if plateau else None)
    try:
        found = measure(plateau.level)
    except FrameError:
        return measure(None)  # every star is near the top, as a few defocused ones may be
    peaks = found.evidence.peaks
    if _DEFOCUSED in found.doubts or (peaks and not peaks.shows_cut_at(plateau.level)):
        return measure(None)  # the faint stars have flat tops too
    return found


def _measure(
    raw: Array, levels: _RawLevels, evidence: DetectorEvidence, masters: Masters, extras: FrameExtras
) -> FrameMeasurement:
    stated, variance, flagged = evidence.stated, extras.variance, extras.flagged
    seen = min((level for level in (evidence.plateau, stated.camera_saturation) if level is not None), default=None)
    saturation, doubt = settle_saturation(stated.saturation, seen, extras.ceiling)
    rules = PixelRules(
        saturation=saturation.value if saturation else None, zero_is_blank=levels.zero_is_blank, sky=levels.median
    )
    image = raw.copy()
    mask = calibrate(image, rules, masters)
    if extras.is_colour and (balance := measure_colour_balance(image, mask != 0)):
        balance.apply(image)
        rules = replace(rules, colour_balance=balance)
    sky, sky_sigma = _sky(image, mask)
    bad = bad_pixels.find_bad_columns(image, sky_sigma) & (mask == 0)
    if flagged is not None:
        bad |= flagged
    if variance is not None:
        bad |= np.isnan(variance)
    flag(mask, bad, Defect.BAD_PIXEL)
    fill_holes(image, mask, sky)
    stars = find_stars(image, mask)
    if len(stars.x) < FEWEST_STARS:
        raise FrameError(f"it is blank or clouded: it shows {len(stars.x)} stars, and {FEWEST_STARS} are needed")
    scatter = measure_scatter(image, mask != 0, stars.fwhm, Response.of(masters))
    noise, model = _noise(image, mask, variance, scatter, stated, masters)
    peaks = measure_peaks(raw, image, mask & np.uint8(0xFF ^ Defect.SATURATED) != 0, stars.fwhm, sky_sigma)
    sharpness = bad_pixels.sharpness_limit(image, *_unsaturated(stars, mask), stars.fwhm / np.sqrt(stars.elongation))
    rules = replace(rules, sky=sky - noise.pedestal, pedestal=noise.pedestal, sharpness=sharpness)
    doubts = [doubt, noise.doubt, _DEFOCUSED if are_rings(image, stars) else ""]
    if extras.is_colour:
        doubts.append(_COLOURS_EVENED if rules.colour_balance else _COLOURS_LEFT)
    evidence = replace(evidence, scatter=scatter, peaks=peaks)
    if extras.seek_patterns:
        patterns = SkyPatterns(find_step(image, mask != 0, sky_sigma), fringe_amplitude(image, sky_sigma))
        evidence = replace(evidence, patterns=patterns)
    return FrameMeasurement(
        rules, model, bad, stars, noise.gain, noise.read_noise, saturation, tuple(filter(None, doubts)), evidence
    )


class _RawLevels(NamedTuple):
    median: float
    scatter: float
    zero_is_blank: bool


def _raw_levels(raw: Array) -> _RawLevels:
    values = sample(raw)
    nonzero = values[values != 0]
    if nonzero.size < 0.02 * values.size or not nonzero.size or nonzero.min() == nonzero.max():
        raise FrameError("it is blank or wholly saturated: its pixels are all the same, or have no values")
    return _RawLevels(median(nonzero), robust_sigma(nonzero), _is_padded(raw, nonzero))


def _is_padded(raw: Array, nonzero: Array) -> bool:
    """Zero is an ordinary value where the others come near it, unless it lies in unbroken runs among fractions."""
    if np.count_nonzero(nonzero <= 20) < 0.01 * nonzero.size:
        return True
    zeros = raw[:: 1 + len(raw) // 96] == 0
    in_runs = np.count_nonzero(zeros[:, 1:] & zeros[:, :-1]) > 0.8 * np.count_nonzero(zeros)
    return bool(in_runs and np.mean(nonzero % 1 != 0) > 0.5)


def _sky(image: Array, mask: Array) -> tuple[float, float]:
    """The median of the good pixels, and the noise of one of them, in counts."""
    step = 1 + len(image) // 96
    rows = np.where(mask[::step] == 0, image[::step], np.nan)
    values, steps = sample(rows), sample(np.diff(rows))
    if steps.size < 20 or np.count_nonzero(mask[::step] & Defect.SATURATED) > 0.5 * rows.size:
        raise FrameError("most of its pixels are saturated or have no values")
    return median(values), max(robust_sigma(steps), 0.1 * float(np.mean(np.abs(steps)))) / np.sqrt(2)


def _noise(
    image: Array, mask: Array, variance: Array | None, scatter: Scatter | None, stated: StatedDetector, masters: Masters
) -> tuple[Noise, NoiseModel]:
    noise = settle_noise(scatter, stated.gain, stated.read_noise, stated.read_counts, stated.camera_gain)
    if variance is None or masters.flat is not None or noise.gain.card == SETTINGS:
        return noise, noise_model(noise, Response.of(masters))
    model = fit_variance_map(image, mask != 0, variance, noise.gain.value)
    gain = 1 / float(model.slope.max())
    if not np.isclose(gain, noise.gain.value):
        noise = replace(noise, gain=Reading(gain, EXTENSION), doubt="")
    return replace(noise, pedestal=0.0), model


def _unsaturated(stars: Stars, mask: Array) -> tuple[Array, Array]:
    """The x and y of the brightest few stars whose peak pixels are not masked."""
    x, y = stars.x[:100], stars.y[:100]
    sound = mask[np.clip(y.round().astype(int), 0, len(mask) - 1), np.clip(x.round().astype(int), 0, mask.shape[1] - 1)]
    count = max(5, min(30, len(stars.x) // 3))
    return x[sound == 0][:count], y[sound == 0][:count]
