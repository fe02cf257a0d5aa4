"""From weighted lenses to the numbers of a paper."""

from __future__ import annotations

import numpy as np

from lensblend.data.quantiles import effective_samples, quantiles_of, resampled
from lensblend.galaxy.lenses import Lenses
from lensblend.galaxy.masses import LIGHTEST, Kind
from lensblend.galaxy.populations import BAR
from lensblend.galaxy.results import GalacticLens, LensKinds, LensSamples
from lensblend.galaxy.sightline import LineOfSight, range_caveat

_FIGURE_SAMPLES = 2000
_FEWEST_SAMPLES = 200  # effective ones. With fewer, even the 1σ range is rough
_DEUTERIUM_LIMIT = 0.013  # solar masses
_FASTEST = 30.0  # mas a year. The model's lenses are faster than this only if they are near, or were kicked


def summarise(lenses: Lenses, line: LineOfSight, *, worth: float | None = None) -> GalacticLens:
    """The quantiles and probabilities of weighted lenses, of which at least one has weight.

    Args:
        lenses: From `draw_lenses`, perhaps weighted further.
        line: The direction that they were drawn for.
        worth: Their effective number, where that is less than their weights show because some are copies.
    """
    # The lenses of least weight are a large share of all, and slow to sort.
    counted = np.flatnonzero(lenses.weight > 1e-9 * lenses.weight.max())
    weight = lenses.weight[counted] / lenses.weight[counted].sum()
    kinds = np.bincount(lenses.kind[counted], weight, minlength=len(Kind))
    shown = counted[resampled(weight, _FIGURE_SAMPLES, np.random.default_rng(0))]
    worth = effective_samples(weight) if worth is None else worth
    mass = quantiles_of(lenses.mass[counted], weight)
    mu_rel = quantiles_of(lenses.mu_rel[counted], weight)
    caveats = [range_caveat(line.longitude, line.latitude), _event_caveat(mass[3], mu_rel[3]), _sampling_caveat(worth)]
    return GalacticLens(
        mass=mass,
        distance=quantiles_of(lenses.distance[counted], weight),
        source_distance=quantiles_of(lenses.source_distance[counted], weight),
        theta_E=quantiles_of(lenses.theta_E[counted], weight),
        mu_rel=mu_rel,
        pi_E=quantiles_of(lenses.pi_E[counted], weight),
        remnant=float(kinds[Kind.WHITE_DWARF :].sum()),
        kinds=LensKinds(**{kind.name.lower(): float(kinds[kind]) for kind in Kind}),
        in_bar=float(weight[lenses.population[counted] == BAR].sum()),
        effective_samples=worth,
        samples=LensSamples(_rounded(lenses.mass[shown].tolist()), _rounded(lenses.distance[shown].tolist())),
        caveats=[sentence for sentence in caveats if sentence],
    )


def _rounded(values: list[float]) -> list[float]:
    """To four significant digits, which keeps the stored samples short."""
    return [float(f"{value:.4g}") for value in values]


def _event_caveat(mass: float, mu_rel: float) -> str | None:
    """A sentence if a lens of this median mass (solar) and proper motion (mas a year) is one that the model lacks."""
    if mass < 2 * _DEUTERIUM_LIMIT:
        return (
            f"The Galactic model has no free-floating planets: its brown dwarfs stop at {LIGHTEST} M☉. So the lens may "
            "be lighter than it says."
        )
    if mu_rel > _FASTEST:
        return (
            f"A proper motion of {mu_rel:.0f} mas a year is very rare in the Galactic model, which has no halo. Check "
            "θ_E and t_E."
        )
    return None


def _sampling_caveat(worth: float) -> str | None:
    if worth >= _FEWEST_SAMPLES:
        return None
    return (
        f"Few of the Galactic model's lenses are like this one: the mass and distance rest on {worth:.0f} effective "
        "samples, so their ranges are rough."
    )
