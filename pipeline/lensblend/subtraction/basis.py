"""The Alard–Lupton basis: Gaussians times polynomials."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial.hermite_e import hermevander

from lensblend.arrays import Array

_POINT = 0.05  # a Gaussian this narrow is one pixel


@dataclass(frozen=True)
class Basis:
    """Each function is a product of two one-dimensional profiles, so an image is convolved with it in two passes."""

    sigmas: tuple[float, ...]
    degrees: tuple[int, ...]
    radius: int

    @classmethod
    def for_kernel(cls, sharp: float, broad: float) -> Basis:
        """A basis for kernels from a FWHM of `sharp` to any up to about `broad`."""
        width = max(broad, 1.3 * sharp, 2.5)
        ladder = np.geomspace(max(0.2 * sharp, 0.6), 0.95 * width, 4)
        # The last Gaussian takes the seeing disc's wings. A kernel cut short of them biases the flux scale.
        return cls((_POINT, *map(float, ladder), 1.6 * width), (0, 5, 6, 4, 2, 0), math.ceil(4.5 * width))

    @cached_property
    def members(self) -> list[tuple[int, int, int]]:
        """(Gaussian, degree in x, degree in y) of each function, the simplest first."""
        return [
            (gaussian, total - j, j)
            for total in range(max(self.degrees) + 1)
            for gaussian, degree in enumerate(self.degrees)
            if total <= degree
            for j in range(total + 1)
        ]

    @cached_property
    def profiles(self) -> list[Array]:
        """For each Gaussian, its profile times each Hermite polynomial."""
        profiles = []
        for sigma, degree in zip(self.sigmas, self.degrees, strict=True):
            u = np.arange(-self.radius, self.radius + 1) / sigma
            gaussian = np.exp(-0.5 * u**2)
            profiles.append(hermevander(u, degree).T * gaussian / gaussian.sum())
        return profiles

    @cached_property
    def functions(self) -> Array:
        return np.array([np.outer(self.profiles[g][j], self.profiles[g][i]) for g, i, j in self.members])

    def convolve(self, patch: Array) -> Array:
        """A square patch convolved with every function, less a border of `radius`: (function, pixel)."""
        passes = self._passes(len(patch))
        side = len(patch) - 2 * self.radius
        both = [(matrix @ patch @ matrix.T).reshape(-1, side, len(matrix) // side, side) for matrix in passes]
        return np.array([both[g][j, :, i].ravel() for g, i, j in self.members])

    def _passes(self, length: int) -> list[Array]:
        if length not in self._pass_cache:
            lag = np.arange(length - 2 * self.radius)[:, None] + 2 * self.radius - np.arange(length)
            inside = (lag >= 0) & (lag <= 2 * self.radius)
            self._pass_cache[length] = [
                (profile[:, lag % profile.shape[1]] * inside).reshape(-1, length) for profile in self.profiles
            ]
        return self._pass_cache[length]

    @cached_property
    def _pass_cache(self) -> dict[int, list[Array]]:
        return {}
