"""The source's dereddened colour and magnitude from its offset from the clump, and its radius (Yoo et al. 2004)."""

from __future__ import annotations

from dataclasses import dataclass

from lensblend.data.arrays import Array
from lensblend.data.value import Value
from lensblend.physical.relations import CLUMP_COLOUR_0, surface_brightness
from lensblend.physical.results import JOHNSON_COUSINS, Clump, ColourTerms, SourceValues
from lensblend.physical.sampling import Sampler, value_of


@dataclass(frozen=True)
class SourceRadius:
    """The source's values, and a sentence if the relation's range is left.

    Attributes:
        theta_star: Draws of its angular radius in µas, shape (DRAWS,).
    """

    values: SourceValues
    theta_star: Array
    caveats: list[str]


def source_radius(
    colour: Array | None,
    mag: Array,
    clump: Clump,
    clump_mag_0: Value,
    sampler: Sampler,
    *,
    terms: ColourTerms = JOHNSON_COUSINS,
    colour_0: Value | None = None,
) -> SourceRadius:
    """Deredden the source as if it lay behind the clump's dust, and find its angular radius.

    Args:
        colour: Draws of its observed colour, shape (DRAWS,), on the clump's zero point. None if seen in one band.
        mag: Draws of its observed magnitude, shape (DRAWS,), on the clump's zero point.
        clump: The centroid.
        clump_mag_0: The clump's dereddened I in this direction.
        sampler: For the errors of the clump and of the relation.
        terms: For filters other than V and I.
        colour_0: Its dereddened V−I, as from a spectrum. It is needed if the source or the clump has no colour.
    """
    below_clump = mag - sampler.draw(clump.mag)
    if colour is not None and clump.colour is not None:
        redder = colour - sampler.draw(clump.colour)
        below_clump = below_clump + terms.mag_slope * redder
        true_colour = sampler.draw(CLUMP_COLOUR_0) + terms.colour_slope * redder
    elif colour_0 is None:
        raise ValueError("With no observed colour for the source or the clump, `colour_0` is needed.")
    if colour_0 is not None:
        true_colour = sampler.draw(colour_0)
    true_mag = below_clump + sampler.draw(clump_mag_0)
    relation = surface_brightness(true_colour[0], below_clump[0])
    theta_star = relation.radius(true_colour, true_mag) * 10 ** (relation.scatter * sampler.noise())
    bluest, reddest = relation.colours
    caveats = []
    if not bluest <= true_colour[0] <= reddest:
        caveats.append(
            f"The source's (V−I)₀ = {true_colour[0]:.2f} lies outside {bluest} to {reddest}, the range of Adams et "
            f"al.'s relation for {relation.stars}. θ* and all that follows from it are extrapolated."
        )
    values = SourceValues(
        colour=None if colour is None else value_of(colour),
        mag=value_of(mag),
        colour_0=value_of(true_colour),
        mag_0=value_of(true_mag),
        theta_star=value_of(theta_star),
        relation=relation.stars,
    )
    return SourceRadius(values, theta_star, caveats)
