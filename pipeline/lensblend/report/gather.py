"""What the report shows, gathered from the steps' results, whether they lie in memory or in an output folder."""

from __future__ import annotations

import math
import os
from dataclasses import replace
from pathlib import Path

import numpy as np

from lensblend.coadd.bands import main_source
from lensblend.data.arrays import Array, Position
from lensblend.data.box import Box
from lensblend.lensing.dates import full_date
from lensblend.photometry.measured import MeasuredDataset
from lensblend.products.fits_files import GridImage
from lensblend.records.images import CombinedImages
from lensblend.records.photometry import Measured
from lensblend.registration.sky import Cards
from lensblend.report.contents import (
    BlendPictures,
    CombinedPictures,
    Contents,
    DatasetPictures,
    DateRange,
    Findings,
    FrameRow,
    Pointing,
    VariableStar,
)
from lensblend.report.orientation import orientation, pixel_scale
from lensblend.report.provenance import settings_text, versions
from lensblend.report.stretch import finite_median, sky_level
from lensblend.settings.schema import Settings
from lensblend.steps.results import Verdicts

_KINDS = ("B", "B_sharp", "S_sharp", "B_best", "S_best", "mountain")
_COMBINED_KINDS = ("B", "B_sharp", "S_sharp")
_RADIUS = 3.4  # of the cut-outs, in the median FWHM
_LEAST_RADIUS = 8  # pixels
_SKY_RADIUS = 100  # pixels


def gather(verdicts: Verdicts, settings: Settings, folder: Path | None = None) -> Contents:
    """Take every step's record, and cut the images out around the source.

    Args:
        verdicts: the result of the last step.
        settings: those of the run.
        folder: the output folder, if there is one. Messages lose its path, since a report is sent to others.
    """
    grid = verdicts.registered
    records = verdicts.records
    physical = verdicts.diagnosed.physical
    wcs = (physical.field.wcs if physical else None) or grid.wcs or {}
    radius = _cut_out_radius(verdicts)

    def one_based(position: Position) -> Position:
        x, y = grid.in_grid_frame(position)
        return x + 1, y + 1

    reasons = {name: _portable(why, folder) for name, why in records.set_aside.items()}
    notes = replace(records, diagnosed=None).notes  # its notes are the verdicts, which the models' cards give
    direction = verdicts.ingested.direction
    return Contents(
        **vars(Findings.of(records)),
        grid=grid.grid,
        source=one_based(verdicts.measured.source_in_grid_frame(grid)),
        variables=[VariableStar(one_based(star.position), star.significance) for star in verdicts.matched.variables],
        pixel_scale=pixel_scale(wcs),
        orientation=orientation(wcs),
        pointing=Pointing(*direction) if direction else None,
        baselines=_baselines(settings, verdicts.measured),
        imaged=verdicts.imaged,
        pictures={name: _pictures(verdicts, dataset, radius, wcs) for name, dataset in verdicts.datasets.items()},
        frames=_frame_rows(verdicts, reasons),
        warnings=[_portable(warning, folder) for warning in records.warnings],
        notes=[_portable(note, folder) for note in notes],
        settings=settings_text(settings),
        versions=versions(),
        combined={
            name: {band: _combined_pictures(verdicts, made, round(radius)) for band, made in bands.items()}
            for name, bands in verdicts.imaged.combined.items()
        },
        sharp_image=verdicts.scene.sharp.image if verdicts.scene and verdicts.scene.sharp else None,
    )


def _portable(text: str, folder: Path | None) -> str:
    """The text with each path in the output folder made relative to it."""
    for place in (folder.absolute(), folder.resolve()) if folder else ():
        text = text.replace(f"{place}{os.sep}", "")
    return text


def _cut_out_radius(verdicts: Verdicts) -> float:
    """In the main grid's pixels, from the seeing of the best dataset."""
    best = next(iter(verdicts.datasets.values()))
    own_pixels = max(math.ceil(_RADIUS * best.calibration.fwhm), _LEAST_RADIUS)
    return own_pixels / best.from_main.scale_at(verdicts.measured.source)


def _baselines(settings: Settings, measured: Measured) -> list[DateRange]:
    """Each range of dates within which a source fraction takes A to be 1, once."""
    span = measured.points[0].hjd, measured.points[-1].hjd
    given = [[full_date(date, span) for date in one.baseline] for one in settings.models.values() if one.baseline]
    return sorted({DateRange(min(dates), max(dates)) for dates in given})


