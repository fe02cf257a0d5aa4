"""A first look at all of a dataset's differences: where near the target a star varies, and by how much in each."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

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

VARIES = 8.0  # sigmas


@dataclass(frozen=True)
class FluxMaps:
    """The difference flux that a star would have at each pixel of a box, in each frame."""

    box: Box
    flux: Array  # (frames, rows, columns), in the reference's unit
    weight: Array  # one over its variance
    seen: Array  # False where the difference is masked

    def strongest(self, rough: Position, *, radius: float) -> tuple[Position, float]:
        """The pixel within `radius` pixels of the rough position where a star varies most, and that in sigmas."""
        mean = (self.weight * self.flux).sum(0, dtype=float) / self.weight.sum(0, dtype=float)
        chi2, freedom = (self.weight * (self.flux - mean) ** 2).sum(0), max(len(self.flux) - 1, 1)
        chi2[distance_from(self.box.local(rough), self.box.shape) > radius] = 0
        y, x = np.unravel_index(chi2.argmax(), chi2.shape)
        sigmas = float((chi2.max() - freedom) / np.sqrt(2 * freedom))
        return (float(x + self.box.x0), float(y + self.box.y0)), sigmas

    def light_curve(self, position: Position) -> Array:
        """(frames,): the flux at the pixel nearest to the position."""
        x, y = np.clip(np.round(self.box.local(position)).astype(int), 0, np.array(self.box.shape[::-1]) - 1)
        return self.flux[:, y, x]

    def masked_share(self, position: Position, *, radius: float) -> Array:
        """(frames,): the share of the pixels within `radius` pixels of the position that are masked."""
        return 1 - self.seen[:, distance_from(self.box.local(position), self.box.shape) <= radius].mean(1)


def search_radius(dataset: Dataset[SubtractedEpoch]) -> float:
    """How far from the target the source may lie, in pixels."""
    return max(4.0, 1.3 * dataset.median_fwhm)


def map_dataset(dataset: Dataset[SubtractedEpoch], target: Position, *, fwhm: float, mapper: Mapper) -> FluxMaps:
    """The `flux_maps` of all the epochs around the target, for a Moffat PSF with the reference's `fwhm` in pixels."""
    box = Box.around(target, math.ceil(search_radius(dataset) + 2 * dataset.median_fwhm))
    jobs = [(batch, box, moffat(fwhm, math.ceil(3 * fwhm))) for batch in in_batches(dataset.epochs)]
    parts = list(mapper(f"locating the source in {dataset.name}", _map_epochs, jobs))
    return FluxMaps(box, *map(np.concatenate, zip(*((one.flux, one.weight, one.seen) for one in parts), strict=True)))


def flux_maps(stamps: Iterable[Stamp], psf: Array) -> FluxMaps:
    """Filter each difference with its own PSF. The stamps share one box, and `psf` is the reference's."""
    flux, weight, seen = [], [], []
    for stamp in stamps:
        star = resized(frame_psf(psf, stamp.kernel), len(psf) // 2)
        precision = np.isfinite(stamp.difference) / with_light_error(
            stamp.variance, stamp.stars, ACCURACY.subtraction_error
        )
        images = np.array([np.nan_to_num(stamp.difference) * precision, precision])
        overlap, information = correlate(images, np.array([star, star**2]))
        information = np.maximum(information, 1e-4 * (star**2).sum() / median(stamp.variance))
        flux.append(overlap / information)
        weight.append(information)
        seen.append(precision > 0)
    return FluxMaps(stamp.box, np.array(flux, np.float32), np.array(weight, np.float32), np.array(seen))


def _map_epochs(job: tuple[Sequence[SubtractedEpoch], Box, Array]) -> FluxMaps:
    epochs, box, psf = job
    return flux_maps((epoch.open().stamp(box) for epoch in epochs), psf)
