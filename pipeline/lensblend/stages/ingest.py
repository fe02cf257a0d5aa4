"""`ingest`: tell the frames apart, calibrate and date them, and find their stars."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

from lensblend.calibration.filters import FilterSplit
from lensblend.calibration.messages import IngestMessages, some
from lensblend.calibration.series import FrameNumbers, FramePlan, HotPixelMap, check_filters, measure_series
from lensblend.data.mapper import Outcomes
from lensblend.engine.context import Context, Rejected
from lensblend.engine.storage import fingerprint
from lensblend.io import sorting
from lensblend.io.dating import date_frames
from lensblend.io.duplicates import find_duplicates
from lensblend.io.exposure import HeaderRequest, describe
from lensblend.io.files import FrameFile, checksum_of, is_asdf, signature_of
from lensblend.io.library import CalibrationLibrary, MasterRequest, StoredMaster
from lensblend.io.recipe import MasterKeys
from lensblend.io.sorting import ListedFrame
from lensblend.io.time_tables import TimeTable, read_time_table
from lensblend.records import ingest_store
from lensblend.records.ingest import Ingested
from lensblend.records.ingest_store import (
    FilterItem,
    FrameItem,
    FrameJob,
    HeaderItem,
    HotPixelItem,
    MasterItem,
    MeasuredFile,
)
from lensblend.stages.inputs import ingest_inputs

inputs = ingest_inputs


def run(context: Context) -> Ingested:
    """Read the headers, make the masters, measure each science frame, and date those that are of use."""
    settings = context.settings
    messages = IngestMessages()
    times = read_time_table(settings.instrument.times) if settings.instrument.times else None
    listed, set_aside = _list_frames(context, times, messages)

    science = sorting.science_frames(listed, settings.dataset_rules, settings.instrument.overrides, messages)
    set_aside |= {frame.name: frame.exposure.fault for frame in science if frame.exposure.fault}
    calibration = sorting.calibration_frames(listed, science, partial(_read_chip, context), messages)
    science = [frame for frame in science if frame.name not in set_aside]
    library = CalibrationLibrary(calibration, science, settings.dataset_rules, partial(_make_master, context), messages)
    choices = {frame.name: library.masters_for(frame) for frame in science}

    worker = _FileWorker(
        context,
        frames={frame.name: frame for frame in science},
        masters={name: choice.keys for name, choice in choices.items()},
        measured={},
    )
    plans = [one.plan(choices[one.name].bias_scatter, has_dark=bool(choices[one.name].keys.dark)) for one in science]
    series = measure_series(plans, worker, messages)
    set_aside |= series.rejected
    set_aside |= find_duplicates([worker.measured[name].signature for name in series.plans], settings.target.frame)
    usable = [worker.measured[name] for name in series.plans if name not in set_aside]
    if not usable:
        raise sorting.nothing_usable(listed, set_aside)

    frames = [measured.job.frame for measured in usable]
    sorting.check_bands(frames, messages)
    check_filters([measured.job.plan for measured in usable], worker, messages)
    for frame in frames:
        if times and not times.rows_of(frame.file.path):
            messages.warn_of(frame.name, "the table of times has no row, so the file's own time was used")
    dates = date_frames(frames, settings.target.direction, messages)
    records = [measured.record(dates, index) for index, measured in enumerate(usable)]
    return Ingested.gathered(records, dates.direction, set_aside, messages)


def _list_frames(
    context: Context, times: TimeTable | None, messages: IngestMessages
) -> tuple[list[ListedFrame], dict[str, str]]:
    """The frames whose headers could be read and that the settings keep, and the reason for each of the others."""
    settings = context.settings
    files = sorting.list_files(settings.frames, settings.dataset_rules)
    if files.passed_over:
        messages.notes.append(f"Passed over as other products of the same exposures: {some(files.passed_over)}.")
    headers = _read_headers(context, files.frames, settings.instrument.chip, times)
    listed = [frame for frames in headers.done.values() for frame in frames]
    paths = {file.name: file.path for file in files.frames if file.name in headers.rejected}
    paths |= {frame.name: frame.file.path for frame in listed}
    excluded = sorting.excluded_frames(paths, settings.exclude, messages)
    set_aside = files.refused | headers.rejected | excluded
    for frame in listed:
        if frame.name in excluded and frame.exposure.kind != "science":
            messages.leave_out(frame.name, set_aside.pop(frame.name))
    return [frame for frame in listed if frame.name not in excluded], set_aside


def _read_chip(context: Context, mosaics: list[FrameFile], chip: str) -> list[ListedFrame]:
    """One named chip of each mosaic that has it."""
    return [frame for frames in _read_headers(context, mosaics, chip, None).done.values() for frame in frames]


@dataclass(frozen=True)
class _HeaderJob:
    """One file whose headers are to be read."""

    file: FrameFile
    request: HeaderRequest

    @property
    def key(self) -> str:
        """A file that was touched at all is read again. If its bytes prove the same, all further work on it is kept."""
        folder = os.fsencode(self.file.path.parent.name).hex()  # which can tell a frame's kind
        signatures = [signature_of(path) for path in self.file.paths]
        return fingerprint("header", self.file.name, folder, signatures, self.request)


def _read_headers(
    context: Context, files: list[FrameFile], chip: str | int | None, times: TimeTable | None
) -> Outcomes[list[ListedFrame]]:
    """The frames in each file, by the file's name."""
    settings = context.settings
    request = HeaderRequest(
        keywords=settings.instrument.keywords,
        chip=chip,
        target=settings.target.direction,
        cards=sorted({keyword for rule in settings.dataset_rules for keyword in rule.header}),
    )
    jobs = []
    for file in files:
        window = settings.target.window if is_asdf(file.path) else None
        jobs.append(_HeaderJob(file, replace(request, times=times.rows_of(file.path) if times else (), window=window)))
    by_key = {job.key: job for job in jobs}
    outcomes: Outcomes[list[ListedFrame]] = Outcomes({}, {})
    for key, item in context.each("headers", _read_header, by_key, HeaderItem).items():
        file = by_key[key].file
        if isinstance(item, Rejected):
            outcomes.rejected[file.name] = item.reason
        else:
            file = replace(file, checksum=item.checksum)
            outcomes.done[file.name] = [ListedFrame(file, exposure) for exposure in item.exposures]
    return outcomes


