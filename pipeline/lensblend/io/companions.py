"""The error, weight and mask images that come with a reduced frame, as its extensions or in files beside it."""

from __future__ import annotations

import os
import re
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from lensblend.data.arrays import Array
from lensblend.errors import FrameError
from lensblend.io.exposure import Exposure
from lensblend.io.files import FITS_ENDING, CompanionFile, FrameFile
from lensblend.io.fitsfile import Role, open_fits, read_pixels, read_stored

# Rubin's mask planes, named in the header. The others, such as DETECTED, mark sound pixels.
_BAD_PLANES = ("BAD", "SAT", "CR", "INTRP", "NO_DATA", "SUSPECT", "UNMASKEDNAN")
_POWERS: dict[Role, int] = {"variance": 1, "error": 2, "weight": -1}  # that turn each into a variance
_ROLE_WORDS: dict[Role, str] = {
    "error": r"err(ors?)?|sig(ma)?|unc(ert)?|rms|noise",
    "variance": r"var(iance)?",
    "weight": r"weights?|wht|wgt|wt|ivar|invvar",
    "mask": r"mask|msk(img)?|flags?|bpm|dq",
}
_IMAGE_WORD = re.compile(r"[._-](sci(img)?|ima?ge?|dr[zc])$")


@dataclass(frozen=True)
class CompanionImages:
    """What a frame's companions say of its trimmed pixels."""

    variance: Array | None  # NaN where a pixel is worthless
    flagged: Array | None  # true where a mask condemns a pixel
    doubts: tuple[str, ...]  # each completes "In these frames, ..."


def attach_companions(files: Sequence[FrameFile]) -> list[FrameFile]:
    """Give each frame the weight, error and mask files that lie beside it, and take those out of the list.

    The weight of `a.fits` or `a_sci.fits` is `a.weight.fits`, `a_wht.fits` or the like, whether it is listed or not.
    """
    beside = {folder: _companions_in(folder) for folder in {file.path.parent for file in files}}
    frames = []
    for file in files:
        stem, found = _stem(file.path.name), beside[file.path.parent]
        frames.append(replace(file, companions=tuple(found.get(stem) or found.get(_IMAGE_WORD.sub("", stem), ()))))
    taken = {companion.path for frame in frames for companion in frame.companions}
    return [frame for frame in frames if frame.path not in taken]


def read_companions(hdus: fits.HDUList, exposure: Exposure, files: Sequence[CompanionFile]) -> CompanionImages:
    """Read a frame's extensions and the files beside it. Masks are joined; of variances, an extension comes first."""
    images = [(role, _read(role, hdus[index], hdus, exposure)) for role, index in exposure.companions.items()]
    images.sort(key=lambda image: [*_POWERS, "mask"].index(image[0]))
    doubts = []
    for file in files:
        try:
            with open_fits(file.path) as own:
                images.append((file.role, _read(file.role, _matching_image(own, exposure), hdus, exposure)))
        except FrameError as error:
            doubts.append(f"the {file.role} file beside the frame was not used: {error}")
    variances = [image for role, image in images if role != "mask" and image is not None]
    masks = [image for role, image in images if role == "mask" and image is not None]
    return CompanionImages(variances[0] if variances else None, np.any(masks, axis=0) if masks else None, tuple(doubts))


def _stem(name: str) -> str:
    return FITS_ENDING.sub("", name).lower()


def _companions_in(folder: Path) -> dict[str, list[CompanionFile]]:
    """The files whose names end in a role's word, by the rest of their names."""
    found = defaultdict(list)
    with suppress(OSError):
        for name in sorted(filter(FITS_ENDING.search, os.listdir(folder))):  # noqa: PTH208
            for role, words in _ROLE_WORDS.items():
                if match := re.fullmatch(rf"(.+)[._-]({words})", _stem(name)):
                    found[match[1]].append(CompanionFile(role, folder / name))
    return found


def _matching_image(hdus: fits.HDUList, exposure: Exposure) -> Any:
    """The image of the frame's size; in a mosaic, the one in the frame's own extension."""
    for index, hdu in enumerate(hdus):
        if hdu.is_image and hdu.shape[-2:] == exposure.layout.shape and (not exposure.chip or index == exposure.hdu):
            return hdu
    raise FrameError("it holds no image of the frame's size")


def _read(role: Role, hdu: Any, frame: fits.HDUList, exposure: Exposure) -> Array | None:
    """A mask as booleans, and the others as a variance. None if it is only a placeholder."""
    if role == "mask":
        return _flags(hdu, exposure, frame[exposure.hdu].header.get("SDQFLAGS"))
    values = read_pixels(hdu, exposure.layout.trim)
    with np.errstate(divide="ignore", over="ignore"):
        variance = values ** _POWERS[role]
    usable = (values > 0) & np.isfinite(variance)
    return np.where(usable, variance, np.float32(np.nan)) if usable.mean() > 0.01 else None


def _flags(hdu: Any, exposure: Exposure, serious_in_frame: object) -> Array:
    stored = read_stored(hdu, exposure.layout.trim)
    flags = np.nan_to_num(stored, nan=1).astype(np.int64) + int(hdu.header.get("BZERO", 0)) % 2**62
    planes = [hdu.header[key] for name in _BAD_PLANES if (key := f"MP_{name}") in hdu.header]
    serious = sum(1 << int(bit) for bit in planes) or serious_in_frame
    if isinstance(serious, int) and serious:
        return np.asarray(flags & serious != 0)
    # In some masks it is the good pixels that are marked.
    return np.asarray(flags != (np.median(flags[::4, ::4]) if np.count_nonzero(flags) > 0.9 * flags.size else 0))
