"""What `solve_model` returns."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from lensblend.data.arrays import Array

ModelKind = Literal["given", "fitted", "table", "source-fraction"]


@dataclass(frozen=True)
class SourceAndBlend:
    """The two fluxes of F = F_s A + F_b (eq. 1) in one light curve, in that light curve's unit. Errors are 1σ.

    Attributes:
        f_s_err: Includes the errors of fitted lens parameters.
        f_b_err: Includes those too, and the zero point's.
        f_s_model_err: The part of `f_s_err` that fitted lens parameters cause. 0 if none were fitted.
        f_b_model_err: The same for `f_b_err`.
        chi2: With the errors as quoted. For a source fraction, of the baseline about its mean.
        points: The number of epochs that `chi2` counts.
        error_factor: By which the quoted errors were enlarged, for excess or correlated scatter.
    """

    f_s: float
    f_s_err: float
    f_b: float
    f_b_err: float
    f_s_model_err: float
    f_b_model_err: float
    chi2: float
    points: int
    error_factor: float


@dataclass(frozen=True)
class CurveSolution:
    """A model's account of one light curve. The arrays have shape (n,), in the order of that light curve's epochs.

    Attributes:
        magnification: A at every epoch, good or not. NaN where the model does not say: beyond the ends of a table, or
            throughout if a source fraction has no baseline in this light curve.
        fluxes: None if this light curve cannot separate F_s from F_b, as when it saw only the baseline.
        outliers: True for each good epoch that the fit left out.
        measured_magnification: The A that an epoch's own flux gives, where it is an outlier or the source's core is
            masked. NaN at the others.
    """

    magnification: Array
    fluxes: SourceAndBlend | None
    outliers: Array
    measured_magnification: Array | None = None

    @property
    def for_images(self) -> Array:
        """A at every epoch, as B and S take it. With the model's A, a measured flux would leave its whole miss in B."""
        if self.measured_magnification is None:
            return self.magnification
        return np.where(np.isfinite(self.measured_magnification), self.measured_magnification, self.magnification)


@dataclass(frozen=True)
class SampledModel:
    """A model to draw: straight lines between these samples follow it through its peak and caustics.

    Attributes:
        times: Full HJDs, shape (m,), increasing.
        magnification: A at those times, with the limb darkening of each dataset that has fluxes, by its name.
    """

    times: Array
    magnification: dict[str, Array]


@dataclass(frozen=True)
class Correlations:
    """The correlation matrix of the fitted `parameters`, and then of the `f_s_model_err` of each of `datasets`."""

    parameters: list[str]
    datasets: list[str]
    matrix: list[list[float]]


@dataclass(frozen=True)
class OtherSign:
    """The best fit with parallax whose u_0 has the other sign. `delta_chi2` is its χ² less the model's own."""

    parameters: dict[str, float]
    delta_chi2: float


@dataclass(frozen=True)
class ModelSolution:
    """A model solved against light curves.

    Attributes:
        parameters: The lens parameters with full dates, or `source_fraction`. For a table, those that came with it.
        errors: The 1σ error of each parameter that was fitted, or was given with errors or samples.
        light_curves: One for every dataset, under the name that it was given.
        adequate: False where the light curves plainly reject the model.
        warnings: What the user must be told, as sentences that can follow the model's name and a colon.
        observations: One for every other observatory's light curve. A source fraction has none.
        sampled: None for a source fraction, which gives A only at the epochs.
        set_aside: The names of the `observations` that contradict the frames. They have no fluxes, and no say.
        correlations: None unless the model was fitted, or has a posterior.
        other_sign: None unless parallax was fitted, and χ² has a minimum with each sign of u_0.
    """

    kind: ModelKind
    parameters: dict[str, float]
    errors: dict[str, float]
    light_curves: dict[str, CurveSolution]
    adequate: bool
    warnings: list[str]
    observations: dict[str, CurveSolution] = field(default_factory=dict)
    sampled: SampledModel | None = None
    correlations: Correlations | None = None
    set_aside: tuple[str, ...] = ()
    other_sign: OtherSign | None = None
