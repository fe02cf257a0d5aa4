"""results.json, from the records of the steps that have been taken. docs/products.md describes its keys."""

from __future__ import annotations

import json
from typing import Any

from pydantic_core import to_jsonable_python

from lensblend import __version__
from lensblend.data.arrays import Position
from lensblend.data.flux_unit import COUNTS
from lensblend.engine.manifest import FORMAT, RESULTS
from lensblend.engine.storage import write_text
from lensblend.engine.workspace import Workspace
from lensblend.inference.verdict import conclusion
from lensblend.physical.results import BandValues, LensValues, PhysicalValues
from lensblend.products.images import image_path
from lensblend.products.posteriors import samples_paths
from lensblend.records.diagnose import BandDiagnosis, Diagnosed
from lensblend.records.images import BEST_KINDS, Imaged
from lensblend.records.ingest import Ingested
from lensblend.records.model import Modelled
from lensblend.records.photometry import Measured
from lensblend.records.register import Registered
from lensblend.records.together import Records

Json = dict[str, Any]

_VERDICT_KEYS = ("verdict", "tension", "explanation", "obstacle", "readings", "limited_by", "sampling")
_FLUX_KEYS = {"f_s", "f_s_err", "f_b", "f_b_err", "chi2", "points"}


def write_results(workspace: Workspace, done: list[str]) -> None:
    """Write results.json from the records of the stages that are `done`."""
    results = results_of(Records.stored(workspace, done))
    write_text(workspace.root / RESULTS, json.dumps(results, indent=1, ensure_ascii=False) + "\n")


def results_of(found: Records) -> Json:
    """What results.json holds: strict JSON, with null for NaN. What a later step would give is null or absent."""
    results: Json = {"format": FORMAT, "version": __version__, "grid": None, "target": None, "frames": [], "models": {}}
    if found.ingested:
        results["frames"] = _frames(found.ingested, found.measured, found.set_aside)
    if found.registered:
        results["grid"] = found.registered.grid
    if found.registered and found.matched:
        results["variables"] = [
            {**_place(star.position, found.registered), "significance": star.significance}
            for star in found.matched.variables
        ]
    if found.registered and found.measured:
        _add_photometry(results, found.measured, found.registered)
    if found.modelled:
        _add_models(results, found.modelled)
    if found.imaged:
        _add_dataset_images(results, found.imaged)
    if found.diagnosed:
        _add_diagnosis(results, found.diagnosed)
    if found.ingested and found.registered and found.measured:
        _sort_into_bands(results, found.ingested, found.registered, found.measured)
        for name, dataset in results["datasets"].items():
            unit = found.rescaled.unit_of(name) if found.rescaled else COUNTS
            dataset |= {"flux_unit": unit.label, "ab_zero_point": unit.zero_point}
    if found.imaged:
        _add_band_images(results, found.imaged, with_best=found.diagnosed is not None)
    results["exact"] = all(record.is_exact for record in found.by_stage.values())
    results["warnings"] = found.warnings
    return json.loads(json.dumps(to_jsonable_python(results)), parse_constant=lambda _: None)


def _frames(ingested: Ingested, measured: Measured | None, reasons: dict[str, str]) -> list[Json]:
    """Every science frame: whether it was measured, and why not."""
    names = {frame.name for frame in ingested.frames} | reasons.keys()
    used = {point.name for point in measured.points} if measured else set()
    return [{"file": name, "used": name in used, "reason": reasons.get(name)} for name in sorted(names)]


def _place(position: Position, registered: Registered) -> Json:
    """A position on the main working grid as files give it: 1-based, in the whole grid frame."""
    x, y = registered.in_grid_frame(position)
    return {"x": x + 1, "y": y + 1}


def _add_photometry(results: Json, measured: Measured, registered: Registered) -> None:
    """The source's place, its variable neighbours, and each dataset's calibration."""
    results["target"] = {**_place(measured.source_in_grid_frame(registered), registered), "error": measured.source_err}
    results["blend_radius"] = measured.blend_radius
    results["variable_neighbours"] = [
        {"dataset": star.dataset, **_place(star.position, registered), "rms": star.rms}
        for star in measured.variable_neighbours
    ]
    results["bands"] = {name: _without(calibration, "key") for name, calibration in measured.bands.items()}


def _add_models(results: Json, modelled: Modelled) -> None:
    """Each model's parameters, posterior and fluxes in each dataset, with room for its verdict; and their odds."""
    results["odds"] = modelled.odds
    results["sharp_image"] = modelled.sharp_image
    for frame in results["frames"]:
        frame["used"] |= bool(modelled.sharp_image and modelled.sharp_image.file == frame["file"])
    paths = samples_paths(modelled)
    for name, model in modelled.models.items():
        results["models"][name] = {
            **model.model_dump(include={"kind", "parameters", "errors", "adequate"}),
            "exact": model.exact,
            "posterior": model.posterior
            and {
                **vars(model.posterior),
                "samples": paths[name]["joint"],
                "light_curve_samples": paths[name]["light_curve"],
            },
            "verdict": None,
            "tension": None,
            "conclusion": None,
            "bands": {dataset: fluxes.model_dump(include=_FLUX_KEYS) for dataset, fluxes in model.bands.items()},
            "observations": {
                observatory: fit.fluxes.model_dump(include=_FLUX_KEYS)
                for observatory, fit in model.observations.items()
            },
        }


