"""Measure speed, memory and disk, each as a ratio within this run: mostly against release 0.2, installed beside."""

import argparse
import filecmp
import json
import re
import shutil
import tempfile
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from pathlib import Path

import numpy as np
from installs import Install
from threadpoolctl import threadpool_limits
from timing import Cost, cpu_of, peer, size_of

from lensblend.io.exposure import describe
from lensblend.simulation import Blend, PointLens, Psf, Scenario, simulate, star_field, write_frames
from lensblend.simulation.demo import write_demo
from lensblend.simulation.roman import RomanScenario, simulate_roman
from lensblend.simulation.roman_files import roman_fits_files
from lensblend.subtraction.difference import Subtractor
from lensblend.subtraction.reference import as_reference

BASELINE = "c4cfeb1"  # release 0.2

LENS = PointLens()
SURVEY = Scenario(size=2048, frames={"I": 24}, blends=[Blend(12_000, (2, 1))], density=0.5, fwhm=4, psf_gradient=0.15)
STAMPS = replace(SURVEY, size=256, frames={"I": 950, "V": 50}, density=1, psf_gradient=0.03)
_NEW_FRAMES = 10
_SEASON_FRAMES = 8300
_ANOTHER_MODEL = '\n[models.added]\nfit = "point-lens"\n'

Lines = Iterator[str]


@dataclass
class Bench:
    """What the parts share."""

    folder: Path
    tries: int  # of each run. The quickest counts, since the machine disturbed it least
    events: dict[str, Path]  # by part: the user's settings file, in the place of a simulated event

    @cached_property
    def current(self) -> Install:
        return self._compiled(Install.of_working_tree(self.folder / "current"))

    @cached_property
    def baseline(self) -> Install:
        return self._compiled(Install.of_commit(BASELINE, self.folder / "baseline"))

    def event(self, part: str, scenario: Scenario, folder: Path) -> Path:
        """The settings file of that part's event, in a folder where it and its `frames` may be changed."""
        return borrow_event(self.events[part], folder) if part in self.events else write_event(scenario, folder)

    def quickest(self, *runs: Callable[[], Cost]) -> list[Cost]:
        """The cost of each run. They take turns, so that a slow spell of the machine falls on all."""
        rounds = [[run() for run in runs] for _ in range(self.tries)]
        return [min(costs, key=lambda cost: cost.clock) for costs in zip(*rounds, strict=True)]

    def _compiled(self, install: Install) -> Install:
        """The install, after a small run that compiles its fast paths."""
        install.run(write_event(Scenario(frames={"I": 12}), install.folder / "event"), install.folder / "out")
        return install


def write_event(event: Scenario, folder: Path, *, window: int | None = None) -> Path:
    """Simulate the event into the folder, with a true, a rival and a fitted model. Returns its settings file."""
    simulation = simulate(event, seed=1)
    config = folder / "event.toml"
    write_frames(simulation, folder / "frames")
    hjd = np.arange(event.season[0] - 1, event.season[1] + 1, 0.02)
    np.savetxt(folder / "rival.txt", np.c_[hjd, 2 * LENS(hjd) - 1], "%.6f", header="hjd magnification")
    x, y = (round(value) + 1 for value in simulation.source)
    config.write_text(
        f'[target]\nframe = "{simulation.frames[0].name}"\nx = {x}\ny = {y}\n{f"window = {window}" if window else ""}\n'
        f"[models.true]\nparameters = {{ t_0 = {LENS.t_0}, u_0 = {LENS.u_0}, t_E = {LENS.t_E} }}\n"
        '[models.rival]\ntable = "rival.txt"\n'
        '[models.fitted]\nfit = "point-lens"\n'
    )
    return config


def borrow_event(config: Path, folder: Path) -> Path:
    """A copy of the user's settings file, with links to each of its `frames` and to the other files beside it."""
    (folder / "frames").mkdir(parents=True)
    for path in [*config.parent.iterdir(), *(config.parent / "frames").iterdir()]:
        if path not in (config, config.parent / "frames"):
            (folder / path.relative_to(config.parent)).symlink_to(path.absolute())
    return Path(shutil.copyfile(config, folder / config.name))


