"""How a sharp image's stars look in one dataset's B: how bright, where, and with what PSF.

Once the field's stars are known, B is linear in all that is left: the ratio of fluxes between the two filters, a shift,
the changes to the PSF, and each star's own departure in flux and place. They are fitted together on the field around
the stamp. That measures the PSF far better than a crowd of unknown stars can, and the colours' scatter with it.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, ndimage
from scipy.spatial import KDTree

from lensblend.coadd.seeing import resampled_noise
from lensblend.data.accuracy import ACCURACY
from lensblend.data.arrays import Array, robust_sigma
from lensblend.data.box import Box
from lensblend.data.fourier import COARSE, convolve, mean_over_frequencies
from lensblend.data.masks import distance_from
from lensblend.data.noise import with_light_error
from lensblend.inference.field_stars import excess_scatter
from lensblend.inference.likelihood import STAMP_RADIUS
from lensblend.inference.prior import DetectionLimit
from lensblend.inference.sharp_image import KnownStars, SharpImage, widened
from lensblend.inference.stacked import StackedDataset
from lensblend.inference.stamps import psf_changes
from lensblend.photometry.psf import fwhm_of, position_slopes, render, shape_modes, star_in, stars_and_slopes

_FIELD_RADIUS = 9.0  # FWHM
_EDGE = 1.5  # FWHM: nearer to the sharp image's edge, the stars beyond it shine in
_FINEST = 5.0  # pixels of FWHM, beyond which every second pixel says enough
_FREE_STARS = 250  # whose own fluxes and places are fitted
_SCATTER_STARS = 40  # of those, the best measured give the scatter
_FEWEST_STARS = 4
_UNKNOWN_SCATTER = 0.5  # in ln(flux), as between V and K
_ROUNDS = 3
_TIE_SIGMAS = 3.0  # the prior on the shift: a few bright stars that have moved can lead a tie astray
_SHIFTS = slice(1, 3)  # of the terms that all the stars share
_SHAPES = slice(3, None)
_GRADIENT = 0.03  # by which a star's flux, place in FWHM or shape may change from the source to the field's edge


@dataclass(frozen=True)
class SharpFit:
    """A sharp image's stars in one dataset."""

    ratio: float  # a middling star's flux in the dataset, over that in the sharp image
    scatter: float  # the rms of that ratio's logarithm, from star to star
    typical_flux: float  # in the sharp image, of the stars that gave those two
    shift: Array  # (2,): by which they all lie off their places, in the main grid's pixels
    shift_err: float  # on each axis
    psf: Array  # (side, side): theirs in B
    errors: Array  # (n, side, side): independent 1σ changes to the image of a star, from the ratio, shift and PSF


@dataclass(frozen=True)
class _Field:
    """The part of B that is fitted."""

    box: Box  # on the dataset's grid
    used: Array  # in the box's shape
    data: Array  # (pixels,), for those that are used
    sigma: Array  # (pixels,)
    xy: Array  # (stars, 2): the sharp image's stars, on the box
    source: Array  # (2,), on the box


@dataclass(frozen=True)
class _Problem:
    """What stays the same from one round of the fit to the next."""

    field: _Field
    stars: KnownStars
    free: Array  # (free,): the indices of the stars whose own fluxes and places are fitted
    shared: Array  # (n, side, side): 1σ changes to every star's image: the PSF itself, two shifts, and its shapes
    scale: float  # the side of a main grid pixel, in the dataset's


@dataclass(frozen=True)
class _Guess:
    """What sizes the terms and the priors of one round."""

    ratio: float  # this and the next two are the `SharpFit`'s
    scatter: float
    typical_flux: float
    flux: Array  # (stars,): as the dataset has them, but in the sharp image's unit
    widening: Array  # (3 × free,): of the errors of each free star's flux, then of each x and y
    noise_factor: float  # on the pixels' errors


