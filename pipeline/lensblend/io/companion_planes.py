"""Read the error, weight and mask images that come with a reduced frame, as its planes or in files beside it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from lensblend.data.arrays import Array
from lensblend.errors import FrameError
from lensblend.io.archives import archive_named, archive_of
from lensblend.io.dialects import Header
from lensblend.io.exposure import Exposure, address_of
from lensblend.io.files import CompanionFile, Role
from lensblend.io.mask_meaning import BitMask, MaskMeaning, likeliest_meaning
from lensblend.io.planes import ImageFile, Pixels
from lensblend.io.readers import open_image_file

_POWERS: dict[Role, int] = {"variance": 1, "error": 2, "weight": -1}  # that make each a variance; the best first
_RISES_ON_STARS = "the weight map rises on the stars, so it was read as a variance"


@dataclass
class CompanionImages:
    """What a frame's companions say of its trimmed pixels. Each array is (rows, columns), or None if none says.

    Attributes:
        variance: In the frame's unit squared, with NaN where a pixel is worthless.
        flagged: True where a mask condemns a pixel.
        saturated: True where it does so for saturation.
        suspect: True where a mask of unknown meaning is set.
        warnings: Each completes "In these frames, ...".
    """

    variance: Array | None = None
    flagged: Array | None = None
    saturated: Array | None = None
    suspect: Array | None = None
    warnings: list[str] = field(default_factory=list)


def read_companions(
    file: ImageFile, image: Array, exposure: Exposure, beside: Sequence[CompanionFile], bad_bits: int | None
) -> CompanionImages:
    """Read a frame's own planes, and then the files beside it. Masks are joined; of variances, the first serves.

    Args:
        file: The frame's open file.
        image: Its trimmed pixels.
        exposure: What its headers say.
        beside: Its companion files.
        bad_bits: The sum of the mask's bad bits, if the user gave them.
    """
    frame = Pixels.at(file, exposure.plane)
    reader = _Reader(frame, image, exposure, bad_bits, CompanionImages())
    for role in (*_POWERS, "mask"):
        if role in exposure.companions:
            reader.add(role, Pixels.at(file, exposure.companions[role]))
    for companion in beside:
        if companion.role in (*_POWERS, "mask"):
            try:
                with open_image_file(companion.path) as own:
                    reader.add(companion.role, _matching_image(own, frame, exposure))
            except FrameError as error:
                reader.found.warnings.append(f"the {companion.role} file beside the frame was not used: {error}")
    return reader.found


@dataclass(frozen=True)
class _Reader:
    """Adds one frame's companions to `found`, one at a time. See `read_companions` for the other fields."""

    frame: Pixels
    image: Array
    exposure: Exposure
    bad_bits: int | None
    found: CompanionImages

    def add(self, role: Role, pixels: Pixels) -> None:
        """Read one plane."""
        if role == "mask":
            self._add_mask(pixels)
        elif self.found.variance is None:
            self.found.variance = self._variance(role, pixels)

    def _variance(self, role: Role, pixels: Pixels) -> Array | None:
        """An error, variance or weight map as a variance. None if it is only a placeholder."""
        trim = self.exposure.layout.trim
        values = pixels.read(trim)
        is_usable = (values > 0) & np.isfinite(values)
        if is_usable.mean() < 0.01:
            return None
        if role == "weight" and archive_named(self.exposure.archive).weights_are_variances:
            role = "variance"
        elif role == "weight" and _rises_on_stars(values, self.image, is_usable):
            role = "variance"
            self.found.warnings.append(_RISES_ON_STARS)
        with np.errstate(divide="ignore", over="ignore"):
            variance = values ** _POWERS[role]
        if self.exposure.plane.areas:
            variance *= self.exposure.plane.areas.within(trim, self.frame.shape) ** 2
        return np.where(is_usable & np.isfinite(variance), variance, np.float32(np.nan))

    def _add_mask(self, pixels: Pixels) -> None:
        """Join a mask to those read so far."""
        flags = pixels.plane.read_flags(self.exposure.layout.trim, pixels.address.layer)
        is_blank = flags < 0
        flags[is_blank] = 0
        if is_blank.mean() > 0.5:
            is_blank[:] = False  # some services write a blank for no flag
        meaning = self._meaning(pixels)
        if meaning is None:
            self.found.suspect = _either(self.found.suspect, likeliest_meaning(flags).is_bad(flags) | is_blank)
            return
        is_bad = meaning.is_bad(flags)
        self.found.flagged = _either(self.found.flagged, is_bad | is_blank)
        self.found.saturated = _either(self.found.saturated, is_bad & meaning.is_saturated(flags))

    def _meaning(self, mask: Pixels) -> MaskMeaning | None:
        """By the user's bits; or else by the archive of the mask's own cards, or of the frame. None if unknown."""
        stated = archive_named(self.exposure.archive).mask
        if not isinstance(stated, BitMask):  # which needs no cards, and so spares reading them again
            stated = archive_of(Header(mask.plane.cards)).mask or stated
        known = stated(Header(self.frame.plane.cards | mask.plane.cards)) if callable(stated) else stated
        if self.bad_bits is not None:
            return BitMask(self.bad_bits, known.saturated if isinstance(known, BitMask) else 0)
        return None if known == BitMask(bad=0) else known


def _either(one: Array | None, other: Array) -> Array:
    return other if one is None else one | other


def _rises_on_stars(values: Array, image: Array, is_usable: Array) -> bool:
    """Whether a map is much higher at the image's brightest pixels than on its sky, as no weight is."""
    is_usable = is_usable & np.isfinite(image)
    light = image[is_usable]
    if light.size < 100:
        return False
    is_bright = light >= np.percentile(light[:: 1 + light.size // 100_000], 99.8)
    return bool(np.median(values[is_usable][is_bright]) > 1.5 * np.median(values[is_usable][::7]))


def _matching_image(file: ImageFile, frame: Pixels, exposure: Exposure) -> Pixels:
    """The image of the frame's size in a companion file: in a mosaic, the one with the chip's name or its number."""
    planes = [plane for plane in file.planes() if plane.shape[-2:] == frame.shape]
    if exposure.chip:
        label = frame.plane.name, frame.plane.version
        named = [plane for plane in planes if plane.name and (plane.name, plane.version) == label]
        planes = named or [plane for plane in planes if plane.number == frame.plane.number]
    if not planes:
        raise FrameError("it holds no image of the frame's size")
    plane = planes[0]
    is_stack = plane.shape[:-2] == frame.plane.shape[:-2]
    return Pixels(plane, replace(address_of(plane), layer=exposure.plane.layer if is_stack else 0))
