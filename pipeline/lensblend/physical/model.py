"""The physical values of one model, from its parameters, its B images and the field."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from lensblend.data.arrays import Array
from lensblend.data.lens_motion import LensMotion
from lensblend.data.source_light import SourceLight
from lensblend.data.value import SIGNIFICANT, Value
from lensblend.inference.results import BlendMeasurement, Diagnosis, LensFlux
from lensblend.inference.verdict import conclusion
from lensblend.photometry.measured import MeasuredDataset
from lensblend.physical import lens_light
from lensblend.physical.lens import solve_lens
from lensblend.physical.magnitudes import magnitude, magnitude_of
from lensblend.physical.results import BandValues, FieldValues, ModelValues, SourceValues
from lensblend.physical.sampling import DRAWS, ModelDraws, Sampler, SolvedModel, draw_model, value_of
from lensblend.physical.sky import LocalSky
from lensblend.physical.source import source_radius
from lensblend.physical.weighing import ImageEvidence, Weighed, weigh_lens

_NEARLY_I = 0.1  # a larger `mag_slope` puts a red dwarf's magnitude off by more than the relation's scatter


@dataclass(frozen=True)
class _Source:
    """The source's values, draws of its radius in µas if that is known, and the sentences that go with them."""

    values: SourceValues
    theta_star: Array | None
    missing: list[str]
    caveats: list[str]


def model_values(
    model: SolvedModel,
    diagnosis: Diagnosis,
    field: FieldValues,
    datasets: Mapping[str, MeasuredDataset],
    *,
    sky: LocalSky | None,
    colour_0: Value | None = None,
    source_light: SourceLight | None = None,
    motion: LensMotion | None = None,
) -> ModelValues:
    """Everything that a paper reports of one model, or the reason why it cannot.

    Args:
        model: What the light curve says.
        diagnosis: What its B images say.
        field: The clump and the zero points.
        datasets: By name, for the density of stars.
        sky: At the source, if the grid has a WCS.
        colour_0: The source's dereddened V−I, if the user knows it.
        source_light: The images' likelihood for the light on the source. None if they are unfit for a verdict.
        motion: The lens's, if the frames show it.
    """
    if not model.adequate:
        return ModelValues(missing=["The light curve rejects this model, so it has no physical values."])
    sampler = Sampler()
    draws = draw_model(model, sampler)
    source = _source_values(draws, field, sampler, colour_0)
    distance = sampler.draw_positive(field.sightline.source_distance) if field.sightline else np.full(DRAWS, np.nan)
    lens = solve_lens(model, draws, source.theta_star, distance)
    bands = {name: _band_values(found, field, datasets[name], sky) for name, found in diagnosis.bands.items()}
    values = ModelValues(
        source=source.values,
        lens=lens.values,
        bands=bands,
        missing=source.missing + lens.missing,
        caveats=source.caveats,
    )
    if (lens.values.theta_E or lens.values.pi_E) and not {"rho", "pi_E_N"} & set(model.errors):
        values = values.noting("The lens parameters are given with no errors, so the errors here leave theirs out.")
    if conclusion(diagnosis) == "ruled out":
        values = values.noting("The images rule this model out, so these values only show what it would have implied.")

    track = lens_light.LensTrack(distance, lens.theta_E, lens.pi_E)
    values = _with_dwarf_masses(values, track, field, sampler, may_be_lens=diagnosis.verdict != "artifact")
    evidence = _image_evidence(model, diagnosis, source_light)
    return _with_galactic_lens(values, weigh_lens(model, draws, source.theta_star, field, evidence), evidence)


