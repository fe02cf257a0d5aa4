"""Frames that are already in memory, masked and with their noise and stars measured, as `ingest` does with files."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

from lensblend.calibration.detector import PreparedFrame, prepare_frames
from lensblend.data.arrays import Array
from lensblend.data.box import Box
from lensblend.data.frame import Frame
from lensblend.data.lazy import InMemory
from lensblend.data.site import Site
from lensblend.errors import FrameError, InputError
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
    cameras = defaultdict(list)
    for frame in frames:
        cameras[frame.dataset].append(frame)
    records = []
    pixels = {}
    set_aside = {}
    for dataset, members in cameras.items():
        for frame, prepared in zip(members, _prepare_camera(members, dataset, settings), strict=True):
            if isinstance(prepared, FrameError):
                set_aside[frame.name] = str(prepared)
            else:
                records.append(_record_of(frame, prepared))
                pixels[frame.name] = FramePixels(partial(_cut, prepared.frame), InMemory(prepared.measurement.stars))
    if settings.target.frame == frames[0].name and frames[0].name in set_aside:
        reason = set_aside[frames[0].name]
        raise InputError(f"The first frame gives the pixel grid, but {reason}. Put a good frame first.")
    ra, dec = direction or (None, None)
    records.sort(key=lambda record: record.hjd)
    return Frames(ingested=Ingested(frames=records, ra=ra, dec=dec, set_aside=set_aside), pixels=pixels)


def _prepare_camera(
    frames: Sequence[GivenFrame], dataset: str | None, settings: Settings
) -> list[PreparedFrame | FrameError]:
    """Prepare one camera's frames together, since they share its gain, its saturation and its hot pixels."""
    rules = {rule.name: rule.overrides for rule in settings.dataset_rules}
    stated = rules.get(dataset or "", settings.instrument.overrides)
    return prepare_frames(
        [frame.image for frame in frames],
        gain=stated.gain,
        read_noise=stated.read_noise,
        saturation=stated.saturation,
        masks=[frame.mask for frame in frames],
        variances=[frame.variance for frame in frames],
    )


def _record_of(frame: GivenFrame, prepared: PreparedFrame) -> IngestedFrame:
    """What `ingest` would record of this frame, but for its file."""
    measurement = prepared.measurement
    rows, columns = prepared.frame.image.shape
    return IngestedFrame(
        name=frame.name,
        key="",
        band=frame.band,
        dataset=frame.dataset or frame.band,
        hjd=frame.hjd,
        bjd_tdb=frame.bjd_tdb,
        exposure=None,
        shape=(rows, columns),
        sky=measurement.stars.sky - measurement.rules.pedestal,
        fwhm=measurement.stars.fwhm,
        elongation=measurement.stars.elongation,
        star_count=len(measurement.stars),
        wcs=frame.wcs,
        gain=measurement.gain,
        read_noise=measurement.read_noise,
        saturation=measurement.saturation,
        site=frame.site,
    )


def _cut(frame: Frame, box: Box) -> Frame:
    return Frame(box.cut(frame.image), box.cut(frame.mask, 0), frame.noise.from_corner_of(box))
