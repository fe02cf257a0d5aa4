"""Samples a single lens's two posteriors at once, in three steps.

1. A search finds the best lenses along the valley of χ², and any other minima.
2. emcee's ensemble (Foreman-Mackey et al. 2013, PASP 125, 306) spreads from them over the light curves' posterior.
3. A mixture fitted to its chain proposes independent draws, which are weighted by the posterior over the proposal. The
   mixture is fitted again, to both posteriors, until each has enough (Cornuet et al. 2012, Scand. J. Stat. 39, 798).

The weights give what a chain alone does not: separate minima in their true proportions, the evidence, and one set of
draws that serves with and without the images. Steps 2 and 3 are run twice, independently, to test their convergence.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import logsumexp

from lensblend.data.arrays import Array
from lensblend.data.quantiles import effective_samples, resampled
from lensblend.errors import InputError
from lensblend.lensing.minima import descend, parallax_starts, whole_starts
from lensblend.lensing.parameters import POINT_LENS, Parameters, has_parallax, sign_of_u_0
from lensblend.lensing.problem import predictor
from lensblend.posterior.draws import Draws, concatenate
from lensblend.posterior.images import ImageFactor
from lensblend.posterior.mixture import Mixture, fit_mixture
from lensblend.posterior.single_lens import SingleLensDensity

TRIAL_T_E = (4.0, 12.0, 36.0, 100.0, 300.0)  # days, at which the search looks along the valley
TRIAL_RHO = (1e-4, 1e-3, 0.01, 0.03, 0.1)
MOST_STARTS = 24
WALKERS = 64
STEPS = 200
TEMPERATURE = 2.0  # the chain samples the density to one over this power, and so reaches well into its tails
COMPONENTS = 12
DRAWS_PER_ROUND = 3000
MOST_ROUNDS = 8
WANTED_SAMPLES = 2000  # effective ones, of each posterior in each of the two runs
_FITTED_POINTS = 3000  # to which a mixture is fitted
_NEGLIGIBLE = 100.0  # in ln weight, below the heaviest draw: no images can make up for so much


def sample_single_lens(density: SingleLensDensity, images: ImageFactor | None, rng: np.random.Generator) -> Draws:
    """Weighted draws of a single lens, from two independent runs.

    Args:
        density: The posterior from the light curves alone.
        images: Their factor, or None to leave them out.
        rng: The source of randomness.
    """
    starts = np.array([density.coordinates(lens) for lens in _search(density)])
    runs = []
    for is_first in (True, False):
        chain = _explore(density, starts, rng)
        draws = _importance_sample(density, images, chain, rng)
        runs.append(replace(draws, in_first_half=np.full(len(draws), is_first)))
    return concatenate(runs).scaled(-np.log(len(runs)))


def _search(density: SingleLensDensity) -> list[Parameters]:
    """The best fit, the best lenses of some other t_E, and the minima to which other starts lead."""
    best = density.start
    curves = density.curves
    # The search only has to come near, and a finite source would make it slow.
    point_source = {name: value for name, value in best.items() if name != "rho"}
    free = [name for name in density.free if name != "rho"]
    every_point = [np.ones(curve.times.size, bool) for curve in curves]
    predict = predictor(curves, density.event.coordinates)

    held = {name: value for name, value in point_source.items() if name not in POINT_LENS or name not in free}
    sign = sign_of_u_0(best)
    starts = [{**start, "u_0": sign * abs(start["u_0"])} for start in whole_starts(curves, every_point, held)]
    if has_parallax(best):
        starts += [start for start in parallax_starts(point_source, free) if sign_of_u_0(start) == sign]
    found = [descend(curves, predict, start, free, every_point).parameters for start in starts]

    if {"u_0", "t_E"} <= set(free):
        others = [name for name in free if name != "t_E"]
        for t_e in TRIAL_T_E:
            same_width = np.clip(best["u_0"] * best["t_E"] / t_e, -1.0, 1.0)
            start = {**point_source, "t_E": t_e, "u_0": float(same_width)}
            found.append(descend(curves, predict, start, others, every_point).parameters)
    if "rho" not in best:
        return [best, *found]
    # A source that was not resolved may have any size up to a limit, so several are tried.
    t_star = best["rho"] * best["t_E"]
    sizes = [(lens, rho) for lens in found for rho in (t_star / lens["t_E"], *TRIAL_RHO)]
    return [best, *({**lens, "rho": rho} for lens, rho in sizes)]


def _explore(density: SingleLensDensity, starts: Array, rng: np.random.Generator) -> Array:
    """The later half of an emcee chain, shape (n, k), whose walkers set out from near the `starts`, shape (m, k)."""
    import emcee

    def log_tempered(points: Array) -> Array:
        return density.log_density(points) / TEMPERATURE

    # Scatter candidates about the starts on every scale, and pick the walkers among them by their density.
    shape = (20 * WALKERS, starts.shape[1])
    scales = 10 ** rng.uniform(-5, -0.5, (shape[0], 1))
    worth_trying = starts[np.argsort(log_tempered(starts))[-MOST_STARTS:]]
    candidates = rng.choice(worth_trying, shape[0]) + scales * rng.standard_normal(shape)
    ranking = log_tempered(candidates) + np.log(scales[:, 0]) + rng.gumbel(size=shape[0])
    if not np.isfinite(ranking.max()):
        raise InputError("the prior gives no weight to any lens that fits the light curve. Widen it.")
    walkers = candidates[np.argsort(ranking)[-WALKERS:]]

    moves = [(emcee.moves.StretchMove(), 0.5), (emcee.moves.DEMove(), 0.3), (emcee.moves.DEMove(gamma0=0.1), 0.2)]
    sampler = emcee.EnsembleSampler(WALKERS, shape[1], log_tempered, moves=moves, vectorize=True)
    seeded = np.random.MT19937(rng.integers(2**32)).state
    with np.errstate(invalid="ignore"):  # a walker outside the prior may propose to stay outside
        sampler.run_mcmc(emcee.State(walkers, random_state=seeded), STEPS, skip_initial_state_check=True)
    later_half = {"discard": STEPS // 2, "thin": 2, "flat": True}
    return sampler.get_chain(**later_half)[np.isfinite(sampler.get_log_prob(**later_half))]


def _importance_sample(
    density: SingleLensDensity, images: ImageFactor | None, chain: Array, rng: np.random.Generator
) -> Draws:
    """Draws from mixtures that are fitted first to the `chain`, shape (n, k), and then to the weighted draws so far.

    Each draw is weighted as if it came from the mean of all the mixtures, so a poor early one does no harm.
    """
    proposals: list[Mixture] = []
    rounds: list[Draws] = []
    points = np.empty((0, chain.shape[1]))
    to_fit = chain
    for _ in range(MOST_ROUNDS):
        proposals.append(fit_mixture(to_fit, COMPONENTS, rng))
        new_points = proposals[-1].draw(DRAWS_PER_ROUND, rng)
        new_points = new_points[density.inside(new_points)]
        new_draws = density.draws(new_points, rng)
        matters = new_draws.log_weight >= new_draws.log_weight.max() - _NEGLIGIBLE
        new_draws = new_draws.select(matters)
        rounds.append(images.weigh(new_draws, rng) if images else new_draws)
        points = np.vstack([points, new_points[matters]])

        draws = concatenate(rounds)
        log_proposed = logsumexp([proposal.log_density(points) for proposal in proposals], axis=0)
        draws = replace(draws, log_weight=draws.log_weight - log_proposed - np.log(DRAWS_PER_ROUND))
        both = [draws.weights(joint=False), draws.weights(joint=True)]
        if min(map(effective_samples, both)) >= WANTED_SAMPLES:
            break
        # The next mixture leans to the posterior that is short of samples.
        wanted = sum(_flattened(weights) / effective_samples(weights) for weights in both)
        to_fit = points[resampled(np.asarray(wanted), _FITTED_POINTS, rng)]
    return draws


def _flattened(weights: Array) -> Array:
    """The `weights`, shape (n,), with the heaviest cut down, so that no mixture shrinks onto a few draws."""
    heavy = np.sort(weights)[-min(len(weights), 10 * COMPONENTS)]
    capped = np.minimum(weights, heavy) + 1e-300
    return capped / capped.sum()
