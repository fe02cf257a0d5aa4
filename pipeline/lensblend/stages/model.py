"""`model`: store each model's magnifications, fluxes and posterior, and the scene around the source."""

from __future__ import annotations

import hashlib
from pathlib import Path

from lensblend.engine.context import Context
from lensblend.engine.remembering import RememberingMapper
from lensblend.engine.storage import fingerprint
from lensblend.engine.values import save_value
from lensblend.io.tables.formats import table_contents
from lensblend.io.text import read_bytes
from lensblend.products.posteriors import write_posteriors
from lensblend.records.model import Modelled
from lensblend.settings.schema import Settings
from lensblend.stages.diagnose import inputs as field_inputs
from lensblend.stages.opening import SCENE, open_photometry
from lensblend.steps.solve import constraint_of, solve


def inputs(settings: Settings) -> dict[str, object]:
    """What the stage reads besides earlier stages. A file counts by its contents, and not by its place."""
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
        **(field_inputs(settings) if settings.prior.galactic else {}),  # they turn that prior's magnitudes into counts
    }


def run(context: Context) -> Modelled:
    """Solve the models against the light curves and the images, and write their posteriors."""
    solutions = solve(open_photometry(context.workspace), context.settings, mapper=RememberingMapper(context))
    save_value(context.entry(SCENE), solutions.scene)
    constraint = constraint_of(solutions, solutions.scene, context.settings)
    write_posteriors(context, solutions.modelled, constraint)
    return solutions.modelled


def _contents(path: Path | None) -> str | None:
    return fingerprint(table_contents(path)) if path else None
