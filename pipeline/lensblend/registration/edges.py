"""The rows and columns at a detector's edge that do not see the sky as the rest do."""

from __future__ import annotations

import numpy as np

from lensblend.data.arrays import Array, median, robust_sigma, row_medians
from lensblend.data.box import Box
from lensblend.data.frame import Defect, Frame

_DEPTH = 24  # lines from each edge that may be trimmed
_SAMPLES = 256  # pixels along each line


def trim_edges(frame: Frame, section: Box, shape: tuple[int, int]) -> Frame:
    """Mark as without data the outermost lines that glow or are dark along their whole length.

    They move across the grid with the dithers, and in a sparse field they outshine the stars in a kernel fit.

    Args:
        frame: the pixels of `section`.
        section: a part of the whole frame. Only the sides that it shares with that frame are trimmed.
        shape: the whole frame's rows and columns.
    """
    mask = frame.mask.copy()
    # Each side, with views that put it in the first rows.
    sides = (
        (section.y0 == 0, frame.image, mask),
        (section.y1 == shape[0], frame.image[::-1], mask[::-1]),
        (section.x0 == 0, frame.image.T, mask.T),
        (section.x1 == shape[1], frame.image.T[::-1], mask.T[::-1]),
    )
    for at_edge, image, marks in sides:
        if at_edge and len(image) >= 4 * _DEPTH:
            marks[: _odd_lines(image)] |= np.uint8(Defect.NO_DATA)
    return Frame(frame.image, mask, frame.noise)


def _odd_lines(image: Array) -> int:
    """How many of the first rows lie far from the level of those further in."""
    lines = image[: 2 * _DEPTH, :: 1 + image.shape[1] // _SAMPLES]
    levels = row_medians(lines)
    inner = lines[_DEPTH:]
    # The scatter among pixels includes the crowd of stars, which a line's median cannot stray beyond by chance.
    odd = np.abs(levels[:_DEPTH] - median(levels[_DEPTH:])) > 1.5 * robust_sigma(inner)
    return int(np.argmin(odd))  # none if all are odd: that is a slope of the sky, and no edge
