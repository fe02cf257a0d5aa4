"""Measure a frame's noise from its own pixels: on the sky, and on the flanks of its stars.

The noise is read at the highest spatial frequency, the pixels' chequerboard pattern. Stars have almost no power there,
so crowding does not count as noise. Its growth with the light is the photon transfer curve, of slope 1 / gain.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from lensblend.calibration.maps import block_medians
from lensblend.calibration.masters import Masters
from lensblend.data.arrays import Array, median, weighted_median
from lensblend.data.box import Box
from lensblend.data.noise import NOISE_BLOCK, pixel_variance

_PATCH_RADIUS = 256  # pixels: only the middle of a large frame is measured
WELL_SAMPLED = 2.8  # FWHM, in pixels. Narrower stars have a chequerboard pattern of their own
_ALIASED = 2.0  # in a crowd, narrower stars have more of that pattern than the noise has
_HEIGHTS = (4, 10, 20, 40, 80)  # sigmas above the sky. Higher up, the flat's errors and the stars' own shapes show
_SAMPLES_PER_INDEPENDENT = {1: 6.9, 2: 1.8}  # by the samples' spacing: the filters of neighbours share pixels
_FEWEST_ON_SKY = 100  # samples
_FEWEST_ON_A_FLANK = 12
_SLOPE_SIGMAS = 5.0
_LEAST_SMOOTHING = 1.2
_LEAST_SMOOTHING_IF_UNDERSAMPLED = 2.5

# Filters along one axis. Each but the first leaves the variance of white noise as it is.
_MEAN = np.array([1, 4, 6, 4, 1], np.float32) / 16
_LOW_PASS = np.array([1, 4, 6, 4, 1], np.float32) / np.float32(70**0.5)
_HIGH_PASS = np.array([1, -4, 6, -4, 1], np.float32) / np.float32(70**0.5)
_CURVATURE = np.array([0, 1, -2, 1, 0], np.float32) / np.float32(6**0.5)
_LOW_PASS_FREQUENCY = 0.1  # the mean of sin²(k/2) over the power that each filter passes
_HIGH_PASS_FREQUENCY = 0.9


class Flank(NamedTuple):
    """The noise of the pixels that lie within one range of heights above the sky."""

    height: float  # their mean, in counts
    variance: float  # counts²
    sky_variance: float  # counts²
    samples: float  # the number of independent ones


@dataclass(frozen=True)
class Scatter:
    """A photon transfer curve from one frame.

    Attributes:
        sky: The level of the fainter half of the pixels, in counts.
        variance: At that level, in counts². It is corrected for `smoothing`.
        slope: Of the variance against the level, in counts. None unless this frame alone shows it clearly.
        is_white: False if neighbouring pixels share their noise, or stars are narrow enough to add to it.
        error: Of the variance, as a share of it.
        smoothing: The factor by which resampling has lowered the variance from pixel to pixel. 1 if none was seen.
        flanks: The noise on the stars, for `fit_slope`.
        is_upper_limit: Whether the stars are so narrow and so many that most of `variance` may be theirs.
    """

    sky: float
    variance: float
    slope: float | None
    is_white: bool
    error: float
    smoothing: float = 1.0
    flanks: tuple[Flank, ...] = ()
    is_upper_limit: bool = False

    @property
    def has_sky(self) -> bool:
        """False if the sky has been subtracted, or is too faint to show the gain."""
        return bool(self.sky >= 3 * np.sqrt(self.variance))


@dataclass(frozen=True)
class Response:
    """What calibration took out of a frame, as one value for each block of the noise model.

    Attributes:
        flat: (block rows, block columns), the relative response.
        dark: The same shape, in counts.
    """

    flat: Array
    dark: Array

    @classmethod
    def of(cls, masters: Masters) -> Response:
        """The response that these masters imply."""

        def blocks(master: Array | None, otherwise: float) -> Array:
            return np.full((1, 1), otherwise) if master is None else block_medians(master, NOISE_BLOCK, step=4)

        dark = masters.dark_scale * blocks(masters.dark, 0)
        if masters.dark_holds_bias:  # the two cannot be told apart, so the sky's own noise must supply the rest
            dark -= np.percentile(dark, 10)
        return cls(*np.broadcast_arrays(blocks(masters.flat, 1), np.maximum(dark, 0)))

    def at(self, rows: Array, columns: Array) -> Response:
        """The values for each pixel of the grid of these 0-based rows and columns."""

        def on_pixels(blocks: Array) -> Array:
            on_rows = blocks.take(rows // NOISE_BLOCK, axis=0, mode="clip")
            return on_rows.take(columns // NOISE_BLOCK, axis=1, mode="clip")

        return Response(on_pixels(self.flat), on_pixels(self.dark))


def measure_scatter(image: Array, masked: Array, fwhm: float, response: Response | None = None) -> Scatter | None:
    """Measure the variance on the sky, and how it grows on the stars.

    Args:
        image: (rows, columns) calibrated counts.
        masked: (rows, columns), true at bad pixels.
        fwhm: Of the stars, in pixels.
        response: What calibration took out, which is put back to give the counts that the detector held.

    Returns:
        None if there are too few good pixels, or they have no noise.
    """
    whole = Box.of(image.shape)
    part = Box.around(whole.centre, _PATCH_RADIUS).overlap(whole).within(whole)
    patch = np.ascontiguousarray(np.where(masked[part], np.float32(np.nan), image[part]))
    step = 2 if patch.size > 200**2 else 1
    taken_out = Response(np.ones(1, np.float32), np.zeros(1, np.float32))
    if response is not None and response.flat.size > 1:
        rows, columns = (np.arange(span.start + 2, span.stop - 2, step) for span in part)
        taken_out = response.at(rows, columns)

    def filtered(along_y: Array, along_x: Array) -> Array:
        return _filtered(patch, along_y, along_x, step) * taken_out.flat

    level = filtered(_MEAN, _MEAN) + taken_out.dark
    good = np.isfinite(level)
    if good.sum() < _FEWEST_ON_SKY:
        return None
    on_sky = np.flatnonzero(level <= median(level[good][::7]))
    sky = float(level.take(on_sky).mean())
    chequer = filtered(_HIGH_PASS, _HIGH_PASS)
    variance = _clipped_variance(chequer.take(on_sky))
    if not variance > 0:
        return None
    overlap = _SAMPLES_PER_INDEPENDENT[step]
    error = float(np.sqrt(2 * overlap / len(on_sky)))

    smoothing = 1.0
    for along_y, along_x in ((_LOW_PASS, _HIGH_PASS), (_HIGH_PASS, _LOW_PASS)):
        smoothing *= _smoothing_along_axis(_clipped_variance(filtered(along_y, along_x).take(on_sky)) / variance)
    if fwhm < _ALIASED and smoothing > _LEAST_SMOOTHING:  # no one resamples such frames: the excess is starlight
        return Scatter(sky, variance, None, is_white=False, error=error, is_upper_limit=True)
    least = _LEAST_SMOOTHING if fwhm >= WELL_SAMPLED else _LEAST_SMOOTHING_IF_UNDERSAMPLED
    if smoothing > max(least, np.exp(7 * error)):  # its own error is twice the variance's
        return Scatter(sky, variance * smoothing, None, is_white=False, error=2 * error, smoothing=smoothing)

    is_white = _clipped_variance(filtered(_CURVATURE, _CURVATURE).take(on_sky)) < _LEAST_SMOOTHING * variance
    flanks = _flanks(level - sky, chequer, variance, overlap) if fwhm >= WELL_SAMPLED and is_white else ()
    return Scatter(sky, variance, fit_slope(flanks), is_white, error, flanks=flanks)


def fit_slope(flanks: Sequence[Flank]) -> float | None:
    """Fit variance = the sky's + slope × height, to the flanks of one frame or of many.

    The weights come from the fitted variance and not the measured one, which would bias the slope low.

    Returns:
        The slope, in counts: 1 / gain. None unless it is at least five times its error.
    """
    if not flanks:
        return None
    height, variance, sky_variance, samples = np.array(flanks).T
    slopes = (variance - sky_variance) / height
    slope = float(weighted_median(slopes, samples * height))
    for _ in range(3):
        errors = pixel_variance(sky_variance, np.array(max(slope, 0)), height) * np.sqrt(2 / samples) / height
        weights = (np.abs(slopes - slope) < 4 * errors + 0.3 * abs(slope)) / errors**2
        if not weights.any():
            return None
        slope = float(np.average(slopes, weights=weights))
    return slope if slope * np.sqrt(weights.sum()) > _SLOPE_SIGMAS else None


def _filtered(patch: Array, along_y: Array, along_x: Array, step: int) -> Array:
    """Every `step`-th pixel of the patch after two filters of five taps. Two pixels are lost at each edge."""
    upright = along_y @ _fives(patch, step)
    return np.ascontiguousarray((along_x @ _fives(np.ascontiguousarray(upright.T), step)).T)


def _fives(image: Array, step: int) -> Array:
    """(runs, 5, columns): a view of the five rows that begin at every `step`-th one."""
    row, column = image.strides
    runs = len(range(0, len(image) - 4, step))
    return np.ndarray((runs, 5, image.shape[1]), image.dtype, image, strides=(step * row, row, column))


def _clipped_variance(values: Array) -> float:
    """The variance of Gaussian values about zero, with those beyond 3σ left out and allowed for."""
    squares = values.astype(np.float64) ** 2
    rough = median(squares[:: 1 + squares.size // 4000]) / 0.4549  # the median of χ² for one degree of freedom
    return float(squares[squares <= 9 * rough].mean() / 0.9733)


def _smoothing_along_axis(low_over_high: float) -> float:
    """The factor by which interpolation along one axis has lowered the variance that the high-pass filter sees.

    A linear interpolation by a fraction f of a pixel multiplies the noise's power by 1 − a sin²(k/2), where
    a = 4f(1 − f). That leaves it whole on the scale of a star. For splines the same form errs high, by up to 20%.

    Args:
        low_over_high: The variance through the low-pass filter over that through the high-pass one.
    """
    if low_over_high <= 1:
        return low_over_high  # chance, or a pattern of the detector: it offsets the other axis
    loss = (low_over_high - 1) / (low_over_high * _HIGH_PASS_FREQUENCY - _LOW_PASS_FREQUENCY)
    return 1 / (1 - loss * _HIGH_PASS_FREQUENCY) if loss < 1 else low_over_high / (1 - _LOW_PASS_FREQUENCY)


def _flanks(height: Array, chequer: Array, sky_variance: float, overlap: float) -> tuple[Flank, ...]:
    """The variance of the `chequer` samples in each range of `height` above the sky that has enough of them."""
    flanks = []
    for low, high in pairwise((np.sqrt(sky_variance) * np.array(_HEIGHTS)).tolist()):
        chosen = np.flatnonzero((height >= low) & (height < high))
        count = len(chosen)
        if count >= _FEWEST_ON_A_FLANK:
            variance = _clipped_variance(chequer.take(chosen))
            flanks.append(Flank(float(height.take(chosen).mean()), variance, sky_variance, count / overlap))
    return tuple(flanks)
