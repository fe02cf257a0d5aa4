"""The effective PSF on the fine grid: its first guess, how it changes with a star's colour, and its fit."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft, ndimage
from scipy.sparse.linalg import LinearOperator, cg

from lensblend.data.accuracy import ACCURACY
from lensblend.data.arrays import Array
from lensblend.data.fourier import frequencies
from lensblend.data.masks import distance_from
from lensblend.data.noise import with_light_error
from lensblend.data.own_pixels import OVERSAMPLING
from lensblend.data.supplied_psf import SuppliedPsf
from lensblend.photometry.picture import Picture
from lensblend.photometry.psf import centroid_of, delta_image, fwhm_of, moffat, resized

RADIUS = 20 * OVERSAMPLING  # fine pixels: a bright star's diffraction spikes matter this far from it

_SMOOTH = (0.65, 1.0)  # cycles for each of the frames' pixels, between which `without_ripples` fades out
_CORE = 3.5 * OVERSAMPLING  # fine pixels
_LOPSIDED = 6 * OVERSAMPLING  # fine pixels, within which aberrations can make the PSF so
_STEPS = 12  # of the conjugate gradients


@dataclass(frozen=True, eq=False)
class EffectivePsf:
    """A star as the pixels record it wherever it falls. A star of colour c has `image` + c × `colour_mode`."""

    image: Array  # (side, side), which sums to about 1
    variance: Array  # of each of its pixels

    @classmethod
    def first_guess(cls, fwhm: float, supplied: SuppliedPsf | None) -> EffectivePsf:
        """A Moffat profile of that FWHM in fine pixels, which may be far off; or the supplied PSF, which is nearer."""
        image = moffat(fwhm, RADIUS, beta=2.0)
        if supplied is None:
            return cls(image, _allowance(image, 1.0))
        on_grid = _on_fine_grid(supplied)
        covered = np.isfinite(on_grid)
        image = np.where(covered, on_grid * image[covered].sum() / on_grid[covered].sum(), image)
        return cls(image, _allowance(image, np.where(covered, 0.2, 1.0)))

    @cached_property
    def fwhm(self) -> float:
        return fwhm_of(self.image)

    @cached_property
    def colour_mode(self) -> Array:
        """The change for each unit of ln(wavelength). Diffraction stretches the image, but not the pixel's part."""
        y, x = np.indices(self.image.shape) - RADIUS
        stretched = -derivative(x * self.image, 1, 0) - derivative(y * self.image, 0, 1)
        of_pixel = OVERSAMPLING**2 / 12 * (derivative(self.image, 2, 0) + derivative(self.image, 0, 2))
        # Farther out a stretch would mostly magnify the PSF's own noise, and its fit would not converge.
        return without_ripples((stretched - of_pixel) * _core())

    @property
    def star_variance(self) -> Array:
        """Of each pixel of any one star's image: the fit's, and that of wings in which no colour is allowed for."""
        return with_light_error(self.variance, (1 - _core()) * self.image, ACCURACY.wing_error)

    def with_even_wings(self) -> EffectivePsf:
        """The PSF with wings that are alike on opposite sides, as a pupil's diffraction is.

        The brightest star gives the wings, and its faint neighbours would else be taken for a part of them.
        """
        lopsided = (self.image - self.image[::-1, ::-1]) / 2
        return EffectivePsf(self.image - (1 - _core(_LOPSIDED)) * lopsided, self.variance)

    def turned(self, matrix: Array) -> EffectivePsf:
        """A first guess for another visit. `matrix`, (2, 2), turns an offset in that visit into one in this."""
        image = _sampled(self.image, np.full(2, RADIUS), matrix, beyond=0.0)
        return EffectivePsf(image, _allowance(image, 0.05))


