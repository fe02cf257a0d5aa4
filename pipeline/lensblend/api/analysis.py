"""What `judge` and `analyse` return."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from astropy.io import fits
from astropy.table import Table

from lensblend.api.presentation import Presentation
from lensblend.api.reduction import Reduction
from lensblend.api.views import R
from lensblend.coadd.motion import Motions
from lensblend.coadd.terms import SkyTerms
from lensblend.coadd.weights import BlendImages
from lensblend.data.arrays import Position
from lensblend.data.value import Value
from lensblend.inference.verdict import conclusion
from lensblend.settings.schema import Settings
from lensblend.steps.results import Verdicts


@dataclass(frozen=True, eq=False)
class ModelAnalysis:
    """What the frames say of one model. The dicts are by dataset, and a band's only dataset has its name.

    Attributes:
        verdict: what B shows at the source, such as "offset".
        tension: sigmas against the model; None where the images cannot tell.
        conclusion: what that tension means for the model.
        explanation: the verdict, in a sentence or two.
        parameters: of the lens.
        errors: of the parameters that were fitted.
        f_s: the source's flux. Like every flux here, it is in the unit of the dataset's reference.
        f_b: the blend's.
        lens_limit: the 3σ upper limit on the light exactly on the source.
        images: the paper's B and S, on the dataset's working grid.
        sharp_images: the same from every frame at its own seeing.
        motions: of the source and its blend; None where the frames span too short a time.
    """

    verdict: str
    tension: float | None
    conclusion: str | None
    explanation: str
    parameters: dict[str, float]
    errors: dict[str, float]
    f_s: dict[str, Value]
    f_b: dict[str, Value]
    lens_limit: dict[str, float]
    images: dict[str, BlendImages]
    sharp_images: dict[str, BlendImages]
    motions: dict[str, Motions | None]


@dataclass(frozen=True, eq=False)
class Analysis(Presentation):
    """All that the steps found, from the frames to the verdicts.

    Attributes:
        source: its 0-based (x, y) on the grid frame.
        lightcurve: a row for each measured frame; its column `index` says which.
        models: by name.
        set_aside: the reason for each frame that was not used, by its index.
        warnings: those of all the steps.
        skies: by dataset: the epoch of B, and the terms of its fit beyond the paper's two.
    """

    source: Position
    lightcurve: Table
    models: dict[str, ModelAnalysis]
    set_aside: dict[int, str]
    warnings: list[str]
    skies: dict[str, SkyTerms]
    _reduction: Reduction = field(repr=False)

    @property
    def results(self) -> dict[str, Any]:
        """All that results.json would hold. Its pixel positions are 1-based."""
        return self._reduction.results

    @property
    def notes(self) -> list[str]:
        """What the steps found that calls for no action, as a run prints it."""
        return self._reduction.notes

    def _result(self, kind: type[R]) -> R:
        return self._reduction._result(kind)

    def _settings(self) -> Settings:
        return self._reduction._settings()

    def _open_image(self, path: str) -> fits.HDUList:
        return self._reduction._open_image(path)

    def _frame_name(self, frame: str | int) -> str:
        return self._reduction._frame_name(frame)


def analysis_of(reduction: Reduction) -> Analysis:
    """The `Analysis` of a reduction that has been judged."""
    verdicts = reduction._result(Verdicts)
    return Analysis(
        source=verdicts.registered.in_grid_frame(verdicts.measured.source),
        lightcurve=reduction.lightcurve,
        models={name: _model_analysis(verdicts, name) for name in verdicts.modelled.models},
        set_aside=reduction.set_aside,
        warnings=reduction.warnings,
        skies=verdicts.imaged.skies,
        _reduction=reduction,
    )


def _model_analysis(verdicts: Verdicts, name: str) -> ModelAnalysis:
    """Gather what the last three steps found of one model."""
    model = verdicts.modelled.models[name]
    diagnosis = verdicts.diagnosed.models[name]
    stacked = verdicts.imaged.models[name]
    f_b = {dataset: Value(fluxes.f_b, fluxes.f_b_err) for dataset, fluxes in model.bands.items()}
    return ModelAnalysis(
        verdict=diagnosis.verdict,
        tension=diagnosis.tension,
        conclusion=conclusion(diagnosis),
        explanation=diagnosis.explanation,
        parameters=model.parameters,
        errors=model.errors,
        f_s={dataset: Value(fluxes.f_s, fluxes.f_s_err) for dataset, fluxes in model.bands.items()},
        f_b=f_b | {dataset: found.f_b for dataset, found in diagnosis.bands.items() if found.f_b},
        lens_limit={dataset: found.lens_flux.high for dataset, found in diagnosis.bands.items() if found.lens_flux},
        images={dataset: _pair(verdicts, name, dataset, "") for dataset in stacked},
        sharp_images={dataset: _pair(verdicts, name, dataset, "_sharp") for dataset in stacked},
        motions={dataset: images.motions for dataset, images in stacked.items()},
    )


def _pair(verdicts: Verdicts, model: str, dataset: str, suffix: str) -> BlendImages:
    paths = verdicts.imaged.models[model][dataset].paths
    grid = verdicts.registered.grid_of(dataset)
    b = verdicts.shelf.get(paths[f"B{suffix}"], grid).planes
    s = verdicts.shelf.get(paths[f"S{suffix}"], grid).planes
    return BlendImages(b=b["SCI"], s=s["SCI"], b_err=b["ERR"], s_err=s["ERR"])
