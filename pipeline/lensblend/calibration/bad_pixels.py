"""Cosmic rays, hot and dead pixels and bad columns, and stand-ins for what they hide.

Along a row or a column, a cubic through a pixel's four neighbours predicts it. On a star the prediction falls short
by no more than a known share of the star's height, its sharpness. A pixel that stands out by more did not come
through the optics, unless it is in a bright star's halo, whose rings and speckles are allowed for in proportion to
the light there. The sharper the stars, the less is caught:
on undersampled frames, by design, next to nothing. `hot_pixels` serves those.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lensblend.data.accuracy import ACCURACY
from lensblend.data.arrays import FWHM_PER_SIGMA, Array
from lensblend.data.compiled import compiled
from lensblend.data.noise import NoiseModel, pixel_variance

_RING = 6  # pixels to where the local background is read
_FILL_REACH = 4
REACH = _RING + 2 + _FILL_REACH  # no pixel's mask or stand-in depends on another farther off than this

_CUBIC_NOISE = np.sqrt(1 + 34 / 36)  # of a pixel less the cubic's prediction of it, in sigmas of one pixel
_LINE_NOISE = np.sqrt(1.5)  # the same for the mean of its two neighbours
_SIGMAS = ACCURACY.cosmic_ray_sigmas
_SIGMAS_BESIDE_A_HIT = 3.5
_HALO_CONTRAST = 20.0  # for each unit of sharpness: diffraction rings are half as wide as the core, and dark between
_SMOOTH_HALO = 0.14  # the sharpness of a star of 4 pixels' FWHM, whose rings a cubic can follow
_PATCH = [(dy, dx) for dy in range(-2, 3) for dx in range(-2, 3)]
_COLUMN_ROWS = 64
_NEIGHBOURS = [(dy, dx) for dy in (-1, 0, 1) for dx in (-1, 0, 1) if dy or dx]


class Spikes(NamedTuple):
    """Single pixels that cannot be the sky's, by their flat indices."""

    bright: Array  # too sharp for any star: cosmic rays and hot pixels
    dead: Array  # too dark for any sky


class _Prediction(NamedTuple):
    """What some pixels' neighbours along one axis predict for them, in counts."""

    cubic: Array  # through the nearest four
    line: Array  # through the nearest two


def sharpness_limit(image: Array, peaks: Array, narrowest_fwhm: float) -> float:
    """The greatest sharpness that a star may have, from the seeing and from the bright stars themselves.

    The second guards stars with a core in a halo, which are far sharper than their FWHM implies.

    Args:
        image: (rows, columns) calibrated counts.
        peaks: (stars, 2), the whole-pixel 0-based (x, y) of bright, unsaturated stars.
        narrowest_fwhm: Along the stars' minor axis, in pixels.
    """
    sigma = 0.7 * narrowest_fwhm / FWHM_PER_SIGMA  # with a margin
    one_off, two_off = np.exp(-0.5 * (np.array([1, 2]) / sigma) ** 2)
    of_a_gaussian = float(1 - (8 * one_off - 2 * two_off) / 6)
    rows, columns = image.shape
    x, y = peaks.T
    inside = (np.minimum(y, x) >= _RING) & (y < rows - _RING) & (x < columns - _RING)
    if not inside.any():
        return of_a_gaussian
    pixels = image.ravel()
    at = (y * columns + x)[inside]
    excess = pixels[at] - np.minimum(_predict(pixels, at, 1).cubic, _predict(pixels, at, columns).cubic)
    heights = np.maximum(pixels[at] - _background(pixels, at, columns), np.finfo(np.float32).tiny)
    with np.errstate(over="ignore"):
        return max(of_a_gaussian, 2 * float(np.percentile(np.clip(excess / heights, 0, 1), 75)))


def find_spikes(image: Array, masked: Array, noise: NoiseModel, sky: float, sharpness: float) -> Spikes:
    """Find cosmic rays and hot and dead pixels in one frame.

    Args:
        image: (rows, columns) calibrated counts.
        masked: (rows, columns), true at pixels that are masked already.
        noise: Of the image.
        sky: Its typical value, in counts.
        sharpness: From `sharpness_limit`.
    """
    pad = _RING + 2
    padded = np.pad(image, pad, mode="reflect")
    padded[pad:-pad, pad:-pad][masked] = np.nan
    tests = _PixelTests(padded, pad, noise, sharpness)
    least = 4 * float(np.sqrt(noise.variance(np.full((1, 1), sky), None).min()))
    suspects = tests.suspects(least)
    hits = suspects[tests.is_spike(suspects, _SIGMAS)]
    if hits.size:
        beside = np.setdiff1d(hits[:, None] + [dy * tests.width + dx for dy, dx in _NEIGHBOURS], hits)
        beside = beside[tests.is_inside(beside)]
        hits = np.union1d(hits, beside[tests.is_spike(beside, _SIGMAS_BESIDE_A_HIT)])
        hits = np.union1d(hits, beside[tests.is_enclosed(beside, hits)])
    low = np.flatnonzero(padded < sky - 2 * least)
    if low.size:
        low = low[tests.is_inside(low)]
        low = low[tests.is_dead(low)]
    return Spikes(bright=tests.unpadded(hits), dead=tests.unpadded(low))


