"""The least window around the target that holds enough stars to subtract the frames."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from lensblend.data.arrays import Position
from lensblend.data.box import Box
from lensblend.data.frame import Frame
from lensblend.registration.placing import window_around
from lensblend.registration.stars import find_stars

_BEST_STAR = 0.01  # the least error of one star's flux, as a share of it: the flat field's
_POOR_SCALE = 0.008  # the error of a flux scale from all of a window's stars, at which the window must grow
_GOOD_SCALE = 0.005  # and at which it may stop
_GROWTH = 1.25  # of its side, at each step
_CLEARANCE = 4.0  # in FWHM: nearer to the target, stars are kept out of the kernel's fit


def sufficient_window(read: Callable[[Box], Frame], shape: tuple[int, int], target: Position, side: int) -> int:
    """The side of the window to work on: the one that was asked for, unless its stars cannot fix a flux scale.

    A window is there to save time, and must not change the answer. In a sparse field it would: every flux would rest
    on a faint star or two, while good ones lay just outside.

    Args:
        read: gives a part of the grid frame.
        shape: that frame's rows and columns.
        target: its position there.
        side: of the window that was asked for, in pixels.
    """
    allowed = _POOR_SCALE
    while side < max(shape):
        box = window_around(target, side, shape)
        if _scale_error(read(box), box.local(target)) < allowed:
            break
        side = min(math.ceil(_GROWTH * side), max(shape))
        allowed = _GOOD_SCALE
    return side


def _scale_error(frame: Frame, target: Position) -> float:
    """The fractional error with which a frame's stars, other than the target, could give its flux scale."""
    stars = find_stars(frame.image, frame.mask)
    flux = stars.flux[(np.linalg.norm(stars.positions - target, axis=1) > _CLEARANCE * stars.fwhm) & (stars.flux > 0)]
    if not len(flux):
        return math.inf
    noise = stars.sky_sigma * math.sqrt(math.pi) * stars.fwhm  # in the aperture of those fluxes
    return float(np.sum(np.hypot(noise / flux, _BEST_STAR) ** -2) ** -0.5)
