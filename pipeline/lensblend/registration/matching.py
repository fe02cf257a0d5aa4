"""The map from the grid to a frame, from their stars alone or with a hint."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache
from itertools import pairwise

import numpy as np
from scipy.spatial import KDTree

from lensblend.data.transform import Transform
from lensblend.errors import FrameError
from lensblend.registration.solution import FEWEST_STARS, Astrometry, Hint, no_hint, refine
from lensblend.registration.stars import Stars
from lensblend.registration.triangles import Triangles, guess_pairs

_BRIGHTEST = 32  # stars, among which a plain shift is sought first
_MAJORITY = 20  # of those. No other map can then have as many
_DEPTHS = (48, 384, 2000)  # stars; nearly every frame yields to the first
_SHIFT_STARS = 300
_LARGEST_SHIFT = 60.0  # pixels
_SURE_STARS = 6  # with fewer, even the right field may fail to match


class StarMatcher:
    """Matches frames to one list of stars, whose triangles it keeps."""

    def __init__(self, grid: Stars) -> None:
        self.grid = grid
        self._triangles: dict[int, Triangles] = {}

    def __call__(self, frame: Stars, *, hint: Hint = no_hint) -> Astrometry:
        """The map from the grid to the frame that has these stars.

        Args:
            frame: its stars.
            hint: gives a map that may be off by a shift, or wholly wrong. It is asked only if stars are few or fail.

        Raises:
            FrameError: If the stars do not match.
        """
        if min(len(frame), len(self.grid)) < FEWEST_STARS:
            raise FrameError(f"only {min(len(frame), len(self.grid))} stars were found, too few to match")
        hint = cache(hint)
        for guess in self._guesses(frame, hint):
            if solution := refine(guess, self.grid, frame, hint):
                return solution
        raise FrameError(f"its {len(frame)} stars do not match the grid frame's {len(self.grid)}: {self._cause(frame)}")

    def _cause(self, frame: Stars) -> str:
        """The likeliest reason that the frame's stars do not match."""
        if 3 * len(frame) < len(self.grid):
            return "it may be clouded or out of focus"
        if min(len(frame), len(self.grid)) < _SURE_STARS:
            return "they are too few to tell from a chance match. Give larger frames, or declare them registered"
        return "it may show another field"

    def _guesses(self, frame: Stars, hint: Hint) -> Iterator[Transform]:
        """Rough maps from the grid to the frame, the cheapest and likeliest first."""
        yield from self._from_common_offset(frame)
        yield from self._from_triangles(frame, _DEPTHS[0])
        if through_sky := hint():
            yield from self._by_shifting(frame, through_sky)
        yield from self._by_shifting(frame, Transform.identity())
        for done, depth in pairwise(_DEPTHS):
            if max(len(frame), len(self.grid)) > done:
                yield from self._from_triangles(frame, depth)

    def _from_common_offset(self, frame: Stars) -> Iterator[Transform]:
        """An affine map, if most of the brightest stars have all moved alike, as they do in most series of frames."""
        points = self.grid.positions[:_BRIGHTEST]
        images = frame.positions[:_BRIGHTEST]
        tolerance = max(1.0, frame.fwhm / 2)
        offsets = (images @ (1, 1j))[:, None] - points @ (1, 1j)
        cells, counts = np.unique(np.round(offsets / tolerance), return_counts=True)
        in_frame, in_grid = np.nonzero(np.abs(offsets / tolerance - cells[counts.argmax()]) < 1.5)
        if len(in_grid) >= _MAJORITY:
            yield Transform.fit(points[in_grid], images[in_frame])

    def _from_triangles(self, frame: Stars, depth: int) -> Iterator[Transform]:
        """Affine maps from the similar triangles among that many of the brightest stars."""
        points = self.grid.positions
        images = frame.positions
        if depth not in self._triangles:
            self._triangles[depth] = Triangles.of(points[:depth])
        for pairs in guess_pairs(self._triangles[depth], Triangles.of(images[:depth])):
            yield Transform.fit(points[pairs[:, 0]], images[pairs[:, 1]])

    def _by_shifting(self, frame: Stars, rough: Transform) -> Iterator[Transform]:
        """A rough map, moved by the commonest offset between the stars that it predicts and those that are there."""
        predicted = rough(self.grid.positions)
        found = frame.positions
        low = found.min(axis=0) - _LARGEST_SHIFT
        high = found.max(axis=0) + _LARGEST_SHIFT
        in_reach = ((predicted > low) & (predicted < high)).all(axis=1)
        offsets = (found[:, None] - predicted[in_reach][:_SHIFT_STARS]).reshape(-1, 2)
        offsets = offsets[np.abs(offsets).max(axis=1) < _LARGEST_SHIFT]
        if len(offsets):
            votes = KDTree(offsets).query_ball_point(offsets, max(1.0, frame.fwhm / 3), return_length=True)
            yield rough.shifted(offsets[np.argmax(votes)])
