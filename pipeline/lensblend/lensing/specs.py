"""The ways of stating a model A(t), and the photometry against which `solve_model` solves one."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from lensblend.data.arrays import Array
from lensblend.data.site import Orbit
from lensblend.data.value import Value
from lensblend.errors import InputError
from lensblend.lensing.curves import LightCurve
from lensblend.lensing.parameters import POINT_LENS, Parameters, check_errors, check_names
from lensblend.lensing.table import MagnificationTable


@dataclass(frozen=True)
class GivenLens:
    """A lens whose parameters are taken as they are.

    Attributes:
        parameters: As for `magnification`. Dates may be shortened, as HJD − 2450000 or HJD − 2460000.
        limb_darkening: The linear coefficient u of each band. In a band without one the source is a uniform disc.
        errors: The 1σ errors of any of the parameters, as published. With none, the lens is taken as exact.
    """

    parameters: Parameters
    limb_darkening: Mapping[str, float] = field(default_factory=dict)
    errors: Mapping[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        check_errors(self.errors, self.parameters)


@dataclass(frozen=True, eq=False)
class SampledLens:
    """A lens given by samples of its posterior, from any code.

    Attributes:
        samples: Each parameter's values, shape (n,), by its name as for `magnification`. Dates may be shortened.
        weights: Shape (n,), none negative. None means that they are equal.
        parameters: Those that the samples lack, such as t_0_par. If it gives every sampled one too, as a best fit
            does, B is made there.
        limb_darkening: As for `GivenLens`.
        description: A sentence on how the samples' file was read.
    """

    samples: Mapping[str, Array]
    weights: Array | None = None
    parameters: Parameters = field(default_factory=dict)
    limb_darkening: Mapping[str, float] = field(default_factory=dict)
    description: str = ""

    def __post_init__(self) -> None:
        """Refuse samples that are incomplete, ragged, all alike, or at odds with `parameters`."""
        object.__setattr__(self, "samples", {name: np.asarray(one, float) for name, one in self.samples.items()})
        if lacking := [name for name in POINT_LENS if name not in {**self.samples, **self.parameters}]:
            raise InputError(f"The samples lack {', '.join(lacking)}. Add the column, or give it in `parameters`.")
        check_names({**self.samples, **self.parameters})
        columns = [*self.samples.values(), *([] if self.weights is None else [np.asarray(self.weights, float)])]
        if len({column.shape for column in columns}) != 1 or columns[0].ndim != 1 or not np.isfinite(columns).all():
            raise InputError("The samples and their weights must be lists of finite numbers, all of one length.")
        if (self.sample_weights < 0).any() or np.count_nonzero(self.sample_weights) < 2:
            raise InputError("The samples' weights cannot be negative, and at least two must be positive.")
        if not any(np.ptp(values) for values in self.samples.values()):
            raise InputError("All the samples are the same. Give those values as `parameters` instead.")
        twice = [name for name in self.samples if name in self.parameters]
        if twice and len(twice) < len(self.samples):
            raise InputError(
                f"`parameters` gives {', '.join(twice)}, which the samples hold too. Give there only what they lack, "
                "or else a whole best fit."
            )

    @property
    def sample_weights(self) -> Array:
        """The weight of each sample, shape (n,)."""
        if self.weights is None:
            return np.ones(len(next(iter(self.samples.values()))))
        return np.asarray(self.weights, float)

    def central_parameters(self) -> dict[str, float]:
        """The lens for which B is made: `parameters`, completed by the sample that lies nearest to the medians.

        The medians themselves may lie off a curved valley of χ², or between two solutions.
        """
        weights = self.sample_weights
        distance = np.where(weights > 0, 0.0, np.inf)
        for values in self.samples.values():
            low, median, high = np.quantile(values, [0.16, 0.5, 0.84], weights=weights, method="inverted_cdf")
            if high > low:
                distance += ((values - median) / (high - low)) ** 2
        nearest = distance.argmin()
        return {**{name: float(values[nearest]) for name, values in self.samples.items()}, **self.parameters}


@dataclass(frozen=True)
class FittedLens:
    """One lens, fitted to all the light curves together. With no arguments, a point lens is searched for.

    Attributes:
        parameters: Where the fit starts. A single lens finds whichever of t_0, u_0 and t_E are missing.
        limb_darkening: As for `GivenLens`.
        fixed: The names of the parameters that keep their starting values.
    """

    parameters: Parameters = field(default_factory=dict)
    limb_darkening: Mapping[str, float] = field(default_factory=dict)
    fixed: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if unknown := [name for name in self.fixed if name not in self.parameters]:
            raise InputError(f"`fixed` names {', '.join(unknown)}, for which `parameters` gives no value.")


@dataclass(frozen=True)
class SourceFraction:
    """No lens model, only a claim about the source's share of the light at baseline.

    Attributes:
        fraction: F_s / (F_s + F_b), the same in every light curve. Above 1, F_b is negative.
        baseline: Two HJDs, full or shortened, between which A = 1.
    """

    fraction: float
    baseline: tuple[float, float]

    def __post_init__(self) -> None:
        if not 0 < self.fraction < np.inf:
            raise InputError(f"The source fraction, {self.fraction}, must be a positive number.")


ModelSpec = GivenLens | SampledLens | FittedLens | MagnificationTable | SourceFraction


@dataclass(frozen=True)
class SourcePhotometry:
    """The light curve of one dataset (one telescope and filter), with every epoch, good or not.

    Attributes:
        times: Full HJDs, shape (n,), in any order.
        flux: Shape (n,), in the dataset's own unit: usually the difference flux. NaN where none was measured.
        error: The 1σ error of `flux`, shape (n,).
        band: Chooses the limb darkening. Several datasets may share a band.
        good: Shape (n,). An epoch marked False gets a magnification but has no say in a fit. None means all are good.
        zero_point: What to add to `flux` for the total flux F_s A + F_b.
        epoch_names: What warnings call each epoch, such as its frame's name. Without them they give its date.
        core_masked: Shape (n,). True where the source's core is masked, so that the measured flux stands in for it in
            B and S. None means nowhere.
        orbit: Of the telescope, if it is in space.
    """

    times: Array
    flux: Array
    error: Array
    band: str | None = None
    good: Array | None = None
    zero_point: Value = field(default=Value(0.0, 0.0))
    epoch_names: Sequence[str] | None = None
    core_masked: Array | None = None
    orbit: Orbit | None = None

    def __post_init__(self) -> None:
        for name in ("times", "flux", "error"):
            object.__setattr__(self, name, np.asarray(getattr(self, name), float))
        columns = [self.times, self.flux, self.error, self.good, self.epoch_names]
        shapes = [np.shape(column) for column in columns if column is not None]
        if self.times.ndim != 1 or len(set(shapes)) > 1:
            raise InputError(f"A light curve's columns must be lists of one length, but their shapes are {shapes}.")
        if not np.isfinite(self.times).all():
            raise InputError("Every time of a light curve must be a finite number.")

    def usable(self) -> Array:
        """The indices of the good epochs that have a finite flux and a positive error, in order of time."""
        usable = np.isfinite(self.flux) & np.isfinite(self.error) & (self.error > 0)
        indices = np.flatnonzero(usable if self.good is None else usable & np.asarray(self.good, bool))
        return indices[np.argsort(self.times[indices], kind="stable")]

    def select(self, indices: Array, limb_darkening: float = 0.0) -> LightCurve:
        """Some of the epochs, in the form that a fit takes.

        Args:
            indices: Theirs, shape (m,), in order of time, as `usable` gives them.
            limb_darkening: The linear coefficient u of the source in this band.
        """
        return LightCurve(self.times[indices], self.flux[indices], self.error[indices], limb_darkening, self.orbit)

    def names(self, chosen: Array) -> list[str]:
        """The names of the epochs at which the boolean array `chosen`, shape (n,), is true."""
        if self.epoch_names is None:
            return [f"HJD {time:.4f}" for time in self.times[chosen]]
        return [self.epoch_names[index] for index in np.flatnonzero(chosen).tolist()]

    def label(self, name: str) -> str:
        """What messages call the dataset of this name."""
        return f"band {name}" if name == self.band else f"dataset {name!r}"


def date_span(light_curves: Iterable[SourcePhotometry]) -> tuple[float, float]:
    """The first and the last HJD of all these light curves."""
    times = np.concatenate([photometry.times for photometry in light_curves])
    return float(times.min()), float(times.max())
