"""Stars for the PSF and for the checks, where the source's own surroundings hold too few.

They are looked for ever farther out, up to the whole frame. Among so few, the things that are not stars would count
for much, so each must earn its place. A galaxy or a pair is wider than the others. An afterimage, a ghost or a variable
does not keep its flux from frame to frame.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from lensblend.data.arrays import Array, Position, median, weighted_median
from lensblend.data.box import Box
from lensblend.data.dataset import Dataset
from lensblend.data.masks import distance_from
from lensblend.photometry.check_stars import CLEARANCE, measure_check_stars
from lensblend.photometry.difference import frame_psf
from lensblend.photometry.picture import Picture
from lensblend.photometry.point_sources import PointSources
from lensblend.photometry.psf import centroid_of, flux_filter, fwhm_of, moffat, resized, star_in
from lensblend.registration.stars import find_stars
from lensblend.subtraction.reference import Reference
from lensblend.subtraction.subtracted import SubtractedEpoch

_ENOUGH_STARS = 20  # that are bright: with fewer around the source, the field is sparse
_BRIGHT = 30.0  # S/N in the reference, as is the next
_FAINTEST = 10.0
_MOST_STARS = 50
_PSF_STARS = 12
_TILE_RADIUS = 4.5  # in FWHM, as is the next
_FILTER_RADIUS = 2.5
_WIDE_FILTER = 1.6  # its FWHM over the stars'
_WIDTH_TOLERANCE = 0.08  # in the ratio of the two filters' fluxes: about a fifth in FWHM
_SAMPLED_EPOCHS = 16
_MOST_SCATTER = 0.2  # of its flux, noise included: a fainter star cannot show that it is constant
_MOST_EXCESS = 0.05  # of its flux, beyond the noise and what the other stars show


@dataclass(frozen=True)
class _Filtered:
    """Stars' fluxes in the reference, from one matched filter at each. They are NaN where a core is masked."""

    flux: Array  # (stars,)
    error: Array  # from photon noise


@dataclass(frozen=True)
class _Found:
    """The peaks of a part of the reference that look like stars."""

    xy: Array  # (stars, 2), on the dataset's grid, brightest first
    bright: int  # how many of them are bright


def is_sparse(reference: Reference, box: Box, target: Position) -> bool:
    """Whether this box of the reference holds too few bright stars to give the PSF and to check the errors."""
    return _stars_in(reference, box, target).bright < _ENOUGH_STARS


