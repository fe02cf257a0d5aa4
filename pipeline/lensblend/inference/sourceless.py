"""B with no lens model: the source's measured flux stands for A.

The pixels of frame i hold T + delta_flux_i at the source, where T is the light there in the reference. So the straight
line of each pixel against `delta_flux`, read off at some level, is the sky with T + level at the source. The noise of
`delta_flux` does no harm as a regressor's usually would: it is the noise of those very pixels, and cancels it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from lensblend.coadd.images import ImagePair, faint_star_weights, sharp_images_near
from lensblend.data.accuracy import ACCURACY
from lensblend.data.arrays import Array
from lensblend.data.box import Box
from lensblend.data.mapper import Mapper, one_by_one
from lensblend.lensing.curves import LightCurve
from lensblend.lensing.source_fraction import varies
from lensblend.photometry.difference import frame_psf
from lensblend.photometry.measured import MeasuredDataset
from lensblend.photometry.psf import fwhm_of, star_in

_FAINT_PERCENTILE = 10  # of `delta_flux`: a low level that one bad point cannot set


@dataclass(frozen=True)
class SourcelessImage:
    """One dataset's B_sharp around the source, made with no model. Fluxes are in the dataset's unit."""

    pair: ImagePair
    psf: Array  # (side, side): B's, at the source
    level: float  # the `delta_flux` that B shows: its light on the source is T + level
    level_photon_err: float  # the photon noise that B shares with the light curve, as an error of that flux
    faint_flux: float  # of the source and its blend together, when the source was faintest


def good_light_curve(dataset: MeasuredDataset) -> LightCurve:
    """The `delta_flux` of the points that have no flag."""
    good = [point for point in dataset.points if not point.flag]
    return LightCurve(
        times=np.array([point.hjd for point in good]),
        flux=np.array([point.delta_flux for point in good]),
        error=np.array([point.delta_flux_err for point in good]),
    )


def signal_of(curve: LightCurve) -> float:
    """By how many sigmas the flux varies over all the points, beyond its noise. 0 unless it plainly does."""
    if curve.flux.size < 2 or not varies(curve):
        return 0.0
    pulls = (curve.flux - np.average(curve.flux, weights=curve.error**-2.0)) / curve.error
    return math.sqrt(pulls @ pulls - pulls.size)


def sourceless_image(dataset: MeasuredDataset, *, mapper: Mapper = one_by_one) -> SourcelessImage:
    """Stack the frames of the good points, with as much of the source taken out as the light curve allows.

    A flagged point's flux may be wrong, so its frame is left out. If the source does not vary, B is the mean frame.
    """
    curve = good_light_curve(dataset)
    good = np.array([not point.flag for point in dataset.points])
    delta_flux = np.where(good, [point.delta_flux for point in dataset.points], np.median(curve.flux))
    photon_err = np.where(good, [point.photon_err for point in dataset.points], 0.0)
    faint_level = float(np.percentile(curve.flux, _FAINT_PERCENTILE))

    regressor = np.zeros(len(dataset))
    if signal := signal_of(curve):
        mean_level = float(np.average(delta_flux, weights=faint_star_weights(dataset) * good))
        empty_level = min(-_reference_light(dataset), faint_level)
        regressor = delta_flux - best_level(mean_level, empty_level, signal=signal)
    pair = sharp_images_near(dataset, regressor, left_out=np.flatnonzero(~good).tolist(), mapper=mapper)
    return SourcelessImage(
        pair=pair,
        psf=frame_psf(dataset.psf, pair.b_blur),
        level=float(pair.coefficients @ delta_flux),
        level_photon_err=float(np.linalg.norm(pair.coefficients * photon_err)),
        faint_flux=faint_level + dataset.calibration.zero_point,
    )


def best_level(mean_level: float, empty_level: float, *, signal: float) -> float:
    """The `delta_flux` at which B has the least error at the source.

    Light that stays in B must be fitted with a model of the PSF, which errs by the share `star_error`. Light that is
    taken out brings the noise of S, which is the share 1 / signal. The two are weighted by their inverse variances, so
    a strong event is taken out whole, and a weak one stays near the frames' mean.

    Args:
        mean_level: the frames' weighted mean `delta_flux`, at which B has the least photon noise.
        empty_level: the `delta_flux` at which no light would be left at the source.
        signal: the sigmas by which the source varies over all the frames.
    """
    share_removed = 1 / (1 + (ACCURACY.star_error * signal) ** -2)
    return mean_level + share_removed * (empty_level - mean_level)


def _reference_light(dataset: MeasuredDataset) -> float:
    """The flux of the one star, on a flat sky, that best matches the reference at the source: roughly T."""
    box = Box.around(dataset.source, math.ceil(2 * fwhm_of(dataset.psf)))
    reference = dataset.reference()
    seen = box.cut(reference.mask, 1) == 0
    if not seen.any():
        return dataset.calibration.zero_point
    star = star_in(dataset.psf, dataset.source, box)[seen]
    profile = star - star.mean()
    matched = profile @ box.cut(reference.image)[seen] / (profile @ profile + 1e-300)
    return float(min(matched, dataset.calibration.zero_point))
