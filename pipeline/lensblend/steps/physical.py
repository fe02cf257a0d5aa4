"""The field's clump and calibration, and each model's physical values. Part of `judge`."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial

from lensblend.data.mapper import StepMapper, call
from lensblend.inference.results import Diagnosis
from lensblend.lensing.solution import SourceAndBlend
from lensblend.physical.model import model_values
from lensblend.physical.results import PhysicalValues
from lensblend.physical.sampling import SolvedModel
from lensblend.physical.sky import local_sky
from lensblend.records.model import Curve, Model
from lensblend.settings.physical import as_value
from lensblend.settings.schema import Settings
from lensblend.steps.field import field_values
from lensblend.steps.results import Images


def physical_values(
    images: Images,
    diagnoses: Mapping[str, Diagnosis],
    settings: Settings,
    *,
    mapper: StepMapper,
) -> PhysicalValues:
    """The source's radius and the lens's values under each model, with what they rest on in the field."""
    field = field_values(images, settings, mapper=mapper)
    sky = local_sky(field.wcs, images.measured.source) if field.wcs else None
    colour_0 = as_value(settings.physical.source_colour_0)
    scene = images.scene
    source_light = scene.source_light if scene and not scene.obstacle else None
    jobs = {}
    for name, diagnosis in diagnoses.items():
        model = _solved_model(images.modelled.models[name])
        jobs[name] = partial(
            model_values,
            model,
            diagnosis,
            field,
            images.stacked_datasets,
            sky=sky,
            colour_0=colour_0,
            source_light=source_light,
            motion=diagnosis.lens_motion,
        )
    values = mapper("physical values", call, list(jobs.values()))
    return PhysicalValues(field, dict(zip(jobs, values, strict=True)))


def _solved_model(model: Model) -> SolvedModel:
    """What the light curves alone say of a model. The images are added later, once."""
    fluxes = {name: SourceAndBlend(**dict(one)) for name, one in model.bands.items()}
    return SolvedModel(
        parameters=model.parameters,
        errors=model.errors,
        fluxes=fluxes,
        correlations=model.correlations,
        adequate=model.adequate,
        samples=model.samples["light_curve"].arrays() if model.samples else None,
        peak_time=_peak_time(model.curve) if model.curve else None,
    )


def _peak_time(curve: Curve) -> float:
    """The HJD of the highest magnification, which is the same in any band."""
    magnification = next(iter(curve.magnification.values()))
    return curve.hjd[magnification.index(max(magnification))]