def _read_header(job: _HeaderJob) -> HeaderItem:
    exposures = describe(job.file.path, job.request)
    checksums = [checksum_of(path) for path in job.file.paths if os.access(path, os.R_OK)]
    return HeaderItem(exposures=exposures, checksum=fingerprint(checksums))


def _make_master(context: Context, request: MasterRequest) -> StoredMaster | str:
    """The stored master, or the reason why it cannot be made."""
    key = fingerprint("master", *request.identity)
    make = partial(ingest_store.store_master, context.store, key)
    made = context.each(request.label, make, {key: request}, MasterItem)[key]
    return made.reason if isinstance(made, Rejected) else made.master


@dataclass(frozen=True)
class _FileWorker:
    """The `FrameWorker` for frames in files. Its jobs run in parallel, and their results are stored.

    Attributes:
        context: The running stage's.
        frames: The science frames. This and the next two are by the frame's name.
        masters: Those that are applied to each.
        measured: Each one's latest measurement.
    """

    context: Context
    frames: dict[str, ListedFrame]
    masters: dict[str, MasterKeys]
    measured: dict[str, MeasuredFile]

    def measure(self, label: str, plans: Sequence[FramePlan]) -> Outcomes[FrameNumbers]:
        """Measure each frame, and store its stars and its small arrays."""
        jobs = {job.key: job for job in map(self._job, plans)}
        items = self.context.each(label, partial(ingest_store.store_frame, self.context.store), jobs, FrameItem)
        outcomes: Outcomes[FrameNumbers] = Outcomes({}, {})
        for key, item in items.items():
            name = jobs[key].plan.name
            if isinstance(item, Rejected):
                outcomes.rejected[name] = item.reason
            else:
                outcomes.done[name] = item.numbers
                self.measured[name] = MeasuredFile(jobs[key], item)
        return outcomes

    def find_hot_pixels(self, plans: Sequence[FramePlan], fwhm: float) -> HotPixelMap | None:
        """Search the frames, and store the map."""
        key = fingerprint("hot pixels", self._keys(plans), fwhm)
        search = partial(ingest_store.store_hot_pixels, self.context.store, key, fwhm)
        frames = [self.frames[plan.name] for plan in plans]
        found = self.context.each("hot pixels", search, {key: frames}, HotPixelItem)[key]
        return None if isinstance(found, Rejected) else found.map

    def compare_filters(self, datasets: Sequence[Sequence[FramePlan]]) -> list[FilterSplit | None]:
        """Compare the stored stars of each group of frames."""
        jobs = {fingerprint("filters", keys): keys for keys in map(self._keys, datasets)}
        items = self.context.each(
            "filters", partial(ingest_store.compare_filters, self.context.store), jobs, FilterItem
        )
        return [None if isinstance(item, Rejected) else item.split for item in items.values()]

    def _job(self, plan: FramePlan) -> FrameJob:
        return FrameJob(self.frames[plan.name], self.masters[plan.name], plan)

    def _keys(self, plans: Sequence[FramePlan]) -> list[str]:
        return [self._job(plan).key for plan in plans]
