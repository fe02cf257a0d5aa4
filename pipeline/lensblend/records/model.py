"""What `model` found."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Self

import numpy as np

from lensblend.data.arrays import Array
from lensblend.engine.records import Record, StageRecord
from lensblend.lensing.solution import Correlations, ModelSolution
from lensblend.lensing.specs import SourcePhotometry
from lensblend.photometry.points import source_photometry
from lensblend.posterior.results import Odds, PosteriorSummary, Samples
from lensblend.posterior.solve import WeighedModel
from lensblend.records.photometry import Measured


class Fluxes(Record):
    """The stored form of `lensing.solution.SourceAndBlend`."""

    f_s: float
    f_s_err: float  # includes the errors of fitted parameters
    f_b: float
    f_b_err: float  # includes those too, and the zero point's with its confusion
    f_s_model_err: float  # the part of f_s_err that the fitted parameters cause; 0 for a given model
    f_b_model_err: float  # the same for f_b_err
    chi2: float  # with the errors as quoted; for a source fraction, of the baseline about its mean
    points: int  # those that chi2 counts
    error_factor: float = 1.0  # by which the points' errors were enlarged, for excess or correlated scatter


class Observed(Record):
    """Another observatory's light curve. Magnitudes have become fluxes, with unit flux at magnitude 22."""

    band: str | None
    hjd: list[float]
    flux: list[float]
    flux_err: list[float]

    def photometry(self) -> SourcePhotometry:
        return SourcePhotometry(np.array(self.hjd), np.array(self.flux), np.array(self.flux_err), self.band)


class ObservedFit(Record):
    """A model against an `Observed`. Where that holds difference fluxes, f_b is only an offset."""

    fluxes: Fluxes
    magnification: list[float | None]  # for each of its points; None beyond the ends of a table
    outliers: list[int]  # the indices of the points left out


class Curve(Record):
    """A model to draw: straight lines between these samples follow it through its peak and caustics."""

    hjd: list[float]
    magnification: dict[str, list[float]]  # by band, for limb darkening


class StoredSamples(Record):
    """The stored form of `posterior.results.Samples`."""

    parameters: dict[str, list[float]]
    f_s: dict[str, list[float]]
    offset: dict[str, list[float]]
    lens_flux: dict[str, list[float]]
    log_prior: list[float] | None
    log_images: list[float] | None

    @classmethod
    def of(cls, samples: Samples) -> Self:
        def lists(arrays: Mapping[str, Array]) -> dict[str, list[float]]:
            return {name: values.tolist() for name, values in arrays.items()}

        return cls(
            parameters=lists(samples.parameters),
            f_s=lists(samples.f_s),
            offset=lists(samples.offset),
            lens_flux=lists(samples.lens_flux),
            log_prior=None if samples.log_prior is None else samples.log_prior.tolist(),
            log_images=None if samples.log_images is None else samples.log_images.tolist(),
        )

    def arrays(self) -> Samples:
        """The inverse of `of`."""

        def arrays(lists: Mapping[str, list[float]]) -> dict[str, Array]:
            return {name: np.array(values) for name, values in lists.items()}

        return Samples(
            parameters=arrays(self.parameters),
            f_s=arrays(self.f_s),
            offset=arrays(self.offset),
            lens_flux=arrays(self.lens_flux),
            log_prior=None if self.log_prior is None else np.array(self.log_prior),
            log_images=None if self.log_images is None else np.array(self.log_images),
        )

    def columns(self) -> dict[str, Array]:
        """As a table: see `Samples.columns`."""
        return self.arrays().columns()


