"""The sampler's proposals. Each takes up to two stars out of the scene and puts up to two in.

A proposal writes the new stars into `new`, and returns the indices of the stars that go (−1 for none), the number
that come, and ln of the ratio of the reverse proposal's density to its own, with any Jacobian (Green 1995).

They share these arguments. A star is a row of x and y from the source in the main grid's pixels, ln(flux) in the first
dataset's unit, its colour on the scale of the `ColourLaw`, and its size, which is 0 unless it is a galaxy.

    stars: (n, 5): the scene, which is left as it is.
    new: (2, 5): space for the stars that come.
    odds: (n,) or longer: scratch space, for the choice of a neighbour.
"""

from __future__ import annotations

import math

import numpy as np

from lensblend.data.arrays import Array
from lensblend.inference.galaxies import LARGEST, SMALLEST
from lensblend.inference.population import COLOUR_FREEDOM
from lensblend.inference.prior import (
    COLOUR,
    LOG_FLUX,
    SIZE,
    ScenePrior,
    X,
    Y,
    count_up_to,
    draw_log_flux,
    kernel,
    log_colour,
    log_flux_density,
)

Proposal = tuple[int, int, int, float]

_REFUSED = (-1, -1, 0, -np.inf)
_NEAR_SHARE = 0.25  # of births, which try the source's own surroundings
_GALAXY_SHARE = 0.05  # of births
_NEAR = (0.003, 0.5)  # FWHM: the range of their distances
_LOG_FLUX_PER_SIZE = 0.55  # by which a galaxy must brighten as it grows, to look the same at its centre
_PAIR_WIDTH = 0.6  # FWHM: the distance within which two stars share their light
_SPLIT_WIDTHS = (0.15, 0.6)  # FWHM
_SPLIT_RANGE = 5.0  # e-folds of flux below the whole, over which a bright star's part is drawn


@kernel
def birth(prior: ScenePrior, stars: Array, new: Array, rng: np.random.Generator) -> Proposal:
    """A star is added: drawn from the prior, or else close to the source and evenly in ln(flux)."""
    if rng.random() < _NEAR_SHARE:
        distance = prior.fwhm * _NEAR[0] * (_NEAR[1] / _NEAR[0]) ** rng.random()
        new[0, LOG_FLUX] = rng.uniform(prior.log_flux[0], prior.log_flux[-1])
    else:
        distance = prior.radius * math.sqrt(rng.random())
        new[0, LOG_FLUX] = draw_log_flux(prior, rng)
    angle = 2 * math.pi * rng.random()
    new[0, X], new[0, Y] = distance * math.cos(angle), distance * math.sin(angle)
    new[0, COLOUR] = rng.standard_t(COLOUR_FREEDOM)
    new[0, SIZE] = rng.uniform(SMALLEST, LARGEST) if rng.random() < _GALAXY_SHARE else 0.0
    return -1, -1, 1, -_log_birth(prior, new[0]) - math.log(len(stars) + 1)


@kernel
def death(prior: ScenePrior, stars: Array, rng: np.random.Generator) -> Proposal:
    """The reverse of `birth`: a star picked at random is taken out."""
    if not len(stars):
        return _REFUSED
    one = _any_of(stars, rng)
    return one, -1, 0, _log_birth(prior, stars[one]) + math.log(len(stars))


@kernel
def step(prior: ScenePrior, stars: Array, new: Array, noise: float, rng: np.random.Generator) -> Proposal:
    """One star changes, by less the brighter it is. `noise` is a lone star's flux error in the first dataset's unit."""
    if not len(stars):
        return _REFUSED
    one = _any_of(stars, rng)
    new[0, SIZE] = stars[one, SIZE]
    stride = 0.3 * 6 ** rng.random()
    size = stride * min(1.0, noise / math.exp(stars[one, LOG_FLUX]))
    new[0, LOG_FLUX] = stars[one, LOG_FLUX] + size * rng.standard_normal()
    squares = ((new[0, LOG_FLUX] - stars[one, LOG_FLUX]) / size) ** 2
    for axis, unit in ((X, 0.6 * prior.fwhm), (Y, 0.6 * prior.fwhm), (COLOUR, 2.0)):
        change = rng.standard_normal()
        new[0, axis] = stars[one, axis] + size * unit * change
        squares += change**2
    # The step back would have another size, since the star's flux has changed.
    shrink = size / (stride * min(1.0, noise / math.exp(new[0, LOG_FLUX])))
    return one, -1, 1, 4 * math.log(shrink) - 0.5 * squares * (shrink**2 - 1)


