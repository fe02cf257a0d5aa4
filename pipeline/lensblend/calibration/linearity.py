"""The level at which stars stop being linear, from their shapes.

All stars of a frame have one shape, so a star's wings predict its peak. Where the detector's response rolls off or is
cut, the peak falls short of that. A star that is only bright, or variable, or flat-topped from defocus, does not.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lensblend.data.arrays import Array, median, robust_sigma, row_medians

_FAINTEST = 30.0  # sigmas of the sky, in the peak
_MOST_BRIGHT = 50  # stars of over half the greatest height
_MOST_REFERENCE = 30  # fainter ones, which set the shape
_FEWEST_REFERENCE = 3
_WINGS_INNER = 0.5  # radii, in FWHM
_WINGS_OUTER = 0.9
_FOOT_INNER = 1.2  # the star's local sky. In a crowded field, the sky farther out is of no use
_FOOT_OUTER = 1.7
_WIDEST = 20.0  # FWHM, in pixels
_LEAST_SCATTER = 0.015  # of the shortfall
_LEAST_SHORTFALL = 0.04
_CLEAR_SHORTFALL = 0.12
_MARGIN = 0.9
_WELL_ABOVE = 1.15


@dataclass(frozen=True)
class StarPeaks:
    """The peaks of one frame's bright stars, the one with the most light in its wings first.

    Attributes:
        levels: Each peak pixel's raw value, in counts.
        shortfalls: ln(the height that the wings predict / the height that it has). 0 for a linear star.
        scatter: Of the shortfall, among the stars of less than half the greatest height, which set the shape.
    """

    levels: tuple[float, ...]
    shortfalls: tuple[float, ...]
    scatter: float

    def shows_cut_at(self, level: float) -> bool:
        """Whether the stars that reach a raw level are flatter than the fainter ones, or no star reaches it."""
        above = np.array(self.shortfalls)[np.array(self.levels) >= level]
        return not above.size or bool(above.max() > max(2 * self.scatter, _CLEAR_SHORTFALL / 2))


class _Profiles(NamedTuple):
    """Some stars' light above their local sky. Each field is (stars,), in counts."""

    height: Array  # of the middle pixel
    wings: Array  # the mean in a ring about the centroid


