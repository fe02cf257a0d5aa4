"""Do the Galactic model's ranges hold the true mass and distance, and how much do the images narrow them?

Events are drawn from the model, with the light of their lenses and companions. Their frames are simulated and reduced
in memory, and a point lens is fitted. Every other event is also given its true ρ, as a caustic would. With --no-frames
the measurements are made up with Gaussian errors, which tests the weighing alone and is some twenty times quicker.

Each outcome is appended to a file, so a second call goes on from the first.
"""

import argparse
import json
import math
import os
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import lensblend
from lensblend.data.quantiles import resampled
from lensblend.data.source_light import SourceLight
from lensblend.data.value import SIGNIFICANT, Value
from lensblend.galaxy.constraints import EventConstraints, Limits
from lensblend.galaxy.lenses import draw_lenses
from lensblend.galaxy.masses import Kind
from lensblend.galaxy.sightline import line_of_sight
from lensblend.physical import relations
from lensblend.physical.results import Clump, Diagram, FieldValues, Sightline
from lensblend.physical.sampling import DRAWS, ModelDraws, SolvedModel
from lensblend.physical.sky import galactic
from lensblend.physical.starlight import draw_light
from lensblend.physical.weighing import ImageEvidence, weigh_lens
from lensblend.posterior.results import Samples
from lensblend.simulation import Blend, Scenario, simulate
from lensblend.simulation.event import DIRECTION, ZERO_POINTS, flux_in
from lensblend.simulation.population import CLUMP_COLOUR, CLUMP_MAG

Json = dict[str, Any]

T_0 = 2460500.0
TIMESCALES = Limits(3.0, 150.0)  # days: the events that a survey covers
SOURCE_MAGS = (17.5, 20.5)  # I
MADE_UP_ERROR = 0.1  # of t_E and θ_E, with --no-frames


@dataclass(frozen=True)
class TrueEvent:
    """An event from the Galactic model. Units are days, mas, solar masses, kpc, and counts in I.

    Attributes:
        light: On the source, from the lens and the companions. `light_colour` is its V−I.
        origin: Which of them gives the most, by its name in `LightOrigin`.
        rho_is_given: Whether the model is told ρ, and so θ_E.
    """

    t_E: float
    theta_E: float
    mass: float
    distance: float
    remnant: bool
    source_flux: float
    source_colour: float
    light: float
    light_colour: float
    origin: str
    rho_is_given: bool


def true_field() -> FieldValues:
    """The simulator's field: Baade's window, with its clump and zero points."""
    longitude, latitude = galactic(DIRECTION)
    mag_0 = relations.clump_mag_0(longitude, latitude)
    distance = Value(float(relations.clump_distance(mag_0)), 0.0)
    return FieldValues(
        red="I",
        bands={"I": "I", "V": "V"},
        zero_points={band: Value(ZERO_POINTS[band], 0.0) for band in "IV"},
        diagram=Diagram(blue="V", red="I", calibrated=True, colour=[], mag=[]),
        clump=Clump(colour=Value(CLUMP_COLOUR, 0.0), mag=Value(CLUMP_MAG, 0.0)),
        sightline=Sightline(
            latitude=latitude, clump_mag_0=Value(mag_0, 0.0), extinction=CLUMP_MAG - mag_0, source_distance=distance
        ),
        galactic_direction=(longitude, latitude),
    )


def draw_event(rng: np.random.Generator, *, rho_is_given: bool) -> TrueEvent:
    """One lens by its event rate, with a source of the turn-off's colour."""
    longitude, latitude = galactic(DIRECTION)
    known = EventConstraints(t_E=TIMESCALES, t_0_par=T_0)
    lenses = draw_lenses(line_of_sight(longitude, latitude), known, rng, 20_000)
    lens = lenses.chosen(resampled(lenses.weight, 1, rng))

    source_flux = 10 ** (-0.4 * (rng.uniform(*SOURCE_MAGS) - ZERO_POINTS["I"]))
    source_colour = rng.normal(CLUMP_COLOUR - 0.3, 0.08)
    f_s = {band: np.atleast_1d(flux_in(band, source_flux, source_colour)) for band in "IV"}
    parts = draw_light(lens, f_s, true_field(), latitude, rng)
    ((in_i, in_v),) = parts.total
    flux_in_i = {name: flux[0, 0] for name, flux in parts._asdict().items()}
    return TrueEvent(
        t_E=lens.t_E.item(),
        theta_E=lens.theta_E.item(),
        mass=lens.mass.item(),
        distance=lens.distance.item(),
        remnant=lens.kind.item() >= Kind.WHITE_DWARF,
        source_flux=source_flux,
        source_colour=source_colour,
        light=float(in_i),
        light_colour=2.5 * math.log10(flux_in("V", in_i, 0.0) / in_v) if in_i else 0.0,
        origin=max(flux_in_i, key=flux_in_i.__getitem__),
        rho_is_given=rho_is_given,
    )