def _source_values(draws: ModelDraws, field: FieldValues, sampler: Sampler, colour_0: Value | None) -> _Source:
    """The source's observed magnitude and colour; and with a clump, its dereddened ones and its radius."""
    if field.red not in draws.f_s:
        lacking = f"F_s in {field.red} is not measured at 3σ, so the source has no magnitude or radius."
        return _Source(SourceValues(), None, [lacking], [])

    # The zero points' errors count in the observed magnitudes, but cancel in the offset from the clump.
    red_zero = field.zero_point(field.red)
    red_error = red_zero.error * sampler.noise()
    mag = magnitude(draws.f_s[field.red], red_zero.value)
    observed = SourceValues(mag=value_of(mag + red_error))
    colour = None
    if field.diagram and field.diagram.blue in draws.f_s:
        blue_zero = field.zero_point(field.diagram.blue)
        blue_error = blue_zero.error * sampler.noise()
        colour = magnitude(draws.f_s[field.diagram.blue], blue_zero.value) - mag
        observed = replace(observed, colour=value_of(colour + blue_error - red_error))

    if field.clump is None or field.sightline is None:
        return _Source(observed, None, [], [])  # the field's own `missing` says why
    if colour_0 is None and (colour is None or field.clump.colour is None):
        lacking = (
            "The source's radius needs its colour beside the clump's, from frames in V while it is magnified. Or give "
            "source_colour_0 under [physical]."
        )
        return _Source(observed, None, [lacking], [])
    mag_0 = field.sightline.clump_mag_0
    radius = source_radius(colour, mag, field.clump, mag_0, sampler, terms=field.terms, colour_0=colour_0)
    values = replace(radius.values, mag=observed.mag, colour=observed.colour)
    return _Source(values, radius.theta_star, [], radius.caveats)


def _upper_limit(light: LensFlux | None) -> float | None:
    """The 3σ limit on the flux on the source. A chance dip below zero does not tighten it.

    None where there is no verdict, and where B has a hole, since the model is then wrong.
    """
    if light is None or light.value < -SIGNIFICANT * light.error or not math.isfinite(light.high):
        return None
    high = light.high - min(light.value, 0)
    return high if high > 0 else None


def _is_detected(light: LensFlux) -> bool:
    """Whether there is light on the source at 3σ. Under a model taken as exact, it may be that model's error."""
    return not light.model_is_exact and light.value > SIGNIFICANT * light.error


def _band_values(
    found: BlendMeasurement, field: FieldValues, dataset: MeasuredDataset, sky: LocalSky | None
) -> BandValues:
    """What one dataset's B shows at the source, in magnitudes and mas."""
    zero_point = field.zero_point(dataset.name)
    values = BandValues(calibrated=dataset.name in field.zero_points)
    light = found.lens_flux
    if high := _upper_limit(light):
        values = replace(values, lens_mag_limit=float(magnitude(high, zero_point.value)))
    if light and _is_detected(light):
        lens_mag = magnitude_of(Value(light.value, light.error), zero_point)
        values = replace(values, lens_mag=lens_mag, chance=_chance_of_field_star(light, found.moment_err, dataset))
    blend = found.blend
    if blend and blend.flux > 2 * blend.flux_err:
        values = replace(values, blend_mag=magnitude_of(Value(blend.flux, blend.flux_err), zero_point))
    if blend and sky:
        east, north = sky.offset(blend)
        values = replace(values, offset_east=east, offset_north=north)
    return values


def _chance_of_field_star(light: LensFlux, moment_err: float, dataset: MeasuredDataset) -> float | None:
    """The probability that a field star as bright as `light` would lie too near the source to be told from it.

    `moment_err` is the error of that light's flux times its offset, in the main grid's pixels.
    """
    around = dataset.neighbourhood
    pixels_per_main_pixel = dataset.from_main.scale_at(dataset.from_main.back(dataset.source))
    position_err = math.hypot(pixels_per_main_pixel * moment_err / light.value, around.source.position_err)
    radius = min(SIGNIFICANT * position_err, around.blend_radius)
    return lens_light.chance_of_field_star(light.value - light.error, radius, around)


