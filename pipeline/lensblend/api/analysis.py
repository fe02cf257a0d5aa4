"""From arrays to a verdict, in memory and in one process. Nothing is written."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy.nddata import NDData
from astropy.table import Table
from numpy.typing import ArrayLike
from pydantic import ValidationError

from lensblend.api.datasets import JudgedModels, judge_models, measure
from lensblend.api.frames import GivenFrame, prepare, register
from lensblend.coadd.motion import ModelOfSource, Motions, measure_motions
from lensblend.coadd.terms import SkyTerms
from lensblend.coadd.weights import BlendImages
from lensblend.data.arrays import Position
from lensblend.data.site import Site
from lensblend.data.value import Value
from lensblend.errors import InputError
from lensblend.inference.posterior import ModelledDataset
from lensblend.inference.verdict import conclusion
from lensblend.lensing.specs import ModelSpec
from lensblend.products.lightcurve import light_curve_table
from lensblend.registration.placing import check_on_frame
from lensblend.settings.schema import Settings
from lensblend.stages.model import model_spec
from lensblend.subtraction.search import search_for_variables


@dataclass(frozen=True, eq=False)
class ModelAnalysis:
    """What the frames say of one model. The dicts are by band, and fluxes are in the unit of that band's reference."""

    verdict: str
    tension: float | None  # sigmas against the model; None where the images cannot tell
    conclusion: str | None  # what that tension means for the model
    explanation: str
    parameters: dict[str, float]
    errors: dict[str, float]  # of the parameters that were fitted
    f_s: dict[str, Value]
    f_b: dict[str, Value]
    lens_limit: dict[str, float]  # the 3σ upper limit on the light exactly on the source
    images: dict[str, BlendImages]  # the paper's B and S, on the first frame's pixels
    sharp_images: dict[str, BlendImages]  # the same from every frame at its own seeing
    motions: dict[str, Motions | None]  # of the source and its blend; None where the frames span too short a time


@dataclass(frozen=True, eq=False)
class Analysis:
    """What `analyse` found."""

    source: Position  # 0-based (x, y) on the first frame
    lightcurve: Table  # a row for each measured frame; its column `index` says which
    models: dict[str, ModelAnalysis]
    set_aside: dict[int, str]  # the reason for each frame that was not used, by its index
    warnings: list[str]
    skies: dict[str, SkyTerms]  # by band: the epoch of B, and the terms of its fit beyond the paper's two


def analyse(
    frames: Sequence[ArrayLike | NDData],
    times: ArrayLike,
    *,
    target: Position | None = None,
    models: Mapping[str, Mapping[str, Any]] | None = None,
    bands: str | Sequence[str] = "I",
    coordinates: tuple[float, float] | None = None,
    gain: float | None = None,
    read_noise: float | None = None,
    saturation: float | None = None,
    site: tuple[float, float] | None = None,
    epoch: float | None = None,
) -> Analysis:
    """Register and subtract one telescope's frames, measure the source, and judge each model by its B and S.

    Args:
        frames: flat-fielded images in counts, as (rows, columns) arrays or `CCDData`. They need not be aligned, and are
            left unchanged. The first gives the pixels of every position and image.
        times: (frames,): each frame's HJD at mid-exposure.
        target: the source's 0-based (x, y) on the first frame, to a pixel or two. By default, the strongest variable.
        models: by name, each as a [models.NAME] table of the settings would give it. By default, a fitted point lens.
        bands: the name of the frames' band, or of each frame's.
        coordinates: the event's (ra, dec) in degrees, which only parallax and refraction need.
        gain: electrons for each count. Like the next two, it is measured if it is not given.
        read_noise: electrons.
        saturation: counts.
        site: the telescope's (latitude, longitude east) in degrees. With `coordinates`, B and S allow for refraction.
        epoch: the HJD at which B shows stars that move. By default, that of the brightest point.
    """
    given, set_aside = _given_frames(frames, times, bands), dict[str, str]()
    specs = _specs(models, (min(frame.hjd for frame in given), max(frame.hjd for frame in given)))
    prepared = prepare(given, set_aside, gain=gain, read_noise=read_noise, saturation=saturation)
    registered, warnings = register(prepared, set_aside)
    if target is None:
        target = search_for_variables(registered[0])[0].position
    target = check_on_frame((float(target[0]), float(target[1])), "0", registered[0].shape, given_as="the position")
    photometry = measure(registered, target, set_aside)

    datasets = photometry.datasets
    judged = judge_models(specs, datasets, coordinates, site=site and Site(*site), epoch=epoch)
    analysed = {name: _model_analysis(judged, name) for name in specs}
    warnings += photometry.warnings + judged.warnings
    warnings += [f"Model {name!r}: {warning}" for name, one in judged.solutions.items() for warning in one.warnings]
    points = sorted((point for dataset in datasets for point in dataset.points), key=lambda point: point.hjd)
    table = light_curve_table(points, {dataset.name: dataset.calibration for dataset in datasets})
    table.add_column([int(point.name) for point in points], index=0, name="index")
    table.remove_columns(["file", "bjd_tdb"])
    reasons = {int(name): reason for name, reason in (set_aside | photometry.set_aside).items()}
    return Analysis(datasets[0].source, table, analysed, dict(sorted(reasons.items())), warnings, judged.skies)


