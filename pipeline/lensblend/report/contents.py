"""All that a report is made from: the stages' records, and small images around the source."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from lensblend.data.arrays import Array, Position
from lensblend.inference.sharp_image import SharpImage
from lensblend.inference.verdict import standing
from lensblend.photometry.points import Point
from lensblend.records.diagnose import Diagnosed
from lensblend.records.images import Imaged
from lensblend.records.ingest import DatasetSummary
from lensblend.records.model import Modelled
from lensblend.records.photometry import Measured
from lensblend.records.together import Records
from lensblend.report.marks import Style
from lensblend.report.numbers import unit_name
from lensblend.report.orientation import Orientation


class Pointing(NamedTuple):
    """The field's coordinates, in degrees."""

    ra: float
    dec: float


class DateRange(NamedTuple):
    """Two full HJDs."""

    first: float
    last: float


class VariableStar(NamedTuple):
    """A star that the differences show to vary: its 1-based position in the grid frame, and its significance in σ."""

    position: Position
    significance: float


@dataclass(frozen=True)
class FrameRow:
    """What is known of a science frame. One that was set aside has only what the stages before that found."""

    name: str
    dataset: str | None = None
    hjd: float | None = None
    fwhm: float | None = None  # pixels
    sky: float | None = None  # counts per pixel
    scale: float | None = None  # its flux over the reference's
    scale_offset: float | None = None  # the constant stars' median fractional residual
    registration: float | None = None  # rms, pixels
    kernel_chi2: float | None = None
    in_reference: bool = False
    reason: str | None = None  # for which it was set aside


@dataclass(frozen=True)
class BlendPictures:
    """One model's images in one dataset, on its cut-out and less its sky."""

    images: dict[str, Array]  # by kind: B, B_sharp, S_sharp, B_best, S_best, mountain; and the scenes’ maps
    errors: dict[str, Array]  # each pixel's 1σ, for each kind of B
    noise: float  # the median of those, in the B that was diagnosed
    sweep: list[Array]  # B at each step of the seeing sweep


@dataclass(frozen=True)
class DatasetPictures:
    """One dataset's images around the source, on its own pixels and in counts of its reference."""

    source: Position  # 0-based, in the cut-out, which is a square
    reference: Array  # (side, side): the cut-out, less its sky
    models: dict[str, BlendPictures]
    stamps: Array  # the difference at the source, for each of its points: shape (n, side, side)
    field_flux: Array  # (stars,): of the field's stars but the source, in one order in every dataset
    pixel_scale: float | None = None  # arcseconds, on its own grid
    orientation: Orientation | None = None
    jacobian: Array = field(default_factory=lambda: np.eye(2))  # turns an offset on the main grid into one on these


@dataclass(frozen=True)
class CombinedPictures:
    """One model's images from all of a band's datasets, on the main grid and in the counts of the best dataset."""

    source: Position  # 0-based, in the cut-out, which is a square
    images: dict[str, Array]  # by kind: B, B_sharp, S_sharp. Each is less its sky


class GoodnessOfFit(NamedTuple):
    """A model against all the light curves, with their errors as quoted."""

    chi2: float
    points: int
    degrees_of_freedom: int


