"""The errors that photon noise does not explain, measured by putting constant stars through the source's own test.

Two things limit B on a bright source. Each frame's flux scale, position and PSF are a little off, so the sum that
should remove the source leaves some of it. And the stars in B do not have quite the PSF with which they are fitted.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from lensblend.data.arrays import Array, robust_sigma
from lensblend.data.box import Box
from lensblend.data.masks import distance_from
from lensblend.data.noise import pixel_variance
from lensblend.photometry.measured import MeasuredDataset
from lensblend.photometry.psf import fwhm_of, render, shape_modes, star_in, star_modes

_CONTROL_STARS = 24
_MOST_EPOCHS = 200  # that are looked at; the rest are taken to be like them
_PSF_STARS = 40
_CLEAR_OF_SOURCE = 4.0  # FWHM
_CORE = 0.6  # FWHM, within which a control star must have every pixel
_LEAST_SEEN = 0.75  # of the rest of its stamp
_TAILS = 4.0  # degrees of freedom of Student's t: some control stars vary, and some have close companions
_MODE_ORDERS = np.array([0, 1, 1, 2, 2, 2])  # of the derivatives in `star_modes`
_SHAPE_GROUPS = (slice(0, 3), slice(3, 7), slice(7, None))  # of `shape_modes`: second order, third order, the rest


@dataclass(frozen=True)
class ControlStars:
    """How constant stars miss their subtraction in each frame, as shares of their own light."""

    epochs: Array  # (looked at,) indices into the dataset's epochs
    misses: Array  # (looked at, stars, 6): the amplitudes of the `star_modes`, less each star's mean
    variance: Array  # the same shape; from photon noise

    @property
    def count(self) -> int:
        return int(self.misses.shape[1])

    def residue(self, light: Array) -> Array:
        """The rms amplitude, in flux units, of each of the `star_modes` that removing the source leaves in B.

        Each control star is given the source's light curve and goes through the same sum, so errors that follow the
        seeing, the airmass or the season count as they do for the source.

        Args:
            light: (epochs,) each frame's coefficient in B, times the flux at the source in that frame.
        """
        if not self.count:
            return np.zeros(len(_MODE_ORDERS))
        seen = light[self.epochs]
        left, noise = np.tensordot(seen, self.misses, 1), np.tensordot(seen**2, self.variance, 1)
        floors = [_excess(left[:, alike], noise[:, alike]) for alike in np.equal.outer(range(3), _MODE_ORDERS)]
        return np.array(floors)[_MODE_ORDERS] * np.linalg.norm(light) / max(float(np.linalg.norm(seen)), 1e-300)


def measure_control_stars(dataset: MeasuredDataset) -> ControlStars:
    """Fit the `star_modes` to each frame's difference at the stars that are most like the magnified source."""
    flux = np.array([abs(point.crowded_flux) for point in dataset.points])
    epochs = np.unique(np.append(np.argsort(flux)[-_MOST_EPOCHS // 2 :], np.arange(0, len(flux), 1 + len(flux) // 100)))
    xy, star_flux = _field_stars(dataset)
    xy = xy[np.argsort(np.abs(np.log(star_flux / max(np.nanmax(flux), 1e-30))))[:_CONTROL_STARS]]
    misses, variance = np.zeros((len(epochs), len(xy), 6)), np.full((len(epochs), len(xy), 6), np.inf)
    for row, index in enumerate(epochs if len(xy) else ()):
        frame = dataset.epochs[index].open()
        difference, model = frame.star_stamps(xy, math.ceil(1.2 * dataset.points[index].fwhm) + 1)
        shown = _shows_its_star(np.isfinite(difference), dataset.points[index].fwhm)
        difference, model = difference[shown], _filled(model[shown])
        floor, slope = (term[shown, None, None] for term in frame.noise.terms_at(*xy.round().astype(int).T))
        noise = pixel_variance(floor, slope, model)
        misses[row, shown], variance[row, shown] = _fit_modes(difference, model, noise)
    usable = np.isfinite(variance[..., 0]).mean(axis=0) > 0.5
    misses, variance = misses[:, usable], variance[:, usable]
    # The reference's own noise under a star is in every difference, but never reaches B.
    misses -= (misses / variance).sum(axis=0) / (1 / variance).sum(axis=0)
    seen = np.isfinite(variance)
    return ControlStars(epochs, np.where(seen, misses, 0), np.where(seen, variance, 0))


def psf_misfit(dataset: MeasuredDataset, image: Array, box: Box, psf: Array) -> Array:
    """A stack of independent 1σ changes by which the field's stars in B miss the source's PSF.

    Args:
        dataset: whose neighbourhood lists the stars.
        image: B on the box, NaN where there is no data.
        box: on the dataset's grid.
        psf: B's.
    """
    near, fwhm = dataset.neighbourhood, fwhm_of(psf)
    corner, modes = np.array([box.x0, box.y0]), shape_modes(psf, fwhm)
    residual = image - render(psf, near.xy - corner, near.flux, image.shape)
    basis = np.concatenate([star_modes(psf)[:3], modes])
    xy, flux = _field_stars(dataset)
    fitted = []
    for place in xy[np.argsort(-flux)] - corner:
        stamp = Box.around((place[0], place[1]), math.ceil(1.5 * fwhm))
        if np.isfinite(stamp.cut(residual)).all():
            # The list may hold what the PSF misses as faint companions, so those are put back.
            close = np.hypot(*(near.xy - corner - place).T) < 0.8 * fwhm
            own = render(psf, near.xy[close] - corner - (stamp.x0, stamp.y0), near.flux[close], stamp.shape)
            fitted.append(_shape_of(stamp.cut(residual) + own, star_in(basis, (place[0], place[1]), stamp)))
        if len(fitted) == _PSF_STARS:
            break
    if len(fitted) < 3:
        return modes[:0]
    light, amplitudes = np.array(fitted)[:, :1], np.array(fitted)[:, 3:]
    faint = light[:, 0] <= np.median(light)
    floors = np.zeros(len(modes))
    for group in _SHAPE_GROUPS:  # on faint stars the hidden neighbours and the photons outweigh the PSF's error
        noise = robust_sigma(amplitudes[faint, group]) ** 2 / np.maximum(light, 1e-30) ** 2
        floors[group] = _excess(amplitudes[:, group] / np.maximum(light, 1e-30), noise)
    return modes * floors[:, None, None]


def _field_stars(dataset: MeasuredDataset) -> tuple[Array, Array]:
    """The positions and fluxes of the resolved stars that lie clear of the source."""
    near = dataset.neighbourhood
    clear = np.hypot(*(near.xy - dataset.source).T) > _CLEAR_OF_SOURCE * dataset.calibration.fwhm
    chosen = near.resolved & clear & (near.flux > 0)
    return near.xy[chosen], near.flux[chosen]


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


def _shape_of(star: Array, basis: Array) -> Array:
    """The amplitude of each image of the basis in the star. Shapes that the stamp barely holds are left out."""
    design = basis.reshape(len(basis), -1) - basis.mean((1, 2))[:, None]
    damping = np.append(np.zeros(3), np.full(len(basis) - 3, 0.1 * design[0] @ design[0]))
    return np.linalg.solve(design @ design.T + np.diag(damping), design @ star.ravel())


def _excess(values: Array, variance: Array) -> float:
    """The rms by which values scatter about zero beyond their variances: its posterior mean, under Student's t."""
    variance = np.broadcast_to(variance, values.shape).ravel() + 1e-300
    trials = np.geomspace(1e-2 * math.sqrt(variance.min()), 3 * np.abs(values).max() + math.sqrt(variance.min()), 80)
    total = variance + trials[:, None] ** 2
    log_likelihood = -(0.5 * np.log(total) + (_TAILS + 1) / 2 * np.log1p(values.ravel() ** 2 / (_TAILS * total))).sum(1)
    weight = np.exp(log_likelihood - log_likelihood.max()) * trials  # a flat prior, on a logarithmic grid
    return math.sqrt(weight @ trials**2 / weight.sum() * _TAILS / (_TAILS - 2))
