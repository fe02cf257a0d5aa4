"""The colour–magnitude diagram with its clump, and the plane of the lens's mass and distance."""

from __future__ import annotations

import numpy as np

from lensblend.data.arrays import Array
from lensblend.data.value import Value
from lensblend.physical.lens_light import DISTANCES
from lensblend.physical.reddening import assumed_source_distance
from lensblend.physical.relations import DWARF_MASSES, KAPPA
from lensblend.physical.results import Diagram, LensValues, ModelValues
from lensblend.products.quantities import DWARF_MASS, Entry, blend_colour
from lensblend.report.contents import Contents
from lensblend.report.densities import WITHOUT_IMAGES, SampleAxis, contours
from lensblend.report.marks import GREY, INK, Chart, Limits, LineMark, Mark, Panel, Points, Region, Style
from lensblend.report.values import entry_text

_CLUMP = Style("#d7191c", "*")
_FIELD = Style("#a9b1bb")
_EINSTEIN_RADIUS = Style("#0072b2")
_PARALLAX = Style("#d55e00", dashes=(4, 2))
_GALACTIC = Style("#009e73")
_LIGHTEST_SHOWN = 0.025  # solar masses, unless the lens may be lighter
_, _HEAVIEST_DWARF = DWARF_MASSES


def colour_magnitude(contents: Contents, blue: str) -> Chart | None:
    """The field's stars in the dataset `blue` and the first, with each model's source (filled) and blend (open).

    Where that is the diagram in which the clump was sought, the clump is marked too.
    """
    physical = contents.diagnosed.physical
    diagram = physical.field.diagram if physical else None
    stars = []
    if physical and diagram and contents.band_of(blue) in map(contents.band_of, (diagram.blue, diagram.red)):
        if (clump := physical.field.clump) and clump.colour:
            stars.append(Points.single(clump.colour, clump.mag, _CLUMP, label="clump", size=10))
    else:
        diagram = _field_diagram(contents, blue, contents.first_dataset)
    if not diagram.mag:
        return None
    for name in physical.models if physical else ():
        stars += _source_and_blend(contents, name, diagram)

    colours, mags = np.array(diagram.colour), np.array(diagram.mag)
    field = Points(colours, mags, style=_FIELD, size=1.8 if len(mags) < 1500 else 1.1)
    unit = contents.magnitude_unit(diagram.blue, diagram.red)
    blue_band, red_band = map(contents.band_of, (diagram.blue, diagram.red))
    brightest, faintest = _limits(mags, [star.y for star in stars])
    panel = Panel(
        f"{red_band} ({unit})", [field, *stars], 2.8, (faintest, brightest), note="filled: source; open: blend"
    )
    return Chart(f"{blue_band} − {red_band} ({unit})", [panel], _limits(colours, [star.x for star in stars]))


def mass_distance(contents: Contents, model: str) -> Chart | None:
    """What is known of the lens: θ_E and π_E with 1σ bands, the limit on its light, and the Galactic posterior."""
    physical = contents.diagnosed.physical
    if physical is None or (values := physical.models.get(model)) is None:
        return None
    lens = values.lens
    has_curves = physical.field.sightline or lens.theta_E or values.too_bright
    source_distance = assumed_source_distance(physical.field) if has_curves else None
    farthest = source_distance.value if source_distance else 0.0
    if lens.galactic:  # in which the source's distance is not fixed
        farthest = max(farthest, 1.1 * np.percentile(lens.galactic.samples.distance, 99))
    marks: list[Mark] = []
    if source_distance:
        marks += _light_limit(values, farthest)
        marks += _microlensing_curves(lens, source_distance.value)
    lightest, heaviest = _LIGHTEST_SHOWN, _HEAVIEST_DWARF
    if lens.mass and lens.distance:
        marks.append(Points.single(lens.distance, lens.mass, Style(INK), label="lens", size=4))
        lightest = min(lightest, 0.3 * lens.mass.value)
        heaviest = max(heaviest, 2 * lens.mass.value)
    if lens.galactic:
        lightest = min(lightest, 0.5 * np.percentile(lens.galactic.samples.mass, 2))
        heaviest = max(heaviest, 2 * np.percentile(lens.galactic.samples.mass, 98))
        marks += _galactic_contours(lens, SampleAxis((0, farthest)), SampleAxis((lightest, heaviest), log=True))
    if not marks:
        return None
    is_exact = values.too_bright and contents.modelled.models[model].exact
    note = "The model is taken as exact, so the limit may be too tight" if is_exact else ""
    panel = Panel("Lens mass (M☉)", marks, 2.8, (lightest, heaviest), log_y=True, note=note)
    return Chart("Lens distance (kpc)", [panel], (0, farthest))


def _field_diagram(contents: Contents, blue: str, red: str) -> Diagram:
    """The stars around the source, for a pair of datasets in which the clump was not sought."""
    zero_points = contents.diagnosed.zero_points
    blue_flux, red_flux = contents.pictures[blue].field_flux, contents.pictures[red].field_flux
    seen = (blue_flux > 0) & (red_flux > 0)
    blue_mag = zero_points[blue] - 2.5 * np.log10(blue_flux[seen])
    red_mag = zero_points[red] - 2.5 * np.log10(red_flux[seen])
    calibrated = contents.zero_point(blue) is not None and contents.zero_point(red) is not None
    return Diagram(blue=blue, red=red, calibrated=calibrated, colour=list(blue_mag - red_mag), mag=list(red_mag))


