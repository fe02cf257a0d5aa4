"""Sphinx's settings for `make docs`. The pages are plain Markdown, and the site needs no network."""

from __future__ import annotations

import html
import re
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.util import logging
from sphinx.writers.html5 import HTML5Translator

import lensblend

project = "lensblend"
release = lensblend.__version__
copyright = "the lensblend developers"

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["**/.ipynb_checkpoints"]
html_theme = "furo"
html_title = f"lensblend {release}"
html_math_renderer = "mathml"
smartquotes = False  # they would turn --out into a dash

myst_enable_extensions = ["dollarmath"]
myst_dmath_double_inline = True
myst_heading_anchors = 4  # so that page.md#heading works as on GitHub

nb_execution_mode = "force"  # the notebooks are committed without outputs, and the site shows them with theirs
nb_execution_in_temp = True
nb_execution_timeout = 900
nb_execution_raise_on_error = True

default_role = "code"  # as docstrings use `backticks`
autodoc_member_order = "bysource"
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented"
autodoc_preserve_defaults = True
napoleon_use_ivar = True

README = Path(__file__).parents[1] / "README.md"
log = logging.getLogger(__name__)


def front_page(app: Sphinx, page: str, source: list[str]) -> None:
    """Make the README the front page, and its tables of pages the navigation.

    Sphinx warns of any page that is not in the navigation, so one that the README does not list fails the build.
    """
    if page != "index":
        return
    app.env.note_dependency(README)
    readme = README.read_text(encoding="utf-8")
    source[0] = re.sub(r"\]\((?!\w+:|#)", "](../", readme).replace("](../docs/", "](")
    for section in readme.partition("\n## Pages\n")[2].split("### ")[1:]:
        caption = section.splitlines()[0]
        pages = re.findall(r"^\| \[(.+?)\]\(docs/(.+?)\)", section, re.MULTILINE)
        entries = "".join(f"{title} <{path}>\n" for title, path in pages)
        source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n{entries}```\n"


def mathml(formula: nodes.Element, display: str) -> str:
    """A LaTeX formula as MathML, which a browser draws with no script. Warns of a command that it does not know."""
    markup = convert(formula.astext(), display=display)
    if unknown := re.findall(r"\\[A-Za-z]+|>&<", markup):
        log.warning("the formula cannot be drawn: %s", html.unescape(", ".join(unknown)), location=formula)
    return markup


def write_inline_formula(writer: HTML5Translator, formula: nodes.math) -> None:
    writer.body.append(mathml(formula, "inline"))
    raise nodes.SkipNode


def write_displayed_formula(writer: HTML5Translator, formula: nodes.math_block) -> None:
    writer.body.append(f'<div style="overflow: auto hidden; padding: 0.5em 0">{mathml(formula, "block")}</div>')
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    app.connect("source-read", front_page)
    app.add_html_math_renderer("mathml", (write_inline_formula, None), (write_displayed_formula, None))
