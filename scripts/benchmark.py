"""Measure speed, memory and disk, as ratios within this run. The peer is `hotpants`, if it is on the PATH."""

import argparse
import filecmp
import json
import re
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits
from timing import HOTPANTS, Cost, cost_of, cpu_of, one_fft, peer, size_of

from lensblend.engine.workspace import Workspace
from lensblend.records.datasets import stored_frame
from lensblend.records.match import Matched
from lensblend.records.register import Registered
from lensblend.simulation import Blend, PointLens, Psf, Scenario, simulate, star_field, write_frames
from lensblend.subtraction.difference import Subtractor
from lensblend.subtraction.reference import as_reference

LENS = PointLens()
SURVEY = Scenario(size=2048, frames={"I": 24}, blends=[Blend(12_000, (2, 1))], density=0.5, fwhm=4, psf_gradient=0.15)
STAMPS = replace(SURVEY, size=256, frames={"I": 950, "V": 50}, density=1, psf_gradient=0.03)
_NEW_FRAMES = 10
_ANOTHER_MODEL = '\n[models.added]\nfit = "point-lens"\n'

Lines = Iterator[str]


def write_event(event: Scenario, folder: Path, *, window: int | None = None) -> Path:
    """Simulate the event into the folder, with a given and a fitted model. Returns its settings file."""
    simulation = simulate(event, seed=1)
    config = folder / "event.toml"
    write_frames(simulation, folder / "frames")
    x, y = (round(value) + 1 for value in simulation.source)
    config.write_text(
        f'[target]\nframe = "{simulation.frames[0].name}"\nx = {x}\ny = {y}\n{f"window = {window}" if window else ""}\n'
        f"[models.given]\nparameters = {{ t_0 = {LENS.t_0}, u_0 = {LENS.u_0}, t_E = {LENS.t_E} }}\n"
        '[models.fitted]\nfit = "point-lens"\n'
    )
    return config


def lensblend(*words: object, jobs: int = 1) -> Cost:
    """The cost of that `lensblend` command."""
    return cost_of(sys.executable, "-m", "lensblend", *words, "--jobs", jobs)


def run(config: Path, out: Path, *, jobs: int = 1) -> Cost:
    """The cost of a run on the frames beside the settings file."""
    return lensblend("run", config.parent / "frames", "--config", config, "--out", out, jobs=jobs)


def pair(folder: Path) -> Lines:
    """The time and the quality of one subtraction at 2048², beside the peer's."""
    scale = 0.8
    fwhm = 4.5
    sharp = star_field(Psf(3.0, gradient=(0.05, 0.0)), size=2048, density=0.5)
    broad = star_field(Psf(fwhm, 1.1, 0.5, (-0.05, 0.1)), size=2048, density=0.5, scale=scale, noise_seed=1)

    def prepare() -> Subtractor:
        return Subtractor(as_reference(sharp.frame, fwhm=3.0, sky=500), broad_fwhm=fwhm, source=None)

    subtract = prepare()
    other = peer(sharp.frame.image, broad.frame.image, folder)
    shared = cpu_of(prepare)
    each = cpu_of(lambda: subtract(broad.frame, fwhm=fwhm))
    yield f"One pair: {shared + each:.2f} s, {other.cpu / (shared + each):.1f} times faster than {other.name}"
    yield f"Each further frame: {each:.2f} s, {other.cpu / each:.1f} times faster"
    ours = subtract(broad.frame, fwhm=fwhm)
    yield f"Flux scale off by {ours.fit.kernel.at((1024, 1024)).sum() / scale - 1:+.2%}"
    if other.difference is not None and other.scale is not None:
        both = np.isfinite(ours.image + other.difference)
        for name, pixels in (("all pixels", both), ("stars", both & (broad.expected > 1000))):
            mine, theirs = (np.sqrt(np.mean((d**2 / ours.variance)[pixels])) for d in (ours.image, other.difference))
            yield f"Residual over the frame's noise, on {name}: {mine:.3f}, and {theirs:.3f} from HOTPANTS"
        yield f"HOTPANTS took {other.cpu:.2f} s, and its flux scale is off by {other.scale / scale - 1:+.2%}"


