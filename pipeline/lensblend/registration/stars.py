"""The brightest stars of a frame, its seeing and its sky.

sep gives the background and the fluxes. Detection is by peaks, because in the bulge all pixels above
any useful threshold are connected, and `sep.extract` then overflows or spends seconds deblending.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from typing import NamedTuple

import numpy as np
import sep
from scipy import ndimage

from lensblend.data.arrays import Array, clipped, median, robust_sigma, row_medians
from lensblend.data.frame import Defect
from lensblend.registration.moments import windowed_centroids
from lensblend.registration.seeing import Seeing, measure_seeing

_MOST_STARS = 2000
_AREA_PER_STAR = 900  # pixels; fainter stars than this density allows cost more time than they add accuracy
_FEW_STARS = 150  # always allowed, however small the frame
_SEEING_STARS = 60
_RINGS = 16  # pixels from a bright star
_FULL_VOTE = 30.0  # sigmas; in a sparse field most fainter things are galaxies and cosmic rays
_BROAD = 1.6  # a star's sigma in pixels, beyond which the 3×3 filter misses faint stars and splits bright ones
_LEAST_DROP = 0.15  # of a peak's height
_DROP_DISTANCES = (2, 4, 8, 16)  # pixels
_THRESHOLD = 6.0  # sigmas of the smoothed image
_SMOOTHED_NOISE = 0.375  # of white noise, after the 3×3 binomial filter
_LEAST_SHOULDER = 0.1  # a neighbouring pixel over the peak, for a star of FWHM 1.1 pixels
_SKY_SAMPLES = 15_000
_MARGIN = 2


@dataclass(frozen=True)
class Stars:
    """Unsaturated stars, brightest first, at 0-based positions. With none, `fwhm` is 0."""

    x: Array
    y: Array
    flux: Array  # within one FWHM of the centre
    fwhm: float  # pixels; the rms of the two axes
    elongation: float  # major over minor axis
    sky: float
    sky_sigma: float  # the noise of one pixel

    def __len__(self) -> int:
        return len(self.x)

    @cached_property
    def positions(self) -> Array:
        return np.column_stack([self.x, self.y])

    def arrays(self) -> dict[str, Array]:
        return {field.name: np.asarray(getattr(self, field.name)) for field in fields(self)}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array]) -> Stars:
        numbers = (float(arrays[name]) for name in ("fwhm", "elongation", "sky", "sky_sigma"))
        return cls(arrays["x"], arrays["y"], arrays["flux"], *numbers)

    @classmethod
    def none(cls, sky: float = 0.0, sky_sigma: float = 0.0) -> Stars:
        return cls(np.empty(0), np.empty(0), np.empty(0), 0.0, 1.0, sky, sky_sigma)


def find_stars(image: Array, mask: Array) -> Stars:
    """Find the brightest unsaturated stars, and measure the seeing and the sky.

    Args:
        image: (rows, columns) counts. It is left unchanged.
        mask: (rows, columns) `Defect` bits. It need not yet hold hot pixels or cosmic rays.
    """
    light = np.array(image, dtype=np.float32, order="C")  # sep takes only native byte order
    finite = np.isfinite(light)
    bad = (mask != 0) | ~finite
    if min(light.shape) <= 4 * _MARGIN or bad[1:-1, 1:-1].all():
        return Stars.none()

    # Take the sky out.
    light[~finite] = 0
    background = _subtract_background(light, bad)
    light[~finite | (mask & np.uint8(Defect.NO_DATA) != 0)] = 0
    smooth = _smoothed(light)
    sky = _measure_sky(light, smooth, bad)
    light -= sky.level
    sky_level = background + sky.level

    # Find the peaks that could be stars.
    most = int(np.clip(light.size // _AREA_PER_STAR, _FEW_STARS, _MOST_STARS))
    x, y = _peaks(smooth, sky.level + _THRESHOLD * sky.smoothed_sigma)
    x, y = _star_like(light, x, y, most=4 * most)
    clear = ~_touched(bad, x, y, radius=2) & _stands_out(smooth, x, y, sky=sky.level, noise=sky.smoothed_sigma)
    if not clear.any():
        return Stars.none(sky_level, sky.sigma)
    x, y = x[clear][: 2 * most], y[clear][: 2 * most]

    # Measure the seeing on the brightest, and keep the peaks that agree with it.
    bright_x, bright_y = _seeing_stars(light, x, y)
    seeing = measure_seeing(light, bright_x, bright_y, votes=_votes(light, bright_x, bright_y, sky.sigma))
    keep = np.flatnonzero(~_too_sharp(light, x, y, seeing, sky.sigma))[:most]
    x, y = x[keep], y[keep]
    broad_and_few = seeing.minor > _BROAD and len(x) < _FEW_STARS / 2
    if broad_and_few or seeing.minor > 2 * _BROAD:
        light = _without_hot_pixels(light, sky.sigma)
        x, y = (axis[:most] for axis in _broad_peaks(light, bad, seeing, sky.sigma))

    x, y, flux = _measure(light, bad, x, y, seeing)
    if not len(x):
        return Stars.none(sky_level, sky.sigma)
    return Stars(x, y, flux, seeing.fwhm, seeing.elongation, sky_level, sky.sigma)


def _subtract_background(light: Array, bad: Array) -> float:
    """Take the smooth background out in place, and return its typical level. A quarter of the pixels show it."""
    background = sep.Background(light[::2, ::2].copy(), mask=bad[::2, ::2].copy(), bw=32, bh=32)
    level = background.back().repeat(2, axis=1)[:, : light.shape[1]]
    light[::2] -= level
    light[1::2] -= level[: len(light) // 2]
    return float(background.globalback)


def _smoothed(image: Array) -> Array:
    """The image convolved with the 3×3 binomial filter, with 0 along its edges."""
    smooth = np.zeros_like(image)
    rows = image[:-1] + image[1:]
    rows = rows[:-1] + rows[1:]
    columns = rows[:, :-1] + rows[:, 1:]
    np.add(columns[:, :-1], columns[:, 1:], out=smooth[1:-1, 1:-1])
    smooth /= 16
    return smooth


class _Sky(NamedTuple):
    level: float  # the commonest value, which crowding puts below sep's background
    sigma: float  # the noise of one pixel
    smoothed_sigma: float  # and of one in the `_smoothed` image


def _measure_sky(light: Array, smooth: Array, bad: Array) -> _Sky:
    """The sky's level and noise, in counts, from a sample of the pixels.

    Args:
        light: (rows, columns) counts, less the smooth background.
        smooth: the same, `_smoothed`.
        bad: the same shape, true where masked.
    """
    step = max(1, int(np.sqrt(light.size / _SKY_SAMPLES)))
    if bad[1:-1:step, 1:-1:step].all():
        step = 1

    def sampled(image: Array, dy: int = 0, dx: int = 0) -> Array:
        rows, columns = image.shape
        return image[1 + dy : rows - 1 + dy : step, 1 + dx : columns - 1 + dx : step]

    good = ~sampled(bad)
    values = sampled(smooth)[good]

    # The mode is the middle of the narrowest range that holds a third of the values.
    ordered = np.sort(values)
    third = len(ordered) // 3
    narrowest = np.argmin(ordered[third:] - ordered[: len(ordered) - third])
    mode = float(ordered[narrowest + third // 2])

    dark = np.flatnonzero(good & (sampled(smooth) <= ordered[len(ordered) // 2]))
    # A mixed second difference: blind to gradients and streaks, and uncorrelated with the choice of dark places.
    second_difference = sampled(light, -1, -1) + sampled(light, 1, 1) - sampled(light, -1, 1) - sampled(light, 1, -1)
    sigma = robust_sigma(second_difference.take(dark)) / 2

    spread_below_mode = 1.4826 * median(mode - ordered[ordered <= mode])
    rounding = 1e-6 * float(ordered[-1] - mode)
    return _Sky(mode, sigma, max(_SMOOTHED_NOISE * sigma, spread_below_mode / 2, rounding))


def _peaks(smooth: Array, threshold: float) -> tuple[Array, Array]:
    """The x and y of the pixels over the threshold that are higher than their eight neighbours."""
    inner = slice(_MARGIN, -_MARGIN)
    before = slice(_MARGIN - 1, -_MARGIN - 1)
    after = slice(_MARGIN + 1, -_MARGIN + 1)
    centre = smooth[inner, inner]
    peak = (centre > threshold) & (centre > smooth[inner, before]) & (centre >= smooth[inner, after])
    peak &= (centre > smooth[before, inner]) & (centre >= smooth[after, inner])
    y, x = (index + _MARGIN for index in np.divmod(np.flatnonzero(peak), peak.shape[1]))
    corners = np.max([smooth[y + j, x + i] for i in (-1, 1) for j in (-1, 1)], axis=0)
    highest = smooth[y, x] >= corners
    return x[highest], y[highest]


def _shoulder(light: Array, x: Array, y: Array) -> Array:
    """The mean of the two neighbours along the axis where it is lower: next to nothing for a hot pixel or a track."""
    return np.minimum(light[y, x - 1] + light[y, x + 1], light[y - 1, x] + light[y + 1, x]) / 2


def _star_like(light: Array, x: Array, y: Array, *, most: int) -> tuple[Array, Array]:
    """The peaks that are wide enough for any star, ranked by their shoulders, which defects do not raise."""
    shoulder = _shoulder(light, x, y)
    wide = np.flatnonzero(shoulder > _LEAST_SHOULDER * np.abs(light[y, x]))
    order = wide[np.argsort(-shoulder[wide], kind="stable")[:most]]
    return x[order], y[order]


def _seeing_stars(light: Array, x: Array, y: Array) -> tuple[Array, Array]:
    """The x and y of the brightest peaks, without those on a brighter star's diffraction rings or spikes."""
    x, y = x[: 2 * _SEEING_STARS], y[: 2 * _SEEING_STARS]
    height = _medians(light, x, y, 1)
    is_near = (x - x[:, None]) ** 2 + (y - y[:, None]) ** 2 < _RINGS**2
    outshone = is_near & (height > 10 * np.abs(height)[:, None])
    own = np.flatnonzero(~outshone.any(axis=1))[:_SEEING_STARS]
    return x[own], y[own]


