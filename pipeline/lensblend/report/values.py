"""The table of every model's values, as text. The page, the terminal and the manuscript all print these rows."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

from lensblend.data.value import SIGNIFICANT, Value
from lensblend.inference.results import Scan
from lensblend.inference.verdict import conclusion
from lensblend.physical.results import PhysicalValues
from lensblend.posterior.results import PosteriorSummary
from lensblend.products import quantities
from lensblend.products.quantities import Entry, Quantity, Rows
from lensblend.report import numbers, words
from lensblend.report.contents import Findings
from lensblend.report.numbers import UNKNOWN, known, number, with_error

EXACT = "†"  # after a value that rests on a model taken as exact
REJECTED = "‡"  # after the name of a model that the light curve rejects
FOOTNOTES = {
    EXACT: (
        "The model was given with no errors and is taken as exact, so its limit on the lens’s light, and what follows "
        "from it, may be up to ten times too tight. Light on the source is then no detection."
    ),
    REJECTED: "The light curve rejects this model, so its values are not to be trusted.",
}
LENS_MODEL = "Lens model"
FLUXES = "Fluxes"
JOINT = "Light curve and images together"
PHYSICAL = "Source, blend and lens"
GALACTIC = "Lens under the Galactic model"
FIT = "Fit and verdict"


@dataclass(frozen=True)
class ValueRow:
    """A row of the table: what it means, its symbol and unit, and a cell for each model, or one that they all share."""

    meaning: str
    heading: str
    cells: list[str]
    numeric: bool = True  # whether the cells are numbers, and not words
    shared: bool = False


def entry_text(entry: Entry, row: Quantity | None = None, *, date_origin: float = 0) -> str:
    """Such as "0.51 ± 0.04", "24.1 +3.0/-2.2" or "< 0.62". A date is given less `date_origin`."""
    if not entry:
        return UNKNOWN
    if entry.unconstrained:
        return "unconstrained"
    if entry.value is None:
        text = _limits_text(entry, is_magnitude=row is not None and row.unit == "mag")
    else:
        text = _value_text(entry, entry.value, row, date_origin)
    return text + EXACT if entry.assumes_exact_model else text


def heading(row: Quantity, *, date_origin: float = 0) -> str:
    """The symbol with its unit."""
    if row.is_date:
        return f"{row.symbol} (HJD − {date_origin:.0f})" if date_origin else f"{row.symbol} (HJD)"
    unit = numbers.unit_name(row.unit)
    return f"{row.symbol} ({unit})" if unit else row.symbol


def model_names(findings: Findings) -> list[str]:
    """The headings of the columns, with a mark on each model that the light curve rejects."""
    return [name if model.adequate else name + REJECTED for name, model in findings.modelled.models.items()]


def quantity_rows(findings: Findings) -> dict[str, Rows]:
    """Every quantity that any model has, by the title of its section of the table."""
    models = findings.modelled.models
    diagnosed = findings.diagnosed
    first = findings.first_dataset
    best = findings.measured.best_of_bands()
    units = {dataset: findings.flux_unit(dataset) for dataset in best.values()}
    return {
        LENS_MODEL: quantities.parameter_rows(models),
        FLUXES: quantities.flux_rows(models, diagnosed, best, units),
        JOINT: quantities.joint_rows(models, findings.band_of(first), first, findings.flux_unit(first)),
        PHYSICAL: quantities.physical_rows(models, diagnosed),
        GALACTIC: quantities.galactic_rows(models, diagnosed),
    }


def value_sections(findings: Findings) -> dict[str, list[ValueRow]]:
    """The whole table, by the title of each section that has any rows."""
    sections = {title: text_rows(findings, rows) for title, rows in quantity_rows(findings).items()}
    if scan := findings.diagnosed.scan:
        sections[FLUXES].append(_allowed_row(findings, scan))
    sections[LENS_MODEL] += _solution_rows(findings)
    sections[FIT] = list(_fit_rows(findings))
    return {title: rows for title, rows in sections.items() if rows}


def text_rows(findings: Findings, rows: Rows, only: Iterable[Quantity] | None = None) -> list[ValueRow]:
    """The rows as text; or `only` those of these quantities that are among them."""
    origin = findings.date_origin
    printed = []
    for row in rows if only is None else (row for row in only if row in rows):
        entries = [rows[row].get(name, Entry()) for name in findings.modelled.models]
        cells = [entry_text(entry, row, date_origin=origin) for entry in entries]
        printed.append(ValueRow(row.meaning, heading(row, date_origin=origin), cells))
    return printed


def card_values(findings: Findings, model: str) -> list[ValueRow]:
    """The values on a model's card, each with one cell. The Galactic mass stands in for a measured one."""
    sections = quantity_rows(findings)
    column = list(findings.modelled.models).index(model)
    rows = text_rows(findings, sections[FLUXES])
    rows += text_rows(findings, sections[LENS_MODEL], [quantities.PARAMETERS["t_E"]])
    rows += text_rows(findings, sections[PHYSICAL], quantities.CHIEF)
    if sections[PHYSICAL].get(quantities.MASS, {}).get(model, Entry()).value is None:
        galactic = text_rows(findings, sections[GALACTIC], [quantities.GALACTIC_MASS, quantities.GALACTIC_DISTANCE])
        rows += [replace(row, heading=f"Galactic {row.heading}") for row in galactic]
    return [replace(row, cells=[row.cells[column]]) for row in rows if row.cells[column] != UNKNOWN]