def measure_peaks(raw: Array, image: Array, bad: Array, fwhm: float, sky_sigma: float) -> StarPeaks | None:
    """Hold each bright star's peak against its wings.

    Args:
        raw: (rows, columns) counts before calibration.
        image: The same pixels, calibrated and finite. Saturated ones keep their values.
        bad: (rows, columns), true at pixels that are masked for another reason than saturation.
        fwhm: Of the stars, in pixels.
        sky_sigma: The noise of one calibrated pixel, in counts.

    Returns:
        None if too few stars are bright enough to set the shape.
    """
    fwhm = float(np.clip(fwhm, 1.5, _WIDEST))
    radius = int(np.ceil(_FOOT_OUTER * fwhm)) + 1
    y, x = _local_maxima(image, int(np.ceil(fwhm)) + 1)
    inside = (np.minimum(y, x) >= radius) & (y < image.shape[0] - radius) & (x < image.shape[1] - radius)
    y, x = y[inside], x[inside]
    corners = row_medians(np.stack([image[y + j, x + i] for j in (-radius, radius) for i in (-radius, radius)], 1))
    rough_height = image[y, x] - corners
    shoulder = np.minimum(image[y, x - 1] + image[y, x + 1], image[y - 1, x] + image[y + 1, x]) / 2 - corners
    stars = np.flatnonzero((rough_height > _FAINTEST * sky_sigma) & (shoulder > 0.1 * rough_height) & ~bad[y, x])
    stars = stars[np.argsort(-rough_height[stars], kind="stable")]

    bright_count = np.count_nonzero(rough_height[stars] > 0.5 * rough_height[stars].max(initial=0))
    bright = stars[: bright_count : 1 + bright_count // _MOST_BRIGHT]
    reference = stars[bright_count : bright_count + _MOST_REFERENCE]
    if len(reference) < _FEWEST_REFERENCE:
        return None
    chosen = np.concatenate([bright, reference])
    y, x = y[chosen], x[chosen]
    steps = np.arange(-radius, radius + 1)
    profiles = _profiles(image[y[:, None, None] + steps[:, None], x[:, None, None] + steps], fwhm)

    sound = (profiles.height > 0) & (profiles.wings > 0)
    is_reference = np.isin(chosen, reference)[sound]
    if is_reference.sum() < _FEWEST_REFERENCE:
        return None
    flatness = np.log(profiles.wings[sound] / profiles.height[sound])
    shortfalls = flatness - median(flatness[is_reference])
    order = np.argsort(-profiles.wings[sound], kind="stable")
    return StarPeaks(
        levels=tuple(raw[y, x][sound][order].tolist()),
        shortfalls=tuple(shortfalls[order].round(4).tolist()),
        scatter=max(robust_sigma(flatness[is_reference]), _LEAST_SCATTER),
    )


def linearity_limit(frames: Sequence[StarPeaks]) -> float | None:
    """The raw level, in counts, up to which a camera's stars can be trusted. None if none of them falls short.

    The change point of the shortfall along the level is where its mean passes one star's scatter. A roll-off begins
    below that, so the limit is a tenth lower, unless the stars are all cut at one value.
    """
    if not frames:
        return None
    levels, shortfalls, scatters = _joined(frames)
    # A shortfall in proportion to the level is no roll-off. Brighter stars are fatter on a CCD, and a close pair is
    # both higher and less like a star in better seeing.
    middling = (levels > 0.25 * levels.max()) & (levels < 0.7 * levels.max())
    if middling.sum() >= 3:
        shortfalls = shortfalls - max(median(shortfalls[middling] / levels[middling]), 0) * levels
    order = np.argsort(-levels, kind="stable")
    evidence = np.cumsum(np.clip(shortfalls / np.maximum(scatters, _LEAST_SHORTFALL) - 1, -2, 2)[order])
    # Of the levels that fit about as well, the highest, so that chance does not lower it.
    change = float(levels[order][np.argmax(evidence >= evidence.max() - 1)])
    above = levels >= change
    is_cut = above & (shortfalls > np.maximum(3 * scatters, _CLEAR_SHORTFALL))
    if evidence.max() < 4 or np.mean(shortfalls[above] > scatters[above]) < 0.75:
        return None
    if not _is_the_detectors(frames, is_cut, change) or is_linear_above(frames, levels[is_cut].max()):
        return None
    cut_at = median(levels[above])
    return 0.995 * cut_at if np.mean(np.abs(levels[above] / cut_at - 1) < 0.005) > 0.7 else _MARGIN * change


def is_linear_above(frames: Sequence[StarPeaks], level: float) -> bool:
    """Whether stars of the usual shape peak well above a raw level, so that it cannot be the detector's limit."""
    if not frames:
        return False
    levels, shortfalls, scatters = _joined(frames)
    return bool(np.count_nonzero((levels > _WELL_ABOVE * level) & (np.abs(shortfalls) < 1.5 * scatters)) >= 2)


def _is_the_detectors(frames: Sequence[StarPeaks], is_cut: Array, level: float) -> bool:
    """Whether flat peaks are the detector's doing. One broad object may be a galaxy or a pair.

    It takes several in a frame, or one that has a star's shape in the frames where it is below the level.

    Args:
        frames: Each frame's bright stars.
        is_cut: For all of those stars in turn, whether its peak clearly falls short.
        level: The raw level above which they do.
    """
    by_frame = np.split(is_cut, np.cumsum([len(frame.levels) for frame in frames])[:-1])
    counts = np.array([cut.sum() for cut in by_frame])
    if counts.any() and np.count_nonzero(counts >= 2) >= 0.3 * np.count_nonzero(counts):
        return True
    as_a_star = [one.levels[0] < level and abs(one.shortfalls[0]) < 1.5 * one.scatter for one in frames]
    return bool(sum(cut[0] for cut in by_frame) >= 2 and sum(as_a_star) >= 2)


def _joined(frames: Sequence[StarPeaks]) -> tuple[Array, Array, Array]:
    """The level, shortfall and scatter of every star. A few stars may agree by chance, so the scatter has a floor."""
    typical = float(np.median([frame.scatter for frame in frames]))
    return (
        np.concatenate([frame.levels for frame in frames]),
        np.concatenate([frame.shortfalls for frame in frames]),
        np.concatenate([np.full(len(frame.levels), max(frame.scatter, typical)) for frame in frames]),
    )


def _local_maxima(image: Array, side: int) -> tuple[Array, Array]:
    """The y and x of the brightest pixel of each block that outshines the eight around it."""
    rows, columns = image.shape[0] // side, image.shape[1] // side
    blocks = image[: rows * side, : columns * side].reshape(rows, side, columns, side)
    tops = blocks.max(axis=1).transpose(2, 0, 1).copy().max(axis=0).astype(np.float64)  # slow along a short last axis
    tops *= 1 + 1e-15 * np.arange(tops.size).reshape(tops.shape)  # so that a plateau has one winner
    highest = tops.copy()  # among each block and the eight around it
    for lines in (highest, highest.T):
        pairs = np.maximum(lines[1:], lines[:-1])
        lines[1:] = pairs
        np.maximum(lines[:-1], pairs, out=lines[:-1])
    row, column = np.nonzero(tops == highest)
    dy, dx = np.divmod(blocks[row, :, column, :].reshape(len(row), side * side).argmax(axis=1), side)
    return row * side + dy, column * side + dx


def _profiles(stamps: Array, fwhm: float) -> _Profiles:
    """Measure (stars, side, side) stamps, in counts, each centred on a star's peak pixel. `fwhm` is in pixels."""
    radius = stamps.shape[1] // 2
    dy, dx = np.indices(stamps.shape[1:], dtype=np.float32) - radius
    from_peak = np.hypot(dx, dy)
    at_foot = (from_peak >= _FOOT_INNER * fwhm) & (from_peak <= _FOOT_OUTER * fwhm + 0.5)
    light = stamps - row_medians(stamps[:, at_foot])[:, None, None]

    # The centroid, in a Gaussian window. That is a product of two profiles, which spares most of the exponentials.
    positive = np.maximum(light, 0)
    offsets = dx[0]
    x0, y0 = np.zeros((2, len(stamps), 1), np.float32)
    for _ in range(4):
        along_x, along_y = (np.exp(-0.5 * ((offsets - centre) / (0.6 * fwhm)) ** 2) for centre in (x0, y0))
        in_columns = along_x * np.einsum("sy,syx->sx", along_y, positive)
        in_rows = along_y * np.einsum("sx,syx->sy", along_x, positive)
        total = np.maximum(in_rows.sum(axis=1), np.finfo(np.float32).tiny)
        x0, y0 = ((profile @ offsets / total)[:, None] for profile in (in_columns, in_rows))

    distance = np.sqrt((offsets - x0)[:, None, :] ** 2 + (offsets - y0)[:, :, None] ** 2)
    ring = np.clip(distance - _WINGS_INNER * fwhm + 0.5, 0, 1) * np.clip(_WINGS_OUTER * fwhm - distance + 0.5, 0, 1)
    return _Profiles(height=light[:, radius, radius], wings=(light * ring).sum(axis=(1, 2)) / ring.sum(axis=(1, 2)))
