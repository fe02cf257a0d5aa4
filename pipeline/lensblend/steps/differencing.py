"""What the two ways of taking differences are given, and what they return. Part of `match`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

from lensblend.data.arrays import Position
from lensblend.data.dataset import Dataset, Epoch
from lensblend.data.lazy import Deferred, Lazy
from lensblend.data.mapper import Outcomes
from lensblend.data.own_pixels import OwnDifference
from lensblend.dithered.difference import drawn_on_grid, scale_as_kernel
from lensblend.dithered.model import FieldModel
from lensblend.records.match import BandReference
from lensblend.subtraction.kernel import Kernel
from lensblend.subtraction.reference import Reference
from lensblend.subtraction.subtracted import (
    PackedDifference,
    SubtractedEpoch,
    SubtractionPlan,
    SubtractionQuality,
)

E = TypeVar("E", bound=Epoch)


@dataclass(frozen=True)
class Differencing:
    """The frames from which references are to be subtracted."""

    datasets: Sequence[Dataset[Epoch]]  # the largest first
    target: Position  # on the main grid
    frame_keys: Mapping[str, str]  # of each frame's stored pixels, by its name
    earlier: Mapping[str, BandReference]  # by dataset: an earlier run's references, if they may still serve
    named: Sequence[str]  # the frames that the settings want in the references


@dataclass(frozen=True)
class BuiltReference:
    """A dataset's reference, and its record."""

    reference: Lazy[Reference]
    record: BandReference
    field_model: Lazy[FieldModel] | None = None  # of undersampled frames. The reference is its sky at the event's peak


@dataclass(frozen=True)
class Difference:
    """One frame's kernel and difference, before its flux scale is measured."""

    difference: Lazy[PackedDifference]
    kernel: Lazy[Kernel]
    quality: SubtractionQuality
    frame_key: str  # of the registered frame, whose pixels the difference shares
    key: str = ""  # of its own pixels, once a stage has stored them
    own: Lazy[OwnDifference] | None = None  # of an undersampled frame, from which the first two are drawn

    @classmethod
    def on_own_pixels(
        cls,
        own: Lazy[OwnDifference],
        shape: tuple[int, int],
        quality: SubtractionQuality,
        frame_key: str,
        key: str = "",
    ) -> Difference:
        """That of an undersampled frame, whose fine grid has that shape."""
        return cls(
            Deferred(drawn_on_grid, (own, shape)), Deferred(scale_as_kernel, (own, shape)), quality, frame_key, key, own
        )

    def added_to(self, epoch: Epoch) -> SubtractedEpoch:
        """The epoch that it was made from, with this difference."""
        return SubtractedEpoch(
            **vars(epoch), difference=self.difference, kernel=self.kernel, quality=self.quality, own_difference=self.own
        )


@dataclass(frozen=True)
class Differenced:
    """The references and the plans, by dataset, and each frame's difference."""

    references: dict[str, BuiltReference]
    plans: dict[str, SubtractionPlan]
    differences: Outcomes[Difference]


def undated(epoch: E) -> E:
    """The epoch for work on its pixels alone. New frames can correct every date a little, and must not redo that."""
    return replace(epoch, hjd=0.0, bjd_tdb=0.0)
