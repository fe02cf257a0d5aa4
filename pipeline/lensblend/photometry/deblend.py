"""The search for the stars around the source: in one reference afresh, and from there in those of other datasets."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lensblend.data.accuracy import ACCURACY
from lensblend.data.arrays import Array
from lensblend.data.value import SIGNIFICANT
from lensblend.photometry.point_sources import PointSources
from lensblend.photometry.scene import INNER_RADIUS, Scene, SceneFitter, SceneImage
from lensblend.photometry.scene_fits import SceneFits

_UNRESOLVED = 0.5  # in FWHM: a closer pair looks just like one star and a small error of the PSF
_MOST_NEW_STARS = 5
_CERTAIN = 6.0  # sigmas: a star this well measured is not tested for removal


class _Proposal(NamedTuple):
    """A scene with one more star."""

    scene: Scene
    needed_gain: float  # in χ², for it to be accepted


def deblend(image: SceneImage, known: PointSources, *, confusion: float) -> SceneFits:
    """Fit the source's surroundings with as few stars as they ask for.

    Args:
        image: the reference.
        known: the field's resolved stars, with offsets from the source. Those within a FWHM of it were confused with
            it, so they are searched for afresh.
        confusion: the `confusion_power` of the unresolved stars.
    """
    no_stars = PointSources.none()
    rough = SceneFitter(image, outer=no_stars, inner=no_stars, confusion=confusion)
    is_outer = _is_outer(known, rough.fwhm)
    outer = known[is_outer]
    stars = known[(known.distance > rough.fwhm) & ~is_outer]

    # The errors of the PSF grow with the light that is there, so each pass sizes them for the next.
    inner = stars + PointSources.at_origin(rough.fit(no_stars, point=None).point)
    for _ in range(2):
        fitter = SceneFitter(image, outer=outer, inner=inner, confusion=confusion)
        scene = _with_needed_stars(fitter, _without_weak_stars(fitter, stars))
        stars = scene.stars
        inner = _all_light(fitter, scene)

    without_point = _without_point(fitter, scene)
    point_restored = fitter.fit(without_point.stars, point=None)
    with_point = min(scene, point_restored, key=lambda fitted: fitted.chi2)
    fits = SceneFits(fitter, outer, is_outer, with_point, without_point)
    star_only_cancelled_point = len(without_point.stars) < len(scene.stars) and abs(fits.point_sigmas) < SIGNIFICANT
    return replace(fits, with_point=point_restored) if star_only_cancelled_point else fits


@dataclass(frozen=True)
class FoundScenes:
    """What other datasets take from the `SceneFits` of the first one. Unlike those, it can be stored."""

    is_outer: Array
    with_point: Scene
    without_point: Scene
    all_light: PointSources  # the stars and the point of `with_point`, as one list

    @classmethod
    def of(cls, fits: SceneFits) -> FoundScenes:
        return cls(fits.is_outer, fits.with_point, fits.without_point, _all_light(fits.fitter, fits.with_point))


def refit_scenes(
    image: SceneImage, found: FoundScenes, known: PointSources, *, confusion: float, flux_ratio: float, jacobian: Array
) -> SceneFits:
    """Fit another dataset's reference with the stars that the first one found, each held near its place.

    Args:
        image: that reference.
        found: the fits of the first dataset's.
        known: the field's resolved stars in this dataset, in the same order as in the first.
        confusion: the `confusion_power` of the unresolved stars.
        flux_ratio: a guess at this dataset's fluxes over the first one's.
        jacobian: (2, 2), which turns an offset in the first dataset's pixels into one in this dataset's.
    """
    pixel_ratio = abs(np.linalg.det(jacobian)) ** 0.5

    def converted(stars: PointSources) -> PointSources:
        return PointSources(stars.flux * flux_ratio, stars.xy @ jacobian.T)

    def refitted(fitter: SceneFitter, scene: Scene, point: float | None) -> Scene:
        position_errors = np.clip(pixel_ratio * scene.errors.xy.mean(1), 1e-3, fitter.fwhm)
        return fitter.fit(converted(scene.stars), point=point, position_prior=position_errors)

    outer = known[found.is_outer]
    inner = converted(found.all_light)
    for _ in range(2):  # the first pass sizes the errors of the PSF
        fitter = SceneFitter(image, outer=outer, inner=inner, confusion=confusion)
        with_point = refitted(fitter, found.with_point, None)
        inner = _all_light(fitter, with_point)
    return SceneFits(fitter, outer, found.is_outer, with_point, refitted(fitter, found.without_point, 0.0))


def _is_outer(known: PointSources, fwhm: float) -> Array:
    """Which of the known stars are subtracted and not fitted: those beyond the inner radius.

    The field's list may hold one bright star as a close pair. If one half is fitted, so is the other.
    """
    inside = known[known.distance < INNER_RADIUS * fwhm]
    separations = np.linalg.norm(known.xy[:, None] - inside.xy, axis=2)
    return np.asarray(~(separations < _UNRESOLVED * fwhm).any(axis=1))


def _without_point(fitter: SceneFitter, scene: Scene) -> Scene:
    """The scene with no point on the source, and without any star that was there only to cancel a negative one."""
    without = fitter.fit(scene.stars, point=0.0)
    for index in np.flatnonzero(without.within(_UNRESOLVED * fitter.fwhm))[::-1]:
        fewer = fitter.fit(without.stars.without(index), point=0.0)
        if fewer.chi2 < without.chi2 + ACCURACY.known_star_chi2:
            without = fewer
    return without


def _all_light(fitter: SceneFitter, scene: Scene) -> PointSources:
    """The scene's stars and its point as one list. The point is left out if the stars alone fit as well, within 2σ."""
    without = fitter.fit(scene.stars, point=0.0)
    if without.chi2 < scene.chi2 + 2**2:
        return without.stars
    return scene.stars + PointSources.at_origin(scene.point)


