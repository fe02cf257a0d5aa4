"""The commands and their options."""

import json
import os
from collections.abc import Callable
from pathlib import Path
from shlex import join
from typing import Annotated

import typer

from lensblend import __version__
from lensblend.cli.terminal import Terminal, printable, table
from lensblend.engine.threads import default_jobs
from lensblend.errors import InputError, StageError

# Repeated from stages/order.py, whose imports would take --help several seconds. A test holds the two together.
STAGE_HELP = {
    "ingest": "Read and calibrate the frames.",
    "register": "Put all frames on one pixel grid.",
    "match": "Build each band's reference, and fit the kernels.",
    "rescale": "Put the frames on one flux scale, and check it.",
    "photometry": "Measure the source's position and light curve.",
    "model": "Find each model's magnifications, F_s and F_b.",
    "images": "Form the images B and S.",
    "diagnose": "Say what the blend is, and which models it rules out.",
    "report": "Write report.html and its figures.",
}

_FRAMES_HELP = "FITS files, folders (searched below too) or globs."


def _path(text: str) -> Path:
    """A path with its ~ expanded. The shell leaves a ~ alone in --out=~/x, and make does so too."""
    return Path(os.path.expanduser(text))  # noqa: PTH111  (Path's raises on an unknown ~name)


Frames = Annotated[list[str], typer.Argument(metavar="FRAMES", help=_FRAMES_HELP, show_default=False)]
Out = Annotated[Path, typer.Argument(metavar="OUT", parser=_path, help="The output folder of a run.")]
OutOption = Annotated[Path, typer.Option("--out", metavar="OUT", parser=_path, help="The output folder.")]
Config = Annotated[Path | None, typer.Option("--config", metavar="FILE", parser=_path, help="The settings file.")]
Jobs = Annotated[int | None, typer.Option("--jobs", metavar="N", min=1, help="Processes. By default, one a core.")]
Quiet = Annotated[bool, typer.Option("--quiet", help="Print only warnings and errors.")]
Verbose = Annotated[bool, typer.Option("--verbose", help="Print all that goes into the log.")]

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"lensblend {__version__}")
        raise typer.Exit


@app.callback()
def options(
    context: typer.Context,
    quiet: Quiet = False,
    verbose: Verbose = False,
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Print the version.")] = False,
) -> None:
    """Images of a microlensing event's blend and source, from survey frames to a verdict."""
    context.obj = quiet, verbose
    Terminal.open(quiet=quiet, verbose=verbose)


def _terminal(context: typer.Context, quiet: bool, verbose: bool) -> Terminal:
    """Open the terminal, with --quiet and --verbose from before the command or from after it."""
    return Terminal.open(quiet=quiet or context.obj[0], verbose=verbose or context.obj[1])


@app.command()
def run(
    context: typer.Context,
    out: OutOption,
    frames: Annotated[list[str] | None, typer.Argument(metavar="FRAMES", help=_FRAMES_HELP)] = None,
    config: Config = None,
    jobs: Jobs = None,
    new_reference: Annotated[bool, typer.Option("--new-reference", help="Choose grid and references afresh.")] = False,
    exact: Annotated[bool, typer.Option("--exact", help="Keep nothing that new frames would change.")] = False,
    watch: Annotated[bool, typer.Option("--watch", help="Go on taking in new frames, until Ctrl-C.")] = False,
    quiet: Quiet = False,
    verbose: Verbose = False,
) -> None:
    """Run every stage that is out of date.

    With neither FRAMES nor --config, those of the last run in OUT serve again.
    """
    from lensblend.api.reduce import run_event

    terminal = _terminal(context, quiet, verbose)
    for source in frames or []:
        if source.lower().endswith(".toml") and not _path(source).is_dir():
            raise InputError(f"{source} is a settings file, not frames. Put --config before it.")
    if watch:
        from lensblend.cli import watching

        watching.watch(terminal, frames or [], config, out, jobs=jobs, new_reference=new_reference, exact=exact)
        return
    stages = run_event(
        frames or [], config, out, jobs=jobs, progress=terminal, new_reference=new_reference, exact=exact
    )

    from lensblend.cli.summary import show_remarks, show_results
    from lensblend.engine.workspace import Workspace

    show_remarks(terminal, Workspace(out), stages)
    show_results(terminal, Workspace(out))


