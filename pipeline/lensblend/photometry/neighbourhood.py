"""The source and the stars around it in one dataset's reference, as the later steps take them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from lensblend.data.arrays import Array
from lensblend.photometry.point_sources import PointSources
from lensblend.photometry.source import Source


@dataclass(frozen=True)
class Neighbourhood:
    """The source and the stars around it. Positions are on the dataset's grid, and fluxes in its reference's unit."""

    source: Source
    xy: Array  # (stars, 2)
    flux: Array  # (stars,)
    resolved: Array  # (stars,): which are bright enough to count one by one
    confusion: float  # the `confusion_power` of the others
    blend_radius: float  # pixels: the light within it counts as the blend

    @property
    def resolved_stars(self) -> PointSources:
        """With offsets from the source."""
        return PointSources(self.flux, self.xy - self.source.position)[self.resolved]

    def arrays(self) -> dict[str, Array | float]:
        """The form in which an output folder stores it."""
        own = {name: value for name, value in vars(self).items() if name != "source"}
        return self.source.arrays() | own

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array]) -> Neighbourhood:
        """The inverse of `arrays`."""
        return cls(
            source=Source.from_arrays(arrays),
            xy=arrays["xy"],
            flux=arrays["flux"],
            resolved=arrays["resolved"],
            confusion=float(arrays["confusion"]),
            blend_radius=float(arrays["blend_radius"]),
        )
