"""The light exactly on the source, as one model sees it: how much there is, and whose colour it has."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg, special

from lensblend.data.accuracy import ACCURACY
from lensblend.data.arrays import Array
from lensblend.inference.marginal import Marginal, log_weighted_sum
from lensblend.inference.population import COLOUR_FREEDOM

# The prior of each reading of the point. Its size, over F_s, has a half-Cauchy prior of this scale.
_PRIOR = {"no point": 0.5, "hole": 0.125, "source": 0.125, "star": 0.25}
_SIZE = 0.5
_COLOUR_SPREAD = 1.5  # of a lens or a companion, over that of the field's stars
_FEW = 250  # scenes are enough for the probabilities of the readings


@dataclass(frozen=True)
class PointOdds:
    """The probabilities of what lies exactly on the source. They sum to 1."""

    no_point: float
    hole: float  # less than nothing: F_s is too large
    source: float  # light of the source's own colour: F_s is too small
    star: float  # a lens or a companion, of any colour

    @property
    def against_source_colour(self) -> float:
        """How much likelier the point's colour is for some other star than for the source, whatever their priors."""
        return (self.star / _PRIOR["star"] + 1e-300) / (self.source / _PRIOR["source"] + 1e-300)


@dataclass(frozen=True, eq=False)
class PointPosterior:
    """The point's flux in each dataset. Given a scene it is Gaussian, about that scene's mean."""

    means: Array  # (scenes, datasets). Like every flux here, each is in its dataset's unit
    weight: Array  # (scenes,)
    covariance: Array  # (datasets, datasets)
    f_s: Array  # (datasets,)
    colour_term: Array  # (datasets,): the `ColourLaw`'s
    source_colour: float  # on that law's scale

    def less_source(self, share: float) -> PointPosterior:
        """What is left once a further `share` of `f_s` is taken out. The unit `f_s` stays."""
        return replace(self, means=self.means - share * self.f_s)

    def flux(self, datasets: Sequence[int]) -> Marginal:
        """The point's flux in the first of these datasets, measured on all of them: they must be of one band."""
        chosen = list(datasets)
        part = replace(
            self, means=self.means[:, chosen], covariance=self.covariance[np.ix_(chosen, chosen)], f_s=self.f_s[chosen]
        )
        unit = self.f_s[chosen[0]]
        return Marginal(part.share.means * unit, self.weight, part.share.width * abs(unit))

    @cached_property
    def share(self) -> Marginal:
        """The point over F_s, whatever its colour. The datasets count by how well each limits it from above.

        A hidden star on the source lowers it in all of them alike, so that tail says nothing of which is the better.
        """
        middle = np.quantile(self.means, 0.5, axis=0, weights=self.weight, method="inverted_cdf")
        upper_variance = 2 * self.weight @ np.maximum(self.means - middle, 0) ** 2
        estimator = self.f_s / (np.diag(self.covariance) + upper_variance)
        estimator /= estimator @ self.f_s
        return Marginal(self.means @ estimator, self.weight, math.sqrt(estimator @ self.covariance @ estimator))

    @cached_property
    def share_of_source_colour(self) -> Marginal:
        """The point over F_s, if it has the source's colour. Hidden stars of other colours then cannot mimic it."""
        amplitude, width, misfit = (part[0] for part in self._along(self.f_s[None], self.means))
        weight = self.weight * np.exp(-0.5 * (misfit - misfit.min()))
        return Marginal(amplitude, weight / weight.sum(), float(width[0]))

    @cached_property
    def odds(self) -> PointOdds:
        """The probability of each reading, from its prior and its evidence.

        The evidence is the mean over the scenes of the likelihood of their point, integrated over the point's size.
        """
        evidence = {"no point": log_weighted_sum(-0.5 * self._chi2_of_no_point, self.weight)}
        stride = max(1, len(self.weight) // _FEW)
        means = self.means[::stride]
        weight = self.weight[::stride] / self.weight[::stride].sum()

        def log_evidence(directions: Array, sign: int) -> Array:
            """(directions,): for a point of that sign, in each of these ratios between the datasets."""
            amplitude, width, misfit = self._along(directions, means)
            size = math.log(2 / math.pi / _SIZE) - np.log1p((amplitude / _SIZE) ** 2)
            size += special.log_ndtr(sign * amplitude / width)
            return log_weighted_sum(size - 0.5 * misfit, weight * math.sqrt(2 * math.pi) * width)

        evidence["hole"], evidence["source"] = (log_evidence(self.f_s[None], sign)[0] for sign in (-1, 1))
        colours = np.linspace(-8, 8, 201) if self.colour_term.any() else np.zeros(1)
        oddness = (self.source_colour + colours) / _COLOUR_SPREAD
        chance = (1 + oddness**2 / COLOUR_FREEDOM) ** (-(COLOUR_FREEDOM + 1) / 2)  # Student's t
        directions = self.f_s * np.exp(np.outer(colours, self.colour_term))
        evidence["star"] = log_weighted_sum(log_evidence(directions, 1), chance / chance.sum())
        return PointOdds(*special.softmax([evidence[name] + math.log(_PRIOR[name]) for name in _PRIOR]).tolist())

    @property
    def weight_if_no_point(self) -> Array:
        """(scenes,): their weights, were it known that nothing lies exactly on the source."""
        return special.softmax(np.log(self.weight + 1e-300) - 0.5 * self._chi2_of_no_point)

    @cached_property
    def colour_err(self) -> float:
        """1σ of the point's colour in magnitudes, between the two datasets that differ most; infinite with one."""
        if not self.colour_term.any():
            return math.inf
        size = self.share.at(0) * self.f_s
        gap = np.column_stack([size, size * self.colour_term]) / np.ptp(self.colour_term)
        errors = np.array([self.flux([index]).value.error for index in range(len(size))])
        # Hidden stars move all the datasets' points much alike, which changes the point's size more than its colour.
        middle = self.weight @ self.means
        scatter = np.clip(self.means - middle, -3 * errors, 3 * errors)
        information = gap.T @ np.linalg.solve(self.covariance + scatter.T * self.weight @ scatter, gap)
        return 2.5 / math.log(10) * math.sqrt(np.linalg.pinv(information, rcond=1e-30)[1, 1])

    @cached_property
    def _whiten(self) -> Array:
        """(datasets, datasets): makes the point's errors independent and of unit size, with the floor on a colour."""
        floor = np.diag((ACCURACY.colour_floor * (self.weight @ self.means)) ** 2)
        return linalg.inv(linalg.cholesky(self.covariance + floor, lower=True))

    @cached_property
    def _chi2_of_no_point(self) -> Array:
        return ((self.means @ self._whiten.T) ** 2).sum(axis=1)

    def _along(self, directions: Array, means: Array) -> tuple[Array, Array, Array]:
        """Fit each scene's point as a multiple of each direction, which is a set of fluxes in the datasets.

        Returns the multiple (directions, scenes), its error (directions, 1), and the χ² left (directions, scenes).
        """
        points = means @ self._whiten.T
        units = directions @ self._whiten.T
        width = 1 / np.linalg.norm(units, axis=1, keepdims=True)
        sigmas = units * width @ points.T
        return sigmas * width, width, (points**2).sum(axis=1) - sigmas**2
