"""Read an image of a PSF: a plane of a frame's file, or a file of its own."""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple

import numpy as np

from lensblend.data.arrays import Array
from lensblend.data.box import Box
from lensblend.errors import FrameError
from lensblend.io.dialects import Header
from lensblend.io.planes import Pixels, PlaneAddress
from lensblend.io.readers import open_image_file


class PsfImage(NamedTuple):
    """A star's image, as its file holds it."""

    samples: Array  # (rows, columns), in any unit
    oversampling: float  # samples for each pixel of the frame, along one axis


def read_psf_image(path: Path, address: PlaneAddress | None = None) -> PsfImage:
    """Read the image at an address; by default the file's first.

    Raises:
        FrameError: If the file cannot be read, or holds no such image.
    """
    with open_image_file(path) as file:
        if address is None:
            images = [plane for plane in file.planes() if not plane.column]
            if not images:
                raise FrameError("it holds no image of a PSF")
            address = PlaneAddress(images[0].number)
        pixels = Pixels.at(file, address)
        samples = pixels.read(Box.of(pixels.shape))
        oversampling = Header(pixels.plane.cards).number("OVERSAMP") or 1.0
    if not (np.isfinite(samples).all() and samples.sum() > 0):
        raise FrameError("its PSF has blank pixels, or no light")
    return PsfImage(samples, oversampling)
