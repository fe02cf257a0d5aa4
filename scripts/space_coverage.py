"""Measure whether the lens's flux and motion cover as they claim, on simulated events from Roman.

No star is cleared from around the source. Every third event has four seasons over 4.5 years. Each outcome is appended
to a file, so a second call goes on from the first.
"""

import argparse
import json
import math
import os
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
from astropy.nddata import CCDData, StdDevUncertainty
from astropy.wcs import WCS
from scipy import special
from threadpoolctl import threadpool_limits

import lensblend
from lensblend.simulation import PointLens
from lensblend.simulation.roman import RomanFrame, RomanScenario, simulate_roman
from lensblend.simulation.roman_files import wcs_cards

Outcome = dict[str, Any]


def draw_event(seed: int) -> RomanScenario:
    """An event whose lens shines in two cases of three, and always if there are later seasons in which to follow it."""
    rng = np.random.default_rng([seed, 1])
    has_seasons = seed % 3 == 0
    east, north = rng.normal(0, 5, 2).tolist()
    return RomanScenario(
        size=72,
        seasons=(0.0, 0.5, 4.0, 4.5) if has_seasons else (0.0,),
        frames={"F146": 120, "F087": 32} if has_seasons else {"F146": 60, "F087": 16},
        magnification=PointLens(t_0=2461487.0, u_0=10 ** rng.uniform(-1.3, -0.5), t_E=rng.uniform(8, 20)),
        source_mag=rng.uniform(20.5, 22.5),
        source_colour=rng.normal(1.05, 0.12),
        lens_share=10 ** rng.uniform(-1.2, 0) * (seed % 3 != 1),
        lens_colour=rng.normal(1.6, 0.2),
        lens_motion=(east, north),
    )


def as_ccd_data(frame: RomanFrame) -> CCDData:
    """The frame with its errors, its mask and its WCS."""
    errors = StdDevUncertainty(frame.error)
    return CCDData(frame.image, errors, np.isnan(frame.image), unit="adu", wcs=WCS(wcs_cards(frame)))


def run_event(seed: int) -> Outcome:
    """Simulate one event, and judge its true model."""
    event = draw_event(seed)
    outcome: Outcome = {"seed": seed, "lens": event.lens_share, "motion": event.lens_motion}
    try:
        with threadpool_limits(1):
            frames = list(simulate_roman(event, seed))
            reduction = lensblend.analyse(
                [as_ccd_data(frame) for frame in frames],
                [frame.hjd for frame in frames],
                bands=[frame.band for frame in frames],
                target=(round(frames[0].source[0]), round(frames[0].source[1])),
                models={"true": event.magnification},
                config={"target": {"finer_grid": True}},  # as a header that named Roman would have it
            )
    except lensblend.LensblendError as error:
        return outcome | {"error": str(error)}
    model = reduction.results["models"]["true"]
    band = model["bands"]["F146"]
    return outcome | {
        "flux": band["lens_flux"] and {key: band["lens_flux"][key] / band["f_s"] for key in ("value", "error", "high")},
        "tension": model["tension"],
        "explanation": model["explanation"],
        "found_motion": [model["lens"]["motion_east"], model["lens"]["motion_north"]],
        "scatter": scatter_of(reduction, event, frames),
    }


def scatter_of(reduction: lensblend.Analysis, event: RomanScenario, frames: list[RomanFrame]) -> list[float]:
    """The rms miss of the good points in F146, over the photon limit and over their quoted errors."""
    table = reduction.lightcurve
    table = table[(table["flag"] == 0) & (table["band"] == "F146")]
    limit = np.array([frames[index].photon_limit for index in table["index"]])
    magnification = event.magnification(np.array(table["hjd"]))
    line = np.polyfit(magnification, table["delta_flux"], 1, w=1 / limit)
    miss = np.array(table["delta_flux"]) - np.polyval(line, magnification)
    return [math.sqrt(np.mean((miss / error) ** 2)) for error in (line[0] * limit, np.array(table["delta_flux_err"]))]


def print_coverage(label: str, pulls: list[float]) -> None:
    """How many of the misses, in their sigmas, lie within 1, 2 and 3, beside how many should."""
    counts = [
        f"{sum(abs(pull) < sigmas for pull in pulls)} ({special.erf(sigmas / 2**0.5) * len(pulls):.0f})"
        for sigmas in (1, 2, 3)
    ]
    print(
        f"{label}: of {len(pulls)}, within 1, 2 and 3σ (expected): {', '.join(counts)}; median {np.median(pulls):.2f}"
    )


def print_summary(outcomes: list[Outcome]) -> None:
    """Print the events without a lens's flux, and the others' coverage and errors."""
    done = [one for one in outcomes if one.get("flux")]
    for one in outcomes:
        if not one.get("flux"):
            print(f"Seed {one['seed']} has no flux: {one.get('error') or one['explanation']}")
    print_coverage("The lens's flux", [(one["flux"]["value"] - one["lens"]) / one["flux"]["error"] for one in done])
    print(f"Its median error: {np.median([one['flux']['error'] for one in done]):.3f} F_s")
    print(f"Lenses above their limit: {sum(one['lens'] > one['flux']['high'] for one in done)}")
    print(f"Events against the true model: {sum((one['tension'] or 0) > 3 for one in done)}")
    over_limit, over_quoted = np.percentile([one["scatter"] for one in done], [50, 90], axis=0).T.round(2)
    print(f"Scatter (median, 90th percentile): {over_limit} of the photon limit, {over_quoted} of the quoted error")

    moving = [one for one in done if one["found_motion"][0]]
    parts = [(found, true) for one in moving for found, true in zip(one["found_motion"], one["motion"], strict=True)]
    print(f"Motions measured: {len(moving)} of {sum(one['seed'] % 3 == 0 for one in done)} events with seasons")
    if parts:
        print_coverage("Their components", [(found["value"] - true) / found["error"] for found, true in parts])
        print(f"Their median error: {np.median([found['error'] for found, _ in parts]):.1f} mas a year")


def main() -> None:
    """Run the events that the file lacks, and summarise them all."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path, help="of outcomes, one on each line")
    parser.add_argument("--events", type=int, default=100)
    parser.add_argument("--seed", type=int, default=1, help="the first event's")
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    arguments = parser.parse_args()

    arguments.file.touch()
    outcomes = [json.loads(line) for line in arguments.file.read_text().splitlines()]
    seeds = sorted(set(range(arguments.seed, arguments.seed + arguments.events)) - {one["seed"] for one in outcomes})
    with ProcessPoolExecutor(arguments.jobs) as pool, arguments.file.open("a") as file:
        for outcome in pool.map(run_event, seeds):
            outcomes.append(outcome)
            print(json.dumps(outcome), file=file, flush=True)
    print_summary(outcomes)


if __name__ == "__main__":
    main()
