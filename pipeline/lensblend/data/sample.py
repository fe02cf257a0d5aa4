"""A sample of a series of frames that seldom changes when a frame is added."""

import hashlib
import os
from collections.abc import Callable, Sequence
from typing import TypeVar

T = TypeVar("T")


def fair_sample(items: Sequence[T], most: int, name_of: Callable[[T], str]) -> list[T]:
    """At most so many of the items, in their order. Each one's lot is drawn from its name alone."""
    lots = [hashlib.sha256(os.fsencode(name_of(item))).digest() for item in items]
    drawn = set(sorted(lots)[:most])
    return [item for item, lot in zip(items, lots, strict=True) if lot in drawn]
