"""The table for a paper, compiled by pdflatex. Only where CI is not set may LaTeX be missing."""

import os
import re
import shutil
import subprocess

import pytest
from astropy.table import Table
from hypothesis import given
from hypothesis import strategies as st

from lensblend.report.manuscript import ECSV, latex_table, manuscript_files
from lensblend.report.symbols import number_to_latex, to_latex

NAMES = ["θ_E free", "u_0<0 & 50%", "#1 of Müller's", "x^2 {Λ}~\\", "透镜", "rejected"]
PREAMBLES = {
    "article": r"\documentclass{article}\setlength{\textwidth}{6.5in}\begin{document}",
    "aastex631": r"\documentclass[twocolumn]{aastex631}\begin{document}\title{An event}",
}


@pytest.fixture(scope="module")
def event(contents, vary):
    event = vary.models(contents, NAMES)
    event.modelled.models["rejected"] = event.modelled.models["rejected"].model_copy(update={"adequate": False})
    return event


def has_class(name):
    return shutil.which("pdflatex") and subprocess.run(["kpsewhich", f"{name}.cls"], capture_output=True).stdout


@pytest.mark.parametrize("document_class", PREAMBLES)
def test_the_table_compiles_and_fits_the_page_whatever_the_models_are_named(event, document_class, tmp_path):
    if not os.environ.get("CI") and not has_class(document_class):
        pytest.skip(f"no pdflatex with {document_class}.cls")
    (tmp_path / "models.tex").write_text(latex_table(event), encoding="utf-8")
    (tmp_path / "paper.tex").write_text(PREAMBLES[document_class] + r" Text. \input{models}\end{document}")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "-draftmode", "paper"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace", timeout=120)
    assert run.returncode == 0, run.stdout[-2000:]
    assert not re.findall(r"Overfull \\hbox.*|Float too large.*|Missing character.*", run.stdout)


def test_the_table_has_the_fluxes_the_allowed_range_and_a_mark_on_a_rejected_fit(event):
    latex = latex_table(event)
    for wanted in (r"$F_{\mathrm{s}}$ in I", r"$F_{\mathrm{b}}$ in V", r"Allowed $F_{\mathrm{s}}$", r"$\chi^2$ / dof"):
        assert wanted in latex
    assert r"rejected$^\ddagger$ \\" in latex
    assert latex.count("The light curve rejects") == 1
    assert "rejects" not in latex_table(event, NAMES[:1])


def test_the_ecsv_keeps_every_name_and_every_digit(event):
    table = Table.read(manuscript_files(event)[ECSV], format="ascii.ecsv")
    assert list(table["model"]) == NAMES
    assert list(table["adequate"]) == [True] * 5 + [False]
    assert table["f_s_I"][0] == event.modelled.models[NAMES[0]].bands["I"].f_s


def test_symbols_and_errors_are_typeset():
    assert to_latex("θ_E, 50% & é") == r"$\theta_{\mathrm{E}}$, 50\% \& \'{e}"
    assert number_to_latex("24.1 +3.0/-2.2†") == r"$24.1^{+3.0}_{-2.2}{}^\dagger$"


@given(st.text())
def test_any_name_becomes_ascii_with_its_dollars_and_braces_paired(name):
    latex = to_latex(name)
    bare = re.sub(r"\\[$%{}]", "", latex)
    assert latex.isascii()
    assert (bare.count("$") % 2, bare.count("{") - bare.count("}"), bare.count("%")) == (0, 0, 0)
