"""The red clump's centroid in a colour–magnitude diagram, with no zero point.

As in Nataf et al. (2013) the clump is a Gaussian on a smooth giant branch. We fit counts in colour and magnitude
together, because the branch passes redward of the clump and would pull a mean colour with it. The branch's luminosity
function may curve: against a plain exponential, the bend of any incomplete list of stars would pass for a clump.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.special import xlogy

from lensblend.data.arrays import Array
from lensblend.data.value import Value
from lensblend.physical.results import Clump

FEWEST_STARS = 50  # in the clump
_DETECTION = 30.0  # Δχ² for the clump's five parameters, with room for the search over the diagram
_MAG_BIN, _COLOUR_BIN = 0.1, 0.04
_REACH = 1.5  # magnitudes on either side of the clump
# The list must reach this far above and below a clump. At its faint end, the turn-off's stars rise and then drop out.
_LEAST_ABOVE, _LEAST_BELOW = 0.6, 1.4
_COLOURS = (-0.4, 0.6)  # from the clump's: the blue stars of the disc are left out
_COMPACT = 0.2  # a peak any wider in colour is only a bump in the counts, and has no colour to deredden by
_OFF_BRANCH = 0.25  # the most by which the clump's colour differs from the branch's
_LEAST_WIDTH = 0.4  # magnitudes of the branch that hold as many stars as the clump; in the bulge it takes 1 to 3
_CANDIDATES = 3


class _Branch(NamedTuple):
    """Stars for each magnitude are exp(level + slope m + bend m²), about a ridge of colour that is quadratic in m."""

    level: float
    slope: float
    bend: float
    colour: float
    colour_slope: float
    colour_bend: float
    width: float
    outliers: float  # the share of the stars that have any colour: the disc's, and blends

    def density(self, mag: Array | float) -> Array:
        """Stars for each magnitude, of any colour, at `mag` from the window's centre."""
        return np.exp(self.level + self.slope * mag + self.bend * mag**2)

    def ridge(self, mag: Array | float) -> Array:
        """The branch's mean colour at `mag`. Both are measured from the window's centre."""
        return np.asarray(self.colour + self.colour_slope * mag + self.colour_bend * mag**2)


_BRANCH_SIZE = len(_Branch._fields)


class _Peak(NamedTuple):
    """A Gaussian in magnitude and colour: its number of stars, its centre from the window's, and its rms widths."""

    stars: float
    mag: float
    colour: float
    mag_width: float
    colour_width: float


# Where each fit starts, and its bounds. The branch's level and the peak's stars are set from the counts.
_BRANCH_START = _Branch(0, slope=0.5, bend=0, colour=0.05, colour_slope=-0.1, colour_bend=0, width=0.12, outliers=0.1)
_BRANCH_LEAST = _Branch(
    -5, slope=-3, bend=-0.5, colour=-0.5, colour_slope=-0.6, colour_bend=-0.2, width=0.03, outliers=1e-3
)
_BRANCH_MOST = _Branch(15, slope=3, bend=0.5, colour=0.6, colour_slope=0.6, colour_bend=0.2, width=0.6, outliers=0.9)
_PEAK_START = _Peak(0, mag=0, colour=0, mag_width=0.25, colour_width=0.08)
_PEAK_LEAST = _Peak(0, mag=-0.5, colour=-0.25, mag_width=0.15, colour_width=0.03)
_PEAK_MOST = _Peak(0, mag=0.5, colour=0.25, mag_width=0.45, colour_width=0.5)


