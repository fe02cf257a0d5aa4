"""Images on a working grid, and their FITS files, which say where they came from."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from astropy.io import fits

from lensblend import __version__
from lensblend.data.arrays import Array, Position
from lensblend.data.box import Box
from lensblend.data.flux_unit import COUNTS, FluxUnit
from lensblend.engine.manifest import FORMAT
from lensblend.errors import InputError
from lensblend.records.register import Grid

Cards = Mapping[str, tuple[str | float | int, str]]  # by keyword: the value and the comment

_PLANES = ("SCI", "ERR")
_CARD_ROOM = 62  # characters for a value and its comment


@dataclass(frozen=True, eq=False)
class GridImage:
    """What one of our FITS files holds."""

    grid: Grid  # the working grid, which gives the WCS
    box: Box  # the part of the grid that the planes cover
    planes: Mapping[str, Array]  # SCI and ERR, in the box's shape and the unit of the dataset's reference
    cards: Cards  # for the primary header
    source: Position | None = None  # its 0-based (x, y) on the grid
    stamps: Mapping[str, Array] = field(default_factory=dict)  # small arrays, such as PSFs, with no place or unit
    unit: FluxUnit = COUNTS  # of the planes

    def cut(self, box: Box, plane: str = "SCI") -> Array:
        """That box of the grid from one plane, NaN where the image does not reach."""
        return box.relative_to(self.box).cut(self.planes[plane], dtype=np.float32).astype(float)

    def hdus(self) -> fits.HDUList:
        """The image as FITS, with a float32 extension for each plane and each stamp."""
        header = self._plane_header()
        planes = [fits.ImageHDU(np.asarray(data, np.float32), header, name) for name, data in self.planes.items()]
        stamps = [fits.ImageHDU(np.asarray(data, np.float32), name=name) for name, data in self.stamps.items()]
        return fits.HDUList([self._primary(), *planes, *stamps])

    def _primary(self) -> fits.PrimaryHDU:
        provenance: Cards = {
            "CREATOR": (f"lensblend {__version__}", ""),
            "LBFORMAT": (FORMAT, "version of the output folder's format"),
            "REFERENC": ("2002ApJ...565.1381G", "the method: Gould & An (2002)"),
            "GRID": (self.grid.grid, "the frame whose pixels these are"),
        }
        primary = fits.PrimaryHDU()
        for name, (value, comment) in {**provenance, **self.cards}.items():
            text = value.encode("unicode_escape").decode("ascii") if isinstance(value, str) else value
            primary.header[name] = (text, comment if len(str(text)) + len(comment) < _CARD_ROOM else "")
        return primary

    def _plane_header(self) -> fits.Header:
        """The WCS, the planes' place in the grid frame, their unit, and the source's 1-based place in them."""
        header = fits.Header(self.grid.wcs or {})
        for axis, start, corner in zip((1, 2), (self.box.x0, self.box.y0), self.grid.corner, strict=True):
            if f"CRPIX{axis}" in header:
                header[f"CRPIX{axis}"] -= start
            header[f"LTV{axis}"] = (round(corner - start), "this image's pixel less LTM x the grid frame's")
            header[f"LTM{axis}_{axis}"] = float(self.grid.oversampling)
        header["BUNIT"] = (self.unit.label, "as in the dataset's reference")
        if self.unit.zero_point is not None:
            header["ABMAG_ZP"] = (round(self.unit.zero_point, 4), "AB magnitude of a star whose pixels sum to 1")
        if self.source is not None:
            for name, value in zip("XY", self.box.local(self.source), strict=True):
                header[f"SOURCE_{name}"] = (value + 1, "the source, in this image's pixels")
        return header


def write_image(path: Path, image: GridImage) -> None:
    """Write the image's FITS file, over any file of that name."""
    image.hdus().writeto(path, overwrite=True)


def read_image(path: Path, grid: Grid) -> GridImage:
    """The planes, stamps and cards that `write_image` wrote on that grid. Pixels are read only as they are used."""
    try:
        with fits.open(path, memmap=True) as file:
            arrays = {hdu.name: hdu.data for hdu in file[1:]}
            place = file["SCI"].header
            cards = {card.keyword: (card.value, card.comment) for card in file[0].header.copy(strip=True).cards}
    except (OSError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path} is missing or damaged. Delete it, and `lensblend run` writes it again.") from error
    x0 = round(grid.corner[0] - place["LTV1"])
    y0 = round(grid.corner[1] - place["LTV2"])
    rows, columns = arrays["SCI"].shape
    source = (place["SOURCE_X"] - 1 + x0, place["SOURCE_Y"] - 1 + y0) if "SOURCE_X" in place else None
    planes = {name: arrays.pop(name) for name in _PLANES}
    unit = FluxUnit(place["BUNIT"], place.get("ABMAG_ZP")) if "BUNIT" in place else COUNTS
    return GridImage(grid, Box(x0, y0, x0 + columns, y0 + rows), planes, cards, source, arrays, unit)
