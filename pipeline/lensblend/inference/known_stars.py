"""The stars that a sharp image has placed, in the posterior: taken out of each stamp, and put back into the scenes.

Their fluxes and places have errors, which are small enough to be linear. So they need not be sampled. Each is a 1σ
change to the stamps, and the likelihood integrates them out. The same errors act in all the datasets, in this order:
every star's flux, then its x, then its y; and last the trend of their colours with their flux.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from lensblend.data.accuracy import ACCURACY
from lensblend.data.arrays import Array
from lensblend.inference.likelihood import BlendStamp, Likelihood, known_star_estimator
from lensblend.inference.maps import scene_residual
from lensblend.inference.sampler import Samples
from lensblend.inference.sharp_fit import FittedSharpImage, SharpFit
from lensblend.inference.sharp_image import TAILS, KnownStars, SharpImage, widened
from lensblend.photometry.measured import MeasuredDataset
from lensblend.photometry.psf import fwhm_of, render, stars_and_slopes

_REWEIGHTINGS = 5
_OUTER_RING = 2.0  # FWHM beyond the sampled disc, within which stars shine into a stamp
_FLUX_SPAN = 3.0  # e-folds of flux, over which the stars' mean colour may change by as much as colours scatter


@dataclass(frozen=True)
class KnownInStamp:
    """The known stars in one dataset. Fluxes are in its unit, and lengths in the main grid's pixels."""

    stamp: BlendStamp  # without them, and with their errors
    offset: Array  # (stars, 2): x and y from the source, where they were taken out
    flux: Array  # (stars,), with which they were
    changes: sparse.csr_array  # (errors, 3 × stars): what each 1σ error adds to every flux, then to every x and y


def take_out_known_stars(
    stamps: Sequence[BlendStamp], datasets: Sequence[MeasuredDataset], sharp: FittedSharpImage | None, *, radius: float
) -> list[KnownInStamp]:
    """Subtract the sharp image's stars from each dataset's stamp, and list what their errors do to it.

    Args:
        stamps: one for each of the `datasets`, as `blend_stamp` made them.
        datasets: those of the scene.
        sharp: gives the stars. With none, the stamps stay as they are.
        radius: main grid pixels from the source within which stars are sampled.
    """
    if sharp is None:
        return [KnownInStamp(stamp, np.zeros((0, 2)), np.zeros(0), sparse.csr_array((0, 0))) for stamp in stamps]
    outer_radius = radius + _OUTER_RING * max(fwhm_of(stamp.psf) / stamp.scale for stamp in stamps)
    stars = sharp.image.known_stars(outer_radius)
    found = []
    for stamp, dataset in zip(stamps, datasets, strict=True):
        fit = sharp.fits[dataset.name]
        offset = stars.offset + fit.shift
        flux = stars.flux * fit.ratio
        changes = _changes(stars, fit)
        slopes = _slopes(replace(stamp, psf=fit.psf), offset, flux)
        image = stamp.image + _listed_light(stamp, dataset, sharp.image, between=(radius, outer_radius))
        image -= np.tensordot(flux, slopes[: len(flux)], 1)
        errors = (changes @ slopes.reshape(len(slopes), image.size)).reshape(-1, *image.shape)
        widening = _widening(replace(stamp, image=image, known_errors=errors))
        without = replace(stamp, image=image, known_errors=errors * widening[:, None, None])
        found.append(KnownInStamp(without, offset, flux, sparse.diags_array(widening) @ changes))
    return found


def _listed_light(
    stamp: BlendStamp, dataset: MeasuredDataset, sharp: SharpImage, *, between: tuple[float, float]
) -> Array:
    """The light of the dataset's own listed stars that the sharp image's replace, which the stamp had lost already.

    They are those that it covers, `between` two distances from the source in the main grid's pixels.
    """
    listed = dataset.neighbourhood
    own_offset = listed.xy - dataset.source
    distance = np.hypot(*own_offset.T) / stamp.scale
    nearest, farthest = between
    is_covered = sharp.covers(own_offset @ np.linalg.inv(stamp.jacobian).T)
    is_replaced = is_covered & (nearest < distance) & (distance < farthest)
    return render(stamp.psf, own_offset[is_replaced] + stamp.source, listed.flux[is_replaced], stamp.image.shape)


def _slopes(stamp: BlendStamp, offset: Array, flux: Array) -> Array:
    """(3 × stars, rows, columns): the stamp's derivatives by every star's flux, then by every x and y.

    `offset`, (stars, 2), and those x and y are in the main grid's pixels. `flux` is in the stamp's unit.
    """
    rows, columns = stamp.image.shape
    places = offset @ stamp.jacobian.T + stamp.source
    by_flux, *by_place = stars_and_slopes(stamp.psf, places, np.arange(columns), np.arange(rows))
    by_x, by_y = np.tensordot(stamp.jacobian.T, by_place, 1) * flux[:, None, None]
    return np.concatenate([by_flux, by_x, by_y])


