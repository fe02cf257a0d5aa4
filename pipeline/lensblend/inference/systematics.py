"""By how much the stars in B miss the PSF with which they are fitted."""

from __future__ import annotations

import math

import numpy as np

from lensblend.data.arrays import Array, robust_sigma
from lensblend.data.box import Box
from lensblend.inference.field_stars import excess_scatter, field_star_stamps
from lensblend.photometry.measured import MeasuredDataset
from lensblend.photometry.psf import fwhm_of, shape_modes, star_in, star_modes

_PSF_STARS = 40
_SHAPE_GROUPS = (slice(0, 3), slice(3, 7), slice(7, None))  # of `shape_modes`: second order, third order, the rest


def psf_misfit(dataset: MeasuredDataset, image: Array, box: Box, psf: Array) -> Array:
    """(n, side, side): independent 1σ changes by which the brightest stars in B miss the source's PSF.

    Args:
        dataset: whose neighbourhood lists the stars.
        image: B on the box, NaN where there is no data.
        box: on the dataset's grid.
        psf: B's.
    """
    fwhm = fwhm_of(psf)
    modes = shape_modes(psf, fwhm)
    basis = np.concatenate([star_modes(psf)[:3], modes])
    stars = field_star_stamps(dataset, image, box, psf, radius=math.ceil(1.5 * fwhm), most=_PSF_STARS)
    fitted = np.array([_shape_of(one.image, star_in(basis, one.position, Box.of(one.image.shape))) for one in stars])
    if len(fitted) < 3:
        return modes[:0]
    flux = np.maximum(fitted[:, :1], 1e-30)
    amplitudes = fitted[:, 3:]
    is_faint = flux[:, 0] <= np.median(flux)
    sizes = np.zeros(len(modes))
    for group in _SHAPE_GROUPS:  # on faint stars the hidden neighbours and the photons outweigh the PSF's error
        noise = robust_sigma(amplitudes[is_faint, group]) / flux
        sizes[group] = excess_scatter(amplitudes[:, group] / flux, noise**2)
    return modes * sizes[:, None, None]


def _shape_of(star: Array, basis: Array) -> Array:
    """The amplitude of each image of the basis in the star. Shapes that the stamp barely holds are left out."""
    design = basis.reshape(len(basis), -1) - basis.mean((1, 2))[:, None]
    damping = np.append(np.zeros(3), np.full(len(basis) - 3, 0.1 * design[0] @ design[0]))
    return np.linalg.solve(design @ design.T + np.diag(damping), design @ star.ravel())
