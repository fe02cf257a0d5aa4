"""Simulate an event like MACHO 98-SMC-1, fit a close and a wide binary to it, and show what B says of each."""

import argparse
from functools import partial
from pathlib import Path

import numpy as np

import lensblend
from lensblend.data.arrays import Array
from lensblend.lensing.magnification import magnification
from lensblend.simulation import Blend, Scenario, Simulation, simulate, write_frames

EPOCH = 2450978.0
# The wide lens is the one simulated. Its t_0 and u_0 refer to the centre of mass, far from the caustic crossed.
WIDE = {"t_0": EPOCH - 468, "u_0": 0.2797, "t_E": 190.0, "rho": 0.00058, "s": 3.65, "q": 0.36, "alpha": 173.15}
CLOSE = {"t_0": EPOCH - 0.15, "u_0": -0.047, "t_E": 99.0, "rho": 0.00127, "s": 0.54, "q": 0.50, "alpha": 350.0}
SOURCE = 600.0  # counts
BLEND = Blend(220.0, offset=(2.4, 1.4))


def schedule() -> Array:
    """A survey, nightly frames inside the caustic, its exit, and the next season's baseline.

    The two lenses differ most just outside the caustic. As with bad weather, few frames fall there.
    """
    survey = np.r_[np.arange(-150, -20, 21), 18, 30, 42]
    return EPOCH + np.r_[survey, np.arange(-4, 4), np.linspace(3.9, 4.3, 5), np.arange(300, 420, 2)]


def observe(seed: int) -> Simulation:
    """Simulate the frames of the wide lens."""
    times = schedule()
    event = Scenario(
        source_flux=SOURCE,
        blends=[BLEND],
        magnification=partial(magnification, parameters=WIDE),
        frames={"I": len(times)},
        times=times.tolist(),
        density=0.05,
        fwhm=3.0,
        sky=200.0,
    )
    return simulate(event, seed)


def settings(simulation: Simulation) -> str:
    """The settings file's text. s and q stay fixed, so that each fit remains the solution that it is named for."""
    x, y = (round(value) + 1 for value in simulation.source)
    text = f'frames = "frames"\ntarget = {{ frame = "{simulation.frames[0].name}", x = {x}, y = {y} }}\n'
    for name, start in (("close", CLOSE), ("wide", WIDE)):
        parameters = ", ".join(f"{key} = {value}" for key, value in start.items())
        text += f'\n[models.{name}]\nfit = "binary-lens"\nparameters = {{ {parameters} }}\nfixed = ["s", "q"]\n'
    return text


def describe(event: lensblend.Event, simulation: Simulation) -> None:
    """Print the simulated fluxes, then each model's fit and verdict, and the range of F_s that the images allow."""
    results = event.results
    scales = {frame.name: frame.scale for frame in simulation.frames}
    # The pipeline's unit of flux is a count of its reference, and the simulation's a count of a clear frame.
    unit = np.median([scales[row["file"]] / row["scale"] for row in event.lightcurve])
    peak = max(frame.magnification for frame in simulation.frames)
    print(f"Simulated: the wide lens, F_s = {unit * SOURCE:.0f}, F_b = {unit * BLEND.flux:.0f}, A up to {peak:.0f}.")
    for name, model in results["models"].items():
        found = model["bands"]["I"]
        tension = "unknown" if model["tension"] is None else f"{model['tension']:.1f}σ"
        print(f"\n{name}: χ² = {found['chi2']:.1f} for {found['points']} points")
        print(f"  F_s = {found['f_s']:.0f} ± {found['f_s_err']:.0f}, F_b = {found['f_b']:.0f} ± {found['f_b_err']:.0f}")
        print(f"  {model['verdict']}, tension {tension}. {model['explanation']}")
    if scan := results["scan"]:
        print(f"\nThe images allow F_s from {scan['low']:.0f} to {scan['high'] or np.inf:.0f} (3σ).")
    print(f"The report is {event.folder / 'report.html'}, and the picture {event.folder / 'summary.png'}.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?", default=Path("build/smc_1"), help="for frames and results")
    parser.add_argument("--seed", type=int, default=1, help="of the field, the weather and the noise")
    parser.add_argument("--jobs", type=int, help="the number of processes")
    arguments = parser.parse_args()
    simulation = observe(arguments.seed)
    config = arguments.folder / "event.toml"
    write_frames(simulation, arguments.folder / "frames")
    config.write_text(settings(simulation), encoding="utf-8")
    describe(lensblend.run(config=config, out=arguments.folder / "out", jobs=arguments.jobs), simulation)


if __name__ == "__main__":
    main()
