"""Open an ASDF file: its tree of metadata, and any rows of its arrays.

A season has thousands of files, each of which is opened several times. The library `asdf` needs tens of milliseconds
for that, and unpacks a compressed array whole. So the layouts that Roman's software writes are read here, by the ASDF
standard, and only the others go through the library. A test holds the two equal.
"""

from __future__ import annotations

import math
import re
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, cached_property
from importlib.util import find_spec
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from lensblend.data.arrays import Array
from lensblend.errors import FrameError
from lensblend.io import limits
from lensblend.io.fitsfile import check_is_file, reading

_EXTRA = ("asdf", "gwcs", "lz4")
_END_OF_TREE = re.compile(rb"\n\.\.\.\r?\n")
# A key whose value is a list or a mapping of several lines, with all of those lines.
_SECTION = rb"\n( *+)(?:%s):(?: [!&]\S+)*(?: \[.*)?(?:\n\1[ -].*|\n(?=\n))+"
_NEVER_READ = re.compile(_SECTION % rb"history|cal_logs|ref_file|inverse")
_METADATA = re.compile(_SECTION % rb"history|meta")
_BLOCK_MAGIC = b"\xd3BLK"
_BLOCK_HEADER = struct.Struct(">4sHI4sQQQ")
_PLAIN, _LZ4 = b"\0\0\0\0", b"lz4\0"
_READ_SIZE = 2**16  # bytes


class Node(dict[str, Any]):
    """A mapping in the tree. Its values are nodes, lists, text or None: numbers are left as text.

    Attributes:
        tag: What it stands for, without the prefix and the version, as in "ndarray" or "shift".
    """

    tag = ""

    def at(self, *keys: str) -> Any:
        """The value at a path of keys below this node. None if there is none."""
        found: Any = self
        for key in keys:
            found = found.get(key) if isinstance(found, Node) else None
        return found


class UnusualLayoutError(Exception):
    """A part of the file is valid for all we know, but only the library can read it."""


class _Block(NamedTuple):
    """Where one array's bytes lie in the file."""

    start: int
    end: int
    next_block: int
    compression: bytes


@contextmanager
def open_asdf(path: Path) -> Iterator[AsdfFile]:
    """Open an ASDF file for reading.

    Raises:
        FrameError: If the extra is not installed, and for whatever goes wrong with the file, inside the block too.
    """
    if missing := _missing_packages():
        raise FrameError(
            f"Roman's ASDF files need the extra `roman`, and {', '.join(missing)} cannot be imported. Install it with "
            "`pip install 'lensblend[roman]'`"
        )
    check_is_file(path)
    with reading("ASDF"), path.open("rb") as stream:
        yield AsdfFile(path, stream, _tree_text(stream))


