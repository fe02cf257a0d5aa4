"""What `rescale` found."""

from lensblend.data.flux_unit import COUNTS, FluxUnit
from lensblend.engine.records import StageRecord
from lensblend.records.match import MatchedFrame
from lensblend.subtraction.scale import FluxScale


class ScaledFrame(MatchedFrame):
    scaled: FluxScale


class Rescaled(StageRecord):
    frames: list[ScaledFrame]  # in order of time
    units: dict[str, FluxUnit] = {}  # by dataset: that of its reference, and so of its fluxes and images

    def unit_of(self, dataset: str) -> FluxUnit:
        """A dataset's unit. Releases 0.1 and 0.2 recorded none."""
        return self.units.get(dataset, COUNTS)
