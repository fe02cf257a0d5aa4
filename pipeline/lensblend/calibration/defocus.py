"""Stars that are rings, as a telescope with a central obstruction shows them out of focus."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from lensblend.data.arrays import Array
from lensblend.registration.stars import Stars

_BRIGHTEST = 15
_ANGLES = np.linspace(0, 2 * np.pi, 12, endpoint=False)
_HOLLOW = 0.9  # the middle over the circle. It is 1.2 for a star in focus, and 1 for a flat top


def are_rings(image: Array, stars: Stars) -> bool:
    """Whether most bright stars of the (rows, columns) counts are darker in the middle than a quarter of a FWHM out."""
    x = stars.x[:_BRIGHTEST, None]
    y = stars.y[:_BRIGHTEST, None]

    def light_on_circle(radius: float) -> Array:
        places = [y + radius * np.sin(_ANGLES), x + radius * np.cos(_ANGLES)]
        return np.asarray(ndimage.map_coordinates(image, places, order=1).mean(axis=1) - stars.sky)

    is_hollow = light_on_circle(0) < _HOLLOW * light_on_circle(stars.fwhm / 4)
    return bool(is_hollow.mean() > 0.5)