def stage_times(out: Path) -> str:
    """How long the last run of each stage took by the clock, from the output folder's log."""
    log = (out / "lensblend.log").read_text(encoding="utf-8")
    last_runs = dict(re.findall(r"(\w+): done in (\S+)", log))
    return "; ".join(f"{stage} {seconds} s" for stage, seconds in last_runs.items())


def whole_runs(bench: Bench, config: Path, folder: Path) -> tuple[Cost, list[str]]:
    """Run both installs on one core, into `folder`/old and `folder`/new. Returns our cost, and the comparison."""
    old, new = bench.quickest(
        lambda: bench.baseline.run_afresh(config, folder / "old"),
        lambda: bench.current.run_afresh(config, folder / "new"),
    )
    count = len(json.loads((folder / "new/results.json").read_bytes())["frames"])
    return new, [
        f"The whole run on {count} frames: {old.cpu / new.cpu:.2f} times {BASELINE}'s speed, in {new.memory:.0f} MB",
        f"  now: {new.cpu:.1f} CPU s; {stage_times(folder / 'new')}",
        f"  {BASELINE}: {old.cpu:.1f} CPU s and {old.memory:.0f} MB; {stage_times(folder / 'old')}",
        f"The output takes {size_of(folder / 'new') / count / 1e6:.2f} MB for each frame",
    ]


def stamps(bench: Bench, folder: Path) -> Lines:
    """An event in progress: the whole run on all but its ten latest frames, `status`, and then the ten."""
    config = bench.event("stamps", STAMPS, folder / "event")
    by_date = sorted((config.parent / "frames").iterdir(), key=_date_of)
    late = {path: folder / path.name for path in by_date[-_NEW_FRAMES:]}
    for path, aside in late.items():
        path.rename(aside)
    full, lines = whole_runs(bench, config, folder)
    yield from lines

    old, new, least = bench.quickest(
        lambda: bench.baseline.cost("status", folder / "old"),
        lambda: bench.current.cost("status", folder / "new"),
        lambda: bench.current.cost("--version"),
    )
    yield f"status: {new.clock:.2f} s, {new.clock / old.clock:.2f} of {BASELINE}'s; --version takes {least.clock:.2f} s"

    for path, aside in late.items():
        aside.rename(path)
    update = bench.current.run(config, folder / "new")
    yield f"{_NEW_FRAMES} new frames: {update.cpu / full.cpu:.2f} of a full run"
    yield f"  {update.cpu:.1f} CPU s; {stage_times(folder / 'new')}"


def survey(bench: Bench, folder: Path) -> Lines:
    """The whole run on large frames, and the cost of adding a model."""
    config = bench.event("survey", SURVEY, folder / "event")
    full, lines = whole_runs(bench, config, folder)
    yield from lines
    config.write_text(config.read_text() + _ANOTHER_MODEL)
    yield f"Adding a model: {bench.current.run(config, folder / 'new').cpu / full.cpu:.2f} of a full run"


def workers(bench: Bench, folder: Path) -> Lines:
    """Two workers on the demo, against what the machine gives two separate runs at once. It needs two idle cores."""
    config = borrow_event(bench.events["workers"], folder) if "workers" in bench.events else _demo(folder)
    install = bench.current

    def side_by_side() -> Cost:
        with ThreadPoolExecutor(2) as threads:
            costs = threads.map(lambda name: install.run_afresh(config, folder / name), ("left", "right"))
            return max(costs, key=lambda cost: cost.clock)

    one, two, both = bench.quickest(
        lambda: install.run_afresh(config, folder / "one"),
        lambda: install.run_afresh(config, folder / "two", jobs=2),
        side_by_side,
    )
    gain = one.clock / two.clock
    most = 2 * one.clock / both.clock
    yield f"Two workers: {gain / most:.2f} of what two runs at once achieve, which is {most:.2f} times one's speed"
    yield f"  one: {one.clock:.1f} s; {stage_times(folder / 'one')}"
    yield f"  two: {two.clock:.1f} s, and {two.cpu / one.cpu:.2f} times the CPU time; {stage_times(folder / 'two')}"
    differ = _differing_products(folder / "one", folder / "two")
    yield f"One worker and two DIFFER in {', '.join(differ)}" if differ else "Their results and images are identical"


