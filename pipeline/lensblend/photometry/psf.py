"""A PSF is a square stamp of odd side, centred on its middle pixel. These functions draw stars with it, and measure it.

A star is put between pixels by sinc interpolation, along the rows and then the columns. Each of the two is a matrix,
so the image of a star is  (shift along y) @ psf @ (shift along x)ᵀ.
"""

from __future__ import annotations

import math
from functools import cache, lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.polynomial.hermite_e import hermevander
from scipy import special

from lensblend.data.arrays import FWHM_PER_SIGMA, Array, Position, clipped
from lensblend.data.box import Box
from lensblend.data.fourier import convolve
from lensblend.data.masks import distance_from

_SINC_RADIUS = 8  # pixels
_SINC_LAGS = np.arange(1 - _SINC_RADIUS, _SINC_RADIUS + 1)
_KAISER_BETA = 7  # of the window on the sinc
_TAP_TERMS = 18  # of the polynomial that stands in for each tap
_MOST_CACHED_STARS = 96
_FWHM_SAMPLES = 40  # on each side of the centre, of the fine grid on which a FWHM is measured
_CORE_RADIUS = 2.0  # in FWHM, as is the width of its soft edge:
_CORE_EDGE = 0.15
# The Gauss–Hermite functions behind `shape_modes`: the Gaussian's width over the PSF's, and the polynomials' orders.
_SHAPE_FUNCTIONS = ((1.15, range(2, 7)), (2.3, range(4)))


def moffat(fwhm: float, radius: int, beta: float = 3.0) -> Array:
    """A round Moffat (1969) PSF that sums to 1, with `fwhm` and the stamp's `radius` in pixels."""
    side = 2 * radius + 1
    distance = distance_from((radius, radius), (side, side))
    profile = (1 + (2 ** (1 / beta) - 1) * (2 * distance / fwhm) ** 2) ** -beta
    return profile / profile.sum()


def resized(stamp: Array, radius: int) -> Array:
    """The stamp, or a stack of them, cut or padded with zeros to that radius in pixels."""
    extra = radius - stamp.shape[-1] // 2
    if extra < 0:
        return stamp[..., -extra:extra, -extra:extra]
    side = 2 * radius + 1
    padded = np.zeros((*stamp.shape[:-2], side, side), stamp.dtype)  # numpy.pad takes twenty times as long
    padded[..., extra : side - extra, extra : side - extra] = stamp
    return padded


def stars_at(psf: Array, xy: Array, x: Array, y: Array) -> Array:
    """(stars, rows, columns): the image of a star of unit flux at each position.

    Args:
        psf: (side, side).
        xy: (stars, 2), the positions.
        x, y: the pixels' columns and rows: (columns,) and (rows,), or with a first axis if each star has its own.
    """
    along_x = _shift_matrices(xy[:, 0], x, psf)
    along_y = _shift_matrices(xy[:, 1], y, psf)
    return along_y @ psf @ along_x.swapaxes(1, 2)


def stars_and_slopes(psf: Array, xy: Array, x: Array, y: Array) -> tuple[Array, Array, Array]:
    """The images of `stars_at`, and their derivatives by each star's x and by its y."""
    along_x = _shift_matrices(xy[:, 0], x, psf).swapaxes(1, 2)
    slope_x = _shift_matrices(xy[:, 0], x, psf, slope=True).swapaxes(1, 2)
    shifted_in_y = _shift_matrices(xy[:, 1], y, psf) @ psf
    sloped_in_y = _shift_matrices(xy[:, 1], y, psf, slope=True) @ psf
    return shifted_in_y @ along_x, shifted_in_y @ slope_x, sloped_in_y @ along_x


def star_in(psf: Array, position: Position, box: Box) -> Array:
    """One star of unit flux on the pixels of a box. With a stack of PSFs, one image for each."""
    images = stars_in(psf, np.array([position]), box)
    return images if psf.ndim == 3 else images[0]


def stars_in(psf: Array, xy: Array, box: Box) -> Array:
    """(stars, rows, columns): a unit star on the pixels of a box for each position in `xy`, of shape (stars, 2)."""
    return stars_at(psf, xy, np.arange(box.x0, box.x1), np.arange(box.y0, box.y1))


