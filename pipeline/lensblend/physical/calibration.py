"""The field's zero points, colour terms and place on the sky: from a catalogue, the user, or the frames."""

from __future__ import annotations

import math
from dataclasses import replace

from lensblend.data.value import Value
from lensblend.physical.given import Given, Placement
from lensblend.physical.magnitudes import fit_colour_terms, fit_zero_point, magnitude
from lensblend.physical.passbands import is_usually_ab
from lensblend.physical.results import FieldValues, SkyPosition
from lensblend.physical.sky import CatalogueMatch, StarCatalogue, local_sky, match_catalogue
from lensblend.physical.stars import StarList


def calibrate_field(field: FieldValues, stars: StarList, placement: Placement, given: Given) -> FieldValues:
    """Add the WCS, the source's coordinates, the zero points and the colour terms.

    A zero point that the user gives overrides the catalogue's, and that overrides the one of the frames' unit.

    Args:
        field: With its datasets' bands.
        stars: Those around the source, with their fluxes in the order of `field.bands`.
        placement: What the frames say of the source's place.
        given: What the user adds, by dataset.
    """
    for name, zero_point in given.unit_zero_points.items():
        field = _with_zero_point(field, name, Value(zero_point, 0.0), ab=True)
    match = None
    if given.catalogue is not None:
        match = match_catalogue(stars.xy, stars.flux[0], given.catalogue, fwhm=stars.fwhm, near=placement.pointing)
        if match is None:
            field = replace(field, warnings=[_no_match_warning(len(stars.xy))])
        else:
            field = _with_catalogue(field, stars, given.catalogue, match, given)
    for name, zero_point in given.zero_points.items():
        field = _with_zero_point(field, name, Value(zero_point, 0.0), ab=is_usually_ab(field.band_of(name)))
    return _with_position(field, placement, match)


def _with_zero_point(field: FieldValues, dataset: str, zero_point: Value, *, ab: bool) -> FieldValues:
    """Set one dataset's zero point, which gives AB magnitudes if `ab`. A name that is no dataset's is passed over."""
    if dataset not in field.bands:
        return field
    others = [name for name in field.ab_datasets if name != dataset]
    ab_datasets = [*others, dataset] if ab else others
    return replace(field, zero_points=field.zero_points | {dataset: zero_point}, ab_datasets=ab_datasets)


def _no_match_warning(star_count: int) -> str:
    return (
        f"The {star_count} stars around the source match none in the catalogue, which is not used. Check that it "
        "covers the field, that the pointing is right, and that its ra is in degrees."
    )


def _with_catalogue(
    field: FieldValues, stars: StarList, catalogue: StarCatalogue, match: CatalogueMatch, given: Given
) -> FieldValues:
    """Add the WCS of a matched catalogue, and the zero points and colour terms that its magnitudes give."""
    flux = dict(zip(field.bands, stars.flux[:, match.ours], strict=True))
    mags = {band: values[match.theirs] for band, values in catalogue.mags.items()}
    stands_for = {field.band_of(given.blue): "V", field.band_of(given.red): "I"}
    for name, band in field.bands.items():
        their_band = band if band in mags else stands_for.get(band, band)
        if their_band not in mags:
            continue
        if zero_point := fit_zero_point(flux[name], mags[their_band], catalogue_error=catalogue.mag_error):
            field = _with_zero_point(field, name, zero_point, ab=is_usually_ab(their_band))

    needs_terms = not given.terms and not given.in_v_and_i(field)
    if needs_terms and {"V", "I"} <= set(mags) and {given.blue, given.red} <= set(flux):
        blue = magnitude(flux[given.blue], 0.0)
        red = magnitude(flux[given.red], 0.0)
        field = replace(field, terms=fit_colour_terms(blue, red, mags["V"], mags["I"]) or field.terms)
    return replace(field, wcs=match.wcs, matched=len(match.ours), from_gaia=catalogue.from_gaia)


def _with_position(field: FieldValues, placement: Placement, match: CatalogueMatch | None) -> FieldValues:
    """Add the source's RA and Dec from the field's WCS, which is the catalogue's if there is a `match`."""
    sky = local_sky(field.wcs, placement.source) if field.wcs else None
    if sky is None:
        return replace(field, wcs=None).lacking(
            "The source's RA and Dec, and offsets in mas, need a WCS, and the frames have none. Give a [catalogue]."
        )
    ra, dec = sky.direction
    if match is None:
        return replace(field, position=SkyPosition(ra=ra, dec=dec, error=None, origin="header")).noting(
            "RA and Dec come from the header's WCS, which may be off by arcseconds. A [catalogue] would fix them."
        )
    error = math.hypot(match.error, 1000 * sky.pixel_scale * placement.source_err)
    return replace(field, position=SkyPosition(ra=ra, dec=dec, error=error, origin="catalogue"))
