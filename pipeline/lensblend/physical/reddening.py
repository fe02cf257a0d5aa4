"""The field's colour–magnitude diagram, its red clump, and the dust and distance that the clump implies."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from lensblend.data.value import SIGNIFICANT, Value
from lensblend.physical import relations
from lensblend.physical.clump import FEWEST_STARS, find_clump
from lensblend.physical.given import Given
from lensblend.physical.magnitudes import magnitude
from lensblend.physical.passbands import ab_offset
from lensblend.physical.results import INSTRUMENTAL, JOHNSON_COUSINS, Clump, Diagram, FieldValues, Sightline
from lensblend.physical.roman_bands import ROMAN_BANDS, band_less_i
from lensblend.physical.stars import StarList

_PLANE_HOLDS, _BULGE = 5.0, 10.0  # degrees from the Galactic centre, in longitude and in latitude
_UNPLACED_ERROR = 0.12  # magnitudes: the spread of the clump's I₀ over the usual survey fields
_SOURCE_DEPTH = 0.15  # the rms of the sources' distances, over the clump's distance
_EXTINCTION_SCATTER = 0.4  # in ln A_I, about the usual at a latitude
_EVEN_DUST = 0.15  # magnitudes: a clump any wider in colour shows patchy dust
# Field stars are fitted with the reference's PSF, and F_s with the source's own: their flux units agree this well.
_MAG_TIE, _COLOUR_TIE = 0.02, 0.01


def dereddened_clump_mag(direction: tuple[float, float] | None) -> tuple[Value | None, str | None]:
    """The clump's dereddened I towards a Galactic longitude and latitude, and a sentence if it is doubtful or unknown.

    The value is the plane of Nataf et al. (2016). At negative longitudes the table of Nataf et al. (2013) is fainter
    by up to 0.1 mag, so the gap between the two is added to the error.
    """
    if direction is None:
        return Value(relations.CLUMP_MAG_0_AT_CENTRE, _UNPLACED_ERROR), (
            "The field's place is not known, so it is taken to lie in the Galactic bulge, near l = 0. Give ra and dec "
            "under [target]."
        )
    longitude, latitude = direction
    from_centre = max(abs(longitude), abs(latitude))
    place = f"l = {longitude:.1f}°, b = {latitude:.1f}°"
    if from_centre > _BULGE:
        return None, (
            f"The source's radius needs the red clump of the Galactic bulge, and this field lies at {place}. If it has "
            "a clump at a known distance, give clump_mag_0 under [physical]."
        )
    plane = relations.clump_mag_0(longitude, latitude)
    table = relations.tabulated_clump_mag_0(longitude)
    if from_centre > _PLANE_HOLDS:
        return Value(plane, _UNPLACED_ERROR), (
            f"At {place} the plane of Nataf et al. (2016) is extrapolated to the clump's I₀ = {plane:.2f}. Table 1 "
            f"of Nataf et al. (2013) has {table:.2f}. To use another value, give clump_mag_0 under [physical]."
        )
    mag_0 = Value(plane, math.hypot(relations.CLUMP_MAG_0_ERROR, table - plane))
    if abs(table - plane) <= relations.CLUMP_MAG_0_ERROR:
        return mag_0, None
    return mag_0, (
        f"The clump's I₀ is {plane:.2f}, by the plane of Nataf et al. (2016). At {place}, Table 1 of Nataf et al. "
        f"(2013) has {table:.2f}, and the errors allow for that. To use it, give clump_mag_0 under [physical]."
    )


def with_diagram(field: FieldValues, stars: StarList, given: Given, *, seek_clump: bool) -> FieldValues:
    """Add the colour–magnitude diagram, and its clump if that is sought and found.

    Args:
        field: With its zero points.
        stars: With the red dataset's fluxes, then the blue's.
        given: Names those two datasets.
        seek_clump: False outside the bulge, and where the user gave the clump.
    """
    red_flux, blue_flux = stars.flux
    red_zero = field.zero_point(given.red).value
    mag = magnitude(red_flux, red_zero)
    colour = magnitude(blue_flux, field.zero_point(given.blue).value) - mag
    seen = np.isfinite(colour)
    diagram = Diagram(
        blue=given.blue,
        red=given.red,
        calibrated={given.blue, given.red} <= set(field.zero_points),
        colour=colour[seen].round(3).tolist(),
        mag=mag[seen].round(3).tolist(),
    )
    clump = None
    if seek_clump and seen.any():
        clump = find_clump(colour, mag, faintest=float(magnitude(stars.complete_above, red_zero)))
    return replace(field, diagram=diagram, clump=clump and _on_the_scale_of_f_s(clump, stars, red_zero))


def _on_the_scale_of_f_s(clump: Clump, stars: StarList, zero_point: float) -> Clump:
    """Correct the clump for crowding, which brightens the field's stars but not F_s.

    The correction is rough, so it is also added to the error. `zero_point` is that of the clump's magnitude.
    """
    flux = 10 ** (-0.4 * (clump.mag.value - zero_point))
    brightened_by = 2.5 * math.log10(1 + stars.blended_light(flux) / flux)
    mag = Value(clump.mag.value + brightened_by, math.hypot(clump.mag.error, _MAG_TIE, brightened_by))
    return replace(clump, mag=mag, colour=clump.colour and _widened(clump.colour, _COLOUR_TIE))


def with_clump(field: FieldValues, given: Given) -> FieldValues:
    """Add the user's clump, on the field's zero points; or else say why there is none, or what is doubtful in ours."""
    if given.red not in field.bands:
        bands = ", ".join(sorted(set(field.bands.values())))
        return field.lacking(
            f"The source's radius needs frames in {given.red}, and the bands are {bands}. Say which stand for V and I "
            "with `bands` under [physical]."
        )
    if not given.in_v_and_i(field) and not given.terms and field.terms == JOHNSON_COUSINS:
        field = field.noting(
            f"With no colour terms, the bands {given.blue} and {given.red} are taken for Johnson–Cousins V and I."
        )
    if given.clump and given.instrumental_clump:
        return replace(field, clump=_from_instrumental(given.clump, field, given))
    if given.clump:
        return _with_calibrated_clump(field, given.clump, given)
    if field.diagram is None:
        return field.lacking(
            f"The source's radius needs its colour and the clump's, and there are no frames in {given.blue}. Add some; "
            "or give the clump, a zero point and source_colour_0 under [physical]."
        )
    if field.clump is None:
        return field.lacking(
            f"No red clump of at least {FEWEST_STARS} stars stands out among the field's {len(field.diagram.mag)}, so "
            "the source cannot be dereddened. Use a wider window, or give the clump under [physical]."
        )
    if (width := field.clump.colour_width or 0) > _EVEN_DUST:
        return field.noting(
            f"The clump is {width:.2f} mag wide in colour, so the dust is patchy. The source's own reddening may "
            "differ from the clump's by as much, which the errors leave out."
        )
    return field


def _from_instrumental(clump: Clump, field: FieldValues, given: Given) -> Clump:
    """A clump that was given on the instrumental zero point, moved to the field's own zero points."""
    red_zero = field.zero_point(given.red).value
    blue_zero = field.zero_point(given.blue).value
    mag = Value(clump.mag.value + red_zero - INSTRUMENTAL, clump.mag.error)
    colour = clump.colour and Value(clump.colour.value + blue_zero - red_zero, clump.colour.error)
    return Clump(colour=colour, mag=mag)


