"""Where the pixels of a plain FITS image lie in its file, from the few cards that say so.

Each frame is opened again to be measured and to be resampled. astropy takes longer to open a small frame than to read
it, so an image that is neither compressed nor in any way unusual is mapped straight from the file.
"""

from __future__ import annotations

import math
import mmap
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import IO, NamedTuple

import numpy as np

from lensblend.data.arrays import Array
from lensblend.io.fits_bounds import Structure, headers_in

_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}  # by BITPIX
_SCALING_WORD = re.compile(rb"BSCALE|BZERO|BLANK", re.IGNORECASE)
_SCALING_CARD = re.compile(rb"(BSCALE  |BZERO   |BLANK   )= +([-+]?\d+(\.\d*)?(E[-+]?\d+)?) *(/.*)?", re.DOTALL)
_CARD = 80  # bytes


@dataclass(frozen=True)
class ImageLayout:
    """One plain image of a file."""

    start: int  # the byte at which its pixels begin
    shape: tuple[int, ...]  # (..., rows, columns)
    cards: dict[str, float]  # BITPIX, and whichever of BSCALE, BZERO and BLANK it has

    def mapped(self, file: IO[bytes]) -> Array:
        """Its stored values, which are read as they are used. A ValueError if the file ends before they do."""
        content = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        dtype = _TYPES[int(self.cards["BITPIX"])]
        return np.frombuffer(content, dtype, math.prod(self.shape), self.start).reshape(self.shape)


class RawHeader(NamedTuple):
    """One extension's header, as it stands in the file."""

    content: bytes
    end: int  # the byte of the file at which its data begin


def raw_headers(file: IO[bytes]) -> list[RawHeader]:
    """Those of all the extensions of a file that has passed the limits."""
    file.seek(0)
    headers = []
    for header in headers_in(file):
        headers.append(RawHeader(header, file.tell()))
        file.seek(file.tell() + Structure(header).data_bytes)
    return headers


def image_layout(extensions: Sequence[RawHeader], number: int) -> ImageLayout | None:
    """The layout of the extension with that number. None unless it is a plain image."""
    if number >= len(extensions):
        return None
    header, start = extensions[number]
    structure = Structure(header)
    shape = structure.shape()
    bitpix = structure.whole("BITPIX")
    is_image = structure.values.get("XTENSION", "IMAGE") == "IMAGE" and len(shape) >= 2 and 0 not in shape
    scaling = _scaling_cards(header)
    if not is_image or bitpix not in _TYPES or scaling is None:
        return None
    return ImageLayout(start, shape, {"BITPIX": bitpix, **scaling})


def _scaling_cards(header: bytes) -> dict[str, float] | None:
    """BSCALE, BZERO and BLANK. None if the header names any of them twice, or other than in a standard card."""
    cards: dict[str, float] = {}
    for word in _SCALING_WORD.finditer(header):
        card = _SCALING_CARD.fullmatch(header, word.start(), word.start() + _CARD)
        keyword = word[0].decode()
        if card is None or word.start() % _CARD or keyword in cards:
            return None
        is_whole = not (card[3] or card[4])
        cards[keyword] = int(card[2]) if is_whole else float(card[2])
    return cards
