"""What `ingest` found."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from pydantic import field_validator, model_validator

from lensblend.calibration.messages import IngestMessages, detector_notes
from lensblend.calibration.series import FrameNumbers
from lensblend.data.flux_unit import FluxUnit
from lensblend.data.reading import Reading
from lensblend.data.site import Orbit, Site, SpacePosition
from lensblend.engine.records import Record, StageRecord
from lensblend.io.planes import PlaneAddress
from lensblend.io.recipe import FrameRecipe, MasterKeys


class FrameSource(Record):
    """All that is needed to read the frame again."""

    path: str  # as a file URI, which can hold any name
    stamp: tuple[int, int]
    recipe: FrameRecipe
    masters: MasterKeys
    maps: tuple[str, ...]  # the names of its small arrays in the store

    @field_validator("recipe", mode="before")
    @classmethod
    def _plane_from_extension(cls, recipe: Any) -> Any:
        """Releases 0.1 and 0.2 stored only the extension's number."""
        if isinstance(recipe, dict) and "hdu" in recipe:
            return {key: value for key, value in recipe.items() if key != "hdu"} | {"plane": {"number": recipe["hdu"]}}
        return recipe


class PsfSource(Record):
    """Where the PSF that came with a frame is."""

    path: str  # as a file URI
    plane: PlaneAddress | None  # None in a file of its own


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
    detector: str | None = None
    site: Site | None = None
    from_earth: SpacePosition | None = None  # of a telescope in space
    checksum: str = ""  # of its file's bytes
    pedestal: float = 0.0  # a bias level that was found in its pixels and subtracted, in counts
    unit: FluxUnit = FluxUnit()  # of its pixels
    registered: bool = False  # the user says that it lies on the same grid as the others of its camera
    psf: PsfSource | None = None  # the archive's own

    @classmethod
    def measured(cls, numbers: FrameNumbers, **labels: Any) -> Self:
        """The record of a frame with these numbers. `labels` are the fields that its pixels do not give."""
        return cls(**{name: value for name, value in vars(numbers).items() if name in cls.model_fields}, **labels)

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
    def orbits(self) -> dict[str, Orbit]:
        """The path of each dataset that was taken in space, by the dataset's name."""
        members = defaultdict(list)
        for frame in self.frames:
            if frame.from_earth:
                members[frame.dataset].append(frame)
        return {
            name: Orbit(np.array([frame.hjd for frame in own]), np.array([frame.from_earth for frame in own]))
            for name, own in members.items()
        }

    @classmethod
    def gathered(
        cls,
        frames: Sequence[IngestedFrame],
        direction: tuple[float, float] | None,
        set_aside: dict[str, str],
        messages: IngestMessages,
    ) -> Self:
        """The record of these usable frames, with the warnings and notes that concern them."""
        ra, dec = direction or (None, None)
        return cls(
            frames=sorted(frames, key=lambda frame: frame.hjd),
            ra=ra,
            dec=dec,
            set_aside=set_aside,
            warnings=messages.all_warnings({frame.name for frame in frames}),
            notes=[*messages.all_notes(), *_camera_notes(frames), *_unit_notes(frames)],
        )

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


def _camera_notes(frames: Sequence[IngestedFrame]) -> list[str]:
    """The detector's values; for each camera by itself, with its datasets, if there are several."""
    cameras = defaultdict(list)
    for frame in frames:
        cameras[frame.telescope, frame.camera].append(frame)
    notes = []
    for names, own in cameras.items():
        if len(cameras) > 1 or any(frame.dataset != frame.band for frame in own):
            counts = Counter(frame.dataset for frame in own)
            listed = ", ".join(f"{name} ({count} frames)" for name, count in sorted(counts.items()))
            notes.append(f"Datasets from {', '.join(filter(None, names)) or 'an unnamed telescope'}: {listed}.")
        if len(detectors := Counter(frame.detector for frame in own if frame.detector)) > 1:
            listed = ", ".join(f"{name} ({count} frames)" for name, count in sorted(detectors.items()))
            notes.append(f"The frames of one camera lie on several detectors: {listed}.")
        notes += detector_notes(
            [frame.gain for frame in own],
            [frame.read_noise for frame in own],
            [frame.saturation for frame in own],
            [frame.pedestal for frame in own],
        )
    return notes


def _unit_notes(frames: Sequence[IngestedFrame]) -> list[str]:
    """Say which card gave the frames an AB zero point, if any did."""
    cards = Counter(frame.unit.card for frame in frames if frame.unit.zero_point is not None)
    return [f"{card} gives an AB zero point for {count} of {len(frames)} frames." for card, count in cards.items()]
