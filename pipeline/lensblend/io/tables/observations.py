"""Other observatories' photometry, as fluxes at heliocentric dates."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from lensblend.data.arrays import Array
from lensblend.errors import InputError
from lensblend.io.tables import brightness, selection
from lensblend.io.tables.columns import Columns
from lensblend.io.tables.formats import read_columns
from lensblend.io.tables.headings import Values
from lensblend.io.tables.measurement import MeasuredColumns, choose_measurement
from lensblend.io.tables.time_column import failed_dates, read_times, time_column
from lensblend.lensing.curves import LightCurve

ZERO_POINT = 22.0  # the magnitude of unit flux, as in MulensModel
FEWEST_POINTS = 3  # the first two only give the telescope's F_s and F_b

_FLAGGED, _FAILED = "flagged as bad", "with no measurement"


@dataclass(frozen=True)
class Photometry:
    """One file's photometry.

    Attributes:
        curve: Fluxes and their errors in order of HJD: in the file's own unit, or with magnitude 22 as unit flux.
        values: What the file held.
        warnings: Sentences on rows that were dropped as bad, and on what had to be assumed.
        description: A sentence on how the file was read: its columns, its dates, and the rows kept and dropped.
    """

    curve: LightCurve
    values: Values
    warnings: list[str]
    description: str = ""


@dataclass
class _Rows:
    """The rows that remain of a table, and the places in the file of those dropped, by the reason."""

    table: Columns
    dropped: dict[str, list[int]] = field(default_factory=dict)

    def keep(self, wanted: Array, reason: str) -> None:
        if not wanted.all():
            self.dropped.setdefault(reason, []).extend(np.asarray(self.table.places)[~wanted].tolist())
            self.table = self.table.where(wanted)

    def require_enough(self) -> None:
        if len(self.table) < FEWEST_POINTS:
            raise InputError(
                f"{self.table.path} has {len(self.table)} usable points{self.tally()}, and a fit needs "
                f"{FEWEST_POINTS}. Check that its columns are the date, the value and a positive error."
            )

    def tally(self) -> str:
        counts = ", ".join(f"{len(places)} {reason}" for reason, places in self.dropped.items())
        return f" (dropped: {counts})" if counts else ""

    def warnings(self) -> list[str]:
        if not (bad := self.dropped.get(_FLAGGED, []) + self.dropped.get(_FAILED, [])):
            return []
        place = f"{self.table.counted_in} {min(bad)}"
        rows = f"1 row, on {place}, is" if len(bad) == 1 else f"{len(bad)} rows, the first on {place}, are"
        return [f"{self.table.path}: {rows} dropped as flagged or as holding no measurement."]


def read_photometry(
    path: Path,
    near: tuple[float, float],
    *,
    values: Values | None = None,
    band: str | None = None,
    time_offset: float | None = None,
    columns: Sequence[str | int] | None = None,
    where: Mapping[str, object] | None = None,
    flux_sign: int | None = None,
) -> Photometry:
    """Read one band of one observatory's photometry. The keyword arguments are the settings of the same names.

    Args:
        path: A table in any format that `read_columns` opens.
        near: The frames' first and last HJD, which complete shortened dates.
        values: Whether to read magnitudes or fluxes.
        band: The band to take, of a table that holds several.
        time_offset: The days to add to the dates.
        columns: The date, the value and its error, by name or by number from 1.
        where: For each of these columns, what a row must hold to be kept.
        flux_sign: −1 if the fluxes fall as the star brightens.

    Returns:
        The points, and an account of how they were read.

    Raises:
        InputError: The table cannot be read, or can be read in two ways.
    """
    rows = _Rows(read_columns(path))
    total = len(rows.table)
    band_found, warnings = _select(rows, band, where or {})
    time = rows.table.find(columns[0]) if columns else time_column(rows.table)
    chosen = _given(rows.table, columns, values) if columns else choose_measurement(rows.table, time, values, band)
    rows.keep(~failed_dates(rows.table, time), _FAILED)
    rows.require_enough()
    chosen, beside = _settle_kind(rows.table, chosen, is_given=bool(columns))
    kind = chosen.kind or "fluxes"
    value, error = _numbers(rows.table, chosen)
    good = brightness.is_measured(value, error, kind) & ~(beside.failed if beside else np.False_)
    rows.keep(good, _FAILED)
    rows.require_enough()

    table, dates = rows.table, read_times(rows.table, time, near, time_offset)
    if (dates.hjd == dates.hjd.round()).all():
        raise table.error(0, "the dates are whole days. Save them with their decimals, after a point.")
    sign = 1 if kind == "magnitudes" else flux_sign or (beside.sign if beside else 1)
    flux, flux_error = _as_fluxes(sign * value[good], error[good], kind)
    points, first = np.unique(np.column_stack([dates.hjd, flux, flux_error]), axis=0, return_index=True)
    curve = LightCurve(*points.T.copy())

    warnings = [*table.warnings, *dates.warnings, *rows.warnings(), *warnings, *selection.mixed_sources(table)]
    if repeats := len(table) - len(points):
        rows.keep(np.isin(np.arange(len(table)), first), "repeated")
        warnings.append(f"{path}: {repeats} rows repeat others, and are counted once.")
    if chosen.error is None:
        warnings.append(f"{path} gives no errors, so each is taken as the usual scatter of one Gaia transit.")
    errors = "estimated errors" if chosen.error is None else f"errors from {table.title(chosen.error)}"
    description = (
        f"{path} was read as {table.form}: {dates.description}; {kind} from {table.title(chosen.value)}"
        f"{', turned over so that they rise as the star brightens' * (sign < 0)}, with {errors}; "
        f"{f'band {band_found}; ' * bool(band_found)}{len(points)} of {total} rows kept{rows.tally()}."
    )
    if kind == "fluxes" and not (flux_sign or beside) and brightness.only_dips(curve.flux, curve.error):
        description += " The fluxes dip: if they fall as the star brightens, set flux_sign = -1."
    return Photometry(curve, kind, warnings, description)


def _select(rows: _Rows, band: str | None, where: Mapping[str, object]) -> tuple[str, list[str]]:
    """Keep the wanted rows that are not flagged. Returns their band as the table spells it, and warnings."""
    rows.keep(selection.matching(rows.table, where), "left out by `where`")
    wanted, band_found = selection.in_band(rows.table, band)
    rows.keep(wanted, "of other bands")
    wanted, warnings = selection.unflagged(rows.table, where)
    rows.keep(wanted, _FLAGGED)
    rows.require_enough()
    if band and band_found and band[-1].lower() not in band_found.lower() and not band_found.isdigit():
        warnings.append(f"{rows.table.path} holds only the band {band_found}, which is taken as {band}.")
    return band_found, warnings


def _given(table: Columns, columns: Sequence[str | int], values: Values | None) -> MeasuredColumns:
    value, error = table.find(columns[1]), table.find(columns[2])
    return MeasuredColumns(value, error, values or table.headings[value].kind)


def _settle_kind(
    table: Columns, chosen: MeasuredColumns, *, is_given: bool
) -> tuple[MeasuredColumns, brightness.MagnitudesBeside | None]:
    """The columns with their kind known, and for fluxes any magnitudes beside them."""
    if chosen.kind == "magnitudes" and (is_given or table.headings[chosen.value].label):
        return chosen, None
    value, error = _numbers(table, chosen)
    beside = brightness.magnitudes_beside(table, chosen, value, error)
    if beside and np.allclose(value, table.numbers_or_nan(beside.column), atol=3, equal_nan=True):
        beside = None  # the values are magnitudes themselves, as from a second aperture
    if chosen.kind == "magnitudes":  # the setting asks for them, and pySIS has them after its fluxes
        return (MeasuredColumns(beside.column, beside.column + 1, "magnitudes") if beside else chosen), None
    kind = chosen.kind or ("fluxes" if beside else brightness.judge_kind(table, value, error))
    return MeasuredColumns(chosen.value, chosen.error, kind), beside


def _numbers(table: Columns, chosen: MeasuredColumns) -> tuple[Array, Array]:
    """The values and their errors, in one unit."""
    value_scale, error_scale = brightness.unit_scales(table, chosen)
    value = value_scale * table.numbers(chosen.value)
    return value, brightness.gaia_errors(value) if chosen.error is None else error_scale * table.numbers(chosen.error)


def _as_fluxes(value: Array, error: Array, kind: Values) -> tuple[Array, Array]:
    if kind == "fluxes":
        return value, error
    flux = 10 ** (0.4 * (ZERO_POINT - value))
    return flux, 0.4 * np.log(10) * flux * error
