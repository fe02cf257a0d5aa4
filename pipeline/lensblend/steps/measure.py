"""Measure the source's position and light curve, and the zero point that F_b needs."""

from __future__ import annotations

from collections.abc import Iterable

from lensblend.data.mapper import IN_MEMORY, StepMapper
from lensblend.photometry.light_curve import LightCurves
from lensblend.photometry.measured import MeasuredDataset
from lensblend.photometry.points import Point
from lensblend.records.photometry import BandPhotometry, Measured, NeighbourSummary, Settled
from lensblend.settings.schema import Settings
from lensblend.steps.differences import measure_differences, what_is_measured
from lensblend.steps.own_pixels import measure_own_pixels
from lensblend.steps.results import Photometry, Subtraction


def measure(
    subtraction: Subtraction, settings: Settings, *, previous: Measured | None = None, mapper: StepMapper = IN_MEMORY
) -> Photometry:
    """Measure the source in every frame, and record its place and its light curves.

    Args:
        subtraction: the differences, on their references' flux scales.
        settings: may give the blend's radius, and PSFs from which to start.
        previous: an earlier run's record. Its sources are kept, and so its points and its images, until new frames
            would change them by a real share of their errors.
        mapper: does the work on single datasets and frames.
    """
    if subtraction.registered.on_own_pixels:
        found = measure_own_pixels(subtraction, settings, mapper)
    else:
        found = measure_differences(subtraction, settings, previous=previous, mapper=mapper)

    on_main_grid = [dataset for dataset in found.datasets if dataset.from_main.is_identity]
    best = (on_main_grid or found.datasets)[0]
    source = best.from_main.back(best.source)
    record = Measured(
        source=source,
        source_err=best.neighbourhood.source.position_err / best.from_main.scale_at(source),
        blend_radius=best.neighbourhood.blend_radius / best.from_main.scale_at(source),
        points=points_in_order(found.datasets),
        bands={dataset.name: BandPhotometry(key="", **vars(dataset.calibration)) for dataset in found.datasets},
        variable_neighbours=[
            NeighbourSummary(dataset.name, dataset.from_main.back(star.position), star.rms)
            for dataset in found.datasets
            for star in dataset.variable_neighbours
        ],
        settled=_settled_frames(found, subtraction, settings),
        set_aside=found.set_aside,
        warnings=found.warnings,
        notes=found.notes,
    )
    return Photometry.after(
        subtraction,
        measured=record,
        datasets={one.name: one for one in found.datasets},
        settled={one.name: one for one in found.settled},
    )


def _settled_frames(found: LightCurves, subtraction: Subtraction, settings: Settings) -> dict[str, Settled]:
    """By dataset, what a later run needs in order to keep its source."""
    settled = {}
    for dataset in found.datasets:
        if frames := found.fitted_to.get(dataset.name):
            old = set(frames)
            new = [epoch.name for epoch in dataset.epochs if epoch.name not in old]
            settled[dataset.name] = Settled(frames, what_is_measured(subtraction, settings, frames), new)
    return settled


def points_in_order(datasets: Iterable[MeasuredDataset]) -> list[Point]:
    """All the datasets' points, in order of time."""
    points = [point for dataset in datasets for point in dataset.points]
    return sorted(points, key=lambda point: (point.hjd, point.name))
