"""One chain of reversible-jump Markov chain Monte Carlo over the stars around the source, compiled."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from lensblend.data.arrays import Array
from lensblend.data.compiled import compiled, compiled_part
from lensblend.inference import moves
from lensblend.inference.population import FAINT_SLOPE_ERR, LEVEL_ERR
from lensblend.inference.prior import (
    COLOUR,
    COLUMNS,
    LOG_FLUX,
    SIZE,
    ScenePrior,
    X,
    Y,
    expected_stars,
    kernel,
    log_boost,
    log_intensity,
)

MOST_STARS = 600

_vector_kernel = compiled_part(error_model="numpy", fastmath=True, _nrt=False)
# numba optimises a function again in each of its callers, so a deep chain of calls is slow to compile.
_inlined_kernel = compiled(inline="always")


class _Workspace(NamedTuple):
    """The arrays that a chain works in."""

    stars: Array  # (MOST_STARS, 5); only the first so many are in the scene
    light: Array  # (MOST_STARS, components): what each adds to the model
    residual: Array  # (components,): the data less the model
    new: Array  # (2, 5): the stars of a proposal
    new_light: Array  # (2, components)
    change: Array  # (components,): to the model, were it accepted
    odds: Array  # (MOST_STARS,): for the choice of a neighbour
    spline: Array  # (2, 4): the weights of the nodes around a star, along x and y


class Draws(NamedTuple):
    """The scenes that one chain drew."""

    stars: Array  # (n, 5): all the scenes' stars, scene after scene
    sizes: Array  # (scenes,): how many stars each has
    point: Array  # (scenes, datasets): the best flux on the source, given its stars
    chi2: Array  # (scenes, datasets): of what it leaves in each dataset's components
    log_weight: Array  # (scenes,): ln of the factor that undoes the prior's boost


def run_chain(
    prior: ScenePrior,
    data: Array,
    templates: Array,
    spacing: float,
    starts: Array,
    noise: float,
    start: Array,
    counts: Array,
    betas: Array,
    moves_each: int,
    rng: np.random.Generator,
) -> Draws:
    """Draw one scene for each of the `betas`, with `moves_each` moves between two of them.

    Args:
        prior: on the stars.
        data, templates, spacing, starts: those of the `Likelihood`, whose `step` is the spacing.
        noise: the error of a lone star's flux, in the first dataset's unit, which sizes the steps.
        start: (stars, 5) the scene to start from, with each star's x, y, ln(flux), colour and size.
        counts: (2,) the changes to the luminosity function's faint slope and ln(level). It is updated.
        betas: (samples,) the power of the likelihood for each sample: 1, or less while the chain is annealed.
        moves_each: moves between two samples.
        rng: the chain's own random numbers.
    """
    shape = len(betas), len(prior.log_ratio)
    draws = Draws(
        stars=np.empty((len(betas) * MOST_STARS, COLUMNS)),  # memory that is never written to costs nothing
        sizes=np.zeros(len(betas), np.int64),
        point=np.zeros(shape),
        chi2=np.zeros(shape),
        log_weight=np.zeros(len(betas)),
    )
    work = _empty_workspace(len(data))
    work.stars[: len(start)] = start
    _run(prior, data, templates, spacing, starts, noise, len(start), counts, betas, moves_each, rng, work, draws)
    return draws._replace(stars=draws.stars[: draws.sizes.sum()].copy())


@compiled(error_model="numpy", _nrt=False)
def _run(
    prior: ScenePrior,
    data: Array,
    templates: Array,
    spacing: float,
    starts: Array,
    noise: float,
    size: int,
    counts: Array,
    betas: Array,
    moves_each: int,
    rng: np.random.Generator,
    work: _Workspace,
    draws: Draws,
) -> None:
    """`run_chain` from the first `size` stars of `work`, into `draws`. To allocate here would slow the compiler."""
    datasets = len(prior.log_ratio)
    for index in range(size):
        _draw(prior, templates, spacing, starts, work.stars[index], work.light[index], work.spline)
    row = 0
    for sample in range(len(betas)):
        beta = betas[sample]
        moves.copy(data, work.residual)  # afresh, so that rounding cannot pile up
        for index in range(size):
            _add(work.residual, work.light[index], -1.0)
        for _ in range(moves_each):
            size = _move(prior, templates, spacing, starts, counts, work, size, noise / math.sqrt(beta), beta, rng)
        _update_counts(prior, work.stars[:size], counts, rng)

        draws.sizes[sample] = size
        moves.copy(work.residual[len(data) - datasets :], draws.point[sample])
        for dataset in range(datasets):
            for component in range(starts[dataset], starts[dataset + 1]):
                draws.chi2[sample, dataset] += work.residual[component] ** 2
        for index in range(size):
            moves.copy(work.stars[index], draws.stars[row + index])
            draws.log_weight[sample] -= log_boost(prior, work.stars[index])
        row += size


def _empty_workspace(components: int) -> _Workspace:
    return _Workspace(
        stars=np.zeros((MOST_STARS, COLUMNS)),
        light=np.zeros((MOST_STARS, components), np.float32),
        residual=np.zeros(components),
        new=np.zeros((2, COLUMNS)),
        new_light=np.zeros((2, components), np.float32),
        change=np.zeros(components, np.float32),
        odds=np.zeros(MOST_STARS),
        spline=np.zeros((2, 4), np.float32),
    )


@_inlined_kernel
def _move(
    prior: ScenePrior,
    templates: Array,
    spacing: float,
    starts: Array,
    counts: Array,
    work: _Workspace,
    size: int,
    noise: float,
    beta: float,
    rng: np.random.Generator,
) -> int:
    """One Metropolis–Hastings step on a scene of `size` stars. Returns the number that it then has.

    The scene is in `work`. The likelihood is raised to the power `beta`, and the other arguments are `run_chain`'s.
    """
    first, second, added, log_ratio = _propose(prior, work.stars[:size], work.new, work.odds, noise, rng)
    for index in range(added):
        log_ratio += log_intensity(prior, counts, work.new[index])
    if not (log_ratio > -np.inf and size + added < MOST_STARS):
        return size
    work.change[:] = 0
    for index in range(added):
        _draw(prior, templates, spacing, starts, work.new[index], work.new_light[index], work.spline)
        _add(work.change, work.new_light[index], 1.0)
    for index in (first, second):
        if index >= 0:
            log_ratio -= log_intensity(prior, counts, work.stars[index])
            _add(work.change, work.light[index], -1.0)
    log_ratio -= 0.5 * beta * _rise(work.residual, work.change, starts[-1])
    if math.log(rng.random() + 1e-300) >= log_ratio:
        return size
    _add(work.residual, work.change, -1.0)
    for index in (max(first, second), min(first, second)):  # the scene's last star fills each gap
        if index >= 0:
            size -= 1
            moves.copy(work.stars[size], work.stars[index])
            moves.copy(work.light[size], work.light[index])
    for index in range(added):
        moves.copy(work.new[index], work.stars[size + index])
        moves.copy(work.new_light[index], work.light[size + index])
    return size + added


@_inlined_kernel
def _propose(
    prior: ScenePrior, stars: Array, new: Array, odds: Array, noise: float, rng: np.random.Generator
) -> moves.Proposal:
    """Pick one of the `moves` at random and propose it. A move and its reverse are tried equally often."""
    choice = rng.random()
    if choice < 0.1:
        return moves.birth(prior, stars, new, rng)
    if choice < 0.2:
        return moves.death(prior, stars, rng)
    if choice < 0.3:
        return moves.split(prior, stars, new, rng)
    if choice < 0.4:
        return moves.merge(prior, stars, new, odds, rng)
    if choice < 0.65:
        return moves.trade(prior, stars, new, odds, rng)
    if choice < 0.72:
        return moves.slide(prior, stars, new, rng)
    if choice < 0.76:
        return moves.resize(stars, new, rng)
    return moves.step(prior, stars, new, noise, rng)


@kernel
def _update_counts(prior: ScenePrior, stars: Array, counts: Array, rng: np.random.Generator) -> None:
    """A Metropolis step in `counts`, the luminosity function's faint slope and level, given the scene's stars."""
    slope, level = counts[0], counts[1]
    new_slope = slope + 0.4 * FAINT_SLOPE_ERR * rng.standard_normal()
    new_level = level + 0.4 * LEVEL_ERR * rng.standard_normal()
    faintness = 0.0
    for index in range(len(stars)):
        faintness += max(prior.log_limit - stars[index, LOG_FLUX], 0.0)
    # The rise in ln of the Poisson likelihood of these stars, and then in ln of the prior
    gain = (new_slope - slope) * faintness + (new_level - level) * len(stars)
    gain -= expected_stars(prior, new_slope, new_level) - expected_stars(prior, slope, level)
    gain -= 0.5 * ((new_slope**2 - slope**2) / FAINT_SLOPE_ERR**2 + (new_level**2 - level**2) / LEVEL_ERR**2)
    if math.log(rng.random() + 1e-300) < gain:
        counts[0] = new_slope
        counts[1] = new_level


@_vector_kernel
def _draw(
    prior: ScenePrior,
    templates: Array,
    spacing: float,
    starts: Array,
    star: Array,
    light: Array,
    weights: Array,
) -> None:
    """Write what a `star`, (5,), adds to each component into `light`: its template, interpolated, times its flux.

    `weights`, (2, 4), is scratch space. The other arguments are `run_chain`'s.
    """
    middle = templates.shape[1] // 2
    x, y = star[X] / spacing + middle, star[Y] / spacing + middle
    column, row = int(x), int(y)
    for axis, t in ((0, x - column), (1, y - row)):  # the cubic B-spline
        weights[axis, 0] = (1 - t) ** 3 / 6
        weights[axis, 1] = (4 - 6 * t**2 + 3 * t**3) / 6
        weights[axis, 2] = (1 + 3 * (t + t**2 - t**3)) / 6
        weights[axis, 3] = t**3 / 6
    light[:] = 0
    rung = int(star[SIZE])
    share_above = np.float32(star[SIZE] - rung)
    _add_template(templates[rung], row, column, weights, np.float32(1) - share_above, light)
    if share_above > 0:
        _add_template(templates[rung + 1], row, column, weights, share_above, light)
    for dataset in range(len(starts) - 1):
        flux = np.float32(
            math.exp(star[LOG_FLUX] + prior.log_ratio[dataset] + star[COLOUR] * prior.colour_term[dataset])
        )
        part = light[starts[dataset] : starts[dataset + 1]]
        for k in range(len(part)):
            part[k] *= flux
        light[starts[-1] + dataset] *= flux


@_vector_kernel
def _add_template(table: Array, row: int, column: int, weights: Array, share: np.float32, light: Array) -> None:
    """Add to `light` a `share` of the spline through the 4 × 4 nodes of `table` around that row and column."""
    for j in range(4):  # the four nodes of a row are added in one loop, which the compiler can vectorise
        a = table[row - 1 + j, column - 1]
        b = table[row - 1 + j, column]
        c = table[row - 1 + j, column + 1]
        d = table[row - 1 + j, column + 2]
        along_y = share * weights[1, j]
        w_a, w_b = along_y * weights[0, 0], along_y * weights[0, 1]
        w_c, w_d = along_y * weights[0, 2], along_y * weights[0, 3]
        for k in range(len(light)):
            light[k] += w_a * a[k] + w_b * b[k] + w_c * c[k] + w_d * d[k]


@_vector_kernel
def _add(total: Array, values: Array, sign: float) -> None:
    for k in range(len(total)):
        total[k] += np.float32(sign) * values[k]


@_vector_kernel
def _rise(residual: Array, change: Array, fitted: int) -> float:
    """By how much χ² over the first `fitted` components would rise, were `change` added to the model."""
    rise = 0.0
    for k in range(fitted):
        rise += change[k] * (change[k] - 2 * residual[k])
    return rise
