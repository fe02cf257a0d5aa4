"""The points of a light curve, the flags that mark those not to be trusted, and their zero point."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntFlag

import numpy as np

from lensblend.data.arrays import Position
from lensblend.data.value import Value
from lensblend.errors import StageError
from lensblend.lensing.specs import SourcePhotometry


class Flag(IntFlag):
    """Why a point of the light curve is not to be trusted. 0 is good."""

    CORE_SATURATED = 1  # and the wings do not measure the source well
    CORE_BAD_PIXEL = 2
    CORE_COSMIC_RAY = 4
    CORE_NO_DATA = 8  # off the frame
    POOR_FIT = 16
    NO_TIME = 32  # the header gave no time of day, where those of other frames did
    POOR_SUBTRACTION = 64  # far more of the frame than is usual does not look like the reference
    CROSSED = 1024  # something that passed through the field, such as a satellite's trail, lies on the source


@dataclass(frozen=True, kw_only=True)
class Point:
    """One frame's measurements of the source. Fluxes are in the unit of the dataset's reference."""

    name: str
    band: str
    hjd: float
    bjd_tdb: float
    delta_flux: float
    delta_flux_err: float
    photon_err: float = 0.0  # the part of that error which photon noise explains
    crowded_flux: float
    crowded_flux_err: float
    centroid: Position  # of the source and its blend together, less the source's position
    centroid_err: float  # on each axis
    centre: Position | None = None  # of the source's own light in this frame, whose PSF can be lopsided
    fwhm: float  # pixels
    sky: float  # in the frame's own units
    scale: float  # the frame's flux scale over the reference's
    flag: int
    from_wings: bool = False  # the core is saturated
    dataset: str = ""  # the band, in the points that lensblend 0.1 stored

    def __post_init__(self) -> None:
        object.__setattr__(self, "dataset", self.dataset or self.band)


@dataclass(frozen=True, kw_only=True)
class ApertureCheck:
    """The source's changes as an aperture measures them on the differences, against those that the PSF measures."""

    ratio: float  # aperture over PSF: a little under 1, for the wings beyond the aperture
    error: float
    frames: int
    failed: bool  # the ratio is certainly too far from 1


@dataclass(frozen=True, kw_only=True)
class FluxCalibration:
    """The regression of crowded-field flux on difference flux: flux = delta_flux + zero_point."""

    zero_point: float
    zero_point_err: float  # the whole error, confusion included
    confusion: float  # the part of that error which unresolved and crowding stars cause
    slope: float  # with the slope left free: 1 if the two kinds of photometry share a scale
    slope_err: float
    fwhm: float  # pixels: the median over the frames
    blend_radius: float = 0.0  # pixels: the light within it counts as F_b
    error_factor: float  # the scatter of constant stars like the source over their photon errors
    check_stars: int
    aperture: ApertureCheck | None = None  # None if too few frames show the source whole


def check_good_points(points: Sequence[Point]) -> None:
    """Raise a `StageError` that counts the flags, if they leave fewer than the two points that any model needs."""
    flagged = [Flag(point.flag) for point in points if point.flag]
    if flagged and len(points) - len(flagged) < 2:
        counts = Counter(str(flag.name) for flags in flagged for flag in flags)
        causes = ", ".join(f"{count} {name}" for name, count in counts.most_common())
        raise StageError(
            f"{len(flagged)} of the light curve's {len(points)} points are flagged ({causes}), which leaves too few "
            "for any model. Check that [target] is not on or beside a saturated star, a defect or an edge."
        )


_CORE_MASKED = Flag.CORE_SATURATED | Flag.CORE_BAD_PIXEL | Flag.CORE_COSMIC_RAY | Flag.CORE_NO_DATA


def source_photometry(points: Sequence[Point], calibration: FluxCalibration) -> SourcePhotometry:
    """One dataset's difference fluxes, in order of time, and their zero point, in the form that `solve_model` takes."""
    return SourcePhotometry(
        times=np.array([point.hjd for point in points]),
        flux=np.array([point.delta_flux for point in points]),
        error=np.array([point.delta_flux_err for point in points]),
        band=points[0].band,
        good=np.array([point.flag == 0 for point in points]),
        zero_point=Value(calibration.zero_point, calibration.zero_point_err),
        epoch_names=[point.name for point in points],
        core_masked=np.array([point.from_wings or bool(point.flag & _CORE_MASKED) for point in points]),
    )
