"""Which frames stay on their own pixels, the finer grid that goes with them, and their visits."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from lensblend.data.arrays import Array, robust_sigma
from lensblend.data.box import Box
from lensblend.data.frame import Frame
from lensblend.data.own_pixels import OVERSAMPLING, OwnFrame
from lensblend.data.transform import Transform
from lensblend.registration.resampling import resample, soften

WINDOW = 160  # the frames' pixels around the target that are worked on, unless the settings give a window
LARGEST_WINDOW = 320

_ALIASED = 1.8  # pixels of FWHM, below which a blur would cost more than it mends
_STEADY = 0.13  # the most scatter of the frames' FWHM, as a share: aliasing alone gives up to 0.1, and seeing 0.2
_FEWEST_FRAMES = 12  # nine fine pixels are unknown for each of a frame's
_FEWEST_STARS = 20  # that match between frames. They give the PSF, and each frame's place and jitter
_LEAST_DITHER = 0.2  # how evenly the frames' pixels must fall: 0 if a star keeps its place in a pixel, and at best 1
_LONGEST_VISIT = 100.0  # days, over which the bulge's stars move by a hundredth of a pixel
_MOST_ROLL = np.radians(2.0)  # within a visit: it moves the end of a spike by under a pixel


def is_aliased(fwhm: Array) -> bool:
    """Whether frames of these widths, in pixels, are undersampled and of one PSF, as frames from space are."""
    usual = float(np.median(fwhm))
    return usual < _ALIASED and robust_sigma(fwhm) < _STEADY * usual


def obstacle(places: Array, box: Box, *, stars: int) -> str | None:
    """Why aliased frames cannot be solved on a finer grid, or None if they can.

    Args:
        places: (frames, 2): where the middle of the working grid lies in each frame of the largest dataset.
        box: the working grid, in the grid frame's pixels.
        stars: how many match in a typical frame.
    """
    if len(places) < _FEWEST_FRAMES:
        return f"that takes {_FEWEST_FRAMES} frames in one band"
    if stars < _FEWEST_STARS:
        return f"that takes {_FEWEST_STARS} stars in each frame"
    if max(box.shape) > LARGEST_WINDOW:
        return f"they are too large: give [target] a position, and a window of at most {LARGEST_WINDOW}"
    if 1 - np.abs(np.exp(2j * np.pi * places).mean(axis=0)).max() < _LEAST_DITHER:
        return "they are not dithered by fractions of a pixel"
    return None


def fine_shape(box: Box) -> tuple[int, int]:
    """The rows and columns of the fine grid that covers a box of the grid frame."""
    rows, columns = box.shape
    return OVERSAMPLING * rows, OVERSAMPLING * columns


def to_fine(box: Box) -> Transform:
    """The map from the grid frame's pixels to those of the fine grid that covers this box of them."""
    return Transform.affine(OVERSAMPLING * np.eye(2), OVERSAMPLING * (0.5 - np.array([box.x0, box.y0])) - 0.5)


def own_to_fine(transform: Transform, box: Box, section: Box) -> Transform:
    """The map from a `section` of a frame to the fine grid on `box`, given that from the grid frame to the frame."""
    points = _mesh_over(box)
    own = transform(points) - (section.x0, section.y0)
    return Transform.fit(own, to_fine(box)(points), degree=min(transform.degree, 2))


def fine_to_own(to_grid: Transform, own_shape: tuple[int, ...]) -> Transform:
    """The inverse of the map from a frame of that shape to the fine grid."""
    points = _mesh_over(Box.of(own_shape))
    return Transform.fit(to_grid(points), points, degree=to_grid.degree)


def visits_of(hjd: Sequence[float], to_grid: Sequence[Transform]) -> list[int]:
    """Number each frame's visit. The frames are in order of time, so a later one renumbers none."""
    starts: list[tuple[float, complex]] = []  # each visit's first date, and the direction of its frames' rows
    numbers = []
    for date, transform in zip(hjd, to_grid, strict=True):
        along_rows = complex(*transform.coefficients[:, 1, 0])
        alike = (
            date - first < _LONGEST_VISIT and abs(np.angle(along_rows / own)) < _MOST_ROLL for first, own in starts
        )
        numbers.append(next((number for number, fits in enumerate(alike) if fits), len(starts)))
        if numbers[-1] == len(starts):
            starts.append((date, along_rows))
    return numbers


def blurred_onto_grid(own: OwnFrame, shape: tuple[int, int], sky: float, fwhm: float) -> Frame:
    """A frame on the fine grid, for a look. Its `sky` and `fwhm` are those of the fine grid's pixels."""
    frame, _ = soften(own.pixels(), fwhm=fwhm / OVERSAMPLING)
    return resample(frame, fine_to_own(own.to_grid, frame.image.shape), Box.of(shape), sky=sky * OVERSAMPLING**2)


def _mesh_over(box: Box) -> Array:
    """(points, 2): enough places across the box to fix a polynomial map."""
    x, y = np.meshgrid(np.linspace(box.x0, box.x1, 5), np.linspace(box.y0, box.y1, 5))
    return np.column_stack([x.ravel(), y.ravel()])
