"""The layouts of the surveys' tables of photometry. To add one, add an entry here and a row to its test."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from lensblend.data.arrays import Array
from lensblend.io.tables.brightness import NO_MAGNITUDE, ZERO_POINT
from lensblend.io.tables.cells import number
from lensblend.io.tables.columns import Columns
from lensblend.io.tables.layout import Layout, Measurement
from lensblend.lensing.dates import MJD_ZERO

_GAIA_ZERO = 2455197.5  # 2010 January 1
_ZTF_ZERO_POINT = "zpdiff|magzpsci"  # as the forced photometry service names it, and as the alerts do
_ZTF_SIGN = "isdiffpos|unforced_mag_status"
_SIGNS = dict.fromkeys(["t", "true", "1", "1.0", "+1", "positive"], 1.0)
_SIGNS |= dict.fromkeys(["f", "false", "0", "0.0", "-1", "-1.0", "negative"], -1.0)


def _is_clear(cell: str) -> bool:
    """Whether a flag is not raised."""
    return cell.lower() in ("false", "f") or number(cell, ".") == 0


def _is_mostly_unmasked(cell: str) -> bool:
    """Whether the share of the PSF that fell on good pixels is at least 0.9."""
    return (number(cell, ".") or 0) >= 0.9


def _is_harmless_status(cell: str) -> bool:
    """Whether ZTF's `procstatus`, such as 56,57, leaves the flux sound.

    57 says that no star of the reference is near, and 62 that the dates requested began before the survey did.
    """
    return {number(code, ".") for code in cell.split(",")} <= {0, 57, 62}


def _to_one_zero_point(table: Columns, name: str) -> Array:
    """The factor that takes each row's flux from its own zero point, in the column of that name, to ours."""
    zero_points = table.numbers(table.first_of(name))
    is_possible = (zero_points > 0) & (zero_points < NO_MAGNITUDE)
    return 10 ** (0.4 * (ZERO_POINT - np.where(is_possible, zero_points, np.nan)))


def _sign_of_alert(table: Columns) -> Array:
    """+1 where the star was brighter than in ZTF's reference, −1 where it was fainter, and NaN for a limit."""
    return np.array([_SIGNS.get(cell.lower(), np.nan) for cell in table.cells[table.first_of(_ZTF_SIGN)]])


def _sign_of_atlas_magnitude(table: Columns) -> Array:
    """ATLAS writes a negative flux's magnitude with a minus."""
    return np.sign(table.numbers(table.first_of("m")))


def _gaia_transit_errors(magnitudes: Array) -> Array:
    """The scatter of one transit at these G, in magnitudes, by equation 10.11 of the Gaia DR3 documentation."""
    return np.sqrt(30) * 10 ** (0.17 * np.clip(magnitudes, 13.5, NO_MAGNITUDE) - 5.1)


def _is_pysis(table: Columns) -> bool:
    """Others also write `delta_flux`. pySIS writes it with a backslash, and ends its rows with fwhm, sky and secz."""
    labels = [heading.label for heading in table.headings]
    if not any(labels):
        return ".pysis" in table.path.suffixes and len(labels) in (6, 8)
    return "\\Delta_flux" in labels or (table.has("delta_flux") and table.has("secz"))


def _gaia_band(band: str) -> Layout:
    """Gaia's epoch photometry with columns for each band, under the archive's names or VizieR's."""
    flux = "g_transit_flux" if band == "G" else f"{band}_flux"
    time = "g_transit_time|TimeG" if band == "G" else f"{band}_obs_time|Time{band}"
    return Layout(
        "Gaia epoch photometry",
        needs=(time,),
        measurements=(Measurement(f"{flux}|F{band}", f"{flux}_error|e_F{band}"),),
        time=time,
        time_zero=_GAIA_ZERO,
        barycentric=True,
        band=band,
        quality={f"variability_flag_{band}_reject|{band}rVFlag": _is_clear, "rejected_by_photometry": _is_clear},
    )


def _space_photometer(name: str, quality: str, time_zero: float) -> Layout:
    """A light curve of Kepler's or TESS's pipeline. PDCSAP_FLUX has lost its slow trends, and some of an event."""
    return Layout(
        name,
        needs=("time", quality),
        measurements=(Measurement("sap_flux", "sap_flux_err"),),
        time="time",
        time_zero=time_zero,
        barycentric=True,
    )


def _counts(value: str, error: str, zero_point: str) -> Measurement:
    """Fluxes in the counts of each row's own image, whose magnitude of one count is in the column `zero_point`."""
    note = "each brought from its own zero point to one"
    return Measurement(value, error, "fluxes", partial(_to_one_zero_point, name=zero_point), note, needs=zero_point)


def _signed_magnitudes(value: str, error: str, sign: Callable[[Columns], Array] = _sign_of_alert) -> Measurement:
    """The magnitudes of the sizes of differences."""
    return Measurement(value, error, "magnitudes", sign, "as differences, each with its sign")


_ZTF_FORCED = (
    _counts("forcediffimflux", "forcediffimfluxunc", _ZTF_ZERO_POINT),
    _counts("forcediffimfluxap", "forcediffimfluxuncap", _ZTF_ZERO_POINT),
)
_ZTF_QUALITY = {
    "procstatus": _is_harmless_status,
    "infobitssci": _is_clear,
    "tag": lambda cell: cell != "badquality",  # Fink's
}
_RUBIN_FLAGS = ("psfFlux_flag", "psfDiffFlux_flag", "invalidPsfFlag", "diff_PixelFlags_nodataCenter")
_RUBIN_PIXEL_FLAGS = ("bad", "edge", "crCenter", "saturatedCenter", "suspectCenter")

