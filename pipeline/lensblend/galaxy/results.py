"""What the Galactic model says of a lens."""

from __future__ import annotations

from dataclasses import dataclass, field

from lensblend.data.quantiles import Quantiles


@dataclass(frozen=True, kw_only=True)
class LensKinds:
    """The probability that the lens is of each kind. They sum to 1."""

    brown_dwarf: float
    star: float
    white_dwarf: float
    neutron_star: float
    black_hole: float


@dataclass(frozen=True)
class LensSamples:
    """Samples of equal weight, for a figure: the lens's mass in solar masses, and its distance in kpc."""

    mass: list[float]
    distance: list[float]


@dataclass(frozen=True, kw_only=True)
class GalacticLens:
    """The posterior of a lens under the Galactic model.

    Quantiles are seven numbers, at −3σ, −2σ and so on to +3σ: the fourth is the median.

    Attributes:
        mass: In solar masses.
        distance: In kpc.
        source_distance: In kpc.
        theta_E: The Einstein radius in mas.
        mu_rel: The geocentric relative proper motion, in mas a year.
        pi_E: The size of the parallax vector.
        remnant: The probability that the lens is a white dwarf, a neutron star or a black hole.
        kinds: The probability of each kind of lens.
        in_bar: The probability that it belongs to the bar, and not to the disc.
        effective_samples: How many independent samples the quantiles are worth.
        samples: Some of them, for a figure.
        caveats: A sentence for each way in which the event leaves the model's range.
    """

    mass: Quantiles
    distance: Quantiles
    source_distance: Quantiles
    theta_E: Quantiles
    mu_rel: Quantiles
    pi_E: Quantiles
    remnant: float
    kinds: LensKinds
    in_bar: float
    effective_samples: float
    samples: LensSamples = field(repr=False)
    caveats: list[str] = field(default_factory=list)


@dataclass(frozen=True, kw_only=True)
class LightOrigin:
    """The probability that each gives the largest part of the light that is seen on the source. They sum to 1."""

    lens: float
    lens_companion: float
    source_companion: float
    chance_star: float
