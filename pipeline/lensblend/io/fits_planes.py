"""The reader of FITS files: their images, and the tables whose cells are images, as planes."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from functools import cached_property
from io import FileIO
from pathlib import Path
from typing import IO, Any

import numpy as np
from astropy.io import fits

from lensblend.data.arrays import Array
from lensblend.data.box import Box
from lensblend.errors import FrameError
from lensblend.io.cards import Card, Cards, read_cards, separate_cards
from lensblend.io.fits_bounds import check_shape
from lensblend.io.fits_layout import ImageLayout, RawHeader, image_layout, raw_headers
from lensblend.io.fitsfile import as_extensions
from lensblend.io.planes import Plane, Table

_CELL_SHAPE = re.compile(r"\(\s*(\d+)\s*,\s*(\d+)\s*\)")
_LOOKUP_TABLES = ("CPDIS1", "CPDIS2", "D2IMDIS1", "D2IMDIS2", "AXISCORR")
# The WCS keywords of an image in a table's cell, which end in the column's number, and those that they stand for.
_COLUMN_KEYWORDS = {
    **{f"{axis}{short}": f"{full}{axis}" for axis in (1, 2) for short, full in (("CTYP", "CTYPE"), ("CUNI", "CUNIT"))},
    **{f"{axis}{short}": f"{full}{axis}" for axis in (1, 2) for short, full in (("CRVL", "CRVAL"), ("CRPX", "CRPIX"))},
    **{f"{axis}CDLT": f"CDELT{axis}" for axis in (1, 2)},
    **{f"{i}{j}{matrix}": f"{matrix}{i}_{j}" for i in (1, 2) for j in (1, 2) for matrix in ("PC", "CD")},
    "TUNIT": "BUNIT",
}


@dataclass(frozen=True)
class FitsFile:
    """An `ImageFile` on a file from `open_checked`."""

    stream: IO[bytes]
    path: Path

    @cached_property
    def hdus(self) -> fits.HDUList:
        """Its extensions. They are not needed to read a plain image's pixels again."""
        return as_extensions(self.stream)

    @cached_property
    def _raw_headers(self) -> list[RawHeader]:
        """Empty for an unpacked copy, which cannot be mapped."""
        return raw_headers(self.stream) if isinstance(getattr(self.stream, "raw", None), FileIO) else []

    def header(self, number: int) -> fits.Header | list[str]:
        """One extension's header, in the form that `read_cards` takes most quickly."""
        is_as_written = number < len(self._raw_headers) and b"ZIMAGE" not in self._raw_headers[number].content.upper()
        cards = separate_cards(self._raw_headers[number].content) if is_as_written else None
        return cards or self.hdus[number].header

    def close(self) -> None:
        if "hdus" in vars(self):
            self.hdus.close()

    def planes(self) -> list[Plane]:
        """Its images, and its tables' columns of images. A FrameError refuses one that passes the limits."""
        planes: list[Plane] = []
        for number, hdu in enumerate(self.hdus):
            if hdu.is_image:
                planes.append(_Image(self, number))
            elif isinstance(hdu, fits.BinTableHDU):
                columns = [column for column in hdu.columns if _CELL_SHAPE.fullmatch(column.dim or "")]
                planes += [_Column(self, number, column.name) for column in columns if "A" not in column.format]
        planes = [plane for plane in planes if len(plane.shape) >= 2 and 0 not in plane.shape]
        for plane in planes:
            check_shape(plane.shape)
        return planes

    def plane(self, number: int, column: str = "") -> Plane:
        """One extension's image, or one of its columns."""
        if column:
            return _Column(self, number, column)
        layout = image_layout(self._raw_headers, number)
        return _PlainImage(self, number, layout=layout) if layout else _Image(self, number)

    def tables(self, rows: int) -> list[Table]:
        """Its tables of this length."""
        tables = []
        for hdu in self.hdus:
            if isinstance(hdu, fits.BinTableHDU | fits.TableHDU) and not hdu.is_image and hdu.header["NAXIS2"] == rows:
                values = {name: np.asarray(hdu.data[name]) for name in hdu.columns.names}
                columns = {name: column.copy() for name, column in values.items() if column.ndim == 1}
                units = {column.name: column.unit or "" for column in hdu.columns}
                tables.append(Table(columns, units, read_cards(self.hdus[0].header, hdu.header)))
        return tables

    def cards(self) -> Cards:
        """Those of its first two headers."""
        return read_cards(*(hdu.header for hdu in self.hdus[:2]))


