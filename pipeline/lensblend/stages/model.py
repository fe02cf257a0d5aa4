"""`model`: store each model's magnifications, fluxes and posterior, and the scene around the source."""

from __future__ import annotations

from lensblend.engine.context import Context
from lensblend.engine.remembering import RememberingMapper
from lensblend.engine.values import save_value
from lensblend.products.posteriors import write_posteriors
from lensblend.records.model import Modelled
from lensblend.stages.inputs import model_inputs
from lensblend.stages.opening import SCENE, open_photometry
from lensblend.steps.solve import constraint_of, solve

inputs = model_inputs


def run(context: Context) -> Modelled:
    """Solve the models against the light curves and the images, and write their posteriors."""
    solutions = solve(open_photometry(context.workspace), context.settings, mapper=RememberingMapper(context))
    save_value(context.entry(SCENE), solutions.scene)
    constraint = constraint_of(solutions, solutions.scene, context.settings)
    write_posteriors(context, solutions.modelled, constraint)
    return solutions.modelled