def whole(folder: Path, config: Path | None = None) -> Lines:
    """The time, memory and disk of a whole run: on the user's event, or on 24 simulated frames of 2048²."""
    config = config or write_event(SURVEY, folder)
    cost = run(config, folder / "out")
    workspace = Workspace(folder / "out")
    count = len(json.loads((folder / "out/results.json").read_bytes())["frames"])
    matched = workspace.record("match", Matched)
    shape = workspace.record("register", Registered).shape
    yield f"{count} frames of {shape[1]} × {shape[0]}: {in_words(cost)}"
    if HOTPANTS or shape == (2048, 2048):
        ranked = sorted((frame.registered for frame in matched.frames), key=lambda frame: frame.fwhm)
        sharpest, typical = (
            stored_frame(workspace.store("register").entry(ranked[index].key))().image
            for index in (0, len(ranked) // 2)
        )
        other = peer(sharpest, typical, folder)
        yield f"Each frame: {cost.cpu / count:.2f} s, {cost.cpu / count / other.cpu:.2f} of {other.name}"
    yield f"The output holds {size_of(folder / 'out') / (4 * count * np.prod(shape)):.2f} float32 copies of each frame"
    yield stage_times(folder / "out")


def in_words(cost: Cost) -> str:
    """A cost in seconds, in FFTs and in MB."""
    unit = one_fft()
    return f"{cost.cpu:.0f} s, {cost.cpu / unit:.0f} FFTs of {unit:.3f} s, {cost.memory:.0f} MB"


def stage_times(out: Path) -> str:
    """How long the last run of each stage took by the clock, from the output folder's log."""
    log = (out / "lensblend.log").read_text(encoding="utf-8")
    last_runs = dict(re.findall(r"(\w+): done in (\S+)", log))
    return "; ".join(f"{stage} {seconds} s" for stage, seconds in last_runs.items())


def borrow_event(config: Path, folder: Path) -> Path:
    """A copy of the user's settings that may be changed, with links to the files beside it."""
    folder.mkdir()
    for path in config.parent.iterdir():
        if path.name != config.name:
            (folder / path.name).symlink_to(path.absolute())
    return Path(shutil.copyfile(config, folder / config.name))


def workers(folder: Path, config: Path | None = None, *, tries: int = 3) -> Lines:
    """Two workers against one, and the cost of adding a model. Of each run's tries, the quickest counts."""
    config = (
        borrow_event(config, folder / "event") if config else write_event(replace(SURVEY, frames={"I": 36}), folder)
    )
    settings = config.read_text()
    costs = []
    for _ in range(tries):
        config.write_text(settings)
        one = run(config, folder / "one")
        two = run(config, folder / "two", jobs=2)
        names = [str(path.relative_to(folder / "one")) for path in (folder / "one/images").rglob("*.fits")]
        _, differ, missing = filecmp.cmpfiles(folder / "one", folder / "two", [*names, "results.json"], shallow=False)
        if differ or missing:
            yield f"One worker and two differ in {', '.join(differ + missing)}"
            return
        config.write_text(settings + _ANOTHER_MODEL)
        costs.append((one, two, run(config, folder / "one")))
        for name in ("one", "two"):
            shutil.rmtree(folder / name)
    one, two, added = (min(alike, key=lambda cost: cost.clock) for alike in zip(*costs, strict=True))
    yield f"Two workers are {one.clock / two.clock:.2f} times faster, for {two.cpu / one.cpu:.2f} times the CPU time"
    yield f"Results and images are identical; {two.memory:.0f} MB at most"
    yield f"Adding a model costs {added.cpu / one.cpu:.2f} of a full run"
    yield "One worker, two, and the added model took " + "; ".join(
        ", ".join(f"{cost.clock:.1f}" for cost in row) + " s" for row in costs
    )


def stamps(folder: Path, config: Path | None = None) -> Lines:
    """An event in progress: all but the last ten frames on one worker and on two, and then the ten."""
    config = config or write_event(STAMPS, folder)
    frames = sorted((config.parent / "frames").iterdir())
    earlier = folder / "earlier"
    earlier.mkdir()
    for path in frames[:-_NEW_FRAMES]:
        (earlier / path.name).symlink_to(path.absolute())
    two, one = (lensblend("run", earlier, "--config", config, "--out", folder / str(n), jobs=n) for n in (2, 1))
    yield f"{len(frames) - _NEW_FRAMES} frames: {in_words(one)}"
    yield stage_times(folder / "1")
    yield f"Two workers are {one.clock / two.clock:.2f} times faster, for {two.cpu / one.cpu:.2f} times the CPU time"
    yield stage_times(folder / "2")
    yield f"The output takes {size_of(folder / '1') / len(frames) / 1e6:.2f} MB for each frame"
    for path in frames[-_NEW_FRAMES:]:
        (earlier / path.name).symlink_to(path.absolute())
    yield f"{_NEW_FRAMES} new frames cost {lensblend('run', '--out', folder / '1').cpu / one.cpu:.2f} of a full run"
    yield stage_times(folder / "1")


def scaling(folder: Path) -> Lines:
    """How time and memory grow from 20 frames of 512² to 200."""
    events = {count: replace(SURVEY, size=512, frames={"I": count}) for count in (20, 200)}
    few, many = (run(write_event(event, folder / str(n)), folder / f"{n}/out") for n, event in events.items())
    yield f"Ten times the frames take {many.cpu / few.cpu:.1f} times the time"
    yield f"They take {many.memory / few.memory:.2f} times the memory"
    yield f"Each further frame of 512² costs {(many.cpu - few.cpu) / 180:.3f} s"
    yield f"The output takes {size_of(folder / '200/out') / 200e6:.2f} MB for each frame"


def window(folder: Path) -> Lines:
    """What a window of 512² costs in frames of 4096², before and after `register` has located it."""
    first = {}
    once_located = {}
    for size in (512, 4096):
        event = replace(SURVEY, size=size, frames={"I": 10}, psf_gradient=0)
        config = write_event(event, folder / str(size), window=512)
        first[size] = run(config, folder / f"{size}/out").cpu
        # Another window redoes all that follows the matching of stars.
        config.write_text(config.read_text().replace("window = 512", "window = 510"))
        once_located[size] = run(config, folder / f"{size}/out").cpu
    yield f"A window in 4096² costs {once_located[4096] / once_located[512]:.2f} times one in 512² once it is located"
    yield f"Locating it costs {(first[4096] - once_located[4096]) / 10:.2f} s for each frame of 4096²"


PARTS: dict[str, Callable[[Path], Lines]] = {
    part.__name__: part for part in (pair, whole, workers, stamps, scaling, window)
}


def main() -> None:
    """Run the chosen parts, each in a temporary folder, and print what they measure."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)}; by default all")
    parser.add_argument(
        "--event", type=Path, help="for `whole`, `workers` and `stamps`: a settings file beside a folder `frames`"
    )
    parser.add_argument("--tries", type=int, default=3, help="of each run in `workers`")
    arguments = parser.parse_args()
    on_any_event: dict[str, Callable[[Path, Path | None], Lines]] = {
        "whole": whole,
        "workers": partial(workers, tries=arguments.tries),
        "stamps": stamps,
    }
    if unknown := set(arguments.parts) - PARTS.keys():
        parser.error(f"there is no part {unknown.pop()}")
    with tempfile.TemporaryDirectory() as scratch, threadpool_limits(1):
        # The first run after an install compiles the fast paths.
        run(write_event(Scenario(frames={"I": 12}), Path(scratch)), Path(scratch) / "out")
    for name in arguments.parts or PARTS:
        with tempfile.TemporaryDirectory() as scratch, threadpool_limits(1):
            print(name)
            folder = Path(scratch)
            on_event = on_any_event.get(name)
            for line in on_event(folder, arguments.event) if on_event else PARTS[name](folder):
                print(f"  {line}", flush=True)


if __name__ == "__main__":
    main()
