"""The fit of one dataset's reference: its stars and PSF, the source among them, and the light blended with it.

The best dataset is fitted first, and finds the stars. Every other dataset measures those same stars.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import Delaunay

from lensblend.data.accuracy import ACCURACY
from lensblend.data.arrays import Array, Position
from lensblend.data.box import Box
from lensblend.data.dataset import Dataset
from lensblend.data.supplied_psf import SuppliedPsf
from lensblend.data.transform import Transform
from lensblend.data.value import Value
from lensblend.errors import InputError, StageError
from lensblend.photometry.check_stars import CLEARANCE
from lensblend.photometry.confusion import confusion_power, missed_light
from lensblend.photometry.crowded import Group, make_group
from lensblend.photometry.deblend import FoundScenes, deblend, refit_scenes
from lensblend.photometry.difference import frame_psf
from lensblend.photometry.field import PsfOptions, enough_for_psf, fit_field, fit_known_stars, resolved_limit
from lensblend.photometry.locating import FluxMaps, search_radius
from lensblend.photometry.neighbourhood import Neighbourhood
from lensblend.photometry.picture import Picture
from lensblend.photometry.point_sources import PointSources
from lensblend.photometry.psf import fwhm_of
from lensblend.photometry.scene import INNER_RADIUS, SceneImage
from lensblend.photometry.scene_fits import SceneFits, blend_radius, borderline_stars
from lensblend.photometry.source import Source
from lensblend.photometry.source_fit import SourceFit, fit_source
from lensblend.photometry.source_search import find_source_and_neighbours, stamps_for_source_fit
from lensblend.photometry.source_step import PositionPrior
from lensblend.photometry.sparse_field import are_point_sources, find_constant_stars, is_sparse, measured_at, mosaic_of
from lensblend.photometry.steady_star import is_steady
from lensblend.subtraction.reference import Reference
from lensblend.subtraction.subtracted import SubtractedEpoch

_FIELD_RADIUS = 128  # pixels, or so many FWHM if that is more:
_FIELD_RADIUS_IN_FWHM = 20
_TARGET_ERROR = 2.0  # pixels
_DATASET_SHIFT = 0.15  # pixels: how far the source may lie from its place in the best dataset
_SURROUNDINGS = 8.0  # in FWHM: how far from the source other stars' light is taken out of each frame
_SEEING_SAMPLE = 30  # epochs


@dataclass(frozen=True)
class ReferenceFit:
    """A neighbourhood, and what the photometry of single frames needs besides."""

    neighbourhood: Neighbourhood
    variables: SourceFit  # the same source, with its variable neighbours
    scenes: FoundScenes  # the stars right around the source
    group: Group
    blended_flux: Value  # of the source and its blend together, in the reference
    varies: bool  # whether the differences show the source
    from_main: Transform  # the dataset's
    box: Box  # the pixels whose stars were fitted
    borderline: PointSources  # stars at the very edge of a blend whose radius was not given, as offsets

    def on_grid_of(self, dataset: Dataset[SubtractedEpoch], positions: Array) -> Array:
        """Positions on this fit's grid, of shape (n, 2), on another dataset's."""
        if np.array_equal(self.from_main.coefficients, dataset.from_main.coefficients):
            return positions
        on_main = self.from_main.inverse(positions, near=self.from_main.back(self.box.centre))
        return dataset.from_main(on_main)

    def jacobian_to(self, dataset: Dataset[SubtractedEpoch]) -> Array:
        """(2, 2): turns an offset from the source in this fit's pixels into one in another dataset's."""
        steps = np.array([[0, 0], [1, 0], [0, 1]])
        here, along_x, along_y = self.on_grid_of(dataset, self.neighbourhood.source.position + steps)
        return np.transpose([along_x - here, along_y - here]).round(9)


@dataclass(frozen=True)
class FieldPlan:
    """Which stars of a reference are to be fitted. New frames seldom change it, and the fit is slow."""

    box: Box
    picture: Picture  # the reference on that box
    target: Position  # on the dataset's grid, as are the next two
    constant_xy: Array | None  # (stars, 2): in a sparse field, those that the frames show to be constant
    listed_xy: Array | None = None  # (stars, 2): those that the best dataset found. None in that one itself
    listed_resolved: Array | None = None  # (stars,): which of them it counts one by one


@dataclass(frozen=True)
class FieldStars:
    """The stars of the part of the reference around the target."""

    box: Box
    picture: Picture  # the reference on that box
    stars: PointSources  # on the dataset's grid
    resolved: Array  # (stars,): which are bright enough to count one by one
    psf: Array
    shape_error: float  # of that PSF, as `fit_source` takes it
    proven: PointSources | None  # as in `Neighbourhood`


def fit_reference(
    dataset: Dataset[SubtractedEpoch],
    field: FieldStars,
    maps: FluxMaps,
    target: Position,
    best: ReferenceFit | None = None,
    *,
    given_radius: float | None = None,
) -> ReferenceFit:
    """Find the source on the differences, and deblend its surroundings in the reference.

    Args:
        dataset: the subtracted frames, with their flux scales.
        field: the stars and the PSF of their reference.
        maps: their first look at the target.
        target: the source's position on the grid, to a pixel or two.
        best: the fit of the best dataset, whose stars and source serve all the others. None for that one itself.
        given_radius: the blend's, in this dataset's pixels. It is for the best dataset, and the others follow that.
    """
    variables, varies = _find_variables(dataset, maps, field, target, best)
    source = variables.source
    seeing = _median_fwhm(dataset, source)
    neighbourhood = _neighbourhood(field, source, blend_radius=seeing)

    surroundings = _scene_image(field, source)
    known = neighbourhood.resolved_stars
    if best is None:
        scenes = deblend(surroundings, known, confusion=neighbourhood.confusion)
        radius = _checked(given_radius, scenes) if given_radius else blend_radius(scenes, seeing)
    else:
        flux_ratio = known.flux.sum() / max(best.neighbourhood.resolved_stars.flux.sum(), 1e-30)
        jacobian = best.jacobian_to(dataset)
        scenes = refit_scenes(
            surroundings,
            best.scenes,
            known,
            confusion=neighbourhood.confusion,
            flux_ratio=flux_ratio,
            jacobian=jacobian,
        )
        radius = best.neighbourhood.blend_radius * abs(np.linalg.det(jacobian)) ** 0.5

    return ReferenceFit(
        neighbourhood=replace(neighbourhood, blend_radius=radius),
        variables=variables,
        scenes=FoundScenes.of(scenes),
        group=make_group(scenes, source.position, blend_radius=radius, reach=math.ceil(_SURROUNDINGS * seeing)),
        blended_flux=_blended_flux(scenes, known, radius=radius, field_area=int(field.picture.good.sum())),
        varies=varies,
        from_main=dataset.from_main,
        box=field.box,
        borderline=PointSources.none() if best or given_radius else borderline_stars(scenes, seeing),
    )


def plan_field(
    dataset: Dataset[SubtractedEpoch], reference: Reference, target: Position, best: ReferenceFit | None
) -> FieldPlan:
    """Choose the part of the reference whose stars are fitted. The other arguments are those of `fit_reference`."""
    if best is None:
        radius = max(_FIELD_RADIUS, round(_FIELD_RADIUS_IN_FWHM * reference.fwhm))
        box = Box.around(target, radius).overlap(dataset.box)
        picture = Picture.of(reference, box)
    else:
        box, picture = _same_sky_as(best, dataset, reference)
    constant_xy = find_constant_stars(dataset, reference, box, target) if is_sparse(reference, box, target) else None
    if best is None:
        return FieldPlan(box, picture, target, constant_xy)
    listed = best.neighbourhood
    return FieldPlan(box, picture, target, constant_xy, best.on_grid_of(dataset, listed.xy), listed.resolved)


def fit_field_stars(plan: FieldPlan, reference: Reference, supplied_psf: SuppliedPsf | None = None) -> FieldStars:
    """Fit the reference's stars around the target, with their PSF, which starts from `supplied_psf` if there is one."""
    box = plan.box
    picture = plan.picture
    constant_xy = plan.constant_xy
    origin = np.array([box.x0, box.y0])
    here = box.local(plan.target)

    options = PsfOptions(supplied=supplied_psf, target=here)
    if constant_xy is not None:
        options = replace(options, fixed=_psf_of_stars_at(constant_xy, reference, supplied_psf))

    if plan.listed_xy is None or plan.listed_resolved is None:
        field = fit_field(picture, fwhm=reference.fwhm, position=here, psf=options)
        resolved = field.flux > resolved_limit(picture, field)
        if constant_xy is not None:
            # The list draws a galaxy or a streak as a clump of stars, which would outnumber the real ones. Beside the
            # source the test of shape fails for its light, so there all are kept for the scene's own fit to judge.
            tested = resolved & (np.linalg.norm(field.xy - here, axis=1) > CLEARANCE * reference.fwhm)
            resolved[tested] = are_point_sources(reference, field.xy[tested] + origin, psf=field.psf)
    else:
        field = fit_known_stars(picture, plan.listed_xy - origin, fwhm=reference.fwhm, position=here, psf=options)
        resolved = plan.listed_resolved
    proven = None if constant_xy is None else measured_at(constant_xy, reference, field.psf)
    clear = np.linalg.norm(field.xy - here, axis=1) > CLEARANCE * reference.fwhm
    is_well_known = options.fixed is not None or enough_for_psf(field.flux[clear], picture, field.psf)
    return FieldStars(
        box=box,
        picture=picture,
        stars=PointSources(field.flux, field.xy + origin),
        resolved=resolved,
        psf=field.psf,
        shape_error=ACCURACY.source_shape_error if is_well_known else ACCURACY.rough_shape_error,
        proven=proven,
    )