def find_constant_stars(dataset: Dataset[SubtractedEpoch], reference: Reference, box: Box, target: Position) -> Array:
    """(stars, 2): the constant point sources, brightest first, of the least area around `box` that holds enough.

    Args:
        dataset: the subtracted frames.
        reference: their reference.
        box: the source's surroundings, on the dataset's grid.
        target: the source's position, which the stars keep clear of.
    """
    while True:
        box = box.grown(max(box.shape) // 2).overlap(dataset.box)
        found = _stars_in(reference, box, target)
        if found.bright >= _ENOUGH_STARS or box == dataset.box:
            break
    psf = moffat(reference.fwhm, math.ceil(_TILE_RADIUS * reference.fwhm))
    stars = measured_at(found.xy, reference, psf)
    stars = stars[_are_constant(dataset, stars, psf, target)]
    return stars.xy[are_point_sources(reference, stars.xy)]


def measured_at(xy: Array, reference: Reference, psf: Array) -> PointSources:
    """The stars whose centres of light are `xy`, (stars, 2), with their fluxes in this PSF, unless masked."""
    xy = xy - centroid_of(psf)
    flux = _filtered(reference, xy, psf).flux
    return PointSources(flux, xy)[flux > 0]


def mosaic_of(reference: Reference, xy: Array) -> Picture:
    """Tiles of the reference around the first of these stars, side by side, each less its own sky.

    One PSF can be fitted to them at a small part of the cost of the whole frame, and whatever the sky does between.
    """
    radius = math.ceil(_TILE_RADIUS * reference.fwhm)
    tiles = [Picture.of(reference, Box.around(place, radius)) for place in xy[:_PSF_STARS].tolist()]
    is_rim = distance_from((radius, radius), tiles[0].image.shape) > radius
    skies = [median(tile.image[is_rim & tile.good]) if (is_rim & tile.good).any() else 0.0 for tile in tiles]
    return Picture(
        image=np.hstack([tile.image - sky for tile, sky in zip(tiles, skies, strict=True)]),
        variance=np.hstack([tile.variance for tile in tiles]),
        good=np.hstack([tile.good for tile in tiles]),
    )


def _stars_in(reference: Reference, box: Box, target: Position) -> _Found:
    """The stars in this box of the reference that lie clear of the target."""
    found = find_stars(box.cut(reference.image), box.cut(reference.mask, 0))
    xy = found.positions + np.array([box.x0, box.y0])
    xy = xy[np.linalg.norm(xy - target, axis=1) > CLEARANCE * reference.fwhm][:_MOST_STARS]
    stars = _filtered(reference, xy, moffat(reference.fwhm, math.ceil(_TILE_RADIUS * reference.fwhm)))
    sigmas = stars.flux / stars.error
    return _Found(xy[sigmas > _FAINTEST], bright=int((sigmas > _BRIGHT).sum()))


def _filtered(reference: Reference, xy: Array, psf: Array) -> _Filtered:
    """The `flux_filter` of this PSF, applied to the reference at each position in `xy`, of shape (stars, 2)."""
    radius = math.ceil(_FILTER_RADIUS * reference.fwhm)
    flux = np.full(len(xy), np.nan)
    error = np.full(len(xy), np.nan)
    for index, position in enumerate(xy.tolist()):
        box = Box.around(position, radius)
        tile = Picture.of(reference, box)
        star = star_in(resized(psf, radius + 2), position, box)
        if tile.good[star > 0.1 * star.max()].all():
            weights = flux_filter(star, radius)
            flux[index] = (weights * np.where(tile.good, tile.image, median(tile.image[tile.good]))).sum()
            error[index] = np.sqrt((weights**2 * tile.variance).sum())
    return _Filtered(flux, error)


def are_point_sources(reference: Reference, xy: Array, *, psf: Array | None = None) -> Array:
    """Which objects are as concentrated as a star, by the ratio of their fluxes in a wide and a narrow filter.

    Args:
        reference: the image.
        xy: (objects, 2), their positions on it.
        psf: the image of a star. Without it, the best measured objects are taken to be stars.
    """
    if not len(xy):
        return np.zeros(0, bool)
    radius = math.ceil(_TILE_RADIUS * reference.fwhm)
    narrow_psf = moffat(reference.fwhm, radius)
    wide_psf = moffat(_WIDE_FILTER * reference.fwhm, radius)
    narrow = _filtered(reference, xy, narrow_psf)
    wide = _filtered(reference, xy, wide_psf)
    ratio = wide.flux / narrow.flux
    tolerance = np.hypot(_WIDTH_TOLERANCE * ratio, 2 * wide.error / narrow.flux)
    known = narrow.flux > 0
    if not known.any():
        return known
    if psf is None:
        of_star = weighted_median(ratio[known], tolerance[known] ** -2)
    else:
        reach = math.ceil(_FILTER_RADIUS * reference.fwhm)
        star = resized(psf, reach)
        of_star = (flux_filter(wide_psf, reach) * star).sum() / (flux_filter(narrow_psf, reach) * star).sum()
    return np.asarray(known & (np.abs(ratio - of_star) < tolerance))


def _are_constant(dataset: Dataset[SubtractedEpoch], stars: PointSources, psf: Array, target: Position) -> Array:
    """Which stars keep their flux over a sample of the frames, spread in time. `psf` is the reference's."""
    changes, errors = [], []
    for epoch in dataset.epochs[:: math.ceil(len(dataset) / _SAMPLED_EPOCHS)]:
        blurred = frame_psf(psf, epoch.kernel_at(target))
        found = measure_check_stars(epoch.open(), stars, blurred, fwhm=fwhm_of(blurred), scale=epoch.scale, like=1.0)
        changes.append(found.flux / stars.flux)
        errors.append(found.error / stars.flux)
    is_seen = np.isfinite(changes).mean(0) >= 0.5
    if not is_seen.any():
        return is_seen
    # The size that two frames in three stay within is the rms for noise, and takes no notice of a few spoiled frames.
    scatter = np.nanpercentile(np.abs(changes)[:, is_seen], 68, axis=0)
    noise = np.nanmedian(np.array(errors)[:, is_seen], axis=0)
    shared = weighted_median(np.sqrt(np.maximum(scatter**2 - noise**2, 0)), 1 / (noise**2 + _MOST_EXCESS**2))
    allowed = np.hypot(2 * np.hypot(noise, shared), _MOST_EXCESS)
    is_constant = is_seen.copy()
    is_constant[is_seen] = scatter < np.minimum(allowed, _MOST_SCATTER)
    return is_constant
