"""The source's light curve in each dataset, and the zero point that F_b needs (the paper's section 2)."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from lensblend.data.arrays import Position
from lensblend.data.dataset import Dataset
from lensblend.data.lazy import InMemory
from lensblend.data.mapper import Mapper, in_batches, one_by_one
from lensblend.data.supplied_psf import SuppliedPsf
from lensblend.errors import StageError
from lensblend.photometry.aperture_check import check_flux_unit
from lensblend.photometry.calibration import calibrate, with_series_flags
from lensblend.photometry.check_stars import choose_check_stars
from lensblend.photometry.locating import FluxMaps, map_dataset, search_radius
from lensblend.photometry.measured import MeasuredDataset
from lensblend.photometry.measurement import Measurement, PhotometryPlan, measure_frames
from lensblend.photometry.messages import blend_note, photometry_notes, photometry_warnings
from lensblend.photometry.points import Flag, Point
from lensblend.photometry.reference_fit import ReferenceFit, fit_reference
from lensblend.photometry.variable_neighbour import VariableNeighbour
from lensblend.subtraction.subtracted import SubtractedEpoch, SubtractionPlan


@dataclass(frozen=True)
class LightCurves:
    """The source as every dataset measured it."""

    datasets: list[MeasuredDataset]  # the best-measured first
    set_aside: dict[str, str]  # the reason for each frame that gave no point, by its name
    warnings: list[str]
    notes: list[str]


@dataclass(frozen=True)
class _Unmeasured:
    """A subtracted dataset, after the first look at its differences."""

    dataset: Dataset[SubtractedEpoch]
    subtraction: SubtractionPlan
    target: Position  # on its grid
    supplied_psf: SuppliedPsf | None
    maps: FluxMaps


def measure_light_curves(
    datasets: Sequence[tuple[Dataset[SubtractedEpoch], SubtractionPlan]],
    target: Position,
    *,
    untimed: Collection[str] = (),
    blend_radius: float | None = None,
    psfs: Mapping[str, SuppliedPsf] | None = None,
    mapper: Mapper = one_by_one,
) -> LightCurves:
    """Find the source, and measure it in every frame.

    Args:
        datasets: each with the plan by which it was subtracted, the one with the most frames first. The best finds
            the source and its neighbours for all, so it must succeed; any other that fails is set aside.
        target: the source's position on the main grid, to a pixel or two.
        untimed: the names of the frames whose headers gave no time of day.
        blend_radius: in the main grid's pixels; the light within it counts as F_b. By default about one FWHM.
        psfs: by the dataset's name, the shape from which the fit of its PSF starts.
        mapper: does the work on single frames.
    """
    psfs = psfs or {}
    unmeasured = [_first_look(dataset, plan, target, psfs.get(dataset.name), mapper) for dataset, plan in datasets]
    best, *others = _best_first(unmeasured, target)
    best_fit = fit_reference(
        best.dataset,
        best.subtraction.reference(),
        best.maps,
        best.target,
        supplied_psf=best.supplied_psf,
        given_radius=blend_radius and blend_radius * best.dataset.from_main.scale_at(target),
    )
    other_fits = mapper("fitting the other references", _fit_other_reference, [(one, best_fit) for one in others])

    measured: list[MeasuredDataset] = []
    set_aside: dict[str, str] = {}
    warnings: list[str] = []
    notes = [blend_note(best_fit, best.dataset.from_main.scale_at(target), given=blend_radius is not None)]
    for one, fit in zip([best, *others], [best_fit, *other_fits], strict=True):
        names = [epoch.name for epoch in one.dataset.epochs]
        try:
            if isinstance(fit, str):
                raise StageError(fit)
            dataset = _measure_dataset(one.dataset, one.subtraction, fit, mapper)
        except StageError as error:
            if one is best:
                raise
            set_aside |= dict.fromkeys(names, str(error))
            continue
        measured.append(dataset)
        lost = set(names) - {epoch.name for epoch in dataset.epochs}
        set_aside |= dict.fromkeys(sorted(lost), "the source is off the frame or masked")
        warnings += photometry_warnings(dataset, fit)
        notes += photometry_notes(dataset)
    return LightCurves(_with_time_flags(measured, untimed), set_aside, warnings, notes)


def _first_look(
    dataset: Dataset[SubtractedEpoch],
    subtraction: SubtractionPlan,
    target: Position,
    supplied_psf: SuppliedPsf | None,
    mapper: Mapper,
) -> _Unmeasured:
    """Map the dataset's differences around the `target`, which is given on the main grid."""
    on_own_grid = dataset.from_main.of(target)
    maps = map_dataset(dataset, on_own_grid, fwhm=subtraction.reference().fwhm, mapper=mapper)
    return _Unmeasured(dataset, subtraction, on_own_grid, supplied_psf, maps)


