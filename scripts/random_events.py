"""One simulated event of random brightness, crowding, blend and seeing, reduced and held against its truth."""

import math
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from lensblend.arrays import Box
from lensblend.records.diagnose import Diagnosed, Star
from lensblend.records.model import Modelled
from lensblend.records.register import Registered
from lensblend.simulation import Blend, Event, PointLens, Simulation, simulate, write_frames
from lensblend.simulation.population import draw_stars
from lensblend.stages.order import STAGES
from lensblend.stages.results import write_results
from lensblend.stages.runner import Runner
from lensblend.stages.setup import Setup
from lensblend.workspace import Workspace

WRONG_FACTORS = (0.7, 1.4)  # the wrong model's F_s over the true one
_RARE = 0.1  # stars so bright that a disc of one FWHM holds this many are no part of the confusion


@dataclass(frozen=True)
class Trial:
    """Lengths are in units of the FWHM."""

    seed: int
    source_flux: float
    offset: float | None  # None with no blend, and 0 for a lens on the source
    verdict: str
    tension: float | None
    f_b_pull: float
    offset_pulls: list[float]  # in x and y, where the verdict is `offset` and a blend was put beside the source
    wrong_factor: float
    wrong_verdict: str
    wrong_tension: float | None
    misses: dict[str, float]  # of the blend's position, by the image that it was measured in
    photon_limited: bool


def draw_event(rng: np.random.Generator) -> Event:
    def between(low: float, high: float) -> float:
        return math.exp(rng.uniform(math.log(low), math.log(high)))

    source, density, fwhm = between(1500, 40_000), between(0.03, 1), between(2.6, 5)
    kind, angle = rng.choice(["none", "lens", "beside"], p=[0.15, 0.1, 0.75]), rng.uniform(0, 2 * math.pi)
    distance = fwhm * between(0.05, 0.8) * (kind == "beside")
    blend = Blend(source * between(0.3, 2), (distance * math.cos(angle), distance * math.sin(angle)), rng.uniform(2, 3))
    # A bright field star beside the source would be a second blend. The faint ones stay, and are the confusion.
    sample = draw_stars(Box(0, 0, 1000, 1000), density, rng).flux
    return Event(
        source_flux=source,
        blends=[] if kind == "none" else [blend],
        magnification=PointLens(u_0=between(0.04, 0.3)),
        density=density,
        clear_radius=1.4 * fwhm,
        clear_above=sample[min(round(_RARE * 1000**2 / (math.pi * fwhm**2)), len(sample) - 1)],
        size=160,
        frames={"I": 32, "V": 8},
        fwhm=fwhm,
        fwhm_scatter=0.22,
        psf_gradient=0.03,
        sky=between(300, 8000),
    )


def run_trial(seed: int, folder: Path | None = None) -> Trial:
    """The frames and results are kept only if a folder is given."""
    rng = np.random.default_rng(seed)
    event, factor = draw_event(rng), float(rng.choice(WRONG_FACTORS))
    simulation = simulate(event, seed)
    while max(frame.pixels.image[_core(frame.source)].max() for frame in simulation.frames) > 0.9 * event.saturation:
        event = replace(event, saturation=2 * event.saturation)  # an observer would shorten the exposures
        simulation = simulate(event, seed)
    with tempfile.TemporaryDirectory() as scratch:
        return _judge(seed, simulation, factor, _reduce(simulation, factor, folder or Path(scratch)))


def _core(source: tuple[float, float]) -> tuple[slice, slice]:
    return Box.around(source, 4).within(Box(0, 0, 0, 0))


def _reduce(simulation: Simulation, factor: float, folder: Path) -> Workspace:
    lens = simulation.event.magnification
    assert isinstance(lens, PointLens)
    write_frames(simulation, folder / "frames", wcs=False)
    dates = lens.t_0 + np.sinh(np.linspace(-6, 6, 2001))
    np.savetxt(folder / "wrong.txt", np.c_[dates, 1 + (lens(dates) - 1) / factor], fmt="%.6f")
    x, y = (round(value) + 1 for value in simulation.source)
    (folder / "event.toml").write_text(
        f'target = {{ frame = "{simulation.frames[0].name}", x = {x}, y = {y} }}\n'
        f"models.true.parameters = {{ t_0 = {lens.t_0}, u_0 = {lens.u_0}, t_E = {lens.t_E} }}\n"
        'models.wrong.table = "wrong.txt"\n'
    )
    workspace, setup = (
        Workspace(folder / "out"),
        Setup.given([folder / "frames"], folder / "event.toml", folder / "out"),
    )
    Runner(STAGES[:-1], write_results, workspace, setup).run()  # all but the report
    return workspace


def _judge(seed: int, simulation: Simulation, factor: float, workspace: Workspace) -> Trial:
    event, diagnoses = simulation.event, workspace.record("diagnose", Diagnosed).models
    assert workspace.record("register", Registered).grid == simulation.frames[0].name
    true, fluxes = diagnoses["true"], workspace.record("model", Modelled).models["true"].bands["I"]
    found, place = true.bands["I"], np.array(event.blends[0].offset if event.blends else (np.nan, np.nan))

    def miss(star: Star) -> np.ndarray:
        return np.array([star.dx, star.dy]) - place

    pulls, misses = [], {}
    if place.any() and event.blends and found.blend:
        if true.verdict == "offset":
            pulls = (miss(found.blend) / (found.blend.dx_err, found.blend.dy_err)).tolist()
        if found.other_blend:
            other = "B_best" if found.estimate == "B_sharp" else "B_sharp"
            stars = {found.estimate: found.blend, other: found.other_blend}
            misses = {kind: float(np.hypot(*miss(star))) / event.fwhm for kind, star in stars.items()}
    return Trial(
        seed=seed,
        source_flux=event.source_flux,
        offset=float(np.hypot(*place)) / event.fwhm if event.blends else None,
        verdict=true.verdict,
        tension=true.tension,
        f_b_pull=(fluxes.f_b - fluxes.f_s * simulation.f_b["I"] / simulation.f_s["I"]) / fluxes.f_b_err,
        offset_pulls=pulls,
        wrong_factor=factor,
        wrong_verdict=diagnoses["wrong"].verdict,
        wrong_tension=diagnoses["wrong"].tension,
        misses=misses,
        photon_limited=found.confusion < fluxes.f_s / found.sweep[found.best_step].snr,
    )
