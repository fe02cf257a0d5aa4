"""Tie a sharp image to the stars around the source, and measure its own. Part of `solve`."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lensblend.coadd.bands import main_source
from lensblend.coadd.terms import YEAR, peak_epoch
from lensblend.data.arrays import Position
from lensblend.data.box import Box
from lensblend.data.frame import Defect, Frame
from lensblend.data.mapper import StepMapper
from lensblend.data.noise import NOISE_BLOCK
from lensblend.errors import FrameError
from lensblend.inference.scene import ScenePosterior
from lensblend.inference.sharp_fit import FittedSharpImage
from lensblend.inference.sharp_image import SharpImage
from lensblend.photometry.measured import MeasuredDataset
from lensblend.photometry.psf import fwhm_of
from lensblend.photometry.sharp_image import SharpField, measure_sharp_field, widest_radius
from lensblend.physical.sky import local_sky
from lensblend.records.ingest import IngestedFrame
from lensblend.records.model import Modelled, SharpImageUsed
from lensblend.registration.sharp_tie import SharpTie, tie_sharp_image
from lensblend.registration.sky import Cards, map_between
from lensblend.registration.stars import Stars
from lensblend.steps.results import Photometry

_FIELD_RADIUS = 10.0  # of the part whose stars are fitted, in the ground's FWHM: enough for a ratio of fluxes
_LEAST_GAIN = 2.0  # in resolution over the best dataset's reference, which is sharper than its frames
_MOST_UNSEEN = 0.25  # share of the ground's seeing disc at the source
_USUAL_SEEING = 800.0  # mas, of a reference
_NO_VERDICT = (
    "The stars of {name} were held against B, which is a stricter test than B alone. If that image is at fault, the "
    "run may give a verdict once `exclude` names it."
)
_MAGNITUDES = 2.5 / math.log(10)  # for each e-fold


@dataclass(frozen=True)
class FoundSharpImage:
    """The sharp image that serves, if any does, and why each other sharp frame does not."""

    set_aside: dict[str, str]
    image: SharpImage | None = None
    frame: IngestedFrame | None = None  # that it is a part of
    tie: SharpTie | None = None  # of that whole frame
    has_scale: bool = True  # whether a WCS gave the size of a pixel on the sky

    def added_to(self, record: Modelled, scene: ScenePosterior | None) -> Modelled:
        """The step's record, with what the image gave to the `scene`."""
        record = record.model_copy(update={"set_aside": self.set_aside})
        if not (self.frame and self.tie and scene and scene.sharp):
            return record
        used = _summary(self.frame, self.tie, scene.sharp)
        warnings = list(record.warnings)
        if not self.has_scale:
            warnings.append(_no_scale_warning(used.file))
        if scene.obstacle:
            warnings.append(_NO_VERDICT.format(name=used.file))
        notes = [_note(used), *record.notes]
        return record.model_copy(update={"sharp_image": used, "warnings": warnings, "notes": notes})


def find_sharp_image(photometry: Photometry, mapper: StepMapper) -> FoundSharpImage:
    """Of the frames that `register` kept as sharp, take the first that can be tied and that covers the source.

    They are tried from the nearest year to the farthest, and within a year from the longest exposure.
    """
    frames = [frame for frame in photometry.ingested.frames if frame.name in photometry.registered.sharp_frames]
    if not frames:
        return FoundSharpImage({})
    best = next(iter(photometry.settled_datasets.values()))
    frames.sort(key=lambda frame: (round(abs(_years_between(frame, best))), -(frame.exposure or 0), -frame.star_count))
    ground = _ground_stars(best)
    grid = photometry.registered
    source = main_source(best)

    set_aside: dict[str, str] = {}
    for frame in frames:
        read = photometry.pixels[frame.name].read
        job = _SharpJob(read, frame.shape, frame.fwhm, frame.wcs, ground, source, grid.wcs, grid.shape)
        outcome = mapper.each("Sharp image", _tie_and_measure, {frame.name: job})
        if outcome.rejected:
            set_aside[frame.name] = f"it was tried as a sharp image, but {outcome.rejected[frame.name]}"
            continue
        measured = outcome.done[frame.name]
        mas_per_pixel = _mas_per_pixel(job, measured.tie)
        image = SharpImage(
            field=measured.field,
            source=source,
            tie_err=measured.tie.error,
            years=_years_between(frame, best),
            mas_per_pixel=mas_per_pixel or _USUAL_SEEING / ground.fwhm,
        )
        unused = f"one sharp image is used, and that is {frame.name}"
        set_aside = {other.name: set_aside.get(other.name, unused) for other in frames if other is not frame}
        return FoundSharpImage(set_aside, image, frame, measured.tie, has_scale=mas_per_pixel is not None)
    return FoundSharpImage(set_aside)


@dataclass(frozen=True)
class _SharpJob:
    """One sharp frame, and the stars that it is tied to."""

    read: Callable[[Box], Frame]
    shape: tuple[int, int]
    fwhm: float  # in its pixels
    wcs: Cards | None
    ground: Stars  # on the main grid, as is the next
    source: Position
    grid_wcs: Cards | None
    grid_shape: tuple[int, int]


