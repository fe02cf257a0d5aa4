"""From raw counts to a calibrated, masked `Frame`, once the frame has been measured.

Every step is local, so a part of a frame can be cleaned at the cost of that part alone.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from lensblend.calibration import bad_pixels, clipping
from lensblend.calibration.clipping import Clipping
from lensblend.calibration.colour_mosaic import ColourBalance
from lensblend.calibration.masters import Masters
from lensblend.calibration.saturation import TRAIL, saturated_pixels
from lensblend.calibration.wrapping import unwrap
from lensblend.data.arrays import Array
from lensblend.data.frame import Defect, Frame
from lensblend.data.masks import grow
from lensblend.data.noise import NoiseModel

# Pixels: no cleaned pixel depends on a raw one farther off than this.
MARGIN = bad_pixels.REACH + max(TRAIL, clipping.REACH + 1)


@dataclass(frozen=True, kw_only=True)
class PixelRules:
    """The numbers, measured once on a whole frame, by which its pixels are judged.

    Attributes:
        saturation: The raw value from which a pixel is masked as saturated.
        zero_is_blank: Whether an exact zero means that a pixel has no data.
        sky: The typical calibrated value, in counts.
        pedestal: A bias level that no calibration removed, in counts.
        sharpness: The most that a star may have; see `bad_pixels`.
        colour_balance: What evens out the pixels of a colour camera.
        wrapped_below: The raw value under which a pixel has wrapped round from above 32,767.
        clipping: How its faintest pixels were clipped, if they were.
    """

    saturation: float | None
    zero_is_blank: bool
    sky: float
    pedestal: float = 0.0
    sharpness: float = 1.0
    colour_balance: ColourBalance | None = None
    wrapped_below: float | None = None
    clipping: Clipping | None = None


def clean_frame(image: Array, rules: PixelRules, noise: NoiseModel, defects: Array, masters: Masters) -> Frame:
    """Calibrate raw pixels, mask their defects, and fill the holes.

    Args:
        image: (rows, columns) float32 raw counts. It is overwritten, and becomes the result's image.
        rules: From `measure_frame`.
        noise: The calibrated pixels' noise, counted from this image's corner.
        defects: (rows, columns), the `Defect` bits that are known already.
        masters: For these pixels.
    """
    mask = calibrate(image, rules, masters)
    add_defects(mask, defects)
    spikes = bad_pixels.find_spikes(image, mask != 0, noise, rules.sky, rules.sharpness)
    mask.flat[spikes.bright] = Defect.COSMIC_RAY
    mask.flat[spikes.dead] = Defect.BAD_PIXEL
    fill_holes(image, mask, rules.sky)
    return Frame(image, mask, noise)


def calibrate(image: Array, rules: PixelRules, masters: Masters) -> Array:
    """Restore and calibrate raw counts in place.

    Args:
        image: (rows, columns) float32 raw counts.
        rules: From `measure_frame`.
        masters: For these pixels.

    Returns:
        The `Defect` bits of the pixels that are saturated, have no data, or are bad in the masters.
    """
    if rules.wrapped_below is not None:
        unwrap(image, rules.wrapped_below)
    if rules.clipping:
        clipping.restore_clipped(image, rules.clipping)
    mask = saturated_pixels(image, rules.saturation).view(np.uint8) * np.uint8(Defect.SATURATED)
    missing = ~np.isfinite(image)
    if rules.zero_is_blank:
        missing |= image == 0
    masters.apply(image)
    if masters.has_images:
        mask[~np.isfinite(image)] = Defect.BAD_PIXEL
    if missing.any():
        # A lone pixel is filled well from its neighbours. Only a gap is unknown, and later steps keep clear of those.
        mask[missing] = Defect.BAD_PIXEL
        mask[missing & grow(~grow(~missing, 1), 2)] = Defect.NO_DATA
        image[missing] = np.nan
    if rules.colour_balance:
        rules.colour_balance.apply(image)
    if rules.pedestal:
        image -= np.float32(rules.pedestal)
    return np.asarray(mask)


def add_defects(mask: Array, defects: Array) -> None:
    """Give the `defects`, in place, to the pixels of the mask that have none yet. Both are uint8 `Defect` bits."""
    np.copyto(mask, defects, where=mask == 0)


def fill_holes(image: Array, mask: Array, sky: float) -> None:
    """Give stand-in values, in place, to the masked pixels. Saturated ones keep their own."""
    bad_pixels.fill(image, is_hole(mask), sky)


def is_hole(mask: Array) -> Array:
    """True at the pixels that are masked for another reason than saturation."""
    return np.asarray(mask & np.uint8(0xFF ^ Defect.SATURATED) != 0)
