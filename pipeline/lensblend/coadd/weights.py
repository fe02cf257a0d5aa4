"""Section 2 of Gould & An (2002): the images B and S, their errors, and the weights that form them.

Frames lie along the first axis. `weight` is the paper's Q = 1/σ² (eq. 6): one number for each frame, or one for each
pixel of each frame, with 0 where a pixel is masked. Results are NaN where the frames that remain cannot separate B
from S.

The averages ⟨G⟩ of eq. 9 do not appear as such, since their differences lose digits where A is large. Three sums about
the mean magnification take their place:

    total  = Σ Q             = n ⟨Q⟩
    mean   = Σ Q A / total   = ⟨AQ⟩ / ⟨Q⟩
    spread = Σ Q (A − mean)² = n (⟨A²Q⟩ − ⟨AQ⟩² / ⟨Q⟩)

In those terms the paper's results are:

    a'_i  = Q_i (A_i − mean) / spread    (eq. 13b)
    a_i   = Q_i / total − mean × a'_i    (eq. 8)
    σ[S]² = 1 / spread                   (eq. 14a)
    σ[B]² = 1 / total + mean² / spread   (eq. 10)

Two frames need no code of their own: with n = 2 these give eqs. 4, 5, 11, 13a and 14b.

These functions serve the Python API. A run solves the same fit, with room for further terms, in `design` and `matched`.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from lensblend.data.arrays import Array
from lensblend.data.compiled import compiled
from lensblend.errors import InputError

_ALIKE = 1e-20  # the variance of A over its square, below which only rounding tells the magnifications apart


class Weights(NamedTuple):
    """The coefficients of the frames in B (eqs. 3 and 8) and in S (eqs. 12 and 13b), each of shape (frames, ...)."""

    b: Array  # the paper's a_i: they sum to 1, and cancel the source
    s: Array  # its a'_i: they sum to 0, and keep the source at A = 1


@dataclass(frozen=True)
class BlendImages:
    """B and S (eq. 2) with the 1σ error of each pixel (eq. 7), all of one shape and in the frames' unit."""

    b: Array  # all the light that is not lensed
    s: Array  # the source, unmagnified
    b_err: Array
    s_err: Array


def optimal_weights(magnification: ArrayLike, weight: ArrayLike) -> Weights:
    """The a_i of eq. 8 and the a'_i of eq. 13b, in the shape of `weight`.

    Args:
        magnification: (frames,): A.
        weight: (frames, ...): Q, for each frame or for each of its pixels. Only its ratios between frames matter.

    >>> optimal_weights([1.0, 3.0], [1.0, 1.0]).b
    array([ 1.5, -0.5])
    """
    q = np.asarray(weight, float)
    a = np.asarray(magnification, float)
    if a.ndim != 1 or q.shape[:1] != a.shape:
        raise InputError(f"Magnifications of shape {a.shape} and weights of shape {q.shape}: give one for each frame.")
    if not (np.isfinite(a).all() and np.isfinite(q).all() and (q >= 0).all()):
        raise InputError("Magnifications and weights must be finite, and no weight negative. Give a masked pixel 0.")
    a = _along_frames(a, q.ndim)
    with np.errstate(divide="ignore", invalid="ignore"):
        total = q.sum(axis=0)
        mean = (q * a).sum(axis=0) / total
        centred = a - mean
        centred -= (q * centred).sum(axis=0) / total  # the mean's own rounding, which one dominant frame magnifies
        source = q * centred / _spread_or_nan((q * centred**2).sum(axis=0), total, mean)
        return Weights(q / total - mean * source, source)


def blend_images(
    images: ArrayLike, magnification: ArrayLike, weight: ArrayLike, *, variance: ArrayLike | None = None
) -> BlendImages:
    """B and S (eq. 2) from matched frames held in memory, with their errors (eq. 7).

    Where the weight is the inverse of the variance, those errors equal eqs. 10 and 14a.

    Args:
        images: (frames, ...): the I_i, matched in seeing and flux scale. A pixel that is not finite counts as masked.
        magnification: (frames,): A.
        weight: Q, in the inverse square of the images' unit: one number, (frames,), or in the shape of `images`.
        variance: σ², in the square of that unit and any of those shapes. Give it where the weight is not its inverse,
            as with position-independent weights.

    Returns:
        Images in the shape and unit of one frame.
    """
    stack = np.asarray(images, float)
    q = _like(stack, weight, "weights")
    noise = (
        np.divide(1, q, out=np.zeros(q.shape), where=q > 0) if variance is None else _like(stack, variance, "variances")
    )
    used = np.isfinite(stack) & np.isfinite(q) & np.isfinite(noise) & (q != 0)
    stack, q, noise = (np.where(used, values, 0.0) for values in (stack, q, noise))
    weights = optimal_weights(magnification, q)
    b, s = ((a * stack).sum(axis=0) for a in weights)
    b_err, s_err = (np.sqrt((a**2 * noise).sum(axis=0)) for a in weights)
    return BlendImages(b, s, b_err, s_err)


