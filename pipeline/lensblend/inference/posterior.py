"""A model as the verdict takes it: its fluxes and magnifications in each dataset."""

from __future__ import annotations

from dataclasses import dataclass

from lensblend.coadd.images import ImagePair
from lensblend.data.arrays import Array
from lensblend.inference.controls import ControlStars
from lensblend.lensing.solution import SourceAndBlend
from lensblend.photometry.measured import MeasuredDataset


@dataclass(frozen=True)
class ModelledDataset:
    """A dataset as one model sees it."""

    dataset: MeasuredDataset
    controls: ControlStars
    magnification: Array  # (epochs,): A
    fluxes: SourceAndBlend
    sharp: ImagePair  # B_sharp and S_sharp around the source