def _psf_of_stars_at(xy: Array, reference: Reference, supplied_psf: SuppliedPsf | None) -> Array | None:
    """The PSF that fits the brightest of these scattered stars. None if all together are too faint to give one."""
    if not len(xy):
        return None
    mosaic = mosaic_of(reference, xy)
    middle = Box.of(mosaic.image.shape).centre
    field = fit_field(mosaic, fwhm=reference.fwhm, position=middle, psf=PsfOptions(supplied=supplied_psf))
    return field.psf if enough_for_psf(field.flux, mosaic, field.psf) else None


def _same_sky_as(best: ReferenceFit, dataset: Dataset[SubtractedEpoch], reference: Reference) -> tuple[Box, Picture]:
    """The part of a further dataset's reference whose stars the best dataset has listed."""
    x0, y0, x1, y1 = np.array(best.box) - 0.5
    corners = best.on_grid_of(dataset, np.array([[x0, y0], [x1, y0], [x1, y1], [x0, y1]]))
    box = Box(*np.ceil([*corners.min(axis=0), *corners.max(axis=0)]).astype(int).tolist()).overlap(dataset.box)
    if min(box.shape) < 4 * reference.fwhm:
        raise StageError(f"the frames of {dataset.name} do not show the field around the source")
    y, x = np.indices(box.shape)
    within_corners = Delaunay(corners).find_simplex(np.dstack([x + box.x0, y + box.y0])) >= 0
    picture = Picture.of(reference, box)
    return box, replace(picture, good=picture.good & within_corners)


