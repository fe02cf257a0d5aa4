"""The noise of a frame: what its header promises, held against what its pixels show."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from lensblend.calibration.scatter import Response, Scatter
from lensblend.data.accuracy import ACCURACY
from lensblend.data.noise import NoiseModel
from lensblend.data.reading import Reading

# Where a value came from, if not from a card. Each completes "from ...".
SETTINGS = "the settings"
DATA = "the data"
EXTENSION = "the error extension"
ASSUMED = "an assumption"

_AGREEMENT = ACCURACY.noise_agreement  # the factor within which two variances are the same
_CLOSE_AGREEMENT = 1.2
_CLEAR_DISAGREEMENT = 1.7  # the factor by which the stars alone must differ from a gain to refute it
_MASTERS_NOISE = 1.08  # a larger excess on the sky is real, as the masters' own noise is
_CHANCE = 3.5  # sigmas by which the variance measured in a small frame may fall short
_LEAST_FLOOR = 1e-3  # of the sky's variance
_ASSUMED_SKY = 1000.0  # electrons

_NO_GAIN = "the gain is neither given nor measurable, so bright stars' errors are rough; set gain in [instrument]"
_NOISY_SKY = "the sky is noisier than the gain and read noise imply, so its own noise was used"
_QUIET_SKY = "the sky is quieter than the gain implies: a bias level is left in, or the gain is wrong"
_RESAMPLED = "neighbouring pixels share their noise, as after resampling, so it could be checked only roughly"


@dataclass(frozen=True)
class Noise:
    """Variance = floor + (value − pedestal) / gain, before the flat field.

    Attributes:
        gain: Electrons for each count, with its source.
        read_noise: Electrons, with its source.
        floor: Counts².
        pedestal: A bias level that is still in the pixels, in counts.
        warning: Empty, or a clause that completes "In these frames, ...".
    """

    gain: Reading[float]
    read_noise: Reading[float]
    floor: float
    pedestal: float = 0.0
    warning: str = ""

    def variance_at(self, level: float) -> float:
        """The variance, in counts², of pixels at this level, in counts."""
        return self.floor + max(level, 0) / self.gain.value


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

    def noise_with(gain: Reading[float]) -> Noise:
        return _stated_noise(gain, read_noise, read_counts)

    if scatter is None:
        noise = noise_with(gain or camera_gain or Reading(1.0, ASSUMED))
        return replace(noise, floor=noise.floor or noise.gain.value**-2)
    if camera_gain and _is_of_another_gain(scatter, noise_with(camera_gain)):
        camera_gain = None
    warning = ""
    if gain:
        is_refuted = gain != camera_gain if camera_gain else _contradicts(scatter, noise_with(gain))
        if is_refuted and gain.card == SETTINGS:
            warning = "the pixels' noise contradicts the gain from the settings, which was used all the same; check it"
        elif is_refuted:
            warning = (
                f"the pixels' noise contradicts the gain from the card {gain.card}, so the gain was measured; set "
                "gain in [instrument] if you know it"
            )
            gain = None
    gain = gain or camera_gain or _measured_gain(scatter, read_noise, read_counts)
    if gain.card == ASSUMED:
        warning = _NO_GAIN
    noise = _matched_to_sky(scatter, noise_with(gain))
    return replace(noise, warning=warning or noise.warning)


def noise_model(noise: Noise, response: Response) -> NoiseModel:
    """The noise of the calibrated pixels. The flat scales it, and the dark current leaves its own behind."""
    floor = (noise.floor + response.dark / noise.gain.value) / response.flat**2
    slope = 1 / (noise.gain.value * response.flat)
    return NoiseModel(floor.astype(np.float32), slope.astype(np.float32))


def _agree(one: float, other: float, factor: float = _AGREEMENT) -> bool:
    return one / factor <= other <= one * factor


def _stated_noise(gain: Reading[float], read_noise: Reading[float] | None, read_counts: float | None) -> Noise:
    """The noise that a gain and a read noise imply, before any pixel is looked at."""
    if read_noise is None:
        read_noise = Reading(read_counts * gain.value, DATA) if read_counts else Reading(0.0, ASSUMED)
    return Noise(gain, read_noise, floor=(read_noise.value / gain.value) ** 2)


def _contradicts(scatter: Scatter, noise: Noise) -> bool:
    """Whether the pixels refute a stated gain.

    A sky that is too noisy or too quiet may only have lost its level or kept its bias, so the stars settle it.
    """
    expected = noise.variance_at(scatter.sky)
    if _agree(expected, scatter.variance) or (not scatter.is_white and scatter.variance < expected):
        return False
    if scatter.is_upper_limit or _agree(expected, scatter.variance / scatter.smoothing):
        return False
    if scatter.slope is None:
        return scatter.has_sky and scatter.variance > 3 * expected and noise.read_noise.card != ASSUMED
    sky_sides_with_stars = _agree(scatter.slope * scatter.sky + noise.floor, scatter.variance, _CLOSE_AGREEMENT)
    tolerance = _AGREEMENT if sky_sides_with_stars else _CLEAR_DISAGREEMENT
    return not _agree(scatter.slope, 1 / noise.gain.value, tolerance)


def _is_of_another_gain(scatter: Scatter, noise: Noise) -> bool:
    """Whether both the sky and the stars show one other gain, as in an average of several exposures."""
    if scatter.slope is None or _agree(scatter.slope, 1 / noise.gain.value, _CLEAR_DISAGREEMENT):
        return False
    return _agree(scatter.slope * scatter.sky + noise.floor, scatter.variance)


def _measured_gain(scatter: Scatter, read_noise: Reading[float] | None, read_counts: float | None) -> Reading[float]:
    """The gain that one frame's own pixels give, in electrons for each count; or an assumed one if they give none."""
    from_sky = _gain_from_sky(scatter, read_noise, read_counts) if scatter.has_sky else None
    # The sky gives the more precise gain, if the stars agree that its level is all light.
    if from_sky and (scatter.slope is None or _agree(scatter.slope, 1 / from_sky)):
        return Reading(from_sky, DATA)
    if scatter.slope:
        return Reading(1 / scatter.slope, DATA)
    return Reading(float(np.sqrt(_ASSUMED_SKY / scatter.variance)), ASSUMED)