def _pictures(verdicts: Verdicts, dataset: MeasuredDataset, radius: float, wcs: Cards) -> DatasetPictures:
    """One dataset's reference and each model's images, within `radius` pixels of the main grid and less the sky."""
    source = verdicts.measured.source
    grid = verdicts.registered.grid_of(dataset.name)
    box = Box.around(dataset.from_main.of(source), round(radius * dataset.from_main.scale_at(source)))
    diagnoses = {name: one for name, one in verdicts.diagnosed.models.items() if dataset.name in one.bands}

    # Every B has the reference's sky, so one level serves them all. It is measured on the image of least noise:
    # a B, unless every model is so loose that its B is mostly noise.
    reference_path = verdicts.imaged.references[dataset.name]
    paths = [reference_path, *(one.bands[dataset.name].paths["B_best"] for one in diagnoses.values())]
    candidates = [verdicts.shelf.get(path, grid) for path in paths]
    sky = _sky_around(min(candidates, key=lambda image: finite_median(image.cut(box, "ERR"))), box)

    best = next(iter(verdicts.datasets.values()))
    distances = np.hypot(*(best.neighbourhood.xy - best.source).T)
    in_field = best.neighbourhood.resolved & (distances > best.calibration.fwhm)
    to_own = dataset.from_main.jacobian(np.array([source]))[0]
    return DatasetPictures(
        source=box.local(dataset.source),
        reference=verdicts.shelf.get(reference_path, grid).cut(box) - sky,
        models={name: _model_pictures(verdicts, name, dataset, box, sky) for name in diagnoses},
        stamps=dataset.stamps(),
        field_flux=dataset.neighbourhood.flux[in_field],
        pixel_scale=pixel_scale(wcs, to_own),
        orientation=orientation(wcs, to_own),
        jacobian=dataset.jacobian,
    )


def _model_pictures(verdicts: Verdicts, model: str, dataset: MeasuredDataset, box: Box, sky: float) -> BlendPictures:
    """One model's images of one dataset on that box, each B less the `sky`."""
    diagnosis = verdicts.diagnosed.models[model]
    found = diagnosis.bands[dataset.name]
    paths = verdicts.imaged.models[model][dataset.name].paths | found.paths
    grid = verdicts.registered.grid_of(dataset.name)
    whole = {kind: verdicts.shelf.get(paths[kind], grid) for kind in _KINDS}

    def on_box(stamp: Array) -> Array:
        """A square stamp that is centred on the source, on the box's pixels."""
        return box.relative_to(Box.around(dataset.source, len(stamp) // 2)).cut(stamp)

    images = {kind: image.cut(box) - (0 if kind.startswith("S") else sky) for kind, image in whole.items()}
    if dataset.name == next(iter(diagnosis.bands)):
        images |= {kind: on_box(image) for kind, image in verdicts.maps.get(model, {}).items()}
    errors = {kind: image.cut(box, "ERR") for kind, image in whole.items() if kind.startswith("B")}
    return BlendPictures(
        images=images,
        errors=errors,
        noise=finite_median(errors[found.estimate]),
        sweep=[on_box(stamp) - sky for stamp in verdicts.sweep_stamps[model][dataset.name]],
    )


def _combined_pictures(verdicts: Verdicts, made: CombinedImages, radius: int) -> CombinedPictures:
    """A band's combined images within `radius` pixels of the source, each less its sky."""
    source = main_source(verdicts.datasets[made.datasets[0]])
    box = Box.around(source, radius)
    images = {}
    for kind in _COMBINED_KINDS:
        whole = verdicts.shelf.get(made.paths[kind], verdicts.registered.main_grid)
        images[kind] = whole.cut(box) - (0 if kind.startswith("S") else _sky_around(whole, box))
    return CombinedPictures(box.local(source), images)


def _sky_around(image: GridImage, box: Box) -> float:
    wide = box.grown(_SKY_RADIUS)
    return sky_level(image.cut(wide), noise=finite_median(image.cut(wide, "ERR")))


def _frame_rows(verdicts: Verdicts, reasons: dict[str, str]) -> list[FrameRow]:
    """A row for each frame, with what each step found of it. Frames with no date come first, then the rest by date."""
    rows = {name: FrameRow(name) for name in sorted(reasons)}
    for read in verdicts.ingested.frames:
        rows[read.name] = FrameRow(read.name, read.dataset, read.hjd, read.fwhm, read.sky)
    for placed in verdicts.registered.frames:
        rows[placed.name] = replace(rows[placed.name], fwhm=placed.fwhm, sky=placed.sky, registration=placed.residual)
    for frame in verdicts.matched.frames:
        member = frame.name in verdicts.matched.references[frame.dataset].members
        rows[frame.name] = replace(rows[frame.name], kernel_chi2=frame.subtracted.chi2, in_reference=member)
    for scaled in verdicts.rescaled.frames:
        rows[scaled.name] = replace(rows[scaled.name], scale=scaled.scaled.scale, scale_offset=scaled.scaled.offset)
    return sorted((replace(row, reason=reasons.get(row.name)) for row in rows.values()), key=lambda row: row.hjd or 0)
