"""The first stage of a fit: rough minima of χ² from several starts, ranked so that a wild point cannot choose."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lensblend.data.arrays import Array, robust_sigma
from lensblend.lensing import residuals
from lensblend.lensing.curves import LightCurve
from lensblend.lensing.parameters import POINT_LENS, Parameters, has_parallax, is_binary
from lensblend.lensing.problem import FitProblem, Predict
from lensblend.lensing.search import point_lens_starts

ROUGH_TOLERANCE = 0.003  # for `FitProblem.solve`
FAR_PARALLAX = 0.5  # a start for π_E,N beyond most events' own, from which a fit finds a second solution


@dataclass(frozen=True, eq=False)
class Minimum:
    """Where one start led.

    Attributes:
        parameters: Every lens parameter.
        kept: For each curve, True at the points that were fitted, shape (n,).
        pulls: The residuals of all the curves' points, fitted or not, over their quoted errors, shape (total n,).
    """

    parameters: dict[str, float]
    kept: list[Array]
    pulls: Array


def descend(
    curves: Sequence[LightCurve], predict: Predict, start: Parameters, free: Sequence[str], kept: list[Array]
) -> Minimum:
    """The minimum of χ² nearest to the lens `start`, over the parameters named in `free` and the points `kept`."""
    problem = FitProblem.of(curves, predict, start, free).weighted(kept)
    x = problem.solve(np.zeros(len(free)), tolerance=ROUGH_TOLERANCE)
    return Minimum(problem.parameters(x), kept, np.concatenate(problem.pulls(x)))


def best_first(minima: Sequence[Minimum]) -> list[Minimum]:
    """The minima in order of a χ² in which a point beyond the threshold for outliers counts only logarithmically."""
    scatter = max(1.0, min(robust_sigma(minimum.pulls) for minimum in minima))
    threshold = residuals.OUTLIER_SIGMAS * scatter
    return sorted(minima, key=lambda minimum: np.log1p((minimum.pulls / threshold) ** 2).sum())


def whole_starts(curves: Sequence[LightCurve], kept: Sequence[Array], start: Parameters) -> list[dict[str, float]]:
    """Whole sets of starting parameters: `start`, completed by a grid search if it lacks t_0, u_0 or t_E."""
    if all(name in start for name in POINT_LENS):
        guesses = [dict(start)]
    else:
        weights = [keep / curve.error**2 for curve, keep in zip(curves, kept, strict=True)]
        guesses = [{**found, **start} for found in point_lens_starts(curves, weights)]
    if has_parallax(start):
        for guess in guesses:
            guess.setdefault("t_0_par", guess["t_0"])  # the frame of reference must stay put while t_0 moves
    return guesses


def parallax_starts(solution: Parameters, free: Sequence[str]) -> list[dict[str, float]]:
    """Starts from which to find the rivals of one solution with parallax, on both sides of the lens.

    The bulge lies near the ecliptic, where the Earth accelerates almost due east or west. So the mirror image of a
    path, with u_0, alpha and π_E,N reversed, gives nearly the same light curve (Skowron et al. 2011, ApJ 738, 87). A
    single lens may also have a second π_E,N on each side (Gould 2004). A binary is costly, and gets the mirror alone.
    """
    mirror = {**solution, **{name: -solution[name] for name in ("u_0", "alpha", "pi_E_N") if name in free}}
    if is_binary(solution) or "pi_E_N" not in free:
        return [mirror]
    further = [{**side, "pi_E_N": north} for side in (solution, mirror) for north in (-FAR_PARALLAX, FAR_PARALLAX)]
    return [mirror, *further]
