"""What `photometry` found."""

from dataclasses import dataclass

from lensblend.data.arrays import Position
from lensblend.engine.records import StageRecord
from lensblend.photometry.points import FluxCalibration, Point
from lensblend.records.register import Registered


@dataclass(frozen=True, kw_only=True)
class BandPhotometry(FluxCalibration):
    key: str  # of the neighbourhood, and of `stamps`: the differences at the source, one for each point


@dataclass(frozen=True)
class NeighbourSummary:
    """A variable neighbour in one dataset. Its light curve is stored with the neighbourhood."""

    dataset: str
    position: Position  # on the main grid
    rms: float  # of its flux, in the dataset's unit


@dataclass(frozen=True)
class Settled:
    """The frames of a dataset to which its source was fitted, and of which its images are made."""

    frames: list[str]
    fingerprint: str  # of their differences, and of the settings with which they were measured
    new_frames: list[str]  # the dataset's others, which were measured with that source
    key: str = ""  # as in `BandPhotometry`, of the dataset with its new frames. That one's is of the dataset without


class Measured(StageRecord):
    source: Position  # on the main grid: the middle of the best dataset's PSF
    source_err: float
    blend_radius: float | None = None  # main grid pixels: the light within it counts as F_b. None in older folders
    points: list[Point]  # in order of time
    bands: dict[str, BandPhotometry]  # by dataset, the best measured first. A band's only dataset has its name
    variable_neighbours: list[NeighbourSummary] = []
    settled: dict[str, Settled] = {}  # by dataset, where a later run may keep the source

    @property
    def new_frames(self) -> dict[str, list[str]]:
        """By dataset, if it has any: the frames that are in the light curve, and not yet in the images."""
        return {name: one.new_frames for name, one in self.settled.items() if one.new_frames}

    @property
    def is_exact(self) -> bool:
        return not self.new_frames

    def source_in_grid_frame(self, registered: Registered) -> Position:
        """The source on the main working grid, as the grid frame shows it: a lopsided PSF moves it between frames."""
        for point in self.points:
            if point.name == registered.grid and point.centre:
                return registered.grid_of(point.dataset).from_main.back(point.centre)
        return self.source

    def best_of_bands(self) -> dict[str, str]:
        """For each band, the name of its best dataset, whose flux unit stands for the band's."""
        band_of = {point.dataset: point.band for point in self.points}
        best: dict[str, str] = {}
        for name in self.bands:
            best.setdefault(band_of[name], name)
        return best
