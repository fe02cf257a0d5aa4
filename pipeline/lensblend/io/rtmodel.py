"""The files of an event's folder, as RTModel reads and writes them."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from lensblend.errors import StageError
from lensblend.lensing.rtmodel import KINDS, from_rtmodel, to_rtmodel
from lensblend.lensing.specs import SourcePhotometry

_FEWEST_POINTS = 5  # RTModel judges a point's error from its neighbours


@dataclass(frozen=True)
class SearchSolution:
    """One of RTModel's competitive solutions. Its χ² is with the errors as RTModel rescales them."""

    label: str  # RTModel's, such as LS0134-2
    parameters: dict[str, float]
    chi2: float


def data_files(light_curves: Mapping[str, SourcePhotometry], coordinates: tuple[float, float]) -> dict[str, str]:
    """The name and text of each file of the folder `Data`. A light curve of very few good points is left out.

    Args:
        light_curves: By name.
        coordinates: The event's (ra, dec), in degrees.
    """
    from astropy.coordinates import SkyCoord

    files = {"event.coordinates": SkyCoord(*coordinates, unit="deg").to_string("hmsdms", sep=":", precision=2)}
    for index, (name, photometry) in enumerate(light_curves.items()):
        rows = [f"{mag:.8f} {error:.6e} {date:.6f}\n" for mag, error, date in to_rtmodel(photometry)]
        if len(rows) >= _FEWEST_POINTS:
            files[data_file_name(index, name)] = "# Mag err HJD-2450000\n" + "".join(rows)
    return files


def data_file_name(index: int, name: str) -> str:
    """The file of the light curve with this place and name. One that ends in a digit is read as a satellite's."""
    return f"{index}_{re.sub(r'[^A-Za-z0-9]', '_', name)[:20]}_ground.dat"


def constraints_file(event: Path, blend_ratios: Mapping[str, tuple[float, float, float]]) -> str:
    """The text of ini/Constraints.ini. RTModel must have read the data, since it numbers them in no fixed order.

    Args:
        event: The event's folder.
        blend_ratios: By the name of a data file, a Gaussian on its F_b / F_s: the centre, and σ below and above.
    """
    in_order = (event / "FilterToData.txt").read_text().split()
    return "".join(
        f"g_{in_order.index(name)} = {centre:.6g} {-below:.6g} {above:.6g}\n"
        for name, (centre, below, above) in blend_ratios.items()
        if name in in_order
    )


def count_starts(event: Path, kind: str) -> int:
    """The number of starting points that RTModel has laid out for this kind of model."""
    path = event / "InitCond" / f"InitCond{kind}.txt"
    if not path.exists():
        return 0
    _peaks, starts, *_ = path.read_text().split()
    return int(starts)


def read_solutions(event: Path) -> list[SearchSolution]:
    """The solutions that RTModel holds to be competitive, the best first."""
    solutions = []
    for path in sorted((event / "FinalModels").glob("*.txt")):
        kind = path.name[:2]  # such as PS, a single lens, or LS, a binary
        if kind not in KINDS:
            continue
        first_line = path.read_text().partition("\n")[0]  # the parameters, each curve's fluxes, and χ²
        try:
            numbers = [float(word) for word in first_line.split()]
        except ValueError:
            numbers = []
        if len(numbers) <= len(KINDS[kind]):
            raise StageError(f"{path} is not a solution as RTModel 3 writes it. Remove {event}, and search again.")
        solutions.append(SearchSolution(path.stem, from_rtmodel(kind, numbers), chi2=numbers[-1]))
    return sorted(solutions, key=lambda solution: solution.chi2)