def _votes(light: Array, x: Array, y: Array, sigma: float) -> Array:
    """Each peak's say in the seeing, by the medians of the 3×3 and 5×5 pixels about it, which no cosmic ray fills."""
    core, wings = (_medians(light, x, y, r) / (sigma or 1) for r in (1, 2))
    return core.clip(0.1, _FULL_VOTE) * wings.clip(0.5, _FULL_VOTE)


def _without_hot_pixels(light: Array, sigma: float) -> Array:
    """The image with its neighbours' value in each pixel that is too sharp for a broad star."""
    padded = np.pad(light, 1, mode="edge")
    shoulders = np.minimum(padded[1:-1, 2:] + padded[1:-1, :-2], padded[2:, 1:-1] + padded[:-2, 1:-1]) / 2
    return np.where(light > 1.5 * np.abs(shoulders) + 5 * sigma, shoulders, light)


def _broad_peaks(light: Array, bad: Array, seeing: Seeing, sigma: float) -> tuple[Array, Array]:
    """The peaks, highest first, once the image is smoothed to suit broad stars. A defocused ring then has only one."""
    width = 0.8 * seeing.minor
    smooth = ndimage.gaussian_filter(light, width, truncate=3)
    noise = sigma / (2 * np.sqrt(np.pi) * width)
    x, y = _peaks(smooth, _THRESHOLD * noise)
    filled = _medians(light, x, y, round(seeing.minor)) > 0.5 * smooth[y, x]  # unlike a cosmic ray's
    sound = filled & _stands_out(smooth, x, y, sky=0, noise=noise) & ~_touched(bad, x, y, radius=2)
    order = np.argsort(-smooth[y, x][sound], kind="stable")
    return x[sound][order], y[sound][order]