def position_slopes(psf: Array) -> Array:
    """(2, side, side): the derivatives of a centred star by its x and by its y."""
    box = Box.around((0, 0), len(psf) // 2)
    step = 0.01  # pixels
    along_x = star_in(psf, (step, 0), box) - star_in(psf, (-step, 0), box)
    along_y = star_in(psf, (0, step), box) - star_in(psf, (0, -step), box)
    return np.array([along_x, along_y]) / (2 * step)


def delta_image(xy: Array, flux: Array, shape: tuple[int, ...]) -> Array:
    """The image of some stars before any PSF: a sinc for each. Convolved with a PSF, it gives their image in that PSF.

    Args:
        xy: (stars, 2), on the image. Stars far off it are left out.
        flux: (stars,).
        shape: the image's rows and columns.
    """
    rows, columns = shape
    whole = np.floor(xy).astype(int)
    fraction = xy - whole
    x = whole[:, 0, None] + _SINC_LAGS
    y = whole[:, 1, None] + _SINC_LAGS
    along_x = sinc_taps(fraction[:, 0]) * ((x >= 0) & (x < columns))
    along_y = sinc_taps(fraction[:, 1]) * ((y >= 0) & (y < rows))
    light = (along_y * flux[:, None])[:, :, None] * along_x[:, None, :]
    pixel = np.clip(y, 0, rows - 1)[:, :, None] * columns + np.clip(x, 0, columns - 1)[:, None, :]
    return np.bincount(pixel.ravel(), light.ravel(), rows * columns).reshape(shape).astype(float)


def render(psf: Array, xy: Array, flux: Array, shape: tuple[int, ...]) -> Array:
    """An image of many stars, with the wings of those beyond its edges. With a stack of PSFs, one image for each.

    `xy`, `flux` and `shape` are as for `delta_image`.
    """
    margin = psf.shape[-1] // 2
    deltas = delta_image(xy + margin, flux, (shape[0] + 2 * margin, shape[1] + 2 * margin))
    return convolve(deltas, psf)[..., margin:-margin, margin:-margin]


def flux_filter(psf: Array, radius: int) -> Array:
    """The stamp, of that radius in pixels, whose correlation with an image gives the flux of a star at each pixel.

    It has no response to a flat sky, so large-scale errors of the sky are not taken for stars.
    """
    core = resized(psf, radius)
    core = core - core.mean()
    return core / (core**2).sum()


def fwhm_of(psf: Array) -> float:
    """The FWHM in pixels: the diameter of the circle with the same area as the part above half of the peak."""
    radius = len(psf) // 2
    rough_width = math.sqrt((psf > psf.max() / 2).sum())
    reach = min(radius, math.ceil(1.5 * rough_width) + 2)
    core = resized(psf, min(radius, reach + _SINC_RADIUS))

    step = reach / _FWHM_SAMPLES
    samples = np.arange(-_FWHM_SAMPLES, _FWHM_SAMPLES + 1) * step
    interpolate = _shift_matrices(samples, np.zeros(1, int), core)[:, 0]
    fine = interpolate @ core @ interpolate.T
    above_half = np.clip((fine / fine.max() - 0.5) / 0.04 + 0.5, 0, 1)  # a soft edge, so the area varies smoothly
    return float(2 * step * np.sqrt(above_half.sum() / np.pi))


def centroid_of(psf: Array, fwhm: float | None = None) -> Array:
    """The (x, y) of the PSF's centre of light from its middle pixel, under a broad window that keeps out the noise."""
    offsets = np.arange(len(psf)) - len(psf) // 2
    window_sigma = 1.5 * (fwhm or fwhm_of(psf))
    centre = np.zeros(2)
    for _ in range(4):
        window_x, window_y = np.exp(-0.5 * (offsets - centre[:, None]) ** 2 / window_sigma**2)
        columns = window_y @ psf * window_x
        rows = psf @ window_x * window_y
        centre = np.array([columns @ offsets, rows @ offsets]) / rows.sum()
    return centre


def star_modes(stars: Array) -> Array:
    """A star, its slopes along x and y, and its three curvatures: what a wrong scale, shift or blur adds to it.

    `stars` is an image, or a stack of them. The six modes lie along a new axis before the rows.
    """
    along_y, along_x = np.gradient(stars, axis=(-2, -1))
    xy, xx = np.gradient(along_x, axis=(-2, -1))
    yy = np.gradient(along_y, axis=-2)
    return np.stack([stars, along_x, along_y, xx, yy, xy], axis=-3)


def shape_modes(psf: Array, fwhm: float) -> Array:
    """(modes, side, side): orthogonal changes to the shape of a PSF, each with the PSF's own norm.

    They are Gauss–Hermite functions (shapelets; Refregier 2003) of rising order, less whatever a change of the star's
    flux, of its position or of the sky could mimic. So each sums to zero, and adding any of them to the PSF changes
    neither its sum nor the flux that it measures for a star. `fwhm` is the PSF's, in pixels.
    """
    offsets = np.arange(len(psf)) - len(psf) // 2
    mimicked = [np.ones_like(psf), psf, *np.gradient(psf)]
    functions = []
    for width, orders in _SHAPE_FUNCTIONS:
        z = offsets * FWHM_PER_SIGMA / (width * fwhm)
        profiles = hermevander(z * 2**0.5, max(orders)).T * np.exp(-0.5 * z**2)
        functions += [np.outer(profiles[j], profiles[order - j]) for order in orders for j in range(order + 1)]
    columns = np.reshape(mimicked + functions, (-1, psf.size)).T
    orthonormal, _ = np.linalg.qr(columns)
    return orthonormal.T[len(mimicked) :].reshape(-1, *psf.shape) * np.linalg.norm(psf)


def in_unit_of(original: Array, reshaped: Array) -> Array:
    """A PSF to which `shape_modes` were added, scaled to hold as much light in its core as the `original` does.

    A fit can measure a core, but trades the far wings against the sky. So they must not set the unit of flux: they
    are given whatever light the core leaves, spread as in the original. The result sums to what the original does.
    """
    radius = len(original) // 2
    distance = distance_from((radius, radius), original.shape) / fwhm_of(original)
    in_core = special.expit((_CORE_RADIUS - distance) / _CORE_EDGE)
    without_pedestal = reshaped - (reshaped - original)[0, 0]
    scaled = without_pedestal * (in_core * original).sum() / (in_core * without_pedestal).sum()
    wings = (1 - in_core) * np.abs(original)
    return scaled + wings * (original.sum() - scaled.sum()) / wings.sum()


def as_seeing_changes(changes: Array, psf: Array) -> Array:
    """A stack of `shape_modes`, or of their sums, as the changes that a frame's seeing would make.

    A mode sums to zero by a faint, flat pedestal, which a fit takes for sky. The seeing instead takes the light that
    it moves from the star itself, and so changes the flux that a fixed PSF measures.
    """
    without_pedestal = changes - changes[:, :1, :1]
    return without_pedestal - without_pedestal.sum((1, 2), keepdims=True) * psf


def plain_sinc_taps(fraction: Array) -> Array:
    """(stars, 16): the Kaiser-windowed sinc that moves a point by each `fraction` of a pixel."""
    offset = _SINC_LAGS - fraction[:, None]
    window = special.i0(_KAISER_BETA * np.sqrt(np.maximum(1 - (offset / _SINC_RADIUS) ** 2, 0)))
    taps = np.sinc(offset) * window
    return taps / taps.sum(1, keepdims=True)


def sinc_taps(fraction: Array) -> Array:
    """`plain_sinc_taps` to rounding, and ten times quicker: each tap is a polynomial in the fraction."""
    return np.vander(2 * fraction - 1, _TAP_TERMS) @ _tap_polynomials()


@cache
def _tap_polynomials() -> Array:
    """(terms, 16): the polynomials in 2 × fraction − 1 that give the taps exactly at Chebyshev's nodes."""
    nodes = np.cos(np.linspace(0, np.pi, _TAP_TERMS))
    return np.linalg.solve(np.vander(nodes), plain_sinc_taps((nodes + 1) / 2))


def _shift_matrices(position: Array, pixels: Array, psf: Array, *, slope: bool = False) -> Array:
    """(stars, pixels, side): for each star, the matrix from the PSF's pixels along one axis to the image's.

    Args:
        position: (stars,), along that axis.
        pixels: the image's along that axis: (pixels,), or (stars, pixels).
        psf: only its side matters.
        slope: give the matrices' derivatives by the position instead.
    """
    side = psf.shape[-1]
    if pixels.ndim > 1 or len(position) > _MOST_CACHED_STARS:
        return _build_shift_matrices(position, pixels, side, slope)
    return _cached_shift_matrices(tuple(position.tolist()), tuple(pixels.tolist()), side, slope)


@lru_cache(maxsize=256)
def _cached_shift_matrices(position: tuple[float, ...], pixels: tuple[int, ...], side: int, slope: bool) -> Array:
    """`_shift_matrices`, kept because the source and the check stars have the same positions in every frame."""
    matrices = _build_shift_matrices(np.array(position, float), np.array(pixels, int), side, slope)
    matrices.flags.writeable = False
    return matrices


def _build_shift_matrices(position: Array, pixels: Array, side: int, slope: bool) -> Array:
    """`_shift_matrices`: each entry is the star's sinc tap for the lag between an image pixel and a PSF pixel."""
    whole = np.floor(position).astype(int)
    fraction = position - whole
    step = 1e-3
    taps = (sinc_taps(fraction + step) - sinc_taps(fraction - step)) / (2 * step) if slope else sinc_taps(fraction)
    # A row of a matrix is a run of a star's taps, by falling lag. Zeros stand for all the lags beyond them.
    table = np.zeros((len(position), len(_SINC_LAGS) + 2 * side))
    table[:, side:-side] = taps[:, ::-1]
    first_lag = pixels - whole[:, None] + side // 2
    start = clipped(side + _SINC_RADIUS - first_lag, len(_SINC_LAGS) + side + 1)
    return sliding_window_view(table, side, axis=1)[np.arange(len(position))[:, None], start]