@app.command()
def status(out: Out) -> None:
    """Say which stages are out of date, and why."""
    from lensblend.engine.setup import Setup
    from lensblend.engine.state import statuses
    from lensblend.engine.workspace import Workspace
    from lensblend.stages.inputs import INPUTS

    found = statuses(INPUTS, Setup.remembered(out).settings(), Workspace(out))
    rows = [(each.stage, each.condition + (f": {each.why}" if each.why else "")) for each in found]
    print(printable(table(["stage", "status"], rows)))
    if kept := [each.stage for each in found if each.condition == "done" and not each.exact]:
        print(f"\nKept when new frames came: part of {' and '.join(kept)}. `lensblend run --exact` makes it again.")


@app.command()
def inspect(
    frames: Frames,
    config: Config = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print a JSON list.")] = False,
) -> None:
    """Show what is read from each header, and from which card."""
    from lensblend.cli.inspection import dataset_rows, inspect_frames
    from lensblend.settings.base import absolute
    from lensblend.settings.loader import load_settings
    from lensblend.settings.schema import Settings

    settings = load_settings(config) if config else Settings()
    found = inspect_frames([absolute(source) for source in frames], settings.instrument, settings.dataset_rules)
    if as_json:
        print(json.dumps([each.as_json() for each in found], indent=2, allow_nan=False))
        return
    for each in found:
        rows = [(field, "-" if value is None else value, card) for field, value, card in each.rows()]
        print(printable(f"{each.file}\n{table(['what', 'value', 'from'], rows)}\n"))
    if datasets := dataset_rows(found):
        print(printable(table(["dataset", "band", "telescope", "camera", "frames"], datasets)))


@app.command()
def init(
    frames: Frames,
    to: Annotated[Path, typer.Option("--to", metavar="FILE", parser=_path, help="The file to write.")] = Path(
        "event.toml"
    ),
) -> None:
    """Write a commented settings file from the frames' headers."""
    from lensblend.cli.starter import write_starter

    write_starter(frames, to)
    print(f"Wrote {to}. Edit it, then:\n  {join(['lensblend', 'run', '--config', str(to), '--out', 'out'])}")


@app.command()
def demo(
    context: typer.Context,
    folder: Annotated[Path, typer.Argument(metavar="DIR", parser=_path, show_default=False)],
    sites: Annotated[int, typer.Option("--sites", metavar="N", min=1, max=3, help="Telescopes that observe it.")] = 1,
    space: Annotated[bool, typer.Option("--space", help="Cutouts like Roman's, of a lens that moves.")] = False,
    quiet: Quiet = False,
) -> None:
    """Write a simulated event: DIR/frames and DIR/event.toml."""
    from lensblend.simulation.demo import write_demo
    from lensblend.simulation.roman_demo import write_roman_demo

    if space and sites > 1:
        raise InputError("The event from space has one telescope. Give --space or --sites, and not both.")
    if space:
        write_roman_demo(folder)
    else:
        write_demo(folder, sites)
    command = ["lensblend", "run", folder / "frames", "--config", folder / "event.toml", "--out", folder / "out"]
    _terminal(context, quiet, False).say(f"Wrote a simulated event. To reduce it:\n  {join(map(str, command))}")


@app.command()
def export(
    context: typer.Context,
    out: Out,
    names: Annotated[list[str] | None, typer.Argument(metavar="FRAME", help="Names. By default, all.")] = None,
    to: Annotated[
        Path | None, typer.Option("--to", metavar="DIR", parser=_path, help="By default, OUT/export.")
    ] = None,
    quiet: Quiet = False,
    verbose: Verbose = False,
) -> None:
    """Write differences, kernels and matched frames as FITS files."""
    from lensblend.api.reduce import export_event

    terminal = _terminal(context, quiet, verbose)
    folder = to or out / "export"
    terminal.say(f"Wrote {len(export_event(out, names or [], folder))} files in {folder}")


