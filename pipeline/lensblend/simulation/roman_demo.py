"""The event that `lensblend demo --space` writes: cutouts like Roman's, in which the lens is seen and weighed."""

from __future__ import annotations

from pathlib import Path

from lensblend.simulation.demo import rival_table, write_unless_taken
from lensblend.simulation.event import PointLens
from lensblend.simulation.roman import RomanScenario, simulate_roman
from lensblend.simulation.roman_files import roman_fits_files
from lensblend.simulation.roman_optics import BANDS

_SEED = 2027
# A dwarf of 0.5 solar masses at 6.5 kpc, before a source at 8.2 kpc: θ_E is 0.36 mas
_EVENT = RomanScenario(
    seasons=(0.0, 0.5, 4.0, 4.5),
    frames={"F146": 180, "F087": 48},
    magnification=PointLens(t_0=2461487.0, u_0=0.08, t_E=18.3),
    source_mag=21.0,
    source_colour=0.95,
    lens_share=0.4,
    lens_colour=1.3,
    lens_motion=(6.0, -4.0),
    clear_radius=1.0,
)
_SETTINGS = """\
# A simulated event from space, in four seasons. The lens has 2/5 of the source's flux in F146.
# It is a dwarf of 0.5 solar masses at 6.5 kpc, and leaves the source at 6 mas a year to the east and 4 to the south.

frames = "frames"

# The source, to a pixel or two, as DS9 counts.
[target]
frame = "roman_0000.fits"
x = {x}
y = {y}

# The AB magnitudes that give an electron a second. Roman's own files carry theirs.
[zero_points]
F146 = {zero_points[F146]}
F087 = {zero_points[F087]}

# A_I to the bulge and its error, as from a map of the dust.
[physical]
extinction = [1.7, 0.2]

# A point lens, fitted to these frames.
[models.fitted]
fit = "point-lens"

# A source 1.6 times as bright, and less magnified. Its B has a hole where the source is, which rules it out.
[models.rival]
table = "rival.txt"
"""


def write_roman_demo(folder: Path) -> None:
    """Write `frames`, `event.toml` and the table that it names. Those that are already right are left untouched."""
    frames = list(simulate_roman(_EVENT, _SEED))
    x, y = (round(place) + 1 for place in frames[0].source)
    zero_points = {name: band.zero_point for name, band in BANDS.items()}
    dates = [frame.hjd for frame in frames]
    files = {folder / "frames" / name: content for name, content in roman_fits_files(frames)}
    files[folder / "rival.txt"] = rival_table(_EVENT.magnification, (min(dates), max(dates)), step=0.05).encode()
    files[folder / "event.toml"] = _SETTINGS.format(x=x, y=y, zero_points=zero_points).encode()
    write_unless_taken(files, folder / "frames")