def _with_dwarf_masses(
    values: ModelValues, track: lens_light.LensTrack, field: FieldValues, sampler: Sampler, *, may_be_lens: bool
) -> ModelValues:
    """Add what the light on the source says of a main-sequence lens, with no Galactic model.

    Args:
        values: With the magnitudes of each band.
        track: Where a lens of each mass would lie.
        field: The clump and the dust.
        sampler: For the errors of the clump and of the mass–luminosity relation.
        may_be_lens: False where that light has the source's own colour, and is taken for an error of F_s.
    """
    band = values.bands.get(field.red)
    if band is None:
        return values
    if band.lens_mag_limit is None:
        return values.lacking("B has a hole at the source or gives no verdict, so the lens's light has no limit.")
    if field.clump is None or field.sightline is None:
        return values
    if abs(field.terms.mag_slope) > _NEARLY_I:
        return values.lacking(f"The band {field.red} is too far from I for its light to limit a dwarf's mass.")

    sightline = field.sightline
    clump_mag = field.clump.mag
    limit = Value(band.lens_mag_limit - clump_mag.value, clump_mag.error)
    heaviest = lens_light.mass_limit(limit, track, sightline, sampler)
    lens = replace(values.lens, mass_high=heaviest)
    dust_is_known = sightline.extinction is not None and sightline.latitude is not None
    on_a_curve = track.theta_E is not None or track.pi_E is not None
    if band.lens_mag and may_be_lens and on_a_curve and dust_is_known:
        light = Value(band.lens_mag.value - clump_mag.value, math.hypot(band.lens_mag.error, clump_mag.error))
        lens = replace(lens, mass_from_light=lens_light.mass_from_light(light, track, sightline, sampler))
    values = replace(values, lens=lens)

    if heaviest is None:
        return values.lacking("The limit on the lens's light is too bright to exclude any dwarf of up to 4.7 M☉.")
    values = replace(values, too_bright=lens_light.too_bright(heaviest, track, sightline))
    if not dust_is_known:
        values = values.noting(
            "With no zero point or no position the dust is unknown, so the mass limit puts the lens behind all of it. "
            "A [catalogue] would tighten it."
        )
    if lens.mass and lens.mass.value - lens.mass.error > heaviest:
        values = values.noting(
            "A main-sequence lens of this mass would outshine the limit in B. The lens is a remnant or two fainter "
            "stars, or the model is wrong."
        )
    return values


def _image_evidence(model: SolvedModel, diagnosis: Diagnosis, source_light: SourceLight | None) -> ImageEvidence | None:
    """What the images may say of this model's lens. None if they are unfit for a verdict, or show a hole."""
    lens_flux = {name: found.lens_flux for name, found in diagnosis.bands.items() if found.lens_flux}
    if source_light is None or diagnosis.obstacle or diagnosis.verdict == "negative":
        return None
    if not lens_flux or not all(map(_upper_limit, lens_flux.values())):
        return None
    best = next(iter(lens_flux.values()))
    only_limits = model.samples is None or best.model_is_exact or diagnosis.verdict == "artifact"
    return ImageEvidence(lens_flux, None if only_limits else source_light, detected=_is_detected(best))


def _with_galactic_lens(values: ModelValues, weighed: Weighed, evidence: ImageEvidence | None) -> ModelValues:
    """Add the lens's posteriors under the Galactic model, and say what the images did for them."""
    galactic = weighed.with_images or weighed.without_images
    lens = replace(
        values.lens,
        galactic=galactic,
        galactic_without_images=weighed.without_images,
        images_weighed=weighed.with_images is not None,
        light_origin=weighed.origin,
    )
    caveats = [*values.caveats, *weighed.caveats, *(galactic.caveats if galactic else [])]
    values = replace(values, lens=lens, missing=values.missing + weighed.missing, caveats=caveats)
    if galactic and evidence is None:
        return values.lacking(
            "The images do not weigh on the Galactic model's mass, since they give no limit on the lens's light."
        )
    if weighed.with_images and evidence and evidence.source_light is None:
        return values.noting(
            "Light on the source may be an error of this model's F_s, so the Galactic model uses it only as an upper "
            "limit. Weighing the lens by its light needs a fit, `samples`, or `parameters` with `errors` and no table."
        )
    return values
