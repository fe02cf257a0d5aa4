"""The files for a manuscript: every model's values as LaTeX and ECSV tables, and the references behind them."""

from __future__ import annotations

import io
import re
from collections.abc import Iterator, Sequence
from importlib.resources import files
from typing import TYPE_CHECKING

from lensblend.inference.verdict import conclusion
from lensblend.io.tables.text_column import text_column
from lensblend.physical.roman_bands import ROMAN_BANDS
from lensblend.products.quantities import Entry
from lensblend.report import values
from lensblend.report.contents import Findings
from lensblend.report.symbols import number_to_latex, to_latex
from lensblend.report.values import ValueRow

if TYPE_CHECKING:
    from astropy.table import Table

TEX = "manuscript/models.tex"
ECSV = "manuscript/models.ecsv"
BIB = "manuscript/references.bib"

_MOST_COLUMNS = 4  # of models, that fit across a journal's page
_MOST_ROWS = 45  # that fit down it, with the caption and the notes
_ITALIC = re.compile(r"^(s|q)$|^P(?=\()")  # symbols that have no subscript to give them away

# For each field of an `Entry`, what its column adds to the quantity's name, and to its description.
_ECSV_COLUMNS = {
    "value": ("", ""),
    "error": ("_err", ": 1σ"),
    "above": ("_plus", ": from the median to the 84th percentile"),
    "below": ("_minus", ": from the median to the 16th percentile"),
    "low": ("_low", ": 3σ lower limit"),
    "high": ("_high", ": 3σ upper limit"),
}


def manuscript_files(findings: Findings) -> dict[str, str]:
    """The text of each file, by its path in the output folder."""
    ecsv = io.StringIO()
    values_table(findings).write(ecsv, format="ascii.ecsv")
    return {TEX: latex_table(findings), ECSV: ecsv.getvalue(), BIB: _bibtex(findings)}


def latex_table(findings: Findings, models: Sequence[str] | None = None) -> str:
    """The table of these models, or of all, in LaTeX that needs no package. What one page cannot hold is continued."""
    every = list(findings.modelled.models)
    columns = [every.index(name) for name in models or every]
    sections = values.value_sections(findings)
    tables: list[str] = []
    for group in _even_groups(columns, _MOST_COLUMNS):
        names = [values.model_names(findings)[column] for column in group]
        for page in _pages(_of_columns(sections, group)):
            is_first = not tables
            caption = _caption(findings, sections) if is_first else "The models, continued."
            label = "tab:models" if is_first else f"tab:models-{len(tables) + 1}"
            tables.append(_float(names, page, caption, label))
    comments = [f"% {sentence}" for sentence in _caveats(findings)]
    return "\n".join([*comments, *tables])


def values_table(findings: Findings) -> Table:
    """A row for each model. A quantity has the column NAME, and those of its errors and limits that any model has."""
    from astropy.table import MaskedColumn, Table

    table = Table(meta={"comments": _caveats(findings)})
    models = findings.modelled.models
    diagnoses = [findings.diagnosed.models[name] for name in models]
    fits = [findings.goodness_of_fit(name) for name in models]

    def add(name: str, cells: Sequence[object], *, blank: object = 0.0, **about: object) -> None:
        filled = [blank if cell is None else cell for cell in cells]
        table[name] = MaskedColumn(filled, mask=[cell is None for cell in cells], **about)

    table["model"] = text_column(list(models), "The model's name")
    table["verdict"] = [diagnosis.verdict for diagnosis in diagnoses]
    add("tension", [diagnosis.tension for diagnosis in diagnoses], description="Evidence against it, in sigmas")
    add("conclusion", [conclusion(diagnosis) for diagnosis in diagnoses], blank="")
    table["chi2"] = [fit.chi2 for fit in fits]
    table["points"] = [fit.points for fit in fits]
    table["dof"] = [fit.degrees_of_freedom for fit in fits]
    add("adequate", [model.adequate for model in models.values()], description="False if the light curve rejects it")
    add("exact", [model.exact for model in models.values()], description=values.FOOTNOTES[values.EXACT])

    for rows in values.quantity_rows(findings).values():
        for row, entries in rows.items():
            unit = None if row.unit in ("", "%") else row.unit
            for part, (ending, remark) in _ECSV_COLUMNS.items():
                cells = [getattr(entries.get(name, Entry()), part) for name in models]
                if part == "value" or any(cell is not None for cell in cells):
                    add(row.key + ending, cells, unit=unit, description=row.meaning + remark)
    return table


