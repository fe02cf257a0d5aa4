"""The size and shape of a frame's stars, from weighted moments of the brightest."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from lensblend.data.arrays import FWHM_PER_SIGMA, Array, weighted_median
from lensblend.registration.moments import windowed_moments

_ITERATIONS = 12
_WINDOW_SHARE = 0.6  # of the stars' covariance: a window narrower than a star sees its core and not its neighbours
_LEAST_WINDOW = 0.7**2  # pixels²; a narrower one is not sampled
_WIDEST = 15.0**2  # pixels²


@dataclass(frozen=True)
class Seeing:
    """The Gaussian that is most like the stars' cores, by its sigmas in pixels."""

    minor: float
    major: float

    @property
    def sigma(self) -> float:
        """The rms of the two axes, so that a trail counts as the blur that it is."""
        return float(np.hypot(self.minor, self.major) / np.sqrt(2))

    @property
    def fwhm(self) -> float:
        return FWHM_PER_SIGMA * self.sigma

    @property
    def elongation(self) -> float:
        return self.major / self.minor


def measure_seeing(image: Array, x: Array, y: Array, *, votes: Array) -> Seeing:
    """The median shape of the stars near these positions in a sky-subtracted image.

    All share one window, which adapts to their median, so that a blend cannot inflate its own.

    Args:
        image: (rows, columns), with its sky at zero.
        x, y: (stars,), the stars' peaks in pixels.
        votes: (stars,), each one's weight in the median.
    """
    centres = np.column_stack([x, y]).astype(float)
    covariance = 2.0 * np.eye(2)
    for _ in range(_ITERATIONS):
        window = _clipped(_WINDOW_SHARE * covariance, _LEAST_WINDOW, _WIDEST)
        window_precision = np.linalg.inv(window)
        radius = math.ceil(3.5 * math.sqrt(window.diagonal().max()))
        shifts, moments = windowed_moments(image, centres, window_precision, radius)
        windowed = _clipped(weighted_median(moments, votes), 0.02, _WIDEST)

        # The product of two Gaussians has the sum of their inverse covariances.
        precision = np.linalg.inv(windowed) - window_precision
        previous = covariance
        covariance = np.linalg.inv(_clipped(precision, 1 / _WIDEST, 50.0))
        covariance = _clipped(covariance, 0.02, 4 * np.trace(previous))
        centres += np.clip(2 * shifts, -1, 1)
        if np.abs(covariance - previous).max() < 0.004 * np.trace(covariance):
            break
    minor, major = np.sqrt(np.linalg.eigvalsh(covariance))
    return Seeing(float(minor), float(major))


def _clipped(matrix: Array, least: float, most: float) -> Array:
    """A symmetric (2, 2) matrix, with its eigenvalues held between these limits."""
    (xx, _), (xy, yy) = matrix.tolist()
    middle = (xx + yy) / 2
    half_gap = math.hypot((xx - yy) / 2, xy)
    if least <= middle - half_gap and middle + half_gap <= most:  # as they nearly always are
        return matrix
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.clip(values, least, most)) @ vectors.T
