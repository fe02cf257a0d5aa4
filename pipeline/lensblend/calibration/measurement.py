"""Measure a raw frame: its saturation, bad pixels, stars and noise, and the patterns in its sky."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lensblend.calibration import bad_pixels
from lensblend.calibration.camera import DetectorEvidence, StatedDetector
from lensblend.calibration.cleaning import PixelRules, add_defects, calibrate, fill_holes, is_hole
from lensblend.calibration.clipping import Clipping, find_clipping, restore_clipped
from lensblend.calibration.colour_mosaic import measure_colour_balance
from lensblend.calibration.defocus import are_rings
from lensblend.calibration.linearity import measure_peaks
from lensblend.calibration.maps import sample
from lensblend.calibration.masters import Masters
from lensblend.calibration.noise import EXTENSION, SETTINGS, Noise, noise_model, settle_noise
from lensblend.calibration.saturation import find_plateau, settle_saturation
from lensblend.calibration.scatter import Response, Scatter, measure_scatter
from lensblend.calibration.sky_patterns import SkyPatterns, find_step, fringe_amplitude
from lensblend.calibration.variance_map import fit_variance_map
from lensblend.calibration.wrapping import LARGEST_SIGNED, LARGEST_UNSIGNED, find_wrapping, unwrap
from lensblend.data.arrays import Array, median, robust_sigma
from lensblend.data.frame import Defect
from lensblend.data.masks import grow
from lensblend.data.noise import NoiseModel
from lensblend.data.reading import Reading
from lensblend.errors import FrameError
from lensblend.registration.stars import Stars, find_stars

FEWEST_STARS = 3
SMALLEST_SIDE = 16  # pixels
TOO_SMALL = (
    "it is only {columns} × {rows} pixels, which is too small to hold the stars that a kernel is fitted on. Get a "
    "larger cutout, of 100 pixels or more"
)
_STAMP_SIDE = 64  # pixels: in a smaller frame, a lack of stars is no sign of cloud

_COLOURS_EVENED = (
    "BAYERPAT says that the pixels lie under a colour mosaic, so their four kinds were evened out and are measured "
    "together, in one broad band"
)
_COLOURS_LEFT = (
    "BAYERPAT says that the pixels lie under a colour mosaic, and there is too little starlight to even it out"
)
_WRAPPED = "counts above 32,767 had wrapped round to negative values, as in signed 16-bit integers, and were restored"
_WRAPPED_AND_MASKED = ". They are masked as saturated; if the detector is linear there, set saturation in [instrument]"
_CLIPPED = (
    "the faintest pixels had been clipped at one value, as when the sky is subtracted and what is negative is set to "
    "zero. They were given their likely values, which is only roughly right: use the unclipped frames if you can"
)
_MASK_ADVICE = "If some of its bits only mark stars, give the bad ones as bad_bits in [instrument]"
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
        saturated: (rows, columns), true at pixels that are known to be saturated.
        suspect: (rows, columns), true where a mask of unknown meaning is set. They are taken as bad too.
        ceiling: The largest raw value that the camera's integers can hold.
        is_colour: Whether the pixels lie under a Bayer mosaic.
        seek_patterns: Whether to look for steps and fringes. They belong to the camera, so a few frames serve.
    """

    variance: Array | None = None
    flagged: Array | None = None
    ceiling: float | None = None
    is_colour: bool = False
    seek_patterns: bool = False
    saturated: Array | None = None
    suspect: Array | None = None

    def also_flagging(self, pixels: Array | None) -> FrameExtras:
        """The same, with these (rows, columns) pixels known to be bad too."""
        if pixels is None:
            return self
        return replace(self, flagged=pixels if self.flagged is None else pixels | self.flagged)


@dataclass(frozen=True)
class FrameMeasurement:
    """What one look at a whole frame shows.

    Attributes:
        rules: How its pixels are to be cleaned.
        noise_model: The variance of its calibrated pixels.
        defects: (rows, columns), the `Defect` bits of bad columns, and those that its mask or variance map gives.
        stars: Its brightest unsaturated stars, with its seeing and sky.
        gain: Electrons for each count, with its source.
        read_noise: Electrons, with its source.
        saturation: Raw counts, with its source. None if nothing gives it.
        warnings: Clauses for warnings, each of which completes "In these frames, ...".
        evidence: What it shows of its camera, for `measure_camera`.
    """

    rules: PixelRules
    noise_model: NoiseModel
    defects: Array
    stars: Stars
    gain: Reading[float]
    read_noise: Reading[float]
    saturation: Reading[float] | None
    warnings: tuple[str, ...]
    evidence: DetectorEvidence


class _RawLevels(NamedTuple):
    """What the raw pixels show before anything is masked."""

    median: float  # counts
    scatter: float
    zero_is_blank: bool  # exact zeros are pixels with no data
    clipping: Clipping | None


class _Sky(NamedTuple):
    """The calibrated sky, in counts."""

    level: float
    sigma: float  # the noise of one pixel


