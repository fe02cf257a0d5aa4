"""B and S of undersampled frames, on a finer grid and from the frames' own pixels.

A frame is its visit's model, plus the measured source, plus a residual. The model goes into B as it is, and the source
into both by the paper's a_i and a'_i. Each pixel's residual counts at the nearest fine pixel alone, where the paper's
line is fitted to all that fell there. So no light is interpolated, the noise is white, and memory does not grow.

Only the event's visit gives residuals. In another the stars have moved, and what the model misses of that would pass
for part of S. Those visits still count through the source's fluxes.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
from scipy import ndimage

from lensblend.coadd.design import DesignMatrix
from lensblend.coadd.weights import BlendImages
from lensblend.data.accuracy import ACCURACY
from lensblend.data.arrays import Array
from lensblend.data.box import Box
from lensblend.data.compiled import compiled
from lensblend.data.mapper import Mapper
from lensblend.data.noise import pixel_variance, with_light_error
from lensblend.data.own_pixels import OVERSAMPLING, SourceInVisits
from lensblend.dithered.difference import Readings
from lensblend.dithered.grid import fine_to_own
from lensblend.dithered.splines import seen_at
from lensblend.photometry.measured import MeasuredDataset
from lensblend.photometry.psf import star_in
from lensblend.subtraction.subtracted import SubtractedEpoch

_JOBS = 8
_LEAST_FRAMES = 128  # in a job, or sending its sums back would cost more than making them
_OUTLIER = 5.0  # sigmas
_FALLBACK = 0.01  # of a fine pixel's usual weight: that with which the model stands where too few frames fell


@dataclass(frozen=True)
class Interlaced:
    """Each model's images of one set of epochs."""

    paper: list[BlendImages]
    # Here B holds the mean residual. That takes S to be the source alone, and so costs no noise
    sharp: list[BlendImages]


def interlace_images(
    dataset: MeasuredDataset, design: DesignMatrix, epochs: Sequence[int], area: Box, mapper: Mapper
) -> Interlaced:
    """B and S on an area of the fine grid.

    Args:
        dataset: measured on its frames' own pixels.
        design: the terms of the fit at each epoch.
        epochs: the indices of those to stack.
        area: of the dataset's grid; it may reach beyond it.
        mapper: does the jobs.
    """
    assert dataset.in_visits
    flux = np.array([point.delta_flux for point in dataset.points])
    in_visit = [
        index for index in epochs if (own := dataset.epochs[index].own) and own.visit == dataset.in_visits.peak_visit
    ]
    at_peak = np.array(in_visit or epochs)
    jobs = [
        _SumJob(
            [dataset.epochs[i] for i in run],
            flux[run],
            design.products[run],
            design.columns[run],
            dataset.in_visits,
            area,
        )
        for run in np.array_split(at_peak, min(_JOBS, 1 + len(at_peak) // _LEAST_FRAMES))
    ]
    by_pixel = reduce(np.add, mapper(f"images in {dataset.name}", _sum_frames, jobs))
    sums = by_pixel.T.reshape(-1, *area.shape)
    moments, light = np.split(sums, [design.products.shape[1]])

    used = np.isin(np.arange(len(dataset)), epochs)
    usual_weight = ndimage.uniform_filter(moments[0], OVERSAMPLING)
    has_data = np.where(ndimage.maximum_filter(moments[0], OVERSAMPLING) > 0, 1.0, np.nan)
    moments = moments + _FALLBACK * usual_weight * design.products[used].mean(axis=0)[:, None, None]
    weight = moments[0] * has_data
    reference = area.cut(dataset.reference().image) * has_data
    source = star_in(dataset.psf, dataset.source, area)

    images = Interlaced([], [])
    for model in range(design.models):
        found = design.estimator(moments, model)
        own_light = light[design.terms(model)]
        to_b, to_s = design.coefficients(dataset.source_weights * used, model)
        paper = BlendImages(
            b=np.where(found.b_known, reference + (to_b @ flux) * source + (found.b * own_light).sum(0), np.nan),
            s=np.where(found.s_known, (to_s @ flux) * source + (found.s * own_light).sum(0), np.nan) * has_data,
            b_err=np.sqrt(np.where(found.b_known, found.b_variance, np.nan)) * has_data,
            s_err=np.sqrt(np.where(found.s_known, found.s_variance, np.nan)) * has_data,
        )
        to_b, _ = design.coefficients(used / dataset.sky_variance, model)
        b_sharp = reference + (to_b @ flux) * source + light[0] / weight
        images.paper.append(paper)
        images.sharp.append(replace(paper, b=b_sharp, b_err=weight**-0.5))
    return images


@dataclass(frozen=True)
class _SumJob:
    """Some epochs, with their rows of the design."""

    epochs: Sequence[SubtractedEpoch]
    flux: Array  # (epochs,): the source's `delta_flux`
    products: Array
    columns: Array
    source: SourceInVisits
    area: Box


def _sum_frames(job: _SumJob) -> Array:
    """(fine pixels, sums): Σ Q × each product, and then Σ Q × residual × each column."""
    sums = np.zeros((np.prod(job.area.shape), job.products.shape[1] + job.columns.shape[1]))
    for epoch, flux, products, columns in zip(job.epochs, job.flux, job.products, job.columns, strict=True):
        node, weight, residual = _residuals(epoch, flux, job.source, job.area)
        _add_pixels(sums, node, weight, residual, products, columns)
    return sums


def _residuals(epoch: SubtractedEpoch, flux: float, source: SourceInVisits, area: Box) -> tuple[Array, Array, Array]:
    """A frame's sound pixels on the area: the index of each one's fine pixel, its Q, and its residual."""
    assert epoch.own
    assert epoch.own_difference
    own = epoch.own_difference()
    corners = np.array([(x, y) for x in (area.x0, area.x1) for y in (area.y0, area.y1)], float)
    reach = fine_to_own(own.fit.to_grid, own.image.shape)(corners).round().astype(int)
    part = Box(*reach.min(axis=0), *reach.max(axis=0) + 1).overlap(Box.of(own.image.shape))
    pixels = Readings.within(own, part)
    x, y = (np.rint(pixels.xy).astype(np.intp) - (area.x0, area.y0)).T

    xy = pixels.xy - np.array([source.box.x0, source.box.y0], np.float32)
    added = flux * seen_at(source.splines[epoch.own.visit], xy, own.fit.amplitudes / own.fit.scale)
    residual = pixels.difference - added
    # A fine pixel may be seen only near the peak, when the error of the source's image outweighs its photons.
    variance = with_light_error(pixel_variance(pixels.variance, pixels.slope, added), added, ACCURACY.star_error)
    allowed = with_light_error(variance, np.abs(pixels.light) + np.abs(added), ACCURACY.subtraction_error)
    rows, columns = area.shape
    kept = (residual**2 < _OUTLIER**2 * allowed) & (x >= 0) & (x < columns) & (y >= 0) & (y < rows)
    return (y * columns + x)[kept], 1 / variance[kept].astype(float), residual[kept].astype(float)


@compiled(fastmath=True)
def _add_pixels(sums: Array, node: Array, weight: Array, residual: Array, products: Array, columns: Array) -> None:
    """Add each pixel to the row of the sums that its `node` names."""
    for pixel in range(len(node)):
        for index in range(len(products)):
            sums[node[pixel], index] += weight[pixel] * products[index]
        for index in range(len(columns)):
            sums[node[pixel], len(products) + index] += weight[pixel] * residual[pixel] * columns[index]