def _even_groups(columns: list[int], most: int) -> list[list[int]]:
    """The columns in as few groups of at most `most` as will hold them, all of about one size."""
    group_count = -(-len(columns) // most)
    size = -(-len(columns) // group_count)
    return [columns[start : start + size] for start in range(0, len(columns), size)]


def _of_columns(sections: dict[str, list[ValueRow]], columns: list[int]) -> dict[str, list[ValueRow]]:
    """The table of only those models, without the rows and sections that this leaves empty."""
    kept: dict[str, list[ValueRow]] = {}
    for title, rows in sections.items():
        for row in rows:
            cells = row.cells if row.shared else [row.cells[column] for column in columns]
            if any(cell != values.UNKNOWN for cell in cells):
                kept.setdefault(title, []).append(ValueRow(row.meaning, row.heading, cells, row.numeric, row.shared))
    return kept


def _pages(sections: dict[str, list[ValueRow]]) -> Iterator[dict[str, list[ValueRow]]]:
    """Whole sections, as many at a time as fit on a page."""
    page: dict[str, list[ValueRow]] = {}
    for title, rows in sections.items():
        lines = sum(1 + len(earlier) for earlier in page.values())
        if page and lines + 1 + len(rows) > _MOST_ROWS:
            yield page
            page = {}
        page[title] = rows
    yield page


def _float(names: list[str], sections: dict[str, list[ValueRow]], caption: str, label: str) -> str:
    """One `table*`, with a column for each of the models' `names`, and below it the notes for its marks."""
    body = [r"\hline\hline", " & ".join(["Model", *map(to_latex, names)]) + r" \\"]
    for title, rows in sections.items():
        body += [r"\hline", rf"\multicolumn{{{1 + len(names)}}}{{l}}{{\textit{{{title}}}}} \\"]
        body += [_latex_row(row, len(names)) for row in rows]
    cells = [cell for rows in sections.values() for row in rows for cell in row.cells]
    notes = [to_latex(mark + note) for mark, note in values.footnotes(names + cells).items()]
    return "\n".join(
        [
            r"\begin{table*}",
            r"\centering",
            rf"\caption{{{to_latex(caption)}}}",
            rf"\label{{{label}}}",
            r"\footnotesize",
            r"\renewcommand{\arraystretch}{1.15}",
            rf"\begin{{tabular}}{{l{'c' * len(names)}}}",
            *body,
            r"\hline",
            r"\end{tabular}",
            *(rf"\par\smallskip\parbox{{0.9\linewidth}}{{{note}}}" for note in notes),
            r"\end{table*}",
            "",
        ]
    )


def _latex_row(row: ValueRow, model_count: int) -> str:
    heading = _ITALIC.sub(r"$\g<0>$", to_latex(row.heading))
    cells = [number_to_latex(cell) if row.numeric else to_latex(cell) for cell in row.cells]
    if row.shared:
        cells = [rf"\multicolumn{{{model_count}}}{{c}}{{{cell}}}" for cell in cells]
    return " & ".join([heading, *cells]) + r" \\"


def _caption(findings: Findings, sections: dict[str, list[ValueRow]]) -> str:
    """What a reader must know of the rows that the table has."""
    headings = " ".join(row.heading for rows in sections.values() for row in rows)
    caption = "The parameters and physical values of each model. Errors are 1σ, and limits 3σ."
    if any(model.posterior for model in findings.modelled.models.values()):
        caption += " Uncertain parameters are medians of their posterior."
    caption = f"{caption} {values.blend_radius_sentence(findings)}".rstrip()
    if "M_dwarf" in headings:
        caption += " M_dwarf is the mass of a main-sequence lens, from the light at the source’s position."
    if "inst." in headings:
        caption += " Magnitudes marked ‘inst.’ are instrumental."
    return caption


def _caveats(findings: Findings) -> list[str]:
    """The caveats travel with the numbers. Each is on one line."""
    physical = findings.diagnosed.physical
    return [" ".join(sentence.split()) for sentence in values.sentences(physical, "caveats")] if physical else []


def _bibtex(findings: Findings) -> str:
    """The entries of references.bib for the methods and relations that this event's values rest on."""
    physical = findings.diagnosed.physical
    models = findings.modelled.models
    of_models = list(physical.models.values()) if physical else []
    has_radius = any(one.source.theta_star for one in of_models)
    has_galactic_lens = any(one.lens.galactic for one in of_models)
    used = {
        "GouldAn2002": True,
        **dict.fromkeys(("Yoo2004", "Bensby2013", "Adams2018"), has_radius),
        **dict.fromkeys(("Nataf2013", "Nataf2016"), bool(physical and physical.field.sightline)),
        "Gould2000": any(one.lens.theta_E or one.lens.theta_E_low for one in of_models),
        "PecautMamajek2013": any(one.too_bright for one in of_models),
        "Bressan2012": bool(physical and ROMAN_BANDS.keys() & physical.field.bands.values()),
        **dict.fromkeys(("Koshimoto2021", "Lam2020", "Kalirai2008"), has_galactic_lens),
        **dict.fromkeys(("Koshimoto2020", "DucheneKraus2013"), any(one.lens.light_origin for one in of_models)),
        "Riello2021": bool(physical and physical.field.from_gaia),
        "Bozza2010": any({"rho", "s"} & set(model.parameters) for model in models.values()),
        "Bozza2024": any(re.fullmatch(r"search-\d+", name) for name in models),
    }
    entries = (files("lensblend.report") / "references.bib").read_text(encoding="utf-8").strip().split("\n\n")
    return "\n\n".join(entry for entry in entries if any(used[key] for key in used if f"{{{key}," in entry)) + "\n"
