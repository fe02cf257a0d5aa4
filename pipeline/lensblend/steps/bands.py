"""Each band's B and S from all its datasets, on the main grid. Part of `stack`, and of `judge` for B_best."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from lensblend.coadd.bands import BandPair, DatasetPair, borrowed_blends, combine_band, flux_ratio, main_source
from lensblend.coadd.combine import SkyImage
from lensblend.coadd.images import StackOptions, best_box
from lensblend.data.arrays import Array
from lensblend.data.box import Box
from lensblend.data.lazy import Lazy
from lensblend.data.mapper import Mapper, StepMapper
from lensblend.data.value import Value
from lensblend.photometry.measured import MeasuredDataset
from lensblend.products.images import ImageShelf, ImageWriter, image_path
from lensblend.products.names import file_names
from lensblend.records.images import CombinedImages
from lensblend.records.model import Model
from lensblend.steps.results import Images, Solutions
from lensblend.steps.sky_terms import ChosenTerms

_FINER_AREA = 2.0  # of its pixels to one of the main grid's; no camera's own are finer than those

Datasets = Mapping[str, MeasuredDataset]  # by name, the best measured first
Parts = Mapping[str, Mapping[str, Lazy[dict[str, SkyImage]]]]  # by model and dataset: its own images, by kind


def needs_combining(dataset: MeasuredDataset, datasets: Datasets) -> bool:
    """Whether the dataset's own images cannot stand for its band's: it is one of several, or on a coarser grid."""
    of_band = [other for other in datasets.values() if other.band == dataset.band]
    return len(of_band) > 1 or not _is_fine_enough(dataset)


def _is_fine_enough(dataset: MeasuredDataset) -> bool:
    """Whether it lies on the main grid, or on a finer one, whose detail the main grid would lose."""
    return dataset.from_main.is_identity or abs(np.linalg.det(dataset.jacobian)) > _FINER_AREA


def stack_bands(
    solutions: Solutions,
    terms: ChosenTerms,
    parts: Parts,
    options: StackOptions,
    *,
    shelf: ImageShelf,
    mapper: StepMapper,
) -> dict[str, dict[str, CombinedImages]]:
    """Combine B, S, B_sharp and S_sharp in each band that needs it. Returns their records, by model and band."""
    models = solutions.modelled.models
    bands = list(dict.fromkeys(dataset.band for dataset in terms.datasets.values()))
    folders = file_names(models)
    files = file_names([*terms.datasets, *(f"{band}_combined" for band in bands)])
    combined: dict[str, dict[str, CombinedImages]] = {}
    for name, model in models.items():
        jobs = {}
        for band in bands:
            members = _members(terms.datasets, band, model)
            if not members or (len(members) == 1 and _is_fine_enough(members[0])):
                continue
            best = members[0]
            stem = f"images/{folders[name]}/{files[f'{band}_combined']}"
            unit = solutions.rescaled.unit_of(best.name)
            jobs[band] = _BandJob(
                members=members,
                parts={one.name: parts[name][one.name] for one in members if one.name in model.bands},
                magnifications={one.name: one.in_order(model.magnification) for one in members},
                f_s=Value(model.bands[best.name].f_s, model.bands[best.name].f_s_err),
                pixel_weights=options.pixel_weights,
                writer=ImageWriter(
                    shelf, stem, name, solutions.registered.main_grid, terms.skies[best.name].epoch, unit
                ),
            )
        if jobs:
            combined[name] = mapper.together(_stack_bands, jobs, reusable=lambda old: shelf.keeps(old.paths.values()))
    return combined


def shelve_best_of_bands(images: Images, parts: Mapping[str, Mapping[str, dict[str, SkyImage]]]) -> None:
    """Put B_best, S_best and the mountain beside each band's combined images.

    Args:
        images: what `stack` made.
        parts: by model and dataset, its own B_best and S_best.
    """
    grid = images.registered.main_grid
    for model, bands in images.imaged.combined.items():
        for made in bands.values():
            members = [images.stacked_datasets[name] for name in made.datasets if name in parts[model]]
            pairs = [_pair_of(dataset, parts[model][dataset.name], "_best") for dataset in members]
            best = members[0]
            source = main_source(best)
            pair = combine_band(pairs, [], best_box(source, grid.shape), white=False)
            writer = ImageWriter(
                images.shelf, made.stem, model, grid, images.imaged.epoch, images.rescaled.unit_of(best.name)
            )
            _shelve(pair, "_best", best, writer)
            writer.put_mountain(pair.b, pair.s, best.band, source)


def _members(datasets: Datasets, band: str, model: Model) -> list[MeasuredDataset]:
    """The band's datasets that add to its images: those with a B of their own, the best first, and then the others."""
    of_band = [dataset for dataset in datasets.values() if dataset.band == band]
    with_own = [dataset for dataset in of_band if dataset.name in model.bands]
    if not with_own:
        return []
    best, *others = with_own
    others += [one for one in of_band if one.name not in model.bands and one.points[0].name in model.magnification]
    return [best, *(dataset for dataset in others if np.isfinite(flux_ratio(dataset, best)))]


@dataclass(frozen=True)
class _BandJob:
    """One model's combined images of one band."""

    members: list[MeasuredDataset]  # the best first
    parts: dict[str, Lazy[dict[str, SkyImage]]]  # of the members that have a B and an S of their own
    magnifications: dict[str, Array]  # by dataset: A at each epoch
    f_s: Value  # in the best dataset's unit
    pixel_weights: bool
    writer: ImageWriter


def _stack_bands(jobs: Mapping[str, _BandJob], mapper: Mapper) -> Iterator[tuple[str, CombinedImages]]:
    for band, job in jobs.items():
        yield band, _stack_band(job, mapper)


def _stack_band(job: _BandJob, mapper: Mapper) -> CombinedImages:
    """Combine one band's images of both kinds, and put them on the shelf."""
    best = job.members[0]
    own = [(dataset, job.parts[dataset.name]()) for dataset in job.members if dataset.name in job.parts]
    borrowed = [
        (dataset, borrowed_blends(dataset, job.magnifications[dataset.name], best, job.f_s, job.pixel_weights, mapper))
        for dataset in job.members
        if dataset.name not in job.parts
    ]
    fwhm: dict[str, float] = {}
    for suffix in ("", "_sharp"):
        pairs = [_pair_of(dataset, images, suffix) for dataset, images in own]
        blends = [(dataset, images[f"B{suffix}"]) for dataset, images in borrowed]
        pair = combine_band(pairs, blends, Box.of(job.writer.grid.shape), white=suffix == "_sharp")
        fwhm |= _shelve(pair, suffix, best, job.writer)
    paths = {kind: image_path(job.writer.stem, kind) for kind in fwhm}
    return CombinedImages(key="", paths=paths, fwhm=fwhm, datasets=[dataset.name for dataset in job.members])


def _pair_of(dataset: MeasuredDataset, images: Mapping[str, SkyImage], suffix: str) -> DatasetPair:
    return DatasetPair(dataset, images[f"B{suffix}"], images[f"S{suffix}"])


def _shelve(pair: BandPair, suffix: str, best: MeasuredDataset, writer: ImageWriter) -> dict[str, float]:
    """Put a band's B and S on the shelf. Returns each one's FWHM in pixels, by kind."""
    fwhm = {}
    for kind, image, datasets in ((f"B{suffix}", pair.b, pair.in_b), (f"S{suffix}", pair.s, pair.in_s)):
        cards = {"DATASETS": (", ".join(datasets), "the first leads")}
        fwhm[kind] = writer.put(kind, image, best.band, main_source(best), cards)
    return fwhm