def _gain_from_sky(scatter: Scatter, read_noise: Reading[float] | None, read_counts: float | None) -> float:
    """Solve variance = sky / gain + (read noise / gain)² for the gain."""
    if read_counts and not read_noise and scatter.variance > _CLOSE_AGREEMENT * read_counts**2:
        return scatter.sky / (scatter.variance - read_counts**2)
    electrons = read_noise.value if read_noise else 0.0
    root = np.sqrt(scatter.sky**2 + 4 * scatter.variance * electrons**2)
    return float(scatter.sky + root) / (2 * scatter.variance)


def _matched_to_sky(scatter: Scatter, noise: Noise) -> Noise:
    """The noise with its floor, or the zero of the pixels, moved so that the sky has the variance that it shows."""
    least = _LEAST_FLOOR * scatter.variance
    gain = noise.gain.value
    expected = max(noise.variance_at(scatter.sky), least)
    unexplained = scatter.variance - scatter.sky / gain  # by the sky's own photons
    as_stated = replace(noise, floor=max(noise.floor, least))
    as_shown = replace(noise, floor=max(unexplained, as_stated.floor))

    is_stated = noise.gain.card not in (DATA, ASSUMED)
    if scatter.is_upper_limit and is_stated and scatter.sky > 3 * np.sqrt(expected) and scatter.variance > expected:
        return as_stated
    if not scatter.has_sky:  # its photons' noise is still there, so it goes into the floor
        return as_shown
    if scatter.smoothing > 1 and _agree(expected, scatter.variance / scatter.smoothing, _CLOSE_AGREEMENT):
        return as_stated  # the pixels as they are bear it out, so it was a crowd of sharp stars that looked smooth
    if scatter.smoothing > 1 and scatter.variance < _AGREEMENT * expected and noise.read_noise.card != ASSUMED:
        return replace(as_stated, warning=_RESAMPLED)
    if noise.read_noise.card == ASSUMED and unexplained > -0.2 * scatter.variance:
        return replace(as_shown, read_noise=Reading(float(np.sqrt(as_shown.floor)) * gain, DATA))

    lowest = min(1 / _CLOSE_AGREEMENT, float(np.exp(-_CHANCE * scatter.error)))
    highest = _MASTERS_NOISE if scatter.is_white else _CLOSE_AGREEMENT  # narrow stars add to the chequerboard
    if lowest < scatter.variance / expected < highest:
        return as_stated
    if unexplained > noise.floor:
        return replace(as_shown, warning="" if _agree(expected, scatter.variance) else _NOISY_SKY)
    if not scatter.is_white:
        return replace(as_stated, warning=_RESAMPLED)

    # The sky is too quiet for its level, so some of that level is a bias.
    floor = float(np.clip(noise.floor, least, scatter.variance))
    is_confirmed = scatter.slope is not None or _agree(expected, scatter.variance)
    return replace(
        noise, floor=floor, pedestal=(floor - unexplained) * gain, warning="" if is_confirmed else _QUIET_SKY
    )