def _best_first(datasets: list[_Unmeasured], target: Position) -> list[_Unmeasured]:
    """On one grid, the order stays. On several, those that saw the event lead, and among them the sharp and deep."""
    if all(one.dataset.from_main.is_identity for one in datasets):
        return datasets

    def merit(one: _Unmeasured) -> tuple[bool, float]:
        seeing = one.dataset.median_fwhm / one.dataset.from_main.scale_at(target)
        saw_event = one.maps.strongest(one.target, radius=search_radius(one.dataset)).varies
        return saw_event, len(one.dataset) / seeing**4

    return sorted(datasets, key=merit, reverse=True)


def _fit_other_reference(job: tuple[_Unmeasured, ReferenceFit]) -> ReferenceFit | str:
    """A further dataset's fit, given the best dataset's; or the reason why there is none."""
    one, best = job
    try:
        return fit_reference(
            one.dataset, one.subtraction.reference(), one.maps, one.target, best, supplied_psf=one.supplied_psf
        )
    except StageError as error:
        return str(error)


def _measure_dataset(
    dataset: Dataset[SubtractedEpoch], subtraction: SubtractionPlan, fit: ReferenceFit, mapper: Mapper
) -> MeasuredDataset:
    """Measure the source and the check stars in every frame, then flag the points and give them their errors."""
    around = fit.neighbourhood
    seeing = dataset.median_fwhm
    checks = choose_check_stars(around.check_stars, fit.variables.positions, seeing=seeing)
    plan = PhotometryPlan(fit.variables, fit.group, fit.blended_flux.value, checks, stamp_radius=math.ceil(3 * seeing))
    jobs = [(batch, plan) for batch in in_batches(dataset.epochs)]
    results = [one for batch in mapper(f"photometry in {dataset.name}", measure_frames, jobs) for one in batch]

    epochs = tuple(epoch for epoch, result in zip(dataset.epochs, results, strict=True) if result is not None)
    if not epochs:
        raise StageError(f"The source is masked or off the frame in all of {dataset.label}. Check [target].")
    measurements = with_series_flags(epochs, [result for result in results if result is not None], fit)
    calibrated = calibrate(epochs, measurements, fit, checks)

    by_epoch = zip(epochs, measurements, calibrated.errors.tolist(), strict=True)
    neighbour_fluxes = np.transpose([one.neighbour_flux for one in measurements])
    by_neighbour = zip(fit.variables.neighbours.tolist(), neighbour_fluxes, calibrated.neighbour_errors, strict=True)
    measured = MeasuredDataset(
        **{**vars(dataset), "epochs": epochs},
        points=tuple(_point(dataset, epoch, measurement, error) for epoch, measurement, error in by_epoch),
        calibration=calibrated.calibration,
        neighbourhood=around,
        reference=subtraction.reference,
        broad_fwhm=subtraction.broad_fwhm,
        stamps=InMemory(np.array([one.stamp for one in measurements], np.float32)),
        source_images=InMemory(np.array([one.source_image for one in measurements])),
        variable_neighbours=tuple(VariableNeighbour((x, y), flux, error) for (x, y), flux, error in by_neighbour),
    )
    return replace(measured, calibration=replace(measured.calibration, aperture=check_flux_unit(measured)))


def _point(dataset: Dataset[SubtractedEpoch], epoch: SubtractedEpoch, found: Measurement, error: float) -> Point:
    """One epoch's point of the light curve. `error` is the whole error of its difference flux."""
    over_photon_noise = error / found.error
    return Point(
        name=epoch.name,
        band=dataset.band,
        dataset=dataset.name,
        hjd=epoch.hjd,
        bjd_tdb=epoch.bjd_tdb,
        delta_flux=found.flux,
        delta_flux_err=error,
        photon_err=found.error,
        crowded_flux=found.crowded.flux,
        crowded_flux_err=found.crowded.error * over_photon_noise,
        centroid=found.crowded.centroid,
        centroid_err=found.crowded.centroid_err * (over_photon_noise if found.from_wings else 1.0),
        centre=found.centre,
        fwhm=found.fwhm,
        sky=epoch.sky,
        scale=epoch.scale,
        flag=int(found.flag),
        from_wings=found.from_wings,
    )


def _with_time_flags(datasets: list[MeasuredDataset], untimed: Collection[str]) -> list[MeasuredDataset]:
    """Flag the points of the `untimed` frames, whose dates are made up, unless all are: those still give the order."""
    if all(point.name in untimed for dataset in datasets for point in dataset.points):
        return datasets

    def flagged(point: Point) -> Point:
        return replace(point, flag=int(point.flag | Flag.NO_TIME)) if point.name in untimed else point

    return [replace(dataset, points=tuple(map(flagged, dataset.points))) for dataset in datasets]