def footnotes(texts: Iterable[str]) -> dict[str, str]:
    """The note for each mark that any of these cells or headings ends with."""
    endings = {text[-1:] for text in texts}
    return {mark: note for mark, note in FOOTNOTES.items() if mark in endings}


def card_footnotes(findings: Findings) -> dict[str, str]:
    """The notes for the marks on the models' cards."""
    return footnotes(
        cell for model in findings.modelled.models for row in card_values(findings, model) for cell in row.cells
    )


def blend_radius_sentence(findings: Findings) -> str:
    """What counts as F_b. Empty for a folder of release 0.1, which did not record it."""
    dataset = findings.first_dataset
    sentence = "F_b is the unlensed light within {radius:.1f} pixels of the source"
    if radius := findings.measured.blend_radius:
        return sentence.format(radius=radius) + "."
    if radius := findings.measured.bands[dataset].blend_radius:  # release 0.2 kept it in each dataset's own pixels
        return sentence.format(radius=radius) + f" ({findings.label(dataset)})."
    return ""


def table_footnotes(findings: Findings) -> dict[str, str]:
    """The notes for the marks in the whole table."""
    cells = [cell for rows in value_sections(findings).values() for row in rows for cell in row.cells]
    return footnotes(model_names(findings) + cells)


def field_facts(physical: PhysicalValues) -> Iterator[tuple[str, str]]:
    """What all the models share, as pairs of a title and a text."""
    field = physical.field
    if position := field.position:
        error = "from the header’s WCS" if position.error is None else f"± {number(position.error, '.1f')} mas"
        yield "Source, ICRS", f"{words.coordinates(position.ra, position.dec)} ({error})"
    if field.zero_points:
        origin = f", with {field.matched} catalogue stars matched" if field.matched else ""
        yield f"Zero points{origin}", ", ".join(f"{name} {_unbroken(one)}" for name, one in field.zero_points.items())
    if clump := field.clump:
        origin = "as given" if clump.stars is None else f"of {clump.stars:.0f} stars"
        calibrated = field.diagram.calibrated if field.diagram else field.red in field.zero_points
        red = field.band_of(field.red)
        centroid = f"{red} = {_unbroken(clump.mag)}"
        if field.diagram and clump.colour:
            centroid += f", {field.band_of(field.diagram.blue)}−{red} = {_unbroken(clump.colour)}"
        yield f"Red clump, {origin}{'' if calibrated else ', instrumental'}", centroid
    if sightline := field.sightline:
        dust = "" if sightline.extinction is None else f", so A_I = {sightline.extinction:.2f}"
        yield "Clump with no dust", f"I_0 = {_unbroken(sightline.clump_mag_0)}{dust}"
        yield "Source distance, assumed", f"{_unbroken(sightline.source_distance)} kpc"


def sentences(physical: PhysicalValues, kind: str) -> list[str]:
    """The field's `missing` or `caveats`, then the models'. A sentence that several share is given once."""
    models_by_sentence: dict[str, list[str]] = {}
    for name, values in physical.models.items():
        for sentence in getattr(values, kind):
            models_by_sentence.setdefault(sentence, []).append(name)
    of_models = [
        sentence if names == list(physical.models) else f"{', '.join(names)}: {sentence}"
        for sentence, names in models_by_sentence.items()
    ]
    return [*getattr(physical.field, kind), *of_models]


def _value_text(entry: Entry, value: float, row: Quantity | None, date_origin: float) -> str:
    """The entry's `value` with whatever errors it has."""
    is_date = row is not None and row.is_date
    if is_date:
        value -= date_origin
    if row is not None and row.unit == "%":
        return numbers.percent(value)
    if entry.above is not None and entry.below is not None:
        return numbers.with_errors(value, above=entry.above, below=entry.below)
    if entry.error is not None:
        return with_error(value, entry.error)
    return numbers.as_given(value, decimals=4 if is_date else None)


def _limits_text(entry: Entry, *, is_magnitude: bool) -> str:
    """One limit or a range, rounded outwards."""
    if entry.low is not None and entry.high is not None:
        decimals = numbers.decimals_for(entry.high - entry.low)
        return f"{numbers.rounded_down(entry.low, decimals)} to {numbers.rounded_up(entry.high, decimals)}"
    limit = entry.high if entry.low is None else entry.low
    if limit is None or not known(limit):
        return UNKNOWN
    decimals = 1 if is_magnitude else numbers.decimals_for(limit)
    if entry.low is None:
        return f"< {numbers.rounded_up(limit, decimals)}"
    return f"> {numbers.rounded_down(limit, decimals)}"


def allowed_entry(scan: Scan) -> Entry:
    """The range of F_s that the images allow, with only the limits that there are."""
    return Entry(low=scan.low if scan.low > 0 else None, high=scan.high if known(scan.high) else None)


