"""`images`: B and S for each model, dataset and band, as the paper makes them and with no worst seeing."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

from lensblend.coadd.images import ImagePair, ModelPair, StackOptions, image_pairs, near_box, scatter_warnings
from lensblend.coadd.motion import ModelOfSource, Motions, measure_motions
from lensblend.coadd.terms import choose_terms, epoch_warnings, peak_epoch
from lensblend.engine.context import Context
from lensblend.engine.storage import fingerprint
from lensblend.lensing.dates import full_date
from lensblend.photometry.measured import MeasuredDataset
from lensblend.products.bands import write_bands
from lensblend.products.images import ImageWriter, image_path
from lensblend.products.names import file_names
from lensblend.records.datasets import measured_datasets, save_pair
from lensblend.records.images import BandImages, Imaged
from lensblend.records.ingest import Ingested
from lensblend.records.match import Matched
from lensblend.records.model import Modelled
from lensblend.records.photometry import Measured
from lensblend.records.register import Registered
from lensblend.settings.schema import Settings


def inputs(settings: Settings) -> dict[str, object]:
    unset = set() if settings.images.epoch else {"epoch"}  # so that a folder of lensblend 0.1 stays up to date
    return {"the [images] settings": settings.images.model_dump(exclude=unset)}


def run(context: Context) -> Imaged:
    workspace, setting = context.workspace, context.settings.images.epoch
    grid, read = workspace.record("register", Registered), workspace.record("ingest", Ingested)
    references, datasets = workspace.record("match", Matched).references, measured_datasets(workspace)
    previous = None if context.redo else workspace.record_if_any("images", Imaged)
    peak, sites = peak_epoch(next(iter(datasets.values()))), {frame.name: frame.site for frame in read.frames}
    epoch = full_date(setting, (read.frames[0].hjd, read.frames[-1].hjd)) if setting else peak
    direction = None if read.ra is None or read.dec is None else (read.ra, read.dec)
    made = Imaged(references={}, models={name: {} for name in workspace.record("model", Modelled).models})
    for name, file in file_names(datasets).items():
        dataset = datasets[name]
        sky = choose_terms(dataset, epoch=epoch, sites=[sites[one.name] for one in dataset.epochs], direction=direction)
        made.skies[name], datasets[name] = sky, sky.given_to(dataset)
        writer = ImageWriter(context, grid.grid_of(name), datasets[name], epoch)
        made.references[name] = writer.reference(f"images/reference_{file}.fits", frames=len(references[name].members))
        factors: list[float] = []
        for model, images in _images_of(writer, file, previous):
            made.models[model][name] = images
            factors += images.error_factors.values()
        made.warnings.extend(scatter_warnings(dataset, factors) + epoch_warnings(dataset, sky, peak=peak))
    return made.model_copy(update={"combined": write_bands(context, made, datasets, previous)})


def _images_of(writer: ImageWriter, file: str, previous: Imaged | None) -> Iterator[tuple[str, BandImages]]:
    """Each model's images of the writer's dataset. Those of an earlier run are kept if nothing in them has changed."""
    context, dataset, settings = writer.context, writer.dataset, writer.context.settings.images
    models = context.workspace.record("model", Modelled).models
    measured = context.workspace.record("photometry", Measured).bands[dataset.name].key
    shared = measured, dataset.transients.tolist(), list(dataset.sky_terms), writer.epoch, settings, writer.grid.wcs
    folders, keys, wanted = file_names(models), {}, {}
    for name in (name for name in models if dataset.name in models[name].bands):
        magnification, stem = dataset.in_order(models[name].for_images), f"images/{folders[name]}/{file}"
        key = fingerprint("images", shared, magnification.tolist(), stem)
        context.keep(key)
        old = previous.models.get(name, {}).get(dataset.name) if previous else None
        if old and old.key == key and all(context.keep_product(path) for path in old.paths.values()):
            yield name, old
        else:
            keys[name], wanted[name] = (key, stem), magnification
    options = StackOptions(settings.weights == "pixel", settings.seeing_threshold, settings.best_two)
    # `map` holds no pair once it is written, so one pass's images are gone before the next begins.
    made = dict(map(partial(_write, writer, keys), image_pairs(dataset, wanted, options, mapper=context.map)))
    sources = {
        name: ModelOfSource(wanted[name], models[name].bands[dataset.name].f_s, made[name, True].pair) for name in keys
    }
    motions = measure_motions(dataset, sources, mapper=context.map)
    for name, (key, stem) in keys.items():
        save_pair(context.store, key, made[name, True].pair)
        yield name, _described(dataset, key, stem, made[name, False], made[name, True], motions.get(name))


@dataclass(frozen=True)
class _Written:
    """What is kept of a pair once its files are written."""

    pair: ImagePair  # its part near the source
    epochs: tuple[int, ...]
    fwhm: dict[str, float]  # pixels, by kind


def _described(
    dataset: MeasuredDataset, key: str, stem: str, paper: _Written, sharp: _Written, motions: Motions | None
) -> BandImages:
    factors = {kind: one.pair.error_factor for one in (paper, sharp) for kind in one.fwhm}
    return BandImages(
        key=key,
        paths={kind: image_path(stem, kind) for kind in factors},
        fwhm=paper.fwhm | sharp.fwhm,
        frames=[dataset.epochs[index].name for index in paper.epochs],
        weights=paper.pair.coefficients[list(paper.epochs)].tolist(),
        error_factors=factors,
        motions=motions,
    )


def _write(writer: ImageWriter, keys: dict[str, tuple[str, str]], made: ModelPair) -> tuple[tuple[str, bool], _Written]:
    """Write the pair. Returns its model and whether it is sharp, with what is kept of it."""
    frames, suffix = (made.pair.frames, "_sharp") if made.is_sharp else (len(made.epochs), "")
    fwhm = writer.pair(made.model, keys[made.model][1], suffix, made.pair, frames=frames)
    return (made.model, made.is_sharp), _Written(made.pair.cut(near_box(writer.dataset)), made.epochs, fwhm)
