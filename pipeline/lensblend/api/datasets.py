"""Registered datasets, taken on to their verdicts in memory, as the stages from `match` to `diagnose` take files."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from lensblend.api.frames import subtract_all
from lensblend.coadd.images import ModelImages, StackOptions, make_images, near_box, scatter_warnings
from lensblend.coadd.terms import SkyTerms, choose_terms, epoch_warnings, peak_epoch
from lensblend.coadd.transients import with_transients
from lensblend.data.arrays import Position
from lensblend.data.dataset import Dataset, Epoch
from lensblend.data.site import Site
from lensblend.errors import StageError
from lensblend.inference.diagnosis import Diagnoses, ModelOnFrames, diagnose
from lensblend.inference.posterior import ModelledDataset
from lensblend.inference.systematics import measure_control_stars
from lensblend.lensing.models import solve_model
from lensblend.lensing.solution import ModelSolution
from lensblend.lensing.specs import ModelSpec
from lensblend.photometry.light_curve import LightCurves, measure_light_curves
from lensblend.photometry.measured import MeasuredDataset
from lensblend.photometry.points import check_good_points, source_photometry


@dataclass(frozen=True)
class JudgedModels:
    """Each is by the model's name."""

    solutions: dict[str, ModelSolution]
    on_frames: dict[str, ModelOnFrames]
    images: dict[str, dict[str, ModelImages]]  # and then by dataset
    diagnoses: Diagnoses
    skies: dict[str, SkyTerms]  # by dataset, not by model: the further terms of B and S
    warnings: list[str]  # of the images


def measure(registered: Sequence[Dataset[Epoch]], target: Position, set_aside: dict[str, str]) -> LightCurves:
    """Subtract each dataset, and measure the source in it.

    Args:
        registered: the datasets.
        target: the source's 0-based (x, y) on the main grid, to a pixel or two.
        set_aside: gains the reason for each frame that could not be subtracted, by its name.
    """
    subtracted = [subtract_all(dataset, dataset.from_main.of(target), set_aside) for dataset in registered]
    subtracted = [(dataset, plan) for dataset, plan in subtracted if len(dataset)]
    if not subtracted:
        raise StageError(f"No frame could be subtracted: {next(reversed(set_aside.values()))}.")
    return with_transients(measure_light_curves(subtracted, target))


def judge_models(
    specs: Mapping[str, ModelSpec],
    datasets: Sequence[MeasuredDataset],
    coordinates: tuple[float, float] | None = None,
    *,
    site: Site | None = None,
    epoch: float | None = None,
) -> JudgedModels:
    """Solve each model against the light curves, make its B and S, and judge it.

    Args:
        specs: the models, by name.
        datasets: the best measured first.
        coordinates: the event's (ra, dec) in degrees, for parallax and refraction.
        site: where all the frames were taken, for refraction.
        epoch: the HJD at which B shows stars that move. By default, that of the brightest point.
    """
    peak, skies, warnings = peak_epoch(datasets[0]), {}, []
    for one in datasets:
        skies[one.name] = choose_terms(one, epoch=epoch or peak, sites=[site] * len(one), direction=coordinates)
        warnings += epoch_warnings(one, skies[one.name], peak=peak)
    datasets = [skies[one.name].given_to(one) for one in datasets]
    check_good_points([point for dataset in datasets for point in dataset.points])
    curves = {dataset.name: source_photometry(dataset.points, dataset.calibration) for dataset in datasets}
    solutions = {name: solve_model(spec, curves, coordinates=coordinates) for name, spec in specs.items()}
    modelled: dict[str, list[ModelledDataset]] = {name: [] for name in specs}
    images: dict[str, dict[str, ModelImages]] = {name: {} for name in specs}
    for dataset in datasets:
        solved = {name: solution.light_curves[dataset.name] for name, solution in solutions.items()}
        fluxes = {name: curve.fluxes for name, curve in solved.items() if curve.fluxes}
        controls = measure_control_stars(dataset)
        magnifications = {name: solved[name].for_images for name in fluxes}
        for name, made in make_images(dataset, magnifications, StackOptions()).items():
            images[name][dataset.name], near = made, made.sharp.cut(near_box(dataset))
            modelled[name].append(ModelledDataset(dataset, controls, magnifications[name], fluxes[name], near))
        pairs = [pair for name in fluxes for made in [images[name][dataset.name]] for pair in (made.paper, made.sharp)]
        warnings += scatter_warnings(dataset, [pair.error_factor for pair in pairs])
    on_frames = {
        name: ModelOnFrames(modelled[name], solution.adequate, by_fraction=solution.kind == "source-fraction")
        for name, solution in solutions.items()
    }
    return JudgedModels(solutions, on_frames, images, diagnose(on_frames), skies, warnings)
