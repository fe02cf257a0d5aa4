"""Read calibration frames into a master, a strip at a time, so that memory does not grow with their number."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from lensblend.calibration.maps import sample
from lensblend.calibration.masters import Masters, bad_in_flat, clipped_mean, hot_in_dark
from lensblend.data.arrays import Array, robust_sigma
from lensblend.data.box import Box
from lensblend.errors import FrameError
from lensblend.io.exposure import Exposure
from lensblend.io.overscan import measure_overscan, overscan_image, read_trimmed
from lensblend.io.planes import PlaneAddress
from lensblend.io.readers import open_pixels
from lensblend.io.recipe import Layout

STRIP_VALUES = 2**23  # held at once, over all the frames


@dataclass(frozen=True)
class MasterImage:
    """A master bias, dark or flat."""

    image: Array  # of the trimmed shape, with NaN at bad pixels
    scatter: float | None  # of one frame about it, in the image's unit
    skipped: dict[str, str]  # a reason for each file left out


@dataclass(frozen=True)
class _CalibrationFrame:
    """One calibration frame, and what turns it into a measure of the master."""

    path: Path
    plane: PlaneAddress
    layout: Layout
    overscan: Array
    masters: Masters
    zero: float = 0.0
    scale: float = 1.0

    def read(self, box: Box) -> Array:
        """A box of the trimmed frame, less its masters and its zero, and times its scale."""
        with open_pixels(self.path, self.plane) as stored:
            pixels = read_trimmed(stored, self.layout, box)
        replace(self.masters.cut(box), overscan=overscan_image(box, self.layout, self.overscan)).apply(pixels)
        return (pixels - np.float32(self.zero)) * np.float32(self.scale)


def make_master(
    frames: Sequence[tuple[Path, Exposure]],
    layout: Layout,
    *,
    bias: Array | None = None,
    dark: Array | None = None,
    dark_exposure: float | None = None,
) -> MasterImage:
    """Combine frames of one kind, for science frames of this layout.

    Args:
        frames: Each one's file and header.
        layout: That of the science frames.
        bias: The master bias to subtract first, in counts.
        dark: The master dark to subtract first, in counts.
        dark_exposure: The seconds from which `dark` is scaled to each frame's own time. With None it is not scaled.

    Returns:
        A flat has a median of 1. A dark is for its first frame's exposure time.

    Raises:
        FrameError: If no frame is of use.
    """
    layers = []
    skipped = {}
    _, first = frames[0]
    for path, exposure in frames:
        seconds = _seconds(exposure)
        masters = Masters(bias, dark, seconds / dark_exposure if dark_exposure else 1.0)
        try:
            layer = _prepare(path, exposure, layout, masters)
        except FrameError as error:
            skipped[path.name] = str(error)
        else:
            is_timed_dark = exposure.kind == "dark" and seconds and (bias is not None or layout.amplifiers)
            layers.append(replace(layer, scale=_seconds(first) / seconds) if is_timed_dark else layer)
    if not layers:
        name, reason = next(iter(skipped.items()))
        raise FrameError(f"none of the {len(frames)} is of use ({name}: {reason})")
    master = _combine(layers, layout.trim.shape)
    if first.kind == "flat":
        master.image[bad_in_flat(master.image)] = np.nan
    elif first.kind == "dark":
        master.image[hot_in_dark(master.image)] = np.nan
    return replace(master, skipped=skipped)


def _seconds(exposure: Exposure) -> float:
    return exposure.facts.exposure.value if exposure.facts.exposure else 0.0


def _prepare(path: Path, exposure: Exposure, layout: Layout, masters: Masters) -> _CalibrationFrame:
    """Find what must be subtracted from one calibration frame, and for a flat what brings its median to 1.

    Args:
        path: Its file.
        exposure: What its headers say.
        layout: That of the science frames. The calibration frame has it too, or is trimmed already.
        masters: The bias and dark to subtract, unless that has been done.

    Raises:
        FrameError: If it is blank, or is a flat that is saturated or too faint.
    """
    facts, kind = exposure.facts, exposure.kind
    is_trimmed = exposure.layout.shape != layout.shape
    own = Layout.whole(layout.trim.shape) if is_trimmed else layout
    with open_pixels(path, exposure.plane) as pixels:
        stored = sample(read_trimmed(pixels, own))
        ceiling = pixels.ceiling
        overscan = measure_overscan(pixels, own).levels
    if not stored.size:
        raise FrameError("it has no data")
    level = float(np.median(stored))
    if _is_zeroed(exposure, level, masters.bias):
        masters = Masters() if kind == "flat" and facts.is_master else replace(masters, bias=None)
    if "dark" in facts.done or (kind == "flat" and level < 10):
        masters = Masters()
    layer = _CalibrationFrame(path, exposure.plane, own, overscan, masters)
    if kind == "bias" and is_trimmed and layout.amplifiers:
        return replace(layer, zero=level)  # the science frames' own overscan gives the level
    if kind != "flat":
        return layer
    saturation = facts.saturation.value if facts.saturation else ceiling
    if saturation and not facts.is_master and level > 0.9 * saturation:
        raise FrameError("it is saturated")
    light = layer.read(Box.of(own.trim.shape))
    values = sample(light)
    steps = sample(np.diff(light[:: max(1, len(light) // 64)]))  # between neighbours: √2 times the noise
    if not steps.size or np.median(values) <= 15 * robust_sigma(steps) / np.sqrt(2):
        raise FrameError("it is too faint for a flat")
    return replace(layer, scale=1 / float(np.median(values)))


def _is_zeroed(exposure: Exposure, level: float, bias: Array | None) -> bool:
    """Whether the bias has been taken from it already. Programs differ on whether it is, from a master dark."""
    if "bias" in exposure.facts.done or (exposure.facts.is_master and exposure.kind == "flat"):
        return True
    return bias is not None and exposure.kind == "dark" and level < 0.5 * np.median(sample(bias))


def _combine(layers: list[_CalibrationFrame], shape: tuple[int, int]) -> MasterImage:
    """The frames' clipped mean, of this (rows, columns) shape, and their scatter, from the first two."""
    image = np.empty(shape, np.float32)
    height = max(1, STRIP_VALUES // (len(layers) * shape[1]))
    scatters = []
    for y0 in range(0, shape[0], height):
        box = Box(0, y0, shape[1], min(y0 + height, shape[0]))
        stack = np.stack([layer.read(box) for layer in layers])
        stack[~np.isfinite(stack)] = np.nan
        image[box.y0 : box.y1] = clipped_mean(stack)
        if len(layers) > 1 and (misses := sample(stack[0] - stack[1])).size:
            scatters.append(robust_sigma(misses) / np.sqrt(2))
    return MasterImage(image, float(np.median(scatters)) if scatters else None, skipped={})
