"""Light curves, and the straight line flux = F_s·A + offset that each makes against the magnification.

This is the paper's eq. 1. A difference flux has an arbitrary zero, so an offset stands in the place of F_b, and
`models` adds the light curve's zero point to it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from lensblend.data.arrays import Array
from lensblend.data.site import Orbit

LEAST_CONTRAST = 0.01  # with less range in A than this, B is at least 200 times noisier than a plain stack
DETECTED = 5.0  # sigmas of F_s, with the lens held, at which a light curve shows the event


@dataclass(frozen=True)
class LightCurve:
    """The points of one telescope and band that a fit uses, in order of time.

    Attributes:
        times: Full HJDs, shape (n,).
        flux: Shape (n,), in any unit and from any zero.
        error: The 1σ error of `flux`, shape (n,), all positive.
        limb_darkening: The linear coefficient u of the source in this band.
        orbit: Of the telescope, if it is in space.
    """

    times: Array
    flux: Array
    error: Array
    limb_darkening: float = 0.0
    orbit: Orbit | None = None


@dataclass(frozen=True)
class LineFluxes:
    """The slope F_s and the intercept of flux against A, with their 1σ errors, in the light curve's unit.

    Each `_model_err` is the part of the error beside it that fitted lens parameters cause.
    """

    f_s: float
    f_s_err: float
    f_s_model_err: float
    offset: float  # the flux at A = 0: F_b, if the light curve's zero is no light at all
    offset_err: float
    offset_model_err: float

    @property
    def detected(self) -> bool:
        """Whether F_s is 5σ from zero, either way, with the lens parameters held."""
        return self.f_s**2 > DETECTED**2 * (self.f_s_err**2 - self.f_s_model_err**2)


def separable(magnification: Array) -> bool:
    """Whether the values of `magnification`, shape (n,), span more than 1%, and so can tell source from blend."""
    return magnification.size > 1 and bool(np.ptp(magnification) > LEAST_CONTRAST * np.abs(magnification).max())


class FluxLine:
    """The weighted least-squares line, flux = F_s A + offset (eq. 1), for one set of magnifications and any fluxes.

    Where the magnifications are all equal, the slope is 0.

    Args:
        magnification: A at each point, shape (n,).
        weight: 1/σ² of each point's flux, shape (n,). 0 leaves the point out.

    Attributes:
        variances: Of the slope and of the offset, shape (2,), in the square of the fluxes' unit.
    """

    def __init__(self, magnification: Array, weight: Array) -> None:
        total = weight.sum()
        self._mean_weights = weight / total
        self._mean = self._mean_weights @ magnification
        self._magnification = magnification
        centred = magnification - self._mean
        rounding = total * (1e-12 * self._mean) ** 2  # keeps the slope finite where the magnifications are all equal
        spread = weight @ centred**2 + rounding
        self._slope_weights = weight * centred / spread
        self.variances = np.array([1 / spread, 1 / total + self._mean**2 / spread])

    def fit(self, values: Array) -> Array:
        """The slope and the offset, shape (2, ...), of the line through the fluxes `values`, shape (..., n)."""
        mean = values @ self._mean_weights
        slope = (values - mean[..., None]) @ self._slope_weights
        return np.array([slope, mean - slope * self._mean])

    def residuals(self, values: Array) -> Array:
        """`values`, shape (..., n), less the line through them."""
        slope, offset = self.fit(values)
        return values - slope[..., None] * self._magnification - offset[..., None]