@app.command()
def inject(
    context: typer.Context,
    out: Out,
    events: Annotated[int, typer.Option("--events", metavar="N", min=1, help="How many copies.")] = 24,
    seed: Annotated[int, typer.Option("--seed", metavar="N", min=0, help="The first copy's.")] = 1,
    jobs: Jobs = None,
    quiet: Quiet = False,
    verbose: Verbose = False,
) -> None:
    """Check the limits on your own frames, with copies of the event at random places.

    Each copy has a lens of known brightness, and takes about as long as a run. No frame or product is changed.
    """
    from lensblend.api.reduce import inject_events

    terminal = _terminal(context, quiet, verbose)
    rows, failures = inject_events(out, events=events, seed=seed, jobs=jobs, progress=terminal)
    terminal.say(f"\n{table(['check', 'result'], rows)}\n")
    for reason in dict.fromkeys(failures):
        terminal.say(f"{failures.count(reason)} of the {events} copies could not be reduced: {reason}")


@app.command()
def search(
    context: typer.Context,
    out: Out,
    parallax: Annotated[bool, typer.Option("--parallax", help="Also try models with annual parallax.")] = False,
    jobs: Jobs = None,
    quiet: Quiet = False,
    verbose: Verbose = False,
) -> None:
    """Search for binary-lens models with RTModel, and judge each one found.

    It can take hours. Stop it at any time: the same command resumes. It needs lensblend[search].
    """
    from lensblend.api.search import search_event

    terminal = _terminal(context, quiet, verbose)
    solutions = search_event(out, parallax=parallax, jobs=jobs, progress=terminal)
    shown = ("s", "q", "u_0", "t_E", "rho")
    rows = [
        (name, f"{one.chi2:.1f}", *(f"{one.parameters[key]:.4g}" if key in one.parameters else "-" for key in shown))
        for name, one in solutions.items()
    ]
    terminal.say(f"\n{table(['model', 'chi2', *shown], rows)}\n")
    run(context, out, jobs=jobs, quiet=quiet, verbose=verbose)


@app.command()
def batch(
    context: typer.Context,
    files: Annotated[list[Path], typer.Argument(metavar="FILE", help="Settings files that name their frames.")],
    out: OutOption,
    jobs: Jobs = None,
    scheduler: Annotated[str | None, typer.Option("--scheduler", metavar="ADDRESS", help="Of a Dask cluster.")] = None,
    quiet: Quiet = False,
    verbose: Verbose = False,
) -> None:
    """Run many events, and tabulate their verdicts."""
    from lensblend.batch.season import run_season
    from lensblend.batch.tables import INDEX, TABLE
    from lensblend.engine.cluster import Cluster
    from lensblend.engine.pool import Pool

    terminal = _terminal(context, quiet, verbose)
    if scheduler and jobs:
        raise InputError("--jobs does not apply with --scheduler, whose workers set the number. Leave one out.")
    # Even a single job gets a process, so that an event's crash is only its own
    with Cluster(scheduler) if scheduler else Pool(min(jobs or default_jobs(), len(files))) as executor:
        outcomes = run_season(files, out, executor, terminal)
    terminal.say(f"Verdicts: {out / TABLE}\nIndex: {out / INDEX}")
    if failed := [outcome for outcome in outcomes if outcome.failure]:
        error = InputError if all(outcome.bad_input for outcome in outcomes) else StageError
        raise error(f"{len(failed)} of {len(outcomes)} events failed. Mend the causes above, and run the batch again.")


def _stage_command(name: str) -> Callable[..., None]:
    """The command that runs the stage of that name alone."""

    def command(
        context: typer.Context, out: Out, jobs: Jobs = None, quiet: Quiet = False, verbose: Verbose = False
    ) -> None:
        from lensblend.api.reduce import run_stage

        terminal = _terminal(context, quiet, verbose)
        run_stage(name, out, jobs=jobs, progress=terminal)

        from lensblend.cli.summary import show_remarks
        from lensblend.engine.workspace import Workspace

        show_remarks(terminal, Workspace(out), [name])

    return command


for _name, _help in STAGE_HELP.items():
    app.command(_name, help=f"Stage: {_help[0].lower()}{_help[1:]}")(_stage_command(_name))
