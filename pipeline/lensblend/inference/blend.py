"""The blend, as a summary of the sampled scenes: the stars that they agree on, and all the light near the source."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from lensblend.data.accuracy import ACCURACY
from lensblend.data.arrays import Array
from lensblend.data.value import SIGNIFICANT
from lensblend.inference.likelihood import Likelihood
from lensblend.inference.marginal import Marginal
from lensblend.inference.prior import ScenePrior
from lensblend.inference.results import Star
from lensblend.inference.sampler import Samples

ONE_STAR = 0.5  # FWHM: light within this of a centre is reported as one star, which the images could hardly split

_LISTED_WITHIN = 2.0  # FWHM of the source
_MOST_LISTED = 6
_GALAXY_WITHIN = 1.5  # FWHM: a galaxy centred this near lies under the source


@dataclass(frozen=True, eq=False)
class Light:
    """Some of each scene's light. Each flux is in its dataset's unit."""

    flux: Array  # (scenes, datasets)
    moment: Array  # (scenes, datasets, 2): Σ flux × offset along x and y, in the main grid's pixels

    @classmethod
    def of(cls, samples: Samples, chosen: Array) -> Light:
        """The light of the stars at which `chosen`, (stars,) as in `samples`, is true."""
        fluxes = (chosen[:, None] * samples.flux).T
        flux = [samples.total(one) for one in fluxes]
        moment = [[samples.total(one * axis) for axis in samples.offset.T] for one in fluxes]
        return cls(np.transpose(flux), np.moveaxis(np.array(moment, np.float32), 2, 0))

    def with_point(self, point: Array) -> Light:
        """This light and a `point` on the source, (scenes, datasets). The point has no offset, so the moment stays."""
        return Light(self.flux + point, self.moment)

    def in_datasets(self, indices: Sequence[int]) -> Light:
        """This light in the datasets with those indices alone."""
        return Light(self.flux[:, indices], self.moment[:, indices])

    def as_star(self, weight: Array, dataset: int, *, flux_err: float, source_err: float) -> Star:
        """This light as one star: its flux in one dataset, and its centre in the first.

        Args:
            weight: (scenes,), which sum to 1.
            dataset: the index of the one whose flux is wanted.
            flux_err: 1σ in that dataset's unit, which adds to the scenes' scatter in flux.
            source_err: 1σ of the source's position in the main grid's pixels, which adds to their scatter in place.
        """
        weight_if_lit = weight * (self.flux[:, 0] > 0)
        weight_if_lit = weight_if_lit / weight_if_lit.sum() if weight_if_lit.any() else weight
        centres = self.moment[:, 0] / np.maximum(self.flux[:, :1], 1e-30)
        dx, dy = (Marginal(axis, weight_if_lit, source_err + 1e-6).value for axis in centres.T)
        flux = Marginal(self.flux[:, dataset], weight, flux_err).value
        return Star(flux.value, flux.error, dx.value, dy.value, dx.error, dy.error)


@dataclass(frozen=True, eq=False)
class Surroundings:
    """What the scenes say of the stars around the source, whichever model is right. Lengths are main grid pixels."""

    stars: list[list[Star]]  # for each dataset, those that are surely there, brightest first
    beside: Light | None  # the brightest of them within the blend's radius, if it is bright enough to matter
    close: Light  # all within `ONE_STAR` of the source
    blend: Light  # all within the blend's radius, less the mean light of stars too faint to detect, which is sky
    confusion: Array  # (datasets,): the rms by which those stars' light there departs from its mean
    moment_err: Array  # (datasets,): what photon noise leaves unknown of a star's flux × offset, on each axis
    brightest: Array  # (scenes, datasets): the flux of the brightest star within the blend's radius
    brightest_distance: Array  # (scenes,): and its distance from the source
    has_blend: Array  # (scenes,): whether that star is bright enough to matter
    source_err: float  # 1σ of the source's position, on each axis
    chance_of_galaxy: float  # that extended light which matters lies under the source
    galaxy_flux: Array  # (datasets,): the mean flux of that light where it is likely there, and else 0

    @property
    def has_galaxy(self) -> bool:
        """Whether the data ask for extended light under the source."""
        return bool(self.galaxy_flux.any())

    def in_datasets(self, indices: Sequence[int]) -> Surroundings:
        """The same in the datasets with those indices alone, in that order."""
        return replace(
            self,
            stars=[self.stars[index] for index in indices],
            beside=self.beside.in_datasets(indices) if self.beside else None,
            close=self.close.in_datasets(indices),
            blend=self.blend.in_datasets(indices),
            confusion=self.confusion[list(indices)],
            moment_err=self.moment_err[list(indices)],
            brightest=self.brightest[:, indices],
            galaxy_flux=self.galaxy_flux[list(indices)],
        )


def summarise_surroundings(
    samples: Samples,
    likelihood: Likelihood,
    prior: ScenePrior,
    *,
    blend_radius: float,
    least_flux: float,
    source_err: float,
) -> Surroundings:
    """Find the stars that the scenes agree on, and sum each scene's light near the source.

    Args:
        samples: the scenes.
        likelihood, prior: from which they were drawn.
        blend_radius: main grid pixels from the source within which light counts as the blend.
        least_flux: in the first dataset's unit. A fainter star may be listed, but is not the star `beside` the source.
        source_err: 1σ of the source's position, in those pixels.
    """
    weight = samples.weight
    distance = np.hypot(*samples.offset.T)
    sure = _sure_stars(samples, prior.fwhm, least_flux)

    def is_beside(star: Light) -> bool:
        flux = weight @ star.flux[:, 0]
        return bool(flux > least_flux and np.hypot(*(weight @ star.moment[:, 0])) < blend_radius * flux)

    # Stars too faint to detect are sky, so their mean light over the whole disc is taken off the blend's.
    near = Light.of(samples, distance < blend_radius)
    total = Marginal(near.flux[:, 0] + samples.point[:, 0], weight, likelihood.point_err[0])
    is_faint = samples.flux[:, 0] < min(SIGNIFICANT * total.value.error, math.exp(prior.log_limit))
    faint_weight = weight[samples.sample_of] * is_faint * (blend_radius / prior.radius) ** 2

    brightest, brightest_distance = _brightest_within(samples, blend_radius)
    galaxies = Light.of(samples, (samples.size > 0) & (distance < _GALAXY_WITHIN * prior.fwhm))
    chance_of_galaxy = float(weight @ (galaxies.flux[:, 0] > least_flux))
    has_galaxy = chance_of_galaxy > 0.5
    return Surroundings(
        stars=[
            [star.as_star(weight, index, flux_err=float(error), source_err=source_err) for star in sure]
            for index, error in enumerate(likelihood.photon_err)
        ],
        beside=None if has_galaxy else next(filter(is_beside, sure), None),  # it could be a clump in the galaxy
        close=Light.of(samples, distance < ONE_STAR * prior.fwhm),
        blend=Light(near.flux - faint_weight @ samples.flux, near.moment),
        confusion=np.sqrt(faint_weight @ samples.flux**2),
        moment_err=likelihood.moment_err,
        brightest=brightest,
        brightest_distance=brightest_distance,
        has_blend=brightest[:, 0] > least_flux,
        source_err=source_err,
        chance_of_galaxy=chance_of_galaxy,
        galaxy_flux=has_galaxy * (weight @ galaxies.flux),
    )


def _brightest_within(samples: Samples, radius: float) -> tuple[Array, Array]:
    """The flux, (scenes, datasets), and the distance, (scenes,), of each scene's brightest star within the radius."""
    distance = np.hypot(*samples.offset.T)
    inside = np.flatnonzero(distance < radius)
    faintest_first = inside[np.argsort(samples.flux[inside, 0])]
    flux = np.zeros(samples.point.shape)
    own_distance = np.zeros(len(samples.weight))
    # Where an index repeats, the last assignment stands.
    flux[samples.sample_of[faintest_first]] = samples.flux[faintest_first]
    own_distance[samples.sample_of[faintest_first]] = distance[faintest_first]
    return flux, own_distance


