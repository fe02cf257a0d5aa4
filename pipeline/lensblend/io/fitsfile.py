"""Open a FITS file safely, whether it is compressed, oversized or damaged."""

from __future__ import annotations

import errno
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from astropy.io import fits

from lensblend.errors import FrameError, LensblendError
from lensblend.io.fits_bounds import bounded

_MACHINE_FAULTS = (errno.EMFILE, errno.ENFILE, errno.ENOMEM)


@contextmanager
def open_fits(path: Path) -> Iterator[fits.HDUList]:
    """Open a FITS file for reading, once it has passed the limits on its size.

    Args:
        path: Plain FITS, or FITS compressed by tiles, gzip, bzip2, xz or zip.

    Yields:
        Its extensions, with their pixels unscaled.

    Raises:
        FrameError: For whatever goes wrong with the file, inside the block too.
    """
    with open_checked(path) as plain, as_extensions(plain) as hdus:
        yield hdus


@contextmanager
def open_checked(path: Path) -> Iterator[IO[bytes]]:
    """The first half of `open_fits`: yields the file as plain FITS, within the limits."""
    check_is_file(path)
    with reading(), path.open("rb") as file, bounded(file) as plain:
        yield plain


def as_extensions(plain: IO[bytes]) -> fits.HDUList:
    """The second half. To close the extensions closes the file."""
    plain.seek(0)
    return fits.open(plain, do_not_scale_image_data=True, uint=False, ignore_missing_end=True)


def check_is_file(path: Path) -> None:
    """Raise a FrameError unless it is an ordinary file with something in it."""
    if not path.is_file() or not path.stat().st_size:
        raise FrameError("the file is empty" if path.is_file() else "the file is gone, or is not an ordinary file")


@contextmanager
def reading(file_format: str = "FITS") -> Iterator[None]:
    """Turn a damaged file's many exceptions into a FrameError, and silence its warnings."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except (LensblendError, MemoryError):
        raise
    except Exception as error:  # astropy and the decompressors raise all sorts on a damaged file
        if isinstance(error, OSError) and error.errno in _MACHINE_FAULTS:
            raise
        if isinstance(error, PermissionError):
            raise FrameError("there is no permission to read the file") from error
        cause = str(error).partition("\n")[0].partition(". ")[0].partition(", ")[0][:80]
        raise FrameError(
            f"the file is truncated, damaged or not {file_format} ({cause or type(error).__name__})"
        ) from error
