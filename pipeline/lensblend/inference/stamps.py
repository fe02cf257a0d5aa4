"""B around the source in one dataset, with every error that the posterior must allow for."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from lensblend.coadd.images import ImagePair
from lensblend.coadd.seeing import resampled_noise
from lensblend.data.accuracy import ACCURACY
from lensblend.data.arrays import Array
from lensblend.data.box import Box
from lensblend.data.fourier import COARSE, mean_over_frequencies
from lensblend.data.masks import distance_from
from lensblend.data.noise import with_light_error
from lensblend.errors import StageError
from lensblend.inference.likelihood import BEYOND_STAMP, STAMP_RADIUS, BlendStamp
from lensblend.inference.systematics import psf_misfit
from lensblend.photometry.difference import frame_psf
from lensblend.photometry.measured import MeasuredDataset
from lensblend.photometry.psf import fwhm_of, render, star_in, star_modes

_OUTER_FLUX_ERR, _OUTER_PLACE_ERR = 0.3, 0.1  # of a listed star beyond the sampled disc: a share, and in FWHM
_ROUGH_STEP = 0.4  # FWHM between the stars of the rough scene
# How far a star in a further dataset may stray from its flux and place in the first, beyond what its colour explains
_OTHER_FLUX_ERR, _OTHER_PLACE_ERR = 0.03, 0.01  # a share, and in FWHM


@dataclass(frozen=True)
class SourceResidue:
    """What removing the source leaves in one model's B, as measured on constant stars and on the source itself."""

    amplitudes: Array  # (6,): the rms flux in each of the `star_modes`
    jitter_flux: float  # the light on which single frames' PSF errors act, summed in quadrature over the frames


def blend_stamp(
    dataset: MeasuredDataset, sharp: ImagePair, residue: SourceResidue, *, sampled_radius: float, is_first: bool
) -> BlendStamp:
    """Cut B_sharp out around the source, take the outer stars out of it, and list its systematic errors.

    Args:
        dataset: the measured frames.
        sharp: B_sharp and S_sharp around the source.
        residue: of the source in that B. Its flux is left to the caller, since it only adds to the point's error.
        sampled_radius: main grid pixels from the source within which stars are sampled.
        is_first: whether this dataset defines the stars' fluxes and places.
    """
    near, jacobian = dataset.neighbourhood, dataset.jacobian
    psf = frame_psf(near.source.psf, sharp.b_blur)
    fwhm, reach = fwhm_of(psf), sampled_radius * abs(np.linalg.det(jacobian)) ** 0.5
    radius = min(STAMP_RADIUS * fwhm, reach - BEYOND_STAMP * fwhm)
    box = Box.around(dataset.source, math.ceil(radius) + 1)
    source, images = box.local(dataset.source), sharp.cut(box).images
    if np.isfinite(images.b + images.b_err)[distance_from(source, box.shape) < fwhm].mean() < 0.5:
        raise StageError(f"Most pixels at the source are saturated or masked in {dataset.label}, so B says nothing.")

    xy = near.xy - (box.x0, box.y0)
    distance = np.hypot(*(xy - source).T)
    image = images.b - render(psf, xy[distance > reach], near.flux[distance > reach], box.shape)
    errors = [
        star_in(star_modes(psf)[:3], (x, y), Box.of(box.shape))
        * (flux * np.array([_OUTER_FLUX_ERR, _OUTER_PLACE_ERR * fwhm, _OUTER_PLACE_ERR * fwhm]))[:, None, None]
        for (x, y), flux in zip(
            *(part[(distance > reach) & (distance < reach + 2 * fwhm)] for part in (xy, near.flux)), strict=True
        )
    ]

    def on_source(stamps: Array) -> Array:
        return star_in(stamps, source, Box.of(box.shape))

    # Resampling lowers a pixel's noise only at frequencies that no star has.
    variance = images.b_err.astype(float) ** 2 / mean_over_frequencies(resampled_noise(COARSE))
    places, fluxes, point = _rough_scene(image, variance, psf, source, reach)
    psf_errors = np.concatenate(
        [frame_psf(near.source.psf_errors, sharp.b_blur), psf_misfit(dataset, sharp.images.b, sharp.box, psf)]
    )
    errors += [
        render(psf_errors, places, fluxes, box.shape),
        on_source(psf_errors) * point,
        on_source(star_modes(psf)[1:3]) * point * near.source.position_err,
        on_source(star_modes(psf)[1:]) * residue.amplitudes[1:, None, None],
        on_source(frame_psf(near.source.jitter, sharp.b_blur)) * residue.jitter_flux,
    ]
    if not is_first:
        strays = star_modes(psf)[:3] * np.array([_OTHER_FLUX_ERR, *[_OTHER_PLACE_ERR * fwhm] * 2])[:, None, None]
        shift = star_modes(psf)[1:3] * math.hypot(near.source.position_err, _OTHER_PLACE_ERR * fwhm)
        errors += [render(np.concatenate([strays[:1], shift]), places, fluxes, box.shape)]
        errors += [
            star_in(strays, (x, y), Box.of(box.shape)) * flux for (x, y), flux in zip(places, fluxes, strict=True)
        ]
    light = np.hypot(image - np.nanpercentile(image, 10), 3 * residue.jitter_flux * on_source(psf))
    return BlendStamp(
        image,
        with_light_error(variance, light, ACCURACY.pixel_error),
        np.concatenate(errors),
        psf,
        source,
        jacobian,
        radius,
    )


def _rough_scene(
    image: Array, variance: Array, psf: Array, source: tuple[float, float], reach: float
) -> tuple[Array, Array, float]:
    """Positive stars on a grid and a point on the source that match the image: the light on which the errors act.

    Returns the stars' positions and fluxes, and the point's flux. How the light is split among them hardly matters.
    """
    step, used = _ROUGH_STEP * fwhm_of(psf), np.isfinite(image + variance)
    axis = np.arange(-round(reach / step), round(reach / step) + 1) * step
    offsets = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    offsets = offsets[np.argsort(np.hypot(*offsets.T), kind="stable")]
    places = offsets[np.hypot(*offsets.T) <= reach] + source
    stars = BlendStamp(image, variance, image[:0], psf, (0, 0), np.eye(2), reach).stars(places)[:, used]
    columns = np.vstack([stars, -stars[:1]]) / np.sqrt(variance[used])
    data = (image[used] - np.percentile(image[used], 10)) / np.sqrt(variance[used])
    damping = 0.03 * np.linalg.norm(columns[0]) * np.eye(len(columns))  # or a deep hole could cancel a bright ring
    fluxes = optimize.nnls(np.vstack([columns.T, damping]), np.append(data, np.zeros(len(columns))))[0]
    lit = np.flatnonzero(fluxes[:-1] > 0)
    return places[lit], fluxes[lit], float(fluxes[0] - fluxes[-1])