class Model(Record):
    kind: str  # "given", "table", "fitted" or "source-fraction"
    parameters: dict[str, float]
    errors: dict[str, float]  # where fitted, or given with errors or samples
    magnification: dict[str, float]  # by frame name, for `bands` and any other dataset for which the model gives it
    bands: dict[str, Fluxes]  # only those whose magnifications can separate B from S
    adequate: bool = True  # False where the light curve plainly rejects the model
    outliers: list[str] = []  # unflagged frames that the fit left out
    measured_magnification: dict[str, float] = {}  # the A from a frame's own flux, where B and S take that
    curve: Curve | None = None  # None for a source fraction
    observations: dict[str, ObservedFit] = {}
    correlations: Correlations | None = None  # where fitted
    warnings: list[str] = []  # `Modelled.warnings` repeats them, with the model's name
    notes: list[str] = []  # how its table or its samples were read
    posterior: PosteriorSummary | None = None
    samples: dict[str, StoredSamples] = {}  # of that posterior: "light_curve" and "joint"

    @property
    def exact(self) -> bool:
        """Whether its A(t) came with no uncertainty, so that its limit on the lens's light may be far too tight."""
        return self.kind == "table" or (self.kind == "given" and self.posterior is None)

    def light_curve_offsets(self, datasets: Sequence[str]) -> Array | None:
        """Draws of c in these datasets, shape (draws, datasets), from the light curves alone; or None."""
        offsets = self.samples["light_curve"].offset if self.samples else {}
        return np.transpose([offsets[name] for name in datasets]) if set(datasets) <= set(offsets) else None

    @classmethod
    def from_weighed(
        cls, weighed: WeighedModel, light_curves: Mapping[str, SourcePhotometry], *, notes: list[str]
    ) -> Self:
        """The stored form of what `weigh_model` found for these light curves, whose epochs are named as frames."""
        model = cls.from_solution(weighed.solution, light_curves).model_copy(update={"notes": notes})
        if not (found := weighed.posterior):
            return model
        samples = {"light_curve": StoredSamples.of(found.light_curve), "joint": StoredSamples.of(found.joint)}
        return model.model_copy(update={"posterior": found.summary, "samples": samples})

    @property
    def for_images(self) -> dict[str, float]:
        """A by frame name, as B and S take it."""
        return self.magnification | self.measured_magnification

    @classmethod
    def from_solution(cls, solution: ModelSolution, light_curves: Mapping[str, SourcePhotometry]) -> Self:
        """The stored form of what `solve_model` found for these light curves, whose epochs are named as frames."""
        bands, observations = {}, {}
        outliers: list[str] = []
        measured: dict[str, float] = {}
        magnification: dict[str, float] = {}
        for name, found in solution.light_curves.items():
            if found.fluxes or np.isfinite(found.magnification).all():
                frames = light_curves[name].names(np.ones(found.outliers.size, bool))
                magnification.update(zip(frames, found.magnification.tolist(), strict=True))
            if found.fluxes:
                bands[name] = Fluxes(**asdict(found.fluxes))
                outliers += light_curves[name].names(found.outliers)
                if (own := found.measured_magnification) is not None:
                    known = np.isfinite(own)
                    measured.update(zip(light_curves[name].names(known), own[known].tolist(), strict=True))
        for name, found in solution.observations.items():
            if found.fluxes:
                observations[name] = ObservedFit(
                    fluxes=Fluxes(**asdict(found.fluxes)),
                    magnification=[None if np.isnan(value) else value for value in found.magnification.tolist()],
                    outliers=np.flatnonzero(found.outliers).tolist(),
                )
        curve = None
        if sampled := solution.sampled:
            samples = {name: values.tolist() for name, values in sampled.magnification.items()}
            curve = Curve(hjd=sampled.times.tolist(), magnification=samples)
        return cls(
            kind=solution.kind,
            parameters=solution.parameters,
            errors=solution.errors,
            magnification=magnification,
            bands=bands,
            adequate=solution.adequate,
            outliers=outliers,
            measured_magnification=measured,
            curve=curve,
            observations=observations,
            correlations=solution.correlations,
            warnings=solution.warnings,
        )


class SharpImageUsed(Record):
    """The sharp image that placed the stars around the source. docs/products.md describes each field."""

    file: str
    band: str
    years: float  # after the event; negative before it
    x: float  # the source's place in its trimmed pixels, 1-based
    y: float
    scale: float  # the side of a main grid pixel, in those
    fwhm: float  # in the main grid's pixels, as are the next two
    tie_error: float
    lens_reach: float
    matched_stars: int
    stars: int
    limit: dict[str, float]  # by dataset, in its flux unit
    colour_scatter: dict[str, float]  # by dataset, in magnitudes


class Modelled(StageRecord):
    models: dict[str, Model]
    observations: dict[str, Observed] = {}
    odds: Odds | None = None  # of the models that fit, if there are two or more
    sharp_image: SharpImageUsed | None = None


def light_curves_of(measured: Measured) -> dict[str, SourcePhotometry]:
    """Each dataset's difference fluxes and zero point, in the form that `solve_model` takes."""
    return {
        name: source_photometry([point for point in measured.points if point.dataset == name], calibration)
        for name, calibration in measured.bands.items()
    }
