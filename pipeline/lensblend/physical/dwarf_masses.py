"""What the light on one model's source says of a main-sequence lens, with no Galactic model."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from lensblend.data.value import Value
from lensblend.galaxy.sightline import towards_bulge
from lensblend.physical import lens_light
from lensblend.physical.lens import NEEDS_PARALLAX, WEAK_PARALLAX
from lensblend.physical.lens_light import BelowClump, DwarfScale, LensTrack, RomanMagnitudes
from lensblend.physical.passbands import ab_offset
from lensblend.physical.reddening import assumed_source_distance, known_extinction, usual_extinction
from lensblend.physical.results import BandValues, FieldValues, ModelValues
from lensblend.physical.roman_bands import ROMAN_BANDS
from lensblend.physical.sampling import Sampler

_NEARLY_I = 0.1  # a larger `mag_slope` puts a red dwarf's magnitude off by more than the relation's scatter


@dataclass(frozen=True)
class _Comparison:
    """How one dataset's light is compared with a dwarf's.

    Attributes:
        band: What its B shows.
        scale: A dwarf's magnitudes.
        zero: What to take from the dataset's magnitudes to put them on that scale.
        gives_mass: False where a dwarf is put behind all the dust, which is safe only for a limit.
        caveat: On the dust, unless that is known.
    """

    band: BandValues
    scale: DwarfScale
    zero: Value
    gives_mass: bool
    caveat: str | None


def with_dwarf_masses(
    values: ModelValues, track: LensTrack, field: FieldValues, sampler: Sampler, *, may_be_lens: bool, moves: bool
) -> ModelValues:
    """Add the limit on a dwarf's mass, and its mass if its light is seen: in Roman's best dataset, or else in I.

    Args:
        values: With the magnitudes of each band.
        track: Where a lens of each mass would lie.
        field: The clump, the zero points and the dust.
        sampler: For the errors of those, and of the mass–luminosity relation.
        may_be_lens: False where that light has the source's own colour, and is taken for an error of F_s.
        moves: Whether it is seen to leave the source. It then gives the lens's own mass, if no parallax does.
    """
    comparison = _in_roman_band(values, field) or _in_i(values, field)
    if not isinstance(comparison, _Comparison):
        return values.lacking(comparison) if comparison else values
    band, scale, zero = comparison.band, comparison.scale, comparison.zero
    assert band.lens_mag_limit is not None

    heaviest = lens_light.mass_limit(Value(band.lens_mag_limit - zero.value, zero.error), track, scale, sampler)
    lens = replace(values.lens, mass_high=heaviest)
    on_a_curve = track.theta_E is not None or track.pi_E is not None
    if band.lens_mag and may_be_lens and on_a_curve and comparison.gives_mass:
        light = Value(band.lens_mag.value - zero.value, math.hypot(band.lens_mag.error, zero.error))
        dwarf = lens_light.dwarf_of_light(light, track, scale, sampler)
        lens = replace(lens, mass_from_light=dwarf.mass if dwarf else None)
        if dwarf and moves and lens.mass is None:
            lens = replace(lens, mass=dwarf.mass, distance=dwarf.distance, mass_low=None)
            values = _weighed_by_light(values)
    values = replace(values, lens=lens)

    if heaviest is None:
        return values.lacking("The limit on the lens's light is too bright to exclude any dwarf of up to 4.7 M☉.")
    values = replace(values, too_bright=lens_light.too_bright(heaviest, track, scale)).noting(comparison.caveat)
    if lens.mass and lens.mass.value - lens.mass.error > heaviest:
        values = values.noting(
            "A main-sequence lens of this mass would outshine the limit in B. The lens is a remnant or two fainter "
            "stars, or the model is wrong."
        )
    return values


def _weighed_by_light(values: ModelValues) -> ModelValues:
    """Say where the mass comes from, in place of the sentences on a parallax that it no longer needs."""
    missing = [sentence for sentence in values.missing if sentence not in (NEEDS_PARALLAX, WEAK_PARALLAX)]
    return replace(values, missing=missing).noting(
        "The mass and distance are those of one main-sequence star that gives all the light that moves. The Galactic "
        "model's values allow for a companion."
    )


def _in_roman_band(values: ModelValues, field: FieldValues) -> _Comparison | None:
    """By the zero point of the best of Roman's datasets that has one. None if the dust or the source is not placed."""
    if field.galactic_direction is None or assumed_source_distance(field) is None:
        return None
    extinction = known_extinction(field)
    if extinction is None and not towards_bulge(*field.galactic_direction):
        return None
    _, latitude = field.galactic_direction
    caveat = None
    if extinction is None:
        extinction = usual_extinction(latitude)
        caveat = (
            f"The extinction is not measured, so a dwarf's mass takes the usual at this latitude, A_I = "
            f"{extinction.value:.1f} ± 40%. Give `extinction` under [physical]."
        )
    for name, found in values.bands.items():
        band = field.band_of(name)
        if band in ROMAN_BANDS and found.calibrated and found.lens_mag_limit is not None:
            to_vega = Value(ab_offset(band) if name in field.ab_datasets else 0.0, field.zero_point(name).error)
            scale = RomanMagnitudes(band, extinction, latitude)
            return _Comparison(found, scale, to_vega, gives_mass=True, caveat=caveat)
    return None


def _in_i(values: ModelValues, field: FieldValues) -> _Comparison | str | None:
    """By the clump in the red dataset; or else a sentence on why not, unless the field's own `missing` has one."""
    band = values.bands.get(field.red)
    if band is None:
        return None
    if band.lens_mag_limit is None:
        return "B has a hole at the source or gives no verdict, so the lens's light has no limit."
    if field.band_of(field.red) in ROMAN_BANDS:
        return (
            f"A dwarf's mass from its light in {field.red} needs a zero point, and a place towards the bulge or else "
            "source_distance and extinction under [physical]."
        )
    if field.clump is None or field.sightline is None:
        return None
    if abs(field.terms.mag_slope) > _NEARLY_I:
        return f"The band {field.red} is too far from I for its light to limit a dwarf's mass."
    if field.sightline.extinction is not None and field.sightline.latitude is not None:
        return _Comparison(band, BelowClump(field.sightline), field.clump.mag, gives_mass=True, caveat=None)
    caveat = (
        "With no zero point or no position the dust is unknown, so the mass limit puts the lens behind all of it. "
        "A [catalogue] would tighten it."
    )
    return _Comparison(band, BelowClump(field.sightline), field.clump.mag, gives_mass=False, caveat=caveat)