def find_bad_columns(image: Array, sky_sigma: float) -> Array:
    """True where a column, or a pair, differs from those beside it for most of a stretch of 64 rows.

    Args:
        image: (rows, columns) calibrated counts.
        sky_sigma: The noise of one pixel, in counts.
    """
    bad = np.zeros(image.shape, bool)
    rows, columns = image.shape
    height = min(_COLUMN_ROWS, rows)
    starts = np.minimum(np.arange(0, rows, height), rows - height)
    # A fifth of the rows is enough for a median.
    picked = np.pad(image[starts[:, None] + np.arange(2, height, 5)], ((0, 0), (0, 0), (2, 2)), mode="reflect")
    far_left, left, centre, right, far_right = (picked[..., shift : shift + columns] for shift in range(5))
    # The middle two of the four neighbours: on any slope a sound pixel lies between them.
    lows = np.minimum(far_left, left), np.minimum(right, far_right)
    highs = np.maximum(far_left, left), np.maximum(right, far_right)
    middle_two = np.maximum(*lows), np.minimum(*highs)
    low, high = np.minimum(*middle_two), np.maximum(*middle_two)
    lowest = np.minimum(*lows)
    margin = 2.5 * sky_sigma
    # The ridge of a large star's halo stands out too, but by a small share of its own height.
    too_high = centre - high > margin + 0.5 * (high - lowest)
    for odd in (too_high, centre < low - margin):
        for stretch, column in np.argwhere(odd.sum(axis=1, dtype=np.uint8) > 0.6 * odd.shape[1]):
            bad[starts[stretch] : starts[stretch] + height, column] = True
    return bad


def fill(image: Array, holes: Array, sky: float) -> None:
    """Give the holes, in place, the mean of the nearest good pixels in four directions, or else the sky."""
    found = np.flatnonzero(holes)
    if not found.size:
        return
    y, x = np.divmod(found, image.shape[1])
    weights = np.full(found.size, 1e-6)  # the sky counts only where nothing else does
    total = weights * sky
    for dy, dx in ((1, 0), (-1, 0), (0, 1), (0, -1)):
        waiting = np.arange(found.size)
        for step in range(1, _FILL_REACH + 1):
            there = (
                np.clip(y[waiting] + step * dy, 0, image.shape[0] - 1),
                np.clip(x[waiting] + step * dx, 0, image.shape[1] - 1),
            )
            good = ~holes[there]
            total[waiting[good]] += image[there][good] / step**2
            weights[waiting[good]] += 1 / step**2
            waiting = waiting[~good]
    image[y, x] = total / weights


def _predict(pixels: Array, at: Array, step: int) -> _Prediction:
    """Predict the flattened `pixels` at some indices, from neighbours `step` apart: 1 along a row."""
    near = pixels[at - step] + pixels[at + step]
    far = pixels[at - 2 * step] + pixels[at + 2 * step]
    return _Prediction(cubic=(4 * near - far) / 6, line=near / 2)


def _background(pixels: Array, at: Array, width: int) -> Array:
    """The lowest of eight pixels on a ring about each of the flat indices, in an image of this width."""
    return np.asarray(np.fmin.reduce([pixels[at + _RING * (dy * width + dx)] for dy, dx in _NEIGHBOURS]))


@compiled()
def _mark_suspects(pixels: Array, width: int, margin: int, least: np.float32, sharpness: float, found: Array) -> None:
    """Set `found` where a pixel is `least` above its neighbours' line and cubic, beyond what a star's core could add.

    Args:
        pixels: A padded image of this `width`, flattened. The first and last `margin` pixels are not tested.
        least: In counts.
        sharpness: From `sharpness_limit`.
        found: False at each pixel, at first.
    """
    count = len(pixels) - 2 * margin
    middle = pixels[margin:]
    marks = found[margin:]
    for step in (1, width):
        before = pixels[margin - step :]
        after = pixels[margin + step :]
        for i in range(count):
            marks[i] |= middle[i] - np.float32(0.5) * (before[i] + after[i]) > least
    for at in range(margin, margin + count):
        if not found[at]:
            continue
        background = np.inf  # comparisons with NaN leave these two as they are
        excess = -np.inf
        for dy in (-width, 0, width):
            for dx in (-1, 0, 1):
                if (dy or dx) and pixels[at + _RING * (dy + dx)] < background:
                    background = pixels[at + _RING * (dy + dx)]
        for step in (1, width):
            cubic = (4 * (pixels[at - step] + pixels[at + step]) - pixels[at - 2 * step] - pixels[at + 2 * step]) / 6
            if pixels[at] - cubic > excess:
                excess = pixels[at] - cubic
        found[at] = excess > least + sharpness * max(pixels[at] - background, 0)


