"""Draw the five things that B can show at the source, in two bands, from made-up stars."""

import argparse
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.colors import AsinhNorm
from matplotlib.figure import Figure

from lensblend.simulation import Psf


class Star(NamedTuple):
    """A made-up star: its offset from the source in pixels, and its flux over the source's in each band."""

    offset: tuple[float, float]
    flux: dict[str, float]


SHAPE = (31, 31)
SOURCE = np.array([15.0, 15.0])
PSF = Psf(4.0)
FIELD = [
    Star((-9.5, 8.0), {"I": 1.2, "V": 0.9}),
    Star((10.0, -7.5), {"I": 0.5, "V": 0.6}),
    Star((7.0, 11.0), {"I": 0.2, "V": 0.2}),
]
READINGS = {
    "Nothing": [],
    "A star beside\nthe source": [Star((3.0, -1.5), {"I": 0.7, "V": 0.5})],
    "A hole": [Star((0.0, 0.0), {"I": -0.5, "V": -0.5})],
    "A copy of\nthe source": [Star((0.0, 0.0), {"I": 0.7, "V": 0.7})],
    "Another star\non the source": [Star((0.0, 0.0), {"I": 0.7, "V": 0.15})],
}


def draw() -> Figure:
    """A row for each band, and a column for each reading."""
    rng = np.random.default_rng(1)
    norm = AsinhNorm(0.004, -0.04, 0.04)
    ticks = np.array([5, 8, np.nan, -5, -8, np.nan])  # that point at the source
    x, y = SOURCE
    figure = Figure(figsize=(9, 4.1), layout="constrained")
    top_row, bottom_row = figure.subplots(2, len(READINGS))
    for band, row in (("I", top_row), ("V", bottom_row)):
        for axes, (title, stars) in zip(row, READINGS.items(), strict=True):
            light = sum(star.flux[band] * PSF.image(SHAPE, tuple(SOURCE + star.offset)) for star in FIELD + stars)
            axes.imshow(light + rng.normal(0, 4e-4, SHAPE), origin="lower", cmap="RdBu_r", norm=norm)
            axes.plot(x + np.r_[ticks, 0 * ticks], y + np.r_[0 * ticks, ticks], color="0.1", linewidth=1)
            axes.set(xticks=[], yticks=[], title=title if row is top_row else "")
        row[0].set_ylabel(f"B in {band}, over F$_s$")
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path, help="a PDF, PNG or SVG")
    draw().savefig(parser.parse_args().file, dpi=90)
