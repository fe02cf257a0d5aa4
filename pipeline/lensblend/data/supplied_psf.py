"""A PSF that came with the frames, or from the user."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from lensblend.data.arrays import Array


@dataclass(frozen=True, eq=False)
class SuppliedPsf:
    """The image of a star on a sky of zero. Its sum, its centre and its seeing do not matter."""

    image: Array  # (rows, columns), finite
    oversampling: float = 1.0  # its samples for each pixel of the frames, along each axis
    # (2, 2): turns a direction on the dataset's grid into one on the image. It differs only for a frame that is turned.
    orientation: Array = field(default_factory=lambda: np.eye(2))
