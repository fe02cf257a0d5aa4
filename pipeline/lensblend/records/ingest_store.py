"""The arrays and the items that `ingest` keeps in the output folder: how they are saved, and read back.

No science pixels are stored. `load_frame` reads the user's file again, which costs about as much as reading a copy.
"""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import unquote_to_bytes, urlsplit

import numpy as np

from lensblend.calibration.filters import FilterSplit, find_filter_split
from lensblend.calibration.masters import Masters
from lensblend.calibration.series import FrameNumbers, FramePlan, HotPixelMap
from lensblend.data.arrays import Array, Position
from lensblend.data.box import Box
from lensblend.data.frame import Frame
from lensblend.data.noise import NoiseModel
from lensblend.data.supplied_psf import SuppliedPsf
from lensblend.engine.records import Record
from lensblend.engine.storage import Entry, Store, fingerprint
from lensblend.engine.workspace import Workspace
from lensblend.errors import FrameError
from lensblend.io.dating import FrameDates
from lensblend.io.duplicates import FrameSignature
from lensblend.io.exposure import Exposure
from lensblend.io.files import stamp_of
from lensblend.io.library import MasterRequest, StoredMaster
from lensblend.io.masters import make_master
from lensblend.io.psf_planes import read_psf_image
from lensblend.io.recipe import FrameMaps, FrameRecipe, MasterKeys
from lensblend.io.reduction import load_file, measure_file, read_hot_pixels
from lensblend.io.sorting import ListedFrame
from lensblend.records.ingest import FrameSource, IngestedFrame, PsfSource
from lensblend.registration.stars import Stars

_BRIGHTEST = 12  # stars, by which two versions of one exposure are known


class HeaderItem(Record):
    """One file's headers, as they were read."""

    exposures: list[Exposure]  # one, or one for each layer of a stack
    checksum: str  # of the bytes of the file and of its companions


class MasterItem(Record):
    """One master bias, dark or flat. Its image is in the store."""

    master: StoredMaster


class FrameItem(Record):
    """What was measured on one science frame."""

    numbers: FrameNumbers
    recipe: FrameRecipe
    maps: tuple[str, ...]  # the names of its small arrays in the store
    digest: str  # of its pixels
    brightest: list[Position]  # stars, in the file's own pixels


class HotPixelItem(Record):
    """A search for one detector's hot pixels."""

    map: HotPixelMap | None  # None if there are none


class FilterItem(Record):
    """A check that one dataset is of one filter."""

    split: FilterSplit | None


@dataclass(frozen=True)
class FrameJob:
    """All that goes into the measuring of one science frame in a file."""

    frame: ListedFrame
    masters: MasterKeys
    plan: FramePlan

    @property
    def key(self) -> str:
        """The key of the frame's arrays in the store: a digest of all that they depend on."""
        file = self.frame.file
        exposure = self.frame.exposure_to_read
        return fingerprint(
            "frame",
            self.frame.name,
            [file.checksum, *(companion.role for companion in file.companions)],
            [exposure.plane, exposure.layout, self.frame.overrides.bad_bits],
            [self.masters, self.plan.stated, self.plan.hot_pixels and self.plan.hot_pixels.digest],
        )


@dataclass(frozen=True)
class MeasuredFile:
    """A science frame in a file, with what was measured on it."""

    job: FrameJob
    item: FrameItem

    @property
    def signature(self) -> FrameSignature:
        """What tells whether it is a duplicate."""
        return FrameSignature(self.job.frame, self.item.digest, self.item.brightest, bool(self.job.masters.flat))

    def record(self, dates: FrameDates, index: int) -> IngestedFrame:
        """The frame's record, given the dates of all the frames and its own place among them."""
        frame = self.job.frame
        trim = frame.exposure.layout.trim
        source = FrameSource(
            path=frame.file.path.as_uri(),
            stamp=frame.file.stamp,
            recipe=self.item.recipe,
            masters=self.job.masters,
            maps=self.item.maps,
        )
        return IngestedFrame.measured(
            self.item.numbers,
            name=frame.name,
            key=self.job.key,
            band=frame.membership.band,
            dataset=frame.membership.dataset,
            telescope=frame.membership.camera.telescope,
            camera=frame.membership.camera.name,
            hjd=dates.hjd[index],
            bjd_tdb=dates.bjd_tdb[index],
            timed=dates.timed[index],
            exposure=frame.seconds or None,
            shape=trim.shape,
            trim_corner=(trim.x0, trim.y0),
            wcs=frame.exposure.wcs,
            detector=frame.exposure.facts.detector,
            site=frame.exposure.facts.site,
            from_earth=dates.from_earth[index],
            unit=frame.exposure.unit,
            registered=bool(frame.overrides.registered),
            psf=_psf_source(frame),
            checksum=frame.file.checksum,
            source=source,
        )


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


