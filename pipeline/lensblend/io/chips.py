"""Which of a file's planes are images of the sky, and which describe those."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

from lensblend.data.box import Box
from lensblend.errors import FrameError
from lensblend.io.dialects import Header
from lensblend.io.files import Role
from lensblend.io.planes import ImageFile, Plane
from lensblend.io.pointing import Direction
from lensblend.io.wcs import depth_inside, read_wcs

_ROLE_NAMES: dict[Role, str] = {
    "error": r"ERR(ORS?|S)?|SIG(MA)?|UNCERT(AINTY)?|RMS|NOISE|STDDEV",
    "variance": r"VAR(IANCE)?|STAT",
    "weight": r"WHT|WGT|WEIGHTS?|IVAR|INVVAR",
    "mask": r"DQ|MASK|MSK|BPM|FLAGS?|QUAL(ITY)?",
    "area": r"AREA|PAM",
    "psf": r"E?PSF",
}
_CCDDATA_ROLES: dict[str, Role] = {"VarianceUncertainty": "variance", "InverseVariance": "weight"}
_SKY_NAMES = (("SCI", "SCIENCE"), ("IMAGE", "FLUX"), ("DATA", "STAMP", "STAMPS"))  # the surest first
_NOT_SKY = re.compile(
    r"SAMP|TIME|CTX|CON|BKG|BACKGROUND|SKY|THUMB\w*|PREVIEW|WCSDVARR|D2IMARR|VAR_\w+|APERTURE|ZEROFRAME|REFOUT"
)


@dataclass(frozen=True)
class Chip:
    """One image of the sky in an open file, or one stack of them.

    Attributes:
        plane: Its pixels.
        name: What the setting `chip` calls it.
        companions: The planes that hold its errors, weights, mask, pixel areas or PSF.
    """

    plane: Plane
    name: str
    companions: dict[Role, Plane]

    @property
    def shape(self) -> tuple[int, int]:
        """(rows, columns), before any trim."""
        return self.plane.shape[-2], self.plane.shape[-1]

    @property
    def layers(self) -> int:
        """The number of images in its stack."""
        return math.prod(self.plane.shape[:-2])


def list_chips(file: ImageFile) -> list[Chip]:
    """The images of the sky, in the file's order, each with the planes that describe it."""
    planes = file.planes()
    by_role: dict[Role, list[Plane]] = {}
    others = []
    for plane in planes:
        if plane.number and (role := _role(plane)):
            by_role.setdefault(role, []).append(plane)
        elif not _NOT_SKY.fullmatch(plane.name):
            others.append(plane)
    sky = _sky_planes(others)
    chips = []
    for place, plane in enumerate(sky):
        companions = {}
        for role, alike in by_role.items():
            for_each_chip = len(alike) // len(sky)
            if for_each_chip and _can_describe(alike[place * for_each_chip], plane, role):
                companions[role] = alike[place * for_each_chip]
        chips.append(Chip(plane, _chip_name(plane, sky), companions))
    return chips


def choose_chip(chips: list[Chip], name: str | int | None, target: Direction | None) -> Chip:
    """Of a mosaic, the chip that is named, or else the one whose WCS holds the target.

    Args:
        chips: From `list_chips`.
        name: A chip's name, or its plane's number.
        target: (ra, dec) in degrees.

    Raises:
        FrameError: If neither picks a chip.
    """
    listed = ", ".join(f'"{chip.name}"' for chip in chips[:6]) + (", ..." if len(chips) > 6 else "")
    if name is not None:
        wanted = str(name).upper().replace(" ", "")
        by_name = [chip for chip in chips if chip.name.replace(" ", "") == wanted and not isinstance(name, int)]
        matches = by_name or [chip for chip in chips if str(chip.plane.number) == wanted]
        if not matches:
            raise FrameError(f'it has no chip "{name}"; set chip in [instrument] to one of {listed}')
        return matches[0]
    solutions = [read_wcs(Header(chip.plane.cards), Box.of(chip.shape)).cards for chip in chips]
    if target is None or not any(solutions):
        otherwise = ", or give ra and dec in [target]" if any(solutions) else ""
        raise FrameError(
            f"it is a mosaic of {len(chips)} chips; set chip in [instrument] to one of {listed}{otherwise}"
        )
    depths = [
        depth_inside(wcs, chip.shape, target) if wcs else -math.inf for chip, wcs in zip(chips, solutions, strict=True)
    ]
    if max(depths) < 0:
        raise FrameError(
            "by its WCS, the target is on none of its chips; check ra and dec, or set chip in [instrument]"
        )
    return chips[depths.index(max(depths))]


def _role(plane: Plane) -> Role | None:
    """What a plane's name says that it holds. The name may have a prefix and a number, as in CCD1.ERR or DQ_2."""
    if plane.name == "UNCERT" and (role := _CCDDATA_ROLES.get(Header(plane.cards).text("UTYPE"))):
        return role
    for role, names in _ROLE_NAMES.items():
        if re.fullmatch(rf"(.*[ ._-])?({names})[._-]?\d*", plane.name):
            return role
    return None


def _sky_planes(candidates: list[Plane]) -> list[Plane]:
    """Those that are named as the sky's; or else the primary image and others of its shape; or else all the images."""
    images = [plane for plane in candidates if not plane.column]
    has_primary = bool(images) and images[0].number == 0
    for rank, names in enumerate(_SKY_NAMES):
        named = [plane for plane in candidates if plane.name in names]
        if named and (rank == 0 or not has_primary):
            return named
    return [plane for plane in images if plane.shape == images[0].shape] if has_primary else images


def _can_describe(companion: Plane, image: Plane, role: Role) -> bool:
    """Whether it has the image's shape, or serves every layer of it. A PSF has a size of its own."""
    return role == "psf" or companion.shape in (image.shape, image.shape[-2:])


def _chip_name(plane: Plane, sky: Sequence[Plane]) -> str:
    """The plane's name, with its version if others have that name too; or else its number."""
    namesakes = [other for other in sky if other.name == plane.name]
    if plane.name and len(namesakes) == 1:
        return plane.name
    if plane.name and [other.version for other in namesakes].count(plane.version) == 1:
        return f"{plane.name},{plane.version}"
    return str(plane.number)
