"""Other observatories' photometry, as fluxes at heliocentric dates."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from lensblend.data.arrays import Array
from lensblend.errors import InputError
from lensblend.io.tables import selection
from lensblend.io.tables.brightness import Brightness, only_dips, read_brightness
from lensblend.io.tables.columns import Columns
from lensblend.io.tables.formats import read_columns
from lensblend.io.tables.headings import Values
from lensblend.io.tables.layout import Layout
from lensblend.io.tables.measurement import choose_measurement, given_measurement
from lensblend.io.tables.surveys import recognise
from lensblend.io.tables.time_column import failed_dates, read_times, time_column
from lensblend.lensing.curves import LightCurve

FEWEST_POINTS = 3  # the first two only give the telescope's F_s and F_b

_ZERO_POINT_NAMES = "zp|magzp|zero_point|zpt|zpdiff"
_FLAGGED = "flagged as bad"
_FAILED = "with no measurement"
_REPEATED = "repeated"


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
        """Drop the rows where `wanted`, shape (rows,), is false."""
        if not wanted.all():
            self.dropped.setdefault(reason, []).extend(np.asarray(self.table.places)[~wanted].tolist())
            self.table = self.table.where(wanted)

    def require_enough(self) -> None:
        """Raise an InputError if too few rows remain for a fit."""
        if len(self.table) < FEWEST_POINTS:
            raise InputError(
                f"{self.table.path} has {len(self.table)} usable points{self.tally()}, and a fit needs "
                f"{FEWEST_POINTS}. Check that its columns are the date, the value and a positive error."
            )

    def tally(self) -> str:
        """How many rows were dropped for each reason, in brackets; or nothing."""
        counts = ", ".join(f"{len(places)} {reason}" for reason, places in self.dropped.items())
        return f" (dropped: {counts})" if counts else ""

    def warnings(self) -> list[str]:
        """Sentences on the rows that the user did not ask to drop."""
        warnings = []
        if bad := self.dropped.get(_FLAGGED, []) + self.dropped.get(_FAILED, []):
            place = f"{self.table.counted_in} {min(bad)}"
            rows = f"1 row, on {place}, is" if len(bad) == 1 else f"{len(bad)} rows, the first on {place}, are"
            warnings.append(f"{self.table.path}: {rows} dropped as flagged or as holding no measurement.")
        if repeats := self.dropped.get(_REPEATED):
            warnings.append(f"{self.table.path}: {len(repeats)} rows repeat others, and are counted once.")
        return warnings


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

    What the settings leave open is taken from the survey's layout, if the table has one, or else from its names.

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
    layout = recognise(rows.table, band)
    band_found, selection_warnings = _keep_wanted_rows(rows, layout, band, where or {})

    if columns:
        time = rows.table.find(columns[0])
        chosen = given_measurement(rows.table, layout, columns, values)
    else:
        time = time_column(rows.table, layout)
        chosen = choose_measurement(rows.table, layout, time, values, band)
    rows.keep(~failed_dates(rows.table, time), _FAILED)
    rows.require_enough()
    light = read_brightness(rows.table, chosen, is_given=bool(columns))
    rows.keep(light.good, _FAILED)
    rows.require_enough()

    dates = read_times(rows.table, layout, time, near, time_offset)
    if (dates.hjd == dates.hjd.round()).all():
        raise rows.table.error(0, "the dates are whole days. Save them with their decimals, after a point.")
    sign = (flux_sign or light.sign or layout.flux_sign) if light.kind == "fluxes" else 1
    points = np.column_stack([dates.hjd, sign * light.flux[light.good], light.error[light.good]])
    points, first_rows = np.unique(points, axis=0, return_index=True)  # which also sorts them by date
    rows.keep(np.isin(np.arange(len(rows.table)), first_rows), _REPEATED)
    curve = LightCurve(*points.T.copy())

    table = rows.table
    warnings = [*table.warnings, *dates.warnings, *rows.warnings(), *selection_warnings]
    warnings += selection.mixed_series(table, layout)
    if light.kind == "fluxes" and not chosen.known:
        warnings += _unused_zero_point(table)
    if chosen.known and chosen.known.warning:
        warnings.append(f"{path} {chosen.known.warning}")
    form = f"{layout.name}, in {table.form}" if layout.name else table.form
    parts = [dates.description, _describe(table, light, sign), *([f"band {band_found}"] if band_found else [])]
    description = f"{path} was read as {form}: {'; '.join(parts)}; {len(table)} of {total} rows kept{rows.tally()}."
    if light.kind == "fluxes" and not (flux_sign or light.sign) and only_dips(curve.flux, curve.error):
        description += f" The fluxes dip: if they fall as the star brightens, set flux_sign = {-sign}."
    return Photometry(curve, light.kind, warnings, description)


def _keep_wanted_rows(
    rows: _Rows, layout: Layout, band: str | None, where: Mapping[str, object]
) -> tuple[str, list[str]]:
    """Keep the rows of `where` and `band` that are not flagged. Returns their band as it is spelt, and warnings."""
    rows.keep(selection.matching(rows.table, where), "left out by `where`")
    of_band = selection.in_band(rows.table, band)
    rows.keep(of_band.keep, "of other bands")
    good = selection.unflagged(rows.table, layout, where)
    rows.keep(good.keep, _FLAGGED)
    rows.require_enough()
    found = of_band.name or layout.band
    if band and found and band[-1].lower() not in found.lower() and not found.isdigit():
        return found, [*good.warnings, f"{rows.table.path} has no band {band}, so its {found} is taken for that."]
    return found, good.warnings


def _unused_zero_point(table: Columns) -> list[str]:
    """A warning if a table of no known layout gives zero points that vary, since its fluxes may be on them or not."""
    if not table.has(_ZERO_POINT_NAMES):
        return []
    column = table.first_of(_ZERO_POINT_NAMES)
    if len(set(table.cells[column])) == 1:
        return []
    return [
        f"{table.path}: the zero points in {table.title(column)} vary, and are not applied. If each flux is on its "
        "own, bring them to one, or name the columns flux, fluxerr, zp and zpsys."
    ]


def _describe(table: Columns, light: Brightness, sign: int) -> str:
    """A phrase on the columns of values and errors, and on what was done to them."""
    chosen = light.columns
    phrases = [f"{light.kind} from {table.title(chosen.value)}"]
    if chosen.known and chosen.known.note:
        phrases.append(chosen.known.note)
    if sign < 0:
        phrases.append("turned over so that they rise as the star brightens")
    is_estimated = chosen.known and chosen.known.estimate_errors
    phrases.append("with estimated errors" if is_estimated else f"with errors from {table.title(chosen.error)}")
    return ", ".join(phrases)
