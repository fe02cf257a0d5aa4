"""Small simulated events, taken through the real stages."""

import json
import shutil
from collections import Counter
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import numpy as np
from astropy.io import fits

from lensblend import open_event
from lensblend.api.reduce import PRELOAD
from lensblend.engine.manifest import LOG, MANIFEST, Manifest
from lensblend.engine.pool import local_executor
from lensblend.engine.progress import Progress
from lensblend.engine.runner import Runner
from lensblend.engine.setup import Setup
from lensblend.engine.state import name_of
from lensblend.engine.workspace import Workspace
from lensblend.products.results import write_results
from lensblend.simulation import Blend, PointLens, Psf, Scenario, Simulation, render, simulate, write_frames
from lensblend.simulation.rendering import expose
from lensblend.stages.order import STAGES

STAGE_NAMES = [name_of(stage) for stage in STAGES]
LENS = PointLens()
BLEND = Blend(9000, offset=(1.6, -1.1))
EVENT = Scenario(size=96, frames={"I": 10}, fwhm=3.0, fwhm_scatter=0.12, dither=2.0, blends=[BLEND], magnification=LENS)
TRUE_MODEL = {"parameters": asdict(LENS)}


def small_event(seed=1, **changes):
    return simulate(replace(EVENT, **changes), seed)


def toml(value):
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {toml(item)}" for key, item in value.items()) + " }"
    return json.dumps(str(value) if isinstance(value, Path) else value)


def with_seeing(simulation, fwhm, *indices):
    """The simulation with those I-band frames taken again, in that seeing."""
    event, field, frames = simulation.event, simulation.field, list(simulation.frames)
    offsets = np.vstack([(0, 0), *(blend.offset for blend in event.blends), field.positions - simulation.source])
    for index in indices:
        frame, psf = frames[index], Psf(fwhm)
        flux = np.r_[event.source_flux * frame.magnification, [blend.flux for blend in event.blends], field.flux]
        stars = render(frame.pixels.image.shape, frame.source + offsets @ frame.matrix.T, frame.scale * flux, psf)
        camera = {"gain": event.gain, "read_noise": event.read_noise, "saturation": event.saturation}
        frames[index] = replace(
            frame, psf=psf, pixels=expose(frame.sky + stars, np.random.default_rng(index), **camera)
        )
    return replace(simulation, frames=frames)


class Tally(Progress):
    """Counts the jobs that were done, by the label of their progress bar."""

    def __init__(self):
        self.jobs = Counter()

    @contextmanager
    def task(self, label, total):
        yield lambda: self.jobs.update([label])


@dataclass
class Trial:
    """A simulation's frames, their settings and an output folder."""

    simulation: Simulation
    folder: Path
    settings: dict

    @classmethod
    def of(cls, simulation, folder, **settings):
        """The settings give the source's nearest pixel and the true lens, unless others or None take their place."""
        x, y = (round(value) + 1 for value in simulation.source)
        target = {"frame": simulation.frames[0].name, "x": x, "y": y}
        usual = {"frames": folder / "frames", "target": target, "models": {"true": TRUE_MODEL}}
        return cls(simulation, folder, usual | settings)

    @classmethod
    def written(cls, simulation, folder, **settings):
        write_frames(simulation, folder / "frames")
        return cls.of(simulation, folder, **settings)

    def copy(self, folder, **settings):
        """The same frames, with a copy of the output folder and these settings changed."""
        twin = Trial(self.simulation, folder, self.settings | settings)
        shutil.copytree(self.out, twin.out)
        Setup.given([], twin.config(), twin.out).remember(twin.out)
        return twin

    @property
    def out(self):
        return self.folder / "out"

    def config(self):
        path = self.folder / "event.toml"
        lines = [f"{key} = {toml(value)}\n" for key, value in self.settings.items() if value is not None]
        path.write_text("".join(lines), encoding="utf-8")
        return path

    def table(self, name, source_factor, season=None):
        """A model with the true light curve whose F_s is that many times the true one."""
        hjd = np.arange(*(season or np.add(self.simulation.event.season, (-1, 1))), 0.02)
        np.savetxt(self.folder / name, np.c_[hjd, 1 + (LENS(hjd) - 1) / source_factor], fmt="%.6f")
        return {"table": self.folder / name}

    @contextmanager
    def edit(self, index):
        """That frame's HDU, to be changed in place."""
        with fits.open(self.settings["frames"] / self.simulation.frames[index].name, mode="update") as hdus:
            yield hdus[0]

    def run(self, last, *, jobs=1, exact=False):
        """Every stage up to `last` that is out of date. Gives the number of jobs that were done, by label."""
        tally, stages = Tally(), STAGES[: STAGE_NAMES.index(last) + 1]
        with local_executor(jobs, preload=PRELOAD) as executor:
            setup = Setup.given([], self.config(), self.out)
            Runner(stages, write_results, Workspace(self.out), setup, executor, tally).run(exact=exact)
        return tally.jobs

    @property
    def results(self):
        return open_event(self.out).results

    @property
    def curve(self):
        return open_event(self.out).lightcurve

    def image(self, kind, model="true", band="I"):
        return open_event(self.out).image(model, band, kind)

    def products(self, *stages):
        """The bytes of the files that these stages made for the user, or of all such files."""
        if stages:
            paths = [self.out / name for name, stage in Manifest.read(self.out).products.items() if stage in stages]
        else:
            paths = [path for path in self.out.rglob("[!.]*") if path.is_file() and path.name not in (LOG, MANIFEST)]
        named = {path.relative_to(self.out).as_posix(): path for path in paths}
        return {name: path.read_bytes() for name, path in named.items() if not name.startswith("work/")}

    def truth(self, rows):
        """The simulated frame behind each row of the light curve."""
        frames = {frame.name: frame for frame in self.simulation.frames}
        return [frames[name] for name in rows["file"]]

    def unit(self, band="I"):
        """The flux, in the products' unit, of a star that gives one count in a clear frame."""
        rows = self.curve
        rows = rows[rows["band"] == band]
        return float(np.median([frame.scale for frame in self.truth(rows)] / rows["scale"].value))

    def misses(self, band="I", *, flagged=False):
        """Each good difference flux less the truth, in its own errors.

        The reference's flux is free, and so is the unit, to the 2% that so few stars fix it.
        """
        rows = self.curve
        rows = rows[(rows["band"] == band) & ((rows["flag"] == 0) | flagged)]
        source = self.unit(band) * self.simulation.f_s[band] * np.array([f.magnification for f in self.truth(rows)])
        miss, error = rows["delta_flux"].value - source, rows["delta_flux_err"].value
        stretch = np.clip(np.polyfit(source, miss, 1, w=1 / error)[0], -0.02, 0.02)
        miss = miss - stretch * source
        return (miss - np.average(miss, weights=error**-2)) / error


def differing(one, other):
    """The names of the files that two sets of products do not share, byte for byte."""
    return sorted(name for name in one | other if one.get(name) != other.get(name))
