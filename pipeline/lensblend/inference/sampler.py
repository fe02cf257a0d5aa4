"""Several chains over the hidden stars, run until they agree. The method is probabilistic cataloguing
(Brewer et al. 2013; Portillo et al. 2017)."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from lensblend.data.arrays import Array
from lensblend.data.mapper import Mapper, one_by_one
from lensblend.inference.chain import Draws, run_chain
from lensblend.inference.likelihood import Likelihood
from lensblend.inference.population import ColourLaw, LuminosityFunction
from lensblend.inference.prior import COLOUR, COLUMNS, LOG_FLUX, SIZE, ScenePrior, X, Y, scene_prior

AGREED = 1.05  # the split R-hat below which the chains stop

_CHAINS = 4
_SAMPLES = 1000  # from each chain
_FIRST_MOVES = 100  # between two samples; each further round has twice as many
_ROUNDS = 5
_STUCK = 25.0  # in χ² + 2 × stars, above the best chain's. Sound chains differ by about 10


@dataclass(frozen=True)
class Samples:
    """Scenes drawn from the posterior. Each has its own number of stars, so the stars of all are listed together."""

    sample_of: Array  # (stars,): the index of the scene that each star belongs to
    offset: Array  # (stars, 2): x and y from the source, in the main grid's pixels
    flux: Array  # (stars, datasets), each in its dataset's unit
    size: Array  # (stars,): 0, or for one of the `galaxies` its place on their ladder of sizes
    point: Array  # (scenes, datasets): the mean of the flux on the source, which is Gaussian once the stars are given
    chi2: Array  # (scenes, datasets): of what each scene leaves in that dataset's components
    weight: Array  # (scenes,), which sum to 1
    r_hat: float  # 1 where the chains agree
    moves: int  # made in all

    def total(self, values: Array) -> Array:
        """(scenes,): each scene's sum of `values`, (stars,), a quantity that every star has."""
        return np.bincount(self.sample_of, values, len(self.weight))


@dataclass(frozen=True)
class _Chain:
    """One chain between two rounds."""

    prior: ScenePrior
    likelihood: Likelihood
    rng: np.random.Generator
    stars: Array  # (stars, 5): its last scene
    counts: Array  # (2,): its changes to the luminosity function
    moves_each: int  # between two samples
    # Whether it is annealed with no galaxies. Half the chains start so, since a hot chain often takes a bright group
    # of stars for one, and then not all can be stuck in the same way.
    cools_as_stars: bool


