"""Pictures of the posterior, on the first dataset's stamp."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from lensblend.data.arrays import FWHM_PER_SIGMA, Array
from lensblend.data.box import Box
from lensblend.inference.likelihood import BlendStamp
from lensblend.inference.sampler import Samples
from lensblend.photometry.psf import fwhm_of, render, star_in

_SCENES = 400  # are enough for a picture
_SHARPER = 0.35  # the width of the map's stars, over that of B's


@dataclass(frozen=True)
class PosteriorMaps:
    """Squares centred on the source's pixel, in the first dataset's unit. NaN beyond the pixels that were fitted."""

    hidden_stars: Array  # the mean of the scenes, with each star drawn small but as bright at its peak as in B
    residual: Array  # B less the mean of the scenes, the point and the sky


def posterior_maps(samples: Samples, stamp: BlendStamp) -> PosteriorMaps:
    """Draw the mean of the sampled scenes, and what it leaves of `stamp`, which is the first dataset's."""
    stride = len(samples.weight) // _SCENES + 1
    weight = samples.weight * (np.arange(len(samples.weight)) % stride == 0)
    weight /= weight.sum()
    star_weight = weight[samples.sample_of]
    shown = star_weight > 0
    places = samples.offset[shown] @ stamp.jacobian.T + stamp.source
    flux = (star_weight * samples.flux[:, 0])[shown]
    shape = stamp.image.shape

    point = weight @ samples.point[:, 0] * star_in(stamp.psf, stamp.source, Box.of(shape))
    residual = stamp.image - render(stamp.psf, places, flux, shape) - point
    plane = np.dstack([np.ones(shape), *np.indices(shape)])
    residual -= plane @ np.linalg.lstsq(plane[stamp.used], residual[stamp.used], rcond=None)[0]

    width = max(_SHARPER * fwhm_of(stamp.psf) / FWHM_PER_SIGMA, 0.5)
    pixel_edges = [np.arange(side + 1) - 0.5 for side in shape]
    binned = np.histogramdd(places[:, ::-1], bins=pixel_edges, weights=flux)[0]
    stars = ndimage.gaussian_filter(binned, width) * 2 * np.pi * width**2 * stamp.psf.max()
    return PosteriorMaps(np.where(stamp.inside, stars, np.nan), np.where(stamp.inside, residual, np.nan))
