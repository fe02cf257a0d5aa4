"""The reader of Roman's Level 2 files and their cutouts: `data`, `err` and `dq` as planes."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lensblend.data.arrays import Array
from lensblend.data.box import Box
from lensblend.errors import FrameError
from lensblend.io.cards import Card, Cards
from lensblend.io.fits_bounds import check_shape
from lensblend.io.planes import Plane, Table
from lensblend.io.roman.asdf_file import AsdfFile, Node, UnusualLayoutError, shape_of
from lensblend.io.roman.metadata import metadata_cards
from lensblend.io.roman.wcs import wcs_cards

_ARRAYS = ("data", "err", "dq")  # a plane's number is its place here
_PLANE_NAMES = ("SCI", "ERR", "DQ")
_DISPERSERS = ("GRISM", "PRISM")


@dataclass(frozen=True)
class RomanFile:
    """An `ImageFile` on a file from `open_asdf`."""

    file: AsdfFile

    def planes(self) -> list[Plane]:
        """Those of the three that it has. A FrameError refuses any other product than a Level 2 image."""
        roman = self.file.tree.at("roman")
        if not isinstance(roman, Node):
            raise FrameError("it is an ASDF file, but not one of Roman's: it has no key `roman`")
        product = roman.at("meta", "model_type") or roman.at("meta", "reftype") or "ImageModel"
        if product != "ImageModel":
            raise FrameError(f"it is Roman's {product}, and no Level 2 image. Use the _cal files, or cutouts of them")
        if roman.at("meta", "instrument", "optical_element") in _DISPERSERS:
            raise FrameError("it holds spectra, and no image of the stars")
        planes: list[Plane] = [_Array(self, number) for number, key in enumerate(_ARRAYS) if roman.get(key)]
        planes = [plane for plane in planes if len(plane.shape) == 2 and 0 not in plane.shape]
        for plane in planes:
            check_shape(plane.shape)
        return planes

    def plane(self, number: int, column: str = "") -> Plane:
        """One of the three."""
        return _Array(self, number)

    def tables(self, rows: int) -> list[Table]:
        """It has none."""
        return []

    def cards(self) -> Cards:
        """Its metadata, but for the WCS."""
        return self._metadata

    @cached_property
    def _metadata(self) -> Cards:
        return metadata_cards(self.file.tree.at("roman", "meta") or Node())


@dataclass(frozen=True)
class _Array:
    """One of `_ARRAYS`. See `Plane` for each member."""

    image: RomanFile
    number: int
    column: str = ""
    version: int = 1
    ceiling: float | None = None

    @property
    def name(self) -> str:
        return _PLANE_NAMES[self.number]

    @property
    def shape(self) -> tuple[int, ...]:
        return shape_of(self._node)

    @cached_property
    def cards(self) -> Cards:
        """The WCS is among those of `data` alone."""
        rows, columns = self.shape
        own = {"NAXIS1": columns, "NAXIS2": rows} | ({} if self.number else wcs_cards(self.image.file, self.shape))
        return self.image.cards() | {key: Card(key, value) for key, value in own.items()}

    def read(self, box: Box, layer: int = 0) -> Array:
        """As float32, in which the square of an error that is stored as float16 does not overflow."""
        return np.array(self._stored(box), np.float32, order="C")

    def read_flags(self, box: Box, layer: int = 0) -> Array:
        return self._stored(box).astype(np.int64)

    def check_complete(self) -> None:
        self.image.file.check_complete()

    def tabulated_distortion(self, pixels: Array) -> Array | None:
        return None

    @property
    def _node(self) -> Node:
        """The array's place in the tree. Older files give it as the value of a quantity."""
        node: Node = self.image.file.tree_without_metadata["roman"][_ARRAYS[self.number]]
        return node["value"] if node.tag == "quantity" else node

    def _stored(self, box: Box) -> Array:
        """A box in the file's own type. Only its rows are read, or the compressed pieces that hold them."""
        try:
            return self.image.file.rows(self._node, box.y0, box.y1)[:, box.x0 : box.x1]
        except UnusualLayoutError:
            with self.image.file.through_library() as tree:
                return np.array(tree["roman"][_ARRAYS[self.number]][box.y0 : box.y1, box.x0 : box.x1])
