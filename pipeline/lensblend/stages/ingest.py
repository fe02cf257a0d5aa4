"""Tell the frames apart, calibrate and date them, and find their stars."""

from __future__ import annotations

import os
from dataclasses import replace
from functools import partial
from typing import Any

from lensblend.calibration import hot_pixels
from lensblend.calibration.camera import measure_camera
from lensblend.engine.context import Context, Rejected
from lensblend.engine.storage import fingerprint
from lensblend.io import series, sorting
from lensblend.io.exposure import describe
from lensblend.io.files import FrameFile, checksum_of, signature_of
from lensblend.io.library import CalibrationLibrary, MasterRequest, StoredMaster
from lensblend.io.messages import IngestMessages, camera_note, camera_warnings, filter_warning
from lensblend.io.pointing import Direction
from lensblend.io.series import FramePlan, HotPixelMap
from lensblend.io.sorting import ListedFrame
from lensblend.records import ingest_store
from lensblend.records.ingest import Ingested
from lensblend.records.ingest_store import (
    FilterItem,
    FrameItem,
    HeaderItem,
    HotPixelItem,
    MasterItem,
    MeasuredFrame,
    frame_key,
)
from lensblend.settings.schema import Settings


def inputs(settings: Settings) -> dict[str, object]:
    files = sorting.watched_files(settings.frames, settings.dataset_rules)
    return {
        "the frames": [(path.as_uri(), signature_of(path)) for path in files],
        "the [instrument] settings": settings.instrument,
        "the target's frame, ra or dec": (settings.target.frame, _target(settings)),
    } | ({"the [datasets] settings": settings.datasets} if settings.datasets else {})


def run(context: Context) -> Ingested:
    settings, rules, messages = context.settings, context.settings.dataset_rules, IngestMessages()
    set_aside: dict[str, str] = {}
    listed = _read_headers(context, set_aside, sorting.list_files(settings.frames, rules), settings.instrument.chip)
    science = sorting.science_frames(listed, rules, settings.instrument.overrides, messages)
    calibration = sorting.calibration_frames(listed, science, partial(_read_headers, context, {}), messages)
    library = CalibrationLibrary(calibration, science, rules, partial(_make_master, context), messages)
    plans = _with_camera_values(context, [FramePlan.of(one, library.masters_for(one)) for one in science], messages)
    measured = _measure(context, "frames", plans, set_aside)
    set_aside |= sorting.find_duplicates([frame.signature for frame in measured], settings.target.frame)
    measured = [frame for frame in measured if frame.listed.file.name not in set_aside]
    if not measured:
        raise sorting.nothing_usable(listed, set_aside)
    sorting.check_bands([frame.listed for frame in measured], messages)
    _check_filters(context, [frame.plan for frame in measured], messages)
    return ingest_store.ingest_record(measured, _target(settings), set_aside, messages)


def _target(settings: Settings) -> Direction | None:
    ra, dec = settings.target.ra, settings.target.dec
    return None if ra is None or dec is None else (ra, dec)


def _read_headers(
    context: Context, set_aside: dict[str, str], files: list[FrameFile], chip: str | int | None
) -> list[ListedFrame]:
    settings = context.settings
    cards = sorted({keyword for rule in settings.dataset_rules for keyword in rule.header})
    asked = {"keywords": settings.instrument.keywords, "chip": chip, "target": _target(settings), "cards": cards}
    by_key = {_header_key(file, asked): file for file in files}
    listed = []
    for key, item in context.each("headers", partial(_read_header, asked), by_key, HeaderItem).items():
        if isinstance(item, Rejected):
            set_aside[by_key[key].name] = item.reason
        else:
            listed.append(ListedFrame(replace(by_key[key], checksum=item.checksum), item.exposure))
    return listed


