"""Measure the verdicts' honesty and power on simulated events, with no star cleared from around the source.

Each outcome is appended to a file, so a second call goes on from the first. With --steep the faint stars are far more
numerous than the posterior's prior expects.
"""

import argparse
import json
import math
import os
from concurrent.futures import ProcessPoolExecutor
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path

import numpy as np
from scipy import special
from threadpoolctl import threadpool_limits

from lensblend import LensblendError, register
from lensblend.api.trials import Trial, draw_lens, judge_trial, summarise_trials
from lensblend.simulation import Blend, PointLens, Scenario, simulate
from lensblend.steps.results import Registration


def draw_event(rng: np.random.Generator, *, steep: bool) -> Scenario:
    """A random event towards the bulge: its source, its lens's light, its crowding, its seeing and its sky."""

    def between(low: float, high: float) -> float:
        return math.exp(rng.uniform(math.log(low), math.log(high)))

    source = between(2500, 25_000)
    lens = draw_lens(rng)
    event = Scenario(
        source_flux=source,
        source_colour=rng.normal(1.6, 0.2),
        blends=[Blend(lens * source, colour=rng.normal(2.3, 0.4))] if lens else [],
        magnification=PointLens(u_0=between(0.05, 0.3)),
        density=rng.uniform(0.4, 1.2),
        clear_radius=0,
        size=112,
        frames={"I": 20, "V": 6},
        fwhm=rng.uniform(2.8, 4.2),
        fwhm_scatter=0.2,
        psf_gradient=0.03,
        sky=between(300, 2000),
        saturation=1e6,  # an observer would shorten the exposures at the peak
    )
    return replace(event, faint_excess=0.25) if steep else event


def run_trial(seed: int, *, steep: bool) -> dict[str, object]:
    """Simulate and judge the event of that seed. Returns its line for the file: the trial, or else the error."""
    event = draw_event(np.random.default_rng(seed), steep=steep)
    simulation = simulate(event, seed)
    hjd = np.unique([frame.hjd for frame in simulation.frames])
    lens = simulation.f_b["I"] / simulation.f_s["I"]
    x, y = np.round(simulation.source).tolist()
    try:
        with threadpool_limits(1):
            registered = register(
                [frame.pixels.image for frame in simulation.frames],
                [frame.hjd for frame in simulation.frames],
                bands=[frame.band for frame in simulation.frames],
                target=(x, y),
                config={
                    "instrument": {"gain": event.gain, "read_noise": event.read_noise, "saturation": event.saturation}
                },
            )
            trial = judge_trial(registered._result(Registration), hjd, event.magnification(hjd), lens=lens)
    except LensblendError as error:
        return {"seed": seed, "error": str(error)}
    return {"seed": seed, "trial": asdict(trial)}


def plot_coverage(campaigns: dict[str, list[Trial]], path: Path) -> None:
    """How often the lens lies below each quantile of its posterior, with the binomial 95% band of the first."""
    from matplotlib.figure import Figure
    from scipy.stats import binom

    figure = Figure((4.6, 4.2), layout="constrained")
    axes = figure.subplots()
    nominal = np.linspace(-3, 3, 121)
    for index, (name, trials) in enumerate(campaigns.items()):
        sigmas = np.array([trial.lens_sigmas for trial in trials if trial.lens_sigmas is not None])
        if not index:
            counts = binom.ppf([[0.025], [0.975]], len(sigmas), special.ndtr(nominal))
            by_chance = np.clip(counts / len(sigmas), 1e-4, 1 - 1e-4)
            axes.fill_between(nominal, *special.ndtri(by_chance), color="0.9", label="chance, 95%")
        found = np.clip((sigmas <= nominal[:, None]).mean(axis=1), 1e-4, 1 - 1e-4)
        axes.plot(nominal, special.ndtri(found), drawstyle="steps-post", label=f"{name} ({len(sigmas)} events)")
    axes.plot(nominal, nominal, color="0.3", linewidth=0.8, linestyle="--")
    axes.set(
        xlabel="Quantile of the posterior (σ)", ylabel="Share of true lenses below it (σ)", xlim=(-3, 3), ylim=(-3, 3)
    )
    axes.legend(frameon=False)
    figure.savefig(path, dpi=130)


def read_outcomes(path: Path) -> list[dict]:
    """What `run_trial` gave for each seed so far."""
    return [json.loads(line) for line in path.read_text(encoding="utf-8").splitlines()] if path.exists() else []


def report_campaign(name: str, outcomes: list[dict]) -> list[Trial]:
    """Print the events that failed and the table of the others' checks. Returns those others."""
    print(f"\nWith {name}:")
    trials = []
    for outcome in outcomes:
        if "error" in outcome:
            print(f"Seed {outcome['seed']}: {outcome['error']}")
        else:
            trials.append(Trial(**outcome["trial"]))
    for check, result in summarise_trials(trials, one_band=False):
        print(f"| {check} | {result} |")
    return trials


def main() -> None:
    """Run the seeds that the folder still lacks, then print and plot all that it holds."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="for the outcomes, and the plot of both campaigns' coverage")
    parser.add_argument("--events", type=int, default=300)
    parser.add_argument("--steep", action="store_true")
    parser.add_argument("--first-seed", type=int, default=4000)
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    files = {"the bulge's counts": arguments.folder / "bulge.jsonl", "steeper counts": arguments.folder / "steep.jsonl"}
    path = list(files.values())[arguments.steep]
    done = {outcome["seed"] for outcome in read_outcomes(path)}
    seeds = [seed for seed in range(arguments.first_seed, arguments.first_seed + arguments.events) if seed not in done]
    with ProcessPoolExecutor(arguments.jobs) as pool, path.open("a", encoding="utf-8", buffering=1) as file:
        for outcome in pool.map(partial(run_trial, steep=arguments.steep), seeds):
            print(json.dumps(outcome), file=file)

    campaigns = {}
    for name, path in files.items():
        if path.exists():
            campaigns[name] = report_campaign(name, read_outcomes(path))
    plot_coverage(campaigns, arguments.folder / "coverage.png")


if __name__ == "__main__":
    main()
