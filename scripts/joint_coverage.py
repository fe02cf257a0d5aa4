"""Measure how far the images narrow t_E, and whether the ranges hold, on simulated events that cannot fix F_s alone.

A third of the events are weakly magnified, a third are faint and highly magnified, and a third are still rising. No
star is cleared from around the source. Each outcome is appended to a file, so a second call goes on from the first.
"""

import argparse
import json
import math
import os
from concurrent.futures import ProcessPoolExecutor
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import special
from threadpoolctl import threadpool_limits

import lensblend
from lensblend.api.trials import draw_lens
from lensblend.simulation import Blend, PointLens, Scenario, simulate
from lensblend.simulation.event import ZERO_POINTS

KINDS = ("weak", "faint", "rising")
SOURCE_MAGNITUDES = {"weak": (17.5, 19.5), "faint": (19.5, 21.0), "rising": (17.5, 19.5)}  # in I
IMPACT_PARAMETERS = {"weak": (0.15, 0.7), "faint": (0.005, 0.05), "rising": (0.01, 0.2)}
BRIGHT_LENSES = (1.0, 4.0)  # over F_s. The default prior gives that range 12% of its weight
LAST_RISING_FRAME = 0.15  # t_E before the peak
FRAMES = {"I": 24, "V": 6}

Outcome = dict[str, Any]


def draw_event(kind: str, rng: np.random.Generator, *, bright_lens: bool) -> tuple[Scenario, PointLens]:
    """An event of that kind. A third of its frames are at the peak, a third within t_E, and a third within 4 t_E."""

    def log_uniform(low: float, high: float) -> float:
        return math.exp(rng.uniform(math.log(low), math.log(high)))

    t_e = float(np.clip(rng.lognormal(math.log(22), 0.8), 3, 120))
    lens = PointLens(u_0=log_uniform(*IMPACT_PARAMETERS[kind]), t_E=t_e)
    phases = rng.uniform(-1, 1, FRAMES["I"]) * np.resize([2 * lens.u_0, 1.0, 4.0], FRAMES["I"])
    if kind == "rising":
        phases = -LAST_RISING_FRAME - np.abs(phases)
    times = np.sort(lens.t_0 + t_e * phases)

    source_flux = 10 ** (-0.4 * (rng.uniform(*SOURCE_MAGNITUDES[kind]) - ZERO_POINTS["I"]))
    lens_share = log_uniform(*BRIGHT_LENSES) if bright_lens else draw_lens(rng)
    event = Scenario(
        source_flux=source_flux,
        source_colour=rng.normal(1.7, 0.2),
        blends=[Blend(lens_share * source_flux, colour=rng.normal(2.4, 0.4))] if lens_share else [],
        magnification=lens,
        density=rng.uniform(0.5, 1.0),
        clear_radius=0,
        size=112,
        frames=FRAMES,
        season=(times[0], times[-1]),
        times=times.tolist(),
        fwhm=rng.uniform(2.8, 4.2),
        saturation=1e6,  # an observer would shorten the exposures at the peak
    )
    return event, lens


def run_event(seed: int, *, bright_lens: bool) -> Outcome:
    """Simulate one event, and take it through the steps as far as its posterior."""
    kind = KINDS[seed % len(KINDS)]
    event, lens = draw_event(kind, np.random.default_rng(seed), bright_lens=bright_lens)
    simulation = simulate(event, seed)
    x, y = np.round(simulation.source).tolist()
    detector = {"gain": event.gain, "read_noise": event.read_noise, "saturation": event.saturation}
    outcome: Outcome = {"seed": seed, "kind": kind, "truth": asdict(lens), "posterior": None}
    try:
        with threadpool_limits(1):
            registered = lensblend.register(
                [frame.pixels.image for frame in simulation.frames],
                [frame.hjd for frame in simulation.frames],
                bands=[frame.band for frame in simulation.frames],
                target=(x, y),
                config={"instrument": detector},
            )
            solved = lensblend.solve(lensblend.measure(lensblend.subtract(registered)))
    except lensblend.LensblendError as error:
        return outcome | {"error": str(error)}
    return outcome | {"posterior": solved.results["models"]["fitted"]["posterior"]}


