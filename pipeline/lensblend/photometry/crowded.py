"""Crowded-field PSF photometry of the source and its blend, on one frame, with their neighbours fitted too."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from lensblend.data.arrays import Array, Position
from lensblend.data.box import Box
from lensblend.data.fourier import convolve
from lensblend.photometry.point_sources import PointSources
from lensblend.photometry.psf import delta_image, stars_and_slopes
from lensblend.photometry.scene_fits import SceneFits
from lensblend.photometry.squares import in_squares

_MOST_NEIGHBOURS = 5  # that are fitted. The others keep their fluxes in the reference
_FIT_RADIUS = 1.2  # in FWHM, around each star
_TOO_CLOSE = 0.3  # in FWHM: a star this near the source cannot be fitted apart from it in a single frame


@dataclass(frozen=True)
class Group:
    """The stars fitted on every frame, and the light around them that is taken out first."""

    xy: Array  # (stars, 2), on the dataset's grid. The source comes first
    blended: Array  # (stars,): which of them count as the source and its blend
    box: Box
    surroundings: Array  # on the box: the `delta_image` of the other stars, resolved or not
    sky: float  # in the reference
    moment: Array  # (2,): Σ flux × offset of the stars too close to fit apart, which `surroundings` moves to the source


@dataclass(frozen=True)
class CrowdedFlux:
    """The source and its blend together in one frame. Errors are from photon noise alone."""

    flux: float
    error: float
    centroid: Position  # pixels, from the source
    centroid_err: float  # on each axis


def make_group(scenes: SceneFits, source: Position, *, blend_radius: float, reach: int) -> Group:
    """Choose the stars to fit on every frame, from a fit of the reference, and draw all the others.

    Args:
        scenes: that fit.
        source: its position on the grid.
        blend_radius: in pixels; the stars within it count as the blend.
        reach: in pixels; how far from the source other stars' light is taken out.
    """
    scene = scenes.best(blend_radius)
    nearest_first = scene.stars[np.argsort(scene.stars.distance)]
    is_close = nearest_first.distance <= _TOO_CLOSE * blend_radius
    close = nearest_first[is_close]
    apart = nearest_first[~is_close]
    is_fitted = np.arange(len(apart)) < _MOST_NEIGHBOURS
    members = PointSources.at_origin(0) + apart[is_fitted]

    # Taking the close stars out, and putting their flux back on the source, lets one PSF measure them all.
    moved_onto_source = close + PointSources.at_origin(-close.flux.sum())
    fixed = apart[~is_fitted] + scenes.outer + moved_onto_source
    unresolved = scenes.fitter.unresolved_stars(scene)
    box = Box.around(source, max(reach, len(unresolved) // 2))
    surroundings = delta_image(fixed.xy + box.local(source), fixed.flux, box.shape)
    surroundings += np.pad(unresolved, (box.shape[0] - len(unresolved)) // 2)
    return Group(
        xy=members.xy + source,
        blended=members.distance < blend_radius,
        box=box,
        surroundings=surroundings,
        sky=scenes.fitter.sky_at_source(scene),
        moment=close.flux @ close.xy,
    )


def crowded_flux(image: Array, variance: Array, box: Box, psf: Array, group: Group, *, fwhm: float) -> CrowdedFlux:
    """The flux and centroid of the source and its blend together, from a fit of the group's fluxes to one frame.

    Args:
        image: the frame on `box`, with the reference's flux scale and sky; NaN where masked.
        variance: of those pixels.
        box: the part of the dataset's grid that they cover.
        psf: the frame's, summing to 1.
        group: the stars to fit, whose positions are held fixed.
        fwhm: of the PSF, in pixels.
    """
    other_stars = box.relative_to(group.box).cut(convolve(group.surroundings, psf), 0.0)
    cleaned = image - other_stars - group.sky
    xy = group.xy - (box.x0, box.y0)
    rows, columns = box.shape
    stars, slopes_x, slopes_y = stars_and_slopes(psf, xy, np.arange(columns), np.arange(rows))
    fluxes = group_fluxes(cleaned, variance, stars, xy, radius=round(_FIT_RADIUS * fwhm))
    blended_fluxes = fluxes * group.blended
    total = blended_fluxes.sum() or np.nan

    # The centroid and the errors come from one more linear step, in the fluxes and a shift of all the blended stars.
    seen = np.isfinite(cleaned)
    weight = variance[seen] ** -0.5
    design = (
        np.vstack([stars[:, seen], blended_fluxes @ slopes_x[:, seen], blended_fluxes @ slopes_y[:, seen]]) * weight
    )
    covariance = np.linalg.pinv(design @ design.T, rcond=1e-14, hermitian=True)
    step = covariance @ design @ ((cleaned[seen] - fluxes @ stars[:, seen]) * weight)

    offsets = xy - xy[0]
    centroid = blended_fluxes @ offsets / total
    centroid_by_flux = (offsets - centroid) * group.blended[:, None] / total
    centroid_slopes = np.vstack([centroid_by_flux, np.eye(2)])
    total_slopes = np.append(group.blended, [0, 0])
    x, y = centroid + step @ centroid_slopes + group.moment / total
    return CrowdedFlux(
        flux=float(blended_fluxes.sum()),
        error=float(np.sqrt(total_slopes @ covariance @ total_slopes)),
        centroid=(float(x), float(y)),
        centroid_err=float(np.sqrt(np.trace(centroid_slopes.T @ covariance @ centroid_slopes) / 2)),
    )


def group_fluxes(image: Array, variance: Array, stars: Array, xy: Array, *, radius: int) -> Array:
    """The fluxes of stars at fixed positions, by linear least squares: what photutils's `PSFPhotometry` iterates to.

    Args:
        image: NaN where masked.
        variance: of its pixels.
        stars: (stars, rows, columns), a unit star at each position.
        xy: (stars, 2), those positions on the image.
        radius: in pixels, of the square around each star that is fitted.
    """
    fitted = in_squares(xy, radius, Box.of(image.shape)) & np.isfinite(image)
    weight = variance[fitted] ** -0.5
    fluxes, *_ = np.linalg.lstsq((stars[:, fitted] * weight).T, image[fitted] * weight, rcond=None)
    return fluxes
