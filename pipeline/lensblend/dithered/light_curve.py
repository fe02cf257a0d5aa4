"""The source's flux in every frame, by a PSF fit on that frame's own pixels, and the measured dataset."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lensblend.data.accuracy import ACCURACY
from lensblend.data.arrays import Array
from lensblend.data.box import Box
from lensblend.data.dataset import Dataset
from lensblend.data.frame import Defect
from lensblend.data.lazy import InMemory
from lensblend.data.mapper import Mapper, in_batches, one_by_one
from lensblend.data.own_pixels import OVERSAMPLING, SourceInVisits
from lensblend.dithered.difference import Readings, pixels_around
from lensblend.dithered.frame_fit import AREA
from lensblend.dithered.model import YEAR, FieldModel
from lensblend.dithered.near_source import PIXELS_AROUND, Fluxes, NearSource, SourcePixels, fit_fluxes, fit_near_source
from lensblend.dithered.neighbourhood import Blend, Census, blend_of, neighbourhood_of
from lensblend.dithered.splines import seen_at, spline_of
from lensblend.errors import StageError
from lensblend.photometry.errors import ErrorModel, fit_error_model
from lensblend.photometry.measured import MeasuredDataset
from lensblend.photometry.points import Flag, FluxCalibration, Point
from lensblend.photometry.psf import fwhm_of, resized, star_in
from lensblend.subtraction.subtracted import SubtractedEpoch, SubtractionPlan

_CHECK_PIXELS = 2  # the frames' pixels on each side of a check star
_STAMP_RADIUS = 4 * OVERSAMPLING  # fine pixels, of the stamps that are kept for the report
_FREE_PLACE = 1.0  # fine pixels: the prior on the source's position in the best dataset
_KNOWN_PLACE = 0.1  # and in the others, about that one's
_LEAST_SEEN = 0.05  # of the source's Σ PSF², for a point to be unflagged
_POOR_CHI2 = 4.0  # times the dataset's usual
_FLAG_OF = {
    Defect.NO_DATA: Flag.CORE_NO_DATA,
    Defect.SATURATED: Flag.CORE_SATURATED,
    Defect.BAD_PIXEL: Flag.CORE_BAD_PIXEL,
    Defect.COSMIC_RAY: Flag.CORE_COSMIC_RAY,
}


@dataclass(frozen=True, eq=False)
class _VisitPlan:
    """What the reading of one visit's frames shares."""

    source: Array  # (1, 2), on the fine grid
    check_stars: Array  # (stars, 2)
    psf_spline: Array


@dataclass(frozen=True, eq=False)
class _FrameReading:
    """What is kept of one frame."""

    near_source: Readings  # each (pixels,)
    amplitudes: Array  # (4,), for a flux scale of 1
    defects: Defect  # why any of the source's nearest pixels are masked
    check_flux: Array  # (stars,), each less its flux in the model; NaN where its core is masked
    check_error: Array


def _read_frames(job: tuple[Sequence[SubtractedEpoch], dict[int, _VisitPlan]]) -> list[_FrameReading]:
    epochs, plans = job
    return [_read_frame(epoch, plans[epoch.own.visit]) for epoch in epochs if epoch.own]


def _read_frame(epoch: SubtractedEpoch, plan: _VisitPlan) -> _FrameReading:
    """The pixels around the source, and the fluxes of the check stars."""
    assert epoch.own
    assert epoch.own_difference
    own = epoch.own_difference()
    amplitudes = own.fit.amplitudes / own.fit.scale
    near_source = Readings.at(own, *pixels_around(own, plan.source, PIXELS_AROUND))[0]
    defects = Defect(0)
    if np.isnan(near_source.difference).any():  # or else the mask, which is slow to open, is not needed
        x, y = pixels_around(own, plan.source, 0)
        core = Box.around((x.item(), y.item()), 1).cut(epoch.own.pixels().mask, Defect.NO_DATA)
        defects = Defect(int(np.bitwise_or.reduce(core, axis=None)))

    checks = Readings.at(own, *pixels_around(own, plan.check_stars, _CHECK_PIXELS))
    offsets = checks.xy - plan.check_stars[:, None] + len(plan.psf_spline) // 2
    stars = seen_at(plan.psf_spline, offsets.reshape(-1, 2), amplitudes).reshape(checks.light.shape)
    fluxes = fit_fluxes(checks, stars)
    is_whole = _share_seen(fluxes, stars) > 0.9
    return _FrameReading(near_source, amplitudes, defects, np.where(is_whole, fluxes.flux, np.nan), fluxes.error)


