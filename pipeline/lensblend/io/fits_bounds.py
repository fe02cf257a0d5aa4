"""Holding a FITS file to the limits before astropy sees it.

astropy reads a header until it meets END, and unpacks an image in order to step over it. So a file of a few kilobytes
can cost gigabytes. Here only the cards that give sizes are read, and nothing is unpacked until its size has passed.
"""

from __future__ import annotations

import io
import math
import os
import re
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO

import numpy as np

from lensblend.errors import FrameError
from lensblend.io import limits
from lensblend.io.compression import unpacking

_CARD = 80  # bytes
_BLOCK = 2880
_CHUNK = 2**22
_IN_MEMORY = 2**26  # bytes: a longer copy goes to a temporary file
_SMALL_TILE = 2**16  # bytes: gzip expands at most a thousandfold, so such a tile needs no check
_STRUCTURE = re.compile(
    rb"(BITPIX|Z?NAXIS\d*|[PG]COUNT|THEAP|XTENSION|ZCMPTYPE|ZTILE\d|T(?:TYPE|FORM)\d) *= *'? *([^ '/]+)", re.IGNORECASE
)
_FIELD_BYTES = {"B": 1, "I": 2, "J": 4, "E": 4, "K": 8, "D": 8, "P": 8, "Q": 16}


@contextmanager
def bounded(file: IO[bytes]) -> Iterator[IO[bytes]]:
    """Check a FITS file against the limits, unpacking it if it is compressed.

    Args:
        file: A file on disk, open for reading.

    Yields:
        Plain FITS, at its start: `file` itself, or a copy without whatever follows the last extension.

    Raises:
        FrameError: The file passes a limit, or is not FITS.
    """
    size = os.fstat(file.fileno()).st_size
    with unpacking(file) as stream:
        if stream is file:
            end = _walk(file, None, math.inf)
            file.seek(0)
            if size - end < limits.MAX_HEADER_CARDS * _CARD:  # too little to harm, if astropy takes it for a header
                _check_tiles(file)
                yield file
                return
            most_bytes = math.inf
        else:
            most_bytes = min(max(limits.ALWAYS_UNPACKED, limits.MAX_EXPANSION * size), limits.MAX_UNPACKED)
        with tempfile.SpooledTemporaryFile(_IN_MEMORY) as copy:
            _walk(stream, copy, most_bytes)
            _check_tiles(copy)
            # astropy would take a writable file for one to update.
            with io.BufferedReader(_ReadOnly(copy)) as reader:
                yield reader


def check_shape(shape: tuple[int, ...]) -> None:
    """Raise a FrameError if an image of this shape, (..., rows, columns), passes the limits."""
    rows, columns = shape[-2:]
    if min(shape) < 0 or max(rows, columns) > limits.MAX_SIDE or rows * columns > limits.MAX_PIXELS:
        raise FrameError(
            f"its header claims {columns:,} × {rows:,} pixels; the limits are {limits.MAX_SIDE:,} on a side and "
            f"{limits.MAX_PIXELS:,} in all"
        )


class Structure:
    """The cards of one header that say how its data are laid out."""

    def __init__(self, header: bytes) -> None:
        matches = (_STRUCTURE.match(header, start, start + _CARD) for start in range(0, len(header), _CARD))
        found = [(match[1].decode().upper(), match[2].decode("latin-1").upper()) for match in matches if match]
        self.values = dict(reversed(found))

    def whole(self, key: str, default: int = 0) -> int:
        return int(self.values.get(key, default))

    def shape(self, prefix: str = "") -> tuple[int, ...]:
        """The lengths of the axes, slowest first. The prefix Z gives those of a tile-compressed image."""
        return tuple(
            self.whole(f"{prefix}NAXIS{axis}") for axis in range(min(self.whole(f"{prefix}NAXIS"), 999), 0, -1)
        )

    @property
    def data_bytes(self) -> int:
        """With the padding to a whole block."""
        values = math.prod(self.shape()) + self.whole("PCOUNT") if self.shape() else 0
        size = abs(self.whole("BITPIX")) // 8 * self.whole("GCOUNT", 1) * values
        if size < 0:
            raise FrameError("the file is damaged: its header gives a negative size")
        return size + -size % _BLOCK


class _ReadOnly(io.RawIOBase):
    """A view of an open file that cannot be written to."""

    def __init__(self, file: IO[bytes]) -> None:
        self.file = file

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        return self.file.seek(offset, whence)

    def readinto(self, buffer: memoryview) -> int:  # type: ignore[override]
        return int(self.file.readinto(buffer))  # type: ignore[attr-defined]


