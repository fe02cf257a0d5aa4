"""What the stages stored, as the results of their steps. Pixels are read only when they are asked for."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeVar, cast

from lensblend.data.box import Box
from lensblend.data.frame import Frame
from lensblend.data.lazy import Deferred
from lensblend.engine.storage import Entry
from lensblend.engine.values import load_value
from lensblend.engine.workspace import Workspace
from lensblend.errors import FrameError
from lensblend.photometry.measured import MeasuredDataset
from lensblend.photometry.points import Point
from lensblend.products.images import FolderShelf
from lensblend.records.datasets import (
    stored_difference,
    stored_field_model,
    stored_frame,
    stored_kernel,
    stored_measured,
    stored_own_difference,
    stored_reference,
)
from lensblend.records.diagnose import Diagnosed
from lensblend.records.images import Imaged
from lensblend.records.ingest import Ingested, IngestedFrame
from lensblend.records.ingest_store import entries_of, load_frame, load_stars
from lensblend.records.match import Matched
from lensblend.records.model import Modelled
from lensblend.records.photometry import Measured
from lensblend.records.register import Registered
from lensblend.records.rescale import Rescaled
from lensblend.steps.differencing import Difference
from lensblend.steps.rescale import with_scales
from lensblend.steps.results import (
    FramePixels,
    Frames,
    Images,
    Matching,
    Photometry,
    Registration,
    Solutions,
    Subtraction,
    Verdicts,
)
from lensblend.subtraction.subtracted import SubtractionPlan, SubtractionQuality

R = TypeVar("R", bound=Frames)

SCENE = "scene"  # the key under which `model` leaves the posterior over the stars around the source


@dataclass(frozen=True)
class _FileReader:
    """Reads a part of one of the user's frames again, and calibrates it as `ingest` did."""

    entries: tuple[Entry, ...]  # all that `ingest` stored for it, which stands for its pixels wherever the file lies
    workspace: Workspace = field(compare=False)
    frame: IngestedFrame = field(compare=False)

    def __call__(self, box: Box) -> Frame:
        try:
            return load_frame(self.workspace, self.frame, box)
        except FrameError as error:  # that would be stored for good, but a file that was read once may well come back
            raise OSError(str(error)) from error


def open_frames(workspace: Workspace) -> Frames:
    """What `ingest` left."""
    record = workspace.record("ingest", Ingested)
    store = workspace.store("ingest")
    pixels = {
        frame.name: FramePixels(
            read=_FileReader(entries_of(store, frame), workspace, frame),
            stars=Deferred(load_stars, (store.entry(frame.key),)),
        )
        for frame in record.frames
    }
    return Frames(ingested=record, pixels=pixels)


def open_registration(workspace: Workspace) -> Registration:
    """What `register` left."""
    record = workspace.record("register", Registered)
    store = workspace.store("register")
    datasets = record.datasets(frame.epoch(stored_frame(store.entry(frame.key))) for frame in record.frames)
    return Registration.after(open_frames(workspace), registered=record, registered_datasets=datasets)


def open_matching(workspace: Workspace) -> Matching:
    """What `match` left."""
    registration = open_registration(workspace)
    record = workspace.record("match", Matched)
    store = workspace.store("match")
    plans = {}
    for name, reference in record.references.items():
        image = stored_reference(store.entry(reference.key), reference.fwhm)
        source = registration.registered.grid_of(name).from_main.of(record.target)
        plans[name] = SubtractionPlan(image, reference.broad_fwhm, source)
    epochs = {}
    for frame in record.frames:
        registered = workspace.store("register").entry(frame.registered.key)
        fine_shape = frame.registered.own.grid_shape if frame.registered.own else None
        difference = open_difference(store.entry(frame.key), registered, frame.subtracted, fine_shape=fine_shape)
        epochs[frame.name] = difference.added_to(frame.registered.epoch(stored_frame(registered)))
    modelled = record.references if registration.registered.on_own_pixels else {}
    models = {name: stored_field_model(store.entry(reference.key)) for name, reference in modelled.items()}
    return Matching.after(registration, matched=record, plans=plans, unscaled_epochs=epochs, field_models=models)


