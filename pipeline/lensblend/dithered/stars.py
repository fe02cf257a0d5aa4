"""The field's stars on the fine grid: their image, and least-squares steps in their places, fluxes and motions."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.linalg import splu
from scipy.spatial import KDTree

from lensblend.data.arrays import Array
from lensblend.data.box import Box
from lensblend.data.own_pixels import OVERSAMPLING
from lensblend.dithered.gaps import filled
from lensblend.dithered.psf import EffectivePsf
from lensblend.photometry.field import Field, with_new_stars
from lensblend.photometry.picture import Picture
from lensblend.photometry.psf import render, resized, star_in, stars_and_slopes, stars_at

COLOUR_SPREAD = 0.03  # in ln(wavelength): the prior on a star's effective wavelength, which holds for a wide filter

_CORE = 1.6  # FWHM: the radius of the pixels that set a star's step
_WINGS = 4.0  # the same for a bright star, whose core may be saturated, and whose wings outweigh its neighbours
_WITH_WINGS = 60  # one star in so many
_LONGEST_MOVE = 0.25  # FWHM, in one step
_KNOWN_PLACE = 0.03  # FWHM: how far from another band's place a star may lie, as a pair of unlike colours does
_FASTEST = 0.15  # FWHM a year: the prior on each axis, which is several times the motion of the bulge's stars
_ONE_STAR = 0.35  # FWHM: two that come nearer are joined
_KEPT = 3.0  # sigmas
_BRIGHT_SHARE = 12  # one star in so many
_FEWEST_BRIGHT = 20


@dataclass(frozen=True, eq=False)
class Stars:
    """Lengths are in fine pixels, and fluxes in one dataset's unit."""

    xy: Array  # (stars, 2), in the visit that saw the event
    motion: Array  # (stars, 2), in a year
    flux: Array  # (stars,)
    colour: Array  # (stars,): ln of its effective wavelength over the PSF's

    @classmethod
    def at_rest(cls, xy: Array, flux: Array) -> Stars:
        return cls(xy, np.zeros_like(xy), flux, np.zeros_like(flux))

    def __len__(self) -> int:
        return len(self.flux)

    def __getitem__(self, chosen: Array) -> Stars:
        return Stars(self.xy[chosen], self.motion[chosen], self.flux[chosen], self.colour[chosen])

    def __add__(self, more: Stars) -> Stars:
        return Stars(*(np.concatenate([values, getattr(more, name)]) for name, values in vars(self).items()))

    def brightest(self) -> Stars:
        """Those whose own colours and motions are well measured."""
        return self[np.argsort(-self.flux)[: max(len(self) // _BRIGHT_SHARE, _FEWEST_BRIGHT)]]

    def after(self, years: float) -> Stars:
        """The stars, where they lie so many years later."""
        return replace(self, xy=self.xy + years * self.motion)

    def image(self, psf: EffectivePsf, shape: tuple[int, ...]) -> Array:
        """Their light on a grid of that shape."""
        of_colours = render(psf.colour_mode, self.xy, self.flux * self.colour, shape)
        return render(psf.image, self.xy, self.flux, shape) + of_colours


def misses_of(picture: Picture, stars: Stars, psf: EffectivePsf) -> Picture:
    """What the stars leave of the picture, less the flat sky that fits it best."""
    left = picture.image - stars.image(psf, picture.image.shape)
    return replace(picture, image=left - np.average(left, weights=picture.good / picture.variance))


def with_more_stars(picture: Picture, stars: Stars, psf: EffectivePsf) -> Stars:
    """The stars, and a new one at each high peak of what they leave."""
    left = filled(misses_of(picture, stars, psf))
    plain = render(psf.image, stars.xy, stars.flux, left.image.shape)
    field = Field(stars.xy, stars.flux, np.zeros(plain.shape), psf.image)
    found = with_new_stars(replace(left, image=plain + left.image), field, fullness=0.5)
    return stars + Stars.at_rest(found.xy[len(stars) :], found.flux[len(stars) :])


def saturated_stars(picture: Picture, psf: EffectivePsf) -> Stars:
    """A star in each hole that the dithers do not fill, as bright as the pixels around the hole ask."""
    square = np.ones((OVERSAMPLING, OVERSAMPLING), bool)
    holes, count = ndimage.label(ndimage.binary_opening(~picture.good, square))
    at_edge = np.concatenate([holes[0], holes[-1], holes[:, 0], holes[:, -1]])
    places, fluxes = [], []
    for label in np.setdiff1d(np.arange(1, count + 1), at_edge):
        hole = holes == label
        y, x = ndimage.center_of_mass(hole)
        rim = ndimage.binary_dilation(hole, square) & picture.good
        profile = star_in(psf.image, (x, y), Box.of(hole.shape))[rim]
        places.append((x, y))
        fluxes.append(picture.image[rim].sum() / (profile.sum() + 1e-30))
    stars = Stars.at_rest(np.reshape(places, (-1, 2)), np.array(fluxes))
    return stars[stars.flux > 0]


def refined(picture: Picture, stars: Stars, psf: EffectivePsf, *, known_xy: Array | None = None) -> Stars:
    """One Gauss–Newton step in every star's flux, place and colour.

    Args:
        picture: of the visit that saw the event.
        stars: so far.
        psf: that visit's.
        known_xy: (stars, 2): their places in another band. Then they stay near those, and none is dropped or joined.
    """
    misses = misses_of(picture, stars, psf)
    slopes = _whitened_slopes(misses, stars, psf)
    place_error = psf.fwhm * (_LONGEST_MOVE if known_xy is None else _KNOWN_PLACE)
    towards = np.zeros_like(stars.xy) if known_xy is None else known_xy - stars.xy
    prior_mean = np.concatenate([np.zeros(len(stars)), *towards.T, -stars.colour])
    flux_error = np.abs(stars.flux) + 100 * picture.flux_noise(psf.image)  # only so that masked stars stay solvable
    prior_error = np.concatenate([flux_error, np.repeat([place_error, place_error, COLOUR_SPREAD], len(stars))])
    step = _solve(slopes @ slopes.T, slopes @ _whitened(misses), prior_mean, prior_error)

    of_flux, of_x, of_y, of_colour = step.reshape(4, -1)
    moves = np.clip(np.column_stack([of_x, of_y]), -_LONGEST_MOVE * psf.fwhm, _LONGEST_MOVE * psf.fwhm)
    colour = np.clip(stars.colour + of_colour, -4 * COLOUR_SPREAD, 4 * COLOUR_SPREAD)
    better = Stars(stars.xy + moves, stars.motion, stars.flux + of_flux, colour)
    if known_xy is not None:
        return better
    sigmas = better.flux * np.sqrt((slopes[: len(stars)] ** 2).sum(axis=1))
    return _without_doubles(better[sigmas > _KEPT], _ONE_STAR * psf.fwhm)


def with_better_motions(stars: Stars, visits: Sequence[tuple[float, Picture, EffectivePsf]]) -> Stars:
    """One Gauss–Newton step in every star's motion, from other visits: each one's years, picture and PSF."""
    count = len(stars)
    normal = sparse.csr_array((2 * count, 2 * count))
    evidence = np.zeros(2 * count)
    for years, picture, psf in visits:
        misses = misses_of(picture, stars.after(years), psf)
        slopes = years * _whitened_slopes(misses, stars.after(years), psf)[count : 3 * count]
        normal += slopes @ slopes.T
        evidence += slopes @ _whitened(misses)
    step = _solve(normal, evidence, -stars.motion.T.ravel(), np.full(2 * count, _FASTEST * psf.fwhm))
    return replace(stars, motion=stars.motion + step.reshape(2, -1).T)


def _whitened(misses: Picture) -> Array:
    return (misses.image * misses.good / np.sqrt(misses.variance)).ravel()


def _whitened_slopes(picture: Picture, stars: Stars, psf: EffectivePsf) -> sparse.csr_array:
    """(4 × stars, pixels): the whitened model's derivatives by every flux, every x, every y, and every colour."""
    faint, bright = np.split(np.argsort(stars.flux), [-max(len(stars) // _WITH_WINGS, 1)])
    parts = [
        _slopes_within(picture, stars[group], psf, math.ceil(reach * psf.fwhm))
        for group, reach in ((faint, _CORE), (bright, _WINGS))
    ]
    rows = np.concatenate([(len(stars) * np.arange(4)[:, None] + group).ravel() for group in (faint, bright)])
    return sparse.vstack(parts, format="csr")[np.argsort(rows)]


def _slopes_within(picture: Picture, stars: Stars, psf: EffectivePsf, radius: int) -> sparse.csr_array:
    """The `_whitened_slopes`, taken as zero beyond a square of that radius around each star."""
    rows, columns = picture.image.shape
    x, y = stars.xy.round().astype(int).T[:, :, None] + np.arange(-radius, radius + 1)
    inside = ((y >= 0) & (y < rows))[:, :, None] & ((x >= 0) & (x < columns))[:, None, :]
    pixel = (y[:, :, None] * columns + x[:, None, :]) * inside

    by_flux, by_x, by_y = stars_and_slopes(resized(psf.image, radius + 4), stars.xy, x, y)
    by_colour = stars_at(resized(psf.colour_mode, radius + 4), stars.xy, x, y)
    slopes = np.array([by_flux, by_x, by_y, by_colour])
    slopes[1:] *= stars.flux[:, None, None]
    slopes *= (picture.good / np.sqrt(picture.variance)).ravel()[pixel] * inside
    starts = np.arange(4 * len(stars) + 1) * (2 * radius + 1) ** 2
    return sparse.csr_array((slopes.ravel(), np.tile(pixel.ravel(), 4), starts), (4 * len(stars), rows * columns))


def _solve(normal: sparse.csr_array, evidence: Array, prior_mean: Array, prior_error: Array) -> Array:
    """The solution of sparse normal equations, with an independent Gaussian prior on each unknown."""
    with_prior = sparse.csc_array(normal + sparse.diags_array(prior_error**-2.0))
    factors = splu(with_prior, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    return np.asarray(factors.solve(evidence + prior_mean / prior_error**2))


def _without_doubles(stars: Stars, distance: float) -> Stars:
    """The stars, with each pair that is nearer than `distance` joined at its centre of light."""
    xy = stars.xy.copy()
    flux = stars.flux.copy()
    for kept, lost in sorted(KDTree(xy).query_pairs(distance)):
        if flux[kept] and flux[lost]:
            xy[kept] = np.average(xy[[kept, lost]], axis=0, weights=flux[[kept, lost]])
            flux[kept] += flux[lost]
            flux[lost] = 0
    return replace(stars, xy=xy, flux=flux)[flux > 0]