@dataclass(frozen=True)
class _Window:
    """Counts of stars around a trial centroid. `mag`, shape (m, 1), and `colour`, shape (c,), are measured from it."""

    mag: Array
    colour: Array
    counts: Array

    def expected(self, parameters: Array) -> Array:
        """The expected counts, shape (m, c). `parameters` are a `_Branch`'s fields, and perhaps a `_Peak`'s."""
        branch = _Branch(*parameters[:_BRANCH_SIZE])
        on_ridge = _gaussian(self.colour - branch.ridge(self.mag), branch.width)
        colour_law = (1 - branch.outliers) * on_ridge + branch.outliers / np.ptp(_COLOURS)
        density = branch.density(self.mag) * colour_law
        if len(parameters) > _BRANCH_SIZE:
            peak = _Peak(*parameters[_BRANCH_SIZE:])
            in_mag = _gaussian(self.mag - peak.mag, peak.mag_width)
            in_colour = _gaussian(self.colour - peak.colour, peak.colour_width)
            density = density + peak.stars * (in_mag * in_colour)
        return density * _MAG_BIN * _COLOUR_BIN

    def deviances(self, parameters: Array) -> Array:
        """Residuals whose squares sum to −2 ln of the Poisson likelihood, less a constant."""
        expected = self.expected(parameters)
        squares = 2 * (expected - self.counts + xlogy(self.counts, self.counts / expected))
        return (np.sign(self.counts - expected) * np.sqrt(np.maximum(squares, 0))).ravel()

    def errors(self, parameters: Array, ranges: Array) -> Array:
        """The 1σ error of each parameter, from Fisher's matrix for Poisson counts.

        A parameter that the counts say nothing about gets the width of its bounds, from `ranges`, as its error.
        """
        step = 1e-5
        expected = self.expected(parameters).ravel()
        stepped = np.array([self.expected(parameters + shift).ravel() for shift in step * np.eye(len(parameters))])
        slopes = (stepped - expected) / step
        fisher = (slopes / expected) @ slopes.T + np.diag(ranges**-2.0)
        return np.sqrt(np.diag(np.linalg.inv(fisher)))


class _Place(NamedTuple):
    """A point of the colour–magnitude diagram."""

    colour: float
    mag: float


class _Candidate(NamedTuple):
    """A peak that looks like a clump, and by how much it improves χ² over the giant branch alone."""

    delta_chi2: float
    clump: Clump


def find_clump(colour: Array, mag: Array, *, faintest: float) -> Clump | None:
    """The clump, or None if the diagram shows none of at least `FEWEST_STARS` stars.

    Args:
        colour: Each star's, shape (n,), on any zero point, in a colour that is about V−I.
        mag: Each star's, shape (n,), on any zero point.
        faintest: The magnitude beyond which the list is no longer complete.
    """
    counted = np.isfinite(colour) & (mag < faintest)
    colour = colour[counted]
    mag = mag[counted]
    if len(mag) < FEWEST_STARS:
        return None
    candidates = [_fit_near(colour, mag, start, faintest) for start in _dense_places(colour, mag, faintest)]
    clumps = [one.clump for one in candidates if one and one.delta_chi2 > _DETECTION]
    brightest = min(clumps, key=lambda clump: clump.mag.value, default=None)  # the bulge's other peaks are fainter
    if brightest is None or brightest.colour is None:
        return None
    centred = _fit_near(colour, mag, _Place(brightest.colour.value, brightest.mag.value), faintest)
    if centred is None or centred.delta_chi2 < _DETECTION or (centred.clump.stars or 0) < FEWEST_STARS:
        return None
    return centred.clump


def _gaussian(offset: Array, width: float) -> Array:
    return np.exp(-0.5 * (offset / width) ** 2) / (width * np.sqrt(2 * np.pi))


def _dense_places(colour: Array, mag: Array, faintest: float) -> list[_Place]:
    """The few places at which stars most outnumber those a little brighter and fainter: where to look for a clump."""
    mag_edges = np.arange(mag.min(), mag.max() + _MAG_BIN, _MAG_BIN)
    colour_edges = np.median(colour) + np.arange(-3, 3, _COLOUR_BIN)
    if len(mag_edges) < 2:
        return []
    counts, _, _ = np.histogram2d(mag, colour, (mag_edges, colour_edges))
    colour_smoothing = 0.1 / _COLOUR_BIN
    narrow = ndimage.gaussian_filter(counts, (0.25 / _MAG_BIN, colour_smoothing))  # as wide as a clump
    wide = ndimage.gaussian_filter(counts, (0.7 / _MAG_BIN, colour_smoothing))
    excess = (narrow - wide) / np.sqrt(wide + 0.1)
    excess[mag_edges[:-1] > faintest - _LEAST_BELOW] = 0
    is_maximum = (excess == ndimage.maximum_filter(excess, 7)) & (excess > 0)
    rows, columns = np.nonzero(is_maximum)
    highest = np.argsort(-excess[rows, columns])[:_CANDIDATES]
    return [_Place(colour_edges[columns[i]] + _COLOUR_BIN / 2, mag_edges[rows[i]] + _MAG_BIN / 2) for i in highest]


