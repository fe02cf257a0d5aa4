"""A dataset: the registered frames of one telescope and filter, wherever their pixels are kept."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Generic, TypeVar

import numpy as np

from lensblend.data.arrays import Array
from lensblend.data.box import Box
from lensblend.data.frame import Frame
from lensblend.data.lazy import Lazy
from lensblend.data.own_pixels import OwnFrame
from lensblend.data.transform import Transform


@dataclass(frozen=True)
class Epoch:
    """One frame on its dataset's grid. It is small, since it holds only the way to its pixels."""

    name: str
    hjd: float  # UTC, mid-exposure
    bjd_tdb: float
    sky: float  # in the frame's own units
    fwhm: float  # grid pixels; rough, from the brightest stars
    elongation: float  # of the stars: major over minor axis
    flux_ratio: float  # its stars' flux over that in the grid frame; rough
    coverage: float  # the share of the grid that it covers
    frame: Lazy[Frame]
    # An undersampled frame is measured on its own pixels. Its `frame` is then blurred, and serves only for a look.
    own: OwnFrame | None = field(default=None, kw_only=True)

    @property
    def major_fwhm(self) -> float:
        """The FWHM along the stars' longer axis, in pixels."""
        return self.fwhm * self.elongation**0.5


E = TypeVar("E", bound=Epoch, covariant=True)


@dataclass(frozen=True)
class Dataset(Generic[E]):
    """Epochs on one pixel grid, in order of time.

    After registration they are plain `Epoch`s. After subtraction each is a `SubtractedEpoch`, which also yields a
    stamp of its difference, with its variance, its mask and the kernel that gives its PSF.
    """

    name: str
    band: str
    shape: tuple[int, int]  # rows and columns of the grid
    epochs: tuple[E, ...]
    # Datasets share positions, never pixels or fluxes. This maps the event's main grid onto this dataset's.
    from_main: Transform = field(default_factory=Transform.identity, kw_only=True)

    def __len__(self) -> int:
        return len(self.epochs)

    @property
    def label(self) -> str:
        """For messages: a band's only dataset is known as that band."""
        return f"band {self.band}" if self.name == self.band else f"dataset {self.name}"

    @property
    def box(self) -> Box:
        """All the pixels of the grid."""
        return Box.of(self.shape)

    @property
    def hjd(self) -> Array:
        """(epochs,): each one's heliocentric Julian date at mid-exposure."""
        return np.array([epoch.hjd for epoch in self.epochs])

    @property
    def median_fwhm(self) -> float:
        """In pixels. Crowding makes it too large, so it serves only to size stamps and searches."""
        return float(np.median([epoch.fwhm for epoch in self.epochs]))

    def only(self, names: Iterable[str]) -> Dataset[E]:
        """The dataset with just the epochs of these names."""
        wanted = set(names)
        return replace(self, epochs=tuple(epoch for epoch in self.epochs if epoch.name in wanted))
