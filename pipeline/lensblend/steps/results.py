"""What each step returns: all that the step before it did, and its own part.

Each part is a record, which holds the numbers, warnings and notes, and the datasets or images that go with it. Pixels
are read only when asked for, from memory or from an output folder.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Self

from lensblend.data.arrays import Array
from lensblend.data.box import Box
from lensblend.data.dataset import Dataset, Epoch
from lensblend.data.frame import Frame
from lensblend.data.lazy import Lazy
from lensblend.dithered.model import FieldModel
from lensblend.inference.point import PointPosterior
from lensblend.inference.scene import ScenePosterior
from lensblend.photometry.measured import MeasuredDataset
from lensblend.products.images import ImageShelf
from lensblend.records.diagnose import Diagnosed
from lensblend.records.images import Imaged
from lensblend.records.ingest import Ingested
from lensblend.records.match import Matched
from lensblend.records.model import Modelled
from lensblend.records.photometry import Measured
from lensblend.records.register import Registered
from lensblend.records.rescale import Rescaled
from lensblend.records.together import Records
from lensblend.registration.stars import Stars
from lensblend.subtraction.subtracted import SubtractedEpoch, SubtractionPlan


@dataclass(frozen=True)
class FramePixels:
    """The way to one calibrated frame's own pixels, and to the stars that were found on them."""

    read: Callable[[Box], Frame]  # gives a part, so that a small window of a large frame is quick
    stars: Lazy[Stars]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Frames:
    """The calibrated, dated science frames."""

    ingested: Ingested
    pixels: Mapping[str, FramePixels]  # by the frame's name

    @classmethod
    def after(cls, earlier: Frames, **own: Any) -> Self:
        """This step's result, from an `earlier` one and the step's `own` fields. What later steps had added is left."""
        inherited = {one.name: getattr(earlier, one.name) for one in fields(cls.__mro__[1])}
        return cls(**inherited, **own)

    @property
    def records(self) -> Records:
        """The records of all the steps so far."""
        return Records(**{one.name: getattr(self, one.name, None) for one in fields(Records)})


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Registration(Frames):
    """Each camera's frames on one grid."""

    registered: Registered
    registered_datasets: list[Dataset[Epoch]]  # the one with the most frames first


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Matching(Registration):
    """Each dataset's reference, and each frame's kernel and difference."""

    matched: Matched
    plans: dict[str, SubtractionPlan]  # by dataset; each holds its reference
    unscaled_epochs: dict[str, SubtractedEpoch]  # by the frame's name
    field_models: dict[str, Lazy[FieldModel]] = field(default_factory=dict)  # by dataset, for undersampled frames


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Subtraction(Matching):
    """The differences, on their reference's flux scale."""

    rescaled: Rescaled
    subtracted_datasets: list[Dataset[SubtractedEpoch]]  # the one with the most frames first


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Photometry(Subtraction):
    """The source's position and light curves, and the stars around it."""

    measured: Measured
    datasets: dict[str, MeasuredDataset]  # by name, the best measured first
    # Those of them that have new frames, without these. The source was fitted to the rest, which are settled
    settled: dict[str, MeasuredDataset] = field(default_factory=dict)

    @property
    def settled_datasets(self) -> dict[str, MeasuredDataset]:
        """Every dataset with only its settled frames, of which all images are made."""
        return self.datasets | self.settled


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Solutions(Photometry):
    """Each model's magnifications and fluxes, and what the images say with no model."""

    modelled: Modelled
    scene: ScenePosterior | None  # None in a folder of another version of lensblend, which stored none that we can read


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Images(Solutions):
    """Each model's B and S."""

    imaged: Imaged
    stacked_datasets: dict[str, MeasuredDataset]  # the `settled_datasets`, with the further terms that their stacks fit
    shelf: ImageShelf  # holds the whole images, under the paths that the records give


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Verdicts(Images):
    """What the images say of each model, and its physical values."""

    diagnosed: Diagnosed
    sweep_stamps: dict[str, dict[str, Array]]  # by model and dataset: (steps, side, side), B at each seeing threshold
    maps: dict[str, dict[str, Array]]  # the `PosteriorMaps` under each name in `diagnosed.maps`
    points: dict[str, PointPosterior] = field(default_factory=dict)  # by model: the light on the source. Not stored
