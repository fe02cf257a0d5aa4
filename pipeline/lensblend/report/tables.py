"""The page's small tables of evidence, as text."""

from __future__ import annotations

from dataclasses import dataclass

from lensblend.data.value import Value
from lensblend.products.quantities import Entry, blend_colour, light_curve_blend_flux
from lensblend.report.contents import Contents
from lensblend.report.numbers import number, with_error
from lensblend.report.physical_charts import colour_of_source
from lensblend.report.values import entry_text


@dataclass(frozen=True)
class TextTable:
    """Column headings, and rows of cells that are already formatted."""

    head: list[str]
    rows: list[list[str]]


def blend_table(contents: Contents, name: str) -> TextTable:
    """The model's F_b in each dataset, from the light curve and from B, and the light exactly on the source."""
    model = contents.modelled.models[name]
    rows = []
    for dataset, in_b in contents.diagnosed.models[name].bands.items():
        from_light_curve = light_curve_blend_flux(model, dataset)
        if from_light_curve.unconstrained:  # then so is all that B gives
            continue
        point = Entry(in_b.point.value, in_b.point.error, assumes_exact_model=model.exact)
        agreement = "yes" if in_b.f_b_agrees else "no"
        cells = [entry_text(from_light_curve), _value(in_b.f_b_image), agreement, entry_text(point)]
        rows.append([contents.label(dataset), *cells])
    return TextTable([contents.unit(), "F_b, light curve", "F_b, image", "Agree", "Light on the source"], rows)


def star_table(contents: Contents, model: str) -> TextTable:
    """The stars found in the model's B, with their offsets from the source."""
    rows = []
    for dataset, in_b in contents.diagnosed.models[model].bands.items():
        for star in in_b.stars:
            offset = [with_error(star.dx, star.dx_err), with_error(star.dy, star.dy_err)]
            rows.append([contents.label(dataset), with_error(star.flux, star.flux_err), *offset])
    return TextTable(["Stars in B", f"Flux ({contents.unit()})", "dx (px)", "dy (px)"], rows)


def regression_table(contents: Contents) -> TextTable:
    """Each dataset's regression of crowded-field flux on difference flux."""
    rows = [
        [
            contents.label(dataset),
            with_error(calibration.zero_point, calibration.zero_point_err),
            with_error(calibration.slope, calibration.slope_err),
            number(calibration.error_factor, ".2f"),
        ]
        for dataset, calibration in contents.measured.bands.items()
    ]
    return TextTable(["", f"Zero point ({contents.unit()})", "Slope", "Errors / photon noise"], rows)


def shift_table(contents: Contents) -> TextTable:
    """The centroid shift r θ_b in each dataset, as measured and as the leading model's B implies it."""
    in_b = contents.diagnosed.models[contents.leading_model].bands
    rows = []
    for dataset, fit in contents.diagnosed.centroid_shifts.items():
        rows.append([f"{contents.label(dataset)}, centroids", *map(_value, fit.shift)])
        if dataset in in_b and (implied := in_b[dataset].shift):
            rows.append([f"{contents.label(dataset)}, from B", *map(_value, implied)])
    return TextTable(["r θ_b", "x (px)", "y (px)"], rows)


def four_flux_table(contents: Contents) -> TextTable:
    """F_s and F_b in two bands, as the centroids give them if the blend is a single star."""
    head = ["If the blend is one star", "F_s", "F_b"]
    solved = contents.diagnosed.four_fluxes
    if solved is None:
        return TextTable(head, [])
    rows = []
    for dataset, f_s in solved.f_s.items():
        f_b = solved.f_b[dataset]
        is_constrained = f_s.error < abs(f_s.value + f_b.value)  # else either could be all of the baseline's light
        cells = [Entry.of(flux) if is_constrained else Entry(unconstrained=True) for flux in (f_s, f_b)]
        rows.append([contents.label(dataset), *map(entry_text, cells)])
    return TextTable(head, rows)


def colour_table(contents: Contents, dataset: str) -> TextTable:
    """The colours of the source and of each model's blend, between this dataset and the first."""
    first = contents.first_dataset
    source = colour_of_source(contents, dataset)
    rows = [["Source, with no model", _value(source) if source else "not measured"]]
    for name, model in contents.modelled.models.items():
        if model.adequate and (colour := blend_colour(contents.diagnosed, name, dataset, first)):
            rows.append([f"Blend of “{name}”", _value(colour)])
    return TextTable(["Colour", f"{contents.band_of(dataset)} − {contents.band_of(first)} (mag)"], rows)


def variable_table(contents: Contents) -> TextTable:
    """The variable stars found in the differences."""
    rows = [[number(x, ".1f"), number(y, ".1f"), number(sigmas, ".0f")] for (x, y), sigmas in contents.variables]
    return TextTable(["x", "y", "Significance (σ)"], rows)


def _value(value: Value) -> str:
    return with_error(value.value, value.error)
