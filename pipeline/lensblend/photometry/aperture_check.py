"""A check of the flux unit that owes nothing to our PSF: aperture photometry of the source on the differences.

A PSF fit gives fluxes in whatever unit the PSF's sum implies, and wrong wings rescale them all. An aperture only adds
up pixels. On a difference the constant stars are gone, so it holds the source's change alone, even in a crowd.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import sep

from lensblend.data.accuracy import ACCURACY
from lensblend.data.arrays import Array, median
from lensblend.data.box import Box
from lensblend.data.masks import distance_from
from lensblend.data.value import SIGNIFICANT
from lensblend.photometry.difference import frame_psf
from lensblend.photometry.measured import MeasuredDataset
from lensblend.photometry.points import ApertureCheck
from lensblend.photometry.psf import stars_in
from lensblend.photometry.regression import robust_fit

_RADIUS = 3.0  # in each frame's FWHM, as are the next three. It holds 96 to 99% of a star seen through the air
_SKY_INNER = 3.5
_SKY_OUTER = 5.5
_CORE = 1.0
_MOST_FRAMES = 40
_FEWEST_FRAMES = 4


@dataclass(frozen=True)
class _Sum:
    """The light in one frame's aperture, above its sky, in the reference's unit."""

    flux: float
    error: float


def check_flux_unit(dataset: MeasuredDataset) -> ApertureCheck | None:
    """The slope of the aperture's flux against the PSF's, over the frames where the source is brightest and faintest.

    None if too few frames show the source whole.
    """
    good = [index for index, point in enumerate(dataset.points) if not (point.flag or point.from_wings)]
    good.sort(key=lambda index: dataset.points[index].delta_flux)
    if len(good) > _MOST_FRAMES:
        good = good[: _MOST_FRAMES // 2] + good[-_MOST_FRAMES // 2 :]
    sums = {index: found for index in good if (found := _aperture_sum(dataset, index)) is not None}
    if len(sums) < _FEWEST_FRAMES:
        return None

    psf_flux = np.array([dataset.points[index].delta_flux for index in sums])
    (_, slope), covariance = robust_fit(
        design=np.c_[np.ones(len(sums)), psf_flux],
        values=np.array([one.flux for one in sums.values()]),
        errors=np.array([one.error for one in sums.values()]),
    )
    error = math.sqrt(covariance[1, 1])
    # Noise in the PSF's fluxes flattens the line, by the share of their variance that it makes up.
    noise = np.array([dataset.points[index].delta_flux_err for index in sums])
    error = math.hypot(error, np.mean(noise**2) / max(psf_flux.var(), 1e-300))
    return ApertureCheck(
        ratio=float(slope),
        error=error,
        frames=len(sums),
        failed=bool(abs(slope - 1) > ACCURACY.worst_flux_unit + SIGNIFICANT * error),
    )


def _aperture_sum(dataset: MeasuredDataset, index: int) -> _Sum | None:
    """Aperture photometry of the source on the difference with that index. None if its core or its sky is masked."""
    epoch = dataset.epochs[index]
    point = dataset.points[index]
    box = Box.around(dataset.source, math.ceil(_SKY_OUTER * point.fwhm) + 1)
    centre = box.local(dataset.source)
    difference = epoch.open().difference(box) - _neighbours_light(dataset, index, box)
    masked = np.isnan(difference)

    distance = distance_from(centre, box.shape) / point.fwhm
    sky = difference[(distance >= _SKY_INNER) & (distance < _SKY_OUTER) & ~masked]
    radius = _RADIUS * point.fwhm
    area = math.pi * radius**2
    if masked[distance <= _CORE].any() or len(sky) < area / 4:
        return None
    light = np.where(masked, 0.0, difference - median(sky))
    x, y = centre
    (flux,), _, _ = sep.sum_circle(light, [x], [y], radius, subpix=0)  # with each pixel's exact share of the circle
    sky_variance = epoch.sky_variance * area * (1 + area / len(sky))
    return _Sum(float(flux), math.sqrt(sky_variance + point.delta_flux_err**2))


def _neighbours_light(dataset: MeasuredDataset, index: int, box: Box) -> Array:
    """The changes of the variable neighbours in one epoch, on the pixels of the box."""
    if not dataset.variable_neighbours:
        return np.zeros(box.shape)
    psf = frame_psf(dataset.psf, dataset.epochs[index].kernel_at(dataset.source))
    stars = stars_in(psf, np.array([star.position for star in dataset.variable_neighbours]), box)
    return np.tensordot([star.delta_flux[index] for star in dataset.variable_neighbours], stars, 1)