def measure_frame(raw: Array, stated: StatedDetector, masters: Masters, extras: FrameExtras) -> FrameMeasurement:
    """Calibrate a whole frame, and measure its saturation, bad pixels, stars and noise.

    Args:
        raw: (rows, columns) float32 counts, before calibration. It is left unchanged.
        stated: The values from the settings, the header and the camera's other frames.
        masters: The bias, dark and flat to apply.
        extras: What else came with the frame.

    Raises:
        FrameError: If the frame is blank, mostly saturated or clipped, or shows too few stars.
    """
    clipping = find_clipping(raw)
    if clipping:
        raw = raw.copy()
        restore_clipped(raw, clipping)
    levels = _raw_levels(raw, clipping)
    warnings = [_CLIPPED] if clipping else []

    wrapping = find_wrapping(raw, levels.median, levels.scatter)
    if wrapping:
        raw = raw.copy()
        unwrap(raw, wrapping.below)
        # Where nothing says how far the detector is linear, the restored cores are not trusted.
        ceiling = LARGEST_UNSIGNED if stated.saturation else LARGEST_SIGNED
        extras = replace(extras.also_flagging(wrapping.strays), ceiling=ceiling)
        warnings.append(_WRAPPED if stated.saturation else _WRAPPED + _WRAPPED_AND_MASKED)

    is_on_stars = extras.suspect is not None and _covers_the_stars(raw, levels, extras.suspect)
    try:
        found = _measure_with_plateau(raw, levels, stated, masters, extras.also_flagging(extras.suspect))
    except FrameError as error:
        if is_on_stars:
            raise FrameError(f"its mask, whose meaning is not known, covers its stars. {_MASK_ADVICE}") from error
        raise
    if is_on_stars:
        warnings.append(f"a mask whose meaning is not known covers most of the starlight. {_MASK_ADVICE}")
    rules = replace(found.rules, wrapped_below=wrapping.below if wrapping else None, clipping=clipping)
    return replace(found, rules=rules, warnings=(*found.warnings, *warnings))


def _measure_with_plateau(
    raw: Array, levels: _RawLevels, stated: StatedDetector, masters: Masters, extras: FrameExtras
) -> FrameMeasurement:
    """Measure the frame with its plateau as saturation, and again without if that is only the stars' flat tops."""
    plateau = find_plateau(raw, levels.median, levels.scatter)

    def measure(cut_at: float | None) -> FrameMeasurement:
        evidence = DetectorEvidence(stated, scatter=None, peaks=None, plateau=cut_at, ceiling=extras.ceiling)
        return _measure(raw, levels, evidence, masters, extras)

    if plateau is None or plateau.is_exact:
        return measure(plateau.level if plateau else None)
    try:
        found = measure(plateau.level)
    except FrameError:
        return measure(None)  # every star is near the top, as a few defocused ones may be
    peaks = found.evidence.peaks
    if _DEFOCUSED in found.warnings or (peaks and not peaks.shows_cut_at(plateau.level)):
        return measure(None)  # the faint stars have flat tops too
    return found


def _measure(
    raw: Array, levels: _RawLevels, evidence: DetectorEvidence, masters: Masters, extras: FrameExtras
) -> FrameMeasurement:
    """Calibrate and mask a copy of the raw pixels, then find its stars and its noise, and complete the `evidence`."""
    stated = evidence.stated
    flattening = [level for level in (evidence.plateau, stated.camera_saturation) if level is not None]
    saturation = settle_saturation(stated.saturation, min(flattening, default=None), extras.ceiling)
    rules = PixelRules(
        saturation=saturation.level.value if saturation.level else None,
        zero_is_blank=levels.zero_is_blank,
        sky=levels.median,
    )
    image = raw.copy()
    mask = calibrate(image, rules, masters)
    balance = measure_colour_balance(image, mask != 0) if extras.is_colour else None
    if balance:
        balance.apply(image)

    sky = _sky(image, mask)
    bad = bad_pixels.find_bad_columns(image, sky.sigma) & (mask == 0)
    if extras.flagged is not None:
        bad |= extras.flagged
    if extras.variance is not None:
        bad |= np.isnan(extras.variance)
    defects = bad.view(np.uint8) * np.uint8(Defect.BAD_PIXEL)
    if extras.saturated is not None:
        defects[extras.saturated] = Defect.SATURATED
    add_defects(mask, defects)
    fill_holes(image, mask, sky.level)
    masked = mask != 0

    stars = find_stars(image, mask)
    if len(stars) < FEWEST_STARS and max(image.shape) < _STAMP_SIDE:
        raise FrameError(TOO_SMALL.format(columns=image.shape[1], rows=image.shape[0]))
    if len(stars) < FEWEST_STARS:
        raise FrameError(f"it is blank or clouded: it shows {len(stars)} stars, and {FEWEST_STARS} are needed")
    response = Response.of(masters)
    scatter = measure_scatter(image, masked, stars.fwhm, response)
    if scatter and levels.clipping:
        scatter = _as_if_unclipped(scatter, levels.clipping)
    noise = settle_noise(scatter, stated.gain, stated.read_noise, stated.read_counts, stated.camera_gain)
    model = noise_model(noise, response)
    if extras.variance is not None and masters.flat is None and noise.gain.card != SETTINGS:
        model = fit_variance_map(image, masked, extras.variance, noise.gain.value, stars.fwhm)
        noise = _as_the_map_has_it(noise, model)

    narrowest_fwhm = stars.fwhm / np.sqrt(stars.elongation)
    sharpness = bad_pixels.sharpness_limit(image, _bright_unmasked(stars, masked), narrowest_fwhm)
    patterns = None
    if extras.seek_patterns:
        patterns = SkyPatterns(find_step(image, masked, sky.sigma), fringe_amplitude(image, sky.sigma))
    peaks = measure_peaks(raw, image, is_hole(mask), stars.fwhm, sky.sigma)
    warnings = [saturation.warning, noise.warning, _DEFOCUSED if are_rings(image, stars) else ""]
    if extras.is_colour:
        warnings.append(_COLOURS_EVENED if balance else _COLOURS_LEFT)
    return FrameMeasurement(
        rules=replace(
            rules, sky=sky.level - noise.pedestal, pedestal=noise.pedestal, sharpness=sharpness, colour_balance=balance
        ),
        noise_model=model,
        defects=defects,
        stars=stars,
        gain=noise.gain,
        read_noise=noise.read_noise,
        saturation=saturation.level,
        warnings=tuple(filter(None, warnings)),
        evidence=replace(evidence, scatter=scatter, peaks=peaks, patterns=patterns),
    )


