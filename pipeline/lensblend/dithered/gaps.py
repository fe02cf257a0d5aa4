"""The fine pixels on which no frame's pixel happened to fall."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from lensblend.data.own_pixels import OVERSAMPLING
from lensblend.photometry.picture import Picture

_LEAST_WEIGHT = 0.02  # so that the fill fades to zero far from any data


def smoothed(picture: Picture) -> Picture:
    """The mean of the good pixels around each, which bridges the gaps, with the variance of equal white noise."""
    weight = ndimage.gaussian_filter(picture.good.astype(float), 1.0) + _LEAST_WEIGHT
    image = ndimage.gaussian_filter(picture.image * picture.good, 1.0) / weight
    return Picture(image, picture.variance / weight, ndimage.maximum_filter(picture.good, OVERSAMPLING + 2))


def filled(picture: Picture) -> Picture:
    """The picture with its gaps taken from the `smoothed` one."""
    around = smoothed(picture)
    return Picture(np.where(picture.good, picture.image, around.image), around.variance, around.good)
