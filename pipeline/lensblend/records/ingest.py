"""What `ingest` found."""

from collections import defaultdict
from typing import Any

from pydantic import model_validator

from lensblend.data.reading import Reading
from lensblend.data.site import Site
from lensblend.engine.records import Record, StageRecord
from lensblend.io.recipe import FrameRecipe, MasterKeys


class FrameSource(Record):
    """All that is needed to read the frame again."""

    path: str  # as a file URI, which can hold any name
    stamp: tuple[int, int]
    recipe: FrameRecipe
    masters: MasterKeys
    maps: tuple[str, ...]  # the names of its small arrays in the store


class IngestedFrame(Record):
    """One usable science frame."""

    name: str  # the file's name, with as much of its folder as makes it unique
    key: str  # changes whenever the frame's pixels, mask or noise do
    band: str
    hjd: float  # UTC, mid-exposure
    bjd_tdb: float
    exposure: float | None
    shape: tuple[int, int]  # rows and columns, after the trim
    sky: float
    fwhm: float  # pixels; rough, from the brightest stars
    elongation: float  # of the stars: major over minor axis
    star_count: int
    wcs: dict[str, str | float | int] | None  # FITS cards, for the trimmed pixels
    timed: bool = True  # false if the header gave no time of day, so that `hjd` only puts the frames in order
    trim_corner: tuple[int, int] = (0, 0)  # the file's columns and rows that the trim took from before the first pixel
    gain: Reading[float] | None = None  # electrons for each unit of the pixels; each of the three with its source
    read_noise: Reading[float] | None = None  # electrons
    saturation: Reading[float] | None = None  # in the file's own values
    source: FrameSource | None = None
    dataset: str = ""  # its name; the band's, in a record that gives none
    telescope: str | None = None  # as the header names them
    camera: str | None = None
    site: Site | None = None
    checksum: str = ""  # of its file's bytes

    @model_validator(mode="before")
    @classmethod
    def _dataset_is_band_by_default(cls, fields: Any) -> Any:
        if isinstance(fields, dict) and not fields.get("dataset") and "band" in fields:
            return fields | {"dataset": fields["band"]}
        return fields


class DatasetSummary(Record):
    """The usable frames of one telescope, camera and filter."""

    name: str
    band: str
    telescope: str | None  # several are joined by commas, where the settings put them in one dataset
    camera: str | None
    frame_count: int


class Ingested(StageRecord):
    """All that `ingest` found."""

    frames: list[IngestedFrame]  # the usable science frames, in order of time
    ra: float | None  # degrees: the direction for which the times were corrected
    dec: float | None

    @property
    def checksums(self) -> dict[str, str]:
        """Of each frame's file, by the frame's name."""
        return {frame.name: frame.checksum for frame in self.frames}

    def replaces_any(self, checksums: dict[str, str]) -> bool:
        """Whether any frame is another file than it was in the run that had these `checksums`."""
        return any(checksums.get(frame.name, frame.checksum) != frame.checksum for frame in self.frames)

    @property
    def direction(self) -> tuple[float, float] | None:
        """`ra` and `dec` together, if they are known."""
        return None if self.ra is None or self.dec is None else (self.ra, self.dec)

    @property
    def datasets(self) -> list[DatasetSummary]:
        """The datasets, in order of band and then of name."""
        members = defaultdict(list)
        for frame in self.frames:
            members[frame.band, frame.dataset].append(frame)
        return [
            DatasetSummary(
                name=name,
                band=band,
                telescope=", ".join(sorted({frame.telescope for frame in frames if frame.telescope})) or None,
                camera=", ".join(sorted({frame.camera for frame in frames if frame.camera})) or None,
                frame_count=len(frames),
            )
            for (band, name), frames in sorted(members.items())
        ]
