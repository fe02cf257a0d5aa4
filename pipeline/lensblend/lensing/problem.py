"""χ² of several light curves as a function of the lens parameters, with each curve's two fluxes solved exactly."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from lensblend.data.arrays import Array
from lensblend.lensing.curves import FluxLine, LightCurve
from lensblend.lensing.magnification import magnification
from lensblend.lensing.origin import Origin, nearest_origin
from lensblend.lensing.parameters import LIMITS, PARALLAX, Parameters, has_parallax, is_binary

Predict = Callable[[Parameters], Sequence[Array]]  # the magnifications of every light curve

LOGARITHMIC = ("t_E", "rho", "s", "q")
# A light curve that cannot tell F_s from F_b would let a fit run off to u_0 = ∞ or t_E = ∞.
WIDEST_U_0 = 3.0
LONGEST_T_E = 3000.0  # days
LARGEST_PARALLAX = 10.0  # in each component
MAX_STEPS = 150


def at_widest_u_0(parameters: Parameters, free: Collection[str]) -> bool:
    """Whether a fit of the parameters named in `free` ran out to the widest u_0 that it is allowed."""
    return "u_0" in free and abs(abs(parameters["u_0"]) - WIDEST_U_0) < 0.01


def predictor(curves: Sequence[LightCurve], coordinates: tuple[float, float] | None) -> Predict:
    """A function from lens parameters to A at each curve's points. `coordinates` is (ra, dec) in degrees."""

    @lru_cache(maxsize=32)  # a solution and its derivatives are asked for again and again
    def predict(*items: tuple[str, float]) -> list[Array]:
        return [
            magnification(
                curve.times,
                dict(items),
                limb_darkening=curve.limb_darkening,
                coordinates=coordinates,
                orbit=curve.orbit,
            )
            for curve in curves
        ]

    return lambda parameters: predict(*parameters.items())


@dataclass(frozen=True)
class FitAxis:
    """One free parameter as the optimiser sees it: a coordinate x, 0 at the start, in which 1 reshapes the curve.

    Attributes:
        start: The parameter's value at x = 0.
        unit: The change in the parameter, or in its logarithm if it is `LOGARITHMIC`, for a change of 1 in x.
        step: The change in x over which derivatives are taken.
        limits: The least and the greatest value that the fit may give the parameter.
    """

    name: str
    start: float
    unit: float
    step: float
    limits: tuple[float, float]

    def value(self, x: float) -> float:
        """The parameter's value, in its own unit, at the coordinate `x`. It is kept within the parameter's `LIMITS`."""
        value = self.start * np.exp(x * self.unit) if self.name in LOGARITHMIC else self.start + x * self.unit
        return float(min(max(value, LIMITS[self.name][0]), LIMITS[self.name][1]))

    def coordinate(self, value: float) -> float:
        """The coordinate x at which the parameter has this `value`, in its own unit."""
        return float(np.log(value / self.start) if self.name in LOGARITHMIC else value - self.start) / self.unit

    def slope(self, x: float) -> float:
        """The derivative of `value` by the coordinate, at `x`."""
        return self.unit * (self.value(x) if self.name in LOGARITHMIC else 1.0)


def make_axis(name: str, start: Parameters) -> FitAxis:
    """The axis for the parameter of this name, scaled to suit the lens `start`."""
    peak_width = max(abs(start["u_0"]), start.get("rho", 0.0), 1e-3)  # in Einstein radii
    unit = {"t_0": peak_width * start["t_E"], "u_0": peak_width, "alpha": 30.0}.get(name, 0.5)
    step = _derivative_step(name, start, peak_width)
    if name == "t_0":
        step = max(step, 1e-6 / unit)  # a full Julian date is held to 5e-10 days
    return FitAxis(name, start[name], unit, step, _limits(name, start))


def _derivative_step(name: str, start: Parameters, peak_width: float) -> float:
    """The change in a parameter's coordinate over which to take derivatives. `peak_width` is in Einstein radii.

    A finite source's magnification is only good to a tolerance, which too small a step would measure instead. So there
    the step moves the source by a fiftieth of its radius.
    """
    if "rho" not in start:
        return 1e-5
    if name == "rho":
        return 0.04
    shift = min(start["rho"] / 50, 1e-3)  # Einstein radii
    if name in ("t_0", "u_0") or not is_binary(start):
        return shift / peak_width
    return 10 * shift if name == "q" else shift


