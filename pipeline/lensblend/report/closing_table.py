"""The tables and sentences that a run ends with in the terminal."""

from __future__ import annotations

from collections.abc import Iterable

from lensblend.engine.workspace import Workspace
from lensblend.inference.verdict import conclusion
from lensblend.products import quantities
from lensblend.products.quantities import Quantity, Rows
from lensblend.records.together import Records
from lensblend.report import posterior, values
from lensblend.report.contents import Findings
from lensblend.report.numbers import UNKNOWN, known
from lensblend.report.tables import TextTable
from lensblend.report.values import entry_text

_GALACTIC = (quantities.GALACTIC_MASS, quantities.GALACTIC_DISTANCE, quantities.REMNANT, quantities.MASS_WITHOUT_IMAGES)


def stored_findings(workspace: Workspace) -> Findings:
    """The numbers in an output folder in which `diagnose` has run."""
    return Findings.of(Records.stored(workspace, ("ingest", "rescale", "photometry", "model", "diagnose")))


def closing_tables(findings: Findings) -> list[TextTable]:
    """The verdicts; and where any model has them, the lens's values and those under the Galactic model."""
    sections = values.quantity_rows(findings)
    tables = [
        verdict_table(findings),
        _by_model(findings, "model", sections[values.PHYSICAL], quantities.CHIEF),
        _by_model(findings, "Galactic model", sections[values.GALACTIC], _GALACTIC),
    ]
    return [table for table in tables if table.rows]


def closing_sentences(findings: Findings) -> list[str]:
    """The notes to those tables, what the images added to each posterior, the odds of rivals, and the forecast."""
    cells = [cell for table in closing_tables(findings) for row in table.rows for cell in row]
    sentences = [f"{mark} {note}" for mark, note in values.footnotes(cells).items()]
    sentences.append(values.blend_radius_sentence(findings))
    for name, summary in posterior.summaries(findings).items():
        sentences.append(
            f"{name}: {posterior.what_images_added(findings, summary)} {posterior.signs_sentence(summary)}"
        )
    sentences += [posterior.odds_sentence(findings), posterior.leading_forecast(findings)]
    return [sentence.strip() for sentence in sentences if sentence]


def verdict_table(findings: Findings) -> TextTable:
    """A row for each model and band."""
    rows = []
    for (name, model), marked_name in zip(findings.modelled.models.items(), values.model_names(findings), strict=True):
        diagnosis = findings.diagnosed.models[name]
        tension = f"{diagnosis.tension:.1f}σ {conclusion(diagnosis) or ''}" if known(diagnosis.tension) else UNKNOWN
        verdict = [marked_name, diagnosis.verdict, tension]
        for band, dataset in _best_of_bands(findings, model.bands).items():
            in_b = diagnosis.bands.get(dataset)
            blend = in_b.blend if in_b and not diagnosis.obstacle else None
            f_s = entry_text(quantities.source_flux(model, dataset))
            f_b = entry_text(quantities.blend_flux(model, diagnosis, dataset))
            rows.append([*verdict, band, f_s, f_b, f"{blend.dx:+.2f}, {blend.dy:+.2f}" if blend else UNKNOWN])
            verdict = ["", "", ""]
    return TextTable(["model", "verdict", "tension", "band", "F_s", "F_b", "blend dx, dy"], rows)


def _best_of_bands(findings: Findings, datasets: Iterable[str]) -> dict[str, str]:
    """For each band, the first of these datasets that is in it."""
    best: dict[str, str] = {}
    for dataset in datasets:
        best.setdefault(findings.band_of(dataset), dataset)
    return best


def _by_model(findings: Findings, title: str, section: Rows, wanted: Iterable[Quantity]) -> TextTable:
    """A column for each of the `wanted` quantities of a section, and a row for each model that has any of them."""
    columns = values.text_rows(findings, section, wanted)
    rows = []
    for index, name in enumerate(values.model_names(findings)):
        cells = [column.cells[index] for column in columns]
        if any(cell != UNKNOWN for cell in cells):
            rows.append([name, *cells])
    return TextTable([title, *(column.heading for column in columns)], rows)
