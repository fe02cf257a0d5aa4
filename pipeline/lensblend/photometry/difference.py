"""PSF photometry on one difference image: a linear fit of the source, its variable neighbours and the sky."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from lensblend.data.arrays import Array, median, robust_sigma
from lensblend.data.box import Box
from lensblend.data.fourier import convolve
from lensblend.data.masks import grow
from lensblend.data.noise import pixel_variance, with_light_error
from lensblend.data.stamp import Stamp
from lensblend.photometry.psf import resized
from lensblend.photometry.psf_mismatch import TYPICAL_MISMATCH, peak_nearby

_OUTLIER = 4.5  # sigmas
_SKY_OUTLIER = 6.0
_SKY_ERROR = 0.05  # of a pixel's noise: how far the sky under the star may differ from that around it
_FEWEST_SKY_ROWS = 5
_RINGING = 5  # pixels
_CORE = 0.1  # of the PSF's peak: the pixels above it judge the fit
_WINGS = 0.02  # and those below this give the sky
_LEAST_SEEN = 0.03  # the share of Σ PSF² that must be unmasked for a neighbour to count as measured
_PASSES = 4  # the first only finds the weights, and the last rejects no more pixels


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

    @classmethod
    def unmeasured(cls, shape: tuple[int, ...], neighbours: int) -> DifferenceFlux:
        """The result for a stamp of that shape that shows nothing of the source."""
        unknown = np.full(neighbours, np.nan)
        return cls(np.nan, np.nan, np.nan, np.zeros(shape, bool), np.zeros(shape), unknown, unknown, np.zeros(shape))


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
    patches = ndimage.binary_erosion(masked, np.ones((3, 3)))
    steps = np.arange(-_RINGING, _RINGING + 1)
    cross = np.outer(steps, steps) == 0
    ringing = ndimage.binary_dilation(patches, cross)
    return replace(stamp, difference=np.where(ringing, np.nan, stamp.difference))


def variance_with(stamp: Stamp, light: Array) -> Array:
    """The variance of each pixel, given the image of the `light` that has been added since the reference."""
    return pixel_variance(stamp.variance, stamp.slope, light)


def local_sky(stamp: Stamp, star: Array, *, flux: float) -> float:
    """The level that the kernel's smooth background left around a star, in the reference's unit.

    It is the median of the rows' weighted means, since bright stars streak some rows.

    Args:
        stamp: a wide strip of the difference.
        star: a unit star on its pixels.
        flux: that star's difference flux.
    """
    light = np.abs(stamp.stars) + abs(flux) * star
    variance = with_light_error(stamp.variance, light, TYPICAL_MISMATCH)
    residual = stamp.difference - flux * star
    is_sky = (residual**2 < _SKY_OUTLIER**2 * variance) & (star < _WINGS * star.max())
    rows = is_sky.any(axis=1)
    if rows.sum() < _FEWEST_SKY_ROWS:
        return 0.0
    weights = is_sky / variance
    return median((weights * np.nan_to_num(residual)).sum(1)[rows] / weights.sum(1)[rows])


def difference_flux(
    stamp: Stamp,
    star: Array,
    *,
    sky: float = 0.0,
    mismatch: float = TYPICAL_MISMATCH,
    neighbours: Array | None = None,
    psf_changes: Array | None = None,
    ripple: float = 0.0,
) -> DifferenceFlux:
    """Fit the source's flux by weighted least squares. The weights follow the model, not the noisy data.

    Args:
        stamp: the difference.
        star: a unit star at the source, on the stamp's pixels.
        sky: the level of the difference around the stamp, to which the sky under the source is held.
        mismatch: the share of its light by which a pixel may miss the PSF. Only pixels far beyond it are outliers.
        neighbours: (neighbours, rows, columns), a unit star at each variable neighbour, whose fluxes are fitted too.
        psf_changes: (changes, rows, columns), independent 1σ errors of the light at the source, in the stamp's unit.
            They are fitted too, so that the flux rests on the parts of the PSF that are known best.
        ripple: by how much any pixel may miss the PSF, however faint it is. It evens out the weights, and is not
            counted in the errors.
    """
    no_images = np.zeros((0, *star.shape))
    neighbours = no_images if neighbours is None else neighbours
    psf_changes = no_images if psf_changes is None else psf_changes
    seen = np.isfinite(stamp.difference)
    data = np.where(seen, stamp.difference - sky, 0)
    core = star > _CORE * star.max()

    # The terms are the stars, the sky and the PSF's changes. The last two are scaled to have priors of 0 ± 1.
    # A neighbour has next to no prior: it only keeps a masked one solvable.
    stars = np.concatenate([star[None], neighbours]).reshape(-1, star.size)
    sky_sigma = _SKY_ERROR * np.sqrt(median(stamp.variance))
    design = np.vstack([stars, np.full(star.size, sky_sigma), psf_changes.reshape(-1, star.size)])
    prior = np.diag(np.r_[0, np.full(len(neighbours), 1e-16 / sky_sigma**2), 1, np.ones(len(psf_changes))])

    light = np.zeros(star.shape)
    clipped = np.zeros_like(seen)
    constant_peaks = peak_nearby(stamp.stars)
    for number in range(_PASSES):
        variance = variance_with(stamp, light)
        weighted = design * ((seen & ~clipped) / (variance + ripple**2)).ravel()
        normal = weighted @ design.T + prior
        if not normal[0, 0] > 0:
            return DifferenceFlux.unmeasured(star.shape, len(neighbours))
        responses = np.linalg.inv(normal)[: len(stars)] @ weighted
        fluxes = responses @ data.ravel()
        light = (fluxes @ stars).reshape(star.shape)
        if number == 0:
            continue
        allowed_variance = with_light_error(variance, np.hypot(peak_nearby(light), constant_peaks), mismatch)
        pulls = (data - light) * seen / np.sqrt(allowed_variance)
        if number < _PASSES - 1:
            clipped = _outliers(pulls, core & seen) & seen

    used = seen & ~clipped
    judged = core & used if (core & used).any() else used
    errors = np.sqrt(responses**2 @ variance.ravel())
    is_shown = (neighbours**2 * used).sum((1, 2)) > _LEAST_SEEN * (neighbours**2).sum((1, 2))
    return DifferenceFlux(
        flux=float(fluxes[0]),
        error=float(errors[0]),
        chi2=float(np.mean(pulls[judged] ** 2)),
        clipped=clipped,
        response=responses[0].reshape(star.shape),
        neighbour_flux=fluxes[1:] * is_shown,
        neighbour_error=np.where(is_shown, errors[1:], np.inf),
        neighbour_light=light - fluxes[0] * star,
    )


def _outliers(pulls: Array, core: Array) -> Array:
    """The pixels that miss a fit by far, and those beside them, given each one's miss in sigmas.

    One bad pixel pulls the fit, and so all the others of the `core`. Only those that stand out from the rest go.
    """
    spread = robust_sigma(pulls[core]) if core.any() else 1.0
    return grow(np.abs(pulls) > _OUTLIER * max(1.0, spread), 1)
