"""What removing the source leaves of it in B, measured by putting constant stars through the same sum.

Each frame's flux scale, position and PSF are a little off, so the sum that should remove the source leaves some of it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from lensblend.data.arrays import Array
from lensblend.data.masks import distance_from
from lensblend.data.noise import pixel_variance
from lensblend.inference.field_stars import excess_scatter
from lensblend.photometry.measured import MeasuredDataset
from lensblend.photometry.psf import star_modes

_CONTROL_STARS = 24
_EPOCHS = 100  # of the brightest are looked at, and as many spread over all. The rest are taken to be like them
_CORE = 0.6  # FWHM, within which a control star must have every pixel
_LEAST_SEEN = 0.75  # of the rest of its stamp
_MODE_ORDERS = np.array([0, 1, 1, 2, 2, 2])  # of the derivatives in `star_modes`


@dataclass(frozen=True, eq=False)
class ControlStars:
    """How constant stars miss their subtraction in each frame, as shares of their own light."""

    epochs: Array  # (looked at,) indices into the dataset's epochs
    misses: Array  # (looked at, stars, 6): the amplitudes of the `star_modes`, less each star's mean
    variance: Array  # the same shape; from photon noise

    @property
    def count(self) -> int:
        """The number of stars."""
        return int(self.misses.shape[1])

    def residue(self, light: Array) -> Array:
        """(6,): the rms amplitude, in flux units, of each of the `star_modes` that removing the source leaves in B.

        Each control star is given the source's light curve and goes through the same sum, so errors that follow the
        seeing, the airmass or the season count as they do for the source.

        Args:
            light: (epochs,) each frame's coefficient in B, times the flux at the source in that frame.
        """
        if not self.count:
            return np.zeros(len(_MODE_ORDERS))
        looked_at = light[self.epochs]
        left = np.tensordot(looked_at, self.misses, 1)
        noise = np.tensordot(looked_at**2, self.variance, 1)
        by_order = [
            excess_scatter(left[:, order == _MODE_ORDERS], noise[:, order == _MODE_ORDERS]) for order in range(3)
        ]
        to_all_epochs = np.linalg.norm(light) / max(float(np.linalg.norm(looked_at)), 1e-300)
        return np.array(by_order)[_MODE_ORDERS] * to_all_epochs


def measure_control_stars(dataset: MeasuredDataset) -> ControlStars:
    """Fit the `star_modes` to each frame's difference at the stars that are most like the magnified source."""
    source_flux = np.array([abs(point.crowded_flux) for point in dataset.points])
    spread_evenly = np.arange(0, len(dataset), 1 + len(dataset) // _EPOCHS)
    epochs = np.union1d(np.argsort(source_flux)[-_EPOCHS:], spread_evenly)
    stars = dataset.neighbourhood.check_stars
    unlikeness = np.abs(np.log(stars.flux / max(np.nanmax(source_flux), 1e-30)))
    xy = stars.xy[np.argsort(unlikeness)[:_CONTROL_STARS]]

    misses = np.zeros((len(epochs), len(xy), 6))
    variance = np.full(misses.shape, np.inf)
    for row, index in enumerate(epochs if len(xy) else ()):
        frame = dataset.epochs[index].open()
        fwhm = dataset.points[index].fwhm
        difference, model = frame.star_stamps(xy, math.ceil(1.2 * fwhm) + 1)
        shown = _shows_its_star(np.isfinite(difference), fwhm)
        model = _filled(model[shown])
        floor, slope = (term[shown, None, None] for term in frame.noise.terms_at(*xy.round().astype(int).T))
        noise = pixel_variance(floor, slope, model)
        misses[row, shown], variance[row, shown] = _fit_modes(difference[shown], model, noise)

    in_most_frames = np.isfinite(variance[..., 0]).mean(axis=0) > 0.5
    misses = misses[:, in_most_frames]
    variance = variance[:, in_most_frames]
    # The reference's own noise under a star is in every difference, but never reaches B.
    misses -= (misses / variance).sum(axis=0) / (1 / variance).sum(axis=0)
    seen = np.isfinite(variance)
    return ControlStars(epochs, np.where(seen, misses, 0), np.where(seen, variance, 0))


def _shows_its_star(seen: Array, fwhm: float) -> Array:
    """Which of the stamps have their core and most of the rest. With no darks, few are free of hot pixels."""
    middle = seen.shape[-1] // 2
    core = distance_from((middle, middle), seen.shape[1:]) <= max(_CORE * fwhm, 1)
    return np.asarray(seen[:, core].all(1) & (seen.mean((1, 2)) >= _LEAST_SEEN))


def _filled(stamps: Array) -> Array:
    """With each NaN replaced by a mean of the pixels around it, so that its neighbours have slopes."""
    seen = np.isfinite(stamps)
    light, weight = ndimage.gaussian_filter(np.array([np.nan_to_num(stamps), seen], float), (0, 0, 0.7, 0.7))
    return np.where(seen, stamps, light / np.maximum(weight, 1e-300))


def _fit_modes(difference: Array, model: Array, noise: Array) -> tuple[Array, Array]:
    """Each star's mode amplitudes on a free sky, and their variances.

    The arguments are (stars, rows, columns), and `difference` is NaN where it is masked.
    """
    pixels = difference.shape[-1] ** 2
    seen = np.isfinite(difference).reshape(-1, 1, pixels)
    modes = star_modes(model).reshape(len(model), 6, pixels) * seen
    modes -= seen * modes.sum(axis=2, keepdims=True) / seen.sum(axis=2, keepdims=True)
    solver = np.linalg.pinv(modes.swapaxes(1, 2))
    data = np.nan_to_num(difference).reshape(-1, pixels, 1)
    return (solver @ data)[..., 0], (solver**2 @ noise.reshape(-1, pixels, 1))[..., 0]