class RunningSums:
    """`blend_images` for frames that come one at a time, in 40 bytes for each pixel (64 with variances).

    Args:
        shape: that of one frame, such as (rows, columns).

    >>> sums = RunningSums((1, 1))
    >>> sums.add([[12.0]], 1.0, 1.0)
    >>> sums.add([[32.0]], 3.0, 1.0)
    >>> sums.result().b, sums.result().s
    (array([[2.]]), array([[10.]]))
    """

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.shape = tuple(shape)
        size = int(np.prod(shape))
        self._moments = np.zeros((3, size))  # with weight Q: the total, the mean of A, and the spread of A about it
        self._light = np.zeros((2, size))  # the mean of the image, and its spread together with A
        self._noise: Array | None = None  # as `_moments`, with weight Q²σ²

    def add(self, image: ArrayLike, magnification: float, weight: ArrayLike, variance: ArrayLike | None = None) -> None:
        """Add one frame to the sums.

        Args:
            image: in the sums' `shape`: I_i, matched in seeing and flux scale. A pixel that is not finite is masked.
            magnification: its A.
            weight: Q, in the inverse square of the image's unit: one number, or one for each pixel.
            variance: σ², in the square of that unit and either shape. By default, the inverse of the weight.
        """
        if not np.isfinite(magnification):
            raise InputError(f"A frame's magnification is {magnification}. It must be finite.")
        if np.shape(image) != self.shape:
            raise InputError(f"A frame has the shape {np.shape(image)}, and the sums have {self.shape}.")
        pixels = self._flat(image)
        q = self._flat(weight)
        a = float(magnification)
        if variance is not None:
            if self._noise is None:
                self._noise = self._moments.copy()  # so far Q²σ² has been Q
            noise = self._flat(variance)
            q = np.where(np.isfinite(noise), q, 0)
            _add_noise(self._noise, pixels, a, q, noise)
        elif self._noise is not None:
            _add_noise(self._noise, pixels, a, q, 1 / np.where(q > 0, q, 1).astype(float))
        _add_light(self._moments, self._light, pixels, a, q)

    def result(self) -> BlendImages:
        """B and S from the frames so far, with their errors (eqs. 10 and 14a, or with variances eq. 7)."""
        total, mean, spread = self._moments
        noise_total, noise_mean, noise_spread = self._moments if self._noise is None else self._noise
        with np.errstate(divide="ignore", invalid="ignore"):
            spread = _spread_or_nan(spread, total, mean)
            s = self._light[1] / spread
            b = self._light[0] - mean * s
            shift = noise_mean - mean
            lever = mean / spread
            b_err = np.sqrt(noise_total * (1 / total - lever * shift) ** 2 + noise_spread * lever**2)
            s_err = np.sqrt(noise_total * shift**2 + noise_spread) / spread
        return BlendImages(*(image.reshape(self.shape) for image in (b, s, b_err, s_err)))

    def _flat(self, values: ArrayLike) -> Array:
        array = np.asarray(values)
        if array.shape not in ((), self.shape):
            raise InputError(f"A weight or variance has the shape {array.shape}, and the sums have {self.shape}.")
        kind = np.float32 if array.dtype == np.float32 else np.float64
        return np.ascontiguousarray(np.broadcast_to(array, self.shape), kind).reshape(-1)


@compiled(error_model="numpy")
def _add_light(moments: Array, light: Array, image: Array, magnification: float, weight: Array) -> None:
    """West's (1979) update of means and of sums about them: raw sums of A²Q cancel where A is in the thousands."""
    for i in range(image.size):
        q = np.float64(weight[i])
        if 0 < q < np.inf and np.isfinite(image[i]):
            share = q / (moments[0, i] + q)
            step = magnification - moments[1, i]
            brighter = image[i] - light[0, i]
            lever = share * moments[0, i] * step
            moments[0, i] += q
            moments[1, i] += share * step
            moments[2, i] += lever * step
            light[0, i] += share * brighter
            light[1, i] += lever * brighter


@compiled(error_model="numpy")
def _add_noise(moments: Array, image: Array, magnification: float, weight: Array, variance: Array) -> None:
    """The same update of the `moments`, with the weight Q²σ² that eq. 7 gives each frame."""
    for i in range(image.size):
        q = np.float64(weight[i])
        power = q * q * variance[i]
        if 0 < q < np.inf and power > 0 and np.isfinite(image[i]):
            share = power / (moments[0, i] + power)
            step = magnification - moments[1, i]
            moments[2, i] += share * moments[0, i] * step * step
            moments[0, i] += power
            moments[1, i] += share * step


def _spread_or_nan(spread: Array, total: Array, mean: Array) -> Array:
    return np.where(spread > _ALIKE * total * mean**2, spread, np.nan)


def _along_frames(values: Array, dimensions: int) -> Array:
    return values.reshape(values.shape + (1,) * (dimensions - values.ndim))


def _like(stack: Array, values: ArrayLike, what: str) -> Array:
    array = np.asarray(values, float)
    if array.shape not in ((), stack.shape[:1], stack.shape):
        raise InputError(f"The {what} have the shape {array.shape}: give one for each frame, or {stack.shape}.")
    return np.broadcast_to(_along_frames(array, stack.ndim), stack.shape)