def sample_scenes(
    prior: ScenePrior, likelihood: Likelihood, *, seed: int = 0, samples: int = _SAMPLES, mapper: Mapper = one_by_one
) -> Samples:
    """Run the chains, each from an empty sky, and twice as long again for as long as they disagree.

    Each chain has its own seed, so the result does not depend on who runs it. `samples` are kept from each.
    """
    empty_sky = np.zeros((0, COLUMNS))
    chains = []
    for index in range(_CHAINS):
        rng = np.random.default_rng([seed, index])
        chains.append(_Chain(prior, likelihood, rng, empty_sky, np.zeros(2), _FIRST_MOVES, index % 2 == 0))
    moves = 0
    for _ in range(_ROUNDS):
        rounds = list(mapper("sampling the hidden stars", _advance, [(chain, samples) for chain in chains]))
        moves += sum(chain.moves_each for chain in chains) * (samples + samples // 2)
        found = _pooled(prior, [drawn for _, drawn in rounds], moves)
        found = replace(found, r_hat=_worst_r_hat(found, likelihood, radius=prior.fwhm))
        if found.r_hat < AGREED:
            break
        chains = [replace(chain, moves_each=2 * chain.moves_each) for chain in _freed(rounds)]
    return found


def compile_sampler(_: object = None) -> None:
    """Run a chain of no length. After an install that compiles it, which takes longer than all the other loops do."""
    stars = LuminosityFunction(log_flux=np.arange(2.0), log_density=np.zeros(2), log_limit=0.0)
    prior = scene_prior(stars, ColourLaw(np.zeros(1), np.zeros(1)), radius=1, fwhm=1, boosted_flux=1)
    tables = np.zeros(1), np.zeros((1, 1, 1, 1), np.float32), 1.0, np.zeros(2, int)
    run_chain(prior, *tables, 1.0, np.zeros((0, COLUMNS)), np.zeros(2), np.ones(0), 0, np.random.default_rng(0))


def split_r_hat(values: Array, weight: Array, *, parts: int, noise: float = 0.0) -> float:
    """Gelman and Rubin's statistic, √(1 + variance between the parts' means / variance within a part).

    Args:
        values: (scenes,): one quantity, in the order of the chains and of their samples.
        weight: (scenes,): each scene's.
        parts: the number of equal runs into which they fall: the halves of the chains.
        noise: a scatter that each value has besides, in their unit, within which the parts need not agree.
    """
    values = values.reshape(parts, -1)
    weight = weight.reshape(parts, -1)
    means = np.average(values, axis=1, weights=weight)
    within = np.average((values - means[:, None]) ** 2, axis=1, weights=weight).mean()
    return math.sqrt(1 + means.var(ddof=1) / (within + noise**2 + 1e-300))


def _advance(job: tuple[_Chain, int]) -> tuple[_Chain, Draws]:
    """Draw that many scenes from the chain, and return it as it ends, with them.

    Half as many again come first and are thrown away. They are annealed, so that no chain stays stuck.
    """
    chain, samples = job
    likelihood = chain.likelihood
    burn_in = samples // 2
    annealed = 2 * burn_in // 3
    chi2_of_empty_sky = float((likelihood.data[: likelihood.starts[-1]] ** 2).sum())
    hottest = 0.1 if len(chain.stars) else min(1.0, 10 / (chi2_of_empty_sky + 1))
    counts = chain.counts.copy()
    noise = float((likelihood.point_err / np.exp(chain.prior.log_ratio)).min())

    def run(start: Array, betas: Array, templates: Array) -> Draws:
        tables = likelihood.data, templates, likelihood.step, likelihood.starts
        return run_chain(chain.prior, *tables, noise, start, counts, betas, chain.moves_each, chain.rng)

    cooling = np.geomspace(hottest, 1, annealed)
    if chain.cools_as_stars:
        stars_at_every_size = np.repeat(likelihood.templates[:1], len(likelihood.templates), axis=0)
        scene = _last_scene(run(chain.stars, cooling, stars_at_every_size))
        scene[:, SIZE] = 0
    else:
        scene = _last_scene(run(chain.stars, cooling, likelihood.templates))
    scene = _last_scene(run(scene, np.ones(burn_in - annealed), likelihood.templates))
    drawn = run(scene, np.ones(samples), likelihood.templates)
    return replace(chain, stars=_last_scene(drawn), counts=counts, cools_as_stars=False), drawn


def _last_scene(drawn: Draws) -> Array:
    """(stars, 5): a copy of the scene with which the draws end."""
    return drawn.stars[len(drawn.stars) - drawn.sizes[-1] :].copy()


def _freed(rounds: Sequence[tuple[_Chain, Draws]]) -> list[_Chain]:
    """The chains, of which any that is plainly stuck starts again from the last scene of the best.

    While it is hot, a chain can take a bright group of stars for a galaxy, or the reverse. It then fits far worse or
    needs far more stars than the others, and seldom finds its way back. Each round is annealed afresh, so chains that
    start together still part if the posterior has several modes.
    """
    costs = np.array([drawn.chi2.sum(axis=1).mean() + 2 * drawn.sizes.mean() for _, drawn in rounds])
    chains = [chain for chain, _ in rounds]
    best = chains[costs.argmin()]
    is_stuck = costs > costs.min() + _STUCK
    return [
        replace(chain, stars=best.stars, counts=best.counts) if stuck else chain
        for chain, stuck in zip(chains, is_stuck, strict=True)
    ]


def _pooled(prior: ScenePrior, chains: Sequence[Draws], moves: int) -> Samples:
    """All the chains' scenes as one set, with each star's flux in every dataset."""
    drawn = Draws(*map(np.concatenate, zip(*chains, strict=True)))
    weight = np.exp(drawn.log_weight - drawn.log_weight.max())
    log_flux = drawn.stars[:, LOG_FLUX, None] + prior.log_ratio + drawn.stars[:, COLOUR, None] * prior.colour_term
    return Samples(
        sample_of=np.repeat(np.arange(len(drawn.sizes)), drawn.sizes),
        offset=drawn.stars[:, [X, Y]],
        flux=np.exp(log_flux),
        size=drawn.stars[:, SIZE],
        point=drawn.point,
        chi2=drawn.chi2,
        weight=weight / weight.sum(),
        r_hat=np.nan,
        moves=moves,
    )


def _worst_r_hat(samples: Samples, likelihood: Likelihood, *, radius: float) -> float:
    """The largest `split_r_hat` of the flux on the source in each dataset, and of all the light within the radius.

    Heavy tails are clipped first.
    """
    near = np.hypot(*samples.offset.T) < radius
    quantities = [*samples.point.T, samples.point[:, 0] + samples.total(near * samples.flux[:, 0])]
    worst = 1.0
    for values, noise in zip(quantities, [*likelihood.point_err, likelihood.point_err[0]], strict=True):
        limits = np.quantile(values, [0.01, 0.99], weights=samples.weight, method="inverted_cdf")
        worst = max(worst, split_r_hat(np.clip(values, *limits), samples.weight, parts=2 * _CHAINS, noise=noise))
    return worst
