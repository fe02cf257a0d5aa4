"""A lens's mass and distance from a Galactic model, with no frames."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from lensblend.data.quantiles import effective_samples
from lensblend.data.value import SIGNIFICANT, Value
from lensblend.errors import InputError
from lensblend.galaxy.constraints import Constraint, EventConstraints, Limits, Measured, ParallaxVector
from lensblend.galaxy.lenses import Lenses, draw_lenses
from lensblend.galaxy.results import GalacticLens
from lensblend.galaxy.sightline import line_of_sight
from lensblend.galaxy.summary import summarise

Pair = tuple[float, float] | Value  # a value and its 1σ error

_DRAWS = (120_000, 600_000)  # the second is for an event that leaves too few effective samples of the first
_ENOUGH_SAMPLES = 2000
_UNMEASURED = 10.0  # the error of a component of π_E that is not given
_DATES = (2_415_021, 2_488_069)  # 1900 to 2100, for which the Earth's orbit is tabulated


def galactic_lens(
    l: float,  # noqa: E741
    b: float,
    *,
    t_E: Pair,
    theta_E: Pair | None = None,
    pi_E: Pair | None = None,
    pi_E_N: Pair | None = None,
    pi_E_E: Pair | None = None,
    pi_E_correlation: float = 0.0,
    t_0_par: float | None = None,
    theta_E_low: float | None = None,
    theta_E_high: float | None = None,
    pi_E_low: float | None = None,
    pi_E_high: float | None = None,
    source_distance: Pair | None = None,
    remnants: bool = True,
    seed: int = 0,
) -> GalacticLens:
    """The posterior of a lens's mass and distance: a disc and a bar, weighted by the event rate and the measurements.

    Each measurement is a pair of a value and its Gaussian 1σ error. Limits are sharp.

    Args:
        l: The event's Galactic longitude, in degrees.
        b: Its Galactic latitude.
        t_E: The Einstein timescale in days, in the geocentric frame, as a light curve gives it.
        theta_E: The Einstein radius in mas.
        pi_E: The size of the microlens parallax.
        pi_E_N: In its place, the vector's northward component in the geocentric frame. It needs `t_0_par`.
        pi_E_E: Its eastward component. Either may be given alone.
        pi_E_correlation: Between the errors of those two.
        t_0_par: The full Julian date of the geocentric frame, usually t_0. With none, any day of a bulge season.
        theta_E_low: In place of `theta_E`, a lower limit in mas, as an upper limit on ρ gives.
        theta_E_high: An upper limit.
        pi_E_low: In place of `pi_E`, a lower limit on its size.
        pi_E_high: An upper limit.
        source_distance: In kpc. By default the source is one of the model's stars.
        remnants: False for a lens that is known to be no white dwarf, neutron star or black hole.
        seed: The same seed gives the same result.

    Returns:
        The posterior. Its `mass` (solar masses) and `distance` (kpc) are seven quantiles, at −3σ to +3σ. Its `caveats`
        say where the event lies outside the model's range.

    Raises:
        InputError: If an argument makes no sense, or no lens in the model fits the measurements.

    >>> lens = galactic_lens(1.0, -3.9, t_E=(20, 2), theta_E=(0.5, 0.1))
    >>> round(lens.mass[3], 1), round(lens.distance[3])
    (0.6, 7)
    """
    if not (math.isfinite(l) and abs(b) <= 90):
        raise InputError(f"l = {l} and b = {b} are no direction. Give Galactic degrees, with b from −90 to 90.")
    if t_0_par is not None and not _DATES[0] < t_0_par < _DATES[1]:
        raise InputError(f"t_0_par is {t_0_par}. Give a full Julian date, such as 2460500.0.")
    parallax: Constraint | ParallaxVector | None = _constraint("pi_E", pi_E, pi_E_low, pi_E_high)
    if pi_E_N is not None or pi_E_E is not None:
        if parallax is not None:
            raise InputError("Give the parallax's size or its components pi_E_N and pi_E_E, and not both.")
        if t_0_par is None:
            raise InputError("The direction of the parallax is geocentric, so it needs its frame's date. Give t_0_par.")
        parallax = _parallax_vector(pi_E_N, pi_E_E, pi_E_correlation)
    timescale = _positive("t_E", t_E)
    known = EventConstraints(
        t_E=Measured(timescale.value, timescale.error),
        theta_E=_constraint("theta_E", theta_E, theta_E_low, theta_E_high),
        pi_E=parallax,
        t_0_par=t_0_par,
        remnants=remnants,
    )
    source = None if source_distance is None else _positive("source_distance", source_distance)

    line = line_of_sight((float(l) + 180) % 360 - 180, float(b))
    rng = np.random.default_rng(seed)
    for count in _DRAWS:
        distances = None
        if source is not None:
            distances = source.value * np.exp(source.error / source.value * rng.standard_normal(count))
        lenses = draw_lenses(line, replace(known, source_distance=distances), rng, count)
        if effective_samples(lenses.weight) >= _ENOUGH_SAMPLES:
            break
    if not lenses.weight.any():
        raise InputError(
            "No lens of the Galactic model, from 0.001 to 120 solar masses, fits these measurements. Check their "
            "units: t_E is in days, and theta_E in mas."
        )
    found = summarise(lenses, line)
    return replace(found, caveats=[*found.caveats, *_overruled(lenses, known)])


def _value(name: str, pair: Pair) -> Value:
    try:
        value, error = map(float, (pair.value, pair.error) if isinstance(pair, Value) else pair)
    except (TypeError, ValueError):
        raise InputError(f"{name} is {pair!r}. Give a pair of its value and its error, such as (20, 2).") from None
    if not (math.isfinite(value) and 0 <= error < math.inf):
        raise InputError(f"{name} is {value} ± {error}. Both must be finite, and the error not negative.")
    return Value(value, error)


def _positive(name: str, pair: Pair) -> Value:
    measured = _value(name, pair)
    if measured.value <= 0:
        raise InputError(f"{name} is {measured.value}. It must be positive.")
    return measured


def _constraint(name: str, pair: Pair | None, low: float | None, high: float | None) -> Constraint | None:
    """A measurement of a positive quantity, or limits on it, or None. A measured value may be zero, within an error."""
    if low is None and high is None:
        if pair is None:
            return None
        measured = _value(name, pair)
        if measured.value < 0 or measured.value == measured.error == 0:
            raise InputError(f"{name} is {measured.value} ± {measured.error}. It is a size, and must be positive.")
        return Measured(measured.value, measured.error)
    if pair is not None:
        raise InputError(f"Give {name} or limits on it, and not both.")
    limits = Limits(low or 0.0, math.inf if high is None else high)
    if not 0 <= limits.low < limits.high:
        raise InputError(f"The limits on {name} are {low} and {high}. They must be positive, and the lower the less.")
    return None if limits == Limits() else limits


def _parallax_vector(north: Pair | None, east: Pair | None, correlation: float) -> ParallaxVector:
    if not abs(correlation) < 1:
        raise InputError(f"pi_E_correlation is {correlation}. It must lie between −1 and 1.")
    northward = Value(0.0, _UNMEASURED) if north is None else _value("pi_E_N", north)
    eastward = Value(0.0, _UNMEASURED) if east is None else _value("pi_E_E", east)
    shared = correlation * northward.error * eastward.error
    covariance = np.array([[northward.error**2, shared], [shared, eastward.error**2]])
    return ParallaxVector(northward.value, eastward.value, covariance)


def _overruled(lenses: Lenses, known: EventConstraints) -> list[str]:
    """A sentence for each measurement that the model has pulled more than 3σ from its value."""
    sentences = []
    for name in ("t_E", "theta_E", "pi_E"):
        measured = getattr(known, name)
        if isinstance(measured, Measured):
            mean = np.average(getattr(lenses, name), weights=lenses.weight)
            if abs(mean - measured.value) > SIGNIFICANT * measured.width:
                sentences.append(
                    f"The Galactic model has almost no such event: it pulls {name} from {measured.value:g} to "
                    f"{mean:.3g}. Check the measurements."
                )
    return sentences
