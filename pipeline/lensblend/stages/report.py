"""Stage 9: report.html, a PDF of each of its figures, summary.png, and the manuscript's tables."""

from __future__ import annotations

import base64
from dataclasses import replace

from lensblend.engine.context import Context, Rejected
from lensblend.engine.records import StageRecord
from lensblend.report.figures import plan_figures
from lensblend.report.files import DrawnFigure, FigureJob, draw, figure_files, figure_jobs
from lensblend.report.gather import gather
from lensblend.report.manuscript import manuscript_files
from lensblend.stages.inputs import report_inputs
from lensblend.stages.opening import open_verdicts

PAGE = "report.html"

inputs = report_inputs


def run(context: Context) -> StageRecord:
    """Draw the figures, then write the page that holds them and the manuscript's tables."""
    from lensblend.report.page import PageFigure, render_page

    contents = gather(open_verdicts(context.workspace), context.settings, context.workspace.root)
    plan = plan_figures(contents)
    files = figure_files(plan, contents)
    svgs, warnings = _write_figures(context, figure_jobs(plan, files), contents.versions["matplotlib"])
    drawn = {name: PageFigure(file, svgs[file]) for name, file in files.items() if file in svgs}
    page = render_page(replace(contents, warnings=contents.warnings + warnings), plan, drawn)
    with context.product(PAGE) as path:
        path.write_text(page, encoding="utf-8")
    for name, text in manuscript_files(contents).items():
        with context.product(name) as path:
            path.write_text(text, encoding="utf-8")
    return StageRecord(warnings=warnings)


def _write_figures(context: Context, jobs: dict[str, FigureJob], library: str) -> tuple[dict[str, str], list[str]]:
    """Each file's SVG, and a warning for each that failed: one figure is not worth the whole report."""
    keys = {file: job.key(library) for file, job in jobs.items()}
    drawings = context.each("figures", draw, {keys[file]: job for file, job in jobs.items()}, DrawnFigure)
    svgs = {}
    warnings = []
    for file, key in keys.items():
        if isinstance(drawing := drawings[key], Rejected):
            warnings.append(f"{file} could not be drawn, and is left out: {drawing.reason}")
            continue
        with context.product(file) as path:
            path.write_bytes(base64.b64decode(drawing.product))
        svgs[file] = drawing.svg
    return svgs, warnings
