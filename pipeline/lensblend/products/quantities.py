"""The numbers that a paper lists for each model, as rows that every table and figure shares.

Nothing is measured here. Each entry is read from the one result of the science that holds it.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import KW_ONLY, dataclass, replace

import numpy as np

from lensblend.data.lens_motion import LensMotion
from lensblend.data.quantiles import Quantiles, quantiles_of
from lensblend.data.value import SIGNIFICANT, Value
from lensblend.galaxy.results import GalacticLens
from lensblend.physical.results import BandValues, FieldValues, LensValues, ModelValues
from lensblend.records.diagnose import Diagnosed, ModelDiagnosis
from lensblend.records.model import Model


@dataclass(frozen=True)
class Entry:
    """One model's value with its 1σ error, or else its 3σ limits. A value that was given has no error."""

    value: float | None = None
    error: float | None = None  # the mean of `above` and `below`, where there are those
    low: float | None = None
    high: float | None = None
    _: KW_ONLY
    above: float | None = None  # from a posterior's median to its 84th percentile
    below: float | None = None  # and to its 16th
    unconstrained: bool = False  # it was fitted, but the data say nothing of it
    assumes_exact_model: bool = False  # it leaves out the model's own errors, which are not known

    @classmethod
    def of(cls, measured: Value | None, *, low: float | None = None, high: float | None = None) -> Entry:
        """The measured value if there is one, and else the 3σ limits `low` and `high`, in the quantity's unit."""
        return cls(measured.value, measured.error) if measured else cls(low=low, high=high)

    @classmethod
    def from_quantiles(cls, quantiles: Quantiles) -> Entry:
        """A posterior's median, and the errors that span its central 68%."""
        _, _, lower, median, upper, _, _ = quantiles
        return cls(median, (upper - lower) / 2, above=upper - median, below=median - lower)

    def __bool__(self) -> bool:
        return self.unconstrained or any(number is not None for number in (self.value, self.low, self.high))


@dataclass(frozen=True)
class Quantity:
    """The heading of a row."""

    key: str  # its name in files
    symbol: str  # as plain text, with an underscore before a subscript
    unit: str  # as astropy spells it; "%" for a probability, whose entries run from 0 to 1
    meaning: str
    is_date: bool = False  # an HJD


Rows = dict[Quantity, dict[str, Entry]]  # each model's entry, by its name

PARAMETERS = {
    row.key: row
    for row in (
        Quantity("t_0", "t_0", "d", "Time of the closest approach", is_date=True),
        Quantity("u_0", "u_0", "", "Impact parameter"),
        Quantity("t_E", "t_E", "d", "Einstein timescale"),
        Quantity("rho", "ρ", "", "Source radius over θ_E"),
        Quantity("s", "s", "", "Separation of the binary lens"),
        Quantity("q", "q", "", "Mass ratio"),
        Quantity("alpha", "α", "deg", "Angle of the trajectory"),
        Quantity("pi_E_N", "π_E,N", "", "Parallax, north"),
        Quantity("pi_E_E", "π_E,E", "", "Parallax, east"),
        Quantity("t_0_par", "t_0,par", "d", "Epoch of the parallax’s frame", is_date=True),
        Quantity("source_fraction", "F_s/(F_s+F_b)", "", "Source fraction"),
    )
}
THETA_STAR = Quantity("theta_star", "θ*", "uas", "Source radius")
THETA_E = Quantity("theta_E", "θ_E", "mas", "Einstein radius")
MU_REL = Quantity("mu_rel", "μ_rel", "mas / yr", "Geocentric relative proper motion")
MASS = Quantity("mass", "M_L", "solMass", "Lens mass, from θ_E and π_E")
DISTANCE = Quantity("distance", "D_L", "kpc", "Lens distance, from θ_E and π_E")
DWARF_MASS = Quantity("dwarf_mass", "M_dwarf", "solMass", "Mass of a dwarf lens, by its light")
_DWARF_DISTANCE = Quantity("dwarf_distance", "D_dwarf", "kpc", "Its distance, by that and its motion")
CHIEF = (THETA_STAR, THETA_E, MU_REL, MASS, DISTANCE, DWARF_MASS)
_MOTION_EAST = Quantity("motion_east", "μ_hel,E", "mas / yr", "The lens’s motion from the source, east")
_MOTION_NORTH = Quantity("motion_north", "μ_hel,N", "mas / yr", "The lens’s motion from the source, north")

