"""The page's table of frames: what each stage found of each, and its difference image at the source."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import constants

from lensblend.data.arrays import Array
from lensblend.photometry.points import Flag, Point
from lensblend.report.contents import Contents, FrameRow
from lensblend.report.numbers import UNKNOWN, number
from lensblend.report.stretch import Stretch, finite_median, png_uri

MOST_STAMPS = 1000  # on the page, so that it opens at once however many frames there are

_STAMP_SIDE = 32  # larger stamps are binned, so that each costs the page about a kilobyte


@dataclass(frozen=True)
class FrameLine:
    """One frame's line in the table. `cells` follow the `headings`, and `stamp` is a PNG in a data URI."""

    cells: list[str]
    remark: str
    set_aside: bool
    stamp: str | None


def headings(contents: Contents) -> list[str]:
    """Those of a `FrameLine`'s cells."""
    of_source = ["File", "Dataset", "HJD", f"Flux ({contents.unit()})", "FWHM (px)"]
    return [*of_source, "Sky", "Scale", "Scale check (%)", "Registration (px)", "Kernel χ²"]


def frame_lines(contents: Contents) -> list[FrameLine]:
    """A line for every science frame."""
    points = {point.name: point for point in contents.measured.points}
    stamps = dict(_stamps(contents))
    lines = []
    for row in contents.frames:
        point = points.get(row.name)
        cells = [
            row.name,
            row.dataset or UNKNOWN,
            number(row.hjd, ".4f"),
            number(contents.flux(point) if point else None, "z.1f"),
            number(point.fwhm if point else row.fwhm, ".2f"),
            number(row.sky, "z.1f"),
            number(row.scale, ".3f"),
            number(row.scale_offset and 100 * row.scale_offset, "+z.2f"),
            number(row.registration, ".3f"),
            number(row.kernel_chi2, ".2f"),
        ]
        is_unused = point is None and not contents.is_sharp_image(row.name)
        lines.append(FrameLine(cells, _remark(contents, row, point), is_unused, stamps.get(row.name)))
    return lines


def _remark(contents: Contents, row: FrameRow, point: Point | None) -> str:
    """Why the frame was set aside; or its flags, and its part in the reference and in the fits."""
    if contents.is_sharp_image(row.name):
        return "the sharp image"
    if point is None:
        return f"Set aside: {row.reason}" if row.reason else "Not measured"
    remarks = ["in the reference"] if row.in_reference else []
    remarks += [str(flag.name).lower().replace("_", " ") for flag in Flag(point.flag)]
    if rejecting := [name for name, model in contents.modelled.models.items() if row.name in model.outliers]:
        remarks.append(f"an outlier to {', '.join(rejecting)}")
    return "; ".join(remarks)


def _stamps(contents: Contents) -> Iterator[tuple[str, str]]:
    """The name of each frame that gets a stamp, with that as a PNG in a data URI."""
    shown = _frames_with_stamps(contents.measured.points)
    for dataset, pictures in contents.pictures.items():
        points = enumerate(contents.points(dataset))
        stamps = {point.name: _binned(pictures.stamps[index]) for index, point in points if point.name in shown}
        if stamps:
            stretch = _stamp_stretch(list(stamps.values()))
            yield from ((name, png_uri(stretch.levels(stamp))) for name, stamp in stamps.items())


def _frames_with_stamps(points: list[Point]) -> set[str]:
    """The names of at most `MOST_STAMPS` frames: the flagged ones first, and then a sample of all dates."""
    # The fractions of multiples of the golden ratio spread any number of first choices evenly over the dates.
    ranked = sorted(range(len(points)), key=lambda index: (not points[index].flag, index * constants.golden % 1))
    return {points[index].name for index in ranked[:MOST_STAMPS]}


def _stamp_stretch(stamps: list[Array]) -> Stretch:
    """One stretch for a dataset's differences, which runs from the noise to all but the brightest."""
    sizes = [np.abs(stamp[np.isfinite(stamp)]) for stamp in stamps]
    typical = finite_median(np.array([finite_median(size) for size in sizes]))
    soft = Stretch.showing(0, noise=2 * typical).soft
    bright = float(np.percentile([size.max(initial=0) for size in sizes], 85))
    return Stretch(soft, max(4 * soft, bright))


def _binned(stamp: Array) -> Array:
    """A square stamp, averaged in blocks until it is at most `_STAMP_SIDE` across."""
    factor = math.ceil(len(stamp) / _STAMP_SIDE)
    side, spare = divmod(len(stamp), factor)
    kept = slice(spare // 2, spare // 2 + side * factor)
    return stamp[kept, kept].reshape(side, factor, side, factor).mean(axis=(1, 3))
