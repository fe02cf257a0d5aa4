"""A kernel and a background that vary across the frame."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from lensblend.data.arrays import Array, Position
from lensblend.data.box import Box

# The powers of x and y in each spatial term, by degree.
POWERS = [(total - j, j) for total in range(4) for j in range(total + 1)]


def unit_coordinate(coordinate: Array | float, length: int) -> Array:
    """From −1 at the first pixel of an axis of that length, to 1 at the last."""
    return 2 * np.asarray(coordinate, float) / max(length - 1, 1) - 1


def spatial_terms(x: Array | float, y: Array | float, shape: tuple[int, int], count: int) -> Array:
    """The first `count` monomials (last axis) of coordinates that run from −1 to 1 across the frame."""
    u, v = unit_coordinate(x, shape[1]), unit_coordinate(y, shape[0])
    return np.stack([u**i * v**j for i, j in POWERS[:count]], axis=-1)


@lru_cache(maxsize=64)
def terms_at(position: Position, shape: tuple[int, int], count: int) -> Array:
    """`spatial_terms` at one position, cached: every frame's kernel is wanted at the same few places."""
    return spatial_terms(*position, shape, count)


def line_powers(coordinate: Array, length: int) -> Array:
    """(..., pixels, 4) float32: the powers from 0 to 3 of the `unit_coordinate` of (..., pixels) along one axis."""
    u = unit_coordinate(coordinate, length)
    return np.stack([np.ones(u.shape), u, u * u, u * u * u], axis=-1, dtype=np.float32)


@lru_cache(maxsize=64)
def _span_powers(start: int, stop: int, length: int) -> Array:
    """`line_powers` of a range of pixels, cached: every frame's background is wanted on the same few boxes."""
    return line_powers(np.arange(start, stop), length)


def polynomial(coefficients: Array, x_powers: Array, y_powers: Array) -> Array:
    """Σ coefficient × monomial, on a grid of pixels: (..., rows, columns) float32.

    Args:
        coefficients: (terms,), for the first monomials of `POWERS`.
        x_powers: (..., columns, 4), the `line_powers` of the grid's columns.
        y_powers: (..., rows, 4), those of its rows.
    """
    matrix = np.zeros((4, 4))
    for coefficient, (i, j) in zip(coefficients.tolist(), POWERS, strict=False):
        matrix[j, i] = coefficient
    along_y = (y_powers.reshape(-1, 4) @ matrix).astype(np.float32).reshape(y_powers.shape)
    return along_y @ np.swapaxes(x_powers, -1, -2)


@dataclass(frozen=True)
class LeftOutShifts:
    """How far the stars that fixed a kernel drew it towards themselves.

    A star subtracts better for having been fitted. Its fractional residual, plus the shift of the cell in which it
    lies, is what it would have been had the fit left that star out.
    """

    cells: Array  # (cells, 4): x0, y0, x1 and y1 of each, as in a `Box`
    shifts: Array  # (cells,): shares of a star's light

    @classmethod
    def none(cls) -> LeftOutShifts:
        return cls(np.zeros((0, 4), int), np.zeros(0))

    def at(self, positions: Array) -> Array:
        """(stars,): the shift at each of the (stars, 2) positions. It is 0 for a star that is in no cell."""
        x, y = positions.round().T[:, :, None]
        x0, y0, x1, y1 = self.cells.T
        inside = (x >= x0) & (x < x1) & (y >= y0) & (y < y1)
        return inside @ self.shifts


@dataclass(frozen=True)
class Kernel:
    """frame ≈ kernel ⊗ reference + background, each a polynomial in position."""

    terms: Array  # (terms, side, side): a stamp for each monomial of `POWERS`
    background_terms: Array  # (terms,), in the frame's counts
    shape: tuple[int, int]  # of the frame
    left_out: LeftOutShifts = field(default_factory=LeftOutShifts.none)

    @property
    def radius(self) -> int:
        return self.terms.shape[-1] // 2

    def at(self, position: Position) -> Array:
        """The kernel at that x and y of the frame."""
        terms = terms_at((position[0], position[1]), self.shape, len(self.terms))
        return (terms @ self.terms.reshape(len(terms), -1)).reshape(self.terms.shape[1:])

    def background(self, box: Box) -> Array:
        """The background at the box's pixels, in the frame's counts."""
        rows, columns = self.shape
        x_powers = _span_powers(box.x0, box.x1, columns)
        y_powers = _span_powers(box.y0, box.y1, rows)
        return polynomial(self.background_terms, x_powers, y_powers)

    def arrays(self) -> dict[str, Array]:
        return {
            "terms": self.terms,
            "background_terms": self.background_terms,
            "shape": np.array(self.shape),
            "left_out_cells": self.left_out.cells,
            "left_out_shifts": self.left_out.shifts,
        }

    @classmethod
    def from_arrays(cls, arrays: dict[str, Array]) -> Kernel:
        rows, columns = map(int, arrays["shape"])
        left_out = LeftOutShifts.none()
        if "left_out_cells" in arrays:  # releases 0.1 and 0.2 stored none
            left_out = LeftOutShifts(arrays["left_out_cells"], arrays["left_out_shifts"])
        return cls(arrays["terms"], arrays["background_terms"], (rows, columns), left_out)