def headers_in(stream: IO[bytes]) -> Iterator[bytes]:
    """Each header in turn. The caller moves the stream past the data before it asks for the next."""
    cards = inherited = 0
    for index in range(limits.MAX_EXTENSIONS + 1):
        blocks = [stream.read(_BLOCK)]
        if not blocks[0].upper().startswith((b"SIMPLE", b"XTENSION")):
            if index == 0:
                raise FrameError("the file is truncated, damaged or not FITS (it does not begin with SIMPLE)")
            return
        while len(blocks[-1]) == _BLOCK and not _has_end(blocks[-1]):
            if len(blocks) * _BLOCK >= limits.MAX_HEADER_CARDS * _CARD:
                raise FrameError(f"a header has no END within the limit of {limits.MAX_HEADER_CARDS:,} cards")
            blocks.append(stream.read(_BLOCK))
        own = len(blocks) * _BLOCK // _CARD
        cards += own + inherited
        inherited = inherited or own  # each extension inherits the primary header
        if cards > limits.MAX_FILE_CARDS:
            raise FrameError(f"its headers together pass the limit of {limits.MAX_FILE_CARDS:,} cards")
        yield b"".join(blocks)
    raise FrameError(f"the file has more than the limit of {limits.MAX_EXTENSIONS:,} extensions")


def _has_end(block: bytes) -> bool:
    return any(block[start : start + 8].rstrip(b" \0") == b"END" for start in range(0, _BLOCK, _CARD))


def _walk(stream: IO[bytes], copy: IO[bytes] | None, most_bytes: float) -> int:
    """Check each extension and copy it, or step over it if there is no `copy`. Returns their length in bytes."""
    end = 0
    for header in headers_in(stream):
        structure = Structure(header)
        shape = structure.shape("Z" if "TABLE" in structure.values.get("XTENSION", "") else "")
        if len(shape) >= 2 and 0 not in shape:
            check_shape(shape)
        left = structure.data_bytes
        end += len(header) + left
        if end > most_bytes:
            raise FrameError(
                f"it would unpack to {end:,} bytes, past the limit of {most_bytes:,.0f} for a file of its size"
            )
        if copy is None:
            stream.seek(end)
            continue
        copy.write(header)
        while left and (chunk := stream.read(min(left, _CHUNK))):
            left -= copy.write(chunk)
    return end


def _check_tiles(file: IO[bytes]) -> None:
    """Refuse a gzipped tile that unpacks to more than its pixels. The other methods write into a fixed buffer."""
    file.seek(0)
    for header in headers_in(file):
        structure = Structure(header)
        start = file.tell()
        if "ZCMPTYPE" in structure.values and structure.whole("PCOUNT") > _SMALL_TILE:
            sides = enumerate(reversed(structure.shape("Z")), start=1)
            tile = [min(side, structure.whole(f"ZTILE{axis}", side if axis == 1 else 1)) for axis, side in sides]
            heap = start + structure.whole("THEAP", math.prod(structure.shape()))
            for length, offset in _large_gzip_tiles(file, structure):
                file.seek(heap + offset)
                if _unpacks_beyond(file.read(min(length, structure.data_bytes)), 8 * math.prod(tile)):
                    raise FrameError("the file is damaged: a compressed tile unpacks to more than its pixels")
        file.seek(start + structure.data_bytes)
    file.seek(0)


def _large_gzip_tiles(file: IO[bytes], structure: Structure) -> set[tuple[int, int]]:
    """Each one's length and place in the heap, in bytes, from the table at which the file stands."""
    gzipped = {"GZIP_COMPRESSED_DATA", "COMPRESSED_DATA" if "GZIP" in structure.values["ZCMPTYPE"] else ""}
    table = file.tell()
    place = 0  # of each field within a row, in bytes
    tiles = set()
    for field in range(1, 10):
        form = structure.values.get(f"TFORM{field}", "").lstrip("1")[:1]
        width = _FIELD_BYTES.get(form, 0)
        if form in ("P", "Q") and structure.values.get(f"TTYPE{field}") in gzipped:
            file.seek(table)
            rows = np.frombuffer(file.read(math.prod(structure.shape())), np.uint8).reshape(structure.shape())
            pointers = rows[:, place : place + width].copy().view(f">i{width // 2}")
            tiles |= {(length, offset) for length, offset in pointers[pointers[:, 0] > _SMALL_TILE].tolist()}
        place += width
    return tiles


def _unpacks_beyond(packed: bytes, most_bytes: int) -> bool:
    """Whether gzipped bytes unpack to more than so many. No more than that is ever unpacked."""
    unpacker = zlib.decompressobj(wbits=31)
    while packed and most_bytes >= 0:
        if unpacker.eof:  # gzip allows several members in a row
            unpacker = zlib.decompressobj(wbits=31)
        most_bytes -= len(unpacker.decompress(packed, _CHUNK))
        packed = unpacker.unused_data.lstrip(b"\0") if unpacker.eof else unpacker.unconsumed_tail
    return most_bytes < 0
