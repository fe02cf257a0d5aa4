"""Which values of a mask mark bad pixels. Many only mark stars, or faults that have been mended."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from lensblend.data.arrays import Array


class MaskMeaning(Protocol):
    """How to read one kind of mask. Both methods take (rows, columns) int64 flags, and give booleans."""

    def is_bad(self, flags: Array) -> Array:
        """True at the pixels that are of no use."""

    def is_saturated(self, flags: Array) -> Array:
        """Of those, true at the ones that are saturated. Its value at the others does not matter."""


@dataclass(frozen=True)
class BitMask:
    """A mask in which each bit has a meaning of its own. Each field is a sum of the bits' values."""

    bad: int
    saturated: int = 0

    def is_bad(self, flags: Array) -> Array:
        return np.asarray(flags & self.bad != 0)

    def is_saturated(self, flags: Array) -> Array:
        return np.asarray(flags & self.saturated != 0)


@dataclass(frozen=True)
class CodeMask:
    """A mask in which each pixel holds one code. All are bad but the `harmless` ones."""

    harmless: tuple[int, ...]
    saturated: tuple[int, ...] = ()

    def is_bad(self, flags: Array) -> Array:
        return ~np.isin(flags, self.harmless)

    def is_saturated(self, flags: Array) -> Array:
        return np.isin(flags, self.saturated)


def likeliest_meaning(flags: Array) -> MaskMeaning:
    """For a mask that nothing explains: any value but 0 is bad, unless it is the good pixels that are marked."""
    is_inverted = np.count_nonzero(flags) > 0.9 * flags.size
    return CodeMask(harmless=(int(np.median(flags[::4, ::4])) if is_inverted else 0,))
