"""The tie between two cameras' grids as a world coordinate system, in the form that astropy and reproject take."""

from __future__ import annotations

from typing import Any

import numpy as np
from astropy import units
from astropy.wcs.wcsapi import BaseLowLevelWCS, HighLevelWCSMixin

from lensblend.data.arrays import Array
from lensblend.data.box import Box
from lensblend.data.transform import Transform


class TieWCS(BaseLowLevelWCS, HighLevelWCSMixin):
    """The WCS of an image that covers `box` of a grid. Its world is another grid's pixels, which `tie` maps onto.

    The stars fix that map to hundredths of a pixel, where the headers' own WCS may be pixels off, or absent.
    """

    pixel_n_dim = 2
    world_n_dim = 2
    world_axis_physical_types = ("custom:x", "custom:y")
    world_axis_units = ("pix", "pix")
    world_axis_object_components = (("x", 0, "value"), ("y", 0, "value"))

    def __init__(self, tie: Transform, box: Box) -> None:
        self._tie = tie
        self._box = box
        self._corner = np.array([box.x0, box.y0])

    @property
    def low_level_wcs(self) -> TieWCS:
        return self

    @property
    def world_axis_object_classes(self) -> dict[str, Any]:
        return dict.fromkeys("xy", (units.Quantity, (), {"unit": units.pix}))

    def pixel_to_world_values(self, x: Array, y: Array) -> tuple[Array, Array]:
        """The other grid's x and y, at the image's 0-based x and y. All four have one shape."""
        world = self._tie(_as_points(x, y) + self._corner)
        return _as_axes(world, np.shape(x))

    def world_to_pixel_values(self, x: Array, y: Array) -> tuple[Array, Array]:
        """The inverse of `pixel_to_world_values`."""
        world = _as_points(x, y)
        on_grid = world if self._tie.is_identity else self._tie.inverse(world, near=self._box.centre)
        return _as_axes(on_grid - self._corner, np.shape(x))


def _as_points(x: Array, y: Array) -> Array:
    return np.column_stack([np.ravel(x), np.ravel(y)])


def _as_axes(points: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
    return points[:, 0].reshape(shape), points[:, 1].reshape(shape)
