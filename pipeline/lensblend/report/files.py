"""The file of each figure, and the job of drawing it, which a worker can do and whose result can be stored."""

from __future__ import annotations

import base64
import hashlib
from collections.abc import Mapping
from dataclasses import dataclass

from pydantic_core import to_json

from lensblend.data.arrays import Array
from lensblend.engine.records import Record
from lensblend.engine.storage import fingerprint
from lensblend.products.names import file_names
from lensblend.report.contents import Contents
from lensblend.report.figures import OF_A_MODEL, SHOWN_AS_DRAWN, FigureName, FigurePlan
from lensblend.report.marks import Figure

SUMMARY = "summary.png"


@dataclass(frozen=True)
class FigureJob:
    """A figure, and the formats to draw it in. The first is that of its file."""

    figure: Figure
    formats: tuple[str, ...]

    def key(self, library: str) -> str:
        """A fingerprint of all that is in the figure, and of `library`, matplotlib's version."""
        return fingerprint("figure", library, to_json(self, fallback=_digest).decode())


class DrawnFigure(Record):
    """The figure's file in base 64, and its SVG if the page shows that."""

    product: str
    svg: str


def figure_files(plan: FigurePlan, contents: Contents) -> dict[FigureName, str]:
    """The path of each figure's PDF, relative to the output folder."""
    datasets = file_names(contents.measured.bands)
    models = file_names(contents.modelled.models)
    files = {}
    for name in plan.figures:
        safe_names = models if name.kind in OF_A_MODEL else datasets
        ending = f"_{safe_names[name.subject]}" if name.subject else ""
        files[name] = f"figures/{name.kind}{ending}.pdf"
    return files


def figure_jobs(plan: FigurePlan, files: Mapping[FigureName, str]) -> dict[str, FigureJob]:
    """The job for summary.png and for each of `figure_files`, by its path."""
    jobs = {SUMMARY: FigureJob(plan.summary, ("png",))}
    for name, figure in plan.figures.items():
        jobs[files[name]] = FigureJob(figure, ("pdf", "svg") if name.kind in SHOWN_AS_DRAWN else ("pdf",))
    return jobs


def draw(job: FigureJob) -> DrawnFigure:
    """Draw the job's figure in each of its formats."""
    from lensblend.report.sheet import render  # matplotlib is slow to import, and a stored figure needs none

    files = render(job.figure, job.formats)
    product = base64.b64encode(files[job.formats[0]]).decode()
    return DrawnFigure(product=product, svg=files.get("svg", b"").decode())


def _digest(array: Array) -> str:
    return f"{array.dtype} {array.shape} {hashlib.sha256(array.tobytes()).hexdigest()}"
