"""The stars around the source, fitted with and without a point on the source itself, and what the two fits say."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from lensblend.data.arrays import Array
from lensblend.data.value import SIGNIFICANT
from lensblend.photometry.point_sources import PointSources
from lensblend.photometry.scene import INNER_RADIUS, Scene, SceneFitter


@dataclass(frozen=True)
class SceneFits:
    """Two fits of one image: with a free flux exactly on the source, and with none."""

    fitter: SceneFitter
    outer: PointSources  # the known stars too far out to be fitted, which were subtracted
    is_outer: Array  # which of the known stars those are
    with_point: Scene
    without_point: Scene

    @property
    def excess(self) -> float:
        """The factor by which errors grow because the scene fits worse than its covariance says."""
        return math.sqrt(max(1.0, self.with_point.chi2 / self.fitter.freedom))

    @property
    def point_sigmas(self) -> float:
        """How strongly the image needs a point on the source, with the point's sign."""
        gain = max(self.without_point.chi2 - self.with_point.chi2, 0)
        # A deep hole under an equal star mimics any error of the PSF. It gains χ², but its depth is all but free.
        sigmas = min(math.sqrt(gain), 2 * abs(self.with_point.point) / self.with_point.point_err)
        return math.copysign(sigmas / self.excess, self.with_point.point)

    def best(self, radius: float) -> Scene:
        """The scene with the point, unless stars within `radius` make it needless."""
        needless = abs(self.point_sigmas) < SIGNIFICANT and self.without_point.within(radius).any()
        return self.without_point if needless else self.with_point


def blend_radius(scenes: SceneFits, fwhm: float) -> float:
    """The radius, in pixels, within which light counts as the blend.

    It is about `fwhm`, the frames' usual seeing, but clear of any star, so that every fit counts the same stars.
    """
    scene = scenes.best(fwhm)
    fwhm = min(fwhm, 0.9 * INNER_RADIUS * scenes.fitter.fwhm / 1.3)  # stars farther out are not fitted
    stars = scene.stars + scenes.outer
    radii = fwhm * np.linspace(0.8, 1.3, 26)
    gaps = radii[:, None] - stars.distance
    astride = np.exp(-0.5 * (gaps / (0.1 * fwhm)) ** 2) @ stars.flux
    return float(radii[np.argmin(astride / scene.light_within(1.3 * fwhm).error + 2 * (radii / fwhm - 1.05) ** 2)])
