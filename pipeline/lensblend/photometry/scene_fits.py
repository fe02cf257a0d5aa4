"""The stars around the source, fitted with and without a point on the source itself, and what the two fits say."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from lensblend.data.accuracy import ACCURACY
from lensblend.data.arrays import Array
from lensblend.data.value import SIGNIFICANT
from lensblend.photometry.point_sources import PointSources
from lensblend.photometry.scene import INNER_RADIUS, Scene, SceneFitter

_TRIAL_RADII = np.linspace(0.8, 1.3, 26)  # of the blend, in FWHM, as are the next two
_USUAL_RADIUS = 1.05
_EDGE_WIDTH = 0.1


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
    """The radius, in pixels, within which light counts as the blend, given the frames' usual `fwhm` in pixels.

    Which stars count is settled by their distance alone, so it does not turn on how well they were fitted. The radius
    is then put where it keeps clear of them all, so that every later fit counts the same stars.
    """
    fwhm = _usable_fwhm(scenes, fwhm)
    scene = scenes.best(fwhm)
    stars = scene.stars + scenes.outer
    reach = ACCURACY.blend_reach * fwhm
    counted = stars.distance < reach
    nearest = stars.distance[counted].max(initial=0)
    farthest = stars.distance[~counted].min(initial=np.inf)
    radii = np.append(fwhm * _TRIAL_RADII, reach)
    radii = radii[(radii > nearest) & (radii <= farthest)]

    gaps = (radii[:, None] - stars.distance) / (_EDGE_WIDTH * fwhm)
    light_on_edge = np.exp(-0.5 * gaps**2) @ stars.flux
    costs = light_on_edge / scene.light_within(radii.max()).error + 2 * (radii / fwhm - _USUAL_RADIUS) ** 2
    return float(radii[costs.argmin()])


def borderline_stars(scenes: SceneFits, fwhm: float) -> PointSources:
    """The significant stars that a slightly different seeing would move into or out of the blend."""
    fwhm = _usable_fwhm(scenes, fwhm)
    scene = scenes.best(fwhm)
    on_edge = np.abs(scene.stars.distance / fwhm - ACCURACY.blend_reach) < _EDGE_WIDTH / 2
    return scene.stars[on_edge & (scene.stars.flux > SIGNIFICANT * scene.errors.flux)]


def _usable_fwhm(scenes: SceneFits, fwhm: float) -> float:
    """The frames' seeing, held down where it would take the blend beyond the stars that are fitted."""
    return min(fwhm, 0.9 * INNER_RADIUS * scenes.fitter.fwhm / _TRIAL_RADII[-1])
