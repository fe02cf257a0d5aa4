"""A PSF that came with the frames, or from the user."""

from __future__ import annotations

from dataclasses import dataclass

from lensblend.data.arrays import Array


@dataclass(frozen=True, eq=False)
class SuppliedPsf:
    """The image of a star, in the orientation of the frames. Its sum, its centre and its seeing do not matter."""

    image: Array  # (rows, columns), finite
    oversampling: float = 1.0  # its samples for each pixel of the frames, along each axis
