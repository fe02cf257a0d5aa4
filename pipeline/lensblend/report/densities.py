"""Samples of a posterior as smooth curves and contours. The smoothing is for the eye: no quoted number rests on it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter

from lensblend.data.arrays import Array
from lensblend.report.marks import GREY, Contours, Limits, Style

WITHOUT_IMAGES = Style(GREY, dashes=(3, 1.5))

_BINS = 80
_ENCLOSED = (0.95, 0.68)  # the shares of the samples within each contour
_LOG_RANGE = 4  # the ratio of the ends of the central 68%, beyond which an axis is logarithmic


@dataclass(frozen=True)
class SampleAxis:
    """The range of an axis along which samples are binned, evenly in the value or in its logarithm."""

    limits: Limits
    log: bool = False

    @classmethod
    def holding(cls, *sets: Array, positive: bool) -> SampleAxis:
        """One that holds all but the strays of each set of samples, of shape (n,).

        For a quantity that is `positive` by nature, it stops at zero, and is logarithmic if the samples are wide.
        """
        low = min(np.percentile(samples, 0.5) for samples in sets)
        high = max(np.percentile(samples, 99.5) for samples in sets)
        if positive and low > 0 and any(_is_wide(samples) for samples in sets):
            margin = (high / low) ** 0.12
            return cls((float(low / margin), float(high * margin)), log=True)
        margin = 0.12 * (high - low) or 1.0
        return cls((float(max(low - margin, 0) if positive and low > 0 else low - margin), float(high + margin)))

    @property
    def centres(self) -> Array:
        """Of the bins."""
        spaced = np.geomspace if self.log else np.linspace
        low, high = self.limits
        return spaced(low, high, 2 * _BINS + 1)[1::2]

    def in_bins(self, samples: Array) -> Array:
        """Each sample's place along the axis, which runs from 0 to the number of bins."""
        low, high = self.limits
        if self.log:
            return _BINS * np.log(np.maximum(samples, low / 10) / low) / np.log(high / low)
        return _BINS * (samples - low) / (high - low)


def density(axis: SampleAxis, samples: Array) -> Array:
    """The share of the samples, of shape (n,), in each of the axis's bins."""
    places = axis.in_bins(samples)
    counts, _ = np.histogram(places, _BINS, (0, _BINS))
    return gaussian_filter(counts / len(samples), 0.25 * _spread(places), mode="constant")


def contours(x_axis: SampleAxis, x: Array, y_axis: SampleAxis, y: Array, style: Style, label: str = "") -> Contours:
    """The contours that hold 68% and 95% of the samples `x` and `y`, each of shape (n,). Dashed ones are open."""
    columns, rows = x_axis.in_bins(x), y_axis.in_bins(y)
    counts, _, _ = np.histogram2d(rows, columns, _BINS, [(0, _BINS)] * 2)
    # Along a narrow ridge the spread across it sets the smoothing, which would otherwise hide the correlation.
    with np.errstate(invalid="ignore", divide="ignore"):
        correlation = np.nan_to_num(np.corrcoef(columns, rows)[0, 1])
    thinness = np.sqrt(max(1 - correlation**2, 0))
    widths = [max(0.28 * thinness * _spread(places), 0.8) for places in (rows, columns)]
    smooth = gaussian_filter(counts / len(x), widths, mode="constant")

    falling = np.sort(smooth, axis=None)[::-1]
    last_inside = np.searchsorted(np.cumsum(falling), np.multiply(_ENCLOSED, falling.sum()))
    levels = np.unique(falling[last_inside]).tolist()
    return Contours(x_axis.centres, y_axis.centres, smooth, levels, style, filled=not style.dashes, label=label)


def _is_wide(samples: Array) -> bool:
    low, high = np.percentile(samples, [16, 84])
    return bool(high > _LOG_RANGE * low)


def _spread(places: Array) -> float:
    """Half the range of the central 68%."""
    low, high = np.percentile(places, [16, 84])
    return float(high - low) / 2
