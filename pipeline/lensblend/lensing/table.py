"""A(t) from a table that another code wrote."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from lensblend.data.arrays import Array
from lensblend.errors import InputError
from lensblend.lensing.parameters import PARALLAX, check_errors, check_names

SAME_TIME = 0.002  # days: rounding, or the minute between HJD and BJD
LOOSE = 0.01  # of the magnification
PHYSICAL = ("t_E", "rho", *PARALLAX)  # the parameters from which the lens's physical values follow


def check_table_parameters(parameters: Mapping[str, float]) -> None:
    """Refuse any that a table cannot use, and half of a parallax."""
    if others := [name for name in parameters if name not in PHYSICAL]:
        raise InputError(
            f"A model is one of: `parameters`, or a `table`. Give one. Beside a table, `parameters` may give only "
            f"{', '.join(PHYSICAL)}, for the lens's physical values. Remove {', '.join(others)}."
        )
    check_names(parameters, required=())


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

    def __post_init__(self) -> None:
        check_table_parameters(self.parameters)
        check_errors(self.errors, self.parameters)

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
