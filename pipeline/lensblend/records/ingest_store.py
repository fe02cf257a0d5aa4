"""The arrays and the items that `ingest` keeps in the output folder: how they are saved, and read back.

No science pixels are stored. `load_frame` reads the user's file again, which costs about as much as reading a copy.
"""

from __future__ import annotations

import os
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import unquote_to_bytes, urlsplit

import numpy as np

from lensblend.calibration.camera import DetectorEvidence
from lensblend.calibration.filters import FilterSplit, find_filter_split
from lensblend.calibration.masters import Masters
from lensblend.data.arrays import Array, Position
from lensblend.data.box import Box
from lensblend.data.frame import Frame
from lensblend.data.noise import NoiseModel
from lensblend.data.reading import Reading
from lensblend.engine.records import Record
from lensblend.engine.storage import Entry, Store, fingerprint
from lensblend.engine.workspace import Workspace
from lensblend.errors import FrameError
from lensblend.io.dating import date_frames
from lensblend.io.exposure import Exposure
from lensblend.io.files import stamp_of
from lensblend.io.library import MasterRequest, StoredMaster
from lensblend.io.masters import make_master
from lensblend.io.messages import IngestMessages, detector_notes
from lensblend.io.pointing import Direction
from lensblend.io.recipe import FrameMaps, FrameRecipe, MasterKeys
from lensblend.io.reduction import load_file, measure_file
from lensblend.io.series import FramePlan, HotPixelMap, read_hot_pixels
from lensblend.io.sorting import FrameSignature, ListedFrame
from lensblend.records.ingest import FrameSource, Ingested, IngestedFrame
from lensblend.registration.stars import Stars

_COPIED_TO_THE_RECORD = ("sky", "fwhm", "elongation", "star_count", "gain", "read_noise", "saturation")


class HeaderItem(Record):
    """One file's header, as it was read."""

    exposure: Exposure
    checksum: str  # of the bytes of the file and of its companions


class MasterItem(Record):
    """One master bias, dark or flat. Its image is in the store."""

    master: StoredMaster


class FrameItem(Record):
    """What was measured on one science frame. Most fields are those of `IngestedFrame` and `FrameSource`."""

    recipe: FrameRecipe
    maps: tuple[str, ...]
    sky: float
    fwhm: float
    elongation: float
    star_count: int
    gain: Reading[float]
    read_noise: Reading[float]
    saturation: Reading[float] | None
    doubts: tuple[str, ...]
    digest: str
    brightest: list[Position]  # stars, in the file's own pixels
    evidence: DetectorEvidence


class HotPixelItem(Record):
    """A search for one detector's hot pixels."""

    map: HotPixelMap | None  # None if there are none


class FilterItem(Record):
    """A check that one dataset is of one filter."""

    split: FilterSplit | None


def frame_key(plan: FramePlan) -> str:
    """The key of a frame's arrays in the store."""
    return fingerprint("frame", *plan.identity)


@dataclass(frozen=True)
class MeasuredFrame:
    """A science frame, with what was measured on it."""

    plan: FramePlan
    item: FrameItem

    @property
    def listed(self) -> ListedFrame:
        return self.plan.frame

    @property
    def signature(self) -> FrameSignature:
        return FrameSignature(self.listed, self.item.digest, self.item.brightest, bool(self.plan.masters.flat))


def open_masters(store: Store, keys: MasterKeys) -> Masters:
    """The stored master images, mapped read-only."""

    def image(key: str | None) -> Array | None:
        return store.open_image(key, "master") if key else None

    return Masters(image(keys.bias), image(keys.dark), keys.dark_scale, image(keys.flat), keys.dark_holds_bias)


def store_master(store: Store, key: str, request: MasterRequest) -> MasterItem:
    """Make a master bias, dark or flat, and save it under the key."""
    below = open_masters(store, request.below)
    frames = [(frame.file.path, frame.exposure) for frame in request.frames]
    made = make_master(frames, request.layout, bias=below.bias, dark=below.dark, dark_exposure=request.dark_seconds)
    store.save_image(key, "master", made.image)
    return MasterItem(master=StoredMaster(key, request.frames[0].seconds, made.scatter, made.skipped))


def store_hot_pixels(store: Store, key: str, fwhm: float, frames: Sequence[ListedFrame]) -> HotPixelItem:
    """Search frames of one detector for hot pixels, and save their map."""
    hot = read_hot_pixels(frames, fwhm)
    if not hot.any():
        return HotPixelItem(map=None)
    store.save_mask(key, hot)
    digest = fingerprint(np.flatnonzero(hot).tolist())
    return HotPixelItem(map=HotPixelMap(key, digest, int(hot.sum()), frames[0].exposure.layout.trim))


def compare_filters(store: Store, keys: Sequence[str]) -> FilterItem:
    """Compare the stored stars of one dataset's frames."""
    return FilterItem(split=find_filter_split([Stars.from_arrays(store.load(key)) for key in keys]))


