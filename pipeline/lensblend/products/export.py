"""Differences, kernels and matched frames as FITS files, made on demand from what the output folder holds."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from lensblend.coadd.epochs import clear_epochs, frame_tile
from lensblend.coadd.seeing import worst_seeing
from lensblend.coadd.single import matched_frame, matching_kernel
from lensblend.data.arrays import Array, Position
from lensblend.data.dataset import Dataset
from lensblend.engine.storage import atomic
from lensblend.engine.workspace import Workspace
from lensblend.photometry.measured import MeasuredDataset
from lensblend.photometry.psf_start import first_guess
from lensblend.products.fits_files import Cards, write_image
from lensblend.products.names import file_names
from lensblend.records.datasets import measured_datasets, subtracted_datasets
from lensblend.records.register import Registered
from lensblend.settings.frame_names import check_frame_names
from lensblend.subtraction.subtracted import SubtractedEpoch, SubtractionPlan

Planes = dict[str, Array]


def export_frames(workspace: Workspace, names: Sequence[str], folder: Path, *, measured: bool) -> list[Path]:
    """Three files for each named frame, or for every one. All are on the reference's flux scale.

    Once `photometry` has `measured` the source, the matched frames are those of a B with no `seeing_threshold`. Before
    that, their errors lack the source's own noise, and the worst seeing rests on a guess at the reference's PSF.
    """
    grid, datasets = workspace.record("register", Registered), subtracted_datasets(workspace)
    if measured:
        found = measured_datasets(workspace)
        datasets = [(found[dataset.name], plan) for dataset, plan in datasets if dataset.name in found]
    known = [epoch.name for dataset, _ in datasets for epoch in dataset.epochs]
    check_frame_names(names, known, f"{{}} is not among the {'measured' if measured else 'subtracted'} frames.")
    stems = {name: name.partition(".")[0] for name in known}
    stems = stems if len(set(stems.values())) == len(known) else {name: name for name in known}
    safe, written = file_names(stems.values()), []
    for dataset, plan in datasets:
        source = dataset.source if isinstance(dataset, MeasuredDataset) else plan.source or dataset.box.centre
        for epoch, kind, planes, stamps in _files(dataset, plan, source, names or known):
            cards: Cards = {"KIND": (kind, ""), "FRAME": (epoch.name, ""), "HJD": (epoch.hjd, "mid-exposure, UTC")}
            written.append(folder / f"{safe[stems[epoch.name]]}_{kind}.fits")
            with atomic(written[-1]) as path:
                write_image(path, grid.grid_of(dataset.name), planes, cards, source=source, stamps=stamps)
    return written


def _files(
    dataset: Dataset[SubtractedEpoch], plan: SubtractionPlan, source: Position, names: Sequence[str]
) -> Iterator[tuple[SubtractedEpoch, str, Planes, Planes]]:
    """Each file's epoch, its kind, its images on the grid, and its kernels."""
    reference = plan.reference()
    psf = dataset.psf if isinstance(dataset, MeasuredDataset) else first_guess(reference.fwhm)
    stacked = clear_epochs(dataset) if isinstance(dataset, MeasuredDataset) else range(len(dataset))
    target = worst_seeing(psf, (dataset.epochs[index].kernel_at(source) for index in stacked))
    for index, epoch in enumerate(dataset.epochs):
        if epoch.name not in names:
            continue
        frame = epoch.open()
        whole = frame.stamp(dataset.box, kernel_at=source)
        yield epoch, "difference", {"SCI": whole.difference, "ERR": np.sqrt(whole.variance)}, {}
        onward, terms = matching_kernel(whole.kernel, target), frame.kernel.terms / epoch.scale
        yield epoch, "kernel", {}, {"TO_FRAME": whole.kernel, "TO_WORST": onward, "TERMS": terms}
        read = partial(frame_tile, dataset, index) if isinstance(dataset, MeasuredDataset) else frame.tile
        matched, variance = matched_frame(read, reference.image, target, source=source, broad_fwhm=plan.broad_fwhm)
        yield epoch, "matched", {"SCI": matched, "ERR": np.sqrt(variance)}, {}
