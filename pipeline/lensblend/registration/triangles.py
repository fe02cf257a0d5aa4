"""First guesses at which star is which, from similar triangles: blind to shift, rotation, scale and flips."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy.spatial import KDTree

from lensblend.data.arrays import Array

_NEIGHBOURS = 5
_FEWEST = 12  # stars in the sparsest layer
_SHAPE_TOLERANCE = 0.02
_LOOKALIKES = 4
_VOTE_CELL = 0.05  # in the log of the scale, in radians, and as a share of the field
_MOST_GUESSES = 6
_WIDEST_SCALE = 12.0


@dataclass(frozen=True)
class Triangles:
    """Triangles of neighbouring stars. `corners` index `points`, which are x + iy, and face ever longer sides."""

    points: Array  # (stars,)
    corners: Array  # (triangles, 3)
    shapes: Array  # (triangles, 2): the two shorter sides over the longest

    @classmethod
    def of(cls, positions: Array) -> Triangles:
        """The triangles of stars whose (stars, 2) positions are in order of brightness.

        They come in layers, each with half the stars of the last. Two lists of unlike depth or area then still have
        layers of like density on the sky, in which a star has the same neighbours.
        """
        counts = [len(positions)]
        while counts[-1] >= 2 * _FEWEST:
            counts.append(counts[-1] // 2)
        corners = np.sort(np.concatenate([_among_neighbours(positions[:count]) for count in counts]), axis=1)
        labels = corners @ len(positions) ** np.arange(3)  # one integer for each distinct triangle
        _, distinct = np.unique(labels, return_index=True)
        corners = corners[distinct]

        points = positions @ np.array([1, 1j])
        sides = np.abs(points[corners[:, [1, 2, 0]]] - points[corners[:, [2, 0, 1]]])
        order = np.argsort(sides, axis=1)
        corners, sides = np.take_along_axis(corners, order, 1), np.take_along_axis(sides, order, 1)
        sound = sides[:, 0] + sides[:, 1] > 1.02 * sides[:, 2]  # a flat triangle has no handedness
        return cls(points, corners[sound], sides[sound, :2] / sides[sound, 2:])

    @cached_property
    def tree(self) -> KDTree:
        return KDTree(self.shapes)


def _among_neighbours(positions: Array) -> Array:
    """(triangles, 3): the indices of each star and of every two of its nearest neighbours."""
    count = min(_NEIGHBOURS + 1, len(positions))
    nearest = KDTree(positions).query(positions, count)[1]
    return nearest[:, [(0, *pair) for pair in combinations(range(1, count), 2)]].reshape(-1, 3)


def guess_pairs(grid: Triangles, frame: Triangles) -> Iterator[Array]:
    """Guesses at which star is which, the likeliest first.

    Each pair of similar triangles votes for the shift, rotation and scale that it implies.

    Yields:
        (pairs, 2): the index of a star in the grid's list and in the frame's, for stars that agree on one such map.
    """
    if not len(grid.corners) or not len(frame.corners):
        return
    distance, alike = grid.tree.query(frame.shapes, _LOOKALIKES, distance_upper_bound=_SHAPE_TOLERANCE)
    found = np.isfinite(distance)
    most_alike_first = np.argsort(distance[found], kind="stable")
    grid_corners = grid.corners[alike[found][most_alike_first]]
    frame_corners = frame.corners[np.nonzero(found)[0][most_alike_first]]

    cells, plausible = _vote_cells(grid.points[grid_corners], frame.points[frame_corners], grid.points)
    pairs = np.stack([grid_corners, frame_corners], axis=-1)[plausible]
    _, cell_of, votes = np.unique(cells[plausible], return_inverse=True, return_counts=True)
    for cell in np.argsort(-votes, kind="stable")[:_MOST_GUESSES]:
        voters = pairs[cell_of == cell]
        distinct, repeats = np.unique(voters.reshape(-1, 2), axis=0, return_counts=True)
        # A chance triangle can fall in the right cell, but hardly shares a pair of stars with another.
        yield distinct[repeats > 1] if np.count_nonzero(repeats > 1) > 3 else voters[0]


def _vote_cells(in_grid: Array, in_frame: Array, field: Array) -> tuple[Array, Array]:
    """Bin the maps that pairs of triangles imply. All positions are x + iy, in pixels.

    Args:
        in_grid: (pairs, 3), the corners of each pair's triangle in the grid.
        in_frame: (pairs, 3), and of its triangle in the frame.
        field: (stars,), all the grid's stars.

    Returns:
        One integer for each pair, equal where the maps are about the same; and whether its scale is plausible.
    """
    flipped = _is_clockwise(in_grid) != _is_clockwise(in_frame)
    field_radius = np.abs(field - field.mean()).max()
    in_grid = (in_grid - field.mean()) / field_radius
    in_grid = np.where(flipped[:, None], in_grid.conj(), in_grid)

    # The least-squares fit of in_frame = factor × (in_grid + 2 × shift), where the factor turns and scales.
    arms = in_grid - in_grid.mean(axis=1, keepdims=True)
    factor = (in_frame * arms.conj()).sum(axis=1) / (np.abs(arms) ** 2).sum(axis=1)
    shift = (in_frame.mean(axis=1) / factor - in_grid.mean(axis=1)) / 2
    log_scale = np.log(np.abs(factor) / field_radius)

    # Cells are centred on unit scale and on quarter turns, which are by far the commonest answers.
    angle = np.rint(np.angle(factor) / (2 * np.pi) * 128) % 128
    bins = np.rint([log_scale / _VOTE_CELL, angle, shift.real / _VOTE_CELL, shift.imag / _VOTE_CELL]).astype(np.int64)
    return flipped + 2 * (4096 ** np.arange(4) @ bins), np.abs(log_scale) < np.log(_WIDEST_SCALE)


def _is_clockwise(corners: Array) -> Array:
    """For each triangle, whether its (triangles, 3) corners, as x + iy, run clockwise."""
    return ((corners[:, 1] - corners[:, 0]).conj() * (corners[:, 2] - corners[:, 0])).imag < 0
