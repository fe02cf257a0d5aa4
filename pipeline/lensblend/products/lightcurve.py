"""The light curve's files. Part of `photometry`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from lensblend.data.flux_unit import COUNTS, FluxUnit
from lensblend.engine.context import Context
from lensblend.io.tables.text_column import text_column
from lensblend.photometry.points import Flag, FluxCalibration, Point
from lensblend.products.names import file_names
from lensblend.records.photometry import Measured

if TYPE_CHECKING:
    from astropy.table import Table

_FLUX = "flux"  # stands for the datasets' unit
_COLUMNS = {
    "hjd": ("d", "heliocentric Julian date of mid-exposure, UTC"),
    "bjd_tdb": ("d", "barycentric Julian date of mid-exposure, TDB"),
    "delta_flux": (_FLUX, "the source's flux less that in the dataset's reference"),
    "delta_flux_err": (_FLUX, "1 sigma, checked on constant stars"),
    "crowded_flux": (_FLUX, "the source and its blend, by crowded-field photometry"),
    "crowded_flux_err": (_FLUX, "1 sigma"),
    "flux": (_FLUX, "delta_flux on the crowded-field zero point"),
    "fwhm": ("pix", "of the PSF at the source"),
    "sky": (_FLUX, "in the frame's own units"),
    "scale": (None, "the frame's flux scale over the reference's"),
    "flag": (None, "0 is good; the bits are named in the table's metadata"),
}


def light_curve_table(
    points: Sequence[Point], calibrations: Mapping[str, FluxCalibration], units: Mapping[str, FluxUnit]
) -> Table:
    """Make the table that lightcurve.ecsv holds.

    Args:
        points: One for each frame.
        calibrations: By dataset, the zero point that turns a difference flux into a flux.
        units: By dataset, those that are known.

    Returns:
        A row for each point, with each column's unit and meaning. Fluxes are in the unit of the dataset's
        reference. Where the datasets' units differ, the columns have none, and the metadata give each.
    """
    from astropy.table import Column, Table

    rows = [{**vars(point), "flux": point.delta_flux + calibrations[point.dataset].zero_point} for point in points]
    labels = {dataset: units.get(dataset, COUNTS).label for dataset in calibrations}
    flux_unit = next(iter(labels.values())) if len(set(labels.values())) == 1 else None
    table = Table()
    table["file"] = text_column([point.name for point in points], "the frame")
    table["band"] = text_column([point.band for point in points], "the band")
    for name, (unit, description) in _COLUMNS.items():
        table[name] = Column(
            [row[name] for row in rows], unit=flux_unit if unit == _FLUX else unit, description=description
        )
    table["dataset"] = text_column([point.dataset for point in points], "the telescope, camera and filter")
    table.meta = {
        "flags": {flag.name: flag.value for flag in Flag},
        "zero_points": {band: [found.zero_point, found.zero_point_err] for band, found in calibrations.items()},
        "flux_units": labels,
    }
    if ab := {dataset: unit.zero_point for dataset, unit in units.items() if unit.zero_point is not None}:
        table.meta["ab_zero_points"] = ab
    return table


def write_light_curves(context: Context, record: Measured, units: Mapping[str, FluxUnit]) -> None:
    """Write the whole table, and for each dataset the three plain columns that modelling codes read."""
    table = light_curve_table(record.points, record.bands, units)
    with context.product("lightcurve.ecsv") as path:
        table.write(path, format="ascii.ecsv")
    for dataset, name in file_names(record.bands).items():
        good = table[(table["dataset"] == dataset) & (table["flag"] == 0)]
        columns = np.transpose([good["hjd"], good["flux"], good["delta_flux_err"]])
        with context.product(f"lightcurves/{name}.dat") as path:
            np.savetxt(path, columns, fmt=["%.6f", "%.7g", "%.5g"], header="HJD flux flux_err")