# The first that fits is taken.
LAYOUTS = (
    Layout("KMTNet pySIS", test=_is_pysis, flux_sign=-1),
    Layout("KMTNet DIA", test=lambda table: ".diapl" in table.path.suffixes, time_zero=2400000.0),
    Layout(
        "ZTF alerts",
        needs=(_ZTF_SIGN,),
        measurements=(
            _signed_magnitudes("magpsf", "sigmapsf"),
            _signed_magnitudes("unforced_mag", "unforced_mag_error"),  # Lasair's
            _signed_magnitudes("mag", "e_mag|magerr"),  # ALeRCE's and ANTARES's
            _signed_magnitudes("magap", "sigmagap"),
            Measurement("forced_ujy", "forced_ujy_error"),  # Lasair's
            *_ZTF_FORCED,
        ),
        time="hjd|jd|mjd",
        quality=_ZTF_QUALITY,
        series="rfid",
    ),
    Layout(
        "ZTF forced photometry",
        measurements=_ZTF_FORCED,
        time="hjd|jd|mjd",
        quality=_ZTF_QUALITY,
        series="rfid|field",
    ),
    Layout(
        "ZTF alerts without their signs",
        test=lambda table: any(heading.label.endswith(("magpsf", "ant_mag")) for heading in table.headings),
        measurements=(
            Measurement(
                "magpsf|ant_mag",
                "sigmapsf|ant_magerr",
                "magnitudes",
                warning="holds the magnitudes of differences, but not `isdiffpos`, so each is taken as positive. If "
                "the star was magnified in the survey's reference image, download that column too.",
            ),
        ),
    ),
    Layout(
        "ATLAS forced photometry",
        needs=("mjd", "uJy", "duJy"),
        measurements=(Measurement("uJy", "duJy"), _signed_magnitudes("m", "dm", _sign_of_atlas_magnitude)),
        quality={"err": _is_clear},
    ),
    Layout(
        "ASAS-SN Sky Patrol",
        needs=("limit", "fwhm"),
        measurements=(Measurement("flux", "flux_err|flux_error"),),  # a faint star's magnitude is only the limit
    ),
    Layout(
        "a Gaia alert",
        test=lambda table: all(heading.role != "error" for heading in table.headings),
        measurements=(
            Measurement(
                "averagemag",
                "averagemag",
                "magnitudes",
                estimate_errors=_gaia_transit_errors,
                warning="gives no errors, so each is taken as the usual scatter of one Gaia transit.",
            ),
        ),
    ),
    Layout(
        "Gaia epoch photometry",
        needs=("time", "band", "rejected_by_photometry|rejected_by_variability|transit_id"),
        measurements=(Measurement("flux", "flux_error"),),
        time="time",
        time_zero=_GAIA_ZERO,
        barycentric=True,
        quality={"rejected_by_photometry": _is_clear, "rejected_by_variability": _is_clear},
    ),
    *map(_gaia_band, ("G", "BP", "RP")),
    Layout(
        "Rubin sources",
        needs=("midpointMjdTai|expMidptMJD|midPointTai",),
        measurements=(
            Measurement("psfDiffFlux", "psfDiffFluxErr"),  # of a forced source, whose psfFlux has its neighbours in it
            Measurement("psfFlux|psFlux", "psfFluxErr|psFluxErr"),
            Measurement("scienceFlux", "scienceFluxErr"),
        ),
        time="midpointMjdTai|expMidptMJD|midPointTai",
        time_zero=MJD_ZERO,
        quality=dict.fromkeys([*_RUBIN_FLAGS, *(f"pixelFlags_{flag}" for flag in _RUBIN_PIXEL_FLAGS)], _is_clear),
        series="diaObjectId|objectId",
    ),
    Layout(
        "Pan-STARRS detections",
        needs=("obsTime", "filterID|objID|detectID"),
        measurements=(Measurement("psfFlux|FpsfFlux", "psfFluxErr|FpsfFluxErr"),),
        time="obsTime",
        time_zero=MJD_ZERO,
        quality={"psfQfPerfect|FpsfQfPerfect": _is_mostly_unmasked},
        series="objID",
    ),
    Layout("sncosmo photometry", needs=("zpsys|magsys",), measurements=(_counts("flux", "fluxerr", "zp"),)),
    _space_photometer("a Kepler light curve", "sap_quality", 2454833.0),
    _space_photometer("a TESS light curve", "quality", 2457000.0),
    Layout(
        "an AAVSO report",
        needs=("validation_flag|val_flag",),
        quality={"validation_flag|val_flag": lambda cell: cell.upper() not in ("T", "D")},  # discrepant
    ),
)


def recognise(table: Columns, band: str | None) -> Layout:
    """Find a table's layout.

    Args:
        table: Any table of photometry.
        band: The setting, which chooses among layouts that differ only in their band.

    Returns:
        The entry of `LAYOUTS` that fits; or one that states nothing.
    """
    fitting = [layout for layout in LAYOUTS if layout.fits(table)]
    of_band = [layout for layout in fitting if band and layout.band == band.upper()]
    return (of_band or fitting or [Layout()])[0]
