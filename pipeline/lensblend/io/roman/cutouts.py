"""The cutouts of astrocut's that lack what a frame needs."""

from __future__ import annotations

from lensblend.errors import FrameError
from lensblend.io.dialects import Header
from lensblend.io.header import Facts


def check_cutout(header: Header, facts: Facts) -> None:
    """Raise a FrameError for a cutout of a Roman file that has no time, and say how to cut it again.

    astrocut's default keeps only the pixels and the WCS. Its FITS files never have the errors or the flags.
    """
    if facts.time is None and header.text("ORIG_FLE").lower().endswith(".asdf"):
        raise FrameError(
            "it is a cutout with no time, filter, errors or flags. Cut it again with `lite=False`, and save it as "
            "ASDF: `astrocut.ASDFCutout(files, coordinates, 128, lite=False).write_as_asdf(folder)`"
        )
