"""Which further terms a dataset's sky needs: time for proper motion, and tan z for refraction.

Each term adds a constraint to the two of eq. 3, and so costs noise where it resembles A. Leaving it out costs more than
that on any star whose shift is significant. So a term is kept if the field's bright stars are seen to move with it.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from lensblend.coadd.design import DesignMatrix
from lensblend.coadd.epochs import clear_epochs
from lensblend.data.arrays import Array
from lensblend.data.noise import pixel_variance
from lensblend.data.site import Site, towards_zenith
from lensblend.photometry.measured import MeasuredDataset

YEAR = 365.25  # days
TIME = "time"  # the name of the term for proper motion, which is in years from the epoch
LEAST_YEARS = 0.5  # over less, stars that seem to move show a drift of the instrument

_STARS = 30  # at most, on which a term is judged
_FRAMES = 100  # likewise
_SIGNIFICANT = 4.0  # sigmas
_LEAST_CHANCE = 1e-3  # that one star's shifts can claim, so that a single odd star decides nothing
_MOST_COST = 2.0  # the factor on B's noise beyond which a term is too like A to be kept
_LEAST_SPARE = 4  # frames beyond the number of terms, to measure the stars' scatter


@dataclass(frozen=True)
class TermChoice:
    """Whether B and S allow for one way in which the sky changes, and why."""

    name: str  # "proper motion", "refraction" or "variable neighbours"
    kept: bool
    reason: str
    sigmas: float | None = None  # with which the bright stars show it; None if it was not tested
    noise_cost: float | None = None  # the factor by which it raises B's noise, or would


@dataclass(frozen=True)
class SkyTerms:
    """The terms of one dataset's fit beyond the paper's two."""

    epoch: float  # HJD: B shows the stars where they were then
    choices: list[TermChoice]
    values: dict[str, list[float]]  # of each term that was kept, at each epoch

    def given_to(self, dataset: MeasuredDataset) -> MeasuredDataset:
        """The dataset with these as its `sky_terms`, which every stack of it then fits."""
        return replace(dataset, sky_terms={name: np.array(values) for name, values in self.values.items()})


def peak_epoch(dataset: MeasuredDataset) -> float:
    """The HJD at which the source was seen brightest. It needs no model, so all the models' B share it."""
    return max((dataset.points[index] for index in clear_epochs(dataset)), key=lambda point: point.delta_flux).hjd


def epoch_warnings(dataset: MeasuredDataset, sky: SkyTerms, *, peak: float) -> list[str]:
    """A warning, if B is carried far from the HJD of the `peak`, when the source's place is known."""
    years = abs(sky.epoch - peak) / YEAR
    if TIME not in sky.values or years < LEAST_YEARS:
        return []
    return [
        f"[images] epoch is {years:.1f} years from the peak. B of {dataset.label} shows the stars where they were "
        "then, but the source's own motion over that time stays in it as a dipole, and a lens is no longer on the "
        "source. The verdicts are not affected: they are taken at the peak."
    ]


def choose_terms(
    dataset: MeasuredDataset, *, epoch: float, sites: Sequence[Site | None], direction: tuple[float, float] | None
) -> SkyTerms:
    """Test each further term on the field's bright stars, and keep those that they ask for.

    Args:
        dataset: the measured frames.
        epoch: the HJD from which time is counted.
        sites: where each epoch was taken; None where that is not known.
        direction: the field's (ra, dec) in degrees, if it is known.
    """
    years = (dataset.hjd - epoch) / YEAR
    tan_z = _tan_z(dataset, sites, direction)
    offered: dict[str, dict[str, Array]] = {}
    choices = {}
    if np.ptp(years) >= LEAST_YEARS:
        offered["proper motion"] = {TIME: years}
    else:
        choices["proper motion"] = TermChoice("proper motion", False, "the frames span less than half a year")
    if isinstance(tan_z, str):
        choices["refraction"] = TermChoice("refraction", False, tan_z)
    else:  # B is the sky at the mean tan z, since reaching to the zenith would cost noise
        east, north = (tan_z - np.average(tan_z, axis=0, weights=1 / dataset.sky_variance)).T
        offered["refraction"] = {"tan z east": east, "tan z north": north}
    kept: dict[str, Array] = {}
    for name, sigmas in _significance(dataset, offered).items():
        choices[name] = _judge(name, sigmas, _noise_cost(dataset, kept, kept | offered[name]))
        kept |= offered[name] if choices[name].kept else {}
    listed = [choices["proper motion"], choices["refraction"], _variables(dataset)]
    return SkyTerms(epoch, listed, {name: values.tolist() for name, values in kept.items()})


