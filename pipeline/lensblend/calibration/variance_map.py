"""The noise model of a frame that comes with a variance or weight map."""

from __future__ import annotations

import numpy as np

from lensblend.calibration.maps import block_medians, sample
from lensblend.calibration.scatter import WELL_SAMPLED, measure_scatter
from lensblend.data.arrays import Array
from lensblend.data.noise import NOISE_BLOCK, NoiseModel

_BRIGHT = 10.0  # sigmas above the sky
_FEWEST_BRIGHT = 10  # pixels
_LEAST_FLOOR = 1e-3  # of the sky's variance


def fit_variance_map(image: Array, masked: Array, variance: Array, gain: float, fwhm: float) -> NoiseModel:
    """Split a variance map into a floor and a term that grows with the light.

    The map itself will not do, since it was made from the noisy pixels. One with no stars in it, as weight maps are,
    takes its slope from the gain and its scale from the pixels.

    Args:
        image: (rows, columns) calibrated counts.
        masked: (rows, columns), true at bad pixels.
        variance: (rows, columns) counts², or proportional to that if it comes from weights.
        gain: Electrons for each count.
        fwhm: Of the stars, in pixels.
    """
    sky = float(np.median(sample(image)))
    sky_variance = float(np.median(sample(variance)))
    height = image - sky
    pulls = measure_scatter(height / np.sqrt(variance), masked, fwhm)
    scale = pulls.variance if pulls else 1.0  # the true variance over the map's
    is_crowded = pulls is not None and pulls.is_upper_limit
    is_bright = (height > _BRIGHT * np.sqrt((min(scale, 1) if is_crowded else scale) * sky_variance)) & ~masked
    excess = variance[is_bright] - sky_variance
    shows_stars = excess.size >= _FEWEST_BRIGHT and np.percentile(excess, 10) > 0.01 * sky_variance
    if shows_stars:
        # A resampled frame's map holds each pixel's own variance. On the scale of a star, its neighbours' add to it.
        scale = max(scale, 1.0) if pulls and pulls.smoothing > 1 and fwhm >= WELL_SAMPLED else 1.0
        slope = scale * float(np.median(excess / height[is_bright]))
        floor = scale * variance - slope * image
    else:
        slope = 1 / gain
        floor = scale * variance - slope * sky
    floor = np.maximum(block_medians(floor, NOISE_BLOCK, step=2), np.float32(_LEAST_FLOOR * scale * sky_variance))
    return NoiseModel(floor, np.full(floor.shape, slope, np.float32))
