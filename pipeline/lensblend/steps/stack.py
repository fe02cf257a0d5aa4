"""Make B and S for each model and dataset, as the paper does and with no worst seeing."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

from lensblend.coadd.bands import sky_images
from lensblend.coadd.combine import SkyImage
from lensblend.coadd.images import ImagePair, ModelPair, StackOptions, image_pairs, near_box, scatter_warnings
from lensblend.coadd.motion import ModelOfSource, Motions, measure_motions
from lensblend.data.lazy import InMemory, Lazy
from lensblend.data.mapper import IN_MEMORY, Mapper, StepMapper
from lensblend.photometry.measured import MeasuredDataset
from lensblend.products.images import ImageShelf, ImageWriter, MemoryShelf, image_path, reference_image
from lensblend.products.names import file_names
from lensblend.records.images import BandImages, Imaged
from lensblend.settings.reduction import ImageSettings
from lensblend.steps.bands import needs_combining, stack_bands
from lensblend.steps.results import Images, Solutions
from lensblend.steps.sky_terms import choose_sky_terms
from lensblend.steps.stacked_models import StackedModel, has_moved, models_to_stack

_KEPT = (
    "Model {model!r}: B and S in {datasets} are kept from an earlier run, since the new points have moved the model by "
    "under a fifth of its errors. `lensblend run --exact` makes them again."
)


def stack(
    solutions: Solutions,
    options: ImageSettings,
    *,
    shelf: ImageShelf | None = None,
    previous: Imaged | None = None,
    mapper: StepMapper = IN_MEMORY,
) -> Images:
    """Fit every pixel of the frames against each model's A: B is the intercept, and S the slope (eqs. 2, 8 and 13b).

    Args:
        solutions: the measured datasets, and each model's magnifications.
        options: which frames go into the paper's images, and how they are weighted.
        shelf: where the whole images are put. By default they stay in memory.
        previous: an earlier run's record. Its images are kept, until new points move their model by a real share of
            its errors.
        mapper: does the work on single tiles.
    """
    shelf = shelf or MemoryShelf()
    models = solutions.modelled.models
    terms = choose_sky_terms(solutions, options.epoch, mapper=mapper)
    stack_options = StackOptions(options.weights == "pixel", options.seeing_threshold, options.best_two)
    folders = file_names(models)

    references = {}
    stacked: dict[str, dict[str, DatasetImages]] = {name: {} for name in models}
    kept: dict[str, list[str]] = {}
    warnings = []
    for dataset_name, file in file_names(terms.datasets).items():
        dataset = terms.datasets[dataset_name]
        grid = solutions.registered.grid_of(dataset_name)
        references[dataset_name] = f"images/reference_{file}.fits"
        members = solutions.matched.references[dataset_name].members
        unit = solutions.rescaled.unit_of(dataset_name)
        reference = reference_image(dataset.reference(), grid, dataset.band, len(members), unit)
        shelf.put(references[dataset_name], replace(reference, source=dataset.source, stamps={"PSF": dataset.psf}))
        del reference  # its whole planes would add to the peak of the stacks

        epoch = terms.skies[dataset_name].epoch
        used = models_to_stack(solutions, dataset, options, previous)
        jobs = {
            name: _StackJob(
                dataset=dataset,
                model=StackedModel.of(model, dataset),
                options=stack_options,
                writer=ImageWriter(shelf, f"images/{folders[name]}/{file}", name, grid, epoch, unit),
                for_band=needs_combining(dataset, terms.datasets),
            )
            for name, model in used.items()
        }
        made = mapper.together(stack_dataset, jobs, reusable=lambda old: shelf.keeps(old.record.paths.values()))
        for name, images in made.items():
            stacked[name][dataset_name] = replace(images, record=images.record.model_copy(update={"model": used[name]}))
            if has_moved(used[name], models[name]):
                kept.setdefault(name, []).append(dataset_name)
        factors = [factor for images in made.values() for factor in images.record.error_factors.values()]
        warnings += scatter_warnings(dataset, factors) + terms.warnings[dataset_name]

    parts = {name: {dataset: one.parts for dataset, one in made.items()} for name, made in stacked.items()}
    record = Imaged(
        references=references,
        models={name: {dataset: one.record for dataset, one in made.items()} for name, made in stacked.items()},
        skies=terms.skies,
        combined=stack_bands(solutions, terms, parts, stack_options, shelf=shelf, mapper=mapper),
        kept=kept,
        warnings=warnings,
        notes=[_KEPT.format(model=name, datasets=", ".join(datasets)) for name, datasets in kept.items()],
    )
    return Images.after(solutions, imaged=record, stacked_datasets=terms.datasets, shelf=shelf)


@dataclass(frozen=True)
class _StackJob:
    """One model's images of one dataset."""

    dataset: MeasuredDataset
    model: StackedModel
    options: StackOptions
    writer: ImageWriter
    for_band: bool  # whether the band's combined images will need them