def star_shifts(dataset: MeasuredDataset, epochs: Sequence[int], stars: Array) -> tuple[Array, Array]:
    """How far stars lie from their places in the reference, from the dipoles that they leave in the differences.

    Args:
        dataset: the measured frames.
        epochs: the indices of those to measure.
        stars: (stars, 2): their positions on the dataset's grid.

    Returns:
        The shifts in pixels, and their inverse variances, which are 0 where a star is masked. Each has the shape
        (epochs, 2 × stars), with every x and then every y.
    """
    shifts, weights = np.zeros((2, len(epochs), 2, len(stars)))
    for row, index in enumerate(epochs):
        frame = dataset.epochs[index].open()
        difference, model = frame.star_stamps(stars, math.ceil(dataset.points[index].fwhm) + 1)
        floor, slope = (term[:, None, None] for term in frame.noise.terms_at(*stars.round().astype(int).T))
        slopes = np.array(np.gradient(model, axis=(2, 1)))
        weighted = slopes / pixel_variance(floor, slope, model)
        weights[row] = np.nan_to_num((weighted * slopes).sum((2, 3)))
        shifts[row] = -np.nan_to_num((weighted * difference).sum((2, 3))) / (weights[row] + 1e-30)
    return shifts.reshape(len(epochs), -1), weights.reshape(len(epochs), -1)


def sigmas_for_terms(shifts: Array, weights: Array, terms: Array, others: Array) -> float | None:
    """How significantly stars move with some terms: an F test on each, and Fisher's sum of the chances.

    Each star is judged against its own scatter, so an error of the subtraction that is merely large does not count.

    Args:
        shifts: (epochs, series), as `star_shifts` gives them.
        weights: their inverse variances.
        terms: (epochs, terms): those on trial.
        others: (epochs, other terms): fitted in any case, beside a constant.

    Returns:
        Gaussian sigmas, or None if no star was seen often enough.
    """
    without = np.c_[np.ones(len(shifts)), others]
    log_chances = []
    for shift, root in zip(shifts.T, np.sqrt(weights.T), strict=True):
        spare = np.count_nonzero(root) - without.shape[1] - terms.shape[1]
        if spare >= _LEAST_SPARE:
            chi2_without = _misfit(root[:, None] * without, root * shift)
            chi2_with = _misfit(root[:, None] * np.c_[without, terms], root * shift)
            f_ratio = max(chi2_without - chi2_with, 0) / terms.shape[1] / (chi2_with / spare + 1e-30)
            log_chances.append(math.log(max(special.fdtrc(terms.shape[1], spare, f_ratio), _LEAST_CHANCE)))
    if not log_chances:
        return None
    chance = special.chdtrc(2 * len(log_chances), -2 * sum(log_chances))
    return max(0.0, -float(special.ndtri(max(chance, 1e-300))))


def _misfit(design: Array, data: Array) -> float:
    """χ² of the best linear fit. The rows of both are already divided by their errors."""
    return float(np.sum((data - design @ np.linalg.lstsq(design, data, rcond=None)[0]) ** 2))


