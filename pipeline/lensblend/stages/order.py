"""The stages, in the order in which they run. Each reads all those before it."""

from lensblend.stages import ingest
from lensblend.stages.state import Stage

STAGES: list[Stage] = [ingest]
