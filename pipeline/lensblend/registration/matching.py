"""The map from the grid to a frame, from their stars alone or with a hint."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import pairwise

import numpy as np
from scipy.spatial import KDTree

from lensblend.data.transform import Transform
from lensblend.errors import FrameError
from lensblend.registration.solution import FEWEST_STARS, Astrometry, refine
from lensblend.registration.stars import Stars
from lensblend.registration.triangles import Triangles, guess_pairs

_DEPTHS = (48, 384, 2000)  # stars; nearly every frame yields to the first
_HINT_STARS = 300
_HINT_ERROR = 60.0  # pixels


class StarMatcher:
    """Matches frames to one list of stars, whose triangles it keeps."""

    def __init__(self, grid: Stars) -> None:
        self.grid = grid
        self._triangles: dict[int, Triangles] = {}

    def __call__(self, frame: Stars, *, hint: Callable[[], Transform | None] = lambda: None) -> Astrometry:
        """`hint` gives a map that may be off by a shift, or wholly wrong. It is asked only if the bright stars fail."""
        if min(len(frame), len(self.grid)) < FEWEST_STARS:
            raise FrameError(f"only {min(len(frame), len(self.grid))} stars were found, too few to match")
        for guess in self._guesses(frame, hint):
            if solution := refine(guess, self.grid, frame):
                return solution
        cause = "be clouded or out of focus" if 3 * len(frame) < len(self.grid) else "show another field"
        raise FrameError(f"its {len(frame)} stars do not match the grid frame's {len(self.grid)}: it may {cause}")

    def _guesses(self, frame: Stars, hint: Callable[[], Transform | None]) -> Iterator[Transform]:
        yield from self._from_triangles(frame, _DEPTHS[0])
        if rough := hint():
            yield from self._from_hint(frame, rough)
        for done, depth in pairwise(_DEPTHS):
            if max(len(frame), len(self.grid)) > done:
                yield from self._from_triangles(frame, depth)

    def _from_triangles(self, frame: Stars, depth: int) -> Iterator[Transform]:
        """Affine maps from the similar triangles among that many of the brightest stars."""
        points = self.grid.positions
        images = frame.positions
        if depth not in self._triangles:
            self._triangles[depth] = Triangles.of(points[:depth])
        for pairs in guess_pairs(self._triangles[depth], Triangles.of(images[:depth])):
            yield Transform.fit(points[pairs[:, 0]], images[pairs[:, 1]])

    def _from_hint(self, frame: Stars, rough: Transform) -> Iterator[Transform]:
        """The hint, moved by the commonest offset between the stars that it predicts and those that are there."""
        predicted = rough(self.grid.positions)
        images = frame.positions
        inside = ((predicted > images.min(axis=0)) & (predicted < images.max(axis=0))).all(axis=1)
        offsets = (images[:, None] - predicted[inside][:_HINT_STARS]).reshape(-1, 2)
        offsets = offsets[np.abs(offsets).max(axis=1) < _HINT_ERROR]
        if len(offsets):
            votes = KDTree(offsets).query_ball_point(offsets, max(1.0, frame.fwhm / 3), return_length=True)
            yield rough.shifted(offsets[np.argmax(votes)])