@dataclass(frozen=True)
class _Solution:
    """One round's posterior. Each term is in units of its own prior."""

    shared: Array  # (n,): the best fit of the `shared` terms
    shared_covariance: Array  # (n, n)
    own: Array  # (3 × free,): the best fit of the free stars' terms
    own_variance: Array  # (3 × free,)
    flux_prior: Array  # (free,): the prior of their fluxes, in the dataset's unit
    residual: Array  # (pixels,), over the field's `sigma`


def fit_sharp_stars(sharp: SharpImage, one: StackedDataset) -> SharpFit:
    """Fit a dataset's B with the sharp image's stars, outside the stamp on which the scene is sampled."""
    psf = one.image.psf
    ratio = _rough_ratio(sharp, one)
    stars = sharp.all_stars + _stars_beyond(sharp, one, ratio=ratio)
    field = _field_of(sharp, one, stars)
    free = _least_certain(field, stars, psf)
    shift_prior = _TIE_SIGMAS * sharp.tie_err * one.scale
    shared = np.concatenate([[psf], shift_prior * position_slopes(psf), psf_changes(one.dataset, one.image.pair, psf)])
    problem = _Problem(field, stars, free, shared, one.scale)

    guess = _Guess(ratio, _UNKNOWN_SCATTER, float(stars.flux.max()), stars.flux, np.ones(3 * len(free)), 1.0)
    for _ in range(_ROUNDS):
        ratio = guess.ratio
        solution = _solve(problem, guess)
        guess = _improved(problem, guess, solution)

    rescaled = ratio / guess.ratio  # the last round's terms were sized by the ratio before it
    to_main = shift_prior * rescaled * np.linalg.inv(one.dataset.jacobian)
    shift_covariance = to_main @ solution.shared_covariance[_SHIFTS, _SHIFTS] @ to_main.T
    return SharpFit(
        ratio=guess.ratio,
        scatter=guess.scatter,
        typical_flux=guess.typical_flux,
        shift=to_main @ solution.shared[_SHIFTS],
        shift_err=math.sqrt(np.trace(shift_covariance) / 2),
        psf=psf + rescaled * np.tensordot(solution.shared[_SHAPES], shared[_SHAPES], 1),
        errors=rescaled * np.tensordot(linalg.cholesky(solution.shared_covariance), shared, 1),
    )


def _solve(problem: _Problem, guess: _Guess) -> _Solution:
    """The Gaussian posterior of all the terms, about the sharp image's own fluxes times the guessed ratio."""
    field = problem.field
    stars = problem.stars.where(problem.free)
    common = _common_terms(field, problem.shared, guess.ratio * problem.stars.flux, guess.ratio * guess.flux)
    own = _own_terms(field, problem.shared[0], problem.free, guess.ratio * guess.flux[problem.free])
    flux_err = guess.ratio * np.hypot(guess.scatter * stars.flux, stars.flux_err)
    place_err = problem.scale * stars.offset_err
    prior = guess.widening * np.concatenate([flux_err, place_err, place_err])

    sigma = guess.noise_factor * field.sigma
    design = np.vstack([common, own * prior[:, None]]) / sigma
    data = (field.data - common[0]) / sigma
    covariance = linalg.inv(design @ design.T + np.eye(len(design)))
    best = covariance @ (design @ data)
    count = len(problem.shared)
    return _Solution(
        shared=best[:count],
        shared_covariance=covariance[:count, :count],
        own=best[len(common) :],
        own_variance=np.diag(covariance)[len(common) :],
        flux_prior=prior[: len(problem.free)],
        residual=guess.noise_factor * (data - best @ design),
    )


def _improved(problem: _Problem, guess: _Guess, solution: _Solution) -> _Guess:
    """The guess for the next round. The ratio is never taken to be less than its own error."""
    free = problem.free
    ratio = guess.ratio * max(1 + solution.shared[0], math.sqrt(solution.shared_covariance[0, 0]))
    scatter, typical_flux = _scatter(solution, problem.stars.where(free), ratio=ratio)
    flux = problem.stars.flux.copy()
    flux[free] += solution.own[: len(free)] * solution.flux_prior / guess.ratio

    # Stars that the sharp image missed are noise too, which all the pixels of a star share.
    excess = max(robust_sigma(solution.residual) ** 2 - 1, 0) if solution.residual.size else 0.0
    pixels_in_star = 2 * fwhm_of(problem.shared[0]) ** 2
    return _Guess(
        ratio=ratio,
        scatter=scatter,
        typical_flux=typical_flux,
        flux=np.maximum(flux, 0),
        widening=widened(solution.own * guess.widening, solution.own_variance * guess.widening**2),
        noise_factor=math.sqrt(1 + excess * pixels_in_star),
    )