GALACTIC_MASS = Quantity("galactic_mass", "M_L", "solMass", "Lens mass")
GALACTIC_DISTANCE = Quantity("galactic_distance", "D_L", "kpc", "Lens distance")
REMNANT = Quantity("remnant", "P_remnant", "%", "Chance that the lens is a remnant")
MASS_WITHOUT_IMAGES = Quantity("galactic_mass_no_images", "M_L, no images", "solMass", "Mass without the images")
_DISTANCE_WITHOUT_IMAGES = Quantity("galactic_distance_no_images", "D_L, no images", "kpc", "Distance without them")
_LIGHT_ORIGINS = {
    "lens": "the lens",
    "lens_companion": "the lens’s companion",
    "source_companion": "the source’s companion",
    "chance_star": "a chance star",
}

_COLOUR_0 = Quantity("colour_0", "(V−I)_S,0", "mag", "Source colour, dereddened")
_MAG_0 = Quantity("mag_0", "I_S,0", "mag", "Source magnitude, dereddened")
_PI_E = Quantity("pi_E", "π_E", "", "Size of the parallax")
_CHANCE = Quantity("chance", "P_chance", "%", "Chance of a field star as bright and as near")
_EAST = Quantity("offset_east", "Δθ_east", "mas", "Blend’s offset, east")
_NORTH = Quantity("offset_north", "Δθ_north", "mas", "Blend’s offset, north")
_UNCONSTRAINED = Entry(unconstrained=True)


def parameter_entry(model: Model, key: str) -> Entry:
    """One lens parameter: from a posterior if it is in one, and else as it was fitted or given.

    The posterior is that of the solution which has the model's fluxes, its B and its physical values, so that they all
    agree: the joint one where the light curve alone is too loose, and else the light curve's.
    """
    if posterior := model.posterior:
        quantiles = posterior.joint if posterior.at_joint_solution else posterior.light_curve
        if key in quantiles:
            return posterior_entry(key, quantiles[key])
    value = model.parameters.get(key)
    error = model.errors.get(key)
    if value is None or not error:
        return Entry(value)
    if _is_loose(model) or not math.isfinite(error):
        return _UNCONSTRAINED
    if key == "rho" and value < SIGNIFICANT * error:
        return _limit_on_rho(value + SIGNIFICANT * error)
    return Entry(value, error)


def posterior_entry(key: str, quantiles: Quantiles) -> Entry:
    """The parameter `key` from its posterior. Where ρ does not stand 3σ above zero, it has only an upper limit."""
    entry = Entry.from_quantiles(quantiles)
    _, _, lower, median, _, _, highest = quantiles
    if key == "rho" and median < SIGNIFICANT * (median - lower):
        return _limit_on_rho(highest)
    return entry


def source_flux(model: Model, dataset: str) -> Entry:
    """F_s in the dataset's unit: that of the fit, or the joint posterior's where the model is at its middle."""
    if dataset not in model.bands:
        return Entry()
    if model.posterior and model.posterior.at_joint_solution:
        return _joint_source_flux(model, dataset)
    fluxes = model.bands[dataset]
    return _UNCONSTRAINED if _is_loose(model) else Entry(fluxes.f_s, fluxes.f_s_err)


def blend_flux(model: Model, diagnosis: ModelDiagnosis, dataset: str) -> Entry:
    """F_b in the dataset's unit, as results.json gives it: from the images if they give it, else the light curve's."""
    measurement = diagnosis.bands.get(dataset)
    if measurement and measurement.f_b and not _is_loose(model):
        return Entry.of(measurement.f_b)
    return light_curve_blend_flux(model, dataset)


def light_curve_blend_flux(model: Model, dataset: str) -> Entry:
    """F_b in the dataset's unit, from the fit to the light curve and its zero point."""
    if dataset not in model.bands:
        return Entry()
    fluxes = model.bands[dataset]
    return _UNCONSTRAINED if _is_loose(model) else Entry(fluxes.f_b, fluxes.f_b_err)


def blend_colour(diagnosed: Diagnosed, model: str, blue: str, red: str) -> Value | None:
    """The blend's magnitude in the dataset `blue` less that in `red`, with their zero points. None if not measured."""
    measurements = diagnosed.models[model].bands
    if blue not in measurements or red not in measurements:
        return None
    # Each dataset's colour is stored against the first dataset, whose own is therefore zero.
    first = next(iter(measurements))
    of_blue, of_red = (Value(0.0, 0.0) if name == first else measurements[name].blend_colour for name in (blue, red))
    if of_blue is None or of_red is None:
        return None
    zero_points = diagnosed.zero_points[blue] - diagnosed.zero_points[red]
    return Value(of_blue.value - of_red.value + zero_points, math.hypot(of_blue.error, of_red.error))


def parameter_rows(models: Mapping[str, Model]) -> Rows:
    """The lens parameters that any of the models has."""
    return _rows(
        (name, row, parameter_entry(model, key)) for key, row in PARAMETERS.items() for name, model in models.items()
    )


