"""The stars of a sharp image around the source, and how faint a star it could have missed at each place."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from lensblend.data.accuracy import ACCURACY
from lensblend.data.arrays import Array, Position
from lensblend.data.box import Box
from lensblend.data.fourier import convolve
from lensblend.data.frame import Defect, Frame
from lensblend.data.masks import distance_from, grow
from lensblend.data.transform import Transform
from lensblend.errors import FrameError, StageError
from lensblend.photometry.field import Field, Picture, fit_field
from lensblend.photometry.point_sources import PointSources
from lensblend.photometry.psf import fwhm_of, resized
from lensblend.registration.resampling import soften

_SURELY_FOUND = 8.0  # sigmas of a faint star's flux: the fit lists stars from 5
_MOST_FWHM = 4.5  # pixels: wider stars are binned, since they say no more and take longer
_MOST_RADIUS = 450  # pixels, once they are binned
_USUAL_MISFIT = 2.0  # times the noise and the PSF's usual error, which a misfit must exceed to count
_DOUBTFUL_PLACE = 0.25  # FWHM: the error of a place, at the most
_BRIGHT_STARS = 30
_GLARE_REACH = 30.0  # FWHM


@dataclass(frozen=True)
class SharpStars:
    """The stars of a sharp image. Lengths are in its pixels, and fluxes in its unit."""

    xy: Array  # (stars, 2)
    flux: Array  # (stars,)
    flux_err: Array  # (stars,): as large as the flux for one that is saturated, or may be no star
    place_err: Array  # (stars,), on each axis


@dataclass(frozen=True, eq=False)
class SharpField:
    """The part of a sharp image around the source, and its stars."""

    image: Array  # less its sky; NaN where there is no data
    from_main: Transform  # from the main grid's pixels to these
    fwhm: float  # pixels
    noise: float  # of one pixel of sky
    stars: SharpStars
    limit: Array  # in the image's shape: the flux above which a star there is listed. ∞ where masked, NaN with no data

    def limit_at(self, places: Array) -> Array:
        """(n,): the `limit` at `places`, (n, 2) on the main grid. It is NaN beyond the image."""
        x, y = self.from_main(places).T
        return ndimage.map_coordinates(self.limit, [y.round(), x.round()], order=0, cval=np.nan)


def widest_radius(fwhm: float) -> int:
    """How many pixels around the source can be fitted in some hundreds of MB, for stars of that FWHM in pixels."""
    return _MOST_RADIUS * _binning_for(fwhm)


def _binning_for(fwhm: float) -> int:
    return math.ceil(fwhm / _MOST_FWHM)


def measure_sharp_field(frame: Frame, from_main: Transform, *, fwhm: float, source: Position) -> SharpField:
    """Fit every star of a sharp image, and find its limit.

    Args:
        frame: the part of the image around the source. It may be undersampled.
        from_main: the map from the main grid to that part.
        fwhm: a guess at its stars', in its pixels.
        source: on the main grid.

    Raises:
        FrameError: If it shows no star.
    """
    binning = _binning_for(fwhm)
    frame, fwhm = soften(frame, fwhm=fwhm)
    picture, mask = _binned(frame, binning)
    from_main = Transform(from_main.shifted((-(binning - 1) / 2,) * 2).coefficients / binning)
    try:
        field = fit_field(picture, fwhm=fwhm / binning, position=from_main.of(source))
    except StageError:
        raise FrameError("it shows no star around the source") from None

    light = picture.image - field.sky
    noise = picture.flux_noise(field.psf)
    saturated = _saturated_stars(light, mask & np.uint8(Defect.SATURATED) != 0, fwhm_of(field.psf))
    stars = _listed_stars(picture, field, saturated)
    limit = np.maximum(_SURELY_FOUND * noise, _glare(stars, light.shape, fwhm_of(field.psf)))
    limit[grow(mask != 0, 1)] = np.inf
    has_data = mask & np.uint8(Defect.NO_DATA) == 0
    return SharpField(
        image=np.where(has_data, light, np.nan).astype(np.float32),
        from_main=from_main,
        fwhm=fwhm_of(field.psf),
        noise=float(np.sqrt(np.median(picture.variance[picture.good]))),
        stars=stars,
        limit=np.where(has_data, limit, np.nan).astype(np.float32),
    )


def _binned(frame: Frame, binning: int) -> tuple[Picture, Array]:
    """The frame as a picture, summed in squares of that side, and the `Defect` bits of its pixels.

    A cosmic ray or a bad pixel keeps its stand-in, so that a star under it is still found.
    """
    rows, columns = (side // binning for side in frame.image.shape)

    def squares(image: Array) -> Array:
        return image[: rows * binning, : columns * binning].reshape(rows, binning, columns, binning)

    variance = frame.noise.variance(ndimage.uniform_filter(frame.image, 3))
    mask = np.bitwise_or.reduce(squares(frame.mask), axis=(1, 3))
    good = mask & np.uint8(Defect.NO_DATA | Defect.SATURATED) == 0
    return Picture(squares(frame.image).sum(axis=(1, 3), dtype=float), squares(variance).sum(axis=(1, 3)), good), mask


def _saturated_stars(light: Array, is_saturated: Array, fwhm: float) -> PointSources:
    """One star for each saturated patch, with a rough flux. The ground's frames measure so bright a star well."""
    patches, count = ndimage.label(is_saturated, np.ones((3, 3)))
    labels = np.arange(1, count + 1)
    radius = np.sqrt(ndimage.sum_labels(is_saturated, patches, labels) / np.pi)
    with_wings = ndimage.grey_dilation(patches, size=2 * math.ceil(fwhm) + 1)
    # For wings that fall as r⁻³, as diffraction's do, the light that is clipped off grows with the patch's radius.
    flux = ndimage.sum_labels(light, with_wings, labels) * np.maximum(2 * radius / fwhm, 1)
    places = np.reshape(ndimage.center_of_mass(is_saturated, patches, labels), (-1, 2))[:, ::-1]
    return PointSources(flux, places)[flux > 0]