def true_rho(event: TrueEvent, rng: np.random.Generator) -> float:
    """From the source's colour and magnitude, with the scatter of real stars about that relation."""
    mag = ZERO_POINTS["I"] - 2.5 * math.log10(event.source_flux)
    mag_0 = mag - CLUMP_MAG + relations.clump_mag_0(*galactic(DIRECTION))
    colour_0 = event.source_colour - CLUMP_COLOUR + relations.CLUMP_COLOUR_0.value
    radius = relations.DWARFS.radius(colour_0, mag_0) * 10 ** rng.normal(0.0, relations.DWARFS.scatter)
    return float(radius) / 1000 / event.theta_E


def lens_from_frames(event: TrueEvent, rng: np.random.Generator) -> Json:
    """Simulate the event's frames, reduce them, and return `lens` as results.json has it."""
    parameters = {"t_0": T_0, "u_0": math.exp(rng.uniform(math.log(0.05), math.log(0.4))), "t_E": event.t_E}
    model: Json = {"fit": "point-lens"}
    if event.rho_is_given:
        parameters["rho"] = true_rho(event, rng)
        model |= {"parameters": {"rho": parameters["rho"]}, "fixed": ["rho"]}
    scenario = Scenario(
        source_flux=event.source_flux,
        source_colour=event.source_colour,
        blends=[Blend(event.light, colour=event.light_colour)] if event.light else [],
        magnification=partial(lensblend.magnification, parameters=parameters),
        season=(T_0 - 4 * event.t_E, T_0 + 4 * event.t_E),
        density=rng.uniform(0.4, 1.2),
        clear_radius=0,
        size=80,
        frames={"I": 20, "V": 4},
        fwhm=rng.uniform(2.8, 4.2),
        transparency=(1.0, 1.0),  # so that the reference has the simulator's zero points
        saturation=1e6,
    )
    simulation = simulate(scenario, int(rng.integers(2**31)))
    x, y = np.round(simulation.source).tolist()
    analysis = lensblend.analyse(
        [frame.pixels.image for frame in simulation.frames],
        [frame.hjd for frame in simulation.frames],
        bands=[frame.band for frame in simulation.frames],
        target=(x, y),
        coordinates=DIRECTION,
        models={"fitted": model},
        gain=scenario.gain,
        read_noise=scenario.read_noise,
        saturation=scenario.saturation,
        config={
            "zero_points": {band: ZERO_POINTS[band] for band in "IV"},
            "physical": {"clump": {"mag": [CLUMP_MAG, 0.03], "colour": [CLUMP_COLOUR, 0.02]}},
        },
    )
    return analysis.results["models"]["fitted"]["lens"]


def lens_from_made_up_measurements(event: TrueEvent, rng: np.random.Generator) -> Json:
    """The same from t_E and θ_E with log-normal errors, and light in I with a Gaussian error of 1 to 30% of F_s."""
    count = 2000
    measured_t_E = event.t_E * rng.lognormal(0.0, MADE_UP_ERROR)
    sampled = {"t_E": measured_t_E * rng.lognormal(MADE_UP_ERROR**2, MADE_UP_ERROR, count)}  # under a flat prior
    if event.rho_is_given:
        sampled["rho"] = np.full(count, 1e-3 / event.theta_E)
    theta_star = rng.lognormal(0.0, MADE_UP_ERROR) * rng.lognormal(0.0, MADE_UP_ERROR, DRAWS)
    samples = Samples(sampled, f_s={"I": np.full(count, event.source_flux)}, offset={"I": np.zeros(count)})
    model = SolvedModel({"t_0": T_0, "t_E": measured_t_E}, {}, {}, samples=samples)

    error = event.source_flux * math.exp(rng.uniform(math.log(0.01), math.log(0.3)))
    seen = rng.normal(event.light, error)
    light = SourceLight(("I",), ("I",), np.array([[seen]]), np.ones(1), np.array([[error**2]]))
    evidence = ImageEvidence({}, light, detected=seen > SIGNIFICANT * error)
    weighed = weigh_lens(
        model, ModelDraws({}, {"I": np.full(DRAWS, event.source_flux)}), theta_star, true_field(), evidence
    )
    found = asdict(weighed)
    return {
        "galactic": found["with_images"],
        "galactic_without_images": found["without_images"],
        "images_weighed": True,
        "light_origin": found["origin"],
    }


def run_trial(seed: int, *, frames: bool) -> Json:
    """One event's truth, and its posteriors with and without the images; or why it has none."""
    rng = np.random.default_rng(seed)
    with threadpool_limits(1):
        event = draw_event(rng, rho_is_given=seed % 2 == 1)
        outcome: Json = {"seed": seed, "truth": asdict(event)}
        try:
            lens = lens_from_frames(event, rng) if frames else lens_from_made_up_measurements(event, rng)
        except lensblend.LensblendError as error:
            return outcome | {"error": str(error)}
    if lens["galactic"] is None:
        return outcome | {"error": "The model has no mass: its light curve is rejected."}
    for name, key in (("with", "galactic"), ("without", "galactic_without_images")):
        outcome[name] = {quantity: lens[key][quantity] for quantity in ("mass", "distance", "remnant")}
    return outcome | {"weighed": lens["images_weighed"], "origin": lens["light_origin"]}


