"""The map between two frames' pixels that their paired stars give, with as few free terms as those stars ask for.

A map is a base, which is not fitted, plus a correction. The base is no change at all, or what the frames' world
coordinates say. With positions written as z = x + iy, each form of the correction is linear in its complex factors:

    shift        a
    similarity   a + b z, which also turns and scales
    polynomial   Σ c_ij xⁱ yʲ, up to the first, second or third degree
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from scipy.linalg import lapack

from lensblend.data.arrays import Array, median
from lensblend.data.transform import Transform, monomials

ENOUGH_FOR_ANY_FORM = 50  # pairs

_REWEIGHTINGS = 3
_OUTLIER = 4.0  # sigmas, at which a pair's weight reaches nothing
_INDEPENDENT = 1e-6  # the share of a term that the others must leave, for the normal equations to keep their digits
_MEDIAN_RADIUS = 1.1774  # of a round Gaussian, in sigmas
_BEST_CENTROID = 0.01  # pixels
_LEAST_ERROR_FACTOR = 0.7  # a few pairs may miss by less than their noise, but only by luck
_EVIDENCE_PER_TERM = 12.0  # in χ², for both axes; blends give heavier tails than an information criterion expects


class Form(IntEnum):
    """A form of the correction. Its value is its number of complex factors: so many pairs fit it exactly."""

    SHIFT = 1
    SIMILARITY = 2
    AFFINE = 3
    QUADRATIC = 6
    CUBIC = 10


_FEWEST_PAIRS = {Form.SHIFT: 2, Form.SIMILARITY: 3, Form.AFFINE: 5, Form.QUADRATIC: 30, Form.CUBIC: ENOUGH_FOR_ANY_FORM}
_DEGREE = {Form.AFFINE: 1, Form.QUADRATIC: 2, Form.CUBIC: 3}


@dataclass(frozen=True)
class StarPairs:
    """The same stars in the grid frame and in another."""

    in_grid: Array  # (pairs, 2): x and y
    in_frame: Array  # (pairs, 2)
    noise: Array  # (pairs,): what the sky's noise does to their distance along one axis, in the frame's pixels

    def __len__(self) -> int:
        return len(self.noise)


@dataclass(frozen=True)
class MapFit:
    transform: Transform
    form: Form
    misses: Array  # (pairs,): how far the map misses each star, in the frame's pixels
    sigmas: Array  # (pairs,): the scatter expected of that along one axis
    weights: Array  # (pairs,): 0 for an outlier


def fit_map(pairs: StarPairs, *, mirrored: bool, through_sky: Transform | None = None) -> MapFit:
    """The simplest map, unless a richer one explains much more of the misses than chance would.

    Args:
        pairs: at least two.
        mirrored: whether the frame is a mirror image of the grid.
        through_sky: the map that the frames' world coordinates give. As a base, it supplies the distortion that the
            stars are too few to fit. It is used only if they bear it out.
    """
    bases = [Transform.affine(np.diag([-1 if mirrored else 1, 1]), (0, 0))]
    if through_sky is not None:
        bases.append(through_sky)
    forms = [form for form in Form if len(pairs) >= _FEWEST_PAIRS[form]]
    if len(pairs) >= ENOUGH_FOR_ANY_FORM:
        forms = [form for form in forms if form >= Form.AFFINE]  # so many stars fix its terms at next to no cost

    best, *rivals = (_robust_fit(pairs, base, form) for form in forms for base in bases)
    for rival in rivals:
        sigmas = np.minimum(best.sigmas, rival.sigmas)
        gain = _clipped_chi2(best.misses, sigmas) - _clipped_chi2(rival.misses, sigmas)
        if gain > _EVIDENCE_PER_TERM * max(rival.form - best.form, 0.5):
            best = rival
    return best


def _clipped_chi2(misses: Array, sigmas: Array) -> float:
    return float((np.minimum(misses / sigmas, _OUTLIER) ** 2).sum())


def _robust_fit(pairs: StarPairs, base: Transform, form: Form) -> MapFit:
    """The correction of that form to the base, by least squares with Tukey's biweight."""
    predicted = _as_complex(base(pairs.in_grid))
    wanted = _as_complex(pairs.in_frame) - predicted
    terms = monomials(pairs.in_grid, _DEGREE[form]) if form in _DEGREE else np.vander(predicted, form, increasing=True)

    errors = np.hypot(pairs.noise, max(_BEST_CENTROID, 0.1 * median(pairs.noise)))  # blending spares no star
    fitted_misses = _MEDIAN_RADIUS * math.sqrt(1 - form / (len(pairs) + 0.5))  # their median, in true sigmas
    weights = errors**-2
    for _ in range(_REWEIGHTINGS + 1):
        factors = _least_squares(terms, wanted, weights)
        misses = np.abs(terms @ factors - wanted)
        sigmas = errors * max(median(misses / errors) / fitted_misses, _LEAST_ERROR_FACTOR)
        weights = np.maximum(1 - (misses / (_OUTLIER * sigmas)) ** 2, 0) ** 2 / sigmas**2
    return MapFit(_corrected(base, form, factors), form, misses, sigmas, weights)


def _least_squares(terms: Array, wanted: Array, weights: Array) -> Array:
    """The complex factors with which the (pairs, terms) best give the (pairs,) complex values, with these weights.

    Real terms, which are nearly all, go through their normal equations. That is several times quicker.
    """
    if not np.iscomplexobj(terms):
        weighted = terms.T * weights
        normal = weighted @ terms
        cholesky, factors, failed = lapack.dposv(normal, weighted @ wanted.view(float).reshape(-1, 2))
        if not failed and (cholesky.diagonal() ** 2 > _INDEPENDENT * normal.diagonal()).all():
            return _as_complex(factors)
    root = np.sqrt(weights)
    return np.linalg.lstsq(root[:, None] * terms, root * wanted, rcond=None)[0]


def _corrected(base: Transform, form: Form, factors: Array) -> Transform:
    """The base plus the correction of that form with these complex factors, as one polynomial."""
    size = max(base.degree, _DEGREE.get(form, 1)) + 1

    def coefficients_of(transform: Transform) -> Array:
        along_x, along_y = transform.coefficients
        padded = np.zeros((size, size), complex)
        padded[: len(along_x), : len(along_x)] = along_x + 1j * along_y
        return padded

    total = coefficients_of(base)
    if form in _DEGREE:
        total += coefficients_of(Transform.of_terms(np.array([factors.real, factors.imag]).T, _DEGREE[form]))
    else:
        if form is Form.SIMILARITY:
            total *= 1 + factors[1]
        total[0, 0] += factors[0]
    return Transform(np.array([total.real, total.imag]))


def _as_complex(positions: Array) -> Array:
    return positions[:, 0] + 1j * positions[:, 1]
