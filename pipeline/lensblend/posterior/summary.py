"""From weighted draws to what is reported: quantiles, samples of equal weight, convergence and the forecast."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from scipy.special import ndtri

from lensblend.data.arrays import Array
from lensblend.data.quantiles import Quantiles, effective_samples, quantiles_of, resampled
from lensblend.lensing.magnification import trajectory
from lensblend.lensing.parameters import Parameters, has_parallax, is_binary
from lensblend.posterior.curves import EventCurves
from lensblend.posterior.draws import Draws
from lensblend.posterior.results import Convergence, Forecast, Samples
from lensblend.posterior.single_lens import SingleLenses

SAMPLES = 2000
FEWEST_EFFECTIVE_SAMPLES = 200  # with fewer, the ends of a 95% range rest on five samples each
MOST_DISAGREEMENT = 0.5  # sigmas
MAY_BE_RISING = 0.16  # the chance, that the peak is still to come, from which it is forecast


def reported(draws: Draws, lens: Parameters, *, joint: bool) -> dict[str, Array]:
    """The quantities that get quantiles, each of shape (n,): the parameters, and the best dataset's fluxes."""
    columns = {**_parameters(draws, lens), "f_s": draws.f_s[:, 0]}
    if joint and np.isfinite(draws.lens_flux[:, 0]).all():
        columns["lens_flux"] = draws.lens_flux[:, 0]
    return columns


def _parameters(draws: Draws, lens: Parameters) -> dict[str, Array]:
    """The draws' parameters. For a single lens with no parallax, u_0 is its size, since its sign means nothing."""
    if "u_0" not in draws.parameters or has_parallax(lens) or is_binary(lens):
        return dict(draws.parameters)
    return {**draws.parameters, "u_0": np.abs(draws.parameters["u_0"])}


def quantiles(draws: Draws, lens: Parameters, *, joint: bool) -> dict[str, Quantiles]:
    """The seven quantiles of each quantity that is `reported`, from the light curves alone or with the images."""
    weights = draws.weights(joint=joint)
    return {name: quantiles_of(values, weights) for name, values in reported(draws, lens, joint=joint).items()}


def convergence(draws: Draws, lens: Parameters, *, joint: bool) -> Convergence:
    """Count the effective samples, and compare the two independent halves of the draws.

    At each quantile of the whole, out to ±2σ, each half has some share of its own weight below. The disagreement is the
    largest difference between those two shares, each turned into the sigmas of a normal law.
    """
    weights = draws.weights(joint=joint)
    halves = np.array([weights * draws.in_first_half, weights * ~draws.in_first_half])
    halves /= halves.sum(axis=1, keepdims=True) + 1e-300
    disagreement = 0.0
    for values in reported(draws, lens, joint=False).values():
        marks = quantiles_of(values, weights)[1:-1]
        first, second = ndtri(np.clip(halves @ (values[:, None] <= marks), 1e-9, 1 - 1e-9))
        disagreement = max(disagreement, float(np.abs(first - second).max()))
    count = effective_samples(weights)
    return Convergence(count, disagreement, count >= FEWEST_EFFECTIVE_SAMPLES and disagreement <= MOST_DISAGREEMENT)


def equal_samples(
    draws: Draws, lens: Parameters, datasets: list[str], rng: np.random.Generator, *, joint: bool, own_prior: bool
) -> Samples:
    """Samples of equal weight, each with its own draw of c.

    Args:
        draws: The weighted draws.
        lens: The model's parameters.
        datasets: The names of the columns of their fluxes.
        rng: The source of randomness.
        joint: Whether the images' weights count.
        own_prior: Whether the draws are under our prior, and not another code's.
    """
    chosen = draws.select(resampled(draws.weights(joint=joint), SAMPLES, rng))
    offset = chosen.offset + chosen.offset_err * rng.standard_normal(chosen.offset.shape)
    lens_flux = dict(zip(datasets, chosen.lens_flux.T, strict=True)) if joint else {}
    return Samples(
        parameters=_parameters(chosen, lens),
        f_s=dict(zip(datasets, chosen.f_s.T, strict=True)),
        offset=dict(zip(datasets, offset.T, strict=True)),
        lens_flux={name: values for name, values in lens_flux.items() if np.isfinite(values).all()},
        log_prior=chosen.log_prior if own_prior else None,
        log_images=chosen.log_images if joint else None,
    )


