"""The event that `lensblend demo` writes: a red star beside the source, and a model that the images rule out."""

from __future__ import annotations

import tomllib
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from lensblend.data.arrays import Array
from lensblend.engine.storage import atomic
from lensblend.errors import InputError
from lensblend.lensing.magnification import magnification
from lensblend.simulation.event import DIRECTION, Blend, Scenario, Telescope
from lensblend.simulation.files import catalogue_text, fits_files
from lensblend.simulation.observing import simulate

_SEED = 2002
_RIVAL_SOURCE = 1.6  # the rival model's F_s over the true one
_LENS = Blend(67, colour=3.07)  # an M dwarf of 0.4 solar masses at 6.5 kpc, behind the dust of the demo's clump
_NETWORK = (
    Telescope(name="Chile"),
    Telescope(name="Africa", latitude=-32.4, longitude=20.8, pixel=1.3, angle=90, seeing=1.2, colour_term=0.03),
    Telescope(
        name="Australia",
        latitude=-31.3,
        longitude=149.1,
        pixel=1.7,
        angle=17,
        mirrored=True,
        seeing=1.5,
        throughput=0.6,
        colour_term=-0.05,
    ),
)


def write_demo(folder: Path, sites: int = 1) -> None:
    """Write `frames`, `event.toml` and the files that it names. Those that are already right are left untouched.

    Args:
        folder: Where to write.
        sites: How many telescopes observe, from 1 to 3. The further ones take 20 frames each, in I.
    """
    text = _settings_file().read_text(encoding="utf-8")
    settings = tomllib.loads(text)
    lens = settings["models"]["true"]["parameters"]
    event = Scenario(
        size=200,
        frames={"I": 45, "V": 15},
        source=(settings["target"]["x"] - 1.3, settings["target"]["y"] - 0.8),  # a user's position is only rough
        source_flux=12_000,
        blends=[Blend(4_800, offset=(2.6, 1.5), colour=2.3), _LENS],
        magnification=partial(magnification, parameters=lens, coordinates=DIRECTION),
        season=(lens["t_0"] - 3 * lens["t_E"], lens["t_0"] + 3 * lens["t_E"]),
        clump_density=100,
        clear_radius=10,
        clear_above=300,
        psf_gradient=0.03,
        dither=4,
    )
    if sites > 1:
        others = [replace(telescope, frames={"I": 20}) for telescope in _NETWORK[1:sites]]
        event = replace(event, telescope=_NETWORK[0], other_telescopes=others)
    simulation = simulate(event, _SEED)
    files = {folder / settings["frames"] / name: content for name, content in fits_files(simulation)}
    files[folder / settings["catalogue"]["file"]] = catalogue_text(simulation).encode()
    files[folder / settings["models"]["rival"]["table"]] = rival_table(
        event.magnification, event.season, step=0.02
    ).encode()
    files[folder / "event.toml"] = text.encode()
    write_unless_taken(files, folder / settings["frames"])


def write_unless_taken(files: dict[Path, bytes], frames: Path) -> None:
    """Write the files that are not yet there, unless any other is in their way or in the folder of `frames`."""
    _refuse_to_overwrite(files, frames)
    for path, content in files.items():
        if not path.exists():
            with atomic(path) as unfinished:
                unfinished.write_bytes(content)


def _settings_file() -> Path:
    """The demo's settings. A wheel holds them beside this module, and a checkout in data/."""
    packaged = Path(__file__).with_name("demo.toml")
    return packaged if packaged.exists() else Path(__file__).parents[3] / "data" / "demo.toml"


def rival_table(true: Callable[[Array], Array], span: tuple[float, float], *, step: float) -> str:
    """The text of a table of A(t) for a brighter source, less magnified, which gives the very same light curve.

    It covers the `span` of HJDs with a row every `step` days.
    """
    hjd = np.arange(span[0] - 1, span[1] + 1, step)
    rival = 1 + (true(hjd) - 1) / _RIVAL_SOURCE
    rows = (f"{date:.2f} {value:.6f}\n" for date, value in zip(hjd, rival, strict=True))
    return "# HJD magnification\n" + "".join(rows)


def _refuse_to_overwrite(files: dict[Path, bytes], frames: Path) -> None:
    """Raise `InputError` if a file differs from its content in `files`, or if others lie among the `frames`.

    A run would take those for part of the demo.
    """
    try:
        taken = [path for path in (frames, *frames.parents) if path.exists() and not path.is_dir()]
        taken += [path for path in sorted(frames.glob("[!.]*")) if path not in files]
        taken += [path for path in files if path.exists() and (path.is_dir() or path.read_bytes() != files[path])]
    except OSError as error:
        raise InputError(f"Could not read {error.filename}: {error.strerror}. Give the demo a new folder.") from error
    if taken:
        raise InputError(
            f"{taken[0]} is in the way: it is not as this demo writes it. Nothing was changed. Give the demo a new "
            "folder."
        )
