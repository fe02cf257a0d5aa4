"""The model's stars as the later steps take them: which can be counted, which check the errors, and the blend."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from lensblend.data.accuracy import ACCURACY
from lensblend.data.arrays import Array
from lensblend.data.box import Box
from lensblend.data.own_pixels import OVERSAMPLING
from lensblend.dithered.model import FieldModel
from lensblend.dithered.model_errors import errors_in_b
from lensblend.dithered.near_source import NearSource
from lensblend.photometry.check_stars import choose_check_stars
from lensblend.photometry.confusion import confusion_power
from lensblend.photometry.neighbourhood import Neighbourhood
from lensblend.photometry.picture import Picture
from lensblend.photometry.point_sources import PointSources
from lensblend.photometry.psf import star_in
from lensblend.photometry.source import Source
from lensblend.subtraction.reference import Reference

_COUNTED = 20  # percentile of the listed fluxes: near the list's limit, many stars are missed
_EDGE = 8 * OVERSAMPLING  # fine pixels, within which dithers take a star off some frames


@dataclass(frozen=True, eq=False)
class Census:
    """What is known of a dataset's stars before its source is measured."""

    resolved: Array  # (stars,): which are bright enough to count one by one
    check_stars: Array  # the indices of those that are measured in every frame
    confusion: float  # Σ flux² of the unlisted stars in a fine pixel
    blend_radius: float  # fine pixels


@dataclass(frozen=True, eq=False)
class Blend:
    """The model's light within the blend's radius, with the source as the model has it."""

    flux: float
    error: float
    moment: Array  # (2,): Σ flux × offset from the source, in fine pixels


def take_census(model: FieldModel, reference: Reference, best: Census | None, blend_radius: float | None) -> Census:
    """Sort a model's stars. The `best` dataset's census, if this is another's, says which count."""
    visit = model.visits[model.peak_visit]
    stars = model.stars.after(visit.years)
    resolved = best.resolved if best else stars.flux > np.percentile(stars.flux, _COUNTED)
    far_corner = np.array(reference.image.shape[::-1]) - _EDGE
    inner = resolved & ((stars.xy > _EDGE) & (stars.xy < far_corner)).all(axis=1)
    checks = choose_check_stars(
        PointSources(stars.flux, stars.xy)[inner], np.array([model.source]), seeing=visit.psf.fwhm
    )
    picture = Picture.of(reference, Box.of(reference.image.shape))
    unlisted = Picture(model.remainder, 0 * picture.variance, picture.good)
    return Census(
        resolved=resolved,
        check_stars=np.flatnonzero(inner & np.isin(stars.flux, checks.flux)),
        confusion=confusion_power(unlisted, visit.psf.image, stars.xy[:0], stars.flux[:0], source=model.source),
        blend_radius=best.blend_radius if best else blend_radius or ACCURACY.blend_reach * visit.psf.fwhm,
    )


def blend_of(model: FieldModel, near: NearSource, census: Census) -> Blend:
    """The listed stars near the source, and the remainder on it. The error is the unlisted stars' and the PSF's."""
    offsets = model.stars.xy - near.position
    flux = model.stars.flux * (np.hypot(*offsets.T) < census.blend_radius)
    unlisted = math.sqrt(census.confusion * math.pi) * census.blend_radius
    box = Box.around(near.position, math.ceil(census.blend_radius))
    star = star_in(near.psf, near.position, box)
    total = float(flux.sum() + (star * box.cut(model.remainder, 0.0)).sum() / (star**2).sum())
    return Blend(total, math.hypot(unlisted, ACCURACY.subtraction_error * total), flux @ offsets)


def neighbourhood_of(model: FieldModel, near: NearSource, census: Census, total_flux: Array) -> Neighbourhood:
    """The source and its stars. `total_flux`, (frames,), is that of the source with its blend in the good frames."""
    typical, faintest = np.abs(np.percentile(total_flux, [50, 10])) if len(total_flux) else (0.0, 0.0)
    source = Source(
        position=near.position,
        position_err=near.position_err,
        psf=near.psf,
        psf_errors=near.psf_errors,
        reference_noise=np.zeros_like(near.psf),
        jitter=near.psf_errors[:0],  # each frame's was fitted
        detector_errors=errors_in_b(model, near, removed_flux=typical, baseline_flux=faintest),
    )
    return Neighbourhood(
        source, model.stars.xy, model.stars.flux, census.resolved, census.confusion, census.blend_radius
    )