def print_coverage(outcomes: list[Json]) -> None:
    """How often each range holds the truth, and whether the remnants and the lit lenses are as many as was said."""
    print("\n| The truth lies within | ±1σ (68.3%) | ±2σ (95.4%) | ±3σ (99.7%) |\n| --- | --- | --- | --- |")
    for quantity in ("mass", "distance"):
        truth = np.array([one["truth"][quantity] for one in outcomes])
        for posterior in ("without", "with"):
            quantiles = np.array([one[posterior][quantity] for one in outcomes]).T
            within = [
                ((quantiles[3 - sigmas] <= truth) & (truth <= quantiles[3 + sigmas])).mean() for sigmas in (1, 2, 3)
            ]
            print(f"| The {quantity}, {posterior} the images |", " | ".join(f"{share:.1%}" for share in within), "|")
    remnants = sum(one["truth"]["remnant"] for one in outcomes)
    print(
        f"\nRemnants: {remnants} among the lenses, and {sum(one['with']['remnant'] for one in outcomes):.1f} expected."
    )
    if seen := [one for one in outcomes if one["origin"]]:
        from_lens = sum(one["truth"]["origin"] == "lens" and one["truth"]["light"] > 0 for one in seen)
        expected = sum(one["origin"]["lens"] for one in seen)
        print(
            f"Light was seen in {len(seen)}. It was mostly the lens's in {from_lens}, against {expected:.1f} expected."
        )


def narrowing(outcome: Json) -> float:
    """The width of the mass's ±1σ range in its logarithm, with the images over without."""
    with_images, without = (outcome[name]["mass"] for name in ("with", "without"))
    return math.log(with_images[4] / with_images[2]) / math.log(without[4] / without[2])


def print_narrowing(outcomes: list[Json]) -> None:
    """How much the images narrow the mass, for each kind of event."""
    groups: dict[str, Callable[[Json], bool]] = {
        "All": lambda one: True,
        "Light is seen on the source": lambda one: bool(one["origin"]),
        "Light is seen, and θ_E is known": lambda one: bool(one["origin"]) and one["truth"]["rho_is_given"],
        "None is seen, and θ_E is known": lambda one: not one["origin"] and one["truth"]["rho_is_given"],
        "None is seen, with t_E alone": lambda one: not one["origin"] and not one["truth"]["rho_is_given"],
        "The lens is nearer than 4 kpc": lambda one: one["truth"]["distance"] < 4,
        "t_E is over 30 days": lambda one: one["truth"]["t_E"] > 30,
        "t_E is under 10 days": lambda one: one["truth"]["t_E"] < 10,
    }
    print("\n| Range of ln M with the images, over without | Events | Median | Best tenth |\n| --- | --- | --- | --- |")
    for name, belongs in groups.items():
        if ratios := [narrowing(one) for one in outcomes if belongs(one)]:
            print(f"| {name} | {len(ratios)} | {np.median(ratios):.2f} | {np.quantile(ratios, 0.1):.2f} |")


def read_outcomes(path: Path) -> list[Json]:
    return [json.loads(line) for line in path.read_text(encoding="utf-8").splitlines()] if path.exists() else []


def main() -> None:
    """Run the events that the folder lacks, and print the tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="for the outcomes")
    parser.add_argument("--events", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0, help="that of the first event; the others follow it")
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    parser.add_argument("--no-frames", action="store_true")
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    path = arguments.folder / ("no_frames.jsonl" if arguments.no_frames else "frames.jsonl")

    seeds = range(arguments.seed, arguments.seed + arguments.events)
    done = {outcome["seed"] for outcome in read_outcomes(path)}
    trial = partial(run_trial, frames=not arguments.no_frames)
    with ProcessPoolExecutor(arguments.jobs) as pool, path.open("a", encoding="utf-8", buffering=1) as file:
        for outcome in pool.map(trial, [seed for seed in seeds if seed not in done]):
            print(json.dumps(outcome), file=file)

    outcomes = [outcome for outcome in read_outcomes(path) if outcome["seed"] in seeds]
    for outcome in outcomes:
        if "error" in outcome:
            print(f"Seed {outcome['seed']}: {outcome['error']}")
    solved = [outcome for outcome in outcomes if "error" not in outcome]
    weighed = sum(outcome["weighed"] for outcome in solved)
    print(f"{len(solved)} of {len(outcomes)} events have a mass, and the images weigh on {weighed} of them.")
    if solved:
        print_coverage(solved)
        print_narrowing(solved)


if __name__ == "__main__":
    main()