def _raw_levels(raw: Array, clipping: Clipping | None) -> _RawLevels:
    """The median and the scatter of the raw pixels that are not zero. A blank frame raises a FrameError."""
    values = sample(raw)
    nonzero = values[values != 0]
    if nonzero.size < 0.02 * values.size or not nonzero.size or nonzero.min() == nonzero.max():
        raise FrameError("it is blank or wholly saturated: its pixels are all the same, or have no values")
    return _RawLevels(median(nonzero), robust_sigma(nonzero), _zeros_are_padding(raw, nonzero), clipping)


def _zeros_are_padding(raw: Array, nonzero: Array) -> bool:
    """Zero is an ordinary value where the others come near it, unless it lies in unbroken runs among fractions."""
    if np.count_nonzero(nonzero <= 20) < 0.01 * nonzero.size:
        return True
    zeros = raw[:: 1 + len(raw) // 96] == 0
    in_runs = np.count_nonzero(zeros[:, 1:] & zeros[:, :-1]) > 0.8 * np.count_nonzero(zeros)
    return bool(in_runs and np.mean(nonzero % 1 != 0) > 0.5)


def _covers_the_stars(raw: Array, levels: _RawLevels, marked: Array) -> bool:
    """Whether a mask marks most of the pixels on faint and middling stars. Saturation marks only the brightest."""
    height = raw - levels.median
    on_stars = (height > 5 * levels.scatter) & (height < 50 * levels.scatter)
    # A hot pixel or a cosmic ray is rightly marked, but seldom has lit neighbours on all sides.
    on_stars &= ~grow(~(height > 2 * levels.scatter), 1)
    return bool(np.count_nonzero(marked & on_stars) > 0.5 * np.count_nonzero(on_stars))


def _sky(image: Array, mask: Array) -> _Sky:
    """The median of the good pixels, and their noise from the differences between neighbours."""
    step = 1 + len(image) // 96
    rows = np.where(mask[::step] == 0, image[::step], np.nan)
    differences = sample(np.diff(rows))
    if differences.size < 20 or np.count_nonzero(mask[::step] & np.uint8(Defect.SATURATED)) > 0.5 * rows.size:
        raise FrameError("most of its pixels are saturated or have no values")
    spread = max(robust_sigma(differences), 0.1 * float(np.mean(np.abs(differences))))
    return _Sky(median(sample(rows)), spread / np.sqrt(2))


def _as_if_unclipped(scatter: Scatter, clipping: Clipping) -> Scatter:
    """A clipped frame's scatter with the sky's true noise, since its restored pixels have none of their own.

    That is known too roughly to be taken from the noise on the stars, so such a frame says nothing of the gain.
    """
    return replace(scatter, variance=clipping.sky_variance, slope=None, smoothing=1.0, flanks=())


def _as_the_map_has_it(noise: Noise, model: NoiseModel) -> Noise:
    """The noise with the gain that a variance map's `model` implies, and so with no bias level and no warning."""
    gain = 1 / float(model.slope.max())
    if np.isclose(gain, noise.gain.value):
        return replace(noise, pedestal=0.0)
    return replace(noise, gain=Reading(gain, EXTENSION), pedestal=0.0, warning="")


def _bright_unmasked(stars: Stars, masked: Array) -> Array:
    """(stars, 2): the whole-pixel (x, y) of the brightest few stars whose peak pixels are not masked."""
    rows, columns = masked.shape
    peaks = np.clip(stars.positions[:100].round().astype(int), 0, (columns - 1, rows - 1))
    x, y = peaks.T
    count = max(5, min(30, len(stars) // 3))
    return np.asarray(peaks[~masked[y, x]][:count])
