"""B around the source in one dataset, with every error that the posterior must allow for."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from lensblend.coadd.images import ImagePair
from lensblend.coadd.seeing import resampled_noise
from lensblend.data.accuracy import ACCURACY
from lensblend.data.arrays import Array, Position
from lensblend.data.box import Box
from lensblend.data.fourier import COARSE, mean_over_frequencies
from lensblend.data.masks import distance_from
from lensblend.data.noise import with_light_error
from lensblend.inference.faint_shapes import FaintShape, detector_shapes
from lensblend.inference.likelihood import BEYOND_STAMP, STAMP_RADIUS, BlendStamp
from lensblend.inference.systematics import psf_misfit
from lensblend.photometry.difference import frame_psf
from lensblend.photometry.measured import MeasuredDataset
from lensblend.photometry.psf import fwhm_of, render, star_in, star_modes

_ROUGH_STEP = 0.4  # FWHM between the stars of the rough scene
_JITTER_TAILS = 3.0  # times the jitter's light, at which a pixel is distrusted: its worst pixels exceed its modes


@dataclass(frozen=True)
class SourceResidue:
    """What removing the source leaves in one B, as measured on constant stars and on the source itself."""

    amplitudes: Array  # (6,): the rms flux in each of the `star_modes`
    jitter_flux: float  # the light on which single frames' PSF errors act, summed in quadrature over the frames
    faint_shape: FaintShape  # what a detector that is not linear leaves


@dataclass(frozen=True)
class _RoughScene:
    """Positive stars on a grid and a point on the source that match a stamp: the light on which its errors act."""

    places: Array  # (stars, 2), in the stamp's pixels
    flux: Array  # (stars,)
    point: float  # the flux on the source, of either sign


def shows_the_source(sharp: ImagePair, source: Position, *, fwhm: float) -> bool:
    """Whether B has data in at least half of the pixels within `fwhm` pixels of the source."""
    box = Box.around(source, math.ceil(fwhm) + 1)
    images = sharp.cut(box).images
    return bool(np.isfinite(images.b + images.b_err)[distance_from(box.local(source), box.shape) < fwhm].mean() >= 0.5)


def blend_stamp(
    dataset: MeasuredDataset,
    sharp: ImagePair,
    residue: SourceResidue,
    *,
    sampled_radius: float,
    is_first: bool,
    star_errors: Array | None = None,
) -> BlendStamp:
    """Cut B_sharp out around the source, take the outer stars out of it, and list its systematic errors.

    Args:
        dataset: the measured frames.
        sharp: B_sharp and S_sharp around the source.
        residue: of the source in that B. Its flux is left to the caller, since it only adds to the point's error.
        sampled_radius: main grid pixels from the source within which stars are sampled.
        is_first: whether this dataset defines the stars' fluxes and places.
        star_errors: (n, side, side): 1σ changes to the image of every star, where a sharp image has measured them.
            By default they are the `psf_changes`.
    """
    near = dataset.neighbourhood
    psf = frame_psf(near.source.psf, sharp.b_blur)
    fwhm = fwhm_of(psf)
    reach = sampled_radius * abs(np.linalg.det(dataset.jacobian)) ** 0.5
    radius = min(STAMP_RADIUS * fwhm, reach - BEYOND_STAMP * fwhm)
    box = Box.around(dataset.source, math.ceil(radius) + 1)
    source = box.local(dataset.source)
    images = sharp.cut(box).images

    xy = near.xy - (box.x0, box.y0)
    distance = np.hypot(*(xy - source).T)
    is_outer = distance > reach
    image = images.b - render(psf, xy[is_outer], near.flux[is_outer], box.shape)
    # Resampling lowers a pixel's noise only at frequencies that no star has.
    variance = images.b_err.astype(float) ** 2 / mean_over_frequencies(resampled_noise(COARSE))
    stamp = BlendStamp(image, variance, np.zeros((0, *box.shape)), psf, source, dataset.jacobian, radius)

    rough = _rough_scene(stamp, reach)
    shines_in = is_outer & (distance < reach + 2 * fwhm)
    outer_errors = _star_errors(
        stamp, xy[shines_in], near.flux[shines_in], ACCURACY.outer_flux_error, ACCURACY.outer_position_error
    )
    errors = [
        *outer_errors,
        *_psf_errors(stamp, rough, dataset, sharp, star_errors),
        *_residue_errors(stamp, residue, dataset, sharp),
    ]
    if not is_first:
        errors += _errors_between_datasets(stamp, rough, position_err=near.source.position_err)
    jitter_light = _JITTER_TAILS * residue.jitter_flux * _on_source(psf, stamp)
    light = np.hypot(image - np.nanpercentile(image, 10), jitter_light)
    return replace(stamp, variance=with_light_error(variance, light, ACCURACY.pixel_error), errors=np.array(errors))


def _on_source(shapes: Array, stamp: BlendStamp) -> Array:
    """A shape like a PSF, or a stack of them, placed on the source in the stamp's pixels."""
    return star_in(shapes, stamp.source, Box.of(stamp.image.shape))


