"""Pictures of the posterior, on the first dataset's stamp."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from lensblend.data.arrays import FWHM_PER_SIGMA, Array
from lensblend.data.box import Box
from lensblend.data.fourier import convolve
from lensblend.inference.galaxies import HALF_LIGHT_RADII, share_on_rung, spread
from lensblend.inference.likelihood import BlendStamp
from lensblend.inference.sampler import Samples
from lensblend.photometry.psf import delta_image, fwhm_of, star_in

_SCENES = 400  # are enough for a picture
_SHARPER = 0.35  # the width of the map's stars, over that of B's


@dataclass(frozen=True)
class PosteriorMaps:
    """Squares centred on the source's pixel, in the first dataset's unit. NaN beyond the pixels that were fitted."""

    hidden_stars: Array  # the mean of the scenes, with each star drawn small but as bright at its peak as in B
    residual: Array  # B less the mean of the scenes, the point and the sky


def posterior_maps(samples: Samples, stamp: BlendStamp, residual: Array, *, fwhm: float) -> PosteriorMaps:
    """Draw the mean of the sampled scenes, beside the `residual` that it leaves of the first dataset's stamp.

    `fwhm` is that of the sharpest dataset in the main grid's pixels, which is the unit of the galaxies' sizes.
    """
    width = max(_SHARPER * fwhm_of(stamp.psf) / FWHM_PER_SIGMA, 0.5)
    margin = len(stamp.psf) // 2
    sky = _mean_sky(samples, stamp, 0, fwhm=fwhm, margin=margin)
    stars = ndimage.gaussian_filter(sky, width)[margin:-margin, margin:-margin] * 2 * np.pi * width**2 * stamp.psf.max()
    return PosteriorMaps(np.where(stamp.inside, stars, np.nan), np.where(stamp.inside, residual, np.nan))


def scene_residual(samples: Samples, stamp: BlendStamp, dataset: int, *, fwhm: float) -> Array:
    """The stamp of the dataset with that index, less the mean scene, the point on the source and a plane of sky."""
    shape = stamp.image.shape
    margin = len(stamp.psf) // 2
    sky = _mean_sky(samples, stamp, dataset, fwhm=fwhm, margin=margin)
    point = _thinned_weight(samples) @ samples.point[:, dataset] * star_in(stamp.psf, stamp.source, Box.of(shape))
    residual = stamp.image - convolve(sky, stamp.psf)[margin:-margin, margin:-margin] - point
    plane = np.dstack([np.ones(shape), *np.indices(shape)])
    return residual - plane @ np.linalg.lstsq(plane[stamp.used], residual[stamp.used], rcond=None)[0]


def _thinned_weight(samples: Samples) -> Array:
    """(scenes,): weights that sum to 1, and are 0 for all but about `_SCENES` of them."""
    stride = len(samples.weight) // _SCENES + 1
    weight = samples.weight * (np.arange(len(samples.weight)) % stride == 0)
    return weight / weight.sum()


def _mean_sky(samples: Samples, stamp: BlendStamp, dataset: int, *, fwhm: float, margin: int) -> Array:
    """The mean of the scenes before any PSF, on the stamp's pixels and a margin of that many around them."""
    weight = _thinned_weight(samples)[samples.sample_of]
    shown = weight > 0
    places = samples.offset[shown] @ stamp.jacobian.T + stamp.source + margin
    flux = (weight * samples.flux[:, dataset])[shown]
    shape = Box.of(stamp.image.shape).grown(margin).shape
    sky = np.zeros(shape)
    for rung, radius in enumerate(HALF_LIGHT_RADII):
        share = share_on_rung(samples.size[shown], rung)
        sky += spread(delta_image(places[share > 0], (share * flux)[share > 0], shape), radius * fwhm * stamp.scale)
    return sky
