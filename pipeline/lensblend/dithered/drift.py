"""How the light on the source changes its shape as its stars part, in a form that needs no model.

Stars of flux F that leave one place with motions μ, relative to a common track, change its image after a time t by

    Σ_ab  m_ab (−t)^(a+b) / (a! b!) ∂x^a ∂y^b PSF,      where m_ab = Σ F μ_x^a μ_y^b.

The moments m_ab of the orders 1 to 4 are the first terms of a `Drift`. The first order is a shift of the centroid, and
the second an elongation. The last two terms are the source's own motion, seen while it is magnified.
"""

from __future__ import annotations

import math

import numpy as np

from lensblend.data.arrays import Array
from lensblend.dithered.psf import derivative

POWERS = np.array([(order - b, b) for order in range(1, 5) for b in range(order + 1)])  # (moments, 2): a and b


def moment_shapes(psf: Array, years: float) -> Array:
    """(moments, side, side): what a unit of each moment adds to the image, so many years after the stars met."""
    factors = [(-years) ** (a + b) / (math.factorial(a) * math.factorial(b)) for a, b in POWERS]
    return np.array([factor * derivative(psf, a, b) for factor, (a, b) in zip(factors, POWERS, strict=True)])


def moments_of(motion: Array) -> Array:
    """(..., moments): those of a star of unit flux with each motion, (..., 2)."""
    along_x, along_y = (
        np.cumprod(np.repeat(axis[..., None], 4, axis=-1), axis=-1) for axis in np.moveaxis(motion, -1, 0)
    )
    along_x, along_y = (np.insert(powers, 0, 1.0, axis=-1) for powers in (along_x, along_y))
    return along_x[..., POWERS[:, 0]] * along_y[..., POWERS[:, 1]]
