"""The field's stars, measured on the references out to where the dust is still the source's."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from lensblend.data.arrays import Array, Position
from lensblend.data.box import Box
from lensblend.data.mapper import Mapper, one_by_one
from lensblend.data.transform import Transform
from lensblend.errors import StageError
from lensblend.photometry.field import Picture, fit_field, fit_known_stars, resolved_limit
from lensblend.photometry.measured import MeasuredDataset
from lensblend.photometry.psf import fwhm_of
from lensblend.subtraction.reference import Reference

REACH = 75.0  # arcseconds from the source, on each axis
_REACH_IN_FWHM = 80  # where the pixels' size is not known
_TILE = 90  # FWHM: the PSF is taken as constant across one
_NEAR_ENOUGH = 0.6  # of the area within reach: where the neighbourhood covers more, its stars serve
_LEAST_SNR = 5.0
_MERGED = 0.6  # FWHM: `fit_field` seeks no star nearer than this to another
_CORE = 1.5  # FWHM


@dataclass(frozen=True)
class StarList:
    """Resolved, unsaturated stars. The source and its blend are not among them.

    Attributes:
        xy: Their places on the main grid, shape (n, 2).
        flux: Shape (datasets, n), each row in the unit of that dataset's F_s. NaN where a star was not measured.
        complete_above: The flux in the first dataset above which few stars are missed.
        fwhm: The first dataset's, in the main grid's pixels.
    """

    xy: Array
    flux: Array
    complete_above: float
    fwhm: float = 0.0

    def blended_light(self, flux: float) -> float:
        """The mean flux that a star gains from fainter ones, too near it to be fitted apart.

        Both the star's own `flux` and the result are in the first dataset's unit.
        """
        first_flux = self.flux[0]
        area = float(np.ptp(self.xy, axis=0).prod())
        surface_brightness = float(first_flux[first_flux < flux].sum()) / area
        return surface_brightness * math.pi * (_MERGED * self.fwhm) ** 2


@dataclass(frozen=True)
class _Patch:
    """One dataset's part of a tile. `from_main` maps the main grid to this dataset's."""

    picture: Picture
    box: Box
    fwhm: float
    source_psf: Array
    from_main: Transform

    @property
    def origin(self) -> Position:
        """The place of its first pixel, on its dataset's grid."""
        return self.box.x0, self.box.y0

    @property
    def middle(self) -> Position:
        """In its own pixels."""
        return self.box.local(self.box.centre)

    @property
    def is_covered(self) -> bool:
        """Whether it has enough good pixels to fit."""
        return bool(self.picture.good.mean() > 0.2)


@dataclass(frozen=True)
class _Tile:
    """One job: the stars within `box`, on the main grid. Each dataset's patch covers that with a margin."""

    box: Box
    patches: list[_Patch]


def neighbourhood_stars(datasets: Sequence[MeasuredDataset]) -> StarList:
    """The stars that the photometry has fitted around the source already. The first dataset is the reddest."""
    first = datasets[0]
    flux = np.array([_neighbourhood_flux(dataset) for dataset in datasets])
    first_flux = flux[0]
    kept = first.neighbourhood.resolved & np.isfinite(first_flux)
    xy = _on_main(first.from_main, first.neighbourhood.xy[kept])
    faintest = float(first_flux[kept].min(initial=math.inf))
    return _without_source(StarList(xy, flux[:, kept], complete_above=faintest), first)


def _neighbourhood_flux(dataset: MeasuredDataset) -> Array:
    """The flux of each star of a dataset's neighbourhood, in the unit of F_s. NaN where it cannot be trusted."""
    stars = dataset.neighbourhood
    patch = _patch(dataset, dataset.reference(), _extent(stars.xy).grown(2))
    return _trusted_flux(patch, stars.xy - patch.origin, stars.flux, dataset.psf)


def measure_stars(
    datasets: Sequence[MeasuredDataset], *, pixel_scale: float | None, mapper: Mapper = one_by_one
) -> StarList:
    """Find the stars within `REACH` of the source in the first dataset's reference, and measure them in all.

    Args:
        datasets: The one in which stars are brightest first.
        pixel_scale: The main grid's, in arcseconds, if it is known.
        mapper: Does the tiles, perhaps in parallel.
    """
    first = datasets[0]
    fwhm = _fwhm_on_main(first)
    reach = REACH / pixel_scale if pixel_scale else _REACH_IN_FWHM * fwhm
    covered = _extent(_on_main(first.from_main, _corners(first.box)))
    area = Box.around(first.from_main.back(first.source), round(reach)).overlap(covered)
    neighbourhood = _extent(_on_main(first.from_main, first.neighbourhood.xy))
    if math.prod(neighbourhood.shape) > _NEAR_ENOUGH * math.prod(area.shape):
        return neighbourhood_stars(datasets)

    references = [dataset.reference() for dataset in datasets]
    margin = math.ceil(3 * fwhm)
    tiles = [_cut_tile(box, margin, datasets, references) for box in _divide(area, _TILE * fwhm)]
    lists = [found for found in mapper("field stars", _measure_tile, tiles) if found is not None]
    if not lists:
        return neighbourhood_stars(datasets)
    joined = StarList(
        xy=np.vstack([one.xy for one in lists]),
        flux=np.hstack([one.flux for one in lists]),
        complete_above=float(np.median([one.complete_above for one in lists])),
    )
    return _without_source(joined, first)


def _cut_tile(box: Box, margin: int, datasets: Sequence[MeasuredDataset], references: Sequence[Reference]) -> _Tile:
    """Each dataset's reference over a `box` of the main grid, with a `margin` of that grid's pixels."""
    corners = _corners(box.grown(margin))
    patches = [
        _patch(dataset, reference, _extent(dataset.from_main(corners)))
        for dataset, reference in zip(datasets, references, strict=True)
    ]
    return _Tile(box, patches)