def _add_dataset_images(results: Json, imaged: Imaged) -> None:
    """The paths of each model's images of each dataset, and what was measured in making them."""
    for name, of_datasets in imaged.models.items():
        for dataset, images in of_datasets.items():
            measures = {"image_error_factors": images.error_factors, "motion": images.motions}
            results["models"][name]["bands"][dataset] |= images.paths | measures


def _add_diagnosis(results: Json, diagnosed: Diagnosed) -> None:
    """Each model's verdict and what its B shows, the measurements that need no model, and the physical values."""
    for name, diagnosis in diagnosed.models.items():
        model = results["models"][name]
        model |= {key: getattr(diagnosis, key) for key in _VERDICT_KEYS}
        model["conclusion"] = conclusion(diagnosis)
        for dataset, found in diagnosis.bands.items():
            values = model["bands"][dataset]
            values |= _dataset_diagnosis(found)
            values["f_b_regression"] = {"value": values["f_b"], "error": values["f_b_err"]}
            if found.f_b:
                values |= {"f_b": found.f_b.value, "f_b_err": found.f_b.error}
    results |= diagnosed.model_dump(include={"scan", "colours", "centroid_shifts", "four_fluxes"})
    if diagnosed.physical:
        _add_physical(results, diagnosed.physical)
        for name, diagnosis in diagnosed.models.items():
            motion = diagnosis.lens_motion
            parts = ("east", "north", "speed", "chance_reversed")
            results["models"][name]["lens"] |= {f"motion_{part}": getattr(motion, part, None) for part in parts}


def _dataset_diagnosis(found: BandDiagnosis) -> Json:
    return {
        **{key: getattr(found.blend, key, None) for key in ("dx", "dy", "dx_err", "dy_err")},
        **found.paths,
        **_without(found, "paths", "blend", "f_b", "moment_err"),
    }


def _add_physical(results: Json, physical: PhysicalValues) -> None:
    """The field's clump and calibration, and each model's source and lens."""
    field = physical.field
    results |= {"sky": field.position, "clump": field.clump, "sightline": field.sightline}
    results |= {"zero_points": field.zero_points, "missing": field.missing, "caveats": field.caveats}
    for name, values in physical.models.items():
        model = results["models"][name]
        model |= _without(values, "bands", "too_bright") | {"lens": _lens(values.lens)}
        for dataset, found in model["bands"].items():
            found |= vars(values.bands.get(dataset) or BandValues(calibrated=dataset in field.zero_points))


def _lens(lens: LensValues) -> Json:
    """A lens's values, less the samples of its Galactic posteriors, which are for figures."""
    posteriors = {"galactic": lens.galactic, "galactic_without_images": lens.galactic_without_images}
    return vars(lens) | {key: found and _without(found, "samples") for key, found in posteriors.items()}


def _sort_into_bands(results: Json, ingested: Ingested, registered: Registered, measured: Measured) -> None:
    """Up to here `bands` have held datasets. Each band takes its best one's values, and `datasets` keep them all."""
    described = {dataset.name: dataset for dataset in ingested.datasets}
    results["datasets"] = {
        name: {
            **described[name].model_dump(include={"band", "telescope", "camera"}),
            "grid": registered.grid_of(name).grid,
            "frames": sum(point.dataset == name for point in measured.points),
            "not_in_images": measured.new_frames.get(name, []),
            **calibration,
        }
        for name, calibration in results["bands"].items()
    }
    if all(name == described[name].band for name in measured.bands):
        return
    for model in results["models"].values():
        model["datasets"] = model["bands"]
    for holder in (results, *results["models"].values()):
        by_dataset = holder["bands"]
        holder["bands"] = {}
        for name, values in by_dataset.items():
            holder["bands"].setdefault(described[name].band, {**values, "dataset": name})


def _add_band_images(results: Json, imaged: Imaged, *, with_best: bool) -> None:
    """The terms of each dataset's fit; and a band's combined images, in the place of its best dataset's."""
    results["epoch"] = imaged.epoch
    for name, sky in imaged.skies.items():
        results["datasets"][name]["terms"] = sky.choices
    for name, bands in imaged.combined.items():
        model = results["models"][name]
        model.setdefault("datasets", dict(model["bands"]))
        for band, images in bands.items():
            best = {kind: image_path(images.stem, kind) for kind in BEST_KINDS if with_best}
            model["bands"][band] = {**model["bands"][band], **images.paths, **best, "combined": images.datasets}


def _without(result: object, *names: str) -> Json:
    """A dataclass's fields, less those of these names."""
    return {name: value for name, value in vars(result).items() if name not in names}