def _star_errors(stamp: BlendStamp, places: Array, flux: Array, flux_error: float, place_error: float) -> list[Array]:
    """Three 1σ changes to the stamp for each star: in its flux, and in its place along x and y.

    Args:
        stamp: gives the pixels and the PSF.
        places: (stars, 2), in its pixels.
        flux: (stars,).
        flux_error: as a share of each flux.
        place_error: in FWHM.
    """
    shift = place_error * fwhm_of(stamp.psf)
    changes = star_modes(stamp.psf)[:3] * np.array([flux_error, shift, shift])[:, None, None]
    box = Box.of(stamp.image.shape)
    return [image for (x, y), one in zip(places, flux, strict=True) for image in one * star_in(changes, (x, y), box)]


def psf_changes(dataset: MeasuredDataset, sharp: ImagePair, psf: Array) -> Array:
    """(n, side, side): independent 1σ changes to B's `psf`, from its fit and from how the field's stars miss it."""
    from_fit = frame_psf(dataset.neighbourhood.source.psf_errors, sharp.b_blur)
    return np.concatenate([from_fit, psf_misfit(dataset, sharp.images.b, sharp.box, psf)])


def _psf_errors(
    stamp: BlendStamp, rough: _RoughScene, dataset: MeasuredDataset, sharp: ImagePair, star_errors: Array | None
) -> list[Array]:
    """1σ changes to the stamp from errors of the PSF, on the stars and on the point, and of the source's position."""
    source = dataset.neighbourhood.source
    changes = psf_changes(dataset, sharp, stamp.psf)
    slopes = star_modes(stamp.psf)[1:3]
    return [
        *render(changes if star_errors is None else star_errors, rough.places, rough.flux, stamp.image.shape),
        *_on_source(changes, stamp) * rough.point,
        *_on_source(slopes, stamp) * rough.point * source.position_err,
    ]


def _residue_errors(
    stamp: BlendStamp, residue: SourceResidue, dataset: MeasuredDataset, sharp: ImagePair
) -> list[Array]:
    """1σ changes to the stamp from what is left of the source: shifts, blurs, the PSF's jitter, the detector's mark."""
    shifts_and_blurs = star_modes(stamp.psf)[1:] * residue.amplitudes[1:, None, None]
    jitter = frame_psf(dataset.neighbourhood.source.jitter, sharp.b_blur) * residue.jitter_flux
    shift = star_modes(stamp.psf)[1:3] * fwhm_of(stamp.psf) / 2
    detector = np.concatenate([detector_shapes(stamp.psf), shift]) * residue.faint_shape.flux_error / 2
    fitted_faults = frame_psf(dataset.neighbourhood.source.detector_errors, sharp.b_blur)
    changes = [shifts_and_blurs, jitter, detector, fitted_faults]
    return [image for shapes in changes if len(shapes) for image in _on_source(shapes, stamp)]


def _errors_between_datasets(stamp: BlendStamp, rough: _RoughScene, *, position_err: float) -> list[Array]:
    """1σ changes by which a further dataset's stars stray from the first's: all together, and each by itself.

    `position_err` is that of the source in this dataset, in its pixels.
    """
    flux_error = ACCURACY.dataset_flux_error
    shift = math.hypot(position_err, ACCURACY.dataset_position_error * fwhm_of(stamp.psf))
    changes = star_modes(stamp.psf)[:3] * np.array([flux_error, shift, shift])[:, None, None]
    together = render(changes, rough.places, rough.flux, stamp.image.shape)
    return [*together, *_star_errors(stamp, rough.places, rough.flux, flux_error, ACCURACY.dataset_position_error)]


def _rough_scene(stamp: BlendStamp, reach: float) -> _RoughScene:
    """Fit stars on a grid within `reach` pixels of the source. How the light is split among them hardly matters."""
    step = _ROUGH_STEP * fwhm_of(stamp.psf)
    axis = np.arange(-round(reach / step), round(reach / step) + 1) * step
    offsets = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    offsets = offsets[np.argsort(np.hypot(*offsets.T), kind="stable")]  # so the first lies on the source
    offsets = offsets[np.hypot(*offsets.T) <= reach]

    seen = np.isfinite(stamp.image + stamp.variance)
    noise = np.sqrt(stamp.variance[seen])
    stars = stamp.stars(offsets @ np.linalg.inv(stamp.jacobian).T)[:, seen]
    columns = np.vstack([stars, -stars[:1]]) / noise  # the last is a hole on the source
    data = (stamp.image[seen] - np.percentile(stamp.image[seen], 10)) / noise
    damping = 0.03 * np.linalg.norm(columns[0]) * np.eye(len(columns))  # or a deep hole could cancel a bright ring
    fitted = optimize.nnls(np.vstack([columns.T, damping]), np.append(data, np.zeros(len(columns))))[0]
    flux, hole = np.split(fitted, [-1])
    lit = flux > 0
    return _RoughScene(offsets[lit] + stamp.source, flux[lit], float(flux[0] - hole[0]))
