"""Whether the source's own image is wider at the baseline than at the peak.

A change of its colour, or of the focus between seasons, can make it so. The differences cannot show that, since they
hold only the light that was added. B is then left with a hole in a ring, which a scene can mimic with stars all around
a far deeper hole. That would rule a true model out.

Real stars give themselves away by their direction. Each lies to one side of the source, and so shifts its image or
draws it out as well. Only a widening with no direction is put down to the PSF. A narrowing needs no such test: its
ring is dark, so no scene fits it.
"""

from __future__ import annotations

import math

import numpy as np

from lensblend.data.accuracy import ACCURACY
from lensblend.data.box import Box
from lensblend.data.masks import distance_from
from lensblend.data.value import SIGNIFICANT
from lensblend.inference.faint_shapes import detector_shapes
from lensblend.inference.likelihood import BlendStamp
from lensblend.photometry.psf import fwhm_of, star_in, star_modes

_RADIUS = 1.6  # FWHM: the pixels in which the source's shape is measured


def round_widening(stamp: BlendStamp) -> float:
    """By how much the image at the source is wider than stars beside it can make it. That is nearly always 0.

    Returns:
        The flux of a star whose image has the same norm as that excess, as in `FaintShape.size`.
    """
    star, *slopes = star_modes(stamp.psf)[:3]
    shifts = [slope * np.linalg.norm(star) / np.linalg.norm(slope) for slope in slopes]
    whole = Box.of(stamp.image.shape)
    shapes = star_in(np.array([*detector_shapes(stamp.psf), *shifts, star]), stamp.source, whole)
    near = stamp.inside & (distance_from(stamp.source, whole.shape) < _RADIUS * fwhm_of(stamp.psf))
    design = np.column_stack([*shapes[:, near], np.ones(near.sum())])
    solver = np.linalg.pinv(design)
    amplitudes = solver @ stamp.image[near]

    widening = max(amplitudes[0], 0.0)
    trail = math.hypot(*amplitudes[1:3])
    elongation = math.hypot(*amplitudes[3:5])
    shift = math.hypot(*amplitudes[5:7])
    from_stars = max(ACCURACY.widening_per_elongation * max(trail, elongation), ACCURACY.widening_per_shift * shift)
    from_noise = SIGNIFICANT * math.sqrt(solver[0] ** 2 @ stamp.variance[near])
    errors = np.concatenate([stamp.errors, stamp.known_errors.reshape(len(stamp.known_errors), *whole.shape)])
    already_allowed = float(np.linalg.norm(errors[:, near] @ solver[0]))
    return math.sqrt(max(widening**2 - from_stars**2 - from_noise**2 - already_allowed**2, 0))
