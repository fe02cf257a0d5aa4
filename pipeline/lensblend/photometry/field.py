"""Every star in a crowded image, and the PSF, fitted together."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.linalg import lsqr

from lensblend.data.accuracy import ACCURACY
from lensblend.data.arrays import Array, Position, robust_sigma
from lensblend.data.fourier import correlate
from lensblend.data.masks import disc, grow
from lensblend.data.noise import with_light_error
from lensblend.data.supplied_psf import SuppliedPsf
from lensblend.errors import StageError
from lensblend.photometry.picture import Picture
from lensblend.photometry.point_sources import PointSources
from lensblend.photometry.psf import flux_filter, fwhm_of, render, resized, stars_and_slopes
from lensblend.photometry.psf_fit import fit_psf
from lensblend.photometry.psf_start import first_guess

__all__ = [
    "Field",
    "Picture",
    "PsfOptions",
    "enough_for_psf",
    "fit_field",
    "fit_known_stars",
    "resolved_limit",
    "with_new_stars",
]

_AREA_PER_STAR = 2.5  # at the least, in FWHM²: denser lists fit the noise
_AREA_PER_RESOLVED_STAR = 5.0
_DETECTED = 5.0  # sigmas, as are the next four
_RESOLVED = 10.0
_KEPT = 2.0
_PLACEABLE = 4.0  # a fainter star is not moved
_PLACEABLE_IF_KNOWN = 20.0  # nor, if another dataset has placed it, one fainter than this
_RESIDUAL_SHARE = 0.03  # of the fitted stars' light: a new peak that is lower may be only the error of their PSF
_CORE_RADIUS = 1.4  # in FWHM: the pixels that set a star's step
_LONGEST_MOVE = 0.2  # in FWHM, in one step
_FEWEST_PSF_STARS = 8
_PSF_STAR_SHARE = 0.05  # of the list
_ENOUGH_FOR_PSF = 100.0  # the S/N of all its stars together
_TARGET_RADIUS = 3.0  # in FWHM


@dataclass(frozen=True)
class Field:
    """The stars, sky and PSF that fit a `Picture`."""

    xy: Array  # (stars, 2), on the picture
    flux: Array  # (stars,), in its unit
    sky: Array  # a plane, with the picture's shape
    psf: Array  # it sums to 1

    def model(self) -> Array:
        """The picture that they predict."""
        return self.sky + render(self.psf, self.xy, self.flux, self.sky.shape)


@dataclass(frozen=True)
class PsfOptions:
    """How the fit of a field comes by its PSF. By default, from its brightest stars and a Moffat profile."""

    supplied: SuppliedPsf | None = None  # the shape to start from instead
    fixed: Array | None = None  # a PSF from elsewhere, which is kept as it is
    target: Position | None = None  # on the picture. It may be blended or lie on a galaxy, so it serves only at need

    def first_guess(self, fwhm: float) -> Array:
        return first_guess(fwhm, self.supplied) if self.fixed is None else self.fixed


_FROM_ALL_STARS = PsfOptions()


def fit_field(picture: Picture, *, fwhm: float, position: Position, psf: PsfOptions = _FROM_ALL_STARS) -> Field:
    """Find and fit the stars, brightest first, in turn with their PSF.

    Args:
        picture: the image.
        fwhm: a guess at the PSF's, in pixels.
        position: the place on the picture whose PSF is wanted.
        psf: where that comes from.
    """
    field = Field(np.zeros((0, 2)), np.zeros(0), _low_sky(picture), psf.first_guess(fwhm))
    for fullness in (0.3, 0.6, 0.85, 1.0):
        field = with_new_stars(picture, field, fullness)
        field = _with_refined_stars(picture, field, steps=2, known=False)
        if not len(field.flux) and psf.supplied is None and psf.fixed is None:
            raise StageError(
                "The reference shows no star to take a PSF from. Use a larger window, or give psf under [instrument]."
            )
        field = _with_refined_psf(picture, field, position, psf)
    return _with_refined_stars(picture, field, steps=1, known=False)


def fit_known_stars(
    picture: Picture, xy: Array, *, fwhm: float, position: Position, psf: PsfOptions = _FROM_ALL_STARS
) -> Field:
    """As `fit_field`, for the stars at `xy`, of shape (stars, 2), which another dataset found. The order stays."""
    field = Field(xy, np.zeros(len(xy)), _low_sky(picture), psf.first_guess(fwhm))
    for _ in range(3):
        field = _with_refined_stars(picture, field, steps=2, known=True)
        field = _with_refined_psf(picture, field, position, psf)
    return _with_refined_stars(picture, field, steps=1, known=True)


def resolved_limit(picture: Picture, field: Field) -> float:
    """The flux above which stars are counted one by one. Fainter ones are lost in noise or in each other."""
    noise_limit = _RESOLVED * picture.flux_noise(field.psf)
    most_stars = int(picture.good.sum() / (_AREA_PER_RESOLVED_STAR * fwhm_of(field.psf) ** 2))
    if len(field.flux) <= most_stars:
        return noise_limit
    brightest_first = np.sort(field.flux)[::-1]
    return max(noise_limit, float(brightest_first[most_stars]))


def enough_for_psf(flux: Array, picture: Picture, psf: Array) -> bool:
    """Whether stars of these fluxes, all together, stand far enough above the picture's noise to give a PSF."""
    return bool(np.linalg.norm(flux) > _ENOUGH_FOR_PSF * picture.flux_noise(psf))