def store_frame(store: Store, job: FrameJob) -> FrameItem:
    """Measure a science frame, save its small arrays and its stars, and return the rest."""
    plan = job.plan
    found = measure_file(
        job.frame.file,
        job.frame.exposure_to_read,
        open_masters(store, job.masters),
        plan.stated,
        store.load_mask(plan.hot_pixels.key) if plan.hot_pixels else None,
        bad_bits=job.frame.overrides.bad_bits,
        seek_patterns=plan.seek_patterns,
    )
    maps = found.maps
    arrays = {
        "noise": np.stack([maps.noise.floor, maps.noise.slope]),
        "overscan": maps.overscan,
        "bad": maps.bad,
        "saturated": maps.saturated,
    }
    saved = {name: array for name, array in arrays.items() if array is not None and array.size}
    for name, array in saved.items():
        store.save_image(job.key, name, array)
    stars = found.measurement.stars
    store.save(job.key, **stars.arrays())
    brightest = stars.positions[:_BRIGHTEST] + np.array([plan.trim.x0, plan.trim.y0])
    return FrameItem(
        numbers=FrameNumbers.of(found.measurement),
        recipe=found.recipe,
        maps=tuple(saved),
        digest=found.digest,
        brightest=brightest.round(2).tolist(),
    )


def load_frame(workspace: Workspace, frame: IngestedFrame, box: Box | None = None) -> Frame:
    """The frame's calibrated and masked pixels, read again from the user's file.

    With a box, only the part of it that is on the frame, at that part's cost. The noise is counted from its corner.
    """
    source = frame.source
    if source is None:
        raise FrameError("it has no file")
    path = _path_of(source.path)
    if stamp_of(path) != source.stamp:
        what = "has changed" if path.exists() else f"is gone from {path.parent}"
        raise FrameError(f"the file {what} since it was ingested; use `lensblend run` to read the frames again")
    store = workspace.store("ingest")
    arrays = {name: store.open_image(frame.key, name) for name in source.maps}
    maps = FrameMaps(
        overscan=arrays.get("overscan", np.empty((0, 0))),
        noise=NoiseModel(*np.array(arrays["noise"])),
        bad=arrays.get("bad"),
        saturated=arrays.get("saturated"),
    )
    return load_file(path, source.recipe, maps, open_masters(store, source.masters), box)


def load_stars(entry: Entry) -> Stars:
    """The stars that were found in the frame that is stored there, in its own trimmed pixels."""
    return Stars.from_arrays(entry.load())


def load_psf(source: PsfSource) -> SuppliedPsf:
    """The PSF that came with a frame, at that frame's seeing and on its own pixel axes."""
    return read_psf_image(_path_of(source.path), source.plane)


def entries_of(store: Store, frame: IngestedFrame) -> tuple[Entry, ...]:
    """All that is stored for the frame: its own arrays, and its masters."""
    masters = frame.source.masters if frame.source else MasterKeys()
    return tuple(store.entry(key) for key in (frame.key, masters.bias, masters.dark, masters.flat) if key)


def _psf_source(frame: ListedFrame) -> PsfSource | None:
    """Where the frame's PSF is: in a plane of its own file, or else in a file beside it."""
    if plane := frame.exposure.companions.get("psf"):
        return PsfSource(path=frame.file.path.as_uri(), plane=plane)
    beside = next((companion for companion in frame.file.companions if companion.role == "psf"), None)
    return PsfSource(path=beside.path.as_uri(), plane=None) if beside else None


def _path_of(uri: str) -> Path:
    return Path(os.fsdecode(unquote_to_bytes(urlsplit(uri).path)))
