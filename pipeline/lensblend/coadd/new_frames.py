"""Whether what was made from a dataset's frames still serves, once there are a few more.

Frames that hold a share f of the information on a quantity move its estimate by √f of its error, rms, when they are
added to the rest. That needs only their weights and the source's brightness in them, and none of their pixels.
"""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from lensblend.coadd.terms import LEAST_YEARS, YEAR
from lensblend.data.accuracy import ACCURACY
from lensblend.data.arrays import Array
from lensblend.photometry.measured import MeasuredDataset
from lensblend.photometry.points import Flag

_UNFORESEEN = Flag.POOR_FIT | Flag.CROSSED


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
    return share_of_images(dataset, is_new) <= ACCURACY.kept_result_shift**2


def share_of_images(dataset: MeasuredDataset, is_new: Array) -> float:
    """The largest share that the chosen frames hold of the information on B or S, from 0 to 1.

    The source's measured flux stands for A. Two weights Q are tried: the one for a faint star's position, which favours
    sharp frames the most, and the one for the source's own pixels, which favours frames in which it is faint.

    Args:
        dataset: the measured frames.
        is_new: (epochs,): which are chosen.
    """
    flux = np.array([point.delta_flux for point in dataset.points]) + dataset.calibration.zero_point
    terms = [np.ones(len(dataset)), flux]
    if np.ptp(dataset.hjd) >= LEAST_YEARS * YEAR:
        terms.append(dataset.hjd - dataset.hjd[flux.argmax()])
    weights = (1 / (dataset.sky_variance * dataset.fwhm**4), dataset.source_weights)
    return max(_largest_share(np.transpose(terms), weight, is_new) for weight in weights)


def _largest_share(terms: Array, weight: Array, chosen: Array) -> float:
    """The most by which the chosen frames lower the variance of any coefficient of a linear fit, as a share of it.

    Args:
        terms: (epochs, terms).
        weight: (epochs,).
        chosen: (epochs,): true or false.
    """
    scaled = terms / (np.abs(terms).max(axis=0) + 1e-300)
    weighted = np.sqrt(weight / weight.max())[:, None] * scaled
    with_all, without = (np.diag(np.linalg.pinv(rows.T @ rows)) for rows in (weighted, weighted[~chosen]))
    return float(np.abs(1 - with_all / without).max())