def _low_sky(picture: Picture) -> Array:
    """A first, flat guess at the sky, which most pixels of a crowded field lie above."""
    return np.full(picture.image.shape, np.percentile(picture.image[picture.good], 20))


def with_new_stars(picture: Picture, field: Field, fullness: float) -> Field:
    """Add the residual's highest peaks as stars, until the list holds that share of the most stars that it may."""
    fwhm = fwhm_of(field.psf)
    model = field.model()
    star_filter = flux_filter(field.psf, math.ceil(1.5 * fwhm))
    flux = correlate((picture.image - model) * picture.good, star_filter)

    threshold = _DETECTED * np.sqrt(np.abs(correlate(picture.variance, star_filter**2)))
    if len(field.flux):  # in a crowd, the stars not yet listed outweigh the photon noise
        threshold = np.maximum(threshold, 2 * robust_sigma(flux[picture.good]))
    threshold += _RESIDUAL_SHARE * np.abs(correlate(model - field.sky, np.maximum(star_filter, 0)))

    rows, columns = flux.shape
    listed = np.zeros(flux.shape, bool)
    x, y = np.clip(field.xy.round().astype(int), 0, [columns - 1, rows - 1]).T
    listed[y, x] = True
    is_peak = flux == ndimage.maximum_filter(flux, 2 * int(0.5 * fwhm + 0.5) + 1)
    y, x = np.nonzero(is_peak & (flux > threshold) & picture.good & ~grow(listed, 0.6 * fwhm))

    most_stars = int(fullness * picture.good.sum() / (_AREA_PER_STAR * fwhm**2))
    highest = np.argsort(-flux[y, x], kind="stable")[: max(most_stars - len(field.flux), 0)]
    xy = np.vstack([field.xy, np.c_[x, y][highest]])
    return replace(field, xy=xy, flux=np.append(field.flux, flux[y, x][highest]))


def _with_refined_stars(picture: Picture, field: Field, *, steps: int, known: bool) -> Field:
    """Take so many Gauss–Newton steps. Stars that fade into the noise are dropped, unless the list is `known`."""
    noise = picture.flux_noise(field.psf)
    for _ in range(steps if len(field.flux) else 0):
        movable = field.flux > (_PLACEABLE_IF_KNOWN if known else _PLACEABLE) * noise
        field = _gauss_newton_step(picture, field, movable)
        if not known:
            kept = field.flux > _KEPT * noise
            field = replace(field, xy=field.xy[kept], flux=field.flux[kept])
    return field


def _gauss_newton_step(picture: Picture, field: Field, movable: Array) -> Field:
    """One step in every star's flux, in the positions of the `movable` stars, and in the sky's plane."""
    rows, columns = picture.image.shape
    fwhm = fwhm_of(field.psf)
    model = field.model()
    light = np.maximum(model, picture.image) - field.sky
    inverse_sigma = (picture.good / np.sqrt(with_light_error(picture.variance, light, ACCURACY.star_error))).ravel()

    y, x = np.indices((rows, columns)).reshape(2, -1)
    plane = np.array([np.ones(rows * columns), y - rows / 2, x - columns / 2])
    by_stars = _star_slopes(field, movable, inverse_sigma, radius=math.ceil(_CORE_RADIUS * fwhm))
    slopes = sparse.vstack([by_stars, sparse.csr_array(plane * inverse_sigma)], format="csr")
    step = _solve_sparse(slopes, (picture.image - model).ravel() * inverse_sigma)
    flux_step, x_step, y_step = step[: -len(plane)].reshape(3, -1)
    sky_step = (step[-len(plane) :] @ plane).reshape(rows, columns)

    # A full step overshoots, for the wings that the slopes leave out. A star on masked pixels could take any flux.
    flux = np.maximum(field.flux + 0.9 * flux_step, 0)
    xy = field.xy + np.clip(np.c_[x_step, y_step], -_LONGEST_MOVE * fwhm, _LONGEST_MOVE * fwhm)
    return Field(xy, flux, field.sky + sky_step, field.psf)


