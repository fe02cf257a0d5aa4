"""What each stage reads besides earlier stages: a value that can be fingerprinted, under each phrase for `status`.

They stand apart from the stages so that `lensblend status` need import no scientific library. A test holds it to that.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from lensblend.engine.storage import fingerprint
from lensblend.io.files import is_asdf, signature_of
from lensblend.io.text import read_bytes, table_contents
from lensblend.io.watched import watched_files
from lensblend.settings.schema import Settings


def ingest_inputs(settings: Settings) -> dict[str, object]:
    """The frames count here by their signatures. If their bytes prove the same, all the work on them is kept."""
    files = watched_files(settings.frames, settings.dataset_rules)
    read: dict[str, object] = {
        "the frames": [(path.as_uri(), signature_of(path)) for path in files],
        "the [instrument] settings": settings.instrument.model_dump(exclude={"psf"}),
        "the target's frame, ra or dec": (settings.target.frame, settings.target.direction),
    }
    if settings.datasets:  # a PSF is not read before `match`
        tables = settings.datasets.items()
        read["the [datasets] settings"] = {name: table.model_dump(exclude={"psf"}) for name, table in tables}
    if settings.target.window and any(map(is_asdf, files)):
        read["the target's window"] = settings.target.window
    if settings.exclude:
        read["the setting exclude"] = settings.exclude
    if settings.instrument.times:
        read["the table of times"] = signature_of(settings.instrument.times)
    return read


def register_inputs(settings: Settings) -> dict[str, object]:
    unset = {"finer_grid"} if settings.target.finer_grid is None else set()  # earlier releases had none
    return {"the [target] settings": settings.target.model_dump(exclude={"blend_radius"} | unset)}


def match_inputs(settings: Settings) -> dict[str, object]:
    """A PSF counts by its pixels, and not by its file's place. Only undersampled frames need it before `photometry`."""
    read: dict[str, object] = {"the [reference] settings": settings.reference, "the [kernel] settings": settings.kernel}
    if files := settings.psf_files:
        read["the PSF"] = [(dataset, _psf_checksum(path)) for dataset, path in files.items()]
    return read


def rescale_inputs(settings: Settings) -> dict[str, object]:
    return {}


def photometry_inputs(settings: Settings) -> dict[str, object]:
    radius = settings.target.blend_radius
    return {"the blend's radius": radius} if radius else {}


def model_inputs(settings: Settings) -> dict[str, object]:
    """A file counts by its contents, and not by its place."""
    models = settings.models
    observations = settings.observations
    return {
        "the [models] settings": [(name, one.model_dump(exclude={"table", "samples"})) for name, one in models.items()],
        "the [prior] settings": settings.prior,
        "the [observations] settings": [(name, one.model_dump(exclude={"file"})) for name, one in observations.items()],
        "the target's ra and dec": (settings.target.ra, settings.target.dec),
        "a magnification table": [_contents(model.table) for model in models.values()],
        "another observatory's photometry": [_contents(one.file) for one in observations.values()],
        "a model's samples": [
            one.samples and hashlib.sha256(read_bytes(one.samples)).hexdigest() for one in models.values()
        ],
        **(diagnose_inputs(settings) if settings.prior.galactic else {}),  # they turn its magnitudes into counts
    }


def images_inputs(settings: Settings) -> dict[str, object]:
    unset = set() if settings.images.epoch else {"epoch"}  # lensblend 0.1 had none, so it is no change of its settings
    return {"the [images] settings": settings.images.model_dump(exclude=unset)}


def diagnose_inputs(settings: Settings) -> dict[str, object]:
    catalogue = settings.catalogue
    return {
        "the [zero_points] settings": settings.zero_points,
        "the [physical] settings": settings.physical,
        "the catalogue": catalogue and (catalogue.columns, catalogue.ra_unit, table_contents(catalogue.file)),
    }


def report_inputs(settings: Settings) -> dict[str, object]:
    return {}


@dataclass(frozen=True)
class StageInputs:
    """Stands for a stage's module, to `statuses`."""

    name: str
    inputs: Callable[[Settings], dict[str, object]]

    @property
    def __name__(self) -> str:
        return self.name


INPUTS = [
    StageInputs("ingest", ingest_inputs),
    StageInputs("register", register_inputs),
    StageInputs("match", match_inputs),
    StageInputs("rescale", rescale_inputs),
    StageInputs("photometry", photometry_inputs),
    StageInputs("model", model_inputs),
    StageInputs("images", images_inputs),
    StageInputs("diagnose", diagnose_inputs),
    StageInputs("report", report_inputs),
]


def _contents(path: Path | None) -> str | None:
    return fingerprint(table_contents(path)) if path else None


def _psf_checksum(path: Path) -> str:
    from lensblend.io.psf_planes import read_user_psf

    psf = read_user_psf(path)
    return fingerprint(hashlib.sha256(psf.image.tobytes()).hexdigest(), psf.image.shape, psf.oversampling)
