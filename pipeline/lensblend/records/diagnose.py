"""What `diagnose` found."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, Self

from lensblend.coadd.sweep import Sweep, SweepStep
from lensblend.engine.records import StageRecord
from lensblend.inference.results import BlendMeasurement, CentroidShift, Diagnosis, FourFluxes, Scan, SourceColour
from lensblend.physical.results import PhysicalValues
from lensblend.records.images import BEST_KINDS, BandImages


@dataclass(frozen=True, kw_only=True)
class BandDiagnosis(BlendMeasurement):
    """What one dataset's B shows, with its best images and the sweep that chose them."""

    paths: dict[str, str]  # by kind (B_best, S_best, mountain), relative to OUT
    sweep: list[SweepStep]
    best_step: int
    estimate: Literal["B_sharp", "B_best"] = "B_sharp"  # the image that was measured; lensblend 0.1 could take either


@dataclass(frozen=True, kw_only=True)
class ModelDiagnosis(Diagnosis):
    """One model, judged by its images."""

    key: str  # of `sweep_N`: a stamp of B, centred on the source, for each step of the Nth dataset's sweep
    bands: Mapping[str, BandDiagnosis]

    @classmethod
    def of(cls, diagnosis: Diagnosis, sweeps: Mapping[str, Sweep], images: Mapping[str, BandImages]) -> Self:
        """The diagnosis, with the model's seeing sweep and the paths of its best images in each dataset."""
        bands = {}
        for name, measurement in diagnosis.bands.items():
            paths = {kind: f"{images[name].stem}_{kind}.fits" for kind in BEST_KINDS}
            sweep = sweeps[name]
            bands[name] = BandDiagnosis(**vars(measurement), paths=paths, sweep=sweep.steps, best_step=sweep.best_step)
        return cls(**{**vars(diagnosis), "bands": bands}, key="")


class Diagnosed(StageRecord):
    """All that `diagnose` found."""

    models: dict[str, ModelDiagnosis]
    scan: Scan | None  # that of the model which fits the light curve best
    colours: dict[str, SourceColour]  # by band, except the first
    centroid_shifts: dict[str, CentroidShift]
    four_fluxes: FourFluxes | None
    zero_points: dict[str, float]  # magnitude = zero point − 2.5 log10(flux)
    calibrated: bool  # whether those are the user's or a catalogue's, or instrumental
    physical: PhysicalValues | None = None  # None in a folder of lensblend 0.1
    maps: dict[str, str] = {}  # the key of the `PosteriorMaps` under the model whose B they are shown beside
