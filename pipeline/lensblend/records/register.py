"""What `register` found."""

from collections.abc import Iterable
from typing import Protocol, TypeVar

from lensblend.data.arrays import Position
from lensblend.data.dataset import Dataset, Epoch
from lensblend.data.frame import Frame
from lensblend.data.lazy import Deferred, Lazy
from lensblend.data.own_pixels import OwnFrame
from lensblend.data.transform import Transform
from lensblend.dithered.grid import blurred_onto_grid
from lensblend.engine.records import Record, StageRecord


class _InDataset(Protocol):
    @property
    def dataset(self) -> str: ...


F = TypeVar("F", bound=_InDataset)
E = TypeVar("E", bound=Epoch)


def by_dataset(frames: Iterable[F]) -> dict[str, list[F]]:
    """The frames of each dataset, the one with the most first."""
    datasets: dict[str, list[F]] = {}
    for frame in frames:
        datasets.setdefault(frame.dataset, []).append(frame)
    return {name: datasets[name] for name in sorted(datasets, key=lambda name: (-len(datasets[name]), name))}


class OwnPlace(Record):
    """Where a frame lies that was left on its own pixels."""

    to_grid: list[list[list[float]]]  # the coefficients of the map from those pixels to the fine grid's
    grid_shape: tuple[int, int]
    visit: int


class RegisteredFrame(Record):
    """One frame on its working grid."""

    name: str
    key: str  # of its pixels in the store
    band: str
    hjd: float
    bjd_tdb: float
    sky: float  # in the resampled frame's own units
    fwhm: float  # grid pixels; rough
    elongation: float
    flux_ratio: float  # its stars' flux over that in one fixed frame; rough
    coverage: float  # the share of the working grid that it covers
    matched_stars: int
    residual: float  # rms of the matched stars' positions, pixels
    degree: int  # of the map's polynomial: 1 is affine
    dataset_name: str = ""  # lensblend 0.1 stored none, since each band was one dataset
    own: OwnPlace | None = None  # if its stored pixels are its own. Its `sky` and `fwhm` are the fine grid's even so

    @property
    def dataset(self) -> str:
        return self.dataset_name or self.band

    def epoch(self, pixels: Lazy[Frame]) -> Epoch:
        """The frame as the science packages take it, given its stored pixels."""
        own = None
        if self.own:
            own = OwnFrame(pixels, Transform.from_lists(self.own.to_grid), self.own.visit)
            pixels = Deferred(blurred_onto_grid, (own, self.own.grid_shape, self.sky, self.fwhm))
        return Epoch(
            name=self.name,
            hjd=self.hjd,
            bjd_tdb=self.bjd_tdb,
            sky=self.sky,
            fwhm=self.fwhm,
            elongation=self.elongation,
            flux_ratio=self.flux_ratio,
            coverage=self.coverage,
            frame=pixels,
            own=own,
        )


class Grid(Record):
    """The pixels that one camera's frames are resampled onto."""

    grid: str  # the frame whose pixels they are
    origin: tuple[int, int]  # (x, y) of the working grid's first pixel in that frame: not (0, 0) with a window
    shape: tuple[int, int]  # rows and columns of the working grid
    wcs: dict[str, str | float | int] | None  # FITS cards, for the working grid
    tie: list[list[list[float]]] | None = None  # the coefficients of `from_main`; None on the main grid itself
    oversampling: int = 1  # its pixels along the side of one of that frame's: more where aliased frames were solved

    @property
    def from_main(self) -> Transform:
        """The map from the main working grid to this one."""
        return Transform.identity() if self.tie is None else Transform.from_lists(self.tie)

    def in_grid_frame(self, position: Position) -> Position:
        """Where a position on the working grid lies in the whole grid frame. Both are 0-based."""
        x, y = position if self.oversampling == 1 else ((axis + 0.5) / self.oversampling - 0.5 for axis in position)
        return x + self.origin[0], y + self.origin[1]

    @property
    def corner(self) -> tuple[float, float]:
        """IRAF's LTV: the working grid's 1-based x and y, less `oversampling` times the grid frame's."""
        x, y = (-self.oversampling * start - (self.oversampling - 1) / 2 for start in self.origin)
        return x, y


class Registered(Grid, StageRecord):
    """Its own fields are the main grid's: the finest of those that saw the event, on which all positions are given."""

    target: Position | None  # the user's rough position, if one was given
    frames: list[RegisteredFrame]  # in order of time
    placement: str = ""  # the fingerprint of what `target` was worked out from
    checksums: dict[str, str] = {}  # of the frames from which the grids were chosen
    other_grids: dict[str, Grid] = {}  # by dataset, for those of other cameras, and those on a finer grid
    sharp_frames: list[str] = []  # of a sharp image. They lie on no grid, and `solve` uses them

    @property
    def on_own_pixels(self) -> bool:
        """Whether the frames are undersampled, and were left on their own pixels beside a finer grid."""
        return self.frames[0].own is not None

    @property
    def main_grid(self) -> Grid:
        """The grid alone, without the frames."""
        return Grid(**{name: getattr(self, name) for name in Grid.model_fields})

    def grid_of(self, dataset: str) -> Grid:
        """The working grid of the dataset of that name."""
        return self.other_grids.get(dataset) or self.main_grid

    def datasets(self, epochs: Iterable[E]) -> list[Dataset[E]]:
        """Sort some of its frames' epochs, which are in order of time, into datasets: the largest first."""
        epoch_of = {epoch.name: epoch for epoch in epochs}
        frame_of = {frame.name: frame for frame in self.frames}
        datasets = []
        for name, frames in by_dataset(frame_of[name] for name in epoch_of).items():
            grid = self.grid_of(name)
            members = tuple(epoch_of[frame.name] for frame in frames)
            datasets.append(Dataset(name, frames[0].band, grid.shape, members, from_main=grid.from_main))
        return datasets
