"""Pixels on the sky: a WCS from a catalogue's stars, the source's coordinates, and offsets in mas east and north."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from lensblend.data.arrays import Array, Position, robust_sigma
from lensblend.data.transform import Transform
from lensblend.data.value import Value
from lensblend.errors import FrameError
from lensblend.inference.results import Star
from lensblend.registration.matching import StarMatcher
from lensblend.registration.stars import Stars

Cards = dict[str, str | float | int]
Direction = tuple[float, float]  # ICRS ra and dec, in degrees

_SEARCH_RADII = (1.0, 2.0, 4.0, 8.0, 16.0)  # arcminutes from the pointing
_MOST_STARS = 2000
_FEWEST_PAIRS = 5
_UNIT = 0.3  # arcseconds: the catalogue's stars are matched as if on pixels of this size
_MAS = 3.6e6  # in a degree


@dataclass(frozen=True)
class StarCatalogue:
    """A user's catalogue of the field.

    Attributes:
        ra: ICRS degrees, shape (n,).
        dec: The same.
        mags: By band, each of shape (n,), NaN where a star has none. The first band orders the stars for matching.
        from_gaia: Whether V and I were converted from G and BP−RP.
    """

    ra: Array
    dec: Array
    mags: Mapping[str, Array]
    from_gaia: bool = False

    @property
    def mag_error(self) -> float:
        """What is allowed for the error of its zero points: more for Gaia's, whose conversion scatters by as much."""
        return 0.04 if self.from_gaia else 0.02


@dataclass(frozen=True)
class CatalogueMatch:
    """Our stars in a catalogue.

    Attributes:
        wcs: The cards of an affine, tangent-plane WCS for our stars' grid.
        ours: The indices of our matched stars, shape (m,).
        theirs: Those of the same stars in the catalogue.
        error: Of that WCS near the middle of the stars, on each axis, in mas.
    """

    wcs: Cards
    ours: Array
    theirs: Array
    error: float


@dataclass(frozen=True)
class LocalSky:
    """The source's direction, and `mas_per_pixel`, shape (2, 2), which turns an offset (dx, dy) into (east, north)."""

    direction: Direction
    mas_per_pixel: Array

    @property
    def pixel_scale(self) -> float:
        """The side of a pixel, in arcseconds."""
        return math.sqrt(abs(np.linalg.det(self.mas_per_pixel))) / 1000

    def offset(self, star: Star) -> tuple[Value, Value]:
        """A star's offset from the source in mas, east and north."""
        values = self.mas_per_pixel @ (star.dx, star.dy)
        errors = np.sqrt(self.mas_per_pixel**2 @ np.square((star.dx_err, star.dy_err)))
        east, north = map(Value, values.tolist(), errors.tolist())
        return east, north


def local_sky(cards: Mapping[str, str | float | int], source: Position) -> LocalSky | None:
    """The direction and the scale of the sky at the source. None if the cards give no sky.

    Args:
        cards: The FITS cards of a grid's WCS.
        source: 0-based (x, y) in that grid's pixels.
    """
    from astropy.io import fits
    from astropy.wcs import WCS

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            wcs = WCS(fits.Header(dict(cards)), naxis=2)
            if not wcs.has_celestial:
                return None
            places = wcs.pixel_to_world(source[0] + np.array([0, 1, 0]), source[1] + np.array([0, 0, 1])).icrs
        except (ValueError, KeyError):
            return None
    matrix = np.array([part.deg for part in places[0].spherical_offsets_to(places[1:])]) * _MAS
    if not np.isfinite(matrix).all() or not np.linalg.det(matrix):
        return None
    return LocalSky((float(places[0].ra.deg), float(places[0].dec.deg)), matrix)


def galactic(direction: Direction) -> tuple[float, float]:
    """The Galactic longitude, from −180 to 180, and latitude of an ICRS (ra, dec). All are in degrees."""
    from astropy.coordinates import SkyCoord

    place = SkyCoord(*direction, unit="deg").galactic
    return float(place.l.wrap_at("180d").deg), float(place.b.deg)


def match_catalogue(
    xy: Array, flux: Array, catalogue: StarCatalogue, *, fwhm: float, near: Direction | None
) -> CatalogueMatch | None:
    """Find our stars in the catalogue by their pattern alone, at any scale, rotation or flip. None if they are not.

    Args:
        xy: Our stars' 0-based (x, y) in pixels, shape (n, 2).
        flux: Their fluxes in any unit, shape (n,).
        catalogue: It may cover a much larger field.
        fwhm: In our pixels.
        near: The pointing's (ra, dec) in degrees, good to some arcminutes. By default, the middle of the catalogue.
    """
    centre = near or _middle(catalogue.ra, catalogue.dec)
    places = _on_tangent_plane(catalogue.ra, catalogue.dec, centre)
    mags = np.nan_to_num(next(iter(catalogue.mags.values())), nan=np.inf)
    brightest = np.argsort(-flux)[:_MOST_STARS]
    matcher = StarMatcher(_stars(xy[brightest], flux[brightest], fwhm))
    stars_tried = 0
    for radius in _SEARCH_RADII:
        inside = np.flatnonzero(np.hypot(*places.T) < radius * 60 / _UNIT)
        if len(inside) == stars_tried:
            continue
        stars_tried = len(inside)
        chosen = inside[np.argsort(mags[inside], kind="stable")[:_MOST_STARS]]
        chosen_flux = 10 ** (-0.4 * np.minimum(mags[chosen], 30))
        try:
            pattern = matcher(_stars(places[chosen], chosen_flux, 1.0))
        except FrameError:
            continue
        ours, theirs = _pair_stars(pattern.transform(xy), flux, places, reach=0.3 * fwhm * pattern.scale)
        return _fit_wcs(xy, catalogue, ours, theirs) if len(ours) >= _FEWEST_PAIRS else None
    return None