@kernel
def trade(prior: ScenePrior, stars: Array, new: Array, odds: Array, rng: np.random.Generator) -> Proposal:
    """Two neighbours change their shares, separation and colours, and keep their total light and its centre."""
    if len(stars) < 2:
        return _REFUSED
    one = _any_of(stars, rng)
    other, chance = _partner(prior, stars, one, odds, rng)
    first, second = stars[one], stars[other]
    balance = second[LOG_FLUX] - first[LOG_FLUX]
    size = 0.01 * 100 ** rng.random()
    changed = balance + 1.5 * size * rng.standard_normal()
    dx, dy = second[X] - first[X], second[Y] - first[Y]
    stretch = 1.0
    if rng.random() < 0.5:  # a close bright pair is held by its second moments too
        stretch = math.cosh(changed / 2) / math.cosh(balance / 2)
    else:
        dx += 0.3 * size * prior.fwhm * rng.standard_normal()
        dy += 0.3 * size * prior.fwhm * rng.standard_normal()
    colour = second[COLOUR] - first[COLOUR] + size * rng.standard_normal()
    _join(first, second, new[0])
    _part(new, 1 / (1 + math.exp(-changed)), stretch * dx, stretch * dy, colour)
    new[1, SIZE] = second[SIZE]
    closeness = _closeness(prior, new[0], new[1])
    total = closeness
    for index in range(len(stars)):
        total += 0.0 if index in (one, other) else _closeness(prior, new[0], stars[index])
    return one, other, 2, 2 * math.log(stretch) + math.log(closeness / total / chance)


@kernel
def split(prior: ScenePrior, stars: Array, new: Array, rng: np.random.Generator) -> Proposal:
    """One star becomes two, with the same total light and centre. A galaxy becomes a galaxy and a star."""
    if not len(stars):
        return _REFUSED
    one = _any_of(stars, rng)
    whole = stars[one, LOG_FLUX]
    part = draw_log_flux(prior, rng) if rng.random() < 0.5 else whole - _SPLIT_RANGE * rng.random()
    if part > whole - 1e-9:
        return _REFUSED
    width = prior.fwhm * _SPLIT_WIDTHS[int(rng.random() < 0.5)]
    dx, dy = width * rng.standard_normal(), width * rng.standard_normal()
    colour = rng.standard_t(COLOUR_FREEDOM)
    copy(stars[one], new[0])
    _part(new, math.exp(part - whole), dx, dy, colour)
    closeness = _closeness(prior, new[1], new[0])
    total = closeness
    for index in range(len(stars)):
        total += 0.0 if index == one else _closeness(prior, new[1], stars[index])
    chance_of_merger = closeness / total * len(stars) / (len(stars) + 1)
    return one, -1, 2, math.log(chance_of_merger) - _log_split(prior, new[0], new[1], whole)


@kernel
def merge(prior: ScenePrior, stars: Array, new: Array, odds: Array, rng: np.random.Generator) -> Proposal:
    """The reverse of `split`."""
    if len(stars) < 2:
        return _REFUSED
    second = _any_of(stars, rng)
    if stars[second, SIZE] > 0:
        return _REFUSED
    first, chance = _partner(prior, stars, second, odds, rng)
    _join(stars[first], stars[second], new[0])
    reverse = _log_split(prior, stars[first], stars[second], new[0, LOG_FLUX])
    return first, second, 1, reverse - math.log(chance * (len(stars) - 1) / len(stars))


@kernel
def slide(prior: ScenePrior, stars: Array, new: Array, rng: np.random.Generator) -> Proposal:
    """A star close to the source trades flux with the point on it, and moves so that its first moment stays."""
    near = 0
    one = -1
    for index in range(len(stars)):  # picks one of the near stars, each with the same chance
        if stars[index, X] ** 2 + stars[index, Y] ** 2 < prior.fwhm**2:
            near += 1
            one = index if rng.random() * near < 1 else one
    if not near:
        return _REFUSED
    change = 0.01 * 100 ** rng.random() * rng.standard_normal()  # in ln(flux)
    power = min(rng.uniform(0.3, 1.2), 1.0)  # its distance goes as flux^−power, and 1 keeps the moment exactly
    copy(stars[one], new[0])
    new[0, LOG_FLUX] += change
    new[0, X], new[0, Y] = new[0, X] * math.exp(-power * change), new[0, Y] * math.exp(-power * change)
    return (one, -1, 1, -2 * power * change) if new[0, X] ** 2 + new[0, Y] ** 2 < prior.fwhm**2 else _REFUSED


