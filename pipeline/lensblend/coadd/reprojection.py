"""Brings another camera's B or S onto the main grid, with reproject, through the tie that the stars gave."""

from __future__ import annotations

import math

import numpy as np
from scipy import ndimage

from lensblend.coadd.combine import SkyImage, filled
from lensblend.coadd.seeing import FILTER_GRID
from lensblend.data.arrays import Array
from lensblend.data.box import Box
from lensblend.data.masks import grow
from lensblend.data.transform import Transform

_ORDER = 5  # of the splines, as in registration
_MARGIN = 8  # pixels by which an image is extended, so that the splines do not ring at its edges


def reprojected(own: SkyImage, to_own: Transform, box: Box, jacobian: Array) -> SkyImage:
    """The image on other pixels, no coarser than its own, with its stars' fluxes kept.

    Args:
        own: the image on its dataset's grid.
        to_own: the map from the new grid to that one.
        box: the pixels wanted.
        jacobian: (2, 2): that map's slope at the source.
    """
    # Imported only here, since they are slow to import and most events have one camera
    from reproject import reproject_interp

    from lensblend.registration.tie_wcs import TieWCS

    own_wcs = TieWCS(Transform.identity(), own.box.grown(_MARGIN))
    new_wcs = TieWCS(to_own, box)

    def on_new_grid(plane: Array, order: int) -> Array:
        extended = np.pad(plane.astype(float), _MARGIN, mode="edge")
        return reproject_interp(
            (extended, own_wcs), new_wcs, box.shape, order=order, roundtrip_coords=False, return_footprint=False
        )

    # One NaN would spoil the whole of a spline, so holes are filled first, and cut out again after.
    missing = ~np.isfinite(own.image + own.error)
    spoilt = grow(missing, 1)
    spoilt[[0, -1], :] = spoilt[:, [0, -1]] = True
    seen = on_new_grid(spoilt, order=1) == 0
    # reproject keeps surface brightness, so each new pixel's area turns that into flux.
    area = to_own.area_on_mesh(np.arange(box.x0, box.x1), np.arange(box.y0, box.y1))
    area = np.where(seen, area, np.nan)
    return SkyImage(
        image=area * on_new_grid(filled(own.image, missing), _ORDER),
        error=area * on_new_grid(np.nan_to_num(own.error), order=1),
        box=box,
        psf=abs(np.linalg.det(jacobian)) * _resampled_stamp(own.psf, jacobian),
        correlation=_resampled_stamp(own.correlation, jacobian),
        source_error=own.source_error,
    )


def _resampled_stamp(stamp: Array, jacobian: Array) -> Array:
    """A centred square stamp, such as a PSF, on the new pixels. `jacobian` turns their offsets into the stamp's."""
    middle = len(stamp) // 2
    radius = min(math.ceil(middle / math.sqrt(abs(np.linalg.det(jacobian)))), FILTER_GRID[0] // 2 - 1)
    offsets = np.indices((2 * radius + 1,) * 2)[::-1] - radius
    return ndimage.map_coordinates(stamp, np.tensordot(jacobian, offsets, 1)[::-1] + middle, order=_ORDER)