def _share_seen(fluxes: Fluxes, star: Array) -> Array:
    """(frames,): the share of the star's Σ PSF² that was fitted."""
    return ((fluxes.weight > 0) * star**2).sum(axis=1) / ((star**2).sum(axis=1) + 1e-300)


def measure_on_own_pixels(
    dataset: Dataset[SubtractedEpoch],
    plan: SubtractionPlan,
    model: FieldModel,
    census: Census,
    *,
    is_best: bool,
    mapper: Mapper = one_by_one,
) -> MeasuredDataset:
    """Read every frame, fit the source's surroundings, and then its flux in each.

    Args:
        dataset: the differences.
        plan: holds their reference.
        model: from which they were taken.
        census: of its stars.
        is_best: whether this dataset gave the source's position, which the others then keep near.
        mapper: does the work on runs of frames.
    """
    plans = {
        number: _VisitPlan(
            source=np.array([model.source_in(number)]),
            check_stars=model.stars.after(visit.years).xy[census.check_stars],
            psf_spline=spline_of(resized(visit.psf.image, _STAMP_RADIUS + OVERSAMPLING)),
        )
        for number, visit in model.visits.items()
    }
    jobs = [(batch, plans) for batch in in_batches(dataset.epochs, 32)]
    read = [one for batch in mapper(f"photometry in {dataset.name}", _read_frames, jobs) for one in batch]
    shown = [index for index, one in enumerate(read) if np.isfinite(one.near_source.difference).mean() > 0.3]
    if not shown:
        raise StageError(f"The source is masked or off the frame in all of {dataset.label}. Check [target].")
    epochs = tuple(dataset.epochs[index] for index in shown)
    read = [read[index] for index in shown]
    pixels = _source_pixels(epochs, read, model)

    place_error = _FREE_PLACE if is_best else _KNOWN_PLACE
    near = fit_near_source(pixels, model, confusion=census.confusion, place_error=place_error)
    star = pixels.seen(near.splines, near.wide_box)
    fluxes = fit_fluxes(pixels.readings, star, near.light_beneath(pixels))
    flags = _flags(epochs, read, fluxes, star)
    blend = blend_of(model, near, census)

    at_peak = [one for one, visit in zip(read, pixels.visit, strict=True) if visit == model.peak_visit] or read
    error_model = fit_error_model(
        changes=np.array([one.check_flux for one in at_peak]),
        errors=np.array([one.check_error for one in at_peak]),
        flux=model.stars.flux[census.check_stars],
    )
    errors = _errors(fluxes, blend, error_model, np.array([near.visit_errors[visit] for visit in pixels.visit]))
    fwhm = fwhm_of(near.psf)
    calibration = FluxCalibration(
        zero_point=blend.flux,
        zero_point_err=blend.error,
        confusion=blend.error,
        slope=math.nan,  # one fit gives both kinds of flux, so there is no regression
        slope_err=math.nan,
        fwhm=fwhm,
        blend_radius=census.blend_radius,
        error_factor=float(np.median(errors / fluxes.error)),
        check_stars=len(census.check_stars),
    )
    centroids, centroid_errors = _centroids(pixels, near, fluxes, blend)
    points = tuple(
        Point(
            name=epoch.name,
            band=dataset.band,
            dataset=dataset.name,
            hjd=epoch.hjd,
            bjd_tdb=epoch.bjd_tdb,
            delta_flux=float(fluxes.flux[index]),
            delta_flux_err=float(errors[index]),
            photon_err=float(fluxes.error[index]),
            crowded_flux=float(fluxes.flux[index] + blend.flux),
            crowded_flux_err=float(errors[index]),
            centroid=(float(centroids[index, 0]), float(centroids[index, 1])),
            centroid_err=float(centroid_errors[index]),
            fwhm=fwhm,
            sky=AREA * epoch.sky,
            scale=epoch.scale,
            flag=int(flags[index]),
            from_wings=Defect.SATURATED in read[index].defects,
        )
        for index, epoch in enumerate(epochs)
    )
    source_image = star_in(near.psf, near.position, Box.around(near.position, _STAMP_RADIUS)).astype(np.float32)
    return MeasuredDataset(
        **{**vars(dataset), "epochs": epochs},
        points=points,
        calibration=calibration,
        neighbourhood=neighbourhood_of(model, near, census, fluxes.flux[flags == 0] + blend.flux),
        reference=plan.reference,
        broad_fwhm=plan.broad_fwhm,
        stamps=InMemory(_stamps(pixels, near, fluxes, source_image)),
        source_images=InMemory(np.broadcast_to(source_image, (len(epochs), *source_image.shape))),
        in_visits=SourceInVisits(near.splines, near.wide_box, model.peak_visit, near.drift),
    )