def flux_errors(stars: KnownStars, fit: SharpFit) -> tuple[Array, Array]:
    """1σ of each star's flux in a dataset, (stars,): the part that is its own, and the part that all of them share."""
    scatter = math.hypot(fit.scatter, ACCURACY.star_variability)
    own = fit.ratio * np.hypot(scatter * stars.flux, stars.flux_err)
    # The ratio was measured on bright stars, and faint ones may all be redder or bluer.
    trend = fit.ratio * fit.scatter * stars.flux * np.log(stars.flux / fit.typical_flux) / _FLUX_SPAN
    return own, trend


def _changes(stars: KnownStars, fit: SharpFit) -> sparse.csr_array:
    """The `changes` of a `KnownInStamp`, before the stamp has had its say."""
    flux_err, trend = flux_errors(stars, fit)
    own = sparse.diags_array(np.concatenate([flux_err, stars.offset_err, stars.offset_err]))
    return sparse.vstack([own, sparse.csr_array([np.pad(trend, (0, 2 * len(trend)))])], format="csr")


def _widening(stamp: BlendStamp) -> Array:
    """(errors,): the factor by which the stamp asks each of its `known_errors` to be `widened`."""
    widening = np.ones(len(stamp.known_errors))
    for _ in range(_REWEIGHTINGS):
        trial = replace(stamp, known_errors=stamp.known_errors * widening[:, None, None])
        estimator = known_star_estimator(trial)
        best = estimator @ stamp.image[stamp.used]
        variance = 1 - np.einsum("ep,ep->e", estimator, trial.known_in_use)
        widening = widened(best * widening, variance * widening**2)
    return widening


@dataclass(frozen=True)
class WholeScenes:
    """The sampled scenes with the known stars in them, and what they leave of each dataset's stamp."""

    samples: Samples
    residuals: list[Array]  # as `scene_residual` gives them


def put_back_known_stars(
    hidden: Samples, known: Sequence[KnownInStamp], likelihood: Likelihood, *, radius: float, fwhm: float
) -> WholeScenes:
    """Draw the known stars for each scene, and move its point on the source as their errors ask.

    The posterior of a linear model is its best fit, plus what that fit would miss of errors drawn from their prior.
    One draw serves all the datasets, so what the stars leave unknown does not average down among them.

    Args:
        hidden: the scenes of hidden stars, sampled on the stamps of `known`.
        known: one for each dataset.
        likelihood: of those stamps.
        radius: main grid pixels from the source within which stars belong to a scene.
        fwhm: of the sharpest dataset, in those pixels.
    """
    if not len(likelihood.known_in_point):
        return WholeScenes(hidden, [scene_residual(hidden, one.stamp, i, fwhm=fwhm) for i, one in enumerate(known)])
    scenes = len(hidden.weight)
    errors = np.random.default_rng(0).standard_t(TAILS, (scenes, len(likelihood.known_in_point)))
    errors *= math.sqrt(1 - 2 / TAILS)  # for unit variance
    inner = np.flatnonzero(np.hypot(*known[0].offset.T) < radius)
    columns = (inner + len(known[0].offset) * np.arange(3)[:, None]).ravel()

    changes = []
    residuals = []
    for index, one in enumerate(known):
        stamp = one.stamp
        estimator = known_star_estimator(stamp)
        best = estimator @ scene_residual(hidden, stamp, index, fwhm=fwhm)[stamp.used]
        fitted = replace(stamp, image=stamp.image - np.tensordot(best, stamp.known_errors, 1))
        residuals.append(scene_residual(hidden, fitted, index, fwhm=fwhm))
        on_stars = one.changes[:, columns].toarray()
        missed = on_stars - stamp.known_in_use @ (estimator.T @ on_stars)
        changes.append((best @ on_stars + errors @ missed).reshape(scenes, 3, len(inner)))

    flux = np.stack([one.flux[inner] + change[:, 0] for one, change in zip(known, changes, strict=True)], axis=-1)
    offset = known[0].offset[inner] + changes[0][:, 1:].swapaxes(1, 2)
    samples = replace(
        hidden,
        sample_of=np.append(hidden.sample_of, np.repeat(np.arange(scenes), len(inner))),
        offset=np.vstack([hidden.offset, offset.reshape(-1, 2)]),
        flux=np.vstack([hidden.flux, np.maximum(flux, 0).reshape(-1, len(known))]),
        size=np.append(hidden.size, np.zeros(scenes * len(inner))),
        point=hidden.point - errors @ likelihood.known_in_point,
    )
    return WholeScenes(samples, residuals)
