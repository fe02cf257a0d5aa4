"""The PSF from which each dataset's own is fitted, where the user or an archive gave one. Part of `measure`."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from lensblend.data.arrays import Array
from lensblend.data.box import Box
from lensblend.data.supplied_psf import SuppliedPsf
from lensblend.errors import FrameError
from lensblend.io.psf_planes import read_user_psf
from lensblend.photometry.psf_start import supplied_fwhm
from lensblend.records.ingest import Ingested, IngestedFrame
from lensblend.records.ingest_store import load_psf
from lensblend.records.register import Grid, by_dataset
from lensblend.registration.sky import map_between
from lensblend.settings.schema import Settings
from lensblend.steps.results import Subtraction

_MOST_STRETCH = 1.8  # between a PSF's FWHM and the reference's. Seeing seldom explains more, and a lost OVERSAMP does


@dataclass
class SuppliedPsfs:
    """What was found, and what the user should hear of it."""

    by_dataset: dict[str, SuppliedPsf] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def supplied_psfs(subtraction: Subtraction, settings: Settings) -> SuppliedPsfs:
    """For each dataset, the user's PSF; or else the archive's for the frame that gave the reference its seeing."""
    files = settings.psf_files
    frames = {frame.name: frame for frame in subtraction.ingested.frames}
    found = SuppliedPsfs()
    for dataset in subtraction.subtracted_datasets:
        reference = subtraction.matched.references[dataset.name]
        anchor = frames[reference.members[0]]
        if path := files.get(dataset.name, files.get(None)):
            psf = read_user_psf(path)
            origin = f"the one in {path.name}"
        elif anchor.psf:
            origin = f"the one that came with {anchor.name}"
            try:
                psf = load_psf(anchor.psf)
            except FrameError as error:
                found.warnings.append(f"The PSF of {dataset.label} is fitted without {origin}: {error}.")
                continue
            psf = replace(psf, orientation=_orientation(anchor, subtraction.registered.grid_of(dataset.name)))
        else:
            continue

        found.by_dataset[dataset.name] = psf
        found.notes.append(f"The PSF of {dataset.label} starts from {origin}.")
        fwhm = supplied_fwhm(psf)
        if not 1 / _MOST_STRETCH < fwhm / reference.fwhm < _MOST_STRETCH:
            found.warnings.append(
                f"The PSF of {dataset.label} starts from {origin}, whose FWHM of {fwhm:.1f} pixels was stretched to "
                f"the reference's {reference.fwhm:.1f}. Check that it is this camera's, and its card OVERSAMP."
            )
    return found


def psfs_for(ingested: Ingested, files: Mapping[str | None, Path]) -> dict[str, SuppliedPsf]:
    """For undersampled frames, by dataset: the PSF in one of the `psf_files`, or else one that came with a frame."""
    psfs = {}
    for dataset, frames in by_dataset(ingested.frames).items():
        if path := files.get(dataset, files.get(None)):
            psfs[dataset] = read_user_psf(path)
        elif source := frames[0].psf:
            with suppress(FrameError):  # it is only a first guess, and `measure` says which were used
                psfs[dataset] = load_psf(source)
    return psfs


def _orientation(frame: IngestedFrame, grid: Grid) -> Array:
    """(2, 2): the turn, with any mirroring, from a grid's axes to a frame's. Without their WCS it is taken as none."""
    to_frame = None if frame.name == grid.grid else map_between(grid.wcs, frame.wcs, grid.shape)
    if to_frame is None:
        return np.eye(2)
    (jacobian,) = to_frame.jacobian(np.array([Box.of(grid.shape).centre]))
    return np.asarray(jacobian / np.sqrt(abs(np.linalg.det(jacobian))))