def _tan_z(
    dataset: MeasuredDataset, sites: Sequence[Site | None], direction: tuple[float, float] | None
) -> Array | str:
    """(epochs, 2): tan z towards the east and the north. Or else a phrase on why it cannot be had."""
    if None in sites:
        return "the site is unknown: not every header gives its latitude and longitude"
    if direction is None:
        return "the field's direction is unknown: give ra and dec under [target]"
    tan_z = towards_zenith(dataset.hjd, np.array(sites), direction)
    if np.isnan(tan_z).any():
        return "the site in the headers puts the field below the horizon; its longitude may be counted to the west"
    return tan_z


def _significance(dataset: MeasuredDataset, offered: Mapping[str, Mapping[str, Array]]) -> dict[str, float | None]:
    """The sigmas with which the bright stars move with each offered group of terms, beside the other groups."""
    if not offered:
        return {}
    clear = clear_epochs(dataset)
    epochs = [clear[step] for step in np.unique(np.linspace(0, len(clear) - 1, _FRAMES).round().astype(int))]
    shifts, weights = star_shifts(dataset, epochs, _bright_stars(dataset))

    def columns(names: Sequence[str]) -> Array:
        return np.reshape([values[epochs] for name in names for values in offered[name].values()], (-1, len(epochs))).T

    return {
        name: sigmas_for_terms(shifts, weights, columns([name]), columns([one for one in offered if one != name]))
        for name in offered
    }


def _bright_stars(dataset: MeasuredDataset) -> Array:
    """The positions of the brightest stars that the reference shows whole, away from all that is known to vary."""
    around = dataset.neighbourhood
    fwhm = dataset.calibration.fwhm
    varying = np.array([dataset.source, *(star.position for star in dataset.variable_neighbours)])
    apart = np.linalg.norm(around.xy[:, None] - varying, axis=2).min(axis=1) > 4 * fwhm
    x, y = np.clip(around.xy.round().astype(int), 0, np.array(dataset.shape[::-1]) - 1).T
    usable = np.flatnonzero(around.resolved & apart & (dataset.reference().mask[y, x] == 0))
    return around.xy[usable[np.argsort(-around.flux[usable], kind="stable")[:_STARS]]]


def _noise_cost(dataset: MeasuredDataset, before: Mapping[str, Array], after: Mapping[str, Array]) -> float:
    """The ratio of B's errors (eq. 7) with two sets of terms. The source's measured flux stands in for F_s A."""
    flux = np.array([point.delta_flux for point in dataset.points]) + dataset.calibration.zero_point
    weights = 1 / (dataset.sky_variance * dataset.fwhm**2)

    def error(terms: Mapping[str, Array]) -> float:
        design = DesignMatrix(flux[:, None], np.reshape(list(terms.values()), (-1, len(dataset))).T)
        return float(np.sqrt(np.sum(design.coefficients(weights)[0] ** 2 / weights)))

    return error(after) / error(before)


def _judge(name: str, sigmas: float | None, cost: float) -> TermChoice:
    """Keep a term if the stars show it, unless the factor `cost` that it puts on B's noise is too high."""
    if sigmas is None or not math.isfinite(cost):
        return TermChoice(name, False, "there are too few frames or bright stars to test for it")
    if sigmas < _SIGNIFICANT:
        return TermChoice(name, False, f"the bright stars do not show it ({sigmas:.1f}σ)", sigmas, cost)
    shown = f"the bright stars show it at {sigmas:.0f}σ"
    if cost > _MOST_COST:
        return TermChoice(name, False, f"{shown}, but it would raise B's noise {cost:.1f} times", sigmas, cost)
    return TermChoice(name, True, f"{shown}, and it raises B's noise by {cost - 1:.0%}", sigmas, cost)


def _variables(dataset: MeasuredDataset) -> TermChoice:
    """The entry for variable neighbours, which are allowed for wherever photometry found one."""
    count = len(dataset.variable_neighbours)
    found = f"{count} near the source, whose measured change of light is taken out of each frame"
    return TermChoice("variable neighbours", count > 0, found if count else "none was found near the source")
