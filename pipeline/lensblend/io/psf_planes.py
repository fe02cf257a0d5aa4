"""Read an image of a PSF: a plane of a frame's file, or a file of its own."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from lensblend.data.arrays import Array
from lensblend.data.box import Box
from lensblend.data.supplied_psf import SuppliedPsf
from lensblend.errors import FrameError, InputError
from lensblend.io.dialects import Header
from lensblend.io.files import is_asdf
from lensblend.io.planes import ImageFile, Pixels, Plane, PlaneAddress
from lensblend.io.readers import open_image_file
from lensblend.io.roman.epsf import read_epsf

_SMALLEST = 5  # pixels of the frame, along each side
_MOST_SAMPLES = 2048  # along each side: anything larger is a frame
_HIGHEST_EDGE = 0.25  # of its peak: a star's image has faded by the edge of its stamp


def read_psf_image(path: Path, address: PlaneAddress | None = None) -> SuppliedPsf:
    """Read the image of a star, with its oversampling.

    Args:
        path: a FITS file with an image, or with a grid of PSFs from STPSF or STScI; or Roman's reference ePSF.
        address: of the image. By default, the extension named PSF, or else the file's first image.

    Raises:
        FrameError: If the file cannot be read, or holds no image of a star.
    """
    psf = read_epsf(path) if is_asdf(path) else _read_plane(path, address)
    _check_is_star(psf.image, psf.oversampling)
    return psf


def _read_plane(path: Path, address: PlaneAddress | None) -> SuppliedPsf:
    """The image or the grid of PSFs in a FITS file."""
    with open_image_file(path) as file:
        pixels = Pixels.at(file, address or _likeliest_plane(file))
        if max(pixels.shape) > _MOST_SAMPLES:
            raise FrameError(f"its image is {max(pixels.shape)} pixels wide, which is a frame and no PSF")
        if grid_format := _grid_format(pixels.plane):
            return _middle_of_grid(path, grid_format)
        return SuppliedPsf(pixels.read(Box.of(pixels.shape)), _oversampling(pixels.plane))


def _likeliest_plane(file: ImageFile) -> PlaneAddress:
    """The file's extension that is named as a PSF, or else its first image."""
    planes = [plane for plane in file.planes() if not plane.column]
    if not planes:
        raise FrameError("it holds no image of a PSF")
    plane = next((plane for plane in planes if plane.name in ("PSF", "EPSF")), planes[0])
    return PlaneAddress(plane.number)


def _oversampling(plane: Plane) -> float:
    """The samples for each pixel of the frame, from the card OVERSAMP. Without it, 1."""
    if "OVERSAMP" not in plane.cards:
        return 1.0
    oversampling = Header(plane.cards).number("OVERSAMP")
    if oversampling is None or not oversampling > 0:
        raise FrameError("its card OVERSAMP must be a number above 0")
    return oversampling


def _grid_format(plane: Plane) -> str | None:
    """The name that photutils gives the format of this grid of PSFs, if the plane is one."""
    if "NXPSFS" in plane.cards:
        return "stdpsf"
    return "webbpsf" if "DET_YX0" in plane.cards else None


def _middle_of_grid(path: Path, grid_format: str) -> SuppliedPsf:
    """The PSF of a grid that lies nearest to the middle of the detector."""
    from photutils.psf import GriddedPSFModel  # most of a second, which few runs need

    try:
        grid = GriddedPSFModel.read(str(path), format=grid_format)
    except (ValueError, KeyError) as error:
        raise FrameError(f"its grid of PSFs cannot be read ({error}); save one of them as an image") from error
    places = np.asarray(grid.grid_xypos)
    middle = np.linalg.norm(places - places.mean(axis=0), axis=1).argmin()
    return SuppliedPsf(np.array(grid.data[middle], np.float32), float(np.mean(grid.oversampling)))


def _check_is_star(image: Array, oversampling: float) -> None:
    """Raise a FrameError unless the image shows one whole star on a sky of zero."""
    if not (np.isfinite(image).all() and image.sum() > 0):
        raise FrameError("its PSF has blank pixels, or no light")
    if min(image.shape) < _SMALLEST * oversampling:
        raise FrameError(f"its PSF covers under {_SMALLEST} pixels of a frame, at {oversampling:g} samples for each")
    edge = np.concatenate([image[0], image[-1], image[:, 0], image[:, -1]])
    if edge.max() > _HIGHEST_EDGE * image.max():
        raise FrameError("its PSF does not fade towards its edges; centre the star, and take the sky out")


def read_user_psf(path: Path) -> SuppliedPsf:
    """The PSF in a file that the settings name."""
    if not path.exists():
        raise InputError(f"The setting psf names {path}, which does not exist.")
    try:
        return read_psf_image(path)
    except FrameError as error:
        raise InputError(f"{path} cannot serve as a psf: {error}.") from error