def first(bench: Bench, folder: Path) -> Lines:
    """The first run of the demo after an install, over the second, by the clock: on two workers and on one."""
    config = _demo(folder)
    for jobs in (2, 1):
        install = Install.of_working_tree(folder / f"install_{jobs}")
        cold, warm = (install.run_afresh(config, folder / "out", jobs=jobs).clock for _ in range(2))
        yield f"The first run with --jobs {jobs}: {cold / warm:.2f} times the second ({cold:.1f} and {warm:.1f} s)"


def _date_of(frame: Path) -> float:
    """Its Julian date, or 0 if its header gives none."""
    time = describe(frame)[0].facts.time
    return time.jd if time else 0.0


def _demo(folder: Path) -> Path:
    write_demo(folder)
    return folder / "event.toml"


def _differing_products(one: Path, other: Path) -> Sequence[str]:
    images = [str(path.relative_to(one)) for path in (one / "images").rglob("*.fits")]
    _, differ, missing = filecmp.cmpfiles(one, other, [*images, "results.json"], shallow=False)
    return differ + missing


def pair(bench: Bench, folder: Path) -> Lines:
    """The time and the quality of one subtraction at 2048², beside those of `hotpants` if it is on the PATH."""
    scale = 0.8
    fwhm = 4.5
    sharp = star_field(Psf(3.0, gradient=(0.05, 0.0)), size=2048, density=0.5)
    broad = star_field(Psf(fwhm, 1.1, 0.5, (-0.05, 0.1)), size=2048, density=0.5, scale=scale, noise_seed=1)

    def prepare() -> Subtractor:
        return Subtractor(as_reference(sharp.frame, fwhm=3.0, sky=500), broad_fwhm=fwhm, source=None)

    subtract = prepare()
    other = peer(sharp.frame.image, broad.frame.image, folder)
    alone = cpu_of(lambda: prepare()(broad.frame, fwhm=fwhm))
    each = cpu_of(lambda: subtract(broad.frame, fwhm=fwhm))
    yield f"One pair: {alone:.2f} s, {other.cpu / alone:.1f} times faster than {other.name}"
    yield f"Each further frame: {each:.2f} s, {other.cpu / each:.1f} times faster"
    ours = subtract(broad.frame, fwhm=fwhm)
    yield f"Flux scale off by {ours.fit.kernel.at((1024, 1024)).sum() / scale - 1:+.2%}"
    if other.difference is not None and other.scale is not None:
        both = np.isfinite(ours.image + other.difference)
        for name, pixels in (("all pixels", both), ("stars", both & (broad.expected > 1000))):
            mine, theirs = (np.sqrt(np.mean((d**2 / ours.variance)[pixels])) for d in (ours.image, other.difference))
            yield f"Residual over the frame's noise, on {name}: {mine:.3f}, and {theirs:.3f} from HOTPANTS"
        yield f"HOTPANTS took {other.cpu:.2f} s, and its flux scale is off by {other.scale / scale - 1:+.2%}"


def scaling(bench: Bench, folder: Path) -> Lines:
    """How time and memory grow from 20 frames of 512² to 200."""
    events = {count: replace(SURVEY, size=512, frames={"I": count}) for count in (20, 200)}
    configs = [write_event(event, folder / str(count)) for count, event in events.items()]
    few, many = (bench.current.run(config, config.parent / "out") for config in configs)
    yield f"Ten times the frames take {many.cpu / few.cpu:.1f} times the time"
    yield f"They take {many.memory / few.memory:.2f} times the memory"
    yield f"Each further frame of 512² costs {(many.cpu - few.cpu) / 180:.3f} s"
    yield f"The output takes {size_of(folder / '200/out') / 200e6:.2f} MB for each frame"