def _sure_stars(samples: Samples, fwhm: float, least_flux: float) -> list[Light]:
    """The stars that nearly every scene has, brightest first.

    A scene's stars have no names, so they are matched by place. The highest peak of the mean of all the scenes takes
    the stars around it, and the search goes on among the rest.
    """
    light = samples.weight[samples.sample_of] * samples.flux[:, 0]
    edges = np.linspace(-_LISTED_WITHIN, _LISTED_WITHIN, 42) * fwhm
    middles = (edges[:-1] + edges[1:]) / 2
    unclaimed = samples.size == 0
    stars = []
    for _ in range(_MOST_LISTED):
        binned = np.histogramdd(samples.offset, bins=(edges, edges), weights=light * unclaimed)[0]
        smoothed = ndimage.gaussian_filter(binned, 2)
        centre = middles[list(np.unravel_index(smoothed.argmax(), smoothed.shape))]
        for _ in range(4):  # the centre moves to that of its members' light
            members = unclaimed & (np.hypot(*(samples.offset - centre).T) < ONE_STAR * fwhm)
            centre = light[members] @ samples.offset[members] / (light[members].sum() + 1e-300)
        unclaimed &= ~members
        star = Light.of(samples, members)
        is_there = star.flux[:, 0] > min(0.25 * samples.weight @ star.flux[:, 0], least_flux)
        if samples.weight @ is_there > ACCURACY.sure_star:
            stars.append(star)
    return sorted(stars, key=lambda star: -(samples.weight @ star.flux[:, 0]))