def _field_of(sharp: SharpImage, one: StackedDataset, stars: KnownStars) -> _Field:
    """B where the sharp image covers it, outside the stamp."""
    dataset = one.dataset
    psf = one.image.psf
    fwhm = fwhm_of(psf)
    box = Box.around(dataset.source, math.ceil(_FIELD_RADIUS * fwhm))
    source = np.array(box.local(dataset.source))
    images = one.image.pair.cut(box).images
    to_main = np.linalg.inv(dataset.jacobian).T

    pixels = np.indices(box.shape)[::-1].reshape(2, -1).T
    is_covered = sharp.covers((pixels - source) @ to_main).reshape(box.shape)
    used = np.isfinite(images.b + images.b_err) & (distance_from(tuple(source), box.shape) > STAMP_RADIUS * fwhm)
    if not is_covered.all():
        used &= ndimage.distance_transform_edt(is_covered) > _EDGE * fwhm
    used &= (np.indices(box.shape) % math.ceil(fwhm / _FINEST) == 0).all(axis=0)

    variance = images.b_err[used].astype(float) ** 2 / mean_over_frequencies(resampled_noise(COARSE))
    data = images.b[used] - np.nanpercentile(images.b, 10)
    sigma = np.sqrt(with_light_error(variance, data, ACCURACY.pixel_error))
    return _Field(box, used, data, sigma, stars.offset @ dataset.jacobian.T + source, source)


def _stars_beyond(sharp: SharpImage, one: StackedDataset, *, ratio: float) -> KnownStars:
    """The dataset's own listed stars that the sharp image does not cover, in its unit. Their wings reach the field."""
    listed = one.dataset.neighbourhood
    offset = (listed.xy - one.dataset.source) @ np.linalg.inv(one.dataset.jacobian).T
    fwhm = fwhm_of(one.image.psf) / one.scale
    flux = listed.flux / ratio
    stars = KnownStars(offset, np.full(len(flux), ACCURACY.outer_position_error * fwhm), flux, flux)
    return stars.where(~sharp.covers(offset) & (flux > 0))


def _least_certain(field: _Field, stars: KnownStars, psf: Array) -> Array:
    """The indices of the stars whose errors could do the most to the field's pixels."""
    margin = len(psf) // 2
    reach = convolve(np.pad(field.used, margin).astype(float), psf**2)
    x, y = (field.xy + margin).round().T
    on_field = np.sqrt(np.maximum(ndimage.map_coordinates(reach, [y, x], order=0), 0))
    effect = on_field * np.hypot(_UNKNOWN_SCATTER * stars.flux, stars.flux_err)
    return np.argsort(-effect, kind="stable")[: min(_FREE_STARS, np.count_nonzero(effect))]


def _rough_ratio(sharp: SharpImage, one: StackedDataset) -> float:
    """The flux of the dataset's resolved stars that the sharp image covers, over that of its own stars among them."""
    listed = one.dataset.neighbourhood.resolved_stars
    offset = listed.xy @ np.linalg.inv(one.dataset.jacobian).T
    covered = sharp.covers(offset) & (listed.flux > 0)
    stars = sharp.all_stars
    members = KDTree(stars.offset).query_ball_point(offset[covered], fwhm_of(one.dataset.psf) / one.scale / 2)
    ratios = [flux / stars.flux[own].sum() for flux, own in zip(listed.flux[covered], members, strict=True) if own]
    return float(np.median(ratios or [abs(one.image.faint_flux) / np.median(stars.flux)]))