def window(bench: Bench, folder: Path) -> Lines:
    """What a window of 512² costs in frames of 4096², before and after `register` has located it."""
    at_first = {}
    once_located = {}
    for size in (512, 4096):
        event = replace(SURVEY, size=size, frames={"I": 10}, psf_gradient=0)
        config = write_event(event, folder / str(size), window=512)
        at_first[size] = bench.current.run(config, folder / f"{size}/out").cpu
        # Another window redoes all that follows the matching of stars.
        config.write_text(config.read_text().replace("window = 512", "window = 510"))
        once_located[size] = bench.current.run(config, folder / f"{size}/out").cpu
    yield f"A window in 4096² costs {once_located[4096] / once_located[512]:.2f} times one in 512² once it is located"
    yield f"Locating it costs {(at_first[4096] - once_located[4096]) / 10:.2f} s for each frame of 4096²"


def space(bench: Bench, folder: Path) -> Lines:
    """One season of Roman's survey on two workers, and an eighth of it, to show how time and memory grow."""
    costs = {}
    for count in (_SEASON_FRAMES // 8, _SEASON_FRAMES):
        config = _write_roman_season(count, folder / str(count))
        out = config.parent / "out"
        cost = costs[count] = bench.current.run(config, out, jobs=2)
        yield f"{count} cutouts: {cost.clock:.0f} s, {cost.cpu:.0f} CPU s, {cost.memory:.0f} MB in one process at most"
        yield f"  {stage_times(out)}; the output takes {size_of(out) / count / 1e6:.2f} MB for each"
    few, many = costs.values()
    yield f"Eight times the frames take {many.cpu / few.cpu:.1f} times the time"
    yield f"They take {many.memory / few.memory:.2f} times the memory"


def _write_roman_season(count: int, folder: Path) -> Path:
    """Simulate so many cutouts of 128² into the folder, one in sixty in F087. Returns the settings file."""
    event = RomanScenario(size=128, frames={"F146": count - count // 60, "F087": count // 60})
    frames = simulate_roman(event, seed=1)
    (folder / "frames").mkdir(parents=True)
    target = ""
    for batch, some in enumerate(iter(lambda: list(islice(frames, 200)), [])):
        for name, content in roman_fits_files(some):
            (folder / "frames" / f"{batch:02d}_{name}").write_bytes(content)
        x, y = (round(value) + 1 for value in some[0].source)
        target = target or f'[target]\nframe = "00_roman_0000.fits"\nx = {x}\ny = {y}\n'
    (folder / "event.toml").write_text(target)
    return folder / "event.toml"


PARTS: dict[str, Callable[[Bench, Path], Lines]] = {
    part.__name__: part for part in (stamps, survey, workers, first, pair, scaling, window, space)
}
_ON_ANY_EVENT = ("stamps", "survey", "workers")


def main() -> None:
    """Run the chosen parts, each in a temporary folder, and print what they measure."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)}; by default all")
    for name in _ON_ANY_EVENT:
        meaning = f"another event for `{name}`: its settings file, beside a folder `frames`"
        parser.add_argument(f"--{name}", type=Path, metavar="FILE", help=meaning)
    parser.add_argument("--tries", type=int, default=2, help="of each run that is compared; the quickest counts")
    arguments = parser.parse_args()
    events = {name: file for name in _ON_ANY_EVENT if (file := getattr(arguments, name))}
    if unknown := set(arguments.parts) - PARTS.keys():
        parser.error(f"there is no part {unknown.pop()}")
    if missing := [file for file in events.values() if not (file.is_file() and (file.parent / "frames").is_dir())]:
        parser.error(f"{missing[0]} is not a settings file beside a folder `frames`")
    if arguments.tries < 1:
        parser.error("--tries must be 1 or more")
    with tempfile.TemporaryDirectory() as shared, threadpool_limits(1):
        bench = Bench(Path(shared), arguments.tries, events)
        for name in arguments.parts or PARTS:
            print(name, flush=True)
            with tempfile.TemporaryDirectory() as scratch:
                for line in PARTS[name](bench, Path(scratch)):
                    print(f"  {line}", flush=True)


if __name__ == "__main__":
    main()
