"""The Galactic model's events by their timescale: how common each t_E is, and which lenses make it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.polynomial import Polynomial

from lensblend.data.arrays import Array
from lensblend.data.quantiles import resampled
from lensblend.galaxy.constraints import EventConstraints, Measured
from lensblend.galaxy.lenses import Lenses, draw_lenses
from lensblend.galaxy.sightline import line_of_sight

_LN_NODES = np.linspace(np.log(0.5), np.log(800.0), 22)  # of t_E in days
_DRAWN, _KEPT = 6000, 1500  # lenses at each node: weighted, and then of equal weight
_TAIL_SLOPE = 3.0  # beyond both ends, the rate for each unit of ln t_E falls as this power (Mao & Paczyński 1996)


@dataclass(frozen=True, eq=False)
class Timescales:
    """The events in one direction, tabulated in t_E.

    Attributes:
        ln_rate: A smooth fit to ln(dΓ / d ln t_E) against ln t_E, normalised to one event.
        lenses: `_KEPT` of equal weight at each node of the table, in the nodes' order.
    """

    ln_rate: Polynomial
    lenses: Lenses

    def log_density(self, t_E: Array) -> Array:
        """ln of the probability for each day, at these timescales in days."""
        return _with_tails(self.ln_rate, np.log(t_E)) - np.log(t_E)

    def lenses_of(self, t_E: Array, rng: np.random.Generator) -> Lenses:
        """One lens for each timescale in `t_E`, shape (n,), from one of the two nodes next to it."""
        place = np.interp(np.log(t_E), _LN_NODES, np.arange(len(_LN_NODES)))
        node = (place + rng.random(len(t_E))).astype(int)
        return self.lenses.chosen(node * _KEPT + rng.integers(_KEPT, size=len(t_E)))


@lru_cache(maxsize=4)
def timescales(longitude: float, latitude: float) -> Timescales:
    """Tabulate the events towards these Galactic degrees."""
    rng = np.random.default_rng(0)
    t_E = np.repeat(np.exp(_LN_NODES), _DRAWN)
    lenses = draw_lenses(line_of_sight(longitude, latitude), EventConstraints(t_E=Measured(t_E, 0.0)), rng, len(t_E))
    by_node = lenses.weight.reshape(len(_LN_NODES), _DRAWN)
    rate_per_day = by_node.mean(axis=1)
    ln_rate = Polynomial.fit(_LN_NODES, np.log(rate_per_day) + _LN_NODES, deg=6)

    ln_t_E, step = np.linspace(_LN_NODES[0] - 4, _LN_NODES[-1] + 4, 400, retstep=True)
    total = np.exp(_with_tails(ln_rate, ln_t_E)).sum() * step
    kept = [node * _DRAWN + resampled(weight, _KEPT, rng) for node, weight in enumerate(by_node)]
    return Timescales(ln_rate - np.log(total), lenses.chosen(np.concatenate(kept)))


def _with_tails(ln_rate: Polynomial, ln_t_E: Array) -> Array:
    """The fit within the table's range, and power laws beyond it."""
    within = np.clip(ln_t_E, _LN_NODES[0], _LN_NODES[-1])
    return ln_rate(within) - _TAIL_SLOPE * np.abs(ln_t_E - within)
