"""The real stages, joined to the runner."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from lensblend.engine.executor import Executor
from lensblend.engine.pool import local_executor
from lensblend.engine.progress import Progress

if TYPE_CHECKING:
    from lensblend.engine.runner import Runner

PRELOAD = ["lensblend.stages.order"]
# What the later stages' jobs need, for the workers to load while they wait for the fit of the reference
_CHORES = ["emcee", "lensblend.report.sheet", "lensblend.report.sheet:load_fonts"]


def run_event(
    frames: Sequence[str | Path],
    config: Path | Mapping[str, Any] | None,
    out: Path,
    *,
    jobs: int | None,
    progress: Progress,
    new_reference: bool = False,
    exact: bool = False,
) -> list[str]:
    """Run every stage that is out of date, and return the names of all the stages."""
    with _runner(out, jobs, progress, given=(frames, config)) as runner:
        _compile_ahead(runner.executor)
        runner.run(new_reference_from="register" if new_reference else None, exact=exact)
        return runner.names


def run_stage(name: str, out: Path, *, jobs: int | None, progress: Progress) -> None:
    """Run that stage afresh, from what the output folder holds."""
    with _runner(out, jobs, progress) as runner:
        runner.run_alone(name)


def export_event(out: Path, names: Sequence[str], folder: Path) -> list[Path]:
    """Write the differences, kernels and matched images of the named frames, or of all. Returns their paths."""
    from lensblend.products.export import export_frames
    from lensblend.stages.opening import open_photometry, open_subtraction

    with _runner(out, 1, Progress()) as runner, runner.reading("export", up_to="rescale"):
        subtraction = open_subtraction(runner.workspace)
        datasets = subtraction.subtracted_datasets
        if runner.is_current("photometry"):
            measured = open_photometry(runner.workspace).datasets
            datasets = [measured[dataset.name] for dataset in datasets if dataset.name in measured]
        return export_frames(
            datasets, subtraction.plans, subtraction.registered, subtraction.rescaled.units, names, folder
        )


def inject_events(
    out: Path, *, events: int, seed: int, jobs: int | None, progress: Progress
) -> tuple[list[tuple[str, str]], list[str]]:
    """Add copies of the event to its own frames, in memory. Returns the checks' results, and why any copy failed."""
    from lensblend.api.injection import Injection, inject_and_judge, model_to_copy
    from lensblend.api.trials import summarise_trials
    from lensblend.engine.context import Context
    from lensblend.stages.opening import open_verdicts

    with _runner(out, jobs, progress) as runner, runner.reading("inject", up_to="diagnose"):
        verdicts = open_verdicts(runner.workspace)
        bands = {verdicts.datasets[name].band for name in model_to_copy(verdicts).bands}
        context = Context("inject", runner.settings, runner.workspace, executor=runner.executor, progress=progress)
        copies = [Injection(runner.workspace, seed + index) for index in range(events)]
        outcomes = list(context.map("events", inject_and_judge, copies))
    trials = [outcome for outcome in outcomes if not isinstance(outcome, str)]
    failures = [outcome for outcome in outcomes if isinstance(outcome, str)]
    return summarise_trials(trials, one_band=len(bands) == 1), failures


def _compile_ahead(executor: Executor) -> None:
    """Have one worker compile the scene's sampler, or load it, while the others read the frames."""
    from lensblend.inference.sampler import compile_sampler

    if executor.capacity > 1:
        executor.submit(compile_sampler, None)


@contextmanager
def _runner(
    out: Path,
    jobs: int | None,
    progress: Progress,
    given: tuple[Sequence[str | Path], Path | Mapping[str, Any] | None] | None = None,
) -> Iterator[Runner]:
    """A runner of the real stages, with its workers: on the `given` frames and settings, or those remembered."""
    with local_executor(jobs, preload=PRELOAD, chores=_CHORES) as executor:
        # Imported only now, while any new worker processes import the same
        from lensblend.engine.runner import Runner
        from lensblend.engine.setup import Setup
        from lensblend.engine.workspace import Workspace
        from lensblend.products.results import write_results
        from lensblend.stages.order import STAGES

        setup = Setup.given(*given, out) if given else Setup.remembered(out)
        yield Runner(STAGES, write_results, Workspace(out), setup, executor, progress)
