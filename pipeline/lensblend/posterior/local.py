"""A binary's posterior as a Gaussian about its best fit. A chain would need days of its magnifications."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from lensblend.data.arrays import Array
from lensblend.lensing.parameters import Parameters
from lensblend.lensing.problem import LOGARITHMIC, FitProblem, predictor
from lensblend.lensing.uncertainty import covariance, flux_slopes
from lensblend.posterior.curves import EventCurves, Lines, fit_lines
from lensblend.posterior.draws import Draws
from lensblend.posterior.prior import ParameterPrior

DRAWS = 12_000


@dataclass(frozen=True, eq=False)
class Curvature:
    """χ² near one lens, to second order in the k coordinates of its fit, which are 0 at that lens.

    Attributes:
        problem: The fit, which turns coordinates into parameters.
        covariance: Of the coordinates, with the fluxes free, shape (k, k).
    """

    problem: FitProblem
    covariance: Array

    @classmethod
    def at(cls, lens: Parameters, free: Sequence[str], event: EventCurves) -> Curvature:
        """At this `lens`, along the parameters named in `free`."""
        origin = np.zeros(len(free))
        problem = FitProblem.of(event.curves, predictor(event.curves, event.coordinates), lens, free).aligned(origin)
        return cls(problem, covariance(problem, origin))

    def correlations(self) -> Array:
        """Of the free parameters themselves, shape (k, k)."""
        slopes = self.problem.slopes(np.zeros(len(self.covariance)))
        of_parameters = slopes @ self.covariance @ slopes.T
        sigmas = np.sqrt(np.diag(of_parameters))
        return of_parameters / np.outer(sigmas, sigmas)

    def lines(self, x: Array) -> Lines:
        """The fluxes and χ² at the coordinates `x`, shape (n, k).

        ln F_s and the baseline's flux, F_s + c, are taken as linear in `x`, since they are nearly so along the valley.
        """
        origin = np.zeros(x.shape[1])
        centre = fit_lines(list(self.problem.curves), [one[None] for one in self.problem.magnifications(origin)])
        f_s_change, offset_change = np.einsum("cfk,nk->fnc", flux_slopes(self.problem, origin), x)
        growth = np.exp(np.clip(f_s_change / centre.f_s, -10, 10))
        baseline = centre.f_s + centre.offset + f_s_change + offset_change
        return Lines(
            f_s=centre.f_s * growth,
            f_s_err=centre.f_s_err * growth,
            offset=baseline - centre.f_s * growth,
            mean_magnification=1 + (centre.mean_magnification - 1) / growth,
            height_err=centre.height_err,
            chi2=centre.chi2 + np.einsum("nk,kn->n", x, np.linalg.solve(self.covariance, x.T)),
        )


def sample_locally(
    lens: Parameters, free: Sequence[str], event: EventCurves, prior: ParameterPrior, rng: np.random.Generator
) -> Draws:
    """Draws from the Gaussian about a minimum of χ², weighted by the prior. The weights' sum is Laplace's evidence.

    Args:
        lens: Every parameter at the minimum.
        free: The names of those that were fitted.
        event: The light curves.
        prior: On those parameters and on F_s.
        rng: The source of randomness.
    """
    curvature = Curvature.at(lens, free, event)
    problem = curvature.problem
    x = rng.multivariate_normal(np.zeros(len(free)), curvature.covariance, DRAWS, method="eigh")
    lowest, highest = problem.bounds
    x = x[((x >= lowest) & (x <= highest)).all(axis=1)]
    parameters = dict(zip(free, np.transpose([problem.values(one) for one in x]), strict=True))
    lines = curvature.lines(x)

    log_prior = prior.log_density({**parameters, "f_s": lines.f_s[:, 0]})
    log_jacobian = sum(np.log(axis.unit) for axis in problem.axes)
    log_jacobian += sum(np.log(parameters[name]) for name in free if name in LOGARITHMIC)
    log_gaussian_volume = 0.5 * np.linalg.slogdet(2 * np.pi * curvature.covariance).logabsdet
    own_chi2 = event.own_lines().chi2
    above_own_fit = curvature.lines(np.zeros((1, len(free)))).chi2 - own_chi2  # not 0 for the other sign of u_0
    log_weight = log_prior + log_jacobian + log_gaussian_volume + lines.log_flux_volume() - above_own_fit / 2
    return replace(
        Draws.of(parameters, lines, len(event.datasets), rng),
        delta_chi2=lines.chi2 - own_chi2,
        log_prior=log_prior,
        log_weight=log_weight - np.log(DRAWS),
    )
