"""Reading parts of the subtracted frames back from the output folder."""

from __future__ import annotations

import numpy as np

from lensblend.arrays import Array, Box, Position
from lensblend.records.match import MatchedFrame
from lensblend.stages.register import open_frame
from lensblend.subtraction.cutout import Cutout
from lensblend.subtraction.kernel import Kernel
from lensblend.workspace import Workspace

# Converting through a table is several times quicker than numpy's cast from half precision.
_HALF_TO_SINGLE = np.arange(2**16, dtype=np.uint16).view(np.float16).astype(np.float32)
_HALF_NAN = int(np.float16(np.nan).view(np.uint16))


class SubtractedFrame:
    """One frame, opened for reading. It holds files open, so keep few alive at a time."""

    def __init__(self, workspace: Workspace, record: MatchedFrame, *, scale: float = 1.0) -> None:
        store = workspace.store("match")
        self.frame = open_frame(workspace, record.registered)
        self.kernel = Kernel.from_arrays(store.load(record.key))
        self._difference = store.open_image(record.key, "difference").view(np.uint16)
        self._unit, self._scale = np.float32(record.subtracted.unit), np.float32(scale)

    def stamps(self, centres: Array, radius: int) -> tuple[Array, Array]:
        """The difference and the frame's model around many stars at once, in the frame's units. NaN where masked."""
        offsets = np.arange(-radius, radius + 1)
        x, y = (centres[:, axis, None].round().astype(int) + offsets for axis in (0, 1))
        rows, columns = self.kernel.shape
        # The differences are masked along their edges, so the edge stands for all beyond it.
        pixels = np.clip(y, 0, rows - 1)[:, :, None], np.clip(x, 0, columns - 1)[:, None, :]
        difference = _HALF_TO_SINGLE.take(self._difference[pixels]) * self._unit
        return difference, self.frame.image[pixels] - difference

    def cutout(self, box: Box, *, kernel_at: Position | None = None) -> Cutout:
        """The box may reach beyond the frame. The kernel is that at its centre, unless another place is given."""
        difference = _HALF_TO_SINGLE.take(box.cut(self._difference, _HALF_NAN))
        difference *= self._unit
        background, model = self.kernel.background(box), box.cut(self.frame.image)
        # Where the difference is masked the frame's stand-in serves: it only sets the variance of unused pixels.
        np.subtract(model, difference, out=model, where=~np.isnan(difference))
        np.copyto(model, background, where=np.isnan(model))
        variance, inverse = self.frame.noise.variance(model, box), 1 / self._scale
        model -= background
        for image, factor in ((difference, inverse), (model, inverse), (variance, inverse**2)):
            image *= factor
        slope = self.frame.noise.slope_in(box) * inverse
        return Cutout(box, difference, model, variance, slope, self.kernel.at(kernel_at or box.centre) * inverse)