class _PixelTests:
    """Tests on chosen pixels of a padded image, by flat index. Masked pixels are NaN, and fail every test."""

    def __init__(self, padded: Array, pad: int, noise: NoiseModel, sharpness: float) -> None:
        self.padded = padded
        self.pixels = padded.ravel()
        self.width = padded.shape[1]
        self.pad = pad
        self.noise = noise
        self.sharpness = sharpness

    def suspects(self, least: float) -> Array:
        """One quick pass, for the few pixels that may pass `is_spike`, where noise allows at `least` this much."""
        first = self.pad * self.width
        marks = np.zeros(len(self.pixels), bool)
        _mark_suspects(self.pixels, self.width, first, np.float32(least), self.sharpness, marks)
        found = np.flatnonzero(marks)
        return found[self.is_inside(found)]

    def is_inside(self, at: Array) -> Array:
        """Whether each pixel is of the image, and not of its padding."""
        y, x = np.divmod(at, self.width)
        return (np.minimum(y, x) >= self.pad) & (y < len(self.padded) - self.pad) & (x < self.width - self.pad)

    def unpadded(self, at: Array) -> Array:
        """The same pixels' flat indices in the image without its padding."""
        y, x = np.divmod(at, self.width)
        return np.asarray((y - self.pad) * (self.width - 2 * self.pad) + x - self.pad)

    def is_spike(self, at: Array, sigmas: float) -> Array:
        """Whether each pixel stands out by more than noise, a star's core or the structure in its halo could."""
        background = _background(self.pixels, at, self.width)
        in_core = self.sharpness * np.maximum(self.pixels[at] - background, 0)
        spike = self._stands_out(at, in_core, sigmas)
        if not spike.any():
            return spike
        near = np.sort(self.pixels[at[spike, None] + [dy * self.width + dx for dy, dx in _PATCH]], axis=1)
        light = near[np.arange(len(near)), (0.6 * np.isfinite(near).sum(axis=1)).astype(int)]
        halo = np.maximum(light - background[spike] - 2 * self._sigma(at[spike], background[spike]), 0)
        contrast = _HALO_CONTRAST * max(self.sharpness - _SMOOTH_HALO, 0)
        spike[spike] = self._stands_out(at[spike], contrast * halo, sigmas)
        return spike

    def _stands_out(self, at: Array, allowed: Array, sigmas: float) -> Array:
        """Whether each pixel passes its prediction along either axis by `allowed` counts and so many sigmas."""
        value = self.pixels[at]
        y, x = np.divmod(at, self.width)
        spike = np.zeros(at.size, bool)
        # At the frame's edge the padding mirrors a star's flank into a false peak.
        for step, place, length in ((1, x, self.width), (self.width, y, len(self.padded))):
            cubic, line = _predict(self.pixels, at, step)
            margin = sigmas * self._sigma(at, line)
            # The cubic rings two pixels from a spike, where the line does not.
            stands_out = (value - cubic > allowed + _CUBIC_NOISE * margin) & (value - line > _LINE_NOISE * margin)
            spike |= stands_out & (place >= self.pad + 2) & (place < length - self.pad - 2)
        return spike

    def is_enclosed(self, at: Array, hits: Array) -> Array:
        """Whether each pixel lies between two hits, as in the flat middle of a thick track."""
        between = [np.isin(at - step, hits) & np.isin(at + step, hits) for step in (1, self.width)]
        return between[0] | between[1]

    def is_dead(self, at: Array) -> Array:
        """Whether each pixel is far below even the lowest of its eight neighbours."""
        lowest = np.fmin.reduce([self.pixels[at + dy * self.width + dx] for dy, dx in _NEIGHBOURS])
        return np.asarray(self.pixels[at] < lowest - 1.5 * _SIGMAS * self._sigma(at, lowest))

    def _sigma(self, at: Array, expected: Array) -> Array:
        """The noise of each pixel, in counts, if it held the expected counts."""
        y, x = np.divmod(at, self.width)
        floor, slope = self.noise.terms_at(x - self.pad, y - self.pad)
        return np.asarray(np.sqrt(pixel_variance(floor, slope, expected)))
