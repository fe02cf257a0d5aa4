"""The source's position and PSF in one dataset, with their errors."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from lensblend.data.arrays import Array, Position

_STORED_AS = {"reference_noise": "blemish"}  # its name in the output folder's format


@dataclass(frozen=True)
class Source:
    """What all the differences together say of the source. The stamps are square, of odd side, and centred on it."""

    position: Position  # on the dataset's grid
    position_err: float  # pixels, on each axis
    psf: Array  # in the reference; it sums to 1
    psf_errors: Array  # a stack of independent 1σ changes to it
    reference_noise: Array  # the reference's noise under the source, which every difference holds
    jitter: Array  # a stack of independent 1σ changes by which a single frame's PSF misses its model
    # A stack of independent 1σ images, in the unit of flux, that a detector's faults leave in B. Mostly there are none.
    detector_errors: Array

    def arrays(self) -> dict[str, Array | float]:
        """The form in which an output folder stores it."""
        return {_STORED_AS.get(name, name): value for name, value in vars(self).items()}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array]) -> Source:
        """The inverse of `arrays`."""
        x, y = map(float, arrays["position"])
        return cls(
            position=(x, y),
            position_err=float(arrays["position_err"]),
            psf=arrays["psf"],
            psf_errors=arrays["psf_errors"],
            reference_noise=arrays[_STORED_AS["reference_noise"]],
            jitter=arrays["jitter"],
            detector_errors=arrays.get("detector_errors", arrays["jitter"][:0]),
        )
