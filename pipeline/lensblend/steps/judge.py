"""Say what the blend is, and which models the images rule out."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from lensblend.data.mapper import IN_MEMORY, StepMapper
from lensblend.inference.diagnosis import diagnose, leading_model, no_verdict_warnings
from lensblend.inference.model_free import measure_centroid_shift, solve_four_fluxes, source_colours
from lensblend.inference.model_light import ModelledDataset, ModelOnFrames
from lensblend.inference.results import CentroidShift, Diagnosis
from lensblend.lensing.solution import SourceAndBlend
from lensblend.physical.results import INSTRUMENTAL, PhysicalValues
from lensblend.physical.sky import local_sky
from lensblend.records.diagnose import Diagnosed, ModelDiagnosis
from lensblend.settings.schema import Settings
from lensblend.steps.best_images import shelve_best_images, sweep_models
from lensblend.steps.field import begin_field_values
from lensblend.steps.physical import physical_values
from lensblend.steps.results import Images, Verdicts
from lensblend.steps.solve import scene_of


def judge(images: Images, settings: Settings, *, mapper: StepMapper = IN_MEMORY) -> Verdicts:
    """Judge each model by its B (the paper's section 3), make its best images, and find its physical values.

    Args:
        images: each model's B and S. The best images are put on the same shelf.
        settings: give the weights of the stacks, the zero points, and what is known of the field.
        mapper: does the work on single tiles, datasets and chains.
    """
    begin_field_values(images, settings, mapper=mapper)
    on_frames = models_on_frames(images)
    grid = images.registered
    sky = local_sky(grid.wcs, images.measured.source) if grid.wcs else None
    scene = images.scene or scene_of(images, mapper)
    judged = diagnose(on_frames, scene, mas_per_pixel=sky.mas_per_pixel if sky else None, mapper=mapper)

    pixel_weights = settings.images.weights == "pixel"
    sweeps = sweep_models(images, pixel_weights=pixel_weights, mapper=mapper)
    shelve_best_images(images, sweeps, pixel_weights=pixel_weights, mapper=mapper)

    diagnoses = {
        name: ModelDiagnosis.of(diagnosis, sweeps[name], images.imaged.models[name])
        for name, diagnosis in judged.models.items()
    }
    physical = physical_values(images, diagnoses, settings, mapper=mapper)
    record = _summarise(images, on_frames, diagnoses, physical, zero_points_given=bool(settings.zero_points))
    return Verdicts.after(
        images,
        diagnosed=record.model_copy(update={"maps": dict.fromkeys(judged.maps, "")}),
        sweep_stamps={
            name: {dataset: sweep.stamps.astype(np.float32) for dataset, sweep in swept.items()}
            for name, swept in sweeps.items()
        },
        maps={name: vars(maps) for name, maps in judged.maps.items()},
        points=judged.points,
    )


def models_on_frames(images: Images) -> dict[str, ModelOnFrames]:
    """Each model with the datasets whose B and S it gives, in the form that `diagnose` takes."""
    datasets = images.stacked_datasets
    on_frames = {}
    for name, model in images.modelled.models.items():
        modelled = [
            ModelledDataset(
                datasets[dataset],
                datasets[dataset].in_order(model.for_images),
                SourceAndBlend(**dict(model.bands[dataset])),
            )
            for dataset in images.imaged.models[name]
        ]
        on_frames[name] = ModelOnFrames(
            modelled,
            model.adequate,
            by_fraction=model.kind == "source-fraction",
            light_curve_offsets=model.light_curve_offsets([one.dataset.name for one in modelled]),
        )
    return on_frames


def _summarise(
    images: Images,
    on_frames: Mapping[str, ModelOnFrames],
    diagnoses: dict[str, ModelDiagnosis],
    physical: PhysicalValues,
    *,
    zero_points_given: bool,
) -> Diagnosed:
    """The step's record: the diagnoses, with the measurements that are the event's and not one model's."""
    datasets = images.datasets
    first = next(iter(datasets))
    leading = leading_model(on_frames, diagnoses, first)
    colours = source_colours(list(datasets.values()))
    shifts = _centroid_shifts(on_frames[leading], diagnoses[leading]) if leading else {}

    warnings = _verdict_warnings(diagnoses)
    calibrated = all(name in physical.field.zero_points for name in datasets)
    if zero_points_given and not calibrated:
        warnings.append(f"[zero_points] must name every band ({', '.join(datasets)}), so magnitudes stay instrumental.")
    notes = [f"{name}: {found.explanation}" for name, found in diagnoses.items() if not found.obstacle]
    if leading and (limit := diagnoses[leading].limited_by):
        notes.append(limit)

    return Diagnosed(
        models=diagnoses,
        scan=diagnoses[leading].scan if leading else None,
        colours=colours,
        centroid_shifts=shifts,
        four_fluxes=solve_four_fluxes(first, shifts, colours),
        zero_points={name: physical.field.zero_points[name].value if calibrated else INSTRUMENTAL for name in datasets},
        calibrated=calibrated,
        physical=physical,
        warnings=warnings + physical.field.warnings,
        notes=notes,
    )


def _centroid_shifts(model: ModelOnFrames, diagnosis: Diagnosis) -> dict[str, CentroidShift]:
    """How the centre of light moves as the source brightens, in each dataset in which that can be measured."""
    shifts = {}
    for one in model.datasets:
        confusion = diagnosis.bands[one.dataset.name].moment_err
        if shift := measure_centroid_shift(one.dataset, one.fluxes, confusion=confusion):
            shifts[one.dataset.name] = shift
    return shifts


def _verdict_warnings(diagnoses: Mapping[str, Diagnosis]) -> list[str]:
    """Why any model has no verdict, each model's own warnings, and where its two measures of F_b disagree."""
    warnings = no_verdict_warnings(diagnoses)
    for name, diagnosis in diagnoses.items():
        warnings += [f"Model {name}: {warning}" for warning in diagnosis.warnings]
        for dataset, found in diagnosis.bands.items():
            if diagnosis.scan and not found.f_b_agrees:
                warnings.append(f"Model {name}: F_b from B and F_b from the regression disagree in band {dataset}.")
    return warnings
