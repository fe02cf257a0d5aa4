"""A search for lens models with RTModel, whose solutions then join the settings' own models."""

from __future__ import annotations

import logging
from dataclasses import replace
from pathlib import Path

from lensblend.data.mapper import IN_MEMORY
from lensblend.data.value import Value
from lensblend.engine.manifest import locked
from lensblend.engine.progress import Progress
from lensblend.engine.rtmodel import RTModelRun, find_programs
from lensblend.engine.runner import Runner
from lensblend.engine.setup import FOUND_MODELS, Setup
from lensblend.engine.storage import fingerprint, write_text
from lensblend.engine.threads import default_jobs
from lensblend.engine.workspace import Workspace
from lensblend.errors import InputError, StageError
from lensblend.io.rtmodel import SearchSolution, data_file_name, data_files, read_solutions
from lensblend.lensing.specs import SourcePhotometry, date_span
from lensblend.posterior.constraint import Constraint
from lensblend.products.results import write_results
from lensblend.records.ingest import Ingested
from lensblend.records.model import light_curves_of
from lensblend.records.photometry import Measured
from lensblend.settings.schema import Settings
from lensblend.stages.opening import open_photometry
from lensblend.stages.order import STAGES
from lensblend.steps.field import pointing_of
from lensblend.steps.solve import constraint_of, images_of, read_observations

log = logging.getLogger(__name__)


def search_event(out: Path, *, parallax: bool, jobs: int | None, progress: Progress) -> dict[str, SearchSolution]:
    """Run RTModel on the light curves of a run, or resume it, and write its solutions as models into `FOUND_MODELS`.

    Args:
        out: The output folder of a run that got as far as `photometry`.
        parallax: Whether to try models with annual parallax too.
        jobs: The number of fits at a time. By default, one a core.
        progress: Is told of each finished fit.

    Returns:
        The competitive solutions, the best first, by the names that they have as models.
    """
    programs = find_programs()
    workspace = Workspace(out)
    runner = Runner(STAGES, write_results, workspace, Setup.remembered(out, with_found_models=False))
    with runner.reading("search", up_to="photometry"):
        light_curves = _light_curves(workspace, runner.settings)
        coordinates = pointing_of(workspace.record("ingest", Ingested), runner.settings.target)
        constraint = _constraint(workspace, runner.settings)
    if parallax and coordinates is None:
        raise InputError("Parallax needs the event's position on the sky. Give ra and dec under [target].")
    blend_ratios = {}
    if constraint and (ratio := constraint.blend_ratio()):
        best = constraint.datasets[0]
        light_curves[best] = replace(light_curves[best], zero_point=Value(constraint.zero_points[best], 0.0))
        blend_ratios[data_file_name(list(light_curves).index(best), best)] = ratio
        log.info("The images hold F_b / F_s in %s to %.2g −%.2g/+%.2g.", best, *ratio)
    files = data_files(light_curves, coordinates or (0.0, 0.0))  # static models do not use the position
    if len(files) < 2:
        raise InputError("No light curve has enough good points for a search. Add frames, or [observations].")
    kinds = ("PS", "PX", "LS", "LX") if parallax else ("PS", "LS")
    # Other light curves get another folder, so that a search never resumes from the fits of older ones.
    event = (out / FOUND_MODELS).parent.resolve() / f"rtmodel-{fingerprint(files, kinds, blend_ratios)[:10]}"
    with locked(event):
        for name, text in files.items():
            write_text(event / "Data" / name, text)
        log.info("Searching in %s. Stop it at any time: the same command resumes.", event)
        RTModelRun(programs, event, jobs or default_jobs(), progress, blend_ratios).complete(kinds)
    solutions = {f"search-{rank}": one for rank, one in enumerate(read_solutions(event), 1)}
    if not solutions:
        raise StageError(f"RTModel found no model that it accepts. Its assessment is in {event / 'Nature.txt'}.")
    write_text(out / FOUND_MODELS, "\n".join([_HEADING, *(_table(name, one) for name, one in solutions.items())]))
    return solutions


_HEADING = """\
# The solutions of `lensblend search`. Every run in this folder adds them to the models of its settings.
# Remove a table, or this file, to drop them. The next search writes the file anew.
"""


def _table(name: str, solution: SearchSolution) -> str:
    """Each is refined again, which gives it errors, and their covariance with F_s."""
    parameters = [f"{key} = {value!r}" for key, value in solution.parameters.items()]
    return (
        f"[models.{name}]  # RTModel's {solution.label}, with chi2 = {solution.chi2:.1f}\n"
        f'fit = "{"binary" if "s" in solution.parameters else "point"}-lens"\n'
        f"parameters = {{ {', '.join(parameters)} }}\n"
    )


def _constraint(workspace: Workspace, settings: Settings) -> Constraint | None:
    """The images' constraint, if RTModel can be given it. If not, the log says why."""
    if not settings.prior.images:
        return None
    photometry = open_photometry(workspace)
    scene, images = images_of(photometry, IN_MEMORY)
    constraint = constraint_of(photometry, scene, settings)
    if constraint is None:
        log.warning("The search does not use the images. %s", images)
        return None
    _, flux, _ = constraint.light_curve().T
    if flux.min() <= 0:  # RTModel reads magnitudes, and a constant added to the fluxes would pass for a blend
        log.warning("The search does not use the images: the source is so faint that some of its fluxes are negative.")
        return None
    return constraint


def _light_curves(workspace: Workspace, settings: Settings) -> dict[str, SourcePhotometry]:
    """Each dataset's light curve, and then each other observatory's."""
    light_curves = light_curves_of(workspace.record("photometry", Measured))
    observed, _, _ = read_observations(settings.observations, date_span(light_curves.values()))
    return light_curves | {f"other {name}": one.photometry() for name, one in observed.items()}
