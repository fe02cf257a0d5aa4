"""A dataset's epochs as they enter a stack: which of them, with which terms, and with which pixels."""

from __future__ import annotations

import numpy as np

from lensblend.coadd.design import DesignMatrix
from lensblend.data.arrays import Array, Position
from lensblend.data.box import Box
from lensblend.data.noise import pixel_variance
from lensblend.data.stamp import FrameTile
from lensblend.photometry.difference import frame_psf
from lensblend.photometry.measured import MeasuredDataset
from lensblend.photometry.points import Flag
from lensblend.photometry.psf import star_in
from lensblend.photometry.variable_neighbour import VariableNeighbour
from lensblend.subtraction.subtracted import SubtractedFrame


def clear_epochs(dataset: MeasuredDataset) -> list[int]:
    """The indices of the epochs that may be stacked: those with a true date, in which nothing crossed the source."""
    return [index for index, point in enumerate(dataset.points) if not point.flag & (Flag.CROSSED | Flag.NO_TIME)]


def design_for(dataset: MeasuredDataset, magnifications: Array) -> DesignMatrix:
    """The terms 1, A and the dataset's `sky_terms`, for magnifications of shape (epochs, models)."""
    return DesignMatrix(magnifications, np.reshape(list(dataset.sky_terms.values()), (-1, len(dataset))).T)


def frame_tile(dataset: MeasuredDataset, index: int, box: Box, *, kernel_at: Position) -> FrameTile:
    """One epoch's difference on a box, ready to be stacked.

    Whatever passed through the field is masked. The source's light is in the variance, and stands in for its masked
    pixels. Each variable neighbour is held at its usual flux: its term in the fit is its measured light curve, and
    that term's image is known to be a star, so it need not be fitted for each pixel and costs no noise elsewhere.

    Args:
        dataset: the measured frames.
        index: of the epoch.
        box: pixels of the dataset's grid; it may reach beyond them.
        kernel_at: the position whose kernel stands for the whole box's.
    """
    frame = dataset.epochs[index].open()
    tile = frame.tile(box, kernel_at=kernel_at)
    for passing in _transient_boxes(dataset, index):
        hidden = passing.overlap(box)
        if min(hidden.shape) > 0:
            tile.difference[hidden.within(box)] = 0
            tile.seen[hidden.within(box)] = False
    for star in dataset.variable_neighbours:
        _hold_neighbour_steady(tile, box, frame, star, index=index, reference_psf=dataset.psf)
    _allow_for_source(tile, box, frame, dataset, index=index)
    return tile


def _hold_neighbour_steady(
    tile: FrameTile, box: Box, frame: SubtractedFrame, star: VariableNeighbour, *, index: int, reference_psf: Array
) -> None:
    """Change the tile, which covers `box`, so that the star has its usual flux in the epoch with that index."""
    around = Box.around(star.position, max(len(reference_psf), len(tile.kernel)) // 2).overlap(box)
    if min(around.shape) == 0:
        return
    here = around.within(box)
    unit_star = star_in(frame_psf(reference_psf, tile.kernel), star.position, around)
    # A masked pixel holds no change from the reference, so it takes only the step to the usual flux.
    tile.difference[here] += (_usual_flux(star) - star.delta_flux[index] * tile.seen[here]) * unit_star
    _add_photon_noise(tile.variance[here], frame, around, star.delta_flux[index] * unit_star)


def _allow_for_source(
    tile: FrameTile, box: Box, frame: SubtractedFrame, dataset: MeasuredDataset, *, index: int
) -> None:
    """Put the source's light into the tile's variance and its masked pixels, for the epoch with that index."""
    stamp = dataset.stamps()[index]
    stamp_box = Box.around(dataset.source, len(stamp) // 2)
    near = stamp_box.overlap(box)
    if min(near.shape) == 0:
        return
    here = near.within(box)
    light = dataset.points[index].delta_flux * dataset.source_images()[index][near.within(stamp_box)]
    tile.seen[here] &= np.isfinite(stamp[near.within(stamp_box)])  # it lacks the outliers of the source's fit too
    tile.difference[here] = np.where(tile.seen[here], tile.difference[here], light)
    _add_photon_noise(tile.variance[here], frame, near, light)


def _usual_flux(star: VariableNeighbour) -> float:
    """The middle of its range of `delta_flux`. A mean would lean to its phase at the peak, when frames crowd."""
    shown = star.delta_flux[np.isfinite(star.delta_flux_err)]
    return float(np.percentile(shown, [5, 95]).mean()) if shown.size else 0.0


def _add_photon_noise(variance: Array, frame: SubtractedFrame, box: Box, light: Array) -> None:
    variance[:] = pixel_variance(variance, frame.slope(box), light)


def _transient_boxes(dataset: MeasuredDataset, index: int) -> list[Box]:
    """The places where something passed through the field in the epoch with that index."""
    first, last = np.searchsorted(dataset.transients[:, 0], [index, index + 1])
    return [Box(*corners) for corners in dataset.transients[first:last, 1:].tolist()]
