"""Frames that are already in memory, masked and with their noise and stars measured, as `ingest` does with files."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from lensblend.calibration.camera import StatedDetector
from lensblend.calibration.detector import ArrayFrame, PreparedFrame, prepare_frames
from lensblend.calibration.messages import IngestMessages
from lensblend.calibration.series import FrameNumbers
from lensblend.data.arrays import Array
from lensblend.data.box import Box
from lensblend.data.frame import Frame
from lensblend.data.lazy import InMemory
from lensblend.data.site import Site
from lensblend.errors import InputError
from lensblend.io.datasets import Overrides
from lensblend.io.sorting import excluded_frames
from lensblend.records.ingest import Ingested, IngestedFrame
from lensblend.settings.schema import Settings
from lensblend.steps.results import FramePixels, Frames


@dataclass(frozen=True, eq=False)
class GivenFrame:
    """One flat-fielded frame, and what the user says of it."""

    name: str
    image: Array  # (rows, columns), in counts
    hjd: float  # UTC, mid-exposure
    bjd_tdb: float
    band: str
    dataset: str | None = None  # None where all the frames are of one camera, and so each band is a dataset
    mask: Array | None = None  # the image's shape: true at bad pixels
    variance: Array | None = None  # the image's shape, in counts²
    wcs: dict[str, str | float | int] | None = None  # FITS cards
    site: Site | None = None


def prepare(frames: Sequence[GivenFrame], settings: Settings, direction: tuple[float, float] | None) -> Frames:
    """Measure each frame's noise, bad pixels and stars. One that is of no use is set aside.

    Args:
        frames: in any order.
        settings: [instrument] and [datasets.NAME] give the gain, read noise and saturation. Any other is measured.
        direction: the field's (ra, dec) in degrees, if it is known.
    """
    messages = IngestMessages()
    set_aside = excluded_frames({frame.name: Path(frame.name) for frame in frames}, settings.exclude, messages)
    kept = {frame.name: frame for frame in frames if frame.name not in set_aside}
    prepared = prepare_frames([_as_arrays(frame, _overrides(frame, settings)) for frame in kept.values()], messages)
    set_aside |= prepared.rejected
    if settings.target.frame == frames[0].name and frames[0].name in set_aside:
        reason = set_aside[frames[0].name]
        raise InputError(f"The first frame gives the pixel grid, but {reason}. Put a good frame first.")
    records = [_record_of(kept[name], found, _overrides(kept[name], settings)) for name, found in prepared.done.items()]
    pixels = {
        name: FramePixels(partial(_cut, found.frame), InMemory(found.measurement.stars))
        for name, found in prepared.done.items()
    }
    return Frames(ingested=Ingested.gathered(records, direction, set_aside, messages), pixels=pixels)


def _overrides(frame: GivenFrame, settings: Settings) -> Overrides:
    """What the settings say of a frame: under its dataset's name, or else under [instrument]."""
    by_dataset = {rule.name: rule.overrides for rule in settings.dataset_rules}
    return by_dataset.get(frame.dataset or frame.band, settings.instrument.overrides)


def _as_arrays(frame: GivenFrame, overrides: Overrides) -> ArrayFrame:
    """The frame as calibration takes it. Those of one camera share its gain, its saturation and its hot pixels."""
    return ArrayFrame(
        name=frame.name,
        image=frame.image,
        stated=StatedDetector.by_the_user(overrides.gain, overrides.read_noise, overrides.saturation),
        mask=frame.mask,
        variance=frame.variance,
        dataset=frame.dataset or frame.band,
        camera=(frame.dataset, overrides),
    )


def _record_of(frame: GivenFrame, prepared: PreparedFrame, overrides: Overrides) -> IngestedFrame:
    """What `ingest` would record of this frame, but for its file."""
    return IngestedFrame.measured(
        FrameNumbers.of(prepared.measurement),
        name=frame.name,
        key="",
        band=frame.band,
        dataset=frame.dataset or frame.band,
        hjd=frame.hjd,
        bjd_tdb=frame.bjd_tdb,
        exposure=None,
        shape=prepared.frame.image.shape,
        wcs=frame.wcs,
        site=frame.site,
        registered=bool(overrides.registered),
    )


def _cut(frame: Frame, box: Box) -> Frame:
    return Frame(box.cut(frame.image), box.cut(frame.mask, 0), frame.noise.from_corner_of(box))
