"""The linear fit behind B and S, with any number of terms.

The paper's eq. 8 gives the intercept of a weighted straight line, I_i = B + A_i S, and its eq. 13b gives the slope. A
sky that moves adds further terms, such as time. B and S are then the first two coefficients of a longer linear fit, and
the a_i obey one more constraint for each term, beside the two of eq. 3. The same normal equations are solved for each
pixel of the paper's images, and for each spatial frequency of the sharp ones.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np
from scipy.linalg.blas import dgemm

from lensblend.data.arrays import Array

_INDEPENDENT = 1e-11  # the share of a term that the terms before it must leave, for more than rounding to fix it
_BATCH_VALUES = 2**19  # in the planes that wait to be added


@dataclass(frozen=True)
class Estimator:
    """What turns the sums Σ Q x_j I over the frames, one for each term x_j, into B and S."""

    b: Array  # (terms, ...): B is the sum over the terms of these times the sums
    s: Array
    b_variance: Array  # (...): eq. 10, squared. It holds where Q is the inverse of the variance
    s_variance: Array  # eq. 14a, squared
    b_known: Array  # (...): False where the frames cannot separate B from S
    s_known: Array


class DesignMatrix:
    """The terms of the fit at each epoch, for several models that differ only in A.

    A model's terms are 1, A and the further ones, in that order. The models share the sums that do not hold A.

    Args:
        magnifications: (epochs, models). A model whose A is 0 throughout has the weighted mean as its B, and no S.
        further: (epochs, further terms), such as time for stars that move. B is the sky where all of these are 0.

    Attributes:
        columns: (epochs, columns): 1, the further terms, and each model's A less its median.
        products: (epochs, pairs): the product of each two columns that some model has together.
    """

    def __init__(self, magnifications: Array, further: Array | None = None) -> None:
        epochs, self.models = magnifications.shape
        further = np.zeros((epochs, 0)) if further is None else further
        self._middle = np.median(magnifications, axis=0)  # raw sums of A²Q would cancel where A is in the thousands
        self.columns = np.column_stack([np.ones(epochs), further, magnifications - self._middle])
        shared = 1 + further.shape[1]
        # Each model's columns, in the order of its terms: 1, its own A, and the further ones
        self._terms = [[0, shared + model, *range(1, shared)] for model in range(self.models)]
        pairs = sorted({pair for terms in self._terms for pair in combinations_with_replacement(sorted(terms), 2)})
        self.products = np.column_stack([self.columns[:, i] * self.columns[:, j] for i, j in pairs])
        self._pair_index = np.zeros((self.columns.shape[1],) * 2, int)
        for index, (i, j) in enumerate(pairs):
            self._pair_index[i, j] = self._pair_index[j, i] = index

    def terms(self, model: int) -> list[int]:
        """The indices of that model's `columns`."""
        return self._terms[model]

    def matrix(self, sums: Array, model: int) -> Array:
        """One model's (terms, terms, ...) matrix, from weighted sums of the `products`, of shape (pairs, ...)."""
        return sums[self._pair_index[np.ix_(self._terms[model], self._terms[model])]]

    def estimator(self, sums: Array, model: int) -> Estimator:
        """Solve one model's normal equations. A further term is left out wherever the frames cannot fix it.

        Args:
            sums: (pairs, ...): Σ Q × `products` over the frames, for each pixel or frequency.
            model: its index.
        """
        inverse, is_fixed = _inverse(self.matrix(sums, model))
        has_level, has_slope = is_fixed[:2]
        # The fit's constant is the sky at the median A, so B lies that many times S below it.
        middle = self._middle[model]
        s = inverse[1]
        b = inverse[0] - middle * s
        return Estimator(
            b=b,
            s=s,
            b_variance=b[0] - middle * b[1],
            s_variance=s[1],
            b_known=has_level & (has_slope | (middle == 0)),
            s_known=has_level & has_slope,
        )

    def coefficients(self, weights: Array, model: int = 0) -> tuple[Array, Array]:
        """Each epoch's a_i and a'_i (eqs. 8 and 13b), for one Q of each epoch. NaN where B or S cannot be had."""
        found = self.estimator((weights @ self.products)[:, None], model)
        weighted = weights[:, None] * self.columns[:, self._terms[model]]
        return (
            np.where(found.b_known, weighted @ found.b[:, 0], np.nan),
            np.where(found.s_known, weighted @ found.s[:, 0], np.nan),
        )


class PlaneSums:
    """Several sums Σ c_i × plane_i over frames that come one at a time. They are added in batches, as matrix products.

    Args:
        count: the number of sums.
        shape: of a plane.
    """

    def __init__(self, count: int, shape: tuple[int, ...]) -> None:
        size = int(np.prod(shape))
        self._total = np.zeros((count, *shape))
        self._waiting = 0  # planes of the batch that are not yet in the total
        batch = int(np.clip(_BATCH_VALUES // size, 2, 8))
        self._planes = np.empty(0)
        self._factors = np.empty((batch, count))

    def add(self, plane: Array, factors: Array) -> None:
        """Add a real plane to each sum, times that sum's factor. `factors` has the shape (count,)."""
        if not len(self._planes):
            self._planes = np.empty((len(self._factors), *self._total.shape[1:]))
        self._planes[self._waiting] = plane
        self._factors[self._waiting] = factors
        self._waiting += 1
        if self._waiting == len(self._planes):
            self._add_waiting()

    def total(self) -> Array:
        """(count, *shape): the sums themselves, to which those over other frames can be added in place."""
        self._add_waiting()
        self._planes = np.empty(0)  # its memory is wanted for solving
        return self._total

    def _add_waiting(self) -> None:
        if waiting := self._waiting:
            planes = self._planes[:waiting].reshape(waiting, -1)
            total = self._total.reshape(len(self._total), -1)
            # total += factors.T @ planes, in place
            dgemm(1.0, planes.T, self._factors[:waiting], beta=1.0, c=total.T, overwrite_c=True)
        self._waiting = 0


def _inverse(matrix: Array) -> tuple[Array, Array]:
    """Invert (terms, terms, ...) normal matrices in place by Gauss–Jordan steps, without the terms that are not fixed.

    Returns the inverses, whose rows and columns are 0 for those terms, and (terms, ...) which terms are fixed.
    `numpy.linalg` has no such partial inverse, and takes ten times as long over a million 2 × 2 matrices.
    """
    least = _INDEPENDENT * np.einsum("ii...->i...", matrix)
    fixed = []
    for term in range(len(matrix)):
        fixed.append(matrix[term, term] > least[term])
        reciprocal = np.divide(1, matrix[term, term], out=np.zeros(fixed[-1].shape), where=fixed[-1])
        matrix[term, term] = 1
        matrix[term] *= reciprocal
        for other in (*range(term), *range(term + 1, len(matrix))):
            factor = matrix[other, term].copy()
            matrix[other, term] = 0
            matrix[other] -= factor * matrix[term]
    return matrix, np.array(fixed)
