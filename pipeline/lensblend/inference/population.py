"""The prior on the hidden stars: the field's own luminosity function and colours."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from lensblend.data.accuracy import ACCURACY
from lensblend.data.arrays import Array, robust_sigma

# Below the faintest counted star, N(>F) goes on as F^−slope. The sampler carries that slope, and the level of the
# counts, as unknowns. Its compiled code can read only plain numbers.
FAINT_SLOPE = ACCURACY.faint_slope
FAINT_SLOPE_ERR = ACCURACY.faint_slope_error
LEVEL_ERR = ACCURACY.star_density_error

_NODES = 96
_SMOOTHING = 0.35  # in ln(flux)
_HIDING_RADIUS = 0.7  # FWHM: a star this near to a brighter one is missing from the counts
_MOST_STARS = 45  # expected among those that are sampled; any fainter are so many that they add up to Gaussian noise
_UNSEEN = 0.3  # stars in the field for each e-fold of flux, where none was counted
_LEAST_COLOUR_SPREAD = 0.25  # in ln(flux ratio) between two bands, however alike the bright stars are


@dataclass(frozen=True)
class LuminosityFunction:
    """Stars for each pixel² of the main grid and each e-fold of flux, in the first dataset's unit."""

    log_flux: Array  # (nodes,): ln(flux), evenly spaced, over the range that is sampled
    log_density: Array  # (nodes,): ln of the density of stars there
    log_limit: float  # the ln(flux) below which the stars were not counted

    @property
    def faint_power(self) -> float:
        """Σ flux² for each pixel² of the stars too faint to be sampled."""
        return math.exp(self.log_density[0] + 2 * self.log_flux[0]) / (2 - FAINT_SLOPE)

    @property
    def typical_faint_flux(self) -> float:
        """The flux of the stars that give `faint_power`: half of it comes from brighter ones."""
        return math.exp(self.log_flux[0]) * 0.5 ** (1 / (2 - FAINT_SLOPE))

    def brighter_than(self, flux: float) -> float:
        """Stars for each pixel² that lie in the sampled range and above `flux`, in the first dataset's unit."""
        bright = self.log_flux >= math.log(max(flux, 1e-300))
        return float(np.exp(self.log_density[bright]).sum() * (self.log_flux[1] - self.log_flux[0]))


@dataclass(frozen=True)
class ColourLaw:
    """A star of colour c has exp(log_ratio + c × colour_term) times its flux in the first dataset. Shapes (datasets,).

    c is in units of the field's scatter, and follows Student's t with `COLOUR_FREEDOM` degrees of freedom.
    """

    log_ratio: Array
    colour_term: Array


COLOUR_FREEDOM = 4.0


def measure_luminosity_function(
    flux: Array, *, field_area: float, fwhm: float, sampled_area: float, noise: float, brightest: float
) -> LuminosityFunction:
    """Smooth the counts of the resolved stars, and carry them on to fainter fluxes as a power law.

    Fluxes are in the first dataset's unit, and pixels are the main grid's.

    Args:
        flux: (stars,) the field's resolved stars, without the source. There may be none.
        field_area: pixels² on which they were counted.
        fwhm: pixels; that of the image in which they were counted.
        sampled_area: pixels² within which the sampler places stars.
        noise: the photon error of a faint star's flux in B. Stars well below it need not be sampled.
        brightest: a flux that no star near the source exceeds.
    """
    counted = np.log(flux[flux > 0])
    limit = float(counted.min()) if len(counted) > 10 else float(counted.min(initial=math.log(10 * noise)))
    top = math.log(max(brightest, 100 * noise, math.exp(limit)))

    def log_density(log_flux: Array) -> Array:
        """The smoothed counts, raised for stars that brighter ones hide, and the power law below the limit."""
        above = np.maximum(log_flux, limit)
        lags = above[:, None] - np.append(counted, 2 * limit - counted)  # mirrored, or the counts would sag there
        counts = np.exp(-0.5 * (lags / _SMOOTHING) ** 2).sum(1) / (math.sqrt(2 * math.pi) * _SMOOTHING)
        counts += _UNSEEN * np.exp(-FAINT_SLOPE * np.maximum(above - counted.max(initial=limit), 0))
        hidden = (counted > above[:, None]).sum(1) / field_area * math.pi * (_HIDING_RADIUS * fwhm) ** 2
        return np.log(counts / field_area) + hidden + FAINT_SLOPE * (above - log_flux)

    nodes = np.linspace(math.log(0.7 * noise), top, _NODES)
    expected = np.cumsum(np.exp(log_density(nodes))[::-1])[::-1] * (nodes[1] - nodes[0]) * sampled_area
    nodes = np.linspace(nodes[min(int((expected > _MOST_STARS).sum()), _NODES - 8)], top, _NODES)
    return LuminosityFunction(nodes, log_density(nodes), limit)


def measure_colours(flux: Array, *, other_band: Array, source_flux: Array) -> ColourLaw:
    """The mean of the field stars' flux ratios between the datasets, and the main direction in which they scatter.

    One colour for each star explains its fluxes in all datasets, since filters of one name differ by colour terms.

    Args:
        flux: (stars, datasets) the field's resolved stars, in each dataset's own unit.
        other_band: (datasets,) true where the band is not the first dataset's.
        source_flux: (datasets,) F_s in those units, which gives the ratios where too few stars do.
    """
    stars = flux[(flux > 0).all(axis=1)]
    if len(stars) < 5:
        ratio = np.log(np.maximum(source_flux, 1e-30) / max(source_flux[0], 1e-30))
        return ColourLaw(ratio, np.where(other_band, 2 * _LEAST_COLOUR_SPREAD, 0.0))
    bright = stars[stars[:, 0] >= np.median(stars[:, 0])] if len(stars) > 20 else stars
    log_ratios = np.log(bright / bright[:, :1])
    middle = np.median(log_ratios, axis=0)
    spread = np.array([robust_sigma(column) for column in log_ratios.T])
    deviations = np.clip(log_ratios - middle, -3 * spread, 3 * spread)
    _, sizes, directions = np.linalg.svd(deviations, full_matrices=False)
    term = directions[0] * sizes[0] / math.sqrt(len(bright))
    term *= np.sign(term[np.argmax(np.abs(term))])
    if other_band.any():
        term *= max(1.0, _LEAST_COLOUR_SPREAD / max(np.abs(term[other_band]).max(), 1e-3))
    return ColourLaw(middle, term)