def _middle(ra: Array, dec: Array) -> Direction:
    """The median of some directions in degrees, also where they straddle ra = 0."""
    from_first = (ra - ra[0] + 180) % 360 - 180
    return float(ra[0] + np.median(from_first)) % 360, float(np.median(dec))


def _stars(xy: Array, flux: Array, fwhm: float) -> Stars:
    """Places, shape (n, 2), and fluxes in the form that the pattern matcher takes."""
    return Stars(xy[:, 0], xy[:, 1], flux, fwhm, elongation=1.0, sky=0.0, sky_sigma=0.0)


def _on_tangent_plane(ra: Array, dec: Array, centre: Direction) -> Array:
    """(n, 2): how far east and north of `centre` these directions in degrees lie, in steps of `_UNIT`."""
    from astropy.wcs import WCS

    wcs = WCS(naxis=2)
    wcs.wcs.ctype = ["RA---TAN", "DEC--TAN"]
    wcs.wcs.crval = centre
    wcs.wcs.crpix = (1, 1)
    wcs.wcs.cdelt = (_UNIT / 3600, _UNIT / 3600)
    return np.column_stack(wcs.wcs_world2pix(ra, dec, 0))


def _pair_stars(predicted: Array, flux: Array, places: Array, *, reach: float) -> tuple[Array, Array]:
    """The indices of the brighter half of our stars that have a catalogue's star near them, and the indices of those.

    Args:
        predicted: (n, 2): where the pattern puts our stars on the tangent plane.
        flux: (n,): their fluxes.
        places: (m, 2): the catalogue's stars on that plane. NaN for those on the far side of the sky.
        reach: How near is near, in the plane's unit.
    """
    on_plane = np.flatnonzero(np.isfinite(places).all(axis=1))
    distance, nearest = KDTree(places[on_plane]).query(predicted, distance_upper_bound=reach)
    paired = np.flatnonzero(np.isfinite(distance))
    brightest_first = paired[np.argsort(-flux[paired])]
    ours = brightest_first[: max(len(paired) // 2, 30)]
    return ours, on_plane[nearest[ours]]


def _fit_wcs(xy: Array, catalogue: StarCatalogue, ours: Array, theirs: Array) -> CatalogueMatch:
    """Fit an affine WCS about the middle of the paired stars, and drop the pairs that miss it.

    Args:
        xy: (n, 2): our stars' 0-based pixels.
        catalogue: Its stars.
        ours, theirs: The two indices of each pair.
    """
    ra, dec = catalogue.ra[theirs], catalogue.dec[theirs]
    centre = _middle(ra, dec)
    places = _on_tangent_plane(ra, dec, centre)
    pixels = xy[ours]
    kept = np.ones(len(ours), bool)
    for _ in range(4):
        to_plane = Transform.fit(pixels[kept], places[kept])
        misses = to_plane(pixels) - places
        scatter = max(robust_sigma(misses[kept].ravel()), 1e-6)
        miss = np.hypot(*misses.T)
        kept = miss <= max(3.5 * scatter, np.sort(miss)[_FEWEST_PAIRS - 1])
    terms_per_axis = 3
    error = 1000 * _UNIT * scatter * math.sqrt(terms_per_axis / (kept.sum() - terms_per_axis))
    return CatalogueMatch(_wcs_cards(to_plane, centre), ours[kept], theirs[kept], error)


def _wcs_cards(to_plane: Transform, centre: Direction) -> Cards:
    """The FITS cards of an affine map from 0-based pixels to the tangent plane about `centre`."""
    degrees_per_pixel = to_plane.jacobian(np.zeros((1, 2)))[0] * _UNIT / 3600
    reference_pixel = to_plane.back((0.0, 0.0))
    cards: Cards = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "RADESYS": "ICRS"}
    for axis in range(2):
        cards[f"CRVAL{axis + 1}"] = centre[axis]
        cards[f"CRPIX{axis + 1}"] = reference_pixel[axis] + 1
        for pixel_axis in range(2):
            cards[f"CD{axis + 1}_{pixel_axis + 1}"] = float(degrees_per_pixel[axis, pixel_axis])
    return cards