def store_frame(store: Store, plan: FramePlan) -> FrameItem:
    """Measure a science frame, save its small arrays and its stars, and return the rest."""
    key, hot = frame_key(plan), store.load_mask(plan.hot_pixels.key) if plan.hot_pixels else None
    masters = open_masters(store, plan.masters)
    found = measure_file(
        plan.frame.file, plan.frame.exposure_to_read, masters, plan.stated, hot, seek_patterns=plan.seek_patterns
    )
    measurement, stars, maps = found.measurement, found.measurement.stars, found.maps
    arrays = {"noise": np.stack([maps.noise.floor, maps.noise.slope]), "overscan": maps.overscan, "bad": maps.bad}
    saved = {name: array for name, array in arrays.items() if array is not None and array.size}
    for name, array in saved.items():
        store.save_image(key, name, array)
    store.save(key, **stars.arrays())
    corner = found.recipe.layout.trim[:2]
    return FrameItem(
        recipe=found.recipe,
        maps=tuple(saved),
        sky=stars.sky - found.recipe.pedestal,
        fwhm=stars.fwhm,
        elongation=stars.elongation,
        star_count=len(stars.x),
        gain=measurement.gain,
        read_noise=measurement.read_noise,
        saturation=measurement.saturation,
        doubts=measurement.doubts,
        digest=found.digest,
        evidence=measurement.evidence,
        brightest=(np.c_[stars.x, stars.y][:12] + corner).round(2).tolist(),
    )


def ingest_record(
    measured: list[MeasuredFrame], target: Direction | None, set_aside: dict[str, str], messages: IngestMessages
) -> Ingested:
    """Date the usable frames, which come in order of name, and gather them into the stage's record."""
    dates = date_frames([frame.listed for frame in measured], target, messages)
    frames = []
    for index, frame in enumerate(measured):
        file, exposure, item = frame.listed.file, frame.listed.exposure, frame.item
        membership = frame.listed.membership
        for doubt in item.doubts:
            messages.doubt(file.name, doubt)
        source = FrameSource(
            path=file.path.as_uri(), stamp=file.stamp, recipe=item.recipe, masters=frame.plan.masters, maps=item.maps
        )
        frames.append(
            IngestedFrame(
                name=file.name,
                key=frame_key(frame.plan),
                checksum=file.checksum,
                band=membership.band,
                dataset=membership.dataset,
                telescope=membership.camera.telescope,
                camera=membership.camera.name,
                hjd=dates.hjd[index],
                bjd_tdb=dates.bjd_tdb[index],
                timed=dates.timed[index],
                exposure=frame.listed.seconds or None,
                shape=exposure.layout.trim.shape,
                trim_corner=exposure.layout.trim[:2],
                wcs=exposure.wcs,
                site=exposure.facts.site,
                source=source,
                **{name: getattr(item, name) for name in _COPIED_TO_THE_RECORD},
            )
        )
    notes = _dataset_notes(frames)
    ra, dec = dates.direction or (None, None)
    return Ingested(
        frames=sorted(frames, key=lambda frame: frame.hjd),
        ra=ra,
        dec=dec,
        set_aside=set_aside,
        warnings=messages.all_warnings({frame.name for frame in frames}),
        notes=messages.all_notes() + notes,
    )


def _dataset_notes(frames: list[IngestedFrame]) -> list[str]:
    """The detector's values; for each camera by itself, with its datasets, if there are several."""
    cameras = defaultdict(list)
    for frame in frames:
        cameras[frame.telescope, frame.camera].append(frame)
    notes = []
    for names, own in cameras.items():
        if len(cameras) > 1 or any(frame.dataset != frame.band for frame in own):
            counts = Counter(frame.dataset for frame in own)
            listed = ", ".join(f"{name} ({count} frames)" for name, count in sorted(counts.items()))
            notes.append(f"Datasets from {', '.join(filter(None, names)) or 'an unnamed telescope'}: {listed}.")
        notes += detector_notes(
            [frame.gain for frame in own],
            [frame.read_noise for frame in own],
            [frame.saturation for frame in own],
            [frame.source.recipe.pedestal for frame in own if frame.source],
        )
    return notes


def load_frame(workspace: Workspace, frame: IngestedFrame, box: Box | None = None) -> Frame:
    """The frame's calibrated and masked pixels, read again from the user's file.

    With a box, only the part of it that is on the frame, at that part's cost. The noise is counted from its corner.
    """
    if frame.source is None:
        raise FrameError("it has no file")
    source, store = frame.source, workspace.store("ingest")
    path = Path(os.fsdecode(unquote_to_bytes(urlsplit(source.path).path)))
    if stamp_of(path) != source.stamp:
        what = "has changed" if path.exists() else f"is gone from {path.parent}"
        raise FrameError(f"the file {what} since it was ingested; use `lensblend run` to read the frames again")
    arrays = {name: store.open_image(frame.key, name) for name in source.maps}
    maps = FrameMaps(
        arrays.get("overscan", np.empty((0, 0))), NoiseModel(*np.array(arrays["noise"])), arrays.get("bad")
    )
    return load_file(path, source.recipe, maps, open_masters(store, source.masters), box)


def load_stars(entry: Entry) -> Stars:
    """The stars that were found in the frame that is stored there, in its own trimmed pixels."""
    return Stars.from_arrays(entry.load())


def entries_of(store: Store, frame: IngestedFrame) -> tuple[Entry, ...]:
    """All that is stored for the frame: its own arrays, and its masters."""
    masters = frame.source.masters if frame.source else MasterKeys()
    return tuple(store.entry(key) for key in (frame.key, masters.bias, masters.dark, masters.flat) if key)
