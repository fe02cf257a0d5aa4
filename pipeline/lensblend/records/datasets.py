"""What the stages stored, as the datasets that the science packages take. Pixels are read only when asked for."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Protocol, TypeVar

import numpy as np

from lensblend.coadd.images import ImagePair
from lensblend.coadd.weights import BlendImages
from lensblend.data.arrays import Array
from lensblend.data.box import Box
from lensblend.data.dataset import Dataset, Epoch
from lensblend.data.frame import Frame
from lensblend.data.lazy import Deferred
from lensblend.data.noise import NoiseModel
from lensblend.engine.storage import Store
from lensblend.engine.workspace import Workspace
from lensblend.photometry.difference import frame_psf
from lensblend.photometry.measured import MeasuredDataset
from lensblend.photometry.neighbourhood import Neighbourhood
from lensblend.photometry.psf import star_in
from lensblend.photometry.variable_neighbour import neighbours_from_arrays
from lensblend.records.images import Imaged
from lensblend.records.match import BandReference, Matched, MatchedFrame
from lensblend.records.photometry import Measured
from lensblend.records.register import Registered, RegisteredFrame
from lensblend.records.rescale import Rescaled
from lensblend.subtraction.kernel import Kernel
from lensblend.subtraction.reference import Reference
from lensblend.subtraction.subtracted import PackedDifference, SubtractedEpoch, SubtractionPlan

_REFERENCE_PLANES = ("image", "variance", "mask", "patched")


class _InDataset(Protocol):
    @property
    def dataset(self) -> str: ...


F = TypeVar("F", bound=_InDataset)


def by_dataset(frames: Iterable[F]) -> dict[str, list[F]]:
    """The frames of each dataset, the one with the most first."""
    datasets: dict[str, list[F]] = {}
    for frame in frames:
        datasets.setdefault(frame.dataset, []).append(frame)
    return dict(sorted(datasets.items(), key=lambda item: (-len(item[1]), item[0])))


def save_frame(store: Store, key: str, frame: Frame) -> None:
    store.save_image(key, "image", frame.image)
    store.save_mask(key, frame.mask)
    store.save(key, floor=frame.noise.floor, slope=frame.noise.slope)


def registered_epoch(workspace: Workspace, frame: RegisteredFrame) -> Epoch:
    described = ("name", "hjd", "bjd_tdb", "sky", "fwhm", "elongation", "flux_ratio", "coverage")
    return Epoch(**{name: getattr(frame, name) for name in described}, frame=Deferred(_frame, (workspace, frame.key)))


def registered_datasets(workspace: Workspace, frames: Sequence[RegisteredFrame]) -> list[Dataset[Epoch]]:
    """The dataset with the most frames first."""
    registered, datasets = workspace.record("register", Registered), []
    for name, members in by_dataset(frames).items():
        grid, epochs = registered.grid_of(name), tuple(registered_epoch(workspace, frame) for frame in members)
        datasets.append(Dataset(name, members[0].band, grid.shape, epochs, from_main=grid.from_main))
    return datasets


def save_reference(store: Store, key: str, reference: Reference) -> None:
    for plane in _REFERENCE_PLANES:
        store.save_image(key, plane, getattr(reference, plane))


def stored_reference(workspace: Workspace, record: BandReference) -> Deferred[Reference]:
    return Deferred(_reference, (workspace, record.key, record.fwhm))


def save_difference(store: Store, key: str, difference: PackedDifference) -> None:
    store.save_image(key, "difference", difference.residual)
    store.save(key, **difference.kernel.arrays())


def subtracted_epoch(workspace: Workspace, frame: MatchedFrame) -> SubtractedEpoch:
    return SubtractedEpoch(
        **vars(registered_epoch(workspace, frame.registered)),
        difference=Deferred(_difference, (workspace, frame.registered.key, frame.key)),
        kernel=Deferred(_kernel, (workspace, frame.key)),
        quality=frame.subtracted,
    )


def subtracted_datasets(workspace: Workspace) -> list[tuple[Dataset[SubtractedEpoch], SubtractionPlan]]:
    """What `rescale` leaves: each dataset with its flux scales, and the plan by which it was subtracted."""
    registered, matched = workspace.record("register", Registered), workspace.record("match", Matched)
    datasets = []
    for name, frames in by_dataset(workspace.record("rescale", Rescaled).frames).items():
        epochs = tuple(frame.scaled.applied_to(subtracted_epoch(workspace, frame)) for frame in frames)
        grid, reference = registered.grid_of(name), matched.references[name]
        target = grid.from_main.of(matched.target)
        plan = SubtractionPlan(stored_reference(workspace, reference), reference.broad_fwhm, target)
        datasets.append((Dataset(name, frames[0].registered.band, grid.shape, epochs, from_main=grid.from_main), plan))
    return datasets


def measured_datasets(workspace: Workspace) -> dict[str, MeasuredDataset]:
    """What `photometry` leaves, by name, the best measured first."""
    measured, store = workspace.record("photometry", Measured), workspace.store("photometry")
    points, datasets = {point.name: point for point in measured.points}, {}
    subtracted = {dataset.name: (dataset, plan) for dataset, plan in subtracted_datasets(workspace)}
    for name, calibration in measured.bands.items():
        dataset, plan = subtracted[name]
        dataset, arrays = dataset.only(points), store.load(calibration.key)
        datasets[name] = MeasuredDataset(
            **vars(dataset),
            points=tuple(points[epoch.name] for epoch in dataset.epochs),
            calibration=calibration,
            neighbourhood=Neighbourhood.from_arrays(arrays),
            reference=plan.reference,
            broad_fwhm=plan.broad_fwhm,
            stamps=Deferred(Store.open_image, (store, calibration.key, "stamps")),
            source_images=Deferred(_source_images, (store, calibration.key, dataset.epochs)),
            variable_neighbours=neighbours_from_arrays(arrays),
            transients=arrays.get("transients", np.zeros((0, 5), np.int32)),
        )
    return datasets


def imaged_datasets(workspace: Workspace) -> dict[str, MeasuredDataset]:
    """The `measured_datasets` with the further terms that `images` kept, so that any stack of them agrees with its."""
    skies, datasets = workspace.record("images", Imaged).skies, measured_datasets(workspace)
    return {name: skies[name].given_to(dataset) if name in skies else dataset for name, dataset in datasets.items()}


def save_pair(store: Store, key: str, pair: ImagePair) -> None:
    described = {name: value for name, value in vars(pair).items() if name not in ("images", "box")}
    store.save(key, box=pair.box.corners(), **described, **vars(pair.images))


def load_pair(store: Store, key: str) -> ImagePair | None:
    """None in a folder of lensblend 0.1, which stored no images beside its products."""
    arrays = store.load(key)
    if "coefficients" not in arrays:
        return None
    images = BlendImages(*(arrays[name] for name in ("b", "s", "b_err", "s_err")))
    box, factor = Box(*arrays["box"].tolist()), float(arrays["error_factor"])
    return ImagePair(images, box, arrays["b_blur"], arrays["s_blur"], arrays["coefficients"], factor)


def _noise(workspace: Workspace, key: str) -> NoiseModel:
    arrays = workspace.store("register").load(key)
    return NoiseModel(arrays["floor"], arrays["slope"])


def _frame(workspace: Workspace, key: str) -> Frame:
    store = workspace.store("register")
    return Frame(store.open_image(key, "image"), store.load_mask(key), _noise(workspace, key))


def _reference(workspace: Workspace, key: str, fwhm: float) -> Reference:
    image, variance, mask, patched = (workspace.store("match").open_image(key, plane) for plane in _REFERENCE_PLANES)
    return Reference(image, variance, mask, fwhm, patched)


def _kernel(workspace: Workspace, key: str) -> Kernel:
    return Kernel.from_arrays(workspace.store("match").load(key))


def _difference(workspace: Workspace, frame_key: str, key: str) -> PackedDifference:
    """Without the frame's mask, which is the costly part to open, and which the difference's NaNs repeat."""
    image = workspace.store("register").open_image(frame_key, "image")
    residual = workspace.store("match").open_image(key, "difference")
    return PackedDifference(image, _noise(workspace, frame_key), _kernel(workspace, key), residual)


def _source_images(store: Store, key: str, epochs: Sequence[SubtractedEpoch]) -> Array:
    with suppress(FileNotFoundError):  # lensblend 0.1 did not store them
        return store.open_image(key, "source")
    source = Neighbourhood.from_arrays(store.load(key)).source
    box = Box.around(source.position, store.open_image(key, "stamps").shape[-1] // 2)
    psfs = (frame_psf(source.psf, epoch.kernel_at(source.position)) for epoch in epochs)
    return np.array([star_in(psf, source.position, box) for psf in psfs], np.float32)