@dataclass(frozen=True, kw_only=True)
class Findings:
    """The numbers of one event, without its images: all that its tables need."""

    measured: Measured
    modelled: Modelled
    diagnosed: Diagnosed
    datasets: list[DatasetSummary] = field(default_factory=list)  # as `ingest` sorted the frames
    flux_units: dict[str, str] = field(default_factory=dict)  # by dataset, where they are known

    @staticmethod
    def of(records: Records) -> Findings:
        """From the records of a run in which every model has been judged."""
        assert records.ingested is not None
        assert records.rescaled is not None
        assert records.measured is not None
        assert records.modelled is not None
        assert records.diagnosed is not None
        return Findings(
            measured=records.measured,
            modelled=records.modelled,
            diagnosed=records.diagnosed,
            datasets=records.ingested.datasets,
            flux_units={name: unit.label for name, unit in records.rescaled.units.items()},
        )

    @property
    def first_dataset(self) -> str:
        """The best measured of all."""
        return next(iter(self.measured.bands))

    @property
    def best_datasets(self) -> list[str]:
        """The best dataset of each band, which stands for it. A band's only dataset has its name."""
        return list(self.measured.best_of_bands().values())

    @property
    def date_origin(self) -> int:
        """What every table and figure takes from an HJD, such as 2450000. It is 0 for times that are no HJDs."""
        first = self.measured.points[0].hjd
        return 10000 * math.floor(first / 10000) if first > 2400000 else 0

    @property
    def leading_model(self) -> str:
        """The model shown where only one can be: one that fits, with the least against it; of equals, the scan's."""
        scan = self.diagnosed.scan

        def rank(name: str) -> tuple[bool, float, bool]:
            diagnosis = self.diagnosed.models[name]
            is_rejected = not self.modelled.models[name].adequate
            against = diagnosis.tension if standing(diagnosis) == "against" else None
            is_scanned = scan is not None and scan.model == name
            return is_rejected, against or 0, not is_scanned

        return min(self.diagnosed.models, key=rank)

    @property
    def model_styles(self) -> dict[str, Style]:
        """Each model's colour, symbol and dashes, which are the same in every figure."""
        return {name: Style.numbered(index) for index, name in enumerate(self.modelled.models)}

    def is_sharp_image(self, frame: str) -> bool:
        """Whether the frame of that name placed the stars around the source. It is then in no light curve."""
        return self.modelled.sharp_image is not None and self.modelled.sharp_image.file == frame

    def band_of(self, dataset: str) -> str:
        """The dataset's filter."""
        return next(point.band for point in self.measured.points if point.dataset == dataset)

    def of_same_band(self, dataset: str) -> list[str]:
        """The measured datasets of that one's band, the best first."""
        return [name for name in self.measured.bands if self.band_of(name) == self.band_of(dataset)]

    def label(self, dataset: str) -> str:
        """A dataset's name for a reader: its band, with its telescope if another dataset has that band too."""
        band = self.band_of(dataset)
        others = self.of_same_band(dataset)
        if len(others) == 1:
            return f"band {band}"
        telescopes = {summary.name: summary.telescope for summary in self.datasets if summary.name in others}
        telescope = telescopes.get(dataset)
        is_unique = list(telescopes.values()).count(telescope) == 1
        return f"{telescope}, {band}" if telescope and is_unique else dataset

    def main_dataset(self, model: str) -> str:
        """The dataset in whose unit the model's verdict is given."""
        return next(iter(self.diagnosed.models[model].bands))

    def flux_unit(self, dataset: str) -> str:
        """That of the dataset's fluxes and images, as astropy spells it."""
        return self.flux_units.get(dataset, "ct")

    def unit(self, dataset: str | None = None) -> str:
        """The same as a reader spells it. With no dataset, that which they all share."""
        units = {self.flux_unit(name) for name in ([dataset] if dataset else self.measured.bands)}
        return unit_name(units.pop()) if len(units) == 1 else "each dataset’s unit"

    def magnitude_unit(self, *datasets: str) -> str:
        """For the axis of a magnitude in one dataset, or of a colour between two."""
        if any(self.zero_point(name) is None for name in datasets):
            return "instrumental mag"
        in_ab = self.diagnosed.physical.field.ab_datasets if self.diagnosed.physical else []
        return "AB mag" if all(name in in_ab for name in datasets) else "mag"

    def zero_point(self, dataset: str) -> float | None:
        """The magnitude of one flux unit, from the user, a catalogue or the frames' unit. None if none gives it."""
        physical = self.diagnosed.physical
        if physical is None:
            return self.diagnosed.zero_points[dataset] if self.diagnosed.calibrated else None
        found = physical.field.zero_points.get(dataset)
        return found.value if found else None

    def points(self, dataset: str) -> list[Point]:
        """The dataset's light curve, in order of time."""
        return [point for point in self.measured.points if point.dataset == dataset]

    def flux(self, point: Point) -> float:
        """The total flux of the source and its blend, F_s A + F_b, in the unit of the dataset's reference."""
        return point.delta_flux + self.measured.bands[point.dataset].zero_point

    def goodness_of_fit(self, name: str) -> GoodnessOfFit:
        """Each light curve costs two degrees of freedom, for F_s and F_b, and each fitted lens parameter one."""
        model = self.modelled.models[name]
        fits = [*model.bands.values(), *(observed.fluxes for observed in model.observations.values())]
        points = sum(fit.points for fit in fits)
        fluxes_each = 1 if model.kind == "source-fraction" else 2  # which fits only the baseline's mean
        fitted = len(model.errors) if model.kind == "fitted" else 0
        return GoodnessOfFit(sum(fit.chi2 for fit in fits), points, points - fluxes_each * len(fits) - fitted)


@dataclass(frozen=True, kw_only=True)
class Contents(Findings):
    """All that the report of one event shows. `gather` makes it."""

    grid: str  # the name of the frame onto whose pixels the others were registered
    source: Position  # in the grid frame, 1-based
    variables: list[VariableStar]
    pixel_scale: float | None  # arcseconds
    orientation: Orientation | None
    pointing: Pointing | None
    baselines: list[DateRange]  # within which source fractions take A to be 1
    imaged: Imaged
    pictures: dict[str, DatasetPictures]  # by dataset
    frames: list[FrameRow]
    warnings: list[str]
    notes: list[str]
    settings: str  # as TOML
    versions: dict[str, str]  # of lensblend and its libraries
    combined: dict[str, dict[str, CombinedPictures]] = field(default_factory=dict)  # by model and band
    sharp_image: SharpImage | None = None