def flux_rows(
    models: Mapping[str, Model], diagnosed: Diagnosed, best: Mapping[str, str], units: Mapping[str, str]
) -> Rows:
    """F_s and F_b in each band. `best` gives each band's best dataset, and `units` that one's flux unit."""
    cells = []
    for band, dataset in best.items():
        f_s = Quantity(f"f_s_{band}", f"F_s in {band}", units[dataset], f"Source flux in {band}")
        f_b = Quantity(f"f_b_{band}", f"F_b in {band}", units[dataset], f"Blend flux in {band}")
        for name, model in models.items():
            cells.append((name, f_s, source_flux(model, dataset)))
            cells.append((name, f_b, blend_flux(model, diagnosed.models[name], dataset)))
    return _rows(cells)


def joint_rows(models: Mapping[str, Model], band: str, dataset: str, unit: str) -> Rows:
    """The quantities that the images bear on, from the joint posterior of each model that is not already given at it.

    F_s is that in the `dataset`, whose `band` and flux `unit` are given.
    """
    f_s = Quantity("f_s_joint", f"F_s in {band}", unit, f"Source flux in {band}")
    cells = []
    for name, model in models.items():
        posterior = model.posterior
        if posterior is None or posterior.images_unused or posterior.at_joint_solution:
            continue
        for key in ("u_0", "t_E"):
            if key in posterior.joint:
                row = replace(PARAMETERS[key], key=f"{key}_joint")
                cells.append((name, row, posterior_entry(key, posterior.joint[key])))
        if dataset in model.bands:
            cells.append((name, f_s, _joint_source_flux(model, dataset)))
    return _rows(cells)


def physical_rows(models: Mapping[str, Model], diagnosed: Diagnosed) -> Rows:
    """The values of the source, the blend and the lens that any of the models has, with no Galactic model."""
    if diagnosed.physical is None:
        return {}
    field = diagnosed.physical.field
    cells = []
    for name, values in diagnosed.physical.models.items():
        has_blend = field.diagram and values.bands.get(field.red) and values.bands[field.red].blend_mag
        colour = blend_colour(diagnosed, name, field.diagram.blue, field.red) if has_blend and field.diagram else None
        entries = [
            *_source_entries(values, field),
            *_blend_entries(values, field, colour),
            *_motion_entries(diagnosed.models[name].lens_motion),
            *_lens_entries(values, field, exact=models[name].exact),
        ]
        cells += [(name, row, entry) for row, entry in entries]
    return _rows(cells)


def galactic_rows(models: Mapping[str, Model], diagnosed: Diagnosed) -> Rows:
    """The lens under the Galactic model, with and without the images, and the odds of whose light is on the source."""
    by_model = diagnosed.physical.models if diagnosed.physical else {}
    return _rows(
        (name, row, entry)
        for name, values in by_model.items()
        for row, entry in _galactic_entries(values.lens, exact=models[name].exact)
    )


def _rows(cells: Iterable[tuple[str, Quantity, Entry]]) -> Rows:
    """Each model's name, quantity and entry, sorted into rows. A row in which no model has anything is left out."""
    rows: Rows = {}
    for name, row, entry in cells:
        rows.setdefault(row, {})[name] = entry
    return {row: entries for row, entries in rows.items() if any(entries.values())}


def _joint_source_flux(model: Model, dataset: str) -> Entry:
    """The summary has F_s in the best dataset, and the samples have it in the others."""
    assert model.posterior is not None
    if dataset == model.posterior.dataset:
        return Entry.from_quantiles(model.posterior.joint["f_s"])
    samples = model.samples["joint"].f_s.get(dataset)
    if samples is None:
        return Entry(model.bands[dataset].f_s, model.bands[dataset].f_s_err)
    return Entry.from_quantiles(quantiles_of(np.array(samples)))


def _is_loose(model: Model) -> bool:
    """Whether a fit with no posterior cannot tell F_s from zero. Its errors, from χ²'s curvature, are then void."""
    if model.posterior or not model.errors or not model.bands:
        return False
    best = next(iter(model.bands.values()))
    return not best.f_s_model_err <= abs(best.f_s)


def _limit_on_rho(high: float) -> Entry:
    """A source as large as the Einstein ring is no limit."""
    return Entry(high=high) if high < 1 else _UNCONSTRAINED


def _photometric(key: str, datasets: list[str], star: str, meaning: str, field: FieldValues) -> Quantity:
    """The heading of a magnitude in one dataset, or of the colour between two. `star` is the symbol's subscript."""
    bands = "−".join(field.band_of(dataset) for dataset in datasets)
    symbol = f"({bands})_{star}" if len(datasets) > 1 else f"{bands}_{star}"
    if all(dataset in field.ab_datasets for dataset in datasets):
        return Quantity(key, f"{symbol}, AB", "mag", f"{meaning}, AB")
    if all(dataset in field.zero_points for dataset in datasets):
        return Quantity(key, symbol, "mag", meaning)
    return Quantity(key, f"{symbol}, inst.", "mag", f"{meaning}, instrumental")