def _squares(image: Array, x: Array, y: Array, steps: Array) -> Array:
    """The pixels about each whole-pixel position: (position, row, column). The edge stands for all beyond it."""
    rows = y[:, None, None] + steps[:, None]
    columns = x[:, None, None] + steps
    height, width = image.shape
    return image.take(clipped(rows, height) * width + clipped(columns, width))


def _medians(image: Array, x: Array, y: Array, radius: int) -> Array:
    """The median of the square of pixels about each whole-pixel position."""
    steps = np.arange(-radius, radius + 1)
    return row_medians(_squares(image, x, y, steps).reshape(len(x), len(steps) ** 2))


def _stands_out(smooth: Array, x: Array, y: Array, *, sky: float, noise: float) -> Array:
    """Whether the light falls away in every direction. From a bump on a bright row or a halo it does not."""
    height = smooth[y, x]
    rows, columns = smooth.shape
    steps = np.multiply.outer(_DROP_DISTANCES, [(1, 0), (0, 1), (0.7, 0.7), (0.7, -0.7)]).round().astype(int)
    dx, dy = (np.multiply.outer((1, -1), steps[..., axis])[..., None] for axis in (0, 1))
    inner_y = 1 + clipped(y + dy - 1, rows - 2)
    inner_x = 1 + clipped(x + dx - 1, columns - 2)
    around = smooth.take(inner_y * columns + inner_x)  # side, distance, direction, peak
    highest_direction = around.mean(axis=0).max(axis=1)  # distance, peak
    drop = height - highest_direction.min(axis=0)
    return drop > np.maximum(_LEAST_DROP * (height - sky), 0.7 * _THRESHOLD * noise)


