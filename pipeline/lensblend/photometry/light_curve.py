"""The source's light curve in one dataset, and the zero point that F_b needs (the paper's section 2)."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from lensblend.data.arrays import Array
from lensblend.data.dataset import Dataset
from lensblend.data.lazy import InMemory
from lensblend.data.mapper import Mapper, in_batches
from lensblend.errors import StageError
from lensblend.photometry.aperture_check import check_flux_unit
from lensblend.photometry.calibration import Standards, calibrate
from lensblend.photometry.check_stars import choose_check_stars
from lensblend.photometry.measured import MeasuredDataset
from lensblend.photometry.measurement import Measurement, PhotometryPlan, measure_frames
from lensblend.photometry.points import FluxCalibration, Point
from lensblend.photometry.reference_fit import ReferenceFit
from lensblend.photometry.variable_neighbour import VariableNeighbour
from lensblend.subtraction.subtracted import SubtractedEpoch, SubtractionPlan


@dataclass(frozen=True)
class LightCurves:
    """The source as every dataset measured it."""

    datasets: list[MeasuredDataset]  # the best-measured first
    set_aside: dict[str, str]  # the reason for each frame that gave no point, by its name
    warnings: list[str]
    notes: list[str]
    # Of the datasets in which new frames were measured with a source that was kept: each without those frames
    settled: tuple[MeasuredDataset, ...] = ()
    fitted_to: dict[str, list[str]] = field(default_factory=dict)  # by dataset: the frames that gave that source


@dataclass(frozen=True)
class FittedDataset:
    """A subtracted dataset whose source and stars have been fitted: all that its frames are measured with."""

    dataset: Dataset[SubtractedEpoch]
    subtraction: SubtractionPlan
    fit: ReferenceFit


@dataclass(frozen=True)
class MeasuredFrames:
    """What photometry adds to a dataset's frames, and what it takes to measure further ones in the same way.

    The fields that it shares with `MeasuredDataset` are described there.
    """

    plan: PhotometryPlan
    standards: Standards
    calibration: FluxCalibration
    points: tuple[Point, ...]
    stamps: Array
    source_images: Array
    variable_neighbours: tuple[VariableNeighbour, ...]
    transients: Array

    def added_to(self, fitted: FittedDataset) -> MeasuredDataset:
        """Those of the dataset's frames that gave a point, with these measurements."""
        return MeasuredDataset(
            **vars(fitted.dataset.only(point.name for point in self.points)),
            points=self.points,
            calibration=self.calibration,
            neighbourhood=fitted.fit.neighbourhood,
            reference=fitted.subtraction.reference,
            broad_fwhm=fitted.subtraction.broad_fwhm,
            stamps=InMemory(self.stamps),
            source_images=InMemory(self.source_images),
            variable_neighbours=self.variable_neighbours,
            transients=self.transients,
        )


def measure_light_curve(fitted: FittedDataset, *, mapper: Mapper) -> MeasuredFrames:
    """Measure the source and the check stars in every frame, then flag the points and give them their errors.

    Raises:
        StageError: if no frame shows the source.
    """
    dataset = fitted.dataset
    fit = fitted.fit
    seeing = dataset.median_fwhm
    checks = choose_check_stars(fit.neighbourhood.check_stars, fit.variables.positions, seeing=seeing)
    plan = PhotometryPlan(fit.variables, fit.group, fit.blended_flux.value, checks, stamp_radius=math.ceil(3 * seeing))
    epochs, measurements = _measure_frames(dataset, plan, mapper)
    if not epochs:
        raise StageError(f"The source is masked or off the frame in all of {dataset.label}. Check [target].")
    standards, calibration = calibrate(epochs, measurements, fit, checks)
    curve = _light_curve(replace(dataset, epochs=epochs), measurements, plan, standards, calibration)
    return replace(curve, calibration=replace(calibration, aperture=check_flux_unit(curve.added_to(fitted))))


def measure_like(curve: MeasuredFrames, fitted: FittedDataset, *, mapper: Mapper) -> MeasuredFrames | None:
    """Measure further frames of a dataset with the source, the errors and the zero point of its `curve`.

    Returns the light curve of those frames alone, or None if none of them shows the source.
    """
    epochs, measurements = _measure_frames(fitted.dataset, curve.plan, mapper)
    if not epochs:
        return None
    shown = replace(fitted.dataset, epochs=epochs)
    return _light_curve(shown, measurements, curve.plan, curve.standards, curve.calibration)


def _measure_frames(
    dataset: Dataset[SubtractedEpoch], plan: PhotometryPlan, mapper: Mapper
) -> tuple[tuple[SubtractedEpoch, ...], list[Measurement]]:
    """The epochs that show the source, and the measurement of each."""
    jobs = [(batch, plan) for batch in in_batches(dataset.epochs)]
    results = [one for batch in mapper(f"photometry in {dataset.name}", measure_frames, jobs) for one in batch]
    epochs = tuple(epoch for epoch, result in zip(dataset.epochs, results, strict=True) if result is not None)
    return epochs, [result for result in results if result is not None]


def _light_curve(
    dataset: Dataset[SubtractedEpoch],
    measurements: Sequence[Measurement],
    plan: PhotometryPlan,
    standards: Standards,
    calibration: FluxCalibration,
) -> MeasuredFrames:
    """Flag the measurements, of which each of the dataset's epochs has one, and give them their errors."""
    epochs = dataset.epochs
    measurements = standards.usual.flagged(epochs, measurements)
    by_epoch = zip(epochs, measurements, standards.errors(epochs, measurements).tolist(), strict=True)
    neighbour_fluxes = np.transpose([one.neighbour_flux for one in measurements])
    neighbour_errors = standards.neighbour_errors(epochs, measurements)
    by_neighbour = zip(plan.variables.neighbours.tolist(), neighbour_fluxes, neighbour_errors, strict=True)
    return MeasuredFrames(
        plan=plan,
        standards=standards,
        calibration=calibration,
        points=tuple(_point(dataset, epoch, measurement, error) for epoch, measurement, error in by_epoch),
        stamps=np.array([one.stamp for one in measurements], np.float32),
        source_images=np.array([one.source_image for one in measurements]),
        variable_neighbours=tuple(VariableNeighbour((x, y), flux, error) for (x, y), flux, error in by_neighbour),
        transients=np.zeros((0, 5), np.int32),
    )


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
