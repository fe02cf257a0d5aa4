"""What `rescale` found."""

from lensblend.engine.records import StageRecord
from lensblend.records.match import MatchedFrame
from lensblend.subtraction.scale import FluxScale


class ScaledFrame(MatchedFrame):
    scaled: FluxScale


class Rescaled(StageRecord):
    frames: list[ScaledFrame]  # in order of time
