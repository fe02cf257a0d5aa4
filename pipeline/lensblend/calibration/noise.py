"""The noise of a frame: what its header promises, held against what its pixels show."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from lensblend.calibration.maps import block_medians
from lensblend.calibration.masters import Masters
from lensblend.data.arrays import Array, median
from lensblend.data.box import Box
from lensblend.data.noise import NOISE_BLOCK, NoiseModel
from lensblend.data.reading import Reading

SETTINGS, DATA, EXTENSION, ASSUMED = "the settings", "the data", "the error extension", "an assumption"

_PATCH_RADIUS = 256
_HEIGHTS = (4, 10, 20, 40, 80)  # sigmas above the sky. Higher up, the flat's errors and the stars' own shapes tell.
_OVERLAP = {1: 6.9, 2: 1.8}  # samples to each independent one, by their spacing: neighbours share pixels
_AGREEMENT = 1.35  # the factor within which two variances are the same
_CHANCE = 3.5  # sigmas by which the variance measured in a small frame may fall short
_ASSUMED_SKY = 1000.0  # electrons


@dataclass(frozen=True)
class Scatter:
    """A photon transfer curve from one frame."""

    sky: float  # counts
    variance: float  # at the sky, counts²
    slope: float | None  # of variance against value, where the stars are wide and many enough to show it
    is_white: bool  # false after resampling, when the pixel-to-pixel scatter understates the noise
    error: float  # of the variance, as a share of it

    @property
    def has_sky(self) -> bool:
        """False if the sky has been subtracted, or is too faint to show the gain."""
        return bool(self.sky >= 3 * np.sqrt(self.variance))


@dataclass(frozen=True)
class Noise:
    """Variance = floor + (value − pedestal) / gain, before the flat field."""

    gain: Reading[float]
    read_noise: Reading[float]  # electrons
    floor: float  # counts²
    pedestal: float = 0.0  # counts
    doubt: str = ""  # completes "In these frames, ..."


@dataclass(frozen=True)
class Response:
    """The flat and the dark counts that calibration took out, as one value for each noise block."""

    flat: Array
    dark: Array

    @classmethod
    def of(cls, masters: Masters) -> Response:
        def blocks(master: Array | None, otherwise: float) -> Array:
            return np.full((1, 1), otherwise) if master is None else block_medians(master, NOISE_BLOCK, step=4)

        dark = masters.dark_scale * blocks(masters.dark, 0)
        if masters.dark_holds_bias:  # the two cannot be told apart, so the sky's own noise must supply the rest
            dark -= np.percentile(dark, 10)
        return cls(*np.broadcast_arrays(blocks(masters.flat, 1), np.maximum(dark, 0)))

    def at(self, rows: Array, columns: Array) -> tuple[Array, Array]:
        """Both, on the grid of these rows and columns."""
        flat, dark = (
            term.take(rows // NOISE_BLOCK, axis=0, mode="clip").take(columns // NOISE_BLOCK, axis=1, mode="clip")
            for term in (self.flat, self.dark)
        )
        return flat, dark


def measure_scatter(image: Array, masked: Array, fwhm: float, response: Response | None = None) -> Scatter | None:
    """Measure the noise in the pixels' chequerboard pattern, which stars hardly have, so that crowding does not count.

    Args:
        image: (rows, columns) calibrated counts.
        masked: (rows, columns), true at bad pixels.
        fwhm: Of the stars, in pixels. Narrow ones do have the pattern, so the slope is not measured on them.
        response: What calibration took out, which is put back to give the counts that the detector held.

    Returns:
        None if there are too few good pixels, or they have no noise.
    """
    whole = Box.of(image.shape)
    part = Box.around(whole.centre, _PATCH_RADIUS).overlap(whole).within(whole)
    patch = np.where(masked[part], np.float32(np.nan), image[part])
    step = 2 if patch.size > 200**2 else 1
    level, fine, coarse = (
        _filtered(patch, np.array(kernel, np.float32) / norm, step)
        for kernel, norm in (([1, 4, 6, 4, 1], 16), ([1, -4, 6, -4, 1], 70**0.5), ([0, 1, -2, 1, 0], 6**0.5))
    )
    if response is not None and response.flat.size > 1:  # back to the counts that the detector held
        flat, dark = response.at(*(np.arange(span.start + 2, span.stop - 2, step) for span in part))
        level, fine, coarse = level * flat + dark, fine * flat, coarse * flat
    good = np.isfinite(level)
    if good.sum() < 100:
        return None
    level, fine, coarse = level[good], fine[good], coarse[good]
    faint = level <= median(level[::7])
    sky, variance = float(level[faint].mean()), _variance(fine[faint])
    if not variance > 0:
        return None
    is_white = _variance(coarse[faint]) < 1.2 * variance
    slope = _slope(level - sky, fine, variance, _OVERLAP[step]) if fwhm >= 2.8 and is_white else None
    return Scatter(sky, variance, slope, is_white, float(np.sqrt(2 * _OVERLAP[step] / faint.sum())))


def settle_noise(
    scatter: Scatter | None,
    gain: Reading[float] | None,
    read_noise: Reading[float] | None,
    read_counts: float | None,
    camera_gain: Reading[float] | None = None,
) -> Noise:
    """Take the stated gain and read noise where the pixels bear them out, and the pixels' own where not.

    Args:
        scatter: What this frame's pixels show.
        gain: Electrons for each count, from the settings or the header. One from the settings is always used.
        read_noise: Electrons, from the settings or the header.
        read_counts: The read noise that the overscan or the bias frames show, in counts.
        camera_gain: The gain that the camera's frames support together. It outweighs this frame's own evidence,
            unless its sky and its stars agree on another.
    """
    if scatter is None:
        noise = _stated(gain or camera_gain or Reading(1.0, ASSUMED), read_noise, read_counts)
        return replace(noise, floor=noise.floor or noise.gain.value**-2)
    doubt = ""
    if camera_gain and _is_of_another_gain(scatter, _stated(camera_gain, read_noise, read_counts)):
        camera_gain = None
    if gain and (gain != camera_gain if camera_gain else _contradicts(scatter, _stated(gain, read_noise, read_counts))):
        source = gain.card if gain.card == SETTINGS else f"the card {gain.card}"
        doubt = f"the pixels' noise contradicts the gain from {source}"
        if gain.card == SETTINGS:
            doubt += ", which was used all the same; check it"
        else:
            doubt, gain = doubt + ", so the gain was measured; set gain in [instrument] if you know it", None
    gain = gain or camera_gain or _measured_gain(scatter, read_noise, read_counts)
    noise = _matched(scatter, _stated(gain, read_noise, read_counts))
    if gain.card == ASSUMED:
        doubt = "the gain is neither given nor measurable, so bright stars' errors are rough; set gain in [instrument]"
    return replace(noise, doubt=doubt or noise.doubt)


def noise_model(noise: Noise, response: Response) -> NoiseModel:
    """The noise of the calibrated pixels. The flat scales it, and the dark current leaves its own behind."""
    floor = (noise.floor + response.dark / noise.gain.value) / response.flat**2
    return NoiseModel(floor.astype(np.float32), (1 / (noise.gain.value * response.flat)).astype(np.float32))


def _filtered(patch: Array, kernel: Array, step: int) -> Array:
    rows, columns = patch.shape
    upright = np.asarray(sum(weight * patch[i : rows - 4 + i : step] for i, weight in enumerate(kernel) if weight))
    return np.asarray(sum(weight * upright[:, i : columns - 4 + i : step] for i, weight in enumerate(kernel) if weight))


def _variance(values: Array) -> float:
    """Of Gaussian values about zero, with outliers clipped."""
    squares = values.astype(np.float64) ** 2
    rough = median(squares[:: 1 + squares.size // 4000]) / 0.4549
    return float(squares[squares <= 9 * rough].mean() / 0.9733)


def _slope(height: Array, fine: Array, sky_variance: float, overlap: float) -> float | None:
    slopes, weights = [], []
    for low, high in pairwise(np.sqrt(sky_variance) * np.array(_HEIGHTS)):
        chosen = (height >= low) & (height < high)
        if (count := int(chosen.sum())) >= 50:
            variance, mean = _variance(fine[chosen]), float(height[chosen].mean())
            slopes.append((variance - sky_variance) / mean)
            weights.append(count / overlap / (2 * (max(variance, sky_variance) / mean) ** 2))
    if not slopes:
        return None
    slope = float(np.average(slopes, weights=weights))
    return slope if slope * np.sqrt(sum(weights)) > 5 else None


def _agree(one: float, other: float, factor: float = _AGREEMENT) -> bool:
    return one / factor <= other <= one * factor


def _stated(gain: Reading[float], read_noise: Reading[float] | None, read_counts: float | None) -> Noise:
    read_noise = read_noise or (Reading(read_counts * gain.value, DATA) if read_counts else Reading(0.0, ASSUMED))
    return Noise(gain, read_noise, (read_noise.value / gain.value) ** 2)


def _expected(scatter: Scatter, noise: Noise) -> float:
    return noise.floor + max(scatter.sky, 0) / noise.gain.value


def _contradicts(scatter: Scatter, noise: Noise) -> bool:
    """A sky that is too noisy or too quiet may only have lost its level or kept its bias. The stars settle it."""
    expected = _expected(scatter, noise)
    if _agree(expected, scatter.variance) or (not scatter.is_white and scatter.variance < expected):
        return False
    if scatter.slope is not None:
        sky_concurs = _agree(scatter.slope * scatter.sky + noise.floor, scatter.variance, 1.2)
        return not _agree(scatter.slope, 1 / noise.gain.value, _AGREEMENT if sky_concurs else 1.7)
    return scatter.has_sky and scatter.variance > 3 * expected and noise.read_noise.card != ASSUMED


def _is_of_another_gain(scatter: Scatter, noise: Noise) -> bool:
    """Whether both the sky and the stars show one other gain, as in an average of several exposures."""
    if scatter.slope is None or _agree(scatter.slope, 1 / noise.gain.value, 1.7):
        return False
    return _agree(scatter.slope * scatter.sky + noise.floor, scatter.variance)


def _measured_gain(scatter: Scatter, read_noise: Reading[float] | None, read_counts: float | None) -> Reading[float]:
    sky, variance = scatter.sky, scatter.variance
    from_sky = None
    if scatter.has_sky:
        if read_counts and not read_noise and variance > 1.2 * read_counts**2:
            from_sky = sky / (variance - read_counts**2)
        else:
            electrons = read_noise.value if read_noise else 0.0
            from_sky = float(sky + np.sqrt(sky**2 + 4 * variance * electrons**2)) / (2 * variance)
    # The sky gives the more precise gain, if the stars agree that its level is all light.
    if from_sky and (scatter.slope is None or _agree(scatter.slope, 1 / from_sky)):
        return Reading(from_sky, DATA)
    if scatter.slope:
        return Reading(1 / scatter.slope, DATA)
    return Reading(float(np.sqrt(_ASSUMED_SKY / variance)), ASSUMED)


def _matched(scatter: Scatter, noise: Noise) -> Noise:
    """With the floor, or the zero of the pixels, moved so that the sky has the variance that it shows."""
    least = 1e-3 * scatter.variance
    gain, expected = noise.gain.value, max(_expected(scatter, noise), least)
    rest = scatter.variance - scatter.sky / gain
    if noise.read_noise.card == ASSUMED and rest > -0.2 * scatter.variance and scatter.has_sky:
        floor = max(rest, least)
        return replace(noise, read_noise=Reading(float(np.sqrt(floor)) * gain, DATA), floor=floor)
    # A small excess is real, as the masters' own noise is. Where the pixels are not white it may be the stars' shapes.
    low, high = min(1 / 1.2, float(np.exp(-_CHANCE * scatter.error))), 1.08 if scatter.is_white else 1.2
    if low < scatter.variance / expected < high and scatter.has_sky:
        return replace(noise, floor=max(noise.floor, least))
    if rest > noise.floor or not scatter.has_sky:
        explained = not scatter.has_sky or _agree(expected, scatter.variance)
        doubt = "" if explained else "the sky is noisier than the gain and read noise imply, so its own noise was used"
        return replace(noise, floor=max(rest, noise.floor, least), doubt=doubt)
    if not scatter.is_white:
        doubt = "neighbouring pixels share their noise, as after resampling, so it could not be checked"
        return replace(noise, floor=max(noise.floor, least), doubt=doubt)
    floor = float(np.clip(noise.floor, least, scatter.variance))
    confirmed = scatter.slope is not None or _agree(expected, scatter.variance)
    doubt = (
        "" if confirmed else "the sky is quieter than the gain implies: a bias level is left in, or the gain is wrong"
    )
    return replace(noise, floor=floor, pedestal=(floor - rest) * gain, doubt=doubt)