def _given_frames(
    frames: Sequence[ArrayLike | NDData], times: ArrayLike, bands: str | Sequence[str]
) -> list[GivenFrame]:
    try:
        dates = np.atleast_1d(np.asarray(times, float))
    except (TypeError, ValueError):
        raise InputError("The times must be numbers: each frame's HJD at mid-exposure.") from None
    names = [bands] * len(frames) if isinstance(bands, str) else [str(band) for band in bands]
    if dates.ndim != 1 or not len(frames) == len(dates) == len(names):
        raise InputError(f"There are {len(frames)} frames, but {dates.size} times and {len(names)} bands.")
    if len(frames) < 2 or not np.isfinite(dates).all():
        raise InputError("At least two frames are needed, and each must have a finite time.")
    return [GivenFrame(str(index), *each) for index, each in enumerate(zip(frames, dates.tolist(), names, strict=True))]


def _specs(models: Mapping[str, Mapping[str, Any]] | None, span: tuple[float, float]) -> dict[str, ModelSpec]:
    try:
        settings = Settings.model_validate({"models": models or {}})
    except ValidationError as error:
        faults = (f"{'.'.join(map(str, fault['loc']))}: {fault['msg']}" for fault in error.errors())
        raise InputError("\n".join(faults)) from None
    return {name: model_spec(model, span) for name, model in settings.models.items()}


def _model_analysis(judged: JudgedModels, name: str) -> ModelAnalysis:
    found, solution, images = judged.diagnoses.models[name], judged.solutions[name], judged.images[name]
    fluxes = {one.dataset.name: one.fluxes for one in judged.on_frames[name].datasets}
    return ModelAnalysis(
        verdict=found.verdict,
        tension=found.tension,
        conclusion=conclusion(found),
        explanation=found.explanation,
        parameters=solution.parameters,
        errors=solution.errors,
        f_s={band: Value(one.f_s, one.f_s_err) for band, one in fluxes.items()},
        f_b={band: found.bands[band].f_b or Value(one.f_b, one.f_b_err) for band, one in fluxes.items()},
        lens_limit={band: one.lens_flux.high for band, one in found.bands.items() if one.lens_flux},
        images={band: made.paper.images for band, made in images.items()},
        sharp_images={band: made.sharp.images for band, made in images.items()},
        motions={one.dataset.name: _motions(one) for one in judged.on_frames[name].datasets},
    )


def _motions(one: ModelledDataset) -> Motions | None:
    return measure_motions(one.dataset, {"": ModelOfSource(one.magnification, one.fluxes.f_s, one.sharp)}).get("")
