"""Open an image file with the reader of its format."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from lensblend.io.files import is_asdf
from lensblend.io.fits_planes import FitsFile
from lensblend.io.fitsfile import open_checked
from lensblend.io.planes import ImageFile, Pixels, PlaneAddress
from lensblend.io.roman.asdf_file import open_asdf
from lensblend.io.roman.planes import RomanFile


@contextmanager
def open_image_file(path: Path) -> Iterator[ImageFile]:
    """Open a file for reading: as one of Roman's if its name ends in .asdf, and else as FITS.

    Raises:
        FrameError: For whatever goes wrong with the file, inside the block too.
    """
    if is_asdf(path):
        with open_asdf(path) as file:
            yield RomanFile(file)
    else:
        with open_checked(path) as plain, closing(FitsFile(plain, path)) as fits_file:
            yield fits_file


@contextmanager
def open_pixels(path: Path, address: PlaneAddress) -> Iterator[Pixels]:
    """Open one image of a file. See `open_image_file`."""
    with open_image_file(path) as file:
        yield Pixels.at(file, address)
