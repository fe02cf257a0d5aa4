"""The columns of a season's table, and where results.json holds each."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

Json = dict[str, Any]
Row = dict[str, Any]  # by the column's name; None where there is no value

# The ending of a column's name, and its place among seven quantiles: the median, and the ends of the central 68%
_QUANTILE_ENDINGS = {"": 3, "_16": 2, "_84": 4}


@dataclass(frozen=True)
class Column:
    """One column of the table."""

    name: str
    path: tuple[str | int, ...]  # the keys that lead to its value, from what `rows_of` gathers for a row
    kind: type = float
    unit: str | None = None


def _plain(*path: str, kind: type = float, unit: str | None = None) -> Column:
    """The column that has the name of its key."""
    return Column(path[-1], path, kind, unit)


def _with_error(*path: str, unit: str | None = None) -> list[Column]:
    """The columns KEY and KEY_err, of a value with its error."""
    name = path[-1]
    return [Column(name, (*path, "value"), unit=unit), Column(f"{name}_err", (*path, "error"), unit=unit)]


def _with_range(name: str, *path: str, unit: str | None = None) -> list[Column]:
    """The columns NAME, NAME_16 and NAME_84, of a posterior's quantiles."""
    return [Column(name + ending, (*path, place), unit=unit) for ending, place in _QUANTILE_ENDINGS.items()]


# Users' programs may count the columns, so new ones go at the end.
COLUMNS = (
    _plain("event", kind=str),
    Column("model", ("model_name",), str),
    _plain("model", "verdict", kind=str),
    _plain("model", "tension"),
    _plain("model", "conclusion", kind=str),
    Column("band", ("band_name",), str),
    *(_plain("band", key) for key in ("f_s", "f_s_err", "f_b", "f_b_err", "dx", "dx_err", "dy", "dy_err")),
    _plain("failure", kind=str),
    Column("f_s_low", ("scan", "low")),
    Column("f_s_high", ("scan", "high")),
    *_with_error("band", "lens_flux"),
    Column("lens_flux_high", ("band", "lens_flux", "high")),
    *_with_error("band", "lens_mag", unit="mag"),
    *_with_error("band", "offset_east", unit="mas"),
    *_with_error("band", "offset_north", unit="mas"),
    *_with_error("model", "source", "colour_0", unit="mag"),
    *_with_error("model", "source", "mag_0", unit="mag"),
    *_with_error("model", "source", "theta_star", unit="uas"),
    *_with_error("model", "lens", "theta_E", unit="mas"),
    *_with_error("model", "lens", "mu_rel", unit="mas / yr"),
    *_with_error("model", "lens", "mass", unit="solMass"),
    *_with_error("model", "lens", "distance", unit="kpc"),
    _plain("band", "lens_mag_limit", unit="mag"),
    _plain("model", "lens", "theta_E_low", unit="mas"),
    _plain("model", "lens", "mu_rel_low", unit="mas / yr"),
    _plain("model", "lens", "mass_low", unit="solMass"),
    _plain("model", "lens", "mass_high", unit="solMass"),
    _plain("model", "lens", "distance_high", unit="kpc"),
    _plain("band", "calibrated", kind=bool),
    _plain("model", "adequate", kind=bool),
    _plain("model", "exact", kind=bool),
    Column("probability", ("odds", "joint")),
    *_with_range("t_0", "model", "posterior", "joint", "t_0", unit="d"),
    *_with_range("u_0", "model", "posterior", "joint", "u_0"),
    *_with_range("t_E", "model", "posterior", "joint", "t_E", unit="d"),
    *_with_range("galactic_mass", "model", "lens", "galactic", "mass", unit="solMass"),
    *_with_range("galactic_distance", "model", "lens", "galactic", "distance", unit="kpc"),
    _plain("model", "lens", "galactic", "remnant"),
    _plain("warnings", kind=int),
)


def rows_of(event: str, results: Json) -> Iterator[Row]:
    """An event's rows, one for each model and band, from its name and its results.json."""
    of_event = {"event": event, "warnings": len(results.get("warnings") or ())}
    models = results.get("models")
    if not models:
        yield _row(of_event)
        return
    scan = results.get("scan") or {}
    for name, model in models.items():
        of_model = {"model_name": name, "model": model, "odds": _find(results, ("odds", "probabilities", name))}
        for band, values in (model.get("bands") or {None: {}}).items():
            of_band = {"band_name": band, "band": values, "scan": scan if scan.get("band") == band else None}
            yield _row(of_event | of_model | of_band)


def failed_row(event: str, failure: str) -> Row:
    """The one row of an event that failed. It shows no numbers: those in its folder may be of older inputs."""
    return _row({"event": event, "failure": " ".join(failure.split())})


def _row(gathered: Json) -> Row:
    return {column.name: _find(gathered, column.path) for column in COLUMNS}


def _find(holder: Any, path: tuple[str | int, ...]) -> Any:
    """What lies at the end of these keys and indices, or None if anything on the way is missing."""
    for key in path:
        if holder is None:
            return None
        holder = holder[key] if isinstance(key, int) else holder.get(key)
    return holder
