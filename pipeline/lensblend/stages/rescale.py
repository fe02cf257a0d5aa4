"""`rescale`: store each frame's flux scale."""

from __future__ import annotations

from lensblend.engine.context import Context
from lensblend.engine.remembering import RememberingMapper
from lensblend.records.rescale import Rescaled
from lensblend.stages.inputs import rescale_inputs
from lensblend.stages.opening import open_matching
from lensblend.steps.rescale import rescale

inputs = rescale_inputs


def run(context: Context) -> Rescaled:
    """Measure the flux scale of each difference."""
    return rescale(open_matching(context.workspace), mapper=RememberingMapper(context)).rescaled