def open_difference(
    entry: Entry, frame: Entry, quality: SubtractionQuality, *, fine_shape: tuple[int, int] | None
) -> Difference:
    """The difference that is stored in `entry`, of the registered frame that is stored in `frame`.

    `fine_shape` is that of the finer grid, if the frame was left on its own pixels.
    """
    if fine_shape:
        return Difference.on_own_pixels(stored_own_difference(entry, frame), fine_shape, quality, frame.key, entry.key)
    return Difference(stored_difference(entry, frame), stored_kernel(entry), quality, frame.key, entry.key)


def open_subtraction(workspace: Workspace) -> Subtraction:
    """What `rescale` left."""
    return with_scales(open_matching(workspace), workspace.record("rescale", Rescaled))


def open_photometry(workspace: Workspace) -> Photometry:
    """What `photometry` left."""
    subtraction = open_subtraction(workspace)
    record = workspace.record("photometry", Measured)
    subtracted = {dataset.name: dataset for dataset in subtraction.subtracted_datasets}
    store = workspace.store("photometry")

    def dataset(name: str, key: str, points: list[Point]) -> MeasuredDataset:
        return stored_measured(store.entry(key), subtracted[name], subtraction.plans[name], points, record.bands[name])

    new = {frame for frames in record.new_frames.values() for frame in frames}
    old_points = [point for point in record.points if point.name not in new]
    settled = {name: dataset(name, calibration.key, old_points) for name, calibration in record.bands.items()}
    grown = {name: dataset(name, record.settled[name].key, record.points) for name in record.new_frames}
    return Photometry.after(
        subtraction, measured=record, datasets=settled | grown, settled={name: settled[name] for name in grown}
    )


def open_solutions(workspace: Workspace) -> Solutions:
    """What `model` left."""
    record = workspace.record("model", Modelled)
    scene = load_value(workspace.store("model").entry(SCENE))
    return Solutions.after(open_photometry(workspace), modelled=record, scene=scene)


def open_images(workspace: Workspace, shelf: FolderShelf | None = None) -> Images:
    """What `images` left. A stage that adds images of its own gives its `shelf`."""
    solutions = open_solutions(workspace)
    record = workspace.record("images", Imaged)
    settled = solutions.settled_datasets
    datasets = settled | {name: sky.given_to(settled[name]) for name, sky in record.skies.items()}
    shelf = shelf or FolderShelf(workspace.root)
    return Images.after(solutions, imaged=record, stacked_datasets=datasets, shelf=shelf)


def open_verdicts(workspace: Workspace) -> Verdicts:
    """What `diagnose` left."""
    record = workspace.record("diagnose", Diagnosed)
    store = workspace.store("diagnose")
    stamps = {}
    for model, diagnosis in record.models.items():
        arrays = store.load(diagnosis.key)
        stamps[model] = {name: arrays[f"sweep_{index}"] for index, name in enumerate(diagnosis.bands)}
    maps = {name: store.load(key) for name, key in record.maps.items()}
    return Verdicts.after(open_images(workspace), diagnosed=record, sweep_stamps=stamps, maps=maps)


_OPENERS: dict[type[Frames], Callable[[Workspace], Frames]] = {
    Frames: open_frames,
    Registration: open_registration,
    Matching: open_matching,
    Subtraction: open_subtraction,
    Photometry: open_photometry,
    Solutions: open_solutions,
    Images: open_images,
    Verdicts: open_verdicts,
}


def open_result(workspace: Workspace, kind: type[R]) -> R:
    """The result of that kind, as the stages left it."""
    return cast(R, _OPENERS[kind](workspace))