def _find_variables(
    dataset: Dataset[SubtractedEpoch], maps: FluxMaps, field: FieldStars, target: Position, best: ReferenceFit | None
) -> tuple[SourceFit, bool]:
    """The source with its variable neighbours, and whether it varies enough to be found. If not, it is the target."""
    radius = search_radius(dataset)
    seeing = dataset.median_fwhm
    strongest = maps.strongest(target, radius=radius)
    if best is None:
        priors = [PositionPrior(strongest.position if strongest.varies else target, _TARGET_ERROR)]
    else:
        error = math.hypot(_DATASET_SHIFT, best.neighbourhood.source.position_err)
        priors = [PositionPrior((x, y), error) for x, y in best.on_grid_of(dataset, best.variables.positions).tolist()]
    stamps = stamps_for_source_fit(dataset, priors[0].position, maps)

    # What seems to vary may be only the residuals of a bright constant star, unless another dataset has seen it vary.
    nearby = field.stars[(np.linalg.norm(field.stars.xy - target, axis=1) <= radius) & (field.stars.flux > 0)]
    if strongest.varies and len(nearby) and (best is None or not best.varies):
        x, y = nearby.xy[nearby.flux.argmax()].tolist()
        if is_steady(stamps, field.psf, strongest.position, star=(x, y), flux=nearby.flux.max()):
            # A fit would leave the star for its residuals. A source, if there is one, could lie anywhere around it.
            on_star = [PositionPrior((x, y), radius), *priors[1:]]
            return fit_source(stamps, field.psf, on_star, seeing=seeing, held=True), best is not None

    choose_near = target if best is None else None
    found = find_source_and_neighbours(
        stamps, field.psf, priors, seeing=seeing, target=choose_near, shape_error=field.shape_error
    )
    return found, strongest.varies or best is not None