def _motion_entries(motion: LensMotion | None) -> Iterator[tuple[Quantity, Entry]]:
    if motion:
        yield _MOTION_EAST, Entry.of(motion.east)
        yield _MOTION_NORTH, Entry.of(motion.north)


def _source_entries(values: ModelValues, field: FieldValues) -> Iterator[tuple[Quantity, Entry]]:
    source = values.source
    yield _photometric("source_mag", [field.red], "S", "Source magnitude", field), Entry.of(source.mag)
    if field.diagram:
        pair = [field.diagram.blue, field.red]
        yield _photometric("source_colour", pair, "S", "Source colour", field), Entry.of(source.colour)
    yield _MAG_0, Entry.of(source.mag_0)
    yield _COLOUR_0, Entry.of(source.colour_0)
    yield THETA_STAR, Entry.of(source.theta_star)


def _blend_entries(values: ModelValues, field: FieldValues, colour: Value | None) -> Iterator[tuple[Quantity, Entry]]:
    in_red = values.bands.get(field.red) or BandValues(calibrated=False)
    yield _photometric("blend_mag", [field.red], "B", "Blend’s magnitude", field), Entry.of(in_red.blend_mag)
    if field.diagram:
        pair = [field.diagram.blue, field.red]
        yield _photometric("blend_colour", pair, "B", "Blend’s colour", field), Entry.of(colour)
    yield _EAST, Entry.of(in_red.offset_east)
    yield _NORTH, Entry.of(in_red.offset_north)


def _lens_entries(values: ModelValues, field: FieldValues, *, exact: bool) -> Iterator[tuple[Quantity, Entry]]:
    """Under a model that is taken as `exact`, light on the source may be its error: it is a limit, not a detection."""
    lens = values.lens
    yield THETA_E, Entry.of(lens.theta_E, low=lens.theta_E_low)
    yield MU_REL, Entry.of(lens.mu_rel, low=lens.mu_rel_low)
    yield _PI_E, Entry.of(lens.pi_E)
    by_moving_light = lens.mass is not None and lens.pi_E is None
    yield MASS, Entry.of(None if by_moving_light else lens.mass, low=lens.mass_low)
    yield DISTANCE, Entry.of(None if by_moving_light else lens.distance, high=lens.distance_high)

    in_red = values.bands.get(field.red) or BandValues(calibrated=False)
    only_limits = exact and not by_moving_light
    light = Entry.of(None if only_limits else in_red.lens_mag, low=in_red.lens_mag_limit)
    dwarf_mass = Entry.of(None if only_limits else lens.mass_from_light, high=lens.mass_high)
    light_row = _photometric("lens_mag", [field.red], "L", "Light on the source", field)
    yield light_row, replace(light, assumes_exact_model=exact)
    yield _CHANCE, Entry(None if exact else in_red.chance)
    yield DWARF_MASS, replace(dwarf_mass, assumes_exact_model=exact)
    yield _DWARF_DISTANCE, replace(Entry.of(lens.distance if by_moving_light else None), assumes_exact_model=exact)


def _galactic_entries(lens: LensValues, *, exact: bool) -> Iterator[tuple[Quantity, Entry]]:
    """The posterior without the images is listed only where it is another than the first."""

    def mass_and_distance(posterior: GalacticLens | None) -> list[Entry]:
        if posterior is None:
            return [Entry(), Entry()]
        return [Entry.from_quantiles(posterior.mass), Entry.from_quantiles(posterior.distance)]

    mass, distance = mass_and_distance(lens.galactic)
    rests_on_limit = exact and lens.images_weighed
    yield GALACTIC_MASS, replace(mass, assumes_exact_model=rests_on_limit)
    yield GALACTIC_DISTANCE, replace(distance, assumes_exact_model=rests_on_limit)
    yield REMNANT, Entry(lens.galactic.remnant if lens.galactic else None, assumes_exact_model=rests_on_limit)

    mass, distance = mass_and_distance(lens.galactic_without_images if lens.images_weighed else None)
    yield MASS_WITHOUT_IMAGES, mass
    yield _DISTANCE_WITHOUT_IMAGES, distance
    for key, whose in _LIGHT_ORIGINS.items():
        row = Quantity(f"light_of_{key}", f"P({key.replace('_', ' ')})", "%", f"The light on the source is {whose}")
        yield row, Entry(getattr(lens.light_origin, key) if lens.light_origin else None)
