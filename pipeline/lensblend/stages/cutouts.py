"""Reading parts of the subtracted frames back from the output folder."""

from __future__ import annotations

import numpy as np
from numba import njit

from lensblend.arrays import Array, Box, Position
from lensblend.pixels import LEAST_FLOOR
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
        stored, image = box.cut(self._difference, _HALF_NAN), box.cut(self.frame.image)
        noise, inverse = self.frame.noise, 1 / self._scale
        parts = stored, _HALF_TO_SINGLE, self._unit, image, self.kernel.background(box)
        difference, stars, variance, slope = _separate(*parts, noise.floor, noise.slope, *noise.blocks_of(box), inverse)
        return Cutout(box, difference, stars, variance, slope, self.kernel.at(kernel_at or box.centre) * inverse)


@njit(cache=True, error_model="numpy")
def _separate(
    stored: Array,
    table: Array,
    unit: np.float32,
    image: Array,
    background: Array,
    floors: Array,
    slopes: Array,
    block_rows: Array,
    block_columns: Array,
    inverse: np.float32,
) -> Array:
    """A `Cutout`'s four planes, in one pass over the pixels."""
    planes = np.empty((4, *image.shape), np.float32)
    floor, slope = np.empty((2, image.shape[1]), np.float32)
    for y in range(len(image)):
        if y == 0 or block_rows[y] != block_rows[y - 1]:
            floor[:], slope[:] = floors[block_rows[y]][block_columns], slopes[block_rows[y]][block_columns]
        for x in range(len(floor)):
            planes[0, y, x] = table[stored[y, x]] * unit
        for x in range(len(floor)):
            difference = planes[0, y, x]
            # Where the difference is masked the frame's stand-in serves: it only sets the variance of unused pixels.
            model = image[y, x] if np.isnan(difference) else image[y, x] - difference
            model = background[y, x] if np.isnan(model) else model
            planes[0, y, x] = difference * inverse
            planes[1, y, x] = (model - background[y, x]) * inverse
            planes[2, y, x] = max(floor[x] + slope[x] * model, np.float32(LEAST_FLOOR) * floor[x]) * inverse * inverse
            planes[3, y, x] = slope[x] * inverse
    return planes