def _source_and_blend(contents: Contents, model: str, diagram: Diagram) -> list[Points]:
    """The model's source and blend, at the magnitudes and colours that its column of the table gives."""
    physical = contents.diagnosed.physical
    assert physical is not None
    values = physical.models[model]
    style = contents.model_styles[model]
    if diagram is physical.field.diagram:
        source_colour = values.source.colour
    else:
        source_colour = colour_of_source(contents, diagram.blue)
    stars = []
    if source_colour and values.source.mag and diagram.red == physical.field.red:
        stars.append(Points.single(source_colour, values.source.mag, style, label=model))
    in_red = values.bands.get(diagram.red)
    colour = blend_colour(contents.diagnosed, model, diagram.blue, diagram.red)
    if colour and in_red and in_red.blend_mag:
        stars.append(Points.single(colour, in_red.blend_mag, style, label="" if stars else model, hollow=True))
    return stars


def colour_of_source(contents: Contents, dataset: str) -> Value | None:
    """The source's magnitude in that dataset less that in the first, by regression and so with no model."""
    found = contents.diagnosed.colours.get(dataset)
    if found is None or found.colour is None:
        return None
    zero_points = contents.diagnosed.zero_points
    return Value(found.colour.value + zero_points[dataset] - zero_points[contents.first_dataset], found.colour.error)


def _lens_distances(farthest: float) -> Array:
    """In kpc, from nearly here to nearly that far."""
    return farthest * np.linspace(0.005, 0.9995, 300)


def _light_limit(values: ModelValues, farthest: float) -> list[Mark]:
    """The dwarfs that would outshine the limit in B, and a line at the table's limit on the mass of a dwarf."""
    if not values.too_bright:
        return []
    distance = _lens_distances(farthest)
    limit = np.interp(distance, DISTANCES, values.too_bright)
    marks: list[Mark] = [
        Region(distance, limit, np.full_like(distance, _HEAVIEST_DWARF), GREY, "dwarf too bright"),
        LineMark(distance, limit, Style(GREY)),
    ]
    if heaviest := values.lens.mass_high:
        label = f"M_dwarf {entry_text(Entry(high=heaviest), DWARF_MASS)} M☉"
        marks.append(LineMark(distance, np.full_like(distance, heaviest), Style(INK, dashes=(1, 2)), label))
    return marks


def _microlensing_curves(lens: LensValues, source_distance: float) -> list[Mark]:
    """M = θ_E² / (κ π_rel) and M = π_rel / (κ π_E²) (Gould 2000), with the source at that distance in kpc."""
    distance = _lens_distances(source_distance)
    pi_rel = 1 / distance - 1 / source_distance  # mas
    marks: list[Mark] = []
    if lens.theta_E:
        low, middle, high = (theta_E**2 / (KAPPA * pi_rel) for theta_E in _one_sigma_range(lens.theta_E))
        marks.append(Region(distance, low, high, _EINSTEIN_RADIUS.colour))
        marks.append(LineMark(distance, middle, _EINSTEIN_RADIUS, "θ_E"))
    elif lens.theta_E_low:
        lightest = lens.theta_E_low**2 / (KAPPA * pi_rel)
        marks.append(Region(distance, np.full_like(distance, 1e-9), lightest, _EINSTEIN_RADIUS.colour, "ρ too large"))
    if lens.pi_E:
        high, middle, low = (pi_rel / (KAPPA * pi_E**2) for pi_E in _one_sigma_range(lens.pi_E))
        marks.append(Region(distance, low, high, _PARALLAX.colour))
        marks.append(LineMark(distance, middle, _PARALLAX, "π_E"))
    return marks


def _galactic_contours(lens: LensValues, distances: SampleAxis, masses: SampleAxis) -> list[Mark]:
    """The posterior under the Galactic model; and if the images were weighed in it, the same without them."""
    layers = [(lens.galactic, _GALACTIC, "Galactic model")]
    if lens.images_weighed:
        layers.append((lens.galactic_without_images, WITHOUT_IMAGES, "without the images"))
    return [
        contours(
            distances, np.array(posterior.samples.distance), masses, np.array(posterior.samples.mass), style, label
        )
        for posterior, style, label in layers
        if posterior
    ]


def _one_sigma_range(value: Value) -> tuple[float, float, float]:
    """A positive quantity less its error, itself, and plus its error. The first is kept above zero."""
    return max(value.value - value.error, 1e-3 * value.value), value.value, value.value + value.error


def _limits(field: Array, kept: list[Array]) -> Limits:
    """Limits that hold all but the field's strays, and every one of the kept values."""
    values = np.concatenate([np.percentile(field, [0.3, 99.7]), *kept])
    values = values[np.isfinite(values)]
    margin = 0.08 * np.ptp(values) + 0.05
    return float(values.min() - margin), float(values.max() + margin)
