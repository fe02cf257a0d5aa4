"""Where the field lies, its red clump and its calibration. They need no model, and serve `solve` and `judge`."""

from __future__ import annotations

from collections.abc import Mapping

from lensblend.data.flux_unit import FluxUnit
from lensblend.data.mapper import StepMapper
from lensblend.io.catalogue import read_catalogue
from lensblend.photometry.measured import MeasuredDataset
from lensblend.physical.field import Given, Placement, study_field
from lensblend.physical.results import FieldValues
from lensblend.records.ingest import Ingested
from lensblend.settings.physical import as_value
from lensblend.settings.schema import Settings
from lensblend.settings.target import Target
from lensblend.steps.results import Photometry


def pointing_of(ingested: Ingested, target: Target) -> tuple[float, float] | None:
    """The event's rough (ra, dec) in degrees: from [target], or else from the frames."""
    if target.ra is not None and target.dec is not None:
        return target.ra, target.dec
    return ingested.direction


def field_values(photometry: Photometry, settings: Settings, *, mapper: StepMapper) -> FieldValues:
    """The field's red clump, its zero points and its place on the sky. These need no model."""
    return mapper.once(study_field, *_field_job(photometry, settings))


def begin_field_values(photometry: Photometry, settings: Settings, *, mapper: StepMapper) -> None:
    """Let a worker find the `field_values` while other work goes on."""
    mapper.begin(study_field, *_field_job(photometry, settings))


def _field_job(photometry: Photometry, settings: Settings) -> tuple[Mapping[str, MeasuredDataset], Placement, Given]:
    """The arguments of `study_field`."""
    measured = photometry.measured
    pointing = pointing_of(photometry.ingested, settings.target)
    placement = Placement(measured.source, measured.source_err, photometry.registered.wcs, pointing)
    return photometry.settled_datasets, placement, _given(settings, photometry.rescaled.units)


def _given(settings: Settings, units: Mapping[str, FluxUnit]) -> Given:
    """What the settings say of the field, with the catalogue that they name, and the datasets' own units."""
    physical = settings.physical
    table = settings.catalogue
    blue, red = physical.bands
    return Given(
        blue=blue,
        red=red,
        terms=physical.terms(),
        zero_points=settings.zero_points,
        unit_zero_points={name: unit.zero_point for name, unit in units.items() if unit.zero_point is not None},
        catalogue=read_catalogue(table.file, columns=table.columns, hours=table.ra_unit == "hours") if table else None,
        clump=physical.clump.centroid() if physical.clump else None,
        instrumental_clump=bool(physical.clump and physical.clump.instrumental),
        clump_mag_0=as_value(physical.clump_mag_0),
        source_colour_0=as_value(physical.source_colour_0),
        source_distance=as_value(physical.source_distance),
        extinction=as_value(physical.extinction),
    )
