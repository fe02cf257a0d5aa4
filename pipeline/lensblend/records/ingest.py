"""What `ingest` found."""

from lensblend.records.base import Record, StageRecord


class IngestedFrame(Record):
    name: str  # the file's name, with as much of its folder as makes it unique
    key: str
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
    path: str = ""
    gain: float = 1.0
    read_noise: float = 0.0
    saturation: float = 0.0


class Ingested(StageRecord):
    frames: list[IngestedFrame]  # the usable science frames, in order of time
    ra: float | None  # degrees: the direction for which the times were corrected
    dec: float | None
    notes: list[str] = []  # sentences for the run to print
