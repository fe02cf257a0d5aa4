"""The tables that say how the frames were sorted into datasets, and what each one's B and S allow for."""

from __future__ import annotations

import math

import numpy as np

from lensblend.coadd.motion import Motion
from lensblend.data.arrays import Array
from lensblend.report.contents import Contents
from lensblend.report.numbers import UNKNOWN, number, with_error
from lensblend.report.tables import TextTable

_MOVING = {
    "source": "Source",
    "blend": "Blend",
    "relative": "Blend less source",
    "together": "Both, at baseline",
}


def dataset_table(contents: Contents) -> TextTable:
    """Each dataset's telescope, camera, frames and pixels, the best measured first."""
    by_name = {summary.name: summary for summary in contents.datasets}
    rows = []
    for name in dict.fromkeys(name for name in [*contents.measured.bands, *by_name] if name in by_name):
        summary = by_name[name]
        calibration = contents.measured.bands.get(name)
        pictures = contents.pictures.get(name)
        is_sharp = any(row.dataset == name and contents.is_sharp_image(row.name) for row in contents.frames)
        row = [
            name,
            summary.band,
            summary.telescope or UNKNOWN,
            summary.camera or UNKNOWN,
            "the sharp image" if is_sharp else f"{len(contents.points(name))} of {summary.frame_count}",
            number(calibration.fwhm if calibration else None, ".2f"),
            number(calibration.blend_radius if calibration and calibration.blend_radius else None, ".1f"),
            own_pixels(pictures.jacobian) if pictures else UNKNOWN,
        ]
        rows.append(row)
    head = [
        "Dataset",
        "Band",
        "Telescope",
        "Camera",
        "Frames used",
        "FWHM (its px)",
        "Radius of F_b (its px)",
        "Pixels",
    ]
    return TextTable(head, rows)


def own_pixels(jacobian: Array) -> str:
    """A phrase on how a dataset's pixels lie on the main grid.

    Args:
        jacobian: Turns an offset in the main grid's pixels into one in the dataset's, shape (2, 2).
    """
    if np.allclose(jacobian, np.eye(2), atol=1e-6):
        return "the main grid"
    area = np.linalg.det(jacobian)
    to_main = np.linalg.inv(jacobian)
    angle = math.degrees(math.atan2(to_main[1, 0], to_main[0, 0]))
    mirrored = ", mirrored" if area < 0 else ""
    return f"{abs(area) ** -0.5:.2f} times the main grid’s, with x at {angle:z.0f}° to its x{mirrored}"


def term_table(contents: Contents) -> TextTable:
    """Which terms beyond the paper's two each dataset's fit kept, and why."""
    skies = contents.imaged.skies
    rows = [
        [name, choice.name, "kept" if choice.kept else "left out", choice.reason]
        for name in contents.measured.bands
        if name in skies
        for choice in skies[name].choices
    ]
    return TextTable(["Dataset", "Term", "In B and S", "Why"], rows)


def motion_table(contents: Contents, model: str) -> TextTable:
    """The motions of the model's source and blend, against the field's bright stars and along the main grid's axes."""
    unit, factor = ("mas", 1000 * contents.pixel_scale) if contents.pixel_scale else ("px", 1.0)

    def cells(motion: Motion) -> list[str]:
        return [with_error(factor * part.value, factor * part.error) for part in (motion.x, motion.y)]

    rows = [
        [f"{title}, in {contents.label(name)}", *cells(motion)]
        for name, images in contents.imaged.models[model].items()
        for field, title in _MOVING.items()
        if (motion := getattr(images.motions, field, None))
    ]
    return TextTable(["Proper motion", f"x ({unit} a year)", f"y ({unit} a year)"], rows)
