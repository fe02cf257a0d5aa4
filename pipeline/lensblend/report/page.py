"""report.html: one file that needs no network. The templates escape all text, so a name can hold anything."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from jinja2 import Environment, PackageLoader, StrictUndefined

from lensblend.data.value import SIGNIFICANT
from lensblend.inference.verdict import conclusion, standing
from lensblend.report import datasets, frame_table, numbers, posterior, source_light, tables, values, words
from lensblend.report.contents import Contents
from lensblend.report.figures import FigureName, FigurePlan
from lensblend.report.remarks import without_repeats
from lensblend.report.scan import MOST_SIGMAS
from lensblend.report.stretch import NO_DATA, PALETTE, data_uri, png_uri
from lensblend.report.symbols import to_html


@dataclass(frozen=True)
class PageFigure:
    """A figure that was drawn, as the page needs it."""

    file: str  # the PDF's name, for the caption
    svg: str  # empty where the page shows the figure in its own way


def render_page(contents: Contents, plan: FigurePlan, drawn: Mapping[FigureName, PageFigure]) -> str:
    """The text of report.html. A figure of the plan that is not in `drawn` is left out."""
    template = _environment().get_template("page.html")
    return template.render(
        contents=contents,
        plan=plan,
        drawn=drawn,
        styles=contents.model_styles,
        warnings=without_repeats(contents.warnings),
    )


def render_summary(contents: Contents, picture: str) -> str:
    """A fragment of HTML for a notebook: the headline, the `picture` in this data URI, and the table of values."""
    template = _environment().get_template("notebook.html")
    return template.render(contents=contents, picture=picture, warnings=without_repeats(contents.warnings))


def _environment() -> Environment:
    """Jinja, with the modules that make the page's text and the filters that format it."""
    environment = Environment(
        loader=PackageLoader("lensblend.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "prose": to_html,
        "standing": standing,
        "conclusion": conclusion,
        "number": numbers.number,
        "entry": values.entry_text,
        "counted": numbers.counted,
        "percent": lambda share: f"{100 * min(max(share, 0), 1):.2f}%",
        "png": png_uri,
        "svg": lambda text: data_uri("image/svg+xml", text.encode()),
    }
    environment.globals |= {
        "datasets": datasets,
        "frame_table": frame_table,
        "posterior": posterior,
        "source_light": source_light,
        "tables": tables,
        "values": values,
        "words": words,
        "significant": SIGNIFICANT,
        "most_sigmas": MOST_SIGMAS,
        "ramp": ", ".join(f"#{bytes(colour).hex()}" for colour in PALETTE[:NO_DATA:7]),
    }
    return environment