def _fwhm_on_main(dataset: MeasuredDataset) -> float:
    """The FWHM of a dataset's reference, in the main grid's pixels."""
    return fwhm_of(dataset.psf) / dataset.from_main.scale_at(dataset.from_main.back(dataset.source))


def _without_source(stars: StarList, first: MeasuredDataset) -> StarList:
    """The list less the stars within two FWHM of the source, which the reference holds magnified, and with its FWHM."""
    apart = np.hypot(*(first.from_main(stars.xy) - first.source).T) > 2 * fwhm_of(first.psf)
    return StarList(stars.xy[apart], stars.flux[:, apart], stars.complete_above, _fwhm_on_main(first))


def _on_main(from_main: Transform, xy: Array) -> Array:
    """A dataset's pixels `xy`, shape (n, 2), on the main grid. `from_main` is the map the other way."""
    if from_main.is_identity or not len(xy):
        return xy
    return from_main.inverse(xy, near=from_main.back(xy.mean(axis=0)))


def _corners(box: Box) -> Array:
    """(4, 2): the (x, y) of a box's corners."""
    return np.array([(x, y) for x in (box.x0, box.x1) for y in (box.y0, box.y1)], float)


def _extent(xy: Array) -> Box:
    """The least box that holds the points `xy`, shape (n, 2)."""
    x0, y0 = np.floor(xy.min(axis=0)).astype(int).tolist()
    x1, y1 = np.ceil(xy.max(axis=0)).astype(int).tolist()
    return Box(x0, y0, x1, y1)


def _patch(dataset: MeasuredDataset, reference: Reference, box: Box) -> _Patch:
    """The part of a dataset's reference that lies in a `box` of its own grid."""
    good = box.cut(reference.mask, 1) == 0
    image = np.where(good, box.cut(reference.image, dtype=float), 0)
    variance = np.where(good, box.cut(reference.variance, dtype=float), 1)
    return _Patch(Picture(image, variance, good), box, reference.fwhm, dataset.psf, dataset.from_main)


def _divide(area: Box, side: float) -> list[Box]:
    """Boxes of about `side` pixels that fill the area, row by row."""

    def edges(start: int, stop: int) -> list[int]:
        parts = max(round((stop - start) / side), 1)
        return np.linspace(start, stop, parts + 1).round().astype(int).tolist()

    columns = list(pairwise(edges(area.x0, area.x1)))
    return [Box(x0, y0, x1, y1) for y0, y1 in pairwise(edges(area.y0, area.y1)) for x0, x1 in columns]


def _measure_tile(tile: _Tile) -> StarList | None:
    """Find a tile's stars in the first dataset, and measure them in all. None where the first shows no stars."""
    first, *others = tile.patches
    if not first.is_covered:
        return None
    try:
        field = fit_field(first.picture, fwhm=first.fwhm, position=first.middle)
    except StageError:
        return None
    limit = resolved_limit(first.picture, field)
    xy = _on_main(first.from_main, field.xy + first.origin)
    first_flux = _trusted_flux(first, field.xy, field.flux, field.psf)
    flux = np.array([first_flux, *(_flux_of_known_stars(patch, xy) for patch in others)])

    x, y = (xy + 0.5).T  # from the first pixel's edge
    in_tile = (tile.box.x0 <= x) & (x < tile.box.x1) & (tile.box.y0 <= y) & (y < tile.box.y1)
    kept = in_tile & (first_flux > limit)
    return StarList(xy[kept], flux[:, kept], limit)


def _flux_of_known_stars(patch: _Patch, xy: Array) -> Array:
    """The fluxes in one patch, shape (n,), of stars at `xy` on the main grid. NaN where they cannot be trusted."""
    if not patch.is_covered:
        return np.full(len(xy), np.nan)
    places = patch.from_main(xy) - patch.origin
    fitted = fit_known_stars(patch.picture, places, fwhm=patch.fwhm, position=patch.middle)
    return _trusted_flux(patch, fitted.xy, fitted.flux, fitted.psf)


def _trusted_flux(patch: _Patch, xy: Array, flux: Array, psf: Array) -> Array:
    """Fitted fluxes in the unit of F_s, and NaN for a star that is masked or lost in the noise.

    Crowding hides a PSF's far wings, so each fit gives them another share of the light. Only the cores are compared.

    Args:
        patch: Where the stars were fitted.
        xy: (n, 2): their places, in the patch's pixels.
        flux: (n,): as fitted.
        psf: The one that they were fitted with.
    """
    picture = patch.picture
    flux_error = math.sqrt(np.median(picture.variance[picture.good]) / (psf**2).sum())
    rows, columns = picture.good.shape
    x, y = np.clip(xy.round().astype(int), 1, (columns - 2, rows - 2)).T
    core_is_good = np.all([picture.good[y + dy, x + dx] for dx in (-1, 0, 1) for dy in (-1, 0, 1)], axis=0)
    core_radius = _CORE * fwhm_of(patch.source_psf)
    to_source_unit = _light_within(psf, core_radius) / _light_within(patch.source_psf, core_radius)
    return np.where(core_is_good & (flux > _LEAST_SNR * flux_error), flux * to_source_unit, np.nan)


def _light_within(psf: Array, radius: float) -> float:
    """The sum of a square PSF's pixels within `radius` pixels of its centre."""
    y, x = np.indices(psf.shape) - psf.shape[0] // 2
    return float(psf[np.hypot(x, y) <= radius].sum())