def _limits(name: str, start: Parameters) -> tuple[float, float]:
    """The least and the greatest value that a fit from the lens `start` may give the parameter of this name."""
    low, high = LIMITS[name]
    usual = {"u_0": WIDEST_U_0, "t_E": LONGEST_T_E, **dict.fromkeys(PARALLAX, LARGEST_PARALLAX)}
    if name in usual:
        furthest = usual[name] if abs(start[name]) <= usual[name] else 3 * abs(start[name])
        low = max(low, -furthest)
        high = min(high, furthest)
    if name == "u_0" and not is_binary(start) and not has_parallax(start):
        return (0.0, high) if start[name] >= 0 else (low, 0.0)  # its sign means nothing
    return low, high


@dataclass(frozen=True)
class FitProblem:
    """χ² as a function of `x`, shape (k,), the coordinates of the k free lens parameters along their `axes`.

    F_s and the offset enter linearly, so they are solved exactly at every `x` and the optimiser never sees them.

    Attributes:
        curves: The light curves.
        predict: Gives each curve's magnifications for lens parameters about the centre of mass.
        start: Every lens parameter at x = 0, with t_0 and u_0 about `origin`.
        axes: One for each free parameter.
        weights: For each curve, 1/σ² of its points, shape (n,). 0 leaves a point out.
        steps: The changes in `x` over which derivatives are taken, a row for each, shape (k, k).
        origin: The point from which the axes of t_0 and u_0 are measured.
    """

    curves: Sequence[LightCurve]
    predict: Predict
    start: Parameters
    axes: tuple[FitAxis, ...]
    weights: Sequence[Array]
    steps: Array
    origin: Origin

    @classmethod
    def of(cls, curves: Sequence[LightCurve], predict: Predict, start: Parameters, free: Sequence[str]) -> FitProblem:
        """The problem of fitting the parameters named in `free` to every point, from the lens `start`."""
        origin = Origin.CENTRE_OF_MASS
        if is_binary(start) and {"t_0", "u_0"} <= set(free):  # a fixed t_0 or u_0 is fixed about the centre of mass
            times = np.concatenate([curve.times for curve in curves])
            time_of_peak = times[np.concatenate(predict(start)).argmax()]
            origin = nearest_origin(start, time_of_peak)
        start = origin.from_centre_of_mass(start)
        axes = tuple(make_axis(name, start) for name in free)
        steps = np.diag([axis.step for axis in axes])
        return cls(curves, predict, start, axes, [curve.error**-2.0 for curve in curves], steps, origin)

    def weighted(self, kept: Sequence[Array], scales: Sequence[float] | None = None) -> FitProblem:
        """The same problem on some of the points, with rescaled errors.

        Args:
            kept: For each curve, True at the points that count, shape (n,).
            scales: For each curve, the factor on its quoted errors. By default, 1.
        """
        scales = scales or [1.0] * len(kept)
        weights = [
            keep / (curve.error * scale) ** 2 for curve, keep, scale in zip(self.curves, kept, scales, strict=True)
        ]
        return replace(self, weights=weights)

    @property
    def kept(self) -> list[Array]:
        """For each curve, True at the points that count, shape (n,)."""
        return [weight > 0 for weight in self.weights]

    @cached_property
    def bounds(self) -> Array:
        """The least and the greatest `x`, shape (2, k)."""
        return np.array([[axis.coordinate(limit) for limit in axis.limits] for axis in self.axes]).reshape(-1, 2).T

    def parameters(self, x: Array) -> dict[str, float]:
        """Every lens parameter at `x`, about the centre of mass."""
        values = {axis.name: axis.value(along) for axis, along in zip(self.axes, x, strict=True)}
        return self.origin.to_centre_of_mass({**self.start, **values})

    def values(self, x: Array) -> Array:
        """The free parameters at `x`, about the centre of mass, shape (k,)."""
        parameters = self.parameters(x)
        return np.array([parameters[axis.name] for axis in self.axes])

    def slopes(self, x: Array) -> Array:
        """The derivative of each of `values` (rows) by each element of `x` (columns), shape (k, k)."""
        if self.origin is Origin.CENTRE_OF_MASS:
            return np.diag([axis.slope(along) for axis, along in zip(self.axes, x, strict=True)])
        step = 1e-3
        differences = [self.values(x + move) - self.values(x - move) for move in step * np.eye(x.size)]
        return np.transpose(differences) / (2 * step)

    def coordinates(self, parameters: Parameters) -> Array:
        """The `x`, shape (k,), of these lens parameters: the inverse of `parameters`."""
        parameters = self.origin.from_centre_of_mass(parameters)
        return np.array([axis.coordinate(parameters[axis.name]) for axis in self.axes])

    def magnifications(self, x: Array) -> Sequence[Array]:
        """For each curve, A at its points, shape (n,), of the lens at `x`."""
        return self.predict(self.parameters(x))

    def lines(self, x: Array) -> list[FluxLine]:
        """Each curve's straight line against its magnifications at `x`."""
        return [FluxLine(values, weight) for values, weight in zip(self.magnifications(x), self.weights, strict=True)]

    def fluxes(self, x: Array) -> Array:
        """F_s and the offset at `x`, shape (curves, 2)."""
        return np.array([line.fit(curve.flux) for line, curve in zip(self.lines(x), self.curves, strict=True)])

    def pulls(self, x: Array) -> list[Array]:
        """For each curve, every point's residual at `x` over its quoted error, left out or not, shape (n,)."""
        pairs = zip(self.lines(x), self.curves, strict=True)
        return [line.residuals(curve.flux) / curve.error for line, curve in pairs]

    def residuals(self, x: Array) -> Array:
        """All the curves' residuals at `x` times √weight, end to end, shape (total n,). Their squares sum to χ²."""
        parts = zip(self.lines(x), self.curves, self.weights, strict=True)
        return np.concatenate([line.residuals(curve.flux) * np.sqrt(weight) for line, curve, weight in parts])

    def chi2(self, x: Array) -> float:
        """Σ weight × (flux − F_s A − offset)² over all the curves, at `x`."""
        return float((self.residuals(x) ** 2).sum())

    def gradients(self, x: Array) -> list[Array]:
        """For each curve, the derivative of the model's flux by `x` at fixed F_s, shape (k, n)."""
        along_steps = [np.empty((len(self.axes), curve.times.size)) for curve in self.curves]
        for index, step in enumerate(self.steps):
            ahead = self.magnifications(x + step)
            behind = self.magnifications(x - step)
            for changes, high, low in zip(along_steps, ahead, behind, strict=True):
                changes[index] = (high - low) / 2
        to_axes = np.linalg.inv(self.steps)
        source_fluxes, _ = self.fluxes(x).T
        return [to_axes @ changes * f_s for changes, f_s in zip(along_steps, source_fluxes, strict=True)]

    def jacobian(self, x: Array) -> Array:
        """The derivative of `residuals` by `x`, shape (total n, k).

        This is Kaufman's (1975) form for variable projection: the gradients, less what the two fluxes can absorb.
        """
        parts = zip(self.lines(x), self.gradients(x), self.weights, strict=True)
        return -np.hstack([line.residuals(gradient) * np.sqrt(weight) for line, gradient, weight in parts]).T

    def aligned(self, x: Array) -> FitProblem:
        """The same problem, with its derivatives taken along χ²'s principal axes at `x`, a part of a sigma at a time.

        A finite source's magnification is only good to a tolerance. In derivatives by each parameter alone, that
        noise passes for information about their worst-known combinations, and makes the errors too small.
        """
        if "rho" not in self.start or not x.size:
            return self
        _, singular_values, directions = np.linalg.svd(self.jacobian(x), full_matrices=False)
        sigmas = 1 / (singular_values + 1e-30)
        shortest = min(axis.step for axis in self.axes)
        lengths = np.clip(0.3 * sigmas, shortest, 0.05)
        return replace(self, steps=directions * lengths[:, None])

    def solve(self, x: Array, *, hold: int | None = None, tolerance: float = 1e-4) -> Array:
        """The nearest minimum of χ², by scipy's trust-region `least_squares`.

        Args:
            x: Where to start, shape (k,).
            hold: The index of an axis to keep where it is.
            tolerance: It stops when a step lowers χ² by less than this times χ²'s mean for one point.
        """
        from scipy.optimize import least_squares

        moving = np.arange(x.size) != hold
        if not moving.any():
            return x
        x = np.clip(x, *self.bounds)
        if "rho" in self.start:
            tolerance = max(tolerance, 0.01)  # smaller gains are lost in the magnification's own tolerance

        def moved(change: Array) -> Array:
            whole = x.copy()
            whole[moving] += change - 1
            return whole

        # Started from ones, because the first trust region is as large as the start.
        with np.errstate(divide="ignore", invalid="ignore"):  # a light curve with no event has no gradient
            found = least_squares(
                lambda change: self.residuals(moved(change)),
                np.ones(moving.sum()),
                lambda change: self.jacobian(moved(change))[:, moving],
                bounds=tuple((self.bounds - x + 1)[:, moving]),
                ftol=tolerance / sum(curve.times.size for curve in self.curves),
                max_nfev=MAX_STEPS,
            )
        return moved(found.x)