def width(outcomes: list[Outcome], evidence: str) -> float:
    """Half the 95% range of ln t_E, as a geometric mean over the events. `evidence` is "light_curve" or "joint"."""
    quantiles = np.array([outcome["posterior"][evidence]["t_E"] for outcome in outcomes])
    half_ranges = np.log(quantiles[:, 5] / quantiles[:, 1]) / 2
    return float(np.exp(np.log(half_ranges).mean()))


def covers(quantiles: list[float], truth: float, sigmas: int) -> bool:
    """Whether the central range of so many sigmas holds the truth."""
    return quantiles[3 - sigmas] <= truth <= quantiles[3 + sigmas]


def print_summary(outcomes: list[Outcome]) -> None:
    """Print the events that failed, the ranges' coverage, and their widths, as Markdown tables."""
    done = [outcome for outcome in outcomes if outcome["posterior"]]
    for outcome in outcomes:
        if not outcome["posterior"]:
            print(f"Seed {outcome['seed']} has no posterior: {outcome.get('error', 'the event was not detected')}")
    posteriors = [outcome["posterior"] for outcome in done]
    without_images = sum(bool(one["images_unused"]) for one in posteriors)
    unconverged = sum(not all(test["converged"] for test in one["convergence"].values()) for one in posteriors)
    print(
        f"{len(done)} of {len(outcomes)} events have a posterior. {without_images} could not use the images, and "
        f"{unconverged} did not converge."
    )
    if not done:
        return

    rows = {
        f"{name}, {label}": [(one["posterior"][evidence][name], one["truth"][name]) for one in done]
        for name in ("t_E", "u_0", "t_0")
        for evidence, label in (("light_curve", "light curve alone"), ("joint", "with the images"))
    }
    forecasts = [(one["posterior"]["forecast"], PointLens(**one["truth"])) for one in done]
    rows["The forecast peak magnification"] = [
        (forecast["peak_magnification"], float(lens(np.array(lens.t_0)))) for forecast, lens in forecasts if forecast
    ]
    claims = " | ".join(f"{special.erf(sigmas / 2**0.5):.1%} range" for sigmas in (1, 2, 3))
    print(f"\n| The truth lies in the | {claims} |\n| --- | --- | --- | --- |")
    for label, pairs in rows.items():
        counts = [sum(covers(quantiles, truth, sigmas) for quantiles, truth in pairs) for sigmas in (1, 2, 3)]
        print(f"| {label} |", " | ".join(f"{count} of {len(pairs)}" for count in counts), "|")

    print("\n| Half the 95% range of ln t_E | Light curve alone | With the images | Ratio |\n| --- | --- | --- | --- |")
    for kinds in (["weak"], ["rising"], ["faint"], ["weak", "rising"]):
        if chosen := [outcome for outcome in done if outcome["kind"] in kinds]:
            alone = width(chosen, "light_curve")
            joint = width(chosen, "joint")
            print(f"| {' and '.join(kinds)} ({len(chosen)}) | {alone:.2f} | {joint:.2f} | {joint / alone:.2f} |")


def read_outcomes(path: Path) -> list[Outcome]:
    return [json.loads(line) for line in path.read_text(encoding="utf-8").splitlines()] if path.exists() else []


def main() -> None:
    """Run the events that the file of outcomes lacks, and print the summary of all that were asked for."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="for the outcomes")
    parser.add_argument("--events", type=int, default=200)
    parser.add_argument("--seed", type=int, default=7000, help="the first event's")
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    parser.add_argument(
        "--bright-lenses", action="store_true", help="every lens has 1 to 4 times F_s, and not one in four 0.1 to 1"
    )
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    path = arguments.folder / ("bright-lenses.jsonl" if arguments.bright_lenses else "usual-lenses.jsonl")
    wanted = range(arguments.seed, arguments.seed + arguments.events)
    done = {outcome["seed"] for outcome in read_outcomes(path)}
    work = partial(run_event, bright_lens=arguments.bright_lenses)
    with ProcessPoolExecutor(arguments.jobs) as pool, path.open("a", encoding="utf-8", buffering=1) as file:
        for outcome in pool.map(work, [seed for seed in wanted if seed not in done]):
            print(json.dumps(outcome), file=file)
    print_summary([outcome for outcome in read_outcomes(path) if outcome["seed"] in wanted])


if __name__ == "__main__":
    main()
