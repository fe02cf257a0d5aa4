"""A sum of Student's t laws that follows a cloud of points, however curved, and has longer tails than the cloud."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from lensblend.data.arrays import Array

FREEDOM = 4  # of each t law
_ITERATIONS = 8
_PRIOR_POINTS = 1e-3  # by which each component leans to the whole cloud's shape, so that none collapses


@dataclass(frozen=True, eq=False)
class Mixture:
    """A density in k dimensions that is easy both to draw from and to evaluate.

    Attributes:
        shares: Of the components, shape (m,), summing to 1.
        centres: Shape (m, k).
        roots: The Cholesky factors of their scale matrices, shape (m, k, k).
    """

    shares: Array
    centres: Array
    roots: Array

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Independent points, shape (count, k)."""
        component = rng.choice(len(self.shares), count, p=self.shares)
        normal = rng.standard_normal((count, self.centres.shape[1]))
        student = normal / np.sqrt(rng.chisquare(FREEDOM, (count, 1)) / FREEDOM)
        return self.centres[component] + np.einsum("nij,nj->ni", self.roots[component], student)

    def log_density(self, points: Array) -> Array:
        """ln of the density, shape (n,), at `points`, shape (n, k)."""
        dimensions = points.shape[1]
        power = (FREEDOM + dimensions) / 2
        log_norm = math.lgamma(power) - math.lgamma(FREEDOM / 2) - dimensions / 2 * math.log(FREEDOM * math.pi)
        shapes = (1 + self.squared_distances(points) / FREEDOM) ** -power
        return np.log(np.exp(self.log_heights) @ shapes) + log_norm

    def squared_distances(self, points: Array) -> Array:
        """From each component's centre, in its own sigmas, shape (m, n), of `points`, shape (n, k)."""
        whitened = np.linalg.inv(self.roots) @ (points.T - self.centres[:, :, None])
        return np.einsum("mkn,mkn->mn", whitened, whitened)

    @property
    def log_heights(self) -> Array:
        """ln of each component's share over its volume, shape (m,)."""
        return np.log(self.shares) - np.log(np.diagonal(self.roots, axis1=1, axis2=2)).sum(axis=1)


def fit_mixture(points: Array, components: int, rng: np.random.Generator) -> Mixture:
    """Fit Gaussians to `points`, shape (n, k), by expectation and maximisation, and give each a t law's tails."""
    dimensions = points.shape[1]
    whole = np.atleast_2d(np.cov(points.T))
    whole += np.diag(1e-12 * np.diag(whole) + 1e-24)
    centres = points[rng.choice(len(points), components, replace=False)]
    roots = np.tile(np.linalg.cholesky(whole) / components ** (1 / dimensions), (components, 1, 1))
    mixture = Mixture(np.full(components, 1 / components), centres, roots)
    for _ in range(_ITERATIONS):
        log_membership = mixture.log_heights[:, None] - 0.5 * mixture.squared_distances(points)
        membership = np.exp(log_membership - log_membership.max(axis=0))
        membership /= membership.sum(axis=0)
        membership = membership[membership.sum(axis=1) > 2 * dimensions]  # fewer points than that have no shape

        members = membership.sum(axis=1)
        centres = membership @ points / members[:, None]
        gaps = points.T - centres[:, :, None]
        scatter = (gaps * membership[:, None, :]) @ gaps.transpose(0, 2, 1)
        covariances = (scatter + _PRIOR_POINTS * whole) / members[:, None, None]
        mixture = Mixture(members / members.sum(), centres, np.linalg.cholesky(covariances))
    return mixture
