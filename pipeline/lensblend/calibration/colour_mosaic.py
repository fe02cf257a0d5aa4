"""Even out the four kinds of pixel of a colour camera, so that its frames can be measured in one broad band.

A star of unusual colour keeps a chequered residue. That lies at the pixels' own frequency, where a PSF wider than
about 2.5 pixels has no power, so it hardly changes a flux.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from lensblend.calibration.maps import sample
from lensblend.data.arrays import Array, robust_sigma

_CELLS = ((0, 0), (0, 1), (1, 0), (1, 1))  # the row and column of each kind of pixel
_LEAST_RESPONSE = 0.1  # of the greatest


@dataclass(frozen=True)
class ColourBalance:
    """Each kind of pixel becomes value / response + offset. The kinds are in the order of a 2 × 2 block's rows.

    Attributes:
        responses: To starlight. Their inverses have a mean of 1, which keeps the gain right on average.
        offsets: Counts. They level the sky, which has another colour than the stars.
    """

    responses: tuple[float, ...]
    offsets: tuple[float, ...]

    def apply(self, image: Array) -> None:
        """In place, to calibrated pixels whose corner is on an even row and column of the frame."""
        for (row, column), response, offset in zip(_CELLS, self.responses, self.offsets, strict=True):
            cells = image[row::2, column::2]
            cells /= np.float32(response)
            cells += np.float32(offset)


def measure_colour_balance(image: Array, masked: Array) -> ColourBalance | None:
    """Compare the starlight and the sky in the four kinds of pixel.

    Args:
        image: (rows, columns) calibrated counts.
        masked: (rows, columns), true at bad and saturated pixels.

    Returns:
        None if there is too little starlight.
    """
    rows, columns = (length - length % 2 for length in image.shape)
    good = np.where(masked, np.float32(np.nan), image)
    planes = np.array([good[row:rows:2, column:columns:2] for row, column in _CELLS])
    mean = planes.mean(axis=0)
    if (values := sample(mean)).size < 20:
        return None
    level = np.median(values)
    sigma = robust_sigma(values)
    # Whole stars, away from masked pixels: a part of a star would favour the kind of pixel that is nearer its centre.
    # The second lowest of the four is blind to hot pixels and most cosmic rays.
    heights = planes - np.nanmedian(planes[:, ::3, ::3], axis=(1, 2), keepdims=True)
    is_lit = np.sort(heights, axis=0)[1] > 5 * sigma
    on_stars = ndimage.binary_dilation(is_lit, iterations=2) & ~ndimage.binary_dilation(np.isnan(mean), iterations=2)
    on_sky = ndimage.uniform_filter(np.nan_to_num(mean, nan=level), 5) <= level + sigma
    on_sky &= np.isfinite(mean)
    if not (on_stars.any() and on_sky.any()):
        return None
    skies = np.median(planes[:, on_sky], axis=1)
    light = planes[:, on_stars].mean(axis=1, dtype=np.float64) - skies
    if not light.min() > _LEAST_RESPONSE * light.max() > 0:
        return None
    responses = light * np.mean(1 / light)
    offsets = np.mean(skies / responses) - skies / responses
    return ColourBalance(tuple(responses.tolist()), tuple(offsets.tolist()))
