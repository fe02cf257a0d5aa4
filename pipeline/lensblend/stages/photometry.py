"""`photometry`: store the measured datasets, and write the light curves."""

from __future__ import annotations

import hashlib
from dataclasses import replace
from pathlib import Path

from lensblend.engine.context import Context
from lensblend.engine.remembering import RememberingMapper
from lensblend.engine.storage import fingerprint
from lensblend.products.lightcurve import write_light_curves
from lensblend.records.datasets import save_measured
from lensblend.records.photometry import Measured
from lensblend.settings.schema import Settings
from lensblend.stages.opening import open_subtraction
from lensblend.steps.measure import measure
from lensblend.steps.psfs import psf_files, read_user_psf


def inputs(settings: Settings) -> dict[str, object]:
    """What the stage reads besides earlier stages. A PSF counts by its pixels, and not by its file's place."""
    read: dict[str, object] = {}
    if settings.target.blend_radius:
        read["the blend's radius"] = settings.target.blend_radius
    if files := psf_files(settings):
        read["the PSF"] = [(dataset, _checksum(path)) for dataset, path in files.items()]
    return read


def run(context: Context) -> Measured:
    """Measure the source on the differences."""
    photometry = measure(open_subtraction(context.workspace), context.settings, mapper=RememberingMapper(context))
    calibrations = {}
    for name, dataset in photometry.datasets.items():
        entry = context.entry(fingerprint("dataset", name))
        save_measured(entry, dataset)
        calibrations[name] = replace(photometry.measured.bands[name], key=entry.key)
    record = photometry.measured.model_copy(update={"bands": calibrations})
    write_light_curves(context, record, photometry.rescaled.units)
    return record


def _checksum(path: Path) -> str:
    psf = read_user_psf(path)
    return fingerprint(hashlib.sha256(psf.image.tobytes()).hexdigest(), psf.image.shape, psf.oversampling)
