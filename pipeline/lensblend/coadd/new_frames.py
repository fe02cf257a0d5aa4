"""Whether what was made from a dataset's frames still serves, once there are a few more.

Frames that hold a share f of the information on a quantity move its estimate by √f of its error, rms, when they are
added to the rest. That needs only their weights and the source's brightness in them, and none of their pixels.
"""

from __future__ import annotations

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from lensblend.coadd.terms import LEAST_YEARS, YEAR
from lensblend.data.accuracy import ACCURACY
from lensblend.data.arrays import Array
from lensblend.photometry.measured import MeasuredDataset
from lensblend.photometry.points import Flag
from lensblend.photometry.source_search import BRIGHTEST

_UNFORESEEN = Flag.POOR_FIT | Flag.CROSSED
# Of a proper motion's error. The latest frames always weigh most in one, and no verdict rests on it. A new season's
# first frames exceed this, so they are at once tested for the sky's own motion.
_KEPT_MOTION_SHIFT = 0.5


def are_few(new: int, total: int) -> bool:
    """Whether so many frames among that total could, if they were of the usual kind, be left out of the images."""
    return new <= ACCURACY.kept_result_shift**2 * total


def change_little(dataset: MeasuredDataset, new: Collection[str]) -> bool:
    """Whether the source, B and S of the dataset's other frames are as good as those of all, to `kept_result_shift`.

    Args:
        dataset: all the measured frames.
        new: the names of some of them.
    """
    is_new = np.array([point.name in new for point in dataset.points])
    if not is_new.any():
        return True
    # One such frame is an accident. If most are, something beside the source has begun to vary, and must be fitted.
    unforeseen = sum(bool(point.flag & _UNFORESEEN) for point in dataset.points if point.name in new)
    if unforeseen > max(1, is_new.sum() / 2):
        return False
    if dataset.fwhm[is_new].max() > dataset.fwhm[~is_new].max():  # the paper's images have the worst seeing of all
        return False
    brightest = np.argsort([point.delta_flux for point in dataset.points])[-BRIGHTEST:]
    if is_new[brightest].sum() > 1:  # those few frames give the source's position and PSF
        return False
    shares = shares_of_information(dataset, is_new)
    return max(shares.b, shares.s) <= ACCURACY.kept_result_shift**2 and shares.motion <= _KEPT_MOTION_SHIFT**2


class Shares(NamedTuple):
    """How much of the information on each term of a pixel's fit some frames hold, from 0 to 1."""

    b: float
    s: float
    motion: float = 0.0  # it is fitted only over half a year or more


def shares_of_information(dataset: MeasuredDataset, chosen: Array) -> Shares:
    """By what share the chosen frames lower the variance of each term.

    The source's measured flux stands for A. Of two weights Q, each share takes the one that makes it larger: that for a
    faint star's position, which favours sharp frames most, or that for the source's pixels, which favours its baseline.

    Args:
        dataset: the measured frames.
        chosen: (epochs,): true or false.
    """
    flux = np.array([point.delta_flux for point in dataset.points]) + dataset.calibration.zero_point
    terms = np.c_[np.ones(len(dataset)), flux / (np.abs(flux).max() + 1e-300)]
    if np.ptp(dataset.hjd) >= LEAST_YEARS * YEAR:
        terms = np.c_[terms, (dataset.hjd - dataset.hjd[flux.argmax()]) / YEAR]
    shares = [
        1 - _variances(terms, weight) / _variances(terms, weight * ~chosen)
        for weight in (1 / (dataset.sky_variance * dataset.fwhm**4), dataset.source_weights)
    ]
    return Shares(*np.abs(shares).max(axis=0).tolist())


def _variances(terms: Array, weight: Array) -> Array:
    """(terms,): of the coefficients of a linear fit, for `terms` of shape (epochs, terms) and each epoch's weight."""
    return np.diag(np.linalg.pinv(terms.T @ (weight[:, None] * terms)))
