"""The commented settings file that `lensblend init` writes."""

from __future__ import annotations

import json
import os
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from statistics import median
from typing import Any

from lensblend.cli.inspection import inspect_frames
from lensblend.cli.terminal import printable
from lensblend.engine.storage import write_text
from lensblend.errors import InputError
from lensblend.settings.base import absolute
from lensblend.settings.instrument import Instrument
from lensblend.settings.schema import FORMAT

_CALIBRATION_KINDS = ("bias", "dark", "flat")
_TEMPLATE = """\
# Settings for lensblend. Everything is optional, and paths are relative to this file.
{found}
format = {format}
frames = {frames}
# Frames to leave out, by name or glob:
# exclude = ["cloudy_*.fits"]

[target]
# With no position, the strongest variable in the field is taken.
# Either give its pixel on one frame, counted from 1 as in DS9, to a pixel or two:
# frame = {frame}
# x = 131
# y = 127
# Or, where the frames have a WCS, its place on the sky{pointing}:
# ra = {ra:.5f}
# dec = {dec:.5f}
# To work on only this many pixels around it:
# window = 512
# To count the light within this many pixels of it as the blend, and not that within about one FWHM:
# blend_radius = 4.0

[instrument]
# Each of these overrides the headers. `lensblend inspect` shows which cards were read.
{instrument}
# psf = "psf.fits"  # the image of a star, from which the fit of the PSF starts
# times = "times.csv"  # a table of the frames' times, where the headers have none
# registered = true  # if the frames already lie on one grid

[models.fitted]
fit = "point-lens"

# More models, to be judged side by side:
# [models.published]
# parameters = {{ t_0 = {t_0:.2f}, u_0 = 0.1, t_E = 25.0 }}
# errors = {{ u_0 = 0.01, t_E = 2.0 }}  # without them it is taken as exact, and its limits are too tight
# [models.chain]
# samples = "chain.csv"  # a posterior from any code: a column for each parameter
# [models.theirs]
# table = "magnification.txt"  # two columns: HJD and magnification

# Another observatory's photometry, which is fitted along with these frames:
# [observations.ogle]
# file = "phot.dat"
# band = "I"

# For calibrated magnitudes and the lens's mass: stars of known place and magnitude, or the magnitude of one count.
# [catalogue]
# file = "catalogue.csv"
# [zero_points]
# I = 28.0

# Towards the bulge, the posteriors take their prior from a model of the Galaxy. For broad priors instead:
# [prior]
# galactic = false
"""


def write_starter(sources: Sequence[str], path: Path) -> None:
    """Write a settings file at `path` for the frames in these files, folders or globs. It replaces no file."""
    if os.path.lexists(path):
        raise InputError(f"{path} exists already. Name another file with --to.")
    places = [absolute(source) for source in sources]
    headers = [each.as_json() for each in inspect_frames(places, Instrument())]
    folder = absolute(path).parent.resolve()
    write_text(path, _starter_text([os.path.relpath(place, folder) for place in places], headers))


def _starter_text(sources: list[str], headers: Sequence[Mapping[str, Any]]) -> str:
    """The file's text, with examples from the `headers`: one dict for each file, as `inspect --json` prints them."""
    science = [header for header in headers if header["kind"] not in _CALIBRATION_KINDS]
    pointed = next((header for header in science if header["ra"] is not None), None)
    return _TEMPLATE.format(
        found="\n".join(f"# {' '.join(printable(line).split())}" for line in _findings(headers, science)),
        format=FORMAT,
        frames=_toml(sources[0] if len(sources) == 1 else sources),
        frame=_toml(science[0]["file"] if science else "frame.fits"),
        pointing=" (these are the telescope's pointing, not the target)" if pointed else "",
        ra=pointed["ra"] if pointed else 270.0,
        dec=pointed["dec"] if pointed else -30.0,
        instrument="\n".join(_instrument_lines(science)),
        t_0=median(_known(science, "jd_mid_utc") or [2460000.0]),
    )


def _findings(headers: Sequence[Mapping[str, Any]], science: Sequence[Mapping[str, Any]]) -> list[str]:
    """Some sentences on the kinds, bands and dates of the files."""
    lines = [f"Files found: {_tally([header['kind'] or 'unknown' for header in headers])}."]
    if bands := _known(science, "band"):
        lines.append(f"Frames: {_tally([f'in band {band}' for band in bands])}.")
    if dates := _known(science, "jd_mid_utc"):
        lines.append(f"They run from JD {min(dates):.2f} to {max(dates):.2f}.")
    if len(dates) < len(science):
        lines.append(f"Frames with no usable time: {len(science) - len(dates)}.")
    return lines


def _instrument_lines(science: Sequence[Mapping[str, Any]]) -> list[str]:
    """The commented lines of [instrument], with the headers' values where they give any."""
    lines = []
    for key, example, unit in [("band", "I", ""), ("gain", 1.0, "e-/ADU; "), ("read_noise", 5.0, "e-; ")]:
        values = Counter(_known(science, key))
        origin = "the headers' commonest" if len(values) > 1 else "as in the headers" if values else "no header says"
        lines.append(f"# {key} = {_toml(values.most_common(1)[0][0] if values else example)}  # {unit}{origin}")
    return [*lines, "# saturation = 60000  # an example"]


def _known(headers: Sequence[Mapping[str, Any]], key: str) -> list[Any]:
    """The value of `key` in each header that gives one."""
    return [header[key] for header in headers if header[key] is not None]


def _tally(values: list[str]) -> str:
    """How many there are of each value, as in "3 flat, 2 bias"."""
    return ", ".join(f"{count} {value}" for value, count in Counter(values).most_common())


def _toml(value: object) -> str:
    return json.dumps(value, ensure_ascii=False)  # TOML reads JSON's strings, numbers and lists
