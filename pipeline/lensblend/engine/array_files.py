"""Arrays as the bytes of a file: one alone, which is NumPy's NPY format, or several in a bundle.

A run opens each frame's arrays a dozen times, and `numpy.load` spends far longer on a small array's header and on the
zip archive than on its values. The frames' headers are alike, so here each distinct one is parsed once.

A bundle is a line of JSON that lists the names, each array in the NPY format, and the CRC-32 of all that.
"""

from __future__ import annotations

import json
import math
import zlib
from collections.abc import Mapping
from functools import lru_cache
from io import BytesIO
from mmap import mmap
from typing import Any, NamedTuple

import numpy as np
from numpy.lib import format as npy

from lensblend.data.arrays import Array

_ALIGNMENT = 64  # bytes: each part of a bundle begins at a multiple of this
_PREAMBLE = 10  # bytes of an NPY header, of which the last two give the length of the rest
_CRC = 4  # bytes


class _Layout(NamedTuple):
    """What an NPY header says."""

    shape: tuple[int, ...]
    fortran_order: bool
    dtype: np.dtype[Any]


def array_bytes(array: Array) -> tuple[bytes, memoryview]:
    """The header and the values of the array's NPY file. The values are not copied if they are contiguous."""
    if array.dtype.hasobject:
        raise TypeError("An array of Python objects cannot be stored.")
    fortran_order = array.flags.f_contiguous and not array.flags.c_contiguous
    values = array.ravel("F" if fortran_order else "C")
    return _header(_Layout(array.shape, fortran_order, array.dtype)), values.view(np.uint8).data


def array_in(content: bytes | bytearray | mmap, start: int = 0) -> tuple[Array, int]:
    """The array whose NPY header begins at that byte, as a view of the content, and the byte after its end.

    Raises:
        ValueError: If no whole array is there.
    """
    first_value = start + _PREAMBLE + int.from_bytes(content[start + _PREAMBLE - 2 : start + _PREAMBLE], "little")
    layout = _layout(bytes(content[start:first_value]))
    values = np.frombuffer(content, layout.dtype, math.prod(layout.shape), first_value)
    return values.reshape(layout.shape, order="F" if layout.fortran_order else "C"), first_value + values.nbytes


def bundle(arrays: Mapping[str, Array | float]) -> bytearray:
    """The bytes of a file that holds these arrays."""
    content = bytearray(json.dumps(list(arrays)).encode() + b"\n")
    for array in arrays.values():
        content += bytes(-len(content) % _ALIGNMENT)
        for part in array_bytes(np.asarray(array)):
            content += part
    content += zlib.crc32(content).to_bytes(_CRC)
    return content


def unbundle(content: bytearray) -> dict[str, Array]:
    """The arrays of a `bundle` by name, as views of its bytes.

    Raises:
        ValueError: If any byte is wrong.
    """
    if zlib.crc32(memoryview(content)[:-_CRC]).to_bytes(_CRC) != content[-_CRC:]:
        raise ValueError("the checksum differs")
    end = content.index(b"\n") + 1
    arrays = {}
    for name in json.loads(content[:end].decode()):
        arrays[name], end = array_in(content, end + -end % _ALIGNMENT)
    return arrays


@lru_cache(maxsize=256)
def _header(layout: _Layout) -> bytes:
    stream = BytesIO()
    fields = {"descr": npy.dtype_to_descr(layout.dtype), "fortran_order": layout.fortran_order, "shape": layout.shape}
    npy.write_array_header_1_0(stream, fields)
    return stream.getvalue()


@lru_cache(maxsize=256)
def _layout(header: bytes) -> _Layout:
    stream = BytesIO(header)
    npy.read_magic(stream)
    return _Layout(*npy.read_array_header_1_0(stream))
