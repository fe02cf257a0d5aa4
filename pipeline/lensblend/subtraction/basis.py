"""The Alard–Lupton basis: Gaussians times polynomials."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermevander

from lensblend.data.arrays import Array

_POINT = 0.05  # a Gaussian this narrow is one pixel
_REACH = 9  # sigmas, beyond which every profile is under 1e-12 of its peak


class BasisFunction(NamedTuple):
    """One function of the basis: a Gaussian, times a Hermite polynomial along each axis."""

    gaussian: int  # its index in the basis's `sigmas`
    x_order: int
    y_order: int


@dataclass(frozen=True)
class Basis:
    """Each function is a product of two one-dimensional profiles, so an image is convolved with it in two passes."""

    sigmas: tuple[float, ...]  # of the Gaussians, in pixels
    degrees: tuple[int, ...]  # for each Gaussian, the highest x_order + y_order
    radius: int  # pixels from a kernel's centre to its edge

    @classmethod
    def for_kernel(cls, sharp: float, broad: float) -> Basis:
        """A basis for kernels from a FWHM of `sharp` to any up to about `broad`, both in pixels."""
        width = max(broad, 1.3 * sharp, 2.5)
        core_sigmas = np.geomspace(max(0.2 * sharp, 0.6), 0.95 * width, 4).tolist()
        # The last Gaussian takes the seeing disc's wings. A kernel cut short of them biases the flux scale.
        return cls(
            sigmas=(_POINT, *core_sigmas, 1.6 * width), degrees=(0, 5, 6, 4, 2, 0), radius=math.ceil(4.5 * width)
        )

    @cached_property
    def members(self) -> list[BasisFunction]:
        """Every function, those of the lowest order first."""
        return [
            BasisFunction(gaussian, x_order=order - y_order, y_order=y_order)
            for order in range(max(self.degrees) + 1)
            for gaussian, degree in enumerate(self.degrees)
            if order <= degree
            for y_order in range(order + 1)
        ]

    @cached_property
    def profiles(self) -> list[Array]:
        """For each Gaussian, (orders, 2 × radius + 1): its profile of unit sum, times each Hermite polynomial."""
        profiles = []
        for sigma, degree in zip(self.sigmas, self.degrees, strict=True):
            u = np.arange(-self.radius, self.radius + 1) / sigma
            gaussian = np.exp(-0.5 * u**2)
            profiles.append(hermevander(u, degree).T * gaussian / gaussian.sum())
        return profiles

    @cached_property
    def functions(self) -> Array:
        """(function, row, column): each of the `members` as a stamp."""
        stamps = []
        for member in self.members:
            profiles = self.profiles[member.gaussian]
            stamps.append(np.outer(profiles[member.y_order], profiles[member.x_order]))
        return np.array(stamps)

    def convolve(self, patch: Array) -> Array:
        """A square patch convolved with every function, less a border of `radius`: (function, pixel)."""
        side = len(patch) - 2 * self.radius
        images = np.empty((len(self.members), side, side))
        for gaussian, matrices in enumerate(self._line_convolutions(side)):
            reached = matrices.shape[-1]
            border = (len(patch) - reached) // 2
            inner = slice(border, len(patch) - border)
            along_y = matrices.reshape(-1, reached) @ patch[inner, inner]  # the y_orders, one above another
            for x_order, along_x in enumerate(matrices):
                indices = self._indices[gaussian, x_order]
                images[indices] = (along_y[: len(indices) * side] @ along_x.T).reshape(-1, side, side)
        return images.reshape(len(images), -1)

    @cached_property
    def _indices(self) -> dict[tuple[int, int], list[int]]:
        """For a Gaussian and an x_order, the index in `members` of its function with each y_order."""
        indices: dict[tuple[int, int], list[int]] = {}
        for index, member in enumerate(self.members):
            indices.setdefault((member.gaussian, member.x_order), []).append(index)
        return indices

    def _line_convolutions(self, side: int) -> list[Array]:
        """For each Gaussian, (orders, side, pixels within its reach): the matrices that convolve a line of pixels."""
        if side not in self._convolutions_by_side:
            matrices = []
            for sigma, profiles in zip(self.sigmas, self.profiles, strict=True):
                reach = min(math.ceil(_REACH * sigma), self.radius)
                lag = np.arange(side)[:, None] + reach - np.arange(side + 2 * reach)
                matrices.append(profiles.take(self.radius + lag, axis=1, mode="clip") * (np.abs(lag) <= reach))
            self._convolutions_by_side[side] = matrices
        return self._convolutions_by_side[side]

    @cached_property
    def _convolutions_by_side(self) -> dict[int, list[Array]]:
        return {}
