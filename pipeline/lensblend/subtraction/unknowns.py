"""The unknowns of a kernel fit: each is the factor of one basis function times one monomial of the position."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from lensblend.data.arrays import Array
from lensblend.data.transform import term_count
from lensblend.subtraction.kernel import POWERS

_BACKGROUND_DEGREE = 2
# For each degree in position, the highest order of the basis functions that vary with it.
_HIGHEST_ORDER = {1: 4, 2: 2, 3: 2}

# The χ² that an unknown must gain to be kept at all. Above that, it is shrunk by threshold / gain.
_ALWAYS_KEPT = 0.0
_SHAPE_THRESHOLD = 1.0
_VARIATION_THRESHOLD = 4.0
_SCALE_VARIATION_THRESHOLD = 25.0


@dataclass(frozen=True, eq=False)
class Unknowns:
    """The unknowns in order from the most needed to the least. Each array has one entry for each."""

    function: Array  # the index of its basis function. The index after the last stands for the background
    term: Array  # the index of its monomial in `POWERS`
    threshold: Array  # the χ² that it must gain
    # Where the list may be cut: after the constant kernel, after each degree of its shape, and after its sum's terms.
    ends: tuple[int, ...]

    @property
    def highest_level(self) -> int:
        """The index in `ends` that keeps every unknown."""
        return len(self.ends) - 1

    @cached_property
    def term_count(self) -> int:
        """The number of monomials that the kernel or the background uses."""
        return int(self.term.max()) + 1

    @cached_property
    def products(self) -> Array:
        """(products, 2): the indices of two monomials for each distinct product of two, the constant first."""
        _, pairs = np.unique(self._pair_powers.reshape(-1, 2), axis=0, return_index=True)
        return np.column_stack(np.divmod(pairs, self.term_count))

    @cached_property
    def matrix_index(self) -> Array:
        """(unknowns, unknowns): where each element of the normal matrix lies in the flattened sums over the cells.

        Those sums have the shape (products, functions + 1, functions + 1).
        """
        powers = self._pair_powers[*self.products.T]
        product_of_terms = (self._pair_powers[:, :, None] == powers).all(axis=-1).argmax(axis=-1)
        product = product_of_terms[self.term[:, None], self.term]
        size = int(self.function.max()) + 1
        return (product * size + self.function[:, None]) * size + self.function

    @property
    def _pair_powers(self) -> Array:
        """(terms, terms, 2): the powers of x and y in the product of each pair of monomials."""
        powers = np.array(POWERS[: self.term_count])
        return powers[:, None] + powers


@lru_cache(maxsize=8)
def list_unknowns(orders: tuple[int, ...], degree: int) -> Unknowns:
    """The unknowns for a basis, which are the same for every frame.

    Args:
        orders: each basis function's polynomial degree. The first function carries the kernel's sum, and the others
            only change its shape.
        degree: of the kernel's variation across the frame.
    """
    background = len(orders)
    shape_functions = range(1, len(orders))

    listed = [(background, term, _ALWAYS_KEPT) for term in range(term_count(1))]
    listed.append((0, 0, _ALWAYS_KEPT))
    # The plain Gaussians, of order 0, hold the wings. To shrink them would bias the flux scale.
    listed += [(function, 0, _SHAPE_THRESHOLD if orders[function] else _ALWAYS_KEPT) for function in shape_functions]
    listed += [(background, term, _SHAPE_THRESHOLD) for term in range(term_count(1), term_count(_BACKGROUND_DEGREE))]
    ends = [len(listed)]

    for power in range(1, degree + 1):
        terms = range(term_count(power - 1), term_count(power))
        varying = [function for function in shape_functions if orders[function] <= _HIGHEST_ORDER[power]]
        listed += [(function, term, _VARIATION_THRESHOLD) for function in varying for term in terms]
        ends.append(len(listed))

    if degree:
        listed += [(0, term, _SCALE_VARIATION_THRESHOLD) for term in range(1, term_count(degree))]
        ends.append(len(listed))

    function, term, threshold = map(np.array, zip(*listed, strict=True))
    return Unknowns(function, term, threshold, tuple(ends))