def _star_slopes(field: Field, movable: Array, inverse_sigma: Array, *, radius: int) -> sparse.csr_array:
    """(3 × stars, pixels): the whitened model's derivatives by all the fluxes, then by every x, then by every y.

    Args:
        field: the stars.
        movable: (stars,). The others get no derivative by their position.
        inverse_sigma: (pixels,), of the flattened picture; 0 where it is masked.
        radius: in pixels, of the square around each star beyond which its derivatives are taken as zero.
    """
    rows, columns = field.sky.shape
    offsets = np.arange(-radius, radius + 1)
    centres = field.xy.round().astype(int)
    x = centres[:, 0, None] + offsets
    y = centres[:, 1, None] + offsets
    inside = ((y >= 0) & (y < rows))[:, :, None] & ((x >= 0) & (x < columns))[:, None, :]
    pixel = (y[:, :, None] * columns + x[:, None, :]) * inside

    slopes = np.array(stars_and_slopes(resized(field.psf, radius + 6), field.xy, x, y))
    slopes *= inverse_sigma[pixel] * inside
    slopes[1:] *= (field.flux * movable)[:, None, None]
    count = 3 * len(field.flux)
    row_starts = np.arange(count + 1) * len(offsets) ** 2
    return sparse.csr_array((slopes.ravel(), np.tile(pixel.ravel(), 3), row_starts), (count, rows * columns))


def _solve_sparse(slopes: sparse.csr_array, residual: Array) -> Array:
    """The damped least-squares step, given (unknowns, pixels) `slopes`, which are rescaled in place."""
    unknown_of_entry = np.repeat(np.arange(slopes.shape[0]), np.diff(slopes.indptr))
    norms = np.sqrt(np.bincount(unknown_of_entry, slopes.data**2, slopes.shape[0])) + 1e-30
    slopes.data /= norms[unknown_of_entry]
    step, *_ = lsqr(slopes.T, residual, damp=0.1, iter_lim=12)
    return np.asarray(step / norms)


def _with_refined_psf(picture: Picture, field: Field, position: Position, options: PsfOptions) -> Field:
    """Fit the PSF and the sky again. Faint stars are often pairs, which would widen it, so they are subtracted."""
    if options.fixed is not None or not len(field.flux):
        return field
    fwhm = fwhm_of(field.psf)
    eligible = np.ones(len(field.flux), bool)
    if options.target is not None:
        clear = np.linalg.norm(field.xy - options.target, axis=1) > _TARGET_RADIUS * fwhm
        if options.supplied or enough_for_psf(field.flux[clear], picture, field.psf):
            eligible = clear
            picture = replace(picture, variance=_without_weight_at(options.target, picture.variance, fwhm))
    if not eligible.any():
        return field

    count = min(eligible.sum(), max(_FEWEST_PSF_STARS, int(_PSF_STAR_SHARE * len(field.flux))))
    chosen = eligible & (field.flux >= np.sort(field.flux[eligible])[-count])
    other_light = render(field.psf, field.xy[~chosen], field.flux[~chosen], picture.image.shape)
    psf, sky = fit_psf(
        replace(picture, image=picture.image - other_light),
        PointSources(field.flux, field.xy)[chosen],
        fwhm=fwhm,
        position=position,
        supplied=options.supplied,
    )
    return Field(field.xy, field.flux * psf.sum(), sky, psf / psf.sum())


def _without_weight_at(target: Position, variance: Array, fwhm: float) -> Array:
    """The variance, made huge around the target. A mask would be taken for a saturated star, and kept far from."""
    return np.where(disc(target, _TARGET_RADIUS * fwhm, variance.shape), 1e6 * variance, variance)