def _median_fwhm(dataset: Dataset[SubtractedEpoch], source: Source) -> float:
    """The frames' usual FWHM in pixels, from their kernels: crowding widens the stars that registration measured."""
    sample = dataset.epochs[:: len(dataset) // _SEEING_SAMPLE + 1]
    return float(np.median([fwhm_of(frame_psf(source.psf, epoch.kernel_at(source.position))) for epoch in sample]))


def _neighbourhood(field: FieldStars, source: Source, *, blend_radius: float) -> Neighbourhood:
    """The field's stars as the source's PSF measures them, and the confusion of those that are unresolved."""
    # The refined PSF has another shape, so the same star has another flux in it.
    flux = field.stars.flux * (field.psf * source.psf).sum() / (source.psf**2).sum()
    on_picture = field.stars.xy - (field.box.x0, field.box.y0)
    confusion = confusion_power(
        field.picture,
        source.psf,
        on_picture[field.resolved],
        flux[field.resolved],
        source=field.box.local(source.position),
    )
    return Neighbourhood(source, field.stars.xy, flux, field.resolved, confusion, blend_radius, field.proven)


def _scene_image(field: FieldStars, source: Source) -> SceneImage:
    """The reference, whose noise counts as white, as the fits of the source's surroundings take it."""
    return SceneImage(
        image=np.where(field.picture.good, field.picture.image, np.nan),
        error=np.sqrt(field.picture.variance),
        correlation=np.ones((1, 1)),
        psf=source.psf,
        psf_errors=source.psf_errors,
        source=field.box.local(source.position),
    )


def _checked(radius: float, scenes: SceneFits) -> float:
    """A blend's radius that the user gave, in pixels, unless it reaches beyond the stars that are fitted."""
    largest = INNER_RADIUS * scenes.fitter.fwhm
    if radius > largest:
        raise InputError(
            f"blend_radius in [target] may be at most {math.floor(10 * largest) / 10} pixels here, which is "
            f"{INNER_RADIUS} times the reference's FWHM: stars farther out are not fitted with the source."
        )
    return radius


def _blended_flux(scenes: SceneFits, known: PointSources, *, radius: float, field_area: int) -> Value:
    """The light within `radius` pixels of the source in the reference, with an error that allows for missed stars.

    `known` are the resolved stars, which were counted on `field_area` pixels.
    """
    light = scenes.best(radius).light_within(radius)
    fit_error = light.error * scenes.excess
    missed = missed_light(known.flux, field_area, error=fit_error, radius=radius)
    return Value(light.value, math.hypot(fit_error, missed))