def allowed_sentence(findings: Findings) -> str:
    """The same range in a sentence that follows the headline. Empty if there is no scan."""
    scan = findings.diagnosed.scan
    if scan is None:
        return ""
    allowed = allowed_entry(scan)
    where = findings.label(scan.band)
    if not allowed:
        return f"With no lens model, they set no limit on F_s in {where}."
    limits = entry_text(allowed).replace("< ", "up to ").replace("> ", "above ")
    if allowed.low and allowed.high:
        limits = f"from {limits}"
    one_band = len(findings.best_datasets) == 1
    caveat = " The lower limit assumes a dark lens." if allowed.low and one_band else ""
    sentence = (
        f"With no lens model, they allow F_s {limits} {findings.unit(scan.band)} in {where} ({SIGNIFICANT:g}σ).{caveat}"
    )
    if outside := _consistent_but_outside(findings, scan):
        names = " and ".join(f"“{name}”" for name in outside)
        sentence += f" The F_s of {names} lies outside that range, and survives only by its own error."
    return sentence


def _consistent_but_outside(findings: Findings, scan: Scan) -> list[str]:
    """The models that survive although their F_s is not in the scan's range, which leaves out their own errors."""
    names = []
    for name, model in findings.modelled.models.items():
        f_s = quantities.source_flux(model, scan.band).value
        is_outside = f_s is not None and not scan.low <= f_s <= scan.high
        if is_outside and conclusion(findings.diagnosed.models[name]) == "consistent":
            names.append(name)
    return names


def _allowed_row(findings: Findings, scan: Scan) -> ValueRow:
    allowed = allowed_entry(scan)
    return ValueRow(
        meaning=f"What the images allow, at {SIGNIFICANT:g}σ",
        heading=f"Allowed F_s in {findings.band_of(scan.band)} ({findings.unit(scan.band)})",
        cells=[entry_text(allowed) if allowed else "any"],
        shared=True,
    )


def _solution_rows(findings: Findings) -> Iterator[ValueRow]:
    """Which posterior each model's values are from, and how a fit with parallax does with the other sign of u_0."""
    posteriors = [model.posterior for model in findings.modelled.models.values()]
    if any(posterior and posterior.at_joint_solution for posterior in posteriors):
        cells = [_solution_name(posterior) for posterior in posteriors]
        yield ValueRow("Joint, where the light curve alone is too loose", "Posterior", cells, numeric=False)

    mirrors = [posterior.signs[-1] if posterior and len(posterior.signs) > 1 else None for posterior in posteriors]
    if any(mirrors):
        cells = [numbers.as_given(mirror.parameters["u_0"], digits=3) if mirror else UNKNOWN for mirror in mirrors]
        yield ValueRow("The best fit with the less likely sign of u_0", "Mirror u_0", cells)
        cells = [f"{mirror.delta_chi2:.1f}" if mirror else UNKNOWN for mirror in mirrors]
        yield ValueRow("Above the better of the two", "Mirror Δχ²", cells)
        cells = [numbers.percent(mirror.probability.joint) if mirror else UNKNOWN for mirror in mirrors]
        yield ValueRow("Probability of that sign", "P(mirror)", cells)


def _solution_name(posterior: PosteriorSummary | None) -> str:
    if posterior is None:
        return UNKNOWN
    return "joint" if posterior.at_joint_solution and not posterior.images_unused else "light curve"


def _fit_rows(findings: Findings) -> Iterator[ValueRow]:
    """How well each model fits the light curves, its odds against its rivals, and what its B says of it."""
    models = findings.modelled.models
    fits = [findings.goodness_of_fit(name) for name in models]
    cells = [f"{number(fit.chi2, '.1f')} / {fit.degrees_of_freedom}" for fit in fits]
    yield ValueRow("With the errors as quoted", "χ² / dof", cells)

    if odds := findings.modelled.odds:
        rivals = [odds.probabilities.get(name) for name in models]
        cells = [numbers.percent(rival.light_curve) if rival else UNKNOWN for rival in rivals]
        yield ValueRow("Probability among the rivals", "P(model), light curve", cells)
        if odds.images_used:
            cells = [numbers.percent(rival.joint) if rival else UNKNOWN for rival in rivals]
            yield ValueRow("The same, with the images", "P(model), with images", cells)

    diagnoses = [findings.diagnosed.models[name] for name in models]
    cells = [words.SHORT_VERDICTS[diagnosis.verdict] for diagnosis in diagnoses]
    yield ValueRow("What lies at the source", "B shows", cells, numeric=False)
    cells = [number(diagnosis.tension, ".1f") for diagnosis in diagnoses]
    yield ValueRow("Evidence against the model", "Tension (σ)", cells)
    cells = [conclusion(diagnosis) or "untested" for diagnosis in diagnoses]
    yield ValueRow("", "Conclusion", cells, numeric=False)


def _unbroken(value: Value) -> str:
    """With spaces at which a line cannot break."""
    return with_error(value.value, value.error).replace(" ", "\u00a0") if value.error else f"{value.value:.3f}"
