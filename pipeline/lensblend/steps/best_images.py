"""The paper's sweep over the seeing threshold, and B and S at the best one. Part of `judge`."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from lensblend.coadd.bands import sky_images
from lensblend.coadd.combine import SkyImage
from lensblend.coadd.images import best_images
from lensblend.coadd.sweep import Sweep, sweep_seeing
from lensblend.data.arrays import Array
from lensblend.data.mapper import Mapper, StepMapper
from lensblend.photometry.measured import MeasuredDataset
from lensblend.products.images import ImageWriter, image_path
from lensblend.records.images import BEST_KINDS
from lensblend.steps.bands import needs_combining, shelve_best_of_bands
from lensblend.steps.results import Images
from lensblend.steps.stacked_models import StackedModel, as_it_is

Sweeps = dict[str, dict[str, Sweep]]  # by model and dataset


def sweep_models(images: Images, *, pixel_weights: bool, mapper: StepMapper) -> Sweeps:
    """Make B around the source at each seeing threshold, and find the one at which it places a star best."""
    sweeps: Sweeps = {name: {} for name in images.modelled.models}
    for dataset in images.stacked_datasets.values():
        with_images = _stacked_models(images, dataset)
        if not with_images:
            continue
        magnifications = {name: model.magnification for name, model in with_images.items()}
        f_s = {name: model.f_s for name, model in with_images.items()}
        for name, sweep in mapper.once(sweep_seeing, dataset, magnifications, f_s, pixel_weights=pixel_weights).items():
            sweeps[name][dataset.name] = sweep
    return sweeps


def shelve_best_images(images: Images, sweeps: Sweeps, *, pixel_weights: bool, mapper: StepMapper) -> None:
    """Put B_best, S_best and the shadowed mountain on the shelf, for each model, dataset and combined band."""
    parts: dict[str, dict[str, dict[str, SkyImage]]] = {name: {} for name in sweeps}
    for dataset in images.stacked_datasets.values():
        jobs = {}
        for name, model in _stacked_models(images, dataset).items():
            if sweep := sweeps[name].get(dataset.name):
                stem = images.imaged.models[name][dataset.name].stem
                grid = images.registered.grid_of(dataset.name)
                unit = images.rescaled.unit_of(dataset.name)
                jobs[name] = _BestJob(
                    dataset=dataset,
                    magnification=model.magnification,
                    threshold=sweep.steps[sweep.best_step].threshold,
                    pixel_weights=pixel_weights,
                    writer=ImageWriter(images.shelf, stem, name, grid, images.imaged.epoch, unit),
                    for_band=needs_combining(dataset, images.stacked_datasets),
                )
        for name, made in mapper.together(
            _stack_best, jobs, reusable=lambda old: images.shelf.keeps(old.paths)
        ).items():
            parts[name][dataset.name] = made.parts
    shelve_best_of_bands(images, parts)


def _stacked_models(images: Images, dataset: MeasuredDataset) -> dict[str, StackedModel]:
    """Each model that has images of the dataset, as those took it."""
    return {
        name: StackedModel.of(images.imaged.models[name][dataset.name].model or as_it_is(model, dataset), dataset)
        for name, model in images.modelled.models.items()
        if dataset.name in model.bands
    }


@dataclass(frozen=True)
class _BestJob:
    """One model's best images of one dataset."""

    dataset: MeasuredDataset
    magnification: Array  # (epochs,): A
    threshold: float  # pixels: the worst FWHM that is let in
    pixel_weights: bool
    writer: ImageWriter
    for_band: bool  # whether the band's combined images will need them


@dataclass(frozen=True)
class BestImages:
    """What is kept of them once they are on the shelf."""

    paths: list[str]
    parts: dict[str, SkyImage]  # by kind, if the band's combined images need them


def _stack_best(jobs: Mapping[str, _BestJob], mapper: Mapper) -> Iterator[tuple[str, BestImages]]:
    """Stack one dataset at each model's threshold. Models that share a threshold share a pass."""
    first = next(iter(jobs.values()))
    dataset = first.dataset
    magnifications = {name: job.magnification for name, job in jobs.items()}
    thresholds = {name: job.threshold for name, job in jobs.items()}
    pairs = best_images(dataset, magnifications, thresholds, pixel_weights=first.pixel_weights, mapper=mapper)
    for name, pair, frames in pairs:
        writer = jobs[name].writer
        images = sky_images(dataset, pair, "_best")
        writer.put_dataset_images(images, dataset, frames=frames, error_factor=pair.error_factor)
        writer.put_mountain(images["B_best"], images["S_best"], dataset.band, dataset.source)
        paths = [image_path(writer.stem, kind) for kind in BEST_KINDS]
        yield name, BestImages(paths, images if jobs[name].for_band else {})