def _common_terms(field: _Field, shared: Array, listed_flux: Array, flux: Array) -> Array:
    """(terms, pixels): the 1σ changes to B that all the stars share, and those of the source and the sky.

    Args:
        field: the pixels and the stars' places.
        shared: (n, side, side): changes to the image of every star, which come first. The very first is the PSF.
        listed_flux: (stars,): as the sharp image has them, in the dataset's unit. The first term is their light.
        flux: (stars,): as they were last fitted, which sizes all the other terms.
    """
    shape = field.box.shape
    psf = shared[0]
    fwhm = fwhm_of(psf)
    varying = _GRADIENT * np.concatenate([[psf], fwhm * position_slopes(psf), shape_modes(psf, fwhm)[:3]])
    across = (field.xy - field.source).T / (_FIELD_RADIUS * fwhm)
    images = [
        render(shared[:1], field.xy, listed_flux, shape),
        render(shared[1:], field.xy, flux, shape),
        *(render(varying, field.xy, flux * axis, shape) for axis in across),
    ]
    any_level = np.abs(field.data).max(initial=0)
    plane = np.concatenate([np.ones((1, *shape)), np.indices(shape) / len(field.used)])
    point = star_in(psf / psf.max(), tuple(field.source), Box.of(shape))
    return np.concatenate([*images, any_level * plane, [any_level * point]])[:, field.used]


def _own_terms(field: _Field, psf: Array, free: Array, flux: Array) -> Array:
    """(3 × stars, pixels): B's derivatives by the flux of each of the `free` stars, then by each x and y."""
    rows, columns = field.box.shape
    by_flux, by_x, by_y = stars_and_slopes(psf, field.xy[free], np.arange(columns), np.arange(rows))
    return np.vstack([by_flux[:, field.used], *(slope[:, field.used] * flux[:, None] for slope in (by_x, by_y))])


def _scatter(solution: _Solution, stars: KnownStars, *, ratio: float) -> tuple[float, float]:
    """The rms share by which the best measured of the free `stars` stray beyond their errors, and their usual flux."""
    # Each star's own prior is taken out of its posterior, which leaves what B alone says of it.
    count = len(stars.flux)
    prior = solution.flux_prior / (ratio * stars.flux)
    learnt = np.maximum(1 - solution.own_variance[:count], 1e-9)
    departure = prior * solution.own[:count] / learnt
    variance = prior**2 * solution.own_variance[:count] / learnt + (stars.flux_err / stars.flux) ** 2

    chosen = np.argsort(variance)[:_SCATTER_STARS]
    chosen = chosen[variance[chosen] < _UNKNOWN_SCATTER**2]
    if len(chosen) < _FEWEST_STARS:
        return _UNKNOWN_SCATTER, float(stars.flux.max(initial=1))
    return excess_scatter(departure[chosen], variance[chosen]), float(np.median(stars.flux[chosen]))


@dataclass(frozen=True, eq=False)
class FittedSharpImage:
    """A sharp image, and how its stars look in each dataset of the scene."""

    image: SharpImage
    fits: dict[str, SharpFit]  # by dataset, the best measured first

    def detection_limit(self, radius: float) -> DetectionLimit:
        """The image's, in the first dataset's unit, out to `radius` pixels of the main grid."""
        first = next(iter(self.fits.values()))
        return self.image.detection_limit(radius, ratio=first.ratio, scatter=first.scatter)


def fit_sharp_image(sharp: SharpImage, stacked: Sequence[StackedDataset]) -> FittedSharpImage:
    """Fit each dataset's B with the image's stars. The first one's fit makes the tie finer, and so moves the source."""
    first = stacked[0]
    x, y = (sharp.source - fit_sharp_stars(sharp, first).shift).tolist()
    sharp = replace(sharp, source=(x, y))
    fits = {one.dataset.name: fit_sharp_stars(sharp, one) for one in stacked}
    source_err = first.dataset.neighbourhood.source.position_err / first.scale
    return FittedSharpImage(replace(sharp, tie_err=math.hypot(fits[first.dataset.name].shift_err, source_err)), fits)