def _too_sharp(light: Array, x: Array, y: Array, seeing: Seeing, sigma: float) -> Array:
    """True for each peak that falls to its neighbours more steeply than a star can. `sigma` is a pixel's noise."""
    peak = light[y, x]
    expected_drop = 1 - np.exp(-0.5 / seeing.minor**2)
    return peak - _shoulder(light, x, y) > (1.5 * expected_drop + 0.1) * peak + 3 * sigma


def _touched(bad: Array, x: Array, y: Array, *, radius: int) -> Array:
    """Whether a bad pixel or the frame's edge lies in the square about each whole-pixel position."""
    height, width = bad.shape
    inside = (x >= radius) & (x < width - radius) & (y >= radius) & (y < height - radius)
    return ~inside | _squares(bad, x, y, np.arange(-radius, radius + 1)).any(axis=(1, 2))


def _measure(light: Array, bad: Array, x0: Array, y0: Array, seeing: Seeing) -> tuple[Array, Array, Array]:
    """Centroids and fluxes, brightest first, of the peaks that hold their own place."""
    if not len(x0):
        return np.empty(0), np.empty(0), np.empty(0)
    window = max(0.8 * seeing.sigma, 0.8)
    x, y = windowed_centroids(light, x0.astype(float), y0.astype(float), window)
    steady = np.hypot(x - x0, y - y0) < max(1.0, seeing.major)  # others slid towards a brighter neighbour
    x, y = x[steady], y[steady]
    columns, rows = np.rint(x).astype(int), np.rint(y).astype(int)
    keep = ~_touched(bad, columns, rows, radius=max(2, round(1.5 * seeing.sigma))) & _first_in_place(x, y)
    x, y = x[keep], y[keep]
    flux = sep.sum_circle(light, x, y, max(seeing.fwhm, 2.0), subpix=3)[0] if len(x) else np.empty(0)
    order = np.argsort(-flux, kind="stable")[: np.count_nonzero(flux > 0)]
    return x[order], y[order], flux[order]


def _first_in_place(x: Array, y: Array) -> Array:
    """False for the repeats where noise gave a broad star several peaks, which all led to one centroid."""
    first = np.ones(len(x), bool)
    for shift_x, shift_y in ((0, 0), (0, 0.5), (0.5, 0), (0.5, 0.5)):  # so that no close pair straddles every grid
        cell = np.floor(x + shift_x) + 1e6 * np.floor(y + shift_y)
        order = cell.argsort(kind="stable")
        first[order[1:][cell[order[1:]] == cell[order[:-1]]]] = False
    return first