def _header_key(file: FrameFile, asked: dict[str, Any]) -> str:
    """A file that was touched at all is read again. If its bytes prove the same, all further work on it is kept."""
    folder = os.fsencode(file.path.parent.name).hex()  # which can tell a frame's kind
    return fingerprint("header", file.name, folder, [signature_of(path) for path in file.paths], asked)


def _read_header(asked: dict[str, Any], file: FrameFile) -> HeaderItem:
    exposure = describe(file.path, **asked)
    checksums = [checksum_of(path) for path in file.paths if os.access(path, os.R_OK)]
    return HeaderItem(exposure=exposure, checksum=fingerprint(checksums))


def _make_master(context: Context, request: MasterRequest) -> StoredMaster | str:
    key = fingerprint("master", *request.identity)
    made = context.each(
        request.label, partial(ingest_store.store_master, context.store, key), {key: request}, MasterItem
    )[key]
    return made.reason if isinstance(made, Rejected) else made.master


def _measure(context: Context, label: str, plans: list[FramePlan], set_aside: dict[str, str]) -> list[MeasuredFrame]:
    jobs = {frame_key(plan): plan for plan in plans}
    results = context.each(label, partial(ingest_store.store_frame, context.store), jobs, FrameItem)
    set_aside |= {jobs[key].name: one.reason for key, one in results.items() if isinstance(one, Rejected)}
    return [MeasuredFrame(jobs[key], one) for key, one in results.items() if isinstance(one, FrameItem)]


def _with_camera_values(context: Context, plans: list[FramePlan], messages: IngestMessages) -> list[FramePlan]:
    """Measure a sample of each detector's frames, and add what they show together to the plans of all."""
    detectors, settled = series.grouped(plans, lambda plan: plan.detector), {}
    samples = [plan for own in detectors for plan in series.camera_sample(own)]
    measured = _measure(context, "gain and saturation", samples, {})
    for sample in series.grouped(measured, lambda frame: frame.plan.detector):
        values, hot = measure_camera([frame.item.evidence for frame in sample]), _hot_pixels(context, sample)
        settled[sample[0].plan.detector] = values, hot
        name = ", ".join(sorted({frame.listed.membership.dataset for frame in sample})) if detectors[1:] else ""
        messages.notes += camera_note(name, values, len(sample), hot.count if hot else 0)
        messages.warnings += camera_warnings(name, values)
    return [plan.knowing(*settled[plan.detector]) if plan.detector in settled else plan for plan in plans]


def _hot_pixels(context: Context, sample: list[MeasuredFrame]) -> HotPixelMap | None:
    undarked = [frame for frame in sample if not frame.plan.masters.dark]
    undarked = max(series.grouped(undarked, lambda frame: frame.plan.trim), key=len, default=[])
    fwhms = [frame.item.fwhm for frame in undarked]
    if hot_pixels.is_worth_searching(fwhms):
        plans = series.representatives([frame.plan for frame in undarked], hot_pixels.MOST_FRAMES)
        key = fingerprint("hot pixels", [frame_key(plan) for plan in plans], min(fwhms))
        search = partial(ingest_store.store_hot_pixels, context.store, key, min(fwhms))
        found = context.each("hot pixels", search, {key: [plan.frame for plan in plans]}, HotPixelItem)[key]
        if isinstance(found, HotPixelItem):
            return found.map
    return None


def _check_filters(context: Context, plans: list[FramePlan], messages: IngestMessages) -> None:
    datasets = series.grouped(plans, lambda plan: plan.frame.membership.dataset)
    samples = [series.representatives(own, series.MOST_FOR_FILTERS) for own in datasets]
    jobs = {fingerprint("filters", keys): keys for sample in samples for keys in [list(map(frame_key, sample))]}
    results = context.each("filters", partial(ingest_store.compare_filters, context.store), jobs, FilterItem)
    for sample, found in zip(samples, results.values(), strict=True):
        if isinstance(found, FilterItem) and found.split:
            names = [plan.name for plan in sample]
            messages.warnings.append(filter_warning(sample[0].frame.membership.dataset, names, found.split))
