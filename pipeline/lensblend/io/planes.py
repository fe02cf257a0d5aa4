"""What a reader of image files offers, whatever the file's format.

A file holds planes: arrays of pixels, each with a name and with cards that describe it. All else in `io/` is written
against these two interfaces. A new format implements them, and is added to `open_image_file` in `readers.py`.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from scipy import ndimage

from lensblend.data.arrays import Array
from lensblend.data.box import Box
from lensblend.io.cards import Cards


class Plane(Protocol):
    """An image in an open file, or a stack of images of one size. Nothing is read until it is asked for."""

    @property
    def number(self) -> int:
        """Its place in the file, from 0. In FITS, its extension's number."""

    @property
    def column(self) -> str:
        """The column's name, if its images are the cells of a table. Empty otherwise."""

    @property
    def name(self) -> str:
        """In upper case, such as SCI or DQ. It may be empty."""

    @property
    def version(self) -> int:
        """What tells it from other planes of its name."""

    @property
    def shape(self) -> tuple[int, ...]:
        """(..., rows, columns)."""

    @property
    def cards(self) -> Cards:
        """What the file says of it, under the FITS standard's keywords. Those of the whole file are included."""

    @property
    def ceiling(self) -> float | None:
        """The largest value that its integers can hold. None for other numbers."""

    def read(self, box: Box, layer: int = 0) -> Array:
        """A 0-based box of one image of the stack: contiguous float32 in the file's unit, NaN where it has no value."""

    def read_flags(self, box: Box, layer: int = 0) -> Array:
        """The same as whole numbers, with every bit kept: int64, −1 where it has no value."""

    def check_complete(self) -> None:
        """Raise a FrameError if the file ends before these pixels do."""

    def tabulated_distortion(self, pixels: Array) -> Array | None:
        """The shifts that the file's distortion tables give (n, 2) 0-based pixels, in pixels. None if it has none."""


class Table(NamedTuple):
    """The columns of a table that hold one value in each row."""

    columns: Mapping[str, Array]  # each of shape (rows,)
    units: Mapping[str, str]
    cards: Cards


class ImageFile(Protocol):
    """An open file of images."""

    def planes(self) -> Sequence[Plane]:
        """All its planes that have pixels, in order."""

    def plane(self, number: int, column: str = "") -> Plane:
        """One plane, found without reading of the others more than is needed."""

    def tables(self, rows: int) -> Sequence[Table]:
        """Its tables of this length."""

    def cards(self) -> Cards:
        """What it says of itself, for a file that has no planes."""


@dataclass(frozen=True)
class AsinhScale:
    """Pixels stored as 2.5 / ln 10 × asinh((value − offset) / (2 × softening)), as Pan-STARRS stores them."""

    softening: float
    offset: float

    def decode(self, stored: Array) -> Array:
        """The linear values, as float32."""
        with np.errstate(over="ignore"):
            linear = self.offset + 2 * self.softening * np.sinh(stored.astype(np.float64) * np.log(10) / 2.5)
            return np.asarray(linear, np.float32)


@dataclass(frozen=True)
class PixelAreas:
    """The pixels' areas on the sky, over the nominal one, at evenly spaced points from one corner to the other.

    A flat field makes an even sky even, so a star is too faint where the pixels are large. The area mends that.
    """

    grid: tuple[tuple[float, ...], ...]

    def within(self, box: Box, shape: tuple[int, int]) -> Array:
        """The area of each pixel in a box of an image of this (rows, columns) shape."""
        grid = np.array(self.grid, np.float32)
        rows = np.arange(box.y0, box.y1) * (grid.shape[0] - 1) / (shape[0] - 1)
        columns = np.arange(box.x0, box.x1) * (grid.shape[1] - 1) / (shape[1] - 1)
        places = np.meshgrid(rows, columns, indexing="ij")
        return np.asarray(ndimage.map_coordinates(grid, places, order=1, mode="nearest"))


@dataclass(frozen=True)
class PlaneAddress:
    """Where one image lies in its file, and what turns its stored values into linear fluxes.

    Attributes:
        number: The plane's.
        column: The plane's.
        layer: Its place in a stack, from 0.
        asinh: The scale on which it is stored, if that is not linear.
        areas: Those of its pixels, if they differ and it has been flat-fielded.
    """

    number: int
    column: str = ""
    layer: int = 0
    asinh: AsinhScale | None = None
    areas: PixelAreas | None = None


@dataclass(frozen=True)
class Pixels:
    """The one image at an address in an open file."""

    plane: Plane
    address: PlaneAddress

    @classmethod
    def at(cls, file: ImageFile, address: PlaneAddress) -> Pixels:
        """Find the image."""
        return cls(file.plane(address.number, address.column), address)

    @property
    def shape(self) -> tuple[int, int]:
        """(rows, columns)."""
        return self.plane.shape[-2], self.plane.shape[-1]

    @property
    def ceiling(self) -> float | None:
        """The largest value that the file can hold, where that is a limit on the counts."""
        return None if self.address.asinh else self.plane.ceiling

    def read(self, box: Box) -> Array:
        """The linear values in a 0-based box: contiguous float32, with NaN where there is none."""
        values = self.plane.read(box, self.address.layer)
        if self.address.asinh:
            values = self.address.asinh.decode(values)
        if self.address.areas:
            values *= self.address.areas.within(box, self.shape)
        return values
