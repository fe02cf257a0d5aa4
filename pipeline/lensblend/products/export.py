"""Differences, kernels and matched frames as FITS files, made on demand from what the output folder holds."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from lensblend.coadd.epochs import clear_epochs, frame_tile
from lensblend.coadd.seeing import worst_seeing
from lensblend.coadd.single import matched_frame, matching_kernel
from lensblend.data.arrays import Position
from lensblend.data.box import Box
from lensblend.data.dataset import Dataset, Epoch
from lensblend.data.flux_unit import COUNTS, FluxUnit
from lensblend.engine.storage import atomic
from lensblend.photometry.measured import MeasuredDataset
from lensblend.photometry.psf_start import first_guess
from lensblend.products.fits_files import Cards, GridImage, write_image
from lensblend.products.names import file_names
from lensblend.records.register import Grid, Registered
from lensblend.settings.frame_names import check_frame_names
from lensblend.subtraction.subtracted import SubtractedEpoch, SubtractionPlan


def export_frames(
    datasets: Sequence[Dataset[SubtractedEpoch]],
    plans: Mapping[str, SubtractionPlan],
    registered: Registered,
    units: Mapping[str, FluxUnit],
    names: Sequence[str],
    folder: Path,
) -> list[Path]:
    """Write three files for each named frame, or for every one. All are on the reference's flux scale.

    Once the datasets are `MeasuredDataset`s, the matched frames are those of a B with no `seeing_threshold`. Before
    that, their errors lack the source's own noise, and the worst seeing rests on a guess at the reference's PSF.

    Args:
        datasets: subtracted, or measured too.
        plans: by which each was subtracted, by its name.
        registered: gives their grids.
        units: by dataset, those that are known.
        names: of the frames; all of them if it is empty.
        folder: where to write.
    """
    known = [epoch.name for dataset in datasets for epoch in dataset.epochs]
    state = "measured" if isinstance(datasets[0], MeasuredDataset) else "subtracted"
    check_frame_names(names, known, f"{{}} is not among the {state} frames.")
    stems = _file_stems(known)
    written = []
    for dataset in datasets:
        for image in _images_of(dataset, plans[dataset.name], registered.grid_of(dataset.name), names or known):
            frame, kind = (str(image.cards[keyword][0]) for keyword in ("FRAME", "KIND"))
            written.append(folder / f"{stems[frame]}_{kind}.fits")
            with atomic(written[-1]) as path:
                write_image(path, replace(image, unit=units.get(dataset.name, COUNTS)))
    return written


def frame_image(epoch: Epoch, grid: Grid, unit: FluxUnit) -> GridImage:
    """One registered frame, in its own unit. With no model of it, its errors are those of its own pixels."""
    frame = epoch.frame()
    image = np.where(frame.mask == 0, frame.image, np.nan)
    planes = {"SCI": image, "ERR": np.sqrt(frame.noise.variance(image))}
    return GridImage(grid, Box.of(grid.shape), planes, _cards("frame", epoch), unit=unit)


def difference_image(epoch: SubtractedEpoch, grid: Grid, source: Position, unit: FluxUnit = COUNTS) -> GridImage:
    """One frame less its matched reference, on the reference's flux scale."""
    box = Box.of(grid.shape)
    whole = epoch.open().stamp(box, kernel_at=source)
    planes = {"SCI": whole.difference, "ERR": np.sqrt(whole.variance)}
    return GridImage(grid, box, planes, _cards("difference", epoch), source, unit=unit)


def _file_stems(names: Sequence[str]) -> dict[str, str]:
    """The start of each frame's files' names: its own name, without its ending if that leaves them all apart."""
    stems = {name: name.partition(".")[0] for name in names}
    if len(set(stems.values())) < len(names):
        stems = {name: name for name in names}
    safe = file_names(stems.values())
    return {name: safe[stem] for name, stem in stems.items()}


def _images_of(
    dataset: Dataset[SubtractedEpoch], plan: SubtractionPlan, grid: Grid, names: Sequence[str]
) -> Iterator[GridImage]:
    """The difference, the kernels and the matched image of each of the dataset's frames that has one of these names."""
    reference = plan.reference()
    if isinstance(dataset, MeasuredDataset):
        source = dataset.source
        worst = worst_seeing(dataset.psf, dataset.kernels(source, clear_epochs(dataset)))
    else:
        source = plan.source or dataset.box.centre
        worst = worst_seeing(first_guess(reference.fwhm), (epoch.kernel_at(source) for epoch in dataset.epochs))

    for index, epoch in enumerate(dataset.epochs):
        if epoch.name not in names:
            continue
        yield difference_image(epoch, grid, source)

        frame = epoch.open()
        kernel = epoch.kernel_at(source)
        kernels = {
            "TO_FRAME": kernel,
            "TO_WORST": matching_kernel(kernel, worst),
            "TERMS": frame.kernel.terms / epoch.scale,
        }
        yield GridImage(grid, dataset.box, {}, _cards("kernel", epoch), source, kernels)

        read = partial(frame_tile, dataset, index) if isinstance(dataset, MeasuredDataset) else frame.tile
        matched, variance = matched_frame(read, reference.image, worst, source=source, broad_fwhm=plan.broad_fwhm)
        yield GridImage(grid, dataset.box, {"SCI": matched, "ERR": np.sqrt(variance)}, _cards("matched", epoch), source)


def _cards(kind: str, epoch: Epoch) -> Cards:
    return {"KIND": (kind, ""), "FRAME": (epoch.name, ""), "HJD": (epoch.hjd, "mid-exposure, UTC")}