def forecast(draws: Draws, lens: Parameters, event: EventCurves) -> Forecast | None:
    """The time and magnification of a single lens's peak, from the joint posterior, if it may be still to come."""
    weights = draws.weights(joint=True)
    lenses = {name: draws.parameters.get(name, np.full(len(draws), value)) for name, value in lens.items()}
    if is_binary(lens) or weights @ (lenses["t_0"] > event.last_epoch) < MAY_BE_RISING:
        return None
    peak_time = lenses["t_0"]
    separation = np.abs(lenses["u_0"])
    if has_parallax(lens):
        _, latest = np.quantile(peak_time, [0.001, 0.999], weights=weights, method="inverted_cdf")
        times = np.linspace(event.last_epoch - 30, latest + 60, 80)
        columns = {name: values[:, None] for name, values in lenses.items()}
        frame_date = lens.get("t_0_par", lens["t_0"])
        paths = trajectory(times, {**columns, "t_0_par": frame_date}, event.coordinates, event.curves[0].orbit)
        peak_time, separation = _closest_approach(times, np.stack(paths, axis=-1))
    peak = SingleLenses(lens, event.coordinates).at_separation(separation, lenses, event.curves[0].limb_darkening)
    return Forecast(
        last_epoch=event.last_epoch,
        chance_rising=min(float(weights @ (peak_time > event.last_epoch)), 1.0),
        peak_time=quantiles_of(peak_time, weights),
        peak_magnification=quantiles_of(peak, weights),
    )


def _closest_approach(times: Array, paths: Array) -> tuple[Array, Array]:
    """When each of n curved paths comes nearest to the lens, as an HJD, and how near, in Einstein radii.

    Args:
        times: Evenly spaced HJDs, shape (m,).
        paths: The source's place at those times, shape (n, m, 2). It moves in straight lines between them.
    """
    starts = paths[:, :-1]
    steps = np.diff(paths, axis=1)
    share_of_step = np.clip(-(starts * steps).sum(axis=-1) / (steps**2).sum(axis=-1), 0, 1)
    distances = np.linalg.norm(starts + share_of_step[..., None] * steps, axis=-1)
    step = distances.argmin(axis=1)
    each = np.arange(len(paths))
    return times[step] + share_of_step[each, step] * (times[1] - times[0]), distances[each, step]


def pull_of_images(draws: Draws) -> float:
    """Where the joint median of F_s lies in the light curves' own posterior, in the sigmas of a normal law."""
    f_s = draws.f_s[:, 0]
    median = quantiles_of(f_s, draws.weights(joint=True))[3]
    return float(ndtri(np.clip(draws.weights(joint=False) @ (f_s <= median), 1e-15, 1 - 1e-15)))


def central_draw(draws: Draws, lens: Parameters) -> Mapping[str, float]:
    """The lens among the draws that best stands for the joint posterior: near every median, and with a low χ².

    The medians themselves may lie off the curved valley of χ². Distance from them is counted in the sigmas of each
    quantity's rank, and most heavily for F_s and t_E.
    """
    weights = draws.weights(joint=True)
    cost = np.where(weights > 0, draws.delta_chi2, np.inf)
    for name, values in reported(draws, lens, joint=False).items():
        order = np.argsort(values)
        share_below = np.empty(len(draws))
        share_below[order] = weights[order].cumsum()
        cost += (25.0 if name in ("f_s", "t_E") else 2.0) * ndtri(np.clip(share_below, 1e-9, 1 - 1e-9)) ** 2
    return {**lens, **{name: float(values[cost.argmin()]) for name, values in draws.parameters.items()}}
