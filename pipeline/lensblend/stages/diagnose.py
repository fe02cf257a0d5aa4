"""`diagnose`: store the verdicts and the physical values, and write the best images."""

from __future__ import annotations

from dataclasses import replace

from lensblend.engine.context import Context
from lensblend.engine.remembering import RememberingMapper
from lensblend.engine.storage import fingerprint
from lensblend.products.images import FolderShelf
from lensblend.records.diagnose import Diagnosed
from lensblend.stages.inputs import diagnose_inputs
from lensblend.stages.opening import open_images
from lensblend.steps.judge import judge
from lensblend.steps.results import Verdicts

inputs = diagnose_inputs


def run(context: Context) -> Diagnosed:
    """Judge each model by its images."""
    images = open_images(context.workspace, FolderShelf(context.workspace.root, context))
    return _store_arrays(context, judge(images, context.settings, mapper=RememberingMapper(context)))


def _store_arrays(context: Context, verdicts: Verdicts) -> Diagnosed:
    """Save the sweeps' stamps and the posterior's maps, for the report. Returns the record, with their keys."""
    models = {}
    for name, diagnosis in verdicts.diagnosed.models.items():
        entry = context.entry(fingerprint("sweep", name))
        stamps = verdicts.sweep_stamps[name]
        entry.save(**{f"sweep_{index}": stamps[dataset] for index, dataset in enumerate(diagnosis.bands)})
        models[name] = replace(diagnosis, key=entry.key)
    maps = {}
    for name, arrays in verdicts.maps.items():
        entry = context.entry(fingerprint("maps", name))
        entry.save(**arrays)
        maps[name] = entry.key
    return verdicts.diagnosed.model_copy(update={"models": models, "maps": maps})
