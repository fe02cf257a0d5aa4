"""The source and its variable neighbours: found one after another, and then placed together."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from lensblend.data.accuracy import ACCURACY
from lensblend.data.arrays import Array, Position
from lensblend.data.box import Box
from lensblend.data.dataset import Dataset
from lensblend.data.sample import fair_sample
from lensblend.data.stamp import Stamp
from lensblend.errors import StageError
from lensblend.photometry.locating import FluxMaps
from lensblend.photometry.neighbour_search import LEAST_SEPARATION, SEARCH_RADIUS, fit_trial_stars, strongest_variable
from lensblend.photometry.psf_mismatch import LEAST_MISMATCH
from lensblend.photometry.source_fit import SourceFit, fit_source
from lensblend.photometry.source_step import PositionPrior
from lensblend.subtraction.subtracted import SubtractedEpoch

BRIGHTEST = 32  # frames, as are the next two
_FAINTEST = 16
_OTHERS = 16
_FEW_MASKED = 0.08  # a share of the pixels within a FWHM of the source, as is the next
_MOSTLY_MASKED = 0.5
_MOST_NEIGHBOURS = 4
_SEARCH_ERROR = 1.0  # pixels: of a position that the search gives


def stamps_for_source_fit(dataset: Dataset[SubtractedEpoch], position: Position, maps: FluxMaps) -> list[Stamp]:
    """The differences around the source in the frames that say most about it and its neighbours.

    Those are the frames where it is brightest and faintest, and a fair sample of the others. Frames that
    lack part of its core are left out: around a saturated core the ripples of resampling would pass for its shape.

    Args:
        dataset: the subtracted frames.
        position: the source's, to a pixel or two.
        maps: the first look at them.
    """
    masked = maps.masked_share(position, radius=dataset.median_fwhm)
    if masked.min() > _MOSTLY_MASKED:
        raise StageError(
            f"The source is masked in every frame of {dataset.label}: it is saturated, beside a saturated star, "
            "or within two FWHM of the edge. Check [target], and the saturation level under [instrument]."
        )
    with_core = np.flatnonzero(masked <= np.percentile(masked, 10) + _FEW_MASKED)
    chosen = with_core[np.argsort(maps.light_curve(position)[with_core], kind="stable")]
    if len(chosen) > BRIGHTEST + _FAINTEST + _OTHERS:
        others = fair_sample(chosen[_FAINTEST:-BRIGHTEST].tolist(), _OTHERS, lambda index: dataset.epochs[index].name)
        chosen = np.r_[chosen[:_FAINTEST], others, chosen[-BRIGHTEST:]]
    box = Box.around(position, math.ceil((SEARCH_RADIUS + 1.5) * dataset.median_fwhm))
    return [dataset.epochs[index].open().stamp(box) for index in chosen]


def find_source_and_neighbours(
    stamps: Sequence[Stamp],
    psf: Array,
    priors: Sequence[PositionPrior],
    *,
    seeing: float,
    target: Position | None,
    shape_error: float = ACCURACY.source_shape_error,
) -> SourceFit:
    """Fit the source, and add the stars that vary around it until the differences ask for no more.

    Args:
        stamps: the differences around the source, all on one box.
        psf: the reference's, from the field's stars.
        priors: where the source is, and then any variable neighbours that another dataset has shown.
        seeing: the frames' usual FWHM in pixels, which sizes the part of the stamps that is fitted.
        target: if the first prior is only the strongest variable near some position, that position. Of the variables
            found, the nearest to it is then the source.
        shape_error: see `fit_source`.
    """
    known_neighbours = len(priors) - 1
    source, *neighbours = priors
    fit = fit_source(stamps, psf, priors, seeing=seeing, shape_error=shape_error)
    while len(neighbours) < _MOST_NEIGHBOURS:
        trials = fit_trial_stars(stamps, fit.source.psf, fit.positions)
        if trials is None:
            break
        # An unfitted neighbour swells the source's mismatch, so the least is assumed until the neighbour is fitted.
        found = strongest_variable(trials, mismatch=LEAST_MISMATCH)
        if found is None:
            break
        candidate = PositionPrior(found, _SEARCH_ERROR)
        if target is not None and math.dist(found, target) < math.dist(fit.source.position, target):
            source, candidate = candidate, source
        attempt = fit_source(stamps, psf, [source, *neighbours, candidate], seeing=seeing, shape_error=shape_error)

        still_significant = strongest_variable(trials, mismatch=attempt.mismatch.usual()) is not None
        separations = np.linalg.norm(attempt.neighbours[known_neighbours:] - attempt.source.position, axis=1)
        if not still_significant or (separations < LEAST_SEPARATION * trials.fwhm).any():
            break
        neighbours.append(candidate)
        fit = attempt
    return fit
