"""A polynomial map between the pixels of two images."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache

import numpy as np

from lensblend.data.arrays import Array, Position

_UNIT = 1000.0  # pixels; keeps the powers of a position near 1
_NEWTON_STEPS = 8


def term_count(degree: int) -> int:
    """The number of terms xⁱ yʲ with i + j up to that degree."""
    return (degree + 1) * (degree + 2) // 2


@dataclass(frozen=True, eq=False)
class Transform:
    """Takes 0-based (x, y) on the grid to (x, y) in a frame. Positions are arrays of shape (n, 2).

    `coefficients[axis, i, j]` multiplies xⁱ yʲ, with x and y in thousands of pixels.
    """

    coefficients: Array  # (2, degree + 1, degree + 1), in the frame's pixels

    @classmethod
    def affine(cls, matrix: Array, offset: Array | tuple[float, float]) -> Transform:
        """The map that takes a position p to matrix @ p + offset.

        Args:
            matrix: (2, 2), in the frame's pixels for each of the grid's.
            offset: (2,): the frame's x and y at the grid's (0, 0).
        """
        coefficients = np.zeros((2, 2, 2))
        coefficients[:, 0, 0] = offset
        coefficients[:, 1, 0], coefficients[:, 0, 1] = _UNIT * np.asarray(matrix, float).T
        return cls(coefficients)

    @classmethod
    def identity(cls) -> Transform:
        return cls.affine(np.eye(2), (0, 0))

    @classmethod
    def fit(cls, points: Array, images: Array, *, degree: int = 1, weights: Array | None = None) -> Transform:
        """The least-squares map from the points to their images.

        Args:
            points: (n, 2): x and y in the grid's pixels.
            images: (n, 2): those of the same points, in the frame's.
            degree: the highest i + j among the terms xⁱ yʲ.
            weights: (n,): in proportion to the inverse variance of each image's place. By default, all are equal.
        """
        terms = monomials(points, degree)
        return cls.of_terms(fit_terms(terms, images, np.ones(len(points)) if weights is None else weights), degree)

    @classmethod
    def of_terms(cls, factors: Array, degree: int) -> Transform:
        """The map that has these factors, of shape (terms, 2), for the `monomials` of that degree."""
        coefficients = np.zeros((2, degree + 1, degree + 1))
        i, j = _exponents(degree)
        coefficients[:, i, j] = factors.T
        return cls(coefficients)

    @property
    def degree(self) -> int:
        return int(self.coefficients.shape[1]) - 1

    @property
    def is_identity(self) -> bool:
        return np.array_equal(self.coefficients, self.identity().coefficients)

    def __call__(self, points: Array) -> Array:
        """(n, 2): where `points`, (n, 2) in the grid's pixels, lie in the frame's."""
        return _at_points(self.coefficients, points)

    def of(self, position: Position) -> Position:
        """Where one `position` on the grid lies in the frame. The identity gives it back exactly."""
        x, y = position if self.is_identity else self(np.array([position]))[0]
        return float(x), float(y)

    def back(self, image: Position) -> Position:
        """The inverse of `of`: the place on the grid of `image`, one (x, y) in the frame."""
        x, y = image if self.is_identity else self.inverse(np.array([image]), near=(0, 0))[0]
        return float(x), float(y)

    def on_mesh(self, x: Array, y: Array) -> Array:
        """(2, rows, columns): the frame's x and y, at the grid's columns `x`, (columns,), and rows `y`, (rows,)."""
        return _on_mesh(self.coefficients, x, y)

    def jacobian(self, points: Array) -> Array:
        """The local linear map at each of `points`, (n, 2) on the grid.

        Returns:
            (n, 2, 2). Each matrix turns a small offset (dx, dy) in the grid's pixels into one in the frame's.
        """
        return np.stack([_at_points(slope, points) for slope in self._slopes()], axis=-1)

    def scale_at(self, point: Array | tuple[float, float]) -> float:
        """The side of a grid pixel, in the frame's pixels, at `point`, one (x, y) on the grid."""
        return float(np.sqrt(abs(np.linalg.det(self.jacobian(np.array([point]))[0]))))

    def area_on_mesh(self, x: Array, y: Array) -> Array:
        """Each grid pixel's area in the frame's pixels, for `x` and `y` as in `on_mesh`.

        Returns:
            (rows, columns), or (1, 1) for an affine map, whose area is the same everywhere.
        """
        if self.degree == 1:
            x, y = x[:1], y[:1]
        along_x, along_y = (_on_mesh(slope, x, y) for slope in self._slopes())
        return np.abs(along_x[0] * along_y[1] - along_x[1] * along_y[0])

    def inverse(self, images: Array, *, near: Array | tuple[float, float]) -> Array:
        """(n, 2): the grid positions of positions in the frame, by Newton's method.

        Args:
            images: (n, 2): x and y in the frame's pixels.
            near: (2,) or (n, 2): where on the grid to start, which must be a place where the map holds.
        """
        points = np.zeros(images.shape) + near
        for _ in range(1 if self.degree == 1 else _NEWTON_STEPS):
            points += np.linalg.solve(self.jacobian(points), (images - self(points))[..., None])[..., 0]
        return points

    def shifted(self, offset: Array | tuple[float, float]) -> Transform:
        """This map, with `offset`, a (dx, dy) in the frame's pixels, added to what it gives."""
        coefficients = self.coefficients.copy()
        coefficients[:, 0, 0] += offset
        return Transform(coefficients)

    def arrays(self) -> dict[str, Array]:
        """The map as named arrays, for the store."""
        return {"transform": self.coefficients}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array]) -> Transform:
        """The map from what its method `arrays` gave."""
        return cls(arrays["transform"])

    @classmethod
    def from_lists(cls, coefficients: list[list[list[float]]]) -> Transform:
        """The map whose `coefficients`, (2, degree + 1, degree + 1), were stored as nested lists."""
        return cls(np.array(coefficients))

    def _slopes(self) -> tuple[Array, Array]:
        """The coefficients of the map's derivatives along x and along y, in the form of `coefficients`."""
        orders = np.arange(1, self.degree + 1) / _UNIT
        return self.coefficients[:, 1:] * orders[:, None], self.coefficients[:, :, 1:] * orders