def fit_psf(prior: EffectivePsf, present: Array, misses: Picture, xy: Array, flux: Array) -> EffectivePsf:
    """The PSF that best fits all the stars at once, on a flat sky, by conjugate gradients.

    Args:
        prior: the first guess, and how far each pixel may be from it.
        present: the image of the PSF so far.
        misses: what the stars leave of the picture with that PSF.
        xy: (stars, 2), on the picture.
        flux: (stars,).
    """
    rows, columns = misses.image.shape
    padded = (fft.next_fast_len(rows + RADIUS, True), fft.next_fast_len(columns + RADIUS, True))
    on_picture = np.s_[RADIUS : RADIUS + rows, RADIUS : RADIUS + columns]
    points = delta_image(xy, flux, (rows, columns)).astype(np.float32)
    stars = fft.rfft2(points, padded)
    weight = (misses.good / misses.variance).astype(np.float32)

    def stacked(image: Array, spectrum: Array) -> Array:
        """The sum of an image's stamps around the stars that have this spectrum."""
        shifted = np.zeros(padded, np.float32)
        shifted[on_picture] = image
        return fft.irfft2(fft.rfft2(shifted) * spectrum.conj(), padded)[: len(present), : len(present)]

    def stacked_on_free_sky(image: Array) -> Array:
        return stacked(weight * (image - (weight * image).sum() / weight.sum()), stars).ravel()

    def normal(change: Array) -> Array:
        image = fft.irfft2(fft.rfft2(change.reshape(present.shape).astype(np.float32), padded) * stars, padded)
        return stacked_on_free_sky(image[on_picture]) + change / prior.variance.ravel()

    information = np.maximum(stacked(weight, fft.rfft2(points**2, padded)), 0) + 1 / prior.variance
    wanted = stacked_on_free_sky(misses.image) + ((prior.image - present) / prior.variance).ravel()
    size = (present.size, present.size)
    by_diagonal = LinearOperator(size, lambda values: values / information.ravel(), dtype=float)
    change, _ = cg(LinearOperator(size, normal, dtype=float), wanted, M=by_diagonal, maxiter=_STEPS)

    # The wings' finest detail is fainter than its noise, which a bright star would throw on its neighbours.
    departure = present + change.reshape(present.shape) - prior.image
    core = _core()
    return EffectivePsf(prior.image + core * departure + without_ripples((1 - core) * departure), 1 / information)


def derivative(image: Array, along_x: int, along_y: int) -> Array:
    """A derivative of that order, of an image that fades out at its edges. Finite differences would blur it."""
    k_x, k_y = frequencies((image.shape[0], image.shape[1]))
    return fft.irfft2(fft.rfft2(image) * (1j * k_x) ** along_x * (1j * k_y) ** along_y, image.shape)


def without_ripples(image: Array) -> Array:
    """The image without the frequencies near one cycle for each of the frames' pixels.

    Pixels cannot record those. A model that held them would make a star's flux follow its place within a pixel, and
    no fit could then tell that from a change of the source.
    """
    cycles = np.hypot(*frequencies((image.shape[0], image.shape[1]))) * OVERSAMPLING / (2 * np.pi)
    passed = np.cos(np.pi / 2 * np.interp(cycles, _SMOOTH, (0, 1))) ** 2
    return fft.irfft2(fft.rfft2(image) * passed, image.shape)


def _core(radius: float = _CORE) -> Array:
    """(side, side): 1 in the PSF's core, falling smoothly to 0 in its wings."""
    return np.exp(-((distance_from((RADIUS, RADIUS), (2 * RADIUS + 1,) * 2) / radius) ** 4))


def _allowance(image: Array, share: Array | float) -> Array:
    """The variance of a guess that is off by this share of an envelope that falls as a telescope's wings do."""
    distance = distance_from((RADIUS, RADIUS), image.shape) / fwhm_of(image)
    return np.asarray((share * image.max() / (1 + (distance / 0.6) ** 3)) ** 2)


def _on_fine_grid(supplied: SuppliedPsf) -> Array:
    """The supplied image about its centre of light, on the fine grid's axes. NaN beyond its edges."""
    peak = np.array(np.unravel_index(supplied.image.argmax(), supplied.image.shape))[::-1]
    step = supplied.oversampling / OVERSAMPLING * supplied.orientation
    about_peak = np.nan_to_num(_sampled(supplied.image, peak, step, beyond=np.nan))
    centre = peak + step @ centroid_of(resized(about_peak, RADIUS // 2))
    return _sampled(supplied.image, centre, step, beyond=np.nan)


def _sampled(image: Array, centre: Array, matrix: Array, *, beyond: float) -> Array:
    """A stamp of `RADIUS` whose pixel at each offset is the image at centre + matrix @ offset. All are (x, y)."""
    offsets = np.arange(-RADIUS, RADIUS + 1)
    columns, rows = centre[:, None, None] + np.tensordot(matrix, np.meshgrid(offsets, offsets), 1)
    return ndimage.map_coordinates(image.astype(float), [rows, columns], order=5, cval=beyond)