def _listed_stars(picture: Picture, field: Field, saturated: PointSources) -> SharpStars:
    """The saturated stars, and those of the fit that stand clear of brighter ones' glare, with their errors."""
    fwhm = fwhm_of(field.psf)
    x, y = field.xy.round().T
    is_beside_core = ndimage.map_coordinates(grow(~picture.good, fwhm / 2), [y, x], order=0)  # its light is that star's
    found = saturated + PointSources(field.flux, field.xy)[~is_beside_core]
    is_saturated = np.arange(len(found)) < len(saturated)
    photon_err, misfit = _errors(picture, field, found)
    is_doubtful = is_saturated | (misfit > ACCURACY.worst_star_shape * found.flux)
    flux_err = np.where(is_doubtful, found.flux, np.hypot(photon_err, misfit))
    place_err = fwhm * np.minimum(flux_err / found.flux / 2, _DOUBTFUL_PLACE)

    is_clear = is_saturated.copy()
    for index in np.flatnonzero(~is_saturated):
        brighter = found[found.flux > found.flux[index]]
        glare = brighter.flux @ _glare_profile(np.hypot(*(brighter.xy - found.xy[index]).T) / fwhm)
        is_clear[index] = found.flux[index] > glare
    return SharpStars(found.xy[is_clear], found.flux[is_clear], flux_err[is_clear], place_err[is_clear])


def _errors(picture: Picture, field: Field, stars: PointSources) -> tuple[Array, Array]:
    """Two errors of each star's flux, (stars,): from its photons, and from a shape that is not the others'.

    The second is what the fit leaves in its core beyond the usual, as the flux of a star whose image has that norm.
    """
    radius = max(round(0.7 * fwhm_of(field.psf)), 1)
    core = resized(field.psf, radius)
    norm = (core**2).sum()
    squares = picture.good * (picture.image - field.model()) ** 2
    boxes = [Box.around((x, y), radius) for x, y in stars.xy.tolist()]
    variance = np.array([box.cut(picture.variance, np.inf) for box in boxes]).reshape(-1, *core.shape)
    photon_variance = 1 / np.maximum((core**2 / variance).sum(axis=(1, 2)), stars.flux**-2.0)

    left = np.array([box.cut(squares, 0).sum() for box in boxes]) / norm
    from_noise = np.nan_to_num(variance, posinf=0).sum(axis=(1, 2)) / norm
    usual_share = np.median((left / stars.flux**2)[np.argsort(-stars.flux)[:_BRIGHT_STARS]])
    usual = _USUAL_MISFIT**2 * (from_noise + usual_share * stars.flux**2)
    return np.sqrt(photon_variance), np.sqrt(np.maximum(left - usual, 0))


def _glare_profile(distance: Array) -> Array:
    """The share of a star's flux under which another is lost, at each `distance` from it in FWHM."""
    return ACCURACY.sharp_contrast * (1 + distance**2) ** -1.5


def _glare(stars: SharpStars, shape: tuple[int, ...], fwhm: float) -> Array:
    """At each pixel, the flux under which a star cannot be told from the rings and spikes of these."""
    reach = math.ceil(_GLARE_REACH * fwhm)
    edges = [np.arange(side + 1) - 0.5 for side in shape]
    points, _ = np.histogramdd(stars.xy[:, ::-1], edges, weights=stars.flux)
    return convolve(points, _glare_profile(distance_from((reach, reach), (2 * reach + 1,) * 2) / fwhm))
