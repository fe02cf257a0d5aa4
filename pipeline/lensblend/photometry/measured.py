"""A dataset whose source has been measured: all that the lens model, B and S, and the verdict are made from."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from lensblend.data.arrays import Array, Position
from lensblend.data.dataset import Dataset
from lensblend.data.lazy import InMemory, Lazy
from lensblend.data.own_pixels import SourceInVisits
from lensblend.photometry.neighbourhood import Neighbourhood
from lensblend.photometry.points import FluxCalibration, Point
from lensblend.photometry.variable_neighbour import VariableNeighbour
from lensblend.subtraction.reference import Reference
from lensblend.subtraction.subtracted import SubtractedEpoch


@dataclass(frozen=True, eq=False)
class MeasuredDataset(Dataset[SubtractedEpoch]):
    """The epochs in which the source could be measured, each with its point of the light curve."""

    points: tuple[Point, ...]
    calibration: FluxCalibration
    neighbourhood: Neighbourhood
    reference: Lazy[Reference]
    broad_fwhm: float  # pixels: the seeing for which the kernels were sized
    stamps: Lazy[Array]  # (epochs, side, side): the differences around the source, NaN where masked or an outlier
    source_images: Lazy[Array]  # the same shape: a star of unit flux at the source, with each epoch's PSF
    variable_neighbours: tuple[VariableNeighbour, ...] = ()  # their light is still in the differences and `stamps`
    # What `coadd` finds once for a dataset, and every stack of it then uses:
    # (boxes, 5): where something passed through the field, as an epoch's index, rising, and the corners of a `Box`
    transients: Array = field(default_factory=lambda: np.zeros((0, 5), np.int32))
    sky_terms: Mapping[str, Array] = field(default_factory=dict)  # each further term of the fit, at each epoch
    in_visits: SourceInVisits | None = None  # where the frames were measured on their own pixels

    @property
    def source(self) -> Position:
        return self.neighbourhood.source.position

    @property
    def jacobian(self) -> Array:
        """(2, 2): turns an offset from the source in the main grid's pixels into one in this dataset's."""
        return self.from_main.jacobian(np.array([self.from_main.back(self.source)]))[0]

    @property
    def psf(self) -> Array:
        """The reference's, at the source."""
        return self.neighbourhood.source.psf

    @property
    def fwhm(self) -> Array:
        """Each epoch's, at the source, in pixels."""
        return np.array([point.fwhm for point in self.points])

    @property
    def sky_variance(self) -> Array:
        return np.array([epoch.sky_variance for epoch in self.epochs])

    @property
    def source_weights(self) -> Array:
        """The paper's Q for each epoch, averaged over the magnified source's PSF."""
        return np.array([(point.fwhm / point.photon_err) ** 2 for point in self.points])

    def with_stamps_open(self) -> MeasuredDataset:
        """The same, for a pass over all the epochs, which would else open the stamps again for each."""
        return replace(self, stamps=InMemory(self.stamps()), source_images=InMemory(self.source_images()))

    def in_order(self, by_name: Mapping[str, float]) -> Array:
        """A value for each epoch, such as its magnification, from one for each frame's name."""
        return np.array([by_name[point.name] for point in self.points])

    def kernels(self, position: Position, chosen: Iterable[int] | None = None) -> Iterator[Array]:
        """The kernel at that position of each epoch, or of those with the chosen indices."""
        epochs = self.epochs if chosen is None else (self.epochs[index] for index in chosen)
        return (epoch.kernel_at(position) for epoch in epochs)


def gathered(parts: Sequence[MeasuredDataset], names: Collection[str] | None = None) -> MeasuredDataset:
    """Several sets of one dataset's frames, which were measured with one source, as one set in order of time.

    Args:
        parts: they share no frame. All that belongs to no single frame is taken from the first.
        names: of the frames to keep; by default, all.
    """
    epochs = [epoch for part in parts for epoch in part.epochs]
    points = [point for part in parts for point in part.points]
    chosen = [index for index, epoch in enumerate(epochs) if names is None or epoch.name in names]
    chosen.sort(key=lambda index: (epochs[index].hjd, epochs[index].name))

    def joined(arrays: Iterable[Array]) -> Array:
        return np.concatenate(list(arrays))[chosen]

    neighbours = [
        VariableNeighbour(
            alike[0].position, joined(star.delta_flux for star in alike), joined(star.delta_flux_err for star in alike)
        )
        for alike in zip(*(part.variable_neighbours for part in parts), strict=True)
    ]
    index_of = {epochs[index].name: place for place, index in enumerate(chosen)}
    transients = [
        [index_of[part.epochs[index].name], *corners]
        for part in parts
        for index, *corners in part.transients.tolist()
        if part.epochs[index].name in index_of
    ]
    return replace(
        parts[0],
        epochs=tuple(epochs[index] for index in chosen),
        points=tuple(points[index] for index in chosen),
        stamps=InMemory(joined(part.stamps() for part in parts)),
        source_images=InMemory(joined(part.source_images() for part in parts)),
        variable_neighbours=tuple(neighbours),
        transients=np.array(sorted(transients), np.int32).reshape(-1, 5),
    )
