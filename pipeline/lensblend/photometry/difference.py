"""PSF photometry on one difference image: a linear fit of the source, its variable neighbours and the sky."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from lensblend.data.arrays import Array, median, robust_sigma
from lensblend.data.box import Box
from lensblend.data.fourier import convolve
from lensblend.data.masks import grow
from lensblend.data.noise import pixel_variance
from lensblend.data.stamp import Stamp
from lensblend.photometry.psf import resized
from lensblend.photometry.psf_mismatch import TYPICAL_MISMATCH, peak_nearby

_CLIP = 4.5  # sigmas
_SKY_ERROR = 0.05  # of a pixel's noise: how far the sky under the star may differ from that around it
_RINGING = 5  # pixels
_CORE = 0.1  # of the PSF's peak: the pixels above it judge the fit
_LEAST_SEEN = 0.03  # the share of Σ PSF² that must be unmasked for a neighbour to count as measured


@dataclass(frozen=True)
class DifferenceFlux:
    """Fluxes are changes from the reference, in its unit. They are NaN if the stamp shows nothing of the source."""

    flux: float
    error: float  # from photon noise alone
    chi2: float  # for each pixel of the source's core, allowing for the PSF's mismatch
    clipped: Array  # the pixels left out as outliers
    response: Array  # each pixel's part in the flux: flux = Σ response × (difference − sky)
    neighbour_flux: Array  # (neighbours,)
    neighbour_error: Array  # (neighbours,), from photon noise; infinite where the neighbour is masked
    neighbour_light: Array  # the image of those fluxes


def frame_psf(psf: Array, kernel: Array) -> Array:
    """A frame's PSF from the reference's. It sums to the frame's flux scale, so fluxes come in the reference's unit."""
    return convolve(resized(psf, max(psf.shape[-1], len(kernel)) // 2), kernel)


def part_of(stamp: Stamp, box: Box) -> Stamp:
    """The stamp's pixels within the box."""
    box = box.overlap(stamp.box)
    part = box.within(stamp.box)
    return Stamp(box, stamp.difference[part], stamp.stars[part], stamp.variance[part], stamp.slope[part], stamp.kernel)


def without_ringing(stamp: Stamp) -> Stamp:
    """The stamp, also masked along the rows and columns that cross a masked patch, such as a saturated core.

    Resampling a clipped core leaves ripples in those two directions, which fade by half with each pixel.
    """
    masked = np.isnan(stamp.difference)
    if not masked.any():
        return stamp
    steps = np.abs(np.arange(-_RINGING, _RINGING + 1))
    patch, cross = ndimage.binary_erosion(masked, np.ones((3, 3))), np.outer(steps, steps) == 0
    return replace(stamp, difference=np.where(ndimage.binary_dilation(patch, cross), np.nan, stamp.difference))


def box_around_all(xy: Array, radius: int) -> Box:
    """The smallest box that holds the square of that radius, in pixels, around each position in `xy` (stars, 2)."""
    corners = np.array([Box.around(place, radius) for place in xy.tolist()])
    return Box(*corners[:, :2].min(0).tolist(), *corners[:, 2:].max(0).tolist())


def variance_with(stamp: Stamp, light: Array) -> Array:
    """The variance of each pixel, given the image of the `light` that has been added since the reference."""
    return pixel_variance(stamp.variance, stamp.slope, light)


def local_sky(stamp: Stamp, star: Array, *, flux: float) -> float:
    """What the kernel's smooth background missed around a star: the median row, since bright stars streak some.

    Args:
        stamp: a wide strip of the difference.
        star: a unit star on its pixels.
        flux: that star's difference flux.
    """
    light = np.abs(stamp.stars) + abs(flux) * star
    variance, residual = stamp.variance + (TYPICAL_MISMATCH * light) ** 2, stamp.difference - flux * star
    weights = ((residual**2 < 36 * variance) & (star < 0.02 * star.max())) / variance
    rows = weights.any(axis=1)
    if rows.sum() < 5:
        return 0.0
    return median((weights * np.nan_to_num(residual)).sum(1)[rows] / weights.sum(1)[rows])


def difference_flux(
    stamp: Stamp,
    star: Array,
    *,
    sky: float = 0.0,
    mismatch: float = TYPICAL_MISMATCH,
    neighbours: Array | None = None,
    psf_changes: Array | None = None,
) -> DifferenceFlux:
    """Fit the source's flux by weighted least squares. The weights follow the model, not the noisy data.

    Args:
        stamp: the difference.
        star: a unit star at the source, on the stamp's pixels.
        sky: the level of the difference around the stamp, to which the sky under the source is held.
        mismatch: the share of its light by which a pixel may miss the PSF. Only pixels far beyond it are outliers.
        neighbours: (neighbours, rows, columns), a unit star at each variable neighbour, whose fluxes are fitted too.
        psf_changes: (changes, rows, columns), independent 1σ errors of `star`. If given they are fitted too, so that
            the flux rests on the parts of the PSF that are known best.
    """
    stars = star[None] if neighbours is None else np.concatenate([star[None], neighbours])
    count, seen = len(stars), np.isfinite(stamp.difference)
    data, clipped = np.where(seen, stamp.difference - sky, 0), np.zeros_like(seen)
    changes = np.zeros((0, star.size)) if psf_changes is None else psf_changes.reshape(-1, star.size)
    sky_sigma = _SKY_ERROR * np.sqrt(median(stamp.variance))
    design = np.vstack([stars.reshape(count, -1), np.full(star.size, sky_sigma), 0 * changes])
    # The sky and the changes have unit priors. A neighbour has next to none: it only keeps a masked one solvable.
    prior = np.diag(np.r_[0, np.full(count - 1, 1e-16 / sky_sigma**2), np.ones(1 + len(changes))])
    core, light, values = star > _CORE * star.max(), np.zeros(star.shape), np.zeros(len(design))
    constant = peak_nearby(stamp.stars) ** 2
    for step in range(4):
        design[count + 1 :] = values[0] * changes
        variance = variance_with(stamp, light)
        weighted = design * ((seen & ~clipped) / variance).ravel()
        normal = weighted @ design.T + prior
        if not normal[0, 0] > 0:
            unknown = np.full(count - 1, np.nan)
            return DifferenceFlux(np.nan, np.nan, np.nan, clipped, 0 * star, unknown, unknown, 0 * star)
        responses = np.linalg.inv(normal) @ weighted
        values = responses @ data.ravel()
        light = (values[:count] @ design[:count]).reshape(star.shape)
        if step == 0:
            continue
        pulls = (data - light) * seen / np.sqrt(variance + mismatch**2 * (peak_nearby(light) ** 2 + constant))
        if step < 3:
            # One bad pixel pulls the fit and so all the others: only those that stand out from the rest go.
            spread = robust_sigma(pulls[core & seen]) if (core & seen).any() else 1.0
            clipped = grow(np.abs(pulls) > _CLIP * max(1.0, spread), 1) & seen
    used = seen & ~clipped
    judged = core & used if (core & used).any() else used
    errors = np.sqrt(responses[:count] ** 2 @ variance.ravel())
    shown = (stars[1:] ** 2 * used).sum((1, 2)) > _LEAST_SEEN * (stars[1:] ** 2).sum((1, 2))
    return DifferenceFlux(
        flux=float(values[0]),
        error=float(errors[0]),
        chi2=float(np.mean(pulls[judged] ** 2)),
        clipped=clipped,
        response=responses[0].reshape(star.shape),
        neighbour_flux=values[1:count] * shown,
        neighbour_error=np.where(shown, errors[1:], np.inf),
        neighbour_light=light - values[0] * star,
    )