@dataclass(frozen=True)
class MeasuredSharpFrame:
    """The result of a `_SharpJob`."""

    tie: SharpTie
    field: SharpField


def _tie_and_measure(job: _SharpJob) -> MeasuredSharpFrame:
    """Tie the frame, and fit the stars in the part of it around the source."""
    whole = Box.of(job.shape)
    frame = job.read(whole)
    hint = map_between(job.grid_wcs, job.wcs, job.grid_shape)
    tie = tie_sharp_image(job.ground, frame, fwhm=job.fwhm, source=job.source, hint=hint)

    ground_fwhm = job.ground.fwhm * tie.transform.scale_at(job.source)
    if ground_fwhm < _LEAST_GAIN * job.fwhm:
        raise FrameError(f"its stars are only {ground_fwhm / job.fwhm:.1f} times as sharp as the best dataset's")
    here = tie.transform.of(job.source)
    around_source = Box.around(here, math.ceil(ground_fwhm / 2)).cut(frame.mask, Defect.NO_DATA)
    if np.mean(around_source & Defect.NO_DATA != 0) > _MOST_UNSEEN:
        raise FrameError(f"it does not cover the source, which lies at x = {here[0] + 1:.0f}, y = {here[1] + 1:.0f}")

    box = Box.around(here, min(math.ceil(_FIELD_RADIUS * ground_fwhm), widest_radius(job.fwhm))).overlap(whole)
    box = Box(box.x0 - box.x0 % NOISE_BLOCK, box.y0 - box.y0 % NOISE_BLOCK, box.x1, box.y1)
    part = Frame(box.cut(frame.image), box.cut(frame.mask, 0), frame.noise.from_corner_of(box))
    from_main = tie.transform.shifted((-box.x0, -box.y0))
    return MeasuredSharpFrame(tie, measure_sharp_field(part, from_main, fwhm=job.fwhm, source=job.source))


def _ground_stars(best: MeasuredDataset) -> Stars:
    """The resolved stars of the best dataset's reference, on the main grid and without the magnified source."""
    stars = best.neighbourhood.resolved_stars
    fwhm = fwhm_of(best.psf)
    stars = stars[(stars.distance > fwhm) & (stars.flux > 0)]
    stars = stars[np.argsort(-stars.flux, kind="stable")]
    x, y = np.transpose(stars.xy @ np.linalg.inv(best.jacobian).T + main_source(best))
    scale = best.from_main.scale_at(main_source(best))
    return Stars(x, y, stars.flux, fwhm / scale, elongation=1.0, sky=0.0, sky_sigma=best.sky_variance.min() ** 0.5)


def _years_between(frame: IngestedFrame, best: MeasuredDataset) -> float:
    """From the event to the frame. B shows the stars at the peak or at the frames' mean date, so the farther counts."""
    return max((frame.hjd - date for date in (peak_epoch(best), float(best.hjd.mean()))), key=abs) / YEAR


def _mas_per_pixel(job: _SharpJob, tie: SharpTie) -> float | None:
    """The side of a main grid pixel, by the grid's WCS or else by the sharp frame's. None if neither has one."""
    if sky := job.grid_wcs and local_sky(job.grid_wcs, job.source):
        return 1000 * sky.pixel_scale
    if sky := job.wcs and local_sky(job.wcs, tie.transform.of(job.source)):
        return 1000 * sky.pixel_scale * tie.transform.scale_at(job.source)
    return None


def _summary(frame: IngestedFrame, tie: SharpTie, fitted: FittedSharpImage) -> SharpImageUsed:
    """What results.json says of the frame, whose whole `tie` this is."""
    image = fitted.image
    x, y = tie.transform.of(image.source)
    limit = float(np.nanmedian(image.field.limit))
    return SharpImageUsed(
        file=frame.name,
        band=frame.band,
        years=image.years,
        x=x + 1,
        y=y + 1,
        scale=tie.transform.scale_at(image.source),
        fwhm=image.fwhm,
        tie_error=image.tie_err,
        lens_reach=image.lens_reach,
        matched_stars=tie.matched_stars,
        stars=len(image.field.stars.flux),
        limit={name: limit * one.ratio for name, one in fitted.fits.items()},
        colour_scatter={name: _MAGNITUDES * one.scatter for name, one in fitted.fits.items()},
    )


def _note(used: SharpImageUsed) -> str:
    when = f"{abs(used.years):.1f} years {'after' if used.years > 0 else 'before'} the event"
    return (
        f"{used.file} is a sharp image, from {when}, and places {used.stars} stars around the source. It is tied by "
        f"{used.matched_stars} stars to {used.tie_error:.3f} pixels. Light within {used.lens_reach:.2f} pixels of the "
        "source may be the lens, and is not taken for a neighbour's."
    )


def _no_scale_warning(name: str) -> str:
    return (
        f"Neither {name} nor the grid frame has a WCS, so the stars' motions are sized for a reference whose seeing "
        f"is {_USUAL_SEEING / 1000:g} arcseconds. If it is much better, give one of them a rough WCS."
    )
