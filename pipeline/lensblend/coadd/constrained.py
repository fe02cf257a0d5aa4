"""The appendix of Gould & An (2002): the minimum of a quadratic, such as χ², under linear constraints.

Its equations are A1 for the solution ã, A2 for the matrix C, A3 for the multipliers D, A4 for the covariance c̃, and A5
for parameters that are held fixed. These functions serve the Python API. B's weights, which the appendix derives, come
from their closed form in `weights` and from the normal equations in `design`.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from lensblend.data.arrays import Array
from lensblend.errors import InputError


@dataclass(frozen=True)
class ConstrainedMinimum:
    """The solution of eqs. A1 to A4, for n parameters and m constraints."""

    parameters: Array  # (n,): the paper's ã_i (eq. A1)
    covariance: Array  # (n, n): its c̃_ij (eq. A4)
    multipliers: Array  # (m,): its D^k (eq. A3)
    rise: float  # of the quadratic above its free minimum: Δχ²


def constrained_minimum(
    best: ArrayLike, covariance: ArrayLike, constraints: ArrayLike, targets: ArrayLike
) -> ConstrainedMinimum:
    """The minimum where `constraints @ parameters == targets` (eqs. A1 to A4).

    Args:
        best: (n,): the free minimum a⁰. Each parameter may have its own unit.
        covariance: (n, n): c, the inverse of the quadratic's matrix b.
        constraints: (m, n): a row α^k for each target.
        targets: (m,): the z^k.

    >>> constrained_minimum([0.0, 0.0], [[1.0, 0.0], [0.0, 3.0]], [[1.0, 1.0]], [1.0]).parameters
    array([0.25, 0.75])
    """
    a = np.asarray(best, float)
    c = np.asarray(covariance, float)
    alpha = np.atleast_2d(np.asarray(constraints, float))
    z = np.atleast_1d(np.asarray(targets, float))
    if a.ndim != 1 or z.ndim != 1 or c.shape != (a.size, a.size) or alpha.shape != (z.size, a.size):
        raise InputError(
            "n parameters and m targets need an n × n covariance and m × n constraints. The shapes given are "
            f"{a.shape} and {z.shape}, with {c.shape} and {alpha.shape}."
        )
    if not all(np.isfinite(values).all() for values in (a, c, alpha, z)):
        raise InputError("The parameters, covariance, constraints and targets must all be finite.")
    kappa = c @ alpha.T
    inverse = _invert(alpha @ kappa)
    miss = alpha @ a - z  # by which the free minimum breaks each constraint
    multipliers = inverse @ miss
    return ConstrainedMinimum(
        parameters=a - kappa @ multipliers,
        covariance=c - kappa @ inverse @ kappa.T,
        multipliers=multipliers,
        rise=float(miss @ multipliers),
    )


def fix_parameters(best: ArrayLike, covariance: ArrayLike, fixed: Mapping[int, float]) -> ConstrainedMinimum:
    """The minimum with some parameters, named by their indices, held at these values (eq. A5).

    Args:
        best: (n,): the free minimum.
        covariance: (n, n): c, that of all the parameters before any is held.
        fixed: the value of each parameter to hold, by its index.

    >>> fix_parameters([0.0, 0.0], [[1.0, 0.5], [0.5, 1.0]], {0: 2.0}).parameters
    array([2., 1.])
    """
    indices = list(fixed)
    values = list(fixed.values())
    count = np.size(best)
    if not all(0 <= index < count for index in indices):
        raise InputError(f"The indices of the fixed parameters, {indices}, must lie between 0 and {count - 1}.")
    found = constrained_minimum(best, covariance, np.eye(count)[indices], values)
    # Exactly so, since rounding could leave a variance below zero.
    found.parameters[indices] = values
    found.covariance[indices, :] = found.covariance[:, indices] = 0.0
    return found


def _invert(matrix: Array) -> Array:
    """B^kl (eq. A3) from C^kl (eq. A2), scaled first so that the constraints' units do not matter."""
    if (np.diag(matrix) > 0).all():
        scale = np.sqrt(np.outer(np.diag(matrix), np.diag(matrix)))
        if (np.linalg.eigvalsh(matrix / scale) > 1e-14).all():
            return np.linalg.inv(matrix / scale) / scale
    raise InputError("The constraints are not independent, or the covariance is not positive along them.")
