"""`images`: write each model's B and S as FITS files, and store the parts that later work needs."""

from __future__ import annotations

from lensblend.data.lazy import Deferred
from lensblend.engine.context import Context
from lensblend.engine.remembering import Packing, RememberingMapper
from lensblend.engine.storage import Entry
from lensblend.engine.values import load_value, save_value
from lensblend.products.images import FolderShelf
from lensblend.records.images import BandImages, Imaged
from lensblend.stages.inputs import images_inputs
from lensblend.stages.opening import open_solutions
from lensblend.steps.stack import DatasetImages, stack, stack_dataset

inputs = images_inputs


def run(context: Context) -> Imaged:
    """Stack the frames for each model. Images of an earlier run are kept if nothing in them has changed."""
    shelf = FolderShelf(context.workspace.root, context)
    mapper = RememberingMapper(context, {stack_dataset: Packing(BandImages, _save_images, _open_images)})
    solutions = open_solutions(context.workspace)
    previous = context.previous(Imaged)
    return stack(solutions, context.settings.images, shelf=shelf, previous=previous, mapper=mapper).imaged


def _save_images(entry: Entry, images: DatasetImages) -> BandImages:
    save_value(entry.part("whole"), images.parts())
    return images.record.model_copy(update={"key": entry.key})


def _open_images(entry: Entry, record: BandImages) -> DatasetImages:
    return DatasetImages(record, Deferred(load_value, (entry.part("whole"),)))