@dataclass(frozen=True)
class _Extension:
    """What an image and a column of images have in common. See `Plane` for each member."""

    file: FitsFile
    number: int

    @property
    def hdu(self) -> Any:
        return self.file.hdus[self.number]

    @property
    def version(self) -> int:
        return int(self.hdu.ver)

    def header_cards(self) -> Cards:
        """Its own header's cards, over those of the primary header."""
        return read_cards(*(self.file.header(number) for number in sorted({0, self.number})))

    def check_complete(self) -> None:
        """Refuse a plain file that ends before the extension does. A compressed one shows it when it is read."""
        with self.file.path.open("rb") as stream:
            is_plain = stream.read(6) == b"SIMPLE"
        if is_plain and not isinstance(self.hdu, fits.CompImageHDU):
            needed = self.hdu.fileinfo()["datLoc"] + self.hdu.size
            size = self.file.path.stat().st_size
            if size < needed:
                raise FrameError(f"the file is truncated: it has {size:,} bytes of {needed:,}")


@dataclass(frozen=True)
class _Image(_Extension):
    """An image extension, plain or compressed by tiles."""

    column: str = ""

    @property
    def name(self) -> str:
        return str(self.hdu.name or self.hdu.header.get("EXTTYPE", "")).upper()

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.hdu.shape)

    @cached_property
    def cards(self) -> Cards:
        return self.header_cards()

    @property
    def ceiling(self) -> float | None:
        # Integers with a BSCALE were stretched to fit this frame's values, so their top is only its brightest pixel.
        largest = {8: 255, 16: 32767}.get(self._scaling["BITPIX"])
        return largest + self._zero if largest and self._scale == 1 else None

    def read(self, box: Box, layer: int = 0) -> Array:
        """The pixels with BSCALE, BZERO and BLANK applied."""
        stored = self._stored(box, layer)
        zero = self._zero
        # A 32-bit integer's offset would cost float32 its last eight bits.
        is_wide = stored.itemsize > 2 and (self._scale != 1 or zero != 0)
        with np.errstate(over="ignore", invalid="ignore"):
            pixels: Array = stored.astype(np.float64 if is_wide else np.float32, order="C")
            if stored.dtype.kind == "i" and stored.itemsize == 8 and zero == 2**63:  # unsigned, beyond float64's digits
                pixels = (stored.astype(np.int64).view(np.uint64) ^ np.uint64(2**63)).astype(np.float32)
                zero = 0
            if self._scale != 1:
                pixels *= self._scale
            if zero:
                pixels += zero
            if self._blank is not None and stored.dtype.kind in "iu":
                pixels[stored == self._blank] = np.nan
            return pixels.astype(np.float32, copy=False)

    def read_flags(self, box: Box, layer: int = 0) -> Array:
        """The pixels' bits. In signed integers with no BZERO, the sign is the highest of them."""
        stored = self._stored(box, layer)
        if stored.dtype.kind == "f" or self._scale != 1:
            return np.nan_to_num(self.read(box, layer), nan=-1, posinf=-1, neginf=-1).round().astype(np.int64)
        all_bits = 2 ** min(8 * stored.itemsize, 62) - 1
        flags: Array = (stored.astype(np.int64) + int(self._zero) % 2**62) & all_bits
        if self._blank is not None:
            flags[stored == self._blank] = -1
        return flags

    def tabulated_distortion(self, pixels: Array) -> Array | None:
        """From the lookup tables of the FITS distortion paper, and HST's detector-to-image tables."""
        if not any(key in self.hdu.header for key in _LOOKUP_TABLES):
            return None
        from astropy.wcs import WCS

        wcs = WCS(self.hdu.header, self.file.hdus, naxis=2)
        return np.asarray(wcs.p4_pix2foc(wcs.det2im(pixels, 0), 0) - pixels)

    @property
    def _scaling(self) -> Any:
        """What holds BITPIX, BSCALE, BZERO and BLANK."""
        return self.hdu.header

    @property
    def _scale(self) -> float:
        return float(self._scaling.get("BSCALE") or 1)

    @property
    def _zero(self) -> float:
        return float(self._scaling.get("BZERO") or 0)

    @property
    def _blank(self) -> int | None:
        blank = self._scaling.get("BLANK")
        return blank if isinstance(blank, int) else None

    def _stored(self, box: Box, layer: int) -> Array:
        """A box of one layer in the file's own type. Only the box's rows, or its tiles, are read."""
        stack_shape = self.shape[:-2]
        leading = [layer // math.prod(stack_shape[axis + 1 :]) % length for axis, length in enumerate(stack_shape)]
        rows = slice(box.y0, box.y1)
        columns = slice(box.x0, box.x1)
        if isinstance(self.hdu, fits.CompImageHDU):
            return np.asarray(self.hdu.section[(*leading, rows, columns)])
        return np.asarray(self.hdu.section[(*leading, rows)]).reshape(box.shape[0], -1)[:, columns]


@dataclass(frozen=True, kw_only=True)
class _PlainImage(_Image):
    """An `_Image` whose pixels are read without astropy."""

    layout: ImageLayout

    @property
    def shape(self) -> tuple[int, ...]:
        return self.layout.shape

    @property
    def _scaling(self) -> Any:
        return self.layout.cards

    def _stored(self, box: Box, layer: int) -> Array:
        layers = self.layout.mapped(self.file.stream).reshape(-1, *self.shape[-2:])
        return np.asarray(layers[layer % len(layers), box.y0 : box.y1, box.x0 : box.x1])


@dataclass(frozen=True)
class _Column(_Extension):
    """A table's column with an image in each cell, as in the pixel files of Kepler and TESS."""

    column: str
    ceiling: float | None = None

    @property
    def name(self) -> str:
        return self.column.upper()

    @property
    def shape(self) -> tuple[int, ...]:
        columns, rows = map(int, re.findall(r"\d+", self.hdu.columns[self.column].dim))
        return self.hdu.header["NAXIS2"], rows, columns

    @cached_property
    def cards(self) -> Cards:
        """The table's cards, with this column's unit, size and WCS under an image's keywords."""
        cards = self.header_cards()
        field = self.hdu.columns.names.index(self.column) + 1
        for stem, keyword in _COLUMN_KEYWORDS.items():
            if card := cards.get(f"{stem}{field}"):
                cards[keyword] = card._replace(key=keyword)
        _, rows, columns = self.shape
        return cards | {"NAXIS1": Card("NAXIS1", columns), "NAXIS2": Card("NAXIS2", rows)}

    def read(self, box: Box, layer: int = 0) -> Array:
        return np.array(self._cell(box, layer), np.float32, order="C")

    def read_flags(self, box: Box, layer: int = 0) -> Array:
        return np.nan_to_num(self._cell(box, layer), nan=-1).astype(np.int64)

    def tabulated_distortion(self, pixels: Array) -> Array | None:
        return None

    def _cell(self, box: Box, layer: int) -> Array:
        return np.asarray(self.hdu.data[self.column][layer, box.y0 : box.y1, box.x0 : box.x1])