def _fit_near(colour: Array, mag: Array, centre: _Place, faintest: float) -> _Candidate | None:
    """Fit the stars around `centre` by the giant branch, with and without a clump. None if no clump is there.

    The other arguments are those of `find_clump`.
    """
    from scipy.optimize import least_squares

    colour = colour - centre.colour
    mag = mag - centre.mag
    bright_end = max(mag.min(), -_REACH)
    faint_end = min(faintest - centre.mag, _REACH)
    if -bright_end < _LEAST_ABOVE or faint_end < _LEAST_BELOW:
        return None
    window = _count_stars(colour, mag, bright_end, faint_end)
    total = window.counts.sum()
    if total < FEWEST_STARS:
        return None

    level = np.log(total / (faint_end - bright_end))
    branch_start = _BRANCH_START._replace(level=level)
    branch_bounds = (_BRANCH_LEAST, _BRANCH_MOST)
    without_clump = least_squares(window.deviances, branch_start, bounds=branch_bounds, x_scale="jac", ftol=1e-4)

    start = np.array([*branch_start, *_PEAK_START._replace(stars=0.3 * total)])
    least = np.array([*_BRANCH_LEAST, *_PEAK_LEAST])
    most = np.array([*_BRANCH_MOST, *_PEAK_MOST._replace(stars=2 * total)])
    with_clump = least_squares(window.deviances, start, bounds=(least, most), x_scale="jac", ftol=1e-5)

    branch, peak = _split(with_clump.x)
    branch_error, peak_error = _split(window.errors(with_clump.x, most - least))
    if not _is_a_clump(peak, branch, colour, mag, ridge_error=branch_error.colour):
        return None
    clump = Clump(
        colour=Value(float(centre.colour) + peak.colour, peak_error.colour),
        mag=Value(float(centre.mag) + peak.mag, peak_error.mag),
        stars=peak.stars,
        colour_width=peak.colour_width,
    )
    return _Candidate(delta_chi2=2 * (without_clump.cost - with_clump.cost), clump=clump)


def _count_stars(colour: Array, mag: Array, bright_end: float, faint_end: float) -> _Window:
    """Bin the stars between two magnitudes. All the arguments are measured from the window's centre."""
    bluest, reddest = _COLOURS
    mag_edges = np.arange(bright_end, faint_end + 1e-9, _MAG_BIN)
    colour_edges = np.arange(bluest, reddest + 1e-9, _COLOUR_BIN)
    counts, _, _ = np.histogram2d(mag, colour, (mag_edges, colour_edges))
    return _Window(mag_edges[:-1, None] + _MAG_BIN / 2, colour_edges[:-1] + _COLOUR_BIN / 2, counts)


def _split(parameters: Array) -> tuple[_Branch, _Peak]:
    """The two parts of a fit's parameters, or of their errors."""
    numbers = parameters.tolist()
    return _Branch(*numbers[:_BRANCH_SIZE]), _Peak(*numbers[_BRANCH_SIZE:])


def _is_a_clump(peak: _Peak, branch: _Branch, colour: Array, mag: Array, *, ridge_error: float) -> bool:
    """Whether a fitted peak is large, compact, and on the reddest sequence of stars, as the clump is.

    Significance is not enough: among many stars, a ripple in any sequence is significant.

    Args:
        peak, branch: The fit.
        colour, mag: (n,): the stars, measured from the window's centre.
        ridge_error: That of the branch's colour, which a few giants place poorly.
    """
    redder_by = colour[np.abs(mag - peak.mag) < 0.5] - peak.colour
    stars_redder = (redder_by > 1.5 * _OFF_BRANCH).sum()
    stars_alike = (np.abs(redder_by) < 1.5 * _OFF_BRANCH).sum()
    on_reddest = stars_redder < 0.5 * stars_alike
    on_branch = abs(peak.colour - branch.ridge(peak.mag)) < _OFF_BRANCH + 3 * ridge_error
    large = peak.stars > _LEAST_WIDTH * branch.density(peak.mag)
    return bool(on_reddest and on_branch and large and peak.colour_width < _COMPACT)
