"""A first look at all of a dataset's differences: where near the target a star varies, and by how much in each."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lensblend.data.accuracy import ACCURACY
from lensblend.data.arrays import Array, Position, median
from lensblend.data.box import Box
from lensblend.data.dataset import Dataset
from lensblend.data.fourier import correlate
from lensblend.data.mapper import Mapper, in_batches
from lensblend.data.masks import distance_from
from lensblend.data.noise import with_light_error
from lensblend.data.stamp import Stamp
from lensblend.photometry.difference import frame_psf
from lensblend.photometry.psf import moffat, resized
from lensblend.subtraction.subtracted import SubtractedEpoch


class Candidate(NamedTuple):
    """A pixel at which a star may vary."""

    position: Position  # on the dataset's grid
    sigmas: float  # by which its light curve scatters more than noise

    @property
    def varies(self) -> bool:
        return self.sigmas > ACCURACY.variable_sigmas


@dataclass(frozen=True)
class FluxMaps:
    """The difference flux that a star would have at each pixel of a box, in each frame."""

    box: Box
    flux: Array  # (frames, rows, columns), in the reference's unit
    weight: Array  # one over its variance
    seen: Array  # False where the difference is masked

    def strongest(self, rough: Position, *, radius: float) -> Candidate:
        """The pixel within `radius` pixels of the rough position whose light curve is least like a constant."""
        mean = (self.weight * self.flux).sum(0, dtype=float) / self.weight.sum(0, dtype=float)
        chi2 = (self.weight * (self.flux - mean) ** 2).sum(0)
        chi2[distance_from(self.box.local(rough), self.box.shape) > radius] = 0
        y, x = np.unravel_index(chi2.argmax(), chi2.shape)
        freedom = max(len(self.flux) - 1, 1)
        sigmas = (chi2.max() - freedom) / np.sqrt(2 * freedom)
        return Candidate((float(x + self.box.x0), float(y + self.box.y0)), float(sigmas))

    def light_curve(self, position: Position) -> Array:
        """(frames,): the flux at the pixel nearest to the position."""
        rows, columns = self.box.shape
        x, y = np.clip(np.round(self.box.local(position)).astype(int), 0, [columns - 1, rows - 1])
        return self.flux[:, y, x]

    def masked_share(self, position: Position, *, radius: float) -> Array:
        """(frames,): the share of the pixels within `radius` pixels of the position that are masked."""
        near = distance_from(self.box.local(position), self.box.shape) <= radius
        return 1 - self.seen[:, near].mean(1)


def search_radius(dataset: Dataset[SubtractedEpoch]) -> float:
    """How far from the target the source may lie, in pixels."""
    return max(4.0, 1.3 * dataset.median_fwhm)


def map_dataset(dataset: Dataset[SubtractedEpoch], target: Position, *, fwhm: float, mapper: Mapper) -> FluxMaps:
    """The `flux_maps` of all the epochs around the target, for a Moffat PSF with the reference's `fwhm` in pixels."""
    box = Box.around(target, math.ceil(search_radius(dataset) + 2 * dataset.median_fwhm))
    psf = moffat(fwhm, math.ceil(3 * fwhm))
    jobs = [(batch, box, psf) for batch in in_batches(dataset.epochs)]
    parts = list(mapper(f"locating the source in {dataset.name}", _map_epochs, jobs))
    return FluxMaps(
        box,
        flux=np.concatenate([part.flux for part in parts]),
        weight=np.concatenate([part.weight for part in parts]),
        seen=np.concatenate([part.seen for part in parts]),
    )


def flux_maps(stamps: Iterable[Stamp], psf: Array) -> FluxMaps:
    """Fit a star at every pixel of each difference, with that frame's own PSF: a matched filter.

    Args:
        stamps: the differences, all on one box.
        psf: the reference's.
    """
    flux, weight, seen = [], [], []
    for stamp in stamps:
        star = resized(frame_psf(psf, stamp.kernel), len(psf) // 2)
        variance = with_light_error(stamp.variance, stamp.stars, ACCURACY.subtraction_error)
        precision = np.isfinite(stamp.difference) / variance
        weighted = np.nan_to_num(stamp.difference) * precision
        # flux = Σ star × difference / variance, over Σ star² / variance
        overlap, information = correlate(np.array([weighted, precision]), np.array([star, star**2]))
        information = np.maximum(information, 1e-4 * (star**2).sum() / median(stamp.variance))
        flux.append(overlap / information)
        weight.append(information)
        seen.append(precision > 0)
    return FluxMaps(stamp.box, np.array(flux, np.float32), np.array(weight, np.float32), np.array(seen))


def _map_epochs(job: tuple[Sequence[SubtractedEpoch], Box, Array]) -> FluxMaps:
    """The `flux_maps` of a batch of epochs, given with the box and the reference's PSF."""
    epochs, box, psf = job
    return flux_maps((epoch.open().stamp(box) for epoch in epochs), psf)