def _source_pixels(epochs: Sequence[SubtractedEpoch], read: Sequence[_FrameReading], model: FieldModel) -> SourcePixels:
    visits = np.array([epoch.own.visit for epoch in epochs if epoch.own])
    years = (np.array([epoch.hjd for epoch in epochs]) - model.peak_hjd) / YEAR
    by_name = {name: np.array([vars(one.near_source)[name] for one in read]) for name in vars(read[0].near_source)}
    return SourcePixels(
        readings=Readings(**by_name),
        amplitudes=np.array([one.amplitudes for one in read]),
        visit=visits,
        years=years,
        in_visit=years - [model.visits[visit].years for visit in visits],
    )


def _flags(epochs: Sequence[SubtractedEpoch], read: Sequence[_FrameReading], fluxes: Fluxes, star: Array) -> Array:
    """(frames,): each point's `Flag`. A masked pixel only widens the error, unless it hides nearly all the source."""
    of_defects = np.array([sum(flag for defect, flag in _FLAG_OF.items() if defect in one.defects) for one in read])
    is_hidden = _share_seen(fluxes, star) < _LEAST_SEEN
    frame_chi2 = np.array([epoch.quality.chi2 for epoch in epochs])
    flags = np.where(is_hidden, np.where(of_defects, of_defects, Flag.CORE_NO_DATA), 0)
    flags |= Flag.POOR_FIT * (fluxes.chi2 > _POOR_CHI2 * max(1.0, np.median(fluxes.chi2)))
    flags |= Flag.POOR_SUBTRACTION * (frame_chi2 > _POOR_CHI2 * np.median(frame_chi2))
    return flags


def _errors(fluxes: Fluxes, blend: Blend, model: ErrorModel, of_visits: Array) -> Array:
    """(frames,): the photons' error as the check stars bear it out, with that of the sky in each frame's visit."""
    return np.hypot(model(fluxes.error, fluxes.flux + blend.flux), of_visits)


def _centroids(pixels: SourcePixels, near: NearSource, fluxes: Fluxes, blend: Blend) -> tuple[Array, Array]:
    """The centre of the source's and the blend's light from the source, (frames, 2), and its error on each axis."""
    dipoles = []
    information = []
    for axis in (1, 0):
        slope = -pixels.seen({visit: np.gradient(one, axis=axis) for visit, one in near.splines.items()}, near.wide_box)
        information.append((fluxes.weight * slope**2).sum(axis=1) + 1e-300)
        dipoles.append((fluxes.weight * slope * fluxes.left).sum(axis=1) / information[-1])
    total = np.maximum(fluxes.flux + blend.flux, ACCURACY.star_error * abs(blend.flux))
    return (blend.moment + np.transpose(dipoles)) / total[:, None], np.mean(information, axis=0) ** -0.5 / total


def _stamps(pixels: SourcePixels, near: NearSource, fluxes: Fluxes, source_image: Array) -> Array:
    """(frames, side, side): the source as it was fitted, with what is left of each pixel spread over its own area."""
    box = Box.around(near.position, _STAMP_RADIUS)
    nodes = np.argwhere(np.ones(box.shape))[:, ::-1] + (box.x0, box.y0)
    stamps = np.empty((len(fluxes.flux), len(nodes)), np.float32)
    for stamp, xy, left, weight in zip(stamps, pixels.readings.xy, fluxes.left, fluxes.weight, strict=True):
        distance = np.abs(nodes[:, None, :].astype(np.float32) - xy).max(axis=2)
        nearest = distance.argmin(axis=1)
        stamp[:] = np.where(weight[nearest] > 0, left[nearest], np.nan) * (distance.min(axis=1) < OVERSAMPLING)
    return stamps.reshape(-1, *box.shape) + fluxes.flux.astype(np.float32)[:, None, None] * source_image