@dataclass(frozen=True)
class AsdfFile:
    """An open file. `text` is its tree, as YAML."""

    path: Path
    stream: IO[bytes]
    text: bytes

    @cached_property
    def tree(self) -> Node:
        """The tree, perhaps without its logs and the inverses of its transforms, which are most of its text."""
        return _parsed_without(_NEVER_READ, self.text)

    @cached_property
    def tree_without_metadata(self) -> Node:
        """The tree, perhaps without any of its `meta`, which no array needs."""
        return _parsed_without(_METADATA, self.text)

    @contextmanager
    def through_library(self) -> Iterator[Any]:
        """The tree as the library gives it, with its arrays, times and WCS made into objects."""
        import asdf

        with asdf.config_context() as config:
            config.validate_on_read = False  # a newer schema than the installed one is no reason to refuse a file
            with asdf.open(self.path, lazy_tree=True, memmap=True) as file:
                yield file.tree

    def rows(self, array: Node, first: int = 0, stop: int | None = None) -> Array:
        """Read an array from `first` up to `stop` along its first axis, in its own type. By default, all of it.

        Raises:
            UnusualLayoutError: If it is a view of another, lies in another file, or is compressed but not by LZ4.
        """
        if "data" in array:
            return np.array(array["data"], float)[first:stop]
        block = self._block_of(array)
        length, *row_shape = shape_of(array)
        dtype = np.dtype(array["datatype"]).newbyteorder(array["byteorder"])
        row_bytes = math.prod(row_shape) * dtype.itemsize
        start = first * row_bytes
        end = (length if stop is None else stop) * row_bytes
        if block.compression == _LZ4:
            stored = self._unpacked(block, start, end)
        else:
            stored = self._bytes(block.start + start, min(block.start + end, block.end))
        if len(stored) < end - start:
            raise FrameError("the file is truncated or damaged: an array has fewer bytes than its shape needs")
        return np.frombuffer(stored, dtype).reshape(-1, *row_shape)

    def check_complete(self) -> None:
        """Raise a FrameError if the file ends before its last array does."""
        size = self.path.stat().st_size
        if self._blocks and size < self._blocks[-1].end:
            raise FrameError(f"the file is truncated: it has {size:,} bytes of at least {self._blocks[-1].end:,}")

    @cached_property
    def _blocks(self) -> list[_Block]:
        """All the blocks, in order. Padding may stand between the tree and the first."""
        padding = self._bytes(len(self.text), len(self.text) + max(_READ_SIZE, len(self.text))).find(_BLOCK_MAGIC)
        blocks = []
        place = len(self.text) + max(padding, 0)
        while len(header := self._bytes(place, place + _BLOCK_HEADER.size)) == _BLOCK_HEADER.size:
            magic, header_size, _, compression, allocated, used, _ = _BLOCK_HEADER.unpack(header)
            if magic != _BLOCK_MAGIC:
                break
            start = place + len(magic) + 2 + header_size
            blocks.append(_Block(start, start + used, start + allocated, compression))
            place = blocks[-1].next_block
        return blocks

    def _block_of(self, array: Node) -> _Block:
        """The block that holds this array alone, from its first byte and in order."""
        if not array["source"].isdigit() or {"offset", "strides", "mask"} & set(array):
            raise UnusualLayoutError
        if int(array["source"]) >= len(self._blocks):
            raise FrameError("the file is truncated or damaged: one of its arrays is missing")
        block = self._blocks[int(array["source"])]
        if block.compression not in (_PLAIN, _LZ4):
            raise UnusualLayoutError
        return block

    def _unpacked(self, block: _Block, start: int, end: int) -> bytes:
        """A range of the bytes that an LZ4 block unpacks to. It is packed in pieces, and the others are skipped."""
        import lz4.block

        parts = []
        place = block.start
        unpacked_before = 0
        while place < block.end and unpacked_before < end:
            sizes = self._bytes(place, place + 8)
            packed_size = int.from_bytes(sizes[:4], "big")
            unpacked_size = int.from_bytes(sizes[4:], "little")
            if not 0 < packed_size <= block.end - place or unpacked_size > 256 * packed_size:  # LZ4's highest ratio
                raise FrameError("the file is truncated or damaged: one of its arrays cannot be unpacked")
            if unpacked_before + unpacked_size > start:
                piece = lz4.block.decompress(self._bytes(place + 4, place + 4 + packed_size))
                parts.append(piece[max(start - unpacked_before, 0) : end - unpacked_before])
            place += 4 + packed_size
            unpacked_before += unpacked_size
        return b"".join(parts)

    def _bytes(self, start: int, end: int) -> bytes:
        self.stream.seek(start)
        return self.stream.read(max(end - start, 0))


def shape_of(array: Node) -> tuple[int, ...]:
    """The shape of the array that a node stands for."""
    return tuple(map(int, array["shape"]))


@cache
def _missing_packages() -> list[str]:
    return [name for name in _EXTRA if find_spec(name) is None]


def _tree_text(stream: IO[bytes]) -> bytes:
    """The file's start, up to the end of its tree."""
    text = stream.read(_READ_SIZE)
    if not text.startswith(b"#ASDF"):
        raise FrameError("the file is not ASDF, although its name says so")
    while not (end := _END_OF_TREE.search(text)):
        more = stream.read(len(text))
        if not more or len(text) > limits.MAX_TREE_BYTES:
            raise FrameError("the file is truncated or damaged: its ASDF tree has no end")
        text += more
    return text[: end.end()]


def _parsed_without(sections: re.Pattern[bytes], text: bytes) -> Node:
    """The YAML without some sections, which saves time; or whole, if the rest refers to an anchor in them."""
    import yaml

    try:
        return _parsed(sections.sub(b"", text))
    except yaml.YAMLError:
        return _parsed(text)


def _parsed(text: bytes) -> Node:
    """The YAML as plain values. Nothing in it is run, whatever its tags."""
    import yaml

    made: dict[int, Any] = {}  # so that an alias shares its anchor's value

    def plain(node: Any) -> Any:
        if isinstance(node, yaml.ScalarNode):
            return None if node.value == "null" and not node.style else node.value
        if id(node) not in made:
            made[id(node)] = mapping(node) if isinstance(node, yaml.MappingNode) else list(map(plain, node.value))
        return made[id(node)]

    def mapping(node: Any) -> Node:
        found = Node((key.value, plain(value)) for key, value in node.value)
        found.tag = node.tag.rpartition("/")[2].rpartition("-")[0]
        return found

    tree = plain(yaml.compose(text, getattr(yaml, "CBaseLoader", yaml.BaseLoader)))
    return tree if isinstance(tree, Node) else Node()
