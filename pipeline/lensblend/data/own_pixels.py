"""Undersampled frames, which cannot be interpolated, and so stay on their own pixels beside a finer grid."""

from __future__ import annotations

from dataclasses import dataclass

from lensblend.data.arrays import Array
from lensblend.data.box import Box
from lensblend.data.frame import Frame
from lensblend.data.lazy import Lazy
from lensblend.data.noise import NoiseModel
from lensblend.data.transform import Transform

OVERSAMPLING = 3  # fine pixels along the side of a frame's. That holds every frequency that Roman's optics pass


@dataclass(frozen=True)
class OwnFrame:
    """The part of a frame that covers the fine grid."""

    pixels: Lazy[Frame]
    to_grid: Transform  # from those pixels to the fine grid's, as its matched stars give it
    visit: int  # frames of one season and one roll of the telescope share a visit, and so a sky and a PSF


@dataclass(frozen=True, eq=False)
class FrameFit:
    """How one frame differs from its visit's sky: pixel = background + Σ amplitude × shape of that sky at the pixel."""

    to_grid: Transform  # from its pixels to the fine grid's
    amplitudes: (
        Array  # (4,): of the sky itself, which is the flux scale, and of its curvatures xx, xy and yy: the jitter
    )
    background: float  # counts in one of its pixels

    @property
    def scale(self) -> float:
        return float(self.amplitudes[0])


@dataclass(frozen=True, eq=False)
class OwnDifference:
    """A frame less its visit's sky, on its own pixels and in its own counts."""

    image: Array  # the frame
    noise: NoiseModel
    residual: Array  # float16, in units of `unit`; NaN where masked or off the grid
    unit: float  # counts: the usual noise of a pixel
    fit: FrameFit


@dataclass(frozen=True, eq=False)
class Drift:
    """How the light on the source changes its shape over the years, as its stars part. See `dithered/drift.py`."""

    evidence: Array  # (terms,): `information` times the measured amplitudes
    information: Array  # (terms, terms): their inverse covariance, which need not have an inverse
    track: Array  # (2,): the motion about which they are taken, in fine pixels a year
    spread: float  # of the field stars' motions on each axis, in fine pixels a year


@dataclass(frozen=True, eq=False)
class SourceInVisits:
    """The source as each visit of a dataset shows it."""

    splines: dict[int, Array]  # by visit: its image of unit flux, on the box
    box: Box  # of the fine grid
    peak_visit: int  # the one that saw the event. The reference shows its sky
    drift: Drift | None  # None unless the visits span years
