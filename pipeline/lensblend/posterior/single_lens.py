"""The posterior density of a single lens, for many lenses at once, with every F_s and c integrated out."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from lensblend.data.arrays import Array
from lensblend.data.site import Orbit
from lensblend.errors import InputError
from lensblend.lensing.curves import LightCurve
from lensblend.lensing.magnification import CLOSEST, magnification, point_lens, trajectory
from lensblend.lensing.parameters import LIMITS, PARALLAX, POINT_LENS, Parameters, has_parallax, sign_of_u_0
from lensblend.lensing.problem import LARGEST_PARALLAX, LONGEST_T_E, WIDEST_U_0
from lensblend.posterior.curves import EventCurves, Lines, binned, fit_lines
from lensblend.posterior.draws import Draws
from lensblend.posterior.prior import ParameterPrior

BIN_WIDTH = 0.05  # of the time over which A changes by its own size. Binning then moves A by about 1e-4 of itself
FEWEST_TO_BIN = 150  # points in one light curve
LEAST_SIGNAL = 2.0  # F_s over its error. A lens that explains less is no event, and its F_s no measure of the source
_BLOCK = 50_000  # magnifications at a time, which stay in the processor's cache


class SingleLenses:
    """The magnifications of many single lenses that are all much like one.

    A finite source multiplies a point's A by a function of u / rho, which depends on rho itself only at the order of
    rho² (Gould 1994, ApJ 421, L71). So it is tabulated once, at that one lens's rho.

    Args:
        typical: Every parameter of that lens.
        coordinates: The event's (ra, dec) in degrees, which parallax needs.
    """

    # u / rho, closely spaced about the limb.
    _DISTANCES = np.concatenate(
        [np.linspace(1e-4, 0.9, 91), np.linspace(0.902, 1.1, 100), np.geomspace(1.105, 99, 300)]
    )

    def __init__(self, typical: Parameters, coordinates: tuple[float, float] | None) -> None:
        self.typical = typical
        self.coordinates = coordinates
        self._tables: dict[float, Array] = {}

    def magnification(
        self, times: Array, varied: Mapping[str, Array], limb_darkening: float, orbit: Orbit | None = None
    ) -> Array:
        """A, shape (n, m), of n lenses.

        Args:
            times: Full HJDs, shape (m,).
            varied: The parameters in which they differ from the typical one, each of shape (n,).
            limb_darkening: The linear coefficient u.
            orbit: Of the telescope, if it is in space.
        """
        count = len(next(iter(varied.values())))
        lenses = {"t_0_par": self.typical["t_0"], **self.typical} | {name: one[:, None] for name, one in varied.items()}
        along, across = trajectory(times, lenses, self.coordinates, orbit)
        separation = np.broadcast_to(np.sqrt(along**2 + across**2), (count, times.size))
        return self.at_separation(separation, lenses, limb_darkening)

    def at_separation(self, separation: Array, lenses: Mapping[str, Any], limb_darkening: float) -> Array:
        """A at a `separation` in Einstein radii, of any shape, to which the rho of the `lenses` must broadcast."""
        if "rho" not in lenses:
            return point_lens(separation)
        separation = np.maximum(separation, self._DISTANCES[0] * lenses["rho"])
        factor = np.interp(separation / lenses["rho"], self._DISTANCES, self._table(limb_darkening), right=1.0)
        return point_lens(separation) * factor

    def _table(self, limb_darkening: float) -> Array:
        """A of the finite source over that of a point, at `_DISTANCES`."""
        if limb_darkening not in self._tables:
            rho = self.typical["rho"]
            lens = {"t_0": self.typical["t_0"], "u_0": 0.0, "t_E": 1 / rho, "rho": rho}  # it moves a radius a day
            finite = magnification(lens["t_0"] + self._DISTANCES, lens, limb_darkening=limb_darkening)
            self._tables[limb_darkening] = finite / point_lens(self._DISTANCES * rho)
        return self._tables[limb_darkening]

    def lines(self, curves: list[LightCurve], varied: Mapping[str, Array]) -> Lines:
        """The straight line of each of these lenses in each light curve. `varied` is as for `magnification`."""
        count = len(next(iter(varied.values())))
        rows = max(1, _BLOCK // max(curve.times.size for curve in curves))
        blocks = []
        for first in range(0, count, rows):
            block = {name: values[first : first + rows] for name, values in varied.items()}
            values = [self.magnification(curve.times, block, curve.limb_darkening, curve.orbit) for curve in curves]
            blocks.append(fit_lines(curves, values))
        return Lines.concatenate(blocks)


class SingleLensDensity:
    """Prior times likelihood, in coordinates along which a single lens's long, curved valley of χ² is nearly straight.

    The light curve measures the event's shape about its brightest point, but not how strongly the source is magnified
    there. So t_0, u_0 and t_E give way to three coordinates of that epoch, when the source is u from the lens:

    - ln u, which is the direction of the valley;
    - ln(u t_E), the time over which the magnification changes. At the peak that is the usual t_eff;
    - the angle between the source's place and its closest approach: 0 at the peak, and towards 90° long before it.

    If any of the three is fixed, the others keep their own axes. rho gives way to ln(rho t_E), the log of t_*.

    Args:
        event: The light curves.
        best: Every parameter of the best fit, to whose likelihood the density is relative.
        free: The names of those that vary.
        prior: On them and on F_s.
        start: A good lens on the side that is to be sampled: u_0 keeps its sign. By default, `best`.
    """

    def __init__(
        self,
        event: EventCurves,
        best: Parameters,
        free: Sequence[str],
        prior: ParameterPrior,
        start: Parameters | None = None,
    ) -> None:
        """Take the brightest epoch and its timescale from the best fit, and bin the light curves about them."""
        self.event = event
        self.best = best
        self.start = start or best
        self.free = list(free)
        self.prior = prior
        self.lenses = SingleLenses(best, event.coordinates)
        self._polar = set(POINT_LENS) <= set(free)

        times = np.concatenate([curve.times for curve in event.curves])
        self._brightest = float(times[np.concatenate(event.magnifications).argmax()])
        nearest = np.hypot((self._brightest - best["t_0"]) / best["t_E"], best["u_0"])
        self._timescale = float(np.clip(nearest, max(best.get("rho", 0.0), CLOSEST), 1.0) * best["t_E"])  # days
        self.curves = [self._binned(curve) for curve in event.curves]

    def _binned(self, curve: LightCurve) -> LightCurve:
        """A long light curve in bins that widen away from the peak. It then costs little more than a short one."""
        if curve.times.size < FEWEST_TO_BIN:
            return curve
        since_brightest = curve.times - self._brightest
        phase = np.arcsinh(since_brightest / self._timescale)
        if has_parallax(self.best):
            phase += since_brightest / 100  # the Earth's orbit bends the wings
        if "rho" in self.best:
            phase += 10 * np.clip(since_brightest / self._timescale, -3, 3)  # the limb makes sharp shoulders
        return binned(curve, np.floor(phase / BIN_WIDTH))

    def coordinates(self, lens: Parameters) -> Array:
        """The point, shape (k,), of one lens. Each axis stands in the place of one of the `free` parameters."""
        before_peak = lens["t_0"] - self._brightest
        axes = {
            **lens,
            "t_0": before_peak / self._timescale,
            "u_0": abs(lens["u_0"]) * lens["t_E"] / self._timescale,
            "t_E": np.log(lens["t_E"]),
        }
        if self._polar:
            separation = max(np.hypot(before_peak / lens["t_E"], lens["u_0"]), CLOSEST)
            axes["t_0"] = np.arctan2(before_peak / lens["t_E"], abs(lens["u_0"]))
            axes["u_0"] = np.log(separation)
            axes["t_E"] = np.log(separation * lens["t_E"])
        if "rho" in lens:
            axes["rho"] = np.log(lens["rho"] * lens["t_E"])
        return np.array([axes[name] for name in self.free])

    def parameters(self, points: Array) -> tuple[dict[str, Array], Array]:
        """The free parameters at `points`, shape (n, k), and ln |∂parameters / ∂coordinates|: each of shape (n,)."""
        axes = dict(zip(self.free, points.T, strict=True))
        sign = sign_of_u_0(self.start)
        lens = dict(axes)
        if self._polar:
            angle = np.clip(axes["t_0"], -np.pi, np.pi)  # beyond ±90° u_0 has the wrong sign, which is ruled out
            separation = np.exp(axes["u_0"])
            t_e = lens["t_E"] = np.exp(axes["t_E"]) / separation
            lens["t_0"] = self._brightest + t_e * separation * np.sin(angle)
            lens["u_0"] = sign * separation * np.cos(angle)
            log_jacobian = 2 * axes["t_E"]
        else:
            log_jacobian = np.zeros(len(points))
            t_e = np.full(len(points), self.best["t_E"])
            if "t_E" in axes:
                t_e = lens["t_E"] = np.exp(axes["t_E"])
                log_jacobian += axes["t_E"]
            if "t_0" in axes:
                lens["t_0"] = self._brightest + self._timescale * axes["t_0"]
                log_jacobian += np.log(self._timescale)
            if "u_0" in axes:
                lens["u_0"] = sign * self._timescale * axes["u_0"] / t_e
                log_jacobian += np.log(self._timescale / t_e)
        if "rho" in axes:
            lens["rho"] = np.exp(axes["rho"]) / t_e
            log_jacobian = log_jacobian + np.log(lens["rho"])
        return lens, log_jacobian

    def inside(self, points: Array) -> Array:
        """True for each of `points`, shape (n, k), whose lens lies within the ranges that a fit allows."""
        with np.errstate(all="ignore"):  # the proposal's tails reach beyond any float
            lens, _ = self.parameters(points)
            return np.all([(lens[name] >= low) & (lens[name] <= high) for name, (low, high) in self._limits.items()], 0)

    @cached_property
    def _limits(self) -> dict[str, tuple[float, float]]:
        def reach(name: str, usual: float) -> float:
            return usual if abs(self.best.get(name, 0.0)) <= usual else 3 * abs(self.best[name])

        widest = reach("u_0", WIDEST_U_0)
        limits = {
            **LIMITS,
            "u_0": (0.0, widest) if sign_of_u_0(self.start) > 0 else (-widest, 0.0),
            "t_E": (LIMITS["t_E"][0], reach("t_E", LONGEST_T_E)),
            **{name: (-reach(name, LARGEST_PARALLAX), reach(name, LARGEST_PARALLAX)) for name in PARALLAX},
        }
        return {name: limits[name] for name in self.free}

    @cached_property
    def _best_chi2(self) -> float:
        return float(self.lenses.lines(self.curves, {name: np.array([self.best[name]]) for name in self.free}).chi2[0])

    def log_density(self, points: Array) -> Array:
        """ln of prior times likelihood, over the best fit's likelihood, shape (n,), at any `points`, shape (n, k)."""
        result = np.full(len(points), -np.inf)
        inside = self.inside(points)
        if inside.any():
            lens, log_jacobian = self.parameters(points[inside])
            lines = self.lenses.lines(self.curves, lens)
            result[inside] = self._log_prior(lens, lines) + self._log_likelihood(lines) + log_jacobian
        return result

    def draws(self, points: Array, rng: np.random.Generator) -> Draws:
        """The lenses at `points`, shape (n, k), which must be `inside`, with their fluxes. Each weighs its density."""
        lens, log_jacobian = self.parameters(points)
        lines = self.lenses.lines(self.curves, lens)
        log_prior = self._log_prior(lens, lines)
        return replace(
            Draws.of(lens, lines, len(self.event.datasets), rng),
            delta_chi2=lines.chi2 - self._best_chi2,
            log_prior=log_prior,
            log_weight=log_prior + self._log_likelihood(lines) + log_jacobian,
        )

    def _log_likelihood(self, lines: Lines) -> Array:
        return -0.5 * (lines.chi2 - self._best_chi2) + lines.log_flux_volume()

    def _log_prior(self, lens: Mapping[str, Array], lines: Lines) -> Array:
        """The prior's ln density, shape (n,). It is taken at each lens's best F_s, which is well known."""
        f_s = lines.f_s[:, 0]
        is_event = f_s > LEAST_SIGNAL * lines.f_s_err[:, 0]
        log_prior = self.prior.log_density({**lens, "f_s": np.where(is_event, f_s, 1.0)})
        if np.shape(log_prior) != f_s.shape or np.isnan(log_prior).any():
            raise InputError("The prior's `log_density` must give one number for each lens, and never NaN.")
        return np.where(is_event, log_prior, -np.inf)
