"""What `match` found."""

from lensblend.data.arrays import Position
from lensblend.engine.records import Record, StageRecord
from lensblend.records.register import RegisteredFrame
from lensblend.subtraction.subtracted import SubtractionQuality
from lensblend.subtraction.variables import Variable


class BandReference(Record):
    """One dataset's reference."""

    key: str  # of its pixels in the store
    members: tuple[str, ...]  # the first is the anchor, which gives the reference its PSF and flux unit
    fwhm: float  # rough
    broad_fwhm: float  # the seeing for which the kernel basis is sized


class MatchedFrame(Record):
    """One subtracted frame."""

    registered: RegisteredFrame
    key: str  # of its difference and its kernel in the store
    subtracted: SubtractionQuality

    @property
    def name(self) -> str:
        return self.registered.name

    @property
    def dataset(self) -> str:
        return self.registered.dataset


class Matched(StageRecord):
    """All that `match` found."""

    choice: str  # the fingerprint of what the target and the references were chosen for
    target: Position  # rough; like the variables, on the main grid
    variables: list[Variable]  # strongest first; searched for only when the settings give no target
    references: dict[str, BandReference]  # by dataset
    frames: list[MatchedFrame]  # in order of time
    checksums: dict[str, str] = {}  # of the frames from which the references were chosen
