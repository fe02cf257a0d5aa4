"""The prior on a scene, as the compiled sampler takes it. A star is a row of x, y, ln(flux), colour and size.

x and y are from the source, in the main grid's pixels. The flux is in the first dataset's unit, and the colour is on
the scale of the `ColourLaw`. The size is 0, unless it is no star but one of the `galaxies`.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from lensblend.data.accuracy import ACCURACY
from lensblend.data.arrays import Array
from lensblend.data.compiled import compiled_part
from lensblend.data.masks import distance_from
from lensblend.inference.galaxies import LARGEST, SMALLEST
from lensblend.inference.population import COLOUR_FREEDOM, ColourLaw, LuminosityFunction

X, Y, LOG_FLUX, COLOUR, SIZE = range(5)
COLUMNS = 5

# For the functions of a single move. They allocate nothing, and counting references to their arrays would take longer
# than their work.
kernel = compiled_part(error_model="numpy", _nrt=False)

_LOG_COLOUR_NORM = math.lgamma((COLOUR_FREEDOM + 1) / 2) - math.lgamma(COLOUR_FREEDOM / 2)
_LOG_COLOUR_NORM -= 0.5 * math.log(COLOUR_FREEDOM * math.pi)
_ON_SOURCE = 0.06  # FWHM: the width of the spot on the source where stars are made likelier
_EXTRA_STARS = 0.3  # that this adds to the prior, in all
_GALAXIES = ACCURACY.galaxies_per_star
_OVERLOOKED = ACCURACY.overlooked_stars


@dataclass(frozen=True)
class DetectionLimit:
    """Which stars a sharp image has missed. Those that it found are known, so only the others can hide."""

    log_flux: Array  # (side, side), around the source: ln of the flux at which half are missed. ∞ where all are
    step: float  # main grid pixels between its entries
    width: float  # in ln(flux), of the logistic curve by which that share falls

    @classmethod
    def none(cls) -> DetectionLimit:
        """That of no image."""
        return cls(np.full((1, 1), np.inf), math.inf, 1.0)

    def share_missed(self, flux: float, *, radius: float) -> float:
        """The share of the stars of that `flux` that are missed, within `radius` pixels of the source."""
        middle = len(self.log_flux) // 2
        limits = self.log_flux[distance_from((middle, middle), self.log_flux.shape) <= radius / self.step]
        too_faint = float(special.expit((limits - math.log(flux)) / self.width).mean())
        return _OVERLOOKED + (1 - _OVERLOOKED) * too_faint


class ScenePrior(NamedTuple):
    """Stars fall at random in a disc around the source, with the field's fluxes and colours, less any known ones.

    A star right on the source is rare, but it is what a tension must rule out. So the sampler makes such stars
    likelier by a known factor, the `boost`, and each sample's weight undoes that.
    """

    radius: float  # of the disc; like every length here, in the main grid's pixels
    fwhm: float  # of the sharpest dataset
    log_flux: Array  # (nodes,); this and the next two are the `LuminosityFunction`'s
    log_density: Array  # (nodes,)
    log_limit: float
    log_hidden: Array  # (nodes,): ln of the mean density in the disc of the galaxies, and the stars that are not known
    cumulative: Array  # (nodes,): the share of those below each node of `log_flux`
    missed_below: Array  # (side, side); this and the next two are the `DetectionLimit`'s `log_flux`, step and width
    missed_step: float
    missed_width: float
    log_ratio: Array  # (datasets,); this and the next are the `ColourLaw`'s
    colour_term: Array  # (datasets,)
    boost: float  # at the source, less one
    log_boosted: float  # ln(flux) above which stars get it


def scene_prior(
    stars: LuminosityFunction,
    colours: ColourLaw,
    *,
    radius: float,
    fwhm: float,
    boosted_flux: float,
    limit: DetectionLimit | None = None,
) -> ScenePrior:
    """The prior for the sampler, from the field's counts and colours.

    Args:
        stars: the field's luminosity function.
        colours: the field's colours.
        radius: main grid pixels from the source within which stars are sampled.
        fwhm: of the sharpest dataset, in those pixels.
        boosted_flux: in the first dataset's unit: that from which a star on the source would matter.
        limit: of a sharp image, if there is one.
    """
    limit = limit or DetectionLimit.none()
    missed = np.array([limit.share_missed(flux, radius=radius) for flux in np.exp(stars.log_flux)])
    density = np.exp(stars.log_density) * (missed + _GALAXIES)
    cumulative = np.append(0, np.cumsum(density[1:] + density[:-1]))
    on_source = stars.brighter_than(boosted_flux) * 2 * math.pi * (_ON_SOURCE * fwhm) ** 2
    return ScenePrior(
        radius=float(radius),
        fwhm=float(fwhm),
        log_flux=stars.log_flux,
        log_density=stars.log_density,
        log_limit=float(stars.log_limit),
        log_hidden=np.log(density),
        cumulative=cumulative / cumulative[-1],
        missed_below=limit.log_flux,
        missed_step=float(limit.step),
        missed_width=float(limit.width),
        log_ratio=colours.log_ratio.astype(float),
        colour_term=colours.colour_term.astype(float),
        boost=min(_EXTRA_STARS / max(on_source, 1e-300), 1e4),
        log_boosted=math.log(boosted_flux),
    )


@kernel
def log_colour(colour: float) -> float:
    """ln of the prior density of a `colour`, in units of the field's scatter: Student's t."""
    return _LOG_COLOUR_NORM - (COLOUR_FREEDOM + 1) / 2 * math.log1p(colour**2 / COLOUR_FREEDOM)


@kernel
def log_boost(prior: ScenePrior, star: Array) -> float:
    """ln of the factor by which the sampler makes this `star`, (5,), likelier than it is in the field."""
    if star[SIZE] > 0:
        return 0.0
    spot = (star[X] ** 2 + star[Y] ** 2) / (_ON_SOURCE * prior.fwhm) ** 2
    return math.log1p(prior.boost * math.exp(-0.5 * spot)) if spot < 50 and star[LOG_FLUX] > prior.log_boosted else 0.0


@kernel
def log_missed(prior: ScenePrior, star: Array) -> float:
    """ln of the chance that a sharp image has missed this `star`, (5,), which lies in the disc. 0 if there is none."""
    middle = len(prior.missed_below) // 2
    if not middle:
        return 0.0
    limit = prior.missed_below[middle + round(star[Y] / prior.missed_step), middle + round(star[X] / prior.missed_step)]
    too_faint = 1 / (1 + math.exp((star[LOG_FLUX] - limit) / prior.missed_width))
    return math.log(_OVERLOOKED + (1 - _OVERLOOKED) * too_faint)


@kernel
def log_intensity(prior: ScenePrior, counts: Array, star: Array) -> float:
    """ln of the density of stars like this one, boost included, for each pixel², e-fold of flux and unit of colour.

    Args:
        prior: on the scene.
        counts: (2,): the changes to the luminosity function's faint slope and to ln(level).
        star: (5,). Outside the disc or the sampled range of flux, the result is −∞.
    """
    place = (star[LOG_FLUX] - prior.log_flux[0]) / (prior.log_flux[1] - prior.log_flux[0])
    if not (0 <= place < len(prior.log_flux) - 1 and star[X] ** 2 + star[Y] ** 2 < prior.radius**2):
        return -np.inf
    node = int(place)
    density = prior.log_density[node] + (place - node) * (prior.log_density[node + 1] - prior.log_density[node])
    density += counts[0] * max(prior.log_limit - star[LOG_FLUX], 0.0) + counts[1]
    if star[SIZE] != 0:  # galaxies have the stars' fluxes and colours, and any size alike
        density += math.log(_GALAXIES / (LARGEST - SMALLEST)) if SMALLEST <= star[SIZE] < LARGEST else -np.inf
    else:
        density += log_missed(prior, star)
    return density + log_colour(star[COLOUR]) + log_boost(prior, star)


@kernel
def expected_stars(prior: ScenePrior, slope_change: float, level_change: float) -> float:
    """The mean number of stars and galaxies in the disc, without the boost. The changes are `log_intensity`'s."""
    total = 0.0
    last = len(prior.log_flux) - 1
    for node in range(last + 1):  # the trapezium rule
        faintness = max(prior.log_limit - prior.log_flux[node], 0.0)
        density = math.exp(prior.log_hidden[node] + slope_change * faintness + level_change)
        total += density if 0 < node < last else density / 2
    integral = total * (prior.log_flux[1] - prior.log_flux[0])
    return integral * math.pi * prior.radius**2


@kernel
def count_up_to(rising: Array, limit: float) -> int:
    """How many of the rising values are at most the limit: `numpy.searchsorted`, which takes far longer to compile."""
    low = 0
    high = len(rising)
    while low < high:
        middle = (low + high) // 2
        if rising[middle] <= limit:
            low = middle + 1
        else:
            high = middle
    return low


@kernel
def draw_log_flux(prior: ScenePrior, rng: np.random.Generator) -> float:
    """A random ln(flux) from the luminosity function, taken as constant between each two nodes."""
    node = min(count_up_to(prior.cumulative, rng.random()) - 1, len(prior.log_flux) - 2)
    return prior.log_flux[node] + rng.random() * (prior.log_flux[1] - prior.log_flux[0])


@kernel
def log_flux_density(prior: ScenePrior, log_flux: float) -> float:
    """The density from which `draw_log_flux` draws, for each e-fold of flux, at `log_flux`. It is not a logarithm."""
    width = prior.log_flux[1] - prior.log_flux[0]
    node = math.floor((log_flux - prior.log_flux[0]) / width)
    if not 0 <= node < len(prior.log_flux) - 1:
        return 0.0
    return (prior.cumulative[node + 1] - prior.cumulative[node]) / width
