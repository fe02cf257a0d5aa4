"""The light curves as a posterior uses them, and the straight line of eq. 1 for many lenses at once."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from lensblend.data.arrays import Array
from lensblend.lensing.curves import LightCurve
from lensblend.lensing.series import gather_series
from lensblend.lensing.solution import ModelSolution
from lensblend.lensing.specs import SourcePhotometry

_BY_ROW = (
    "f_s",
    "f_s_err",
    "offset",
    "mean_magnification",
    "chi2",
)  # the fields of `Lines` that have one for each lens


@dataclass(frozen=True, eq=False)
class EventCurves:
    """The light curves in which a model has fluxes, without its outliers, and with errors scaled as in its fit.

    Attributes:
        curves: The datasets', the best measured first, and then the other observatories'.
        datasets: The names of the first so many.
        magnifications: For each curve, the model's A at its points, shape (m,).
        coordinates: The event's (ra, dec) in degrees, which parallax needs.
    """

    curves: list[LightCurve]
    datasets: list[str]
    magnifications: list[Array]
    coordinates: tuple[float, float] | None

    @classmethod
    def of(
        cls,
        solution: ModelSolution,
        light_curves: Mapping[str, SourcePhotometry],
        observations: Mapping[str, SourcePhotometry],
        limb_darkening: Mapping[str, float],
        coordinates: tuple[float, float] | None,
    ) -> EventCurves:
        """The curves of a `solution`, from the photometry and the limb darkening, by band, that it was solved with."""
        usable = []
        for series in gather_series(light_curves, observations, limb_darkening):
            found = (solution.light_curves if series.has_frames else solution.observations)[series.name]
            if found.fluxes is None:
                continue
            kept = series.used[~found.outliers[series.used] & np.isfinite(found.magnification[series.used])]
            curve = series.photometry.select(kept, series.limb_darkening)
            curve = replace(curve, error=curve.error * found.fluxes.error_factor)
            usable.append(_Usable(series.name, series.has_frames, curve, found.magnification[kept]))
        usable.sort(key=lambda one: (not one.has_frames, -one.signal_to_noise))
        return cls(
            curves=[one.curve for one in usable],
            datasets=[one.name for one in usable if one.has_frames],
            magnifications=[one.magnification for one in usable],
            coordinates=coordinates,
        )

    @property
    def last_epoch(self) -> float:
        """The HJD of the last point of all."""
        return max(float(curve.times[-1]) for curve in self.curves)

    def own_lines(self) -> Lines:
        """The lines of the model itself, as one row."""
        return fit_lines(self.curves, [values[None] for values in self.magnifications])


@dataclass(frozen=True, eq=False)
class _Usable:
    name: str
    has_frames: bool
    curve: LightCurve
    magnification: Array

    @property
    def signal_to_noise(self) -> float:
        """F_s over its error, with the lens held."""
        line = fit_lines([self.curve], [self.magnification[None]])
        return float((line.f_s / line.f_s_err).item())


@dataclass(frozen=True, eq=False)
class Lines:
    """The weighted least-squares line, flux = F_s·A + c, of each of n lenses (rows) in each light curve (columns).

    Given the lens, F_s and the line's height at the mean A are independent and Gaussian, so both can be integrated out.

    Attributes:
        f_s: The slope, shape (n, curves).
        f_s_err: Its 1σ error, shape (n, curves).
        offset: c, shape (n, curves).
        mean_magnification: The weighted mean of A, shape (n, curves).
        height_err: The 1σ error of the weighted mean flux, which is that of c at a given F_s, shape (curves,).
        chi2: Summed over the curves, shape (n,).
    """

    f_s: Array
    f_s_err: Array
    offset: Array
    mean_magnification: Array
    height_err: Array
    chi2: Array

    @classmethod
    def concatenate(cls, parts: Sequence[Lines]) -> Lines:
        """The rows of all these, which are of the same light curves."""
        if len(parts) == 1:
            return parts[0]
        return replace(parts[0], **{name: np.concatenate([getattr(part, name) for part in parts]) for name in _BY_ROW})

    def rows(self, indices: Array) -> Lines:
        """The lines of the lenses with these `indices`, which may repeat."""
        return replace(self, **{name: getattr(self, name)[indices] for name in _BY_ROW})

    def log_flux_volume(self) -> Array:
        """ln ∫ exp(−Δχ²/2) over all the fluxes, shape (n,), up to a constant of the light curves alone.

        The prior is flat in every c, in the first curve's F_s, and in the others' ratios to that. Were it flat in each
        F_s itself, every further telescope would pull the lens towards a brighter source.
        """
        further_curves = self.f_s.shape[1] - 1
        relative_volume = np.log(self.f_s_err / self.height_err).sum(axis=1)
        return relative_volume - further_curves * np.log(np.abs(self.f_s[:, 0]) + 1e-300)


def fit_lines(curves: list[LightCurve], magnifications: list[Array]) -> Lines:
    """Fit every light curve for each of n lenses. `magnifications` has, for each curve, A of shape (n, its points)."""
    shape = (len(magnifications[0]), len(curves))
    f_s = np.empty(shape)
    spread = np.empty(shape)
    mean_magnification = np.empty(shape)
    mean_flux = np.empty(len(curves))
    total_weight = np.empty(len(curves))
    chi2 = np.zeros(shape[0])
    for column, (curve, values) in enumerate(zip(curves, magnifications, strict=True)):
        weight = curve.error**-2.0
        total_weight[column] = weight.sum()
        mean_flux[column] = curve.flux @ weight / total_weight[column]
        mean_magnification[:, column] = values @ weight / total_weight[column]

        flux = curve.flux - mean_flux[column]
        centred = values - mean_magnification[:, column, None]
        covariance = centred @ (weight * flux)
        spread[:, column] = np.square(centred, out=centred) @ weight + 1e-24 * total_weight[column]
        f_s[:, column] = covariance / spread[:, column]
        chi2 += weight @ flux**2 - f_s[:, column] * covariance
    offset = mean_flux - f_s * mean_magnification
    return Lines(f_s, spread**-0.5, offset, mean_magnification, total_weight**-0.5, chi2)


def binned(curve: LightCurve, bins: Array) -> LightCurve:
    """The weighted mean of the points in each bin. `bins`, shape (m,), is each point's label, in order of time."""
    _, index = np.unique(bins, return_inverse=True)
    weight = curve.error**-2.0
    total = np.bincount(index, weight)
    first = curve.times[0]  # a mean of full Julian dates would lose digits
    times = first + np.bincount(index, weight * (curve.times - first)) / total
    return replace(curve, times=times, flux=np.bincount(index, weight * curve.flux) / total, error=total**-0.5)