@kernel
def resize(stars: Array, new: Array, rng: np.random.Generator) -> Proposal:
    """A star becomes a galaxy, or a galaxy a star, or a galaxy's size changes. Its peak stays about as bright."""
    if not len(stars):
        return _REFUSED
    one = _any_of(stars, rng)
    copy(stars[one], new[0])
    log_ratio = 0.0
    if stars[one, SIZE] == 0:
        new[0, SIZE] = rng.uniform(SMALLEST, LARGEST)
        log_ratio = math.log(0.5 * (LARGEST - SMALLEST))
    elif rng.random() < 0.5:
        new[0, SIZE] = 0
        log_ratio = -math.log(0.5 * (LARGEST - SMALLEST))
    else:
        new[0, SIZE] += 0.01 * 100 ** rng.random() * rng.standard_normal()
    new[0, LOG_FLUX] += _LOG_FLUX_PER_SIZE * (new[0, SIZE] - stars[one, SIZE])
    return one, -1, 1, log_ratio


@kernel
def copy(values: Array, target: Array) -> None:
    """Write `values`, (n,), into the start of `target`, with nothing allocated."""
    for index in range(len(values)):
        target[index] = values[index]


@kernel
def _any_of(stars: Array, rng: np.random.Generator) -> int:
    return int(rng.random() * len(stars))


@kernel
def _closeness(prior: ScenePrior, one: Array, other: Array) -> float:
    """The odds with which two stars are picked as a pair: 1 at one place, and falling fast beyond `_PAIR_WIDTH`."""
    return 1 / (1 + ((one[X] - other[X]) ** 2 + (one[Y] - other[Y]) ** 2) / (_PAIR_WIDTH * prior.fwhm) ** 2) ** 3


@kernel
def _partner(prior: ScenePrior, stars: Array, one: int, odds: Array, rng: np.random.Generator) -> tuple[int, float]:
    """A neighbour of that star, the nearer the likelier, and the chance with which it was picked."""
    total = 0.0
    for index in range(len(stars)):
        total += 0.0 if index == one else _closeness(prior, stars[one], stars[index])
        odds[index] = total
    other = count_up_to(odds[: len(stars)], rng.random() * total)
    return other, _closeness(prior, stars[one], stars[other]) / total


@kernel
def _join(first: Array, second: Array, whole: Array) -> None:
    """Write into `whole` the sum of two stars: their total flux, their mean place and colour, the first's size."""
    share = 1 / (1 + math.exp(first[LOG_FLUX] - second[LOG_FLUX]))
    for column in (X, Y, COLOUR):
        whole[column] = first[column] + share * (second[column] - first[column])
    whole[SIZE] = first[SIZE]
    whole[LOG_FLUX] = np.logaddexp(first[LOG_FLUX], second[LOG_FLUX])


@kernel
def _part(new: Array, share: float, dx: float, dy: float, colour: float) -> None:
    """Make two stars of `new[0]`. The second gets that share of its flux, and differs from the first by the rest."""
    for column, gap in ((X, dx), (Y, dy), (COLOUR, colour)):
        new[0, column] -= share * gap
        new[1, column] = new[0, column] + gap
    new[1, SIZE] = 0
    new[1, LOG_FLUX] = new[0, LOG_FLUX] + math.log(share)
    new[0, LOG_FLUX] += math.log1p(-share)


@kernel
def _log_birth(prior: ScenePrior, star: Array) -> float:
    """ln of the density with which `birth` proposes this star."""
    density = (1 - _NEAR_SHARE) * log_flux_density(prior, star[LOG_FLUX]) / (math.pi * prior.radius**2)
    square = star[X] ** 2 + star[Y] ** 2
    if _NEAR[0] ** 2 < square / prior.fwhm**2 < _NEAR[1] ** 2:
        ranges = math.log(_NEAR[1] / _NEAR[0]) * (prior.log_flux[-1] - prior.log_flux[0])
        density += _NEAR_SHARE / (2 * math.pi * square * ranges)
    density *= _GALAXY_SHARE / (LARGEST - SMALLEST) if star[SIZE] > 0 else 1 - _GALAXY_SHARE
    return math.log(density + 1e-300) + log_colour(star[COLOUR])


@kernel
def _log_split(prior: ScenePrior, first: Array, second: Array, whole: float) -> float:
    """ln of the density with which a star of ln(flux) `whole` is split into these two."""
    flux = log_flux_density(prior, second[LOG_FLUX]) + (whole - second[LOG_FLUX] < _SPLIT_RANGE) / _SPLIT_RANGE
    square = (first[X] - second[X]) ** 2 + (first[Y] - second[Y]) ** 2
    place = 1e-300
    for width in _SPLIT_WIDTHS:
        place += math.exp(-0.5 * square / (width * prior.fwhm) ** 2) / (2 * math.pi * (width * prior.fwhm) ** 2)
    return math.log(flux * place / 4 + 1e-300) + log_colour(second[COLOUR] - first[COLOUR]) + first[LOG_FLUX] - whole
