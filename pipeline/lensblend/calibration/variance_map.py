"""The noise model of a frame that comes with a variance or weight map."""

from __future__ import annotations

import numpy as np

from lensblend.calibration.maps import block_medians, sample
from lensblend.calibration.noise import measure_scatter
from lensblend.data.arrays import Array
from lensblend.data.noise import NOISE_BLOCK, NoiseModel


def fit_variance_map(image: Array, masked: Array, variance: Array, gain: float) -> NoiseModel:
    """Split a variance map into a floor and a term that grows with the light.

    The map itself will not do, since it was made from the noisy pixels. One with no stars in it, as weight maps are,
    takes its slope from the gain and its scale from the pixels.

    Args:
        image: (rows, columns) calibrated counts.
        masked: (rows, columns), true at bad pixels.
        variance: (rows, columns) counts², or proportional to that if it comes from weights.
        gain: Electrons for each count.
    """
    sky, typical = np.median(sample(image)), float(np.median(sample(variance)))
    height = image - sky
    pulls = measure_scatter(height / np.sqrt(variance), masked, fwhm=0)
    scale = pulls.variance if pulls and (pulls.is_white or not 0.05 < pulls.variance < 1) else 1.0
    bright = (height > 10 * np.sqrt(scale * typical)) & ~masked
    excess = (variance - typical)[bright]
    if excess.size >= 10 and np.percentile(excess, 10) > 0.01 * typical:
        slope, scale = float(np.median(excess / height[bright])), 1.0
        floor = block_medians(variance - slope * image, NOISE_BLOCK, step=2)
    else:
        slope = 1 / gain
        floor = block_medians(scale * variance - slope * sky, NOISE_BLOCK, step=2)
    return NoiseModel(np.maximum(floor, np.float32(1e-3 * scale * typical)), np.full(floor.shape, slope, np.float32))
