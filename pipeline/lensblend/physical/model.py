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
from lensblend.physical.dwarf_masses import with_dwarf_masses
from lensblend.physical.lens import solve_lens, with_source_size
from lensblend.physical.magnitudes import magnitude, magnitude_of
from lensblend.physical.motion import USUAL_MASS, usable_motion
from lensblend.physical.reddening import assumed_source_distance
from lensblend.physical.results import BandValues, FieldValues, LensValues, ModelValues, SourceValues
from lensblend.physical.sampling import DRAWS, ModelDraws, Sampler, SolvedModel, draw_model, value_of
from lensblend.physical.sky import LocalSky
from lensblend.physical.source import source_radius
from lensblend.physical.weighing import UNPLACED, ImageEvidence, Weighed, weigh_lens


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
    assumed = assumed_source_distance(field)
    distance = sampler.draw_positive(assumed) if assumed else np.full(DRAWS, np.nan)
    moving = usable_motion(motion, model, draws, source.theta_star, field.galactic_direction or UNPLACED, sampler)
    moves = moving.draws is not None
    bands = {
        name: _band_values(found, field, datasets[name], sky, moves=moves) for name, found in diagnosis.bands.items()
    }

    def theta_E_of(mass: Array | float) -> Array:
        """From the motion, and from ρ too. The `mass` serves only to take the Earth's velocity out of that motion."""
        assert moving.draws is not None
        return with_source_size(moving.draws.theta_E(mass), model, draws, source.theta_star)

    from_motion = theta_E_of(sampler.draw_positive(USUAL_MASS)) if moves else None
    lens = solve_lens(model, draws, source.theta_star, distance, from_motion)
    values = ModelValues(
        source=source.values,
        lens=lens.values,
        bands=bands,
        missing=source.missing + moving.missing + lens.missing,
        caveats=source.caveats + moving.caveats + _model_caveats(model, diagnosis, lens.values),
    )
    track = lens_light.LensTrack(distance, theta_E_of if moves else lens.theta_E, lens.pi_E)
    may_be_lens = moves or diagnosis.verdict != "artifact"
    values = with_dwarf_masses(values, track, field, sampler, may_be_lens=may_be_lens, moves=moves)
    if moves and values.lens.mass and not values.lens.pi_E:
        from_motion = theta_E_of(sampler.draw_positive(values.lens.mass))
        at_that_mass = solve_lens(model, draws, source.theta_star, distance, from_motion).values
        values = replace(values, lens=replace(values.lens, theta_E=at_that_mass.theta_E, mu_rel=at_that_mass.mu_rel))

    evidence = _image_evidence(model, diagnosis, source_light, moves=moves)
    weighed = weigh_lens(model, draws, source.theta_star, field, evidence, moving.measured)
    return _with_galactic_lens(values, weighed, evidence)


def _model_caveats(model: SolvedModel, diagnosis: Diagnosis, lens: LensValues) -> list[str]:
    """A sentence for a model that has no errors, and one for a model that is ruled out."""
    caveats = []
    uncertain = {"rho", "pi_E_N"} if {"rho", "pi_E_N"} & set(model.parameters) else {"t_E"}
    if (lens.theta_E or lens.pi_E) and not uncertain & set(model.errors):
        caveats.append("The lens parameters are given with no errors, so the errors here leave theirs out.")
    if conclusion(diagnosis) == "ruled out":
        caveats.append("The images rule this model out, so these values only show what it would have implied.")
    return caveats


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


def _is_detected(light: LensFlux, *, moves: bool) -> bool:
    """Whether there is light on the source at 3σ. Unless it `moves`, it may be the error of a model taken as exact."""
    return (moves or not light.model_is_exact) and light.value > SIGNIFICANT * light.error


def _band_values(
    found: BlendMeasurement, field: FieldValues, dataset: MeasuredDataset, sky: LocalSky | None, *, moves: bool
) -> BandValues:
    """What one dataset's B shows at the source, in magnitudes and mas."""
    zero_point = field.zero_point(dataset.name)
    values = BandValues(calibrated=dataset.name in field.zero_points)
    light = found.lens_flux
    if high := _upper_limit(light):
        values = replace(values, lens_mag_limit=float(magnitude(high, zero_point.value)))
    if light and _is_detected(light, moves=moves):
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


def _image_evidence(
    model: SolvedModel, diagnosis: Diagnosis, source_light: SourceLight | None, *, moves: bool
) -> ImageEvidence | None:
    """What the images may say of this model's lens. None if they are unfit for a verdict, or show a hole."""
    lens_flux = {name: found.lens_flux for name, found in diagnosis.bands.items() if found.lens_flux}
    if source_light is None or diagnosis.obstacle or diagnosis.verdict == "negative":
        return None
    if not lens_flux or not all(map(_upper_limit, lens_flux.values())):
        return None
    best = next(iter(lens_flux.values()))
    only_limits = model.samples is None or best.model_is_exact or diagnosis.verdict == "artifact"
    return ImageEvidence(
        lens_flux, None if only_limits else source_light, detected=_is_detected(best, moves=moves), moves=moves
    )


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
    if (
        weighed.with_images
        and evidence
        and evidence.source_light is None
        and not (evidence.moves and evidence.detected)
    ):
        return values.noting(
            "Light on the source may be an error of this model's F_s, so the Galactic model uses it only as an upper "
            "limit. Weighing the lens by its light needs a fit, `samples`, or `parameters` with `errors` and no table."
        )
    return values