def monomials(points: Array, degree: int) -> Array:
    """(n, terms): each xⁱ yʲ of a map of that degree, at the (n, 2) points on the grid."""
    i, j = _exponents(degree)
    return _powers(points[:, 0], degree)[:, i] * _powers(points[:, 1], degree)[:, j]


def fit_terms(terms: Array, images: Array, weights: Array) -> Array:
    """(terms, 2): the factors of these `monomials` that best give the (n, 2) images, with the (n,) weights."""
    root = np.sqrt(weights)[:, None]
    return np.linalg.lstsq(root * terms, root * images, rcond=None)[0]


@cache
def _exponents(degree: int) -> tuple[Array, ...]:
    """The powers i and j, each of shape (terms,), of every term xⁱ yʲ with i + j up to that degree."""
    return np.nonzero(np.add.outer(np.arange(degree + 1), np.arange(degree + 1)) <= degree)


def _powers(values: Array, degree: int) -> Array:
    """(n, degree + 1): the powers from 0 up of the (n,) coordinates, taken in thousands of pixels."""
    powers = np.ones((len(values), degree + 1))
    for power in range(degree):
        powers[:, power + 1] = powers[:, power] * (values / _UNIT)
    return powers


def _at_points(coefficients: Array, points: Array) -> Array:
    """(n, 2): the two polynomials with these `coefficients`, at the (n, 2) points."""
    _, across, up = coefficients.shape
    return ((_powers(points[:, 0], across - 1) @ coefficients) * _powers(points[:, 1], up - 1)).sum(axis=2).T


def _on_mesh(coefficients: Array, x: Array, y: Array) -> Array:
    """(2, rows, columns): the two polynomials with these `coefficients`, at the columns `x` and the rows `y`."""
    _, across, up = coefficients.shape
    return _powers(y, up - 1) @ coefficients.transpose(0, 2, 1) @ _powers(x, across - 1).T