def _with_calibrated_clump(field: FieldValues, clump: Clump, given: Given) -> FieldValues:
    """Add a clump that was given in calibrated magnitudes, if the field has the zero points to compare with it.

    Those zero points do not cancel between the source and such a clump, so their errors are added to its own.
    """
    colour_is_needed = field.diagram and clump.colour and not given.source_colour_0
    needed = [given.red, given.blue] if colour_is_needed else [given.red]
    if lacking := [name for name in needed if name not in field.zero_points]:
        return field.lacking(
            f"The given clump is in calibrated magnitudes, and {' and '.join(lacking)} have no zero point. Give "
            "[zero_points] or a [catalogue], or set instrumental = true for the clump."
        )
    red_error = field.zero_point(given.red).error
    colour = None
    if clump.colour and given.blue in field.zero_points:
        colour = _widened(clump.colour, math.hypot(field.zero_point(given.blue).error, red_error))
    return replace(field, clump=Clump(colour=colour, mag=_widened(clump.mag, red_error)))


def with_sightline(field: FieldValues, clump: Clump, mag_0: Value) -> FieldValues:
    """Add the extinction and the source's distance, from the observed `clump` and its dereddened I, `mag_0`."""
    extinction = None
    if field.red in field.zero_points:
        band = field.band_of(field.red)
        offset = ab_offset(band) if field.red in field.ab_datasets else 0.0
        if band in ROMAN_BANDS:
            offset += float(band_less_i(band, relations.CLUMP_COLOUR_0.value))
        extinction = clump.mag.value - offset - mag_0.value
        if extinction < -SIGNIFICANT * math.hypot(mag_0.error, clump.mag.error):
            extinction = None
            field = field.noting(
                f"The clump, at I = {clump.mag.value - offset:.2f}, is brighter than it would be with no dust. Check "
                "the zero point and the clump."
            )
        elif band in ROMAN_BANDS:
            extinction /= ROMAN_BANDS[band].extinction_ratio
    sightline = Sightline(
        latitude=field.galactic_direction[1] if field.galactic_direction else None,
        clump_mag_0=mag_0,
        extinction=extinction,
        source_distance=field.given_source_distance or _among_clump(mag_0),
    )
    return replace(field, sightline=sightline)


def assumed_source_distance(field: FieldValues) -> Value | None:
    """In kpc: the user's, or the clump's; or with no clump, the bulge's in this direction. None away from the bulge."""
    if field.sightline:
        return field.sightline.source_distance
    if field.given_source_distance or field.galactic_direction is None:
        return field.given_source_distance
    mag_0, _ = dereddened_clump_mag(field.galactic_direction)
    return mag_0 and _among_clump(mag_0)


def known_extinction(field: FieldValues) -> Value | None:
    """A_I to the clump, as the user gave it or else as it was measured, in which case its error is left out."""
    if field.given_extinction is None and field.sightline and field.sightline.extinction is not None:
        return Value(max(field.sightline.extinction, 0.0), 0.0)
    return field.given_extinction


def usual_extinction(latitude: float) -> Value:
    """A round figure for A_I to the bulge at this Galactic latitude: 0.9 mag at 4°, and 1.9 at 2°. It is log-normal."""
    median = float(4.0 / max(abs(latitude), 0.7) ** 1.1)
    return Value(median, _EXTINCTION_SCATTER * median)


def _among_clump(mag_0: Value) -> Value:
    """The distance in kpc of a source among clump giants whose dereddened I is `mag_0`."""
    distance = float(relations.clump_distance(mag_0.value))
    return Value(distance, _SOURCE_DEPTH * distance)


def _widened(value: Value, error: float) -> Value:
    """The same value, with `error` added to its own in quadrature."""
    return Value(value.value, math.hypot(value.error, error))
