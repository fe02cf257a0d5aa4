"""A(t) from a table that another code wrote."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from lensblend.data.arrays import Array

SAME_TIME = 0.002  # days: rounding, or the minute between HJD and BJD
LOOSE = 0.01  # of the magnification


@dataclass(frozen=True)
class MagnificationTable:
    """A(t) as rows of a table. Call it with times to interpolate.

    Attributes:
        times: Full HJDs, shape (m,), increasing.
        values: A at those times, shape (m,).
        warnings: What was doubtful in reading it.
        name: What messages call it, such as its file's name.
        parameters: Any of t_E, rho, pi_E_N and pi_E_E, as the other code found them. They give the lens's physical
            values, and do not change A.
        errors: Their 1σ errors.
    """

    times: Array
    values: Array
    warnings: Sequence[str] = ()
    name: str = "the table"
    description: str = ""  # a sentence on how its file was read
    parameters: Mapping[str, float] = field(default_factory=dict)
    errors: Mapping[str, float] = field(default_factory=dict)

    def covers(self, times: Array) -> Array:
        """True for each of `times`, full HJDs of shape (n,), that lies between the first row and the last."""
        return (times >= self.times[0] - SAME_TIME) & (times <= self.times[-1] + SAME_TIME)

    def __call__(self, times: Array) -> Array:
        """A at `times`, full HJDs of shape (n,). Beyond an end of the table it is the value there.

        The rows are joined by monotonic cubics, which do not ring at a caustic.
        """
        from scipy.interpolate import PchipInterpolator

        return PchipInterpolator(self.times, self.values)(np.clip(times, self.times[0], self.times[-1]))

    def too_coarse(self, times: Array) -> Array:
        """True for each of `times`, full HJDs of shape (n,), at which the way of joining rows changes A by over 1%."""
        from scipy.interpolate import CubicSpline

        times = np.clip(times, self.times[0], self.times[-1])
        others = [np.interp(times, self.times, self.values), CubicSpline(self.times, self.values)(times)]
        return np.abs(others / self(times) - 1).max(axis=0) > LOOSE