def _without_weak_stars(fitter: SceneFitter, stars: PointSources) -> Scene:
    """Fit these stars, and drop the weakest for as long as the fit does about as well without it."""
    scene = fitter.fit(stars, point=None)
    while len(scene.stars):
        significance = scene.stars.flux / scene.errors.flux
        weakest = int(significance.argmin())
        if significance[weakest] > _CERTAIN:
            break
        fewer = fitter.fit(scene.stars.without(weakest), point=None)
        is_near_source = scene.within(fitter.fwhm)[weakest]
        needed_gain = ACCURACY.offset_star_chi2 if is_near_source else ACCURACY.known_star_chi2
        if fewer.chi2 - scene.chi2 > needed_gain:
            break
        scene = fewer
    return scene


def _with_needed_stars(fitter: SceneFitter, scene: Scene) -> Scene:
    """Add a star, or let the point move off the source as one, for as long as that lowers χ² significantly."""
    for _ in range(_MOST_NEW_STARS):
        with_new_star = fitter.fit(scene.stars + fitter.best_new_star(scene), point=None)
        proposals = [_Proposal(with_new_star, ACCURACY.new_star_chi2)]
        if scene.point > SIGNIFICANT * scene.point_err:
            point_set_free = fitter.fit(scene.stars + PointSources.at_origin(scene.point), point=0.0)
            proposals.append(_Proposal(point_set_free, ACCURACY.offset_star_chi2))
        reduced_chi2 = max(1.0, min(proposal.scene.chi2 for proposal in proposals) / fitter.freedom)
        costs = [proposal.scene.chi2 + proposal.needed_gain * reduced_chi2 for proposal in proposals]
        if min(costs) > scene.chi2:
            break
        scene = fitter.fit(proposals[int(np.argmin(costs))].scene.stars, point=None)
    return scene
