"""The source and the stars around it in one dataset's reference, as the later steps take them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from lensblend.data.arrays import Array
from lensblend.photometry.check_stars import CLEARANCE
from lensblend.photometry.point_sources import PointSources
from lensblend.photometry.psf import fwhm_of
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
    # In a sparse field, the stars that proved to be constant point sources, from as far out as need be. Else None.
    proven_stars: PointSources | None = None

    @property
    def check_stars(self) -> PointSources:
        """The stars clear of the source on which errors and the PSF can be checked, with positions on the grid."""
        stars = PointSources(self.flux, self.xy)[self.resolved] if self.proven_stars is None else self.proven_stars
        distance = np.linalg.norm(stars.xy - self.source.position, axis=1)
        return stars[(stars.flux > 0) & (distance > CLEARANCE * fwhm_of(self.source.psf))]

    @property
    def resolved_stars(self) -> PointSources:
        """With offsets from the source."""
        return PointSources(self.flux, self.xy - self.source.position)[self.resolved]

    def arrays(self) -> dict[str, Array | float]:
        """The form in which an output folder stores it."""
        own = {name: value for name, value in vars(self).items() if name not in ("source", "proven_stars")}
        if self.proven_stars is not None:
            own["proven_stars"] = self.proven_stars.rows()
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
            proven_stars=PointSources.from_rows(arrays["proven_stars"]) if "proven_stars" in arrays else None,
        )