@dataclass(frozen=True)
class DatasetImages:
    """What is kept of one model's images of one dataset, once they are on the shelf."""

    record: BandImages
    parts: Lazy[dict[str, SkyImage]]  # the whole images, by kind, if the band's combined ones need them


@dataclass(frozen=True)
class _ShelvedPair:
    """What is kept of one pair, the paper's or the sharp one."""

    near_source: ImagePair
    epochs: tuple[int, ...]  # the indices of those in it
    fwhm: dict[str, float]  # by kind, in pixels
    parts: dict[str, SkyImage]


def stack_dataset(jobs: Mapping[str, _StackJob], mapper: Mapper) -> Iterator[tuple[str, DatasetImages]]:
    """Stack one dataset for several models, in as few passes over its frames as memory allows."""
    first = next(iter(jobs.values()))
    magnifications = {name: job.model.magnification for name, job in jobs.items()}
    paper: dict[str, _ShelvedPair] = {}
    sharp: dict[str, _ShelvedPair] = {}
    for made in image_pairs(first.dataset, magnifications, first.options, mapper=mapper):
        shelved = sharp if made.is_sharp else paper
        shelved[made.model] = _shelve(made, jobs[made.model])
        del made  # so that one pass's whole images are gone before the next begins

    sources = {
        name: ModelOfSource(job.model.magnification, job.model.f_s, sharp[name].near_source)
        for name, job in jobs.items()
    }
    motions = measure_motions(first.dataset, sources, mapper=mapper)
    for name, job in jobs.items():
        record = _record_of(job, paper[name], sharp[name], motions.get(name))
        parts = paper[name].parts | sharp[name].parts
        yield name, DatasetImages(record, InMemory(parts))


def _shelve(made: ModelPair, job: _StackJob) -> _ShelvedPair:
    """Put a pair's whole images on the shelf."""
    suffix = "_sharp" if made.is_sharp else ""
    frames = made.pair.frames if made.is_sharp else len(made.epochs)
    images = sky_images(job.dataset, made.pair, suffix)
    fwhm = job.writer.put_dataset_images(images, job.dataset, frames=frames, error_factor=made.pair.error_factor)
    return _ShelvedPair(made.pair.cut(near_box(job.dataset)), made.epochs, fwhm, images if job.for_band else {})


def _record_of(job: _StackJob, paper: _ShelvedPair, sharp: _ShelvedPair, motions: Motions | None) -> BandImages:
    """Where one model's images of one dataset are, and what went into them."""
    factors = {kind: pair.near_source.error_factor for pair in (paper, sharp) for kind in pair.fwhm}
    return BandImages(
        key="",
        paths={kind: image_path(job.writer.stem, kind) for kind in factors},
        fwhm=paper.fwhm | sharp.fwhm,
        frames=[job.dataset.epochs[index].name for index in paper.epochs],
        weights=paper.near_source.coefficients[list(paper.epochs)].tolist(),
        error_factors=factors,
        motions=motions,
    )
