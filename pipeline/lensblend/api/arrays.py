"""What a program gives `register` and `analyse`, checked and put in the form that the steps take."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from astropy.nddata import NDData, VarianceUncertainty
from astropy.time import Time
from astropy.wcs import WCS
from numpy.typing import ArrayLike

from lensblend.data.arrays import Array
from lensblend.data.site import Site
from lensblend.errors import InputError
from lensblend.io.times import corrected_dates, light_times
from lensblend.settings.schema import Settings
from lensblend.steps.prepare import GivenFrame

Direction = tuple[float, float]  # ra and dec, in degrees

_EARLIEST_HJD = 2_000_000


def given_frames(
    frames: Sequence[ArrayLike | NDData],
    times: ArrayLike | Time,
    *,
    bands: str | Sequence[str],
    datasets: Sequence[str] | None,
    names: Sequence[str],
    direction: Direction | None,
    site: tuple[float, float] | None,
) -> list[GivenFrame]:
    """Join each frame to its time, band, dataset and name. The arguments are those of `register`."""
    hjd, bjd_tdb = _dates(times, direction)
    band_names = [bands] * len(frames) if isinstance(bands, str) else [str(band) for band in bands]
    if hjd.ndim != 1 or not len(frames) == len(hjd) == len(band_names):
        raise InputError(f"There are {len(frames)} frames, but {hjd.size} times and {len(band_names)} bands.")
    if len(frames) < 2 or not np.isfinite(hjd).all():
        raise InputError("At least two frames are needed, and each must have a finite time.")
    if len(set(names)) != len(frames) or len(names) != len(frames):
        raise InputError(f"There are {len(frames)} frames, but {len(set(names))} different names.")
    dataset_names = _dataset_names(datasets, band_names)

    given = []
    for index, frame in enumerate(frames):
        planes = _planes_of(frame)
        given.append(
            GivenFrame(
                name=names[index],
                hjd=float(hjd[index]),
                bjd_tdb=float(bjd_tdb[index]),
                band=band_names[index],
                dataset=dataset_names[index],
                site=Site(*site) if site else None,
                **vars(planes),
            )
        )
    return given


def refuse_settings_for_files(settings: Settings) -> None:
    """Settings that say how to find or read files would be ignored on arrays, so they are an error."""
    tables = {"instrument": settings.instrument} | {f"datasets.{name}": one for name, one in settings.datasets.items()}
    for name, table in tables.items():
        for key in sorted(table.model_fields_set & {"chip", "cards", "files", "header", "calibration"}):
            raise InputError(f"{key} in [{name}] applies to files, and these frames are arrays. Remove it.")


def _dates(times: ArrayLike | Time, direction: Direction | None) -> tuple[Array, Array]:
    """Each frame's HJD and BJD. Numbers are HJDs already, and a `Time` is that of the observatory's clock."""
    if isinstance(times, Time) or (isinstance(times, Sequence) and times and isinstance(times[0], Time)):
        if direction is None:
            raise InputError(
                "A Time is corrected to the Sun, which needs the event's place. Give coordinates=(ra, dec), or give "
                "the times as HJDs."
            )
        return corrected_dates(np.atleast_1d(Time(times).utc.jd), direction)
    try:
        hjd = np.atleast_1d(np.asarray(times, float))
    except (TypeError, ValueError):
        raise InputError("The times must be numbers, each frame's HJD at mid-exposure, or an astropy Time.") from None
    if hjd.ndim != 1 or not (hjd > _EARLIEST_HJD).all():
        return hjd, np.full(hjd.shape, np.nan)
    at_earth = hjd - light_times(hjd, direction)[0] if direction else hjd
    return hjd, corrected_dates(at_earth, direction)[1]


def _dataset_names(datasets: Sequence[str] | None, bands: Sequence[str]) -> Sequence[str | None]:
    """The name of each frame's dataset, each of which must be of one band."""
    if datasets is None:
        return [None] * len(bands)
    names = [str(name) for name in datasets]
    if isinstance(datasets, str) or len(names) != len(bands):
        raise InputError(f"`datasets` must name the dataset of each of the {len(bands)} frames.")
    band_of: dict[str, str] = {}
    for name, band in zip(names, bands, strict=True):
        if band_of.setdefault(name, band) != band:
            raise InputError(
                f"The dataset {name!r} has frames of {band_of[name]} and of {band}. Give each band its own."
            )
    return names


@dataclass(frozen=True, eq=False)
class _Planes:
    image: Array
    mask: Array | None
    variance: Array | None = None
    wcs: dict[str, str | float | int] | None = None


def _planes_of(frame: ArrayLike | NDData) -> _Planes:
    """The parts of a `CCDData`, a masked array or a plain one."""
    if not isinstance(frame, NDData):
        return _Planes(np.ma.getdata(frame), np.ma.getmaskarray(np.ma.asarray(frame)))
    variance = None if frame.uncertainty is None else frame.uncertainty.represent_as(VarianceUncertainty).array
    has_wcs = isinstance(frame.wcs, WCS) and frame.wcs.has_celestial
    return _Planes(frame.data, frame.mask, variance, dict(frame.wcs.to_header(relax=True)) if has_wcs else None)
