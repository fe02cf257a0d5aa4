"""What `images` made."""

from lensblend.coadd.motion import Motions
from lensblend.coadd.terms import SkyTerms
from lensblend.engine.records import Record, StageRecord

BEST_KINDS = ("B_best", "S_best", "mountain")  # the images that `diagnose` adds


class ImageFiles(Record):
    """One model's B and S, of the paper's kind and the sharp one."""

    key: str  # for a dataset, that of its whole images in the store, where the band's combined ones need them
    paths: dict[str, str]  # by kind (B, S, B_sharp, S_sharp), relative to OUT
    fwhm: dict[str, float]  # by kind, at the source, in the images' own pixels

    @property
    def stem(self) -> str:
        """What the paths of these images start with."""
        return self.paths["B"].removesuffix("_B.fits")


class ModelInImages(Record):
    """A model as it was when a dataset was stacked for it."""

    magnification: dict[str, float]  # by the frame's name
    f_s: float
    points: int = 0  # how many all the light curves then had
    choice: str = ""  # the fingerprint of the frames, the source and the settings with which it was stacked


class BandImages(ImageFiles):
    """One dataset's images, on its own grid."""

    frames: list[str]  # those in B and S; the sharp images have every measured frame but those flagged CROSSED
    weights: list[float]  # each of those frames' a_i at the source
    error_factors: dict[str, float] = {}  # by kind: how much ERR was widened, since S scatters by more
    motions: Motions | None = None  # None where the frames span too short a time
    model: ModelInImages | None = None  # None in a folder of lensblend 0.2 or earlier


class CombinedImages(ImageFiles):
    """A band's images from all its datasets, on the main grid and in the flux unit of the first of them."""

    datasets: list[str]


class Imaged(StageRecord):
    """All that `images` made."""

    references: dict[str, str]  # by dataset: the reference's path, relative to OUT
    models: dict[str, dict[str, BandImages]]  # by model and dataset
    skies: dict[str, SkyTerms] = {}  # by dataset: the terms of its fit beyond the paper's two
    # By model and band. A band whose only dataset lies on the main grid needs none.
    combined: dict[str, dict[str, CombinedImages]] = {}
    kept: dict[str, list[str]] = {}  # by model: the datasets whose images were made before new points moved it

    @property
    def is_exact(self) -> bool:
        return not self.kept

    @property
    def epoch(self) -> float | None:
        """The HJD at which every B shows the stars that move. None in a folder of lensblend 0.1."""
        return next((sky.epoch for sky in self.skies.values()), None)
